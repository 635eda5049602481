//! Standard output, colour and progress bars.

use std::fmt::Display;
use std::io::{self, IsTerminal, Write};

use anyhow::Context;
use clap::builder::styling::{AnsiColor, Style};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

pub const HEADING: Style = Style::new().bold();
pub const GOOD: Style = AnsiColor::Green.on_default();
pub const BAD: Style = AnsiColor::Red.on_default().bold();

/// Whoever read standard output has stopped, as `head` does. That is no failure.
#[derive(Debug, thiserror::Error)]
#[error("standard output is closed")]
pub struct Closed;

/// `println!` that returns an error where that would panic.
macro_rules! say {
    ($($format:tt)*) => { $crate::cli::output::line(format_args!($($format)*)) };
}
pub(super) use say;

pub fn line(text: impl Display) -> anyhow::Result<()> {
    match writeln!(io::stdout(), "{text}") {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Err(Closed.into()),
        written => written.context("cannot write to standard output"),
    }
}

/// A remark on standard error, for the person and not for the pipe.
pub fn note(text: impl Display) {
    let _ = writeln!(io::stderr(), "{}", printable(text));
}

pub fn complain(error: &anyhow::Error) {
    let label = styled(BAD, "error:", &io::stderr());
    let _ = writeln!(io::stderr(), "{label} {}", printable(format_args!("{error:#}")));
}

/// Text for standard output, coloured if that is a terminal.
pub fn paint(style: Style, text: impl Display) -> String {
    styled(style, text, &io::stdout())
}

fn styled(style: Style, text: impl Display, stream: &impl IsTerminal) -> String {
    let unwanted = std::env::var_os("NO_COLOR").is_some_and(|value| !value.is_empty());
    if stream.is_terminal() && !unwanted { format!("{style}{text}{style:#}") } else { text.to_string() }
}

/// Text that came from a node or a file, made unable to steer a terminal or to forge a line.
pub fn printable(text: impl Display) -> String {
    let mut safe = String::new();
    for character in text.to_string().chars() {
        if character.is_control() { safe.extend(character.escape_default()) } else { safe.push(character) }
    }
    safe
}

/// A bar on standard error, drawn only on a terminal and gone when dropped.
pub fn progress(label: &str, total: u64) -> ProgressBar {
    let style = ProgressStyle::with_template("{msg} {wide_bar} {human_pos}/{human_len}, {eta} left");
    let bar = ProgressBar::new(total).with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()));
    bar.with_message(printable(label)).with_finish(ProgressFinish::AndClear)
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_nodes_text_cannot_steer_the_terminal() {
        assert_eq!(super::printable("é\x1b[2J\nok"), "é\\u{1b}[2J\\nok");
    }
}
