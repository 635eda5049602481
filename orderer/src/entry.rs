//! The binary's entry point: the one place where the node meets the `commands` crate.

use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};
use commands::output;

use crate::node::{self, Finding};
use crate::settings::Settings;

const NAME: &str = "mir-orderer";

const EXAMPLES: &str = "\
Examples:
  mir-orderer dev                                   Try a network of four nodes
  FABRIC_CFG_PATH=/etc/orderer mir-orderer          Run a node
  mir-orderer blocks --network net --follow         Watch a channel

Exit codes: 0 success, 1 failure, 2 wrong usage.";

const PREFLIGHT: &str = "\
Run it where the stock orderer runs, with the same FABRIC_CFG_PATH and ORDERER_* variables. It changes nothing, so
that node need not stop. It fails if anything would block the swap.";

/// A Byzantine fault tolerant ordering node for Hyperledger Fabric. Without a command, it starts the node.
#[derive(Parser)]
#[command(name = NAME, version, after_help = EXAMPLES)]
struct Cli {
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(Subcommand)]
enum Command {
    /// Run the node, as orderer.yaml and the ORDERER_* variables describe it
    #[command(
        after_help = "orderer.yaml is looked for in $FABRIC_CFG_PATH, then here, then in /etc/hyperledger/fabric."
    )]
    Start,
    /// Before a swap: list what would block it or change, from a stock node's settings and ledger
    #[command(after_help = PREFLIGHT)]
    Preflight,
    /// Print the version, in the form of Fabric's orderer
    Version,
    #[command(flatten)]
    Operator(Box<commands::Command>),
    /// Print a completion script for a shell
    #[command(after_help = "Example:\n  source <(mir-orderer completions bash)")]
    Completions { shell: clap_complete::Shell },
}

/// Runs the command that the process's arguments name. The name of the binary plays no part.
pub fn main() -> ExitCode {
    match Cli::parse().command.unwrap_or(Command::Start).run() {
        Err(error) if !error.is::<output::Closed>() => {
            output::complain(&error);
            ExitCode::FAILURE
        }
        _ => ExitCode::SUCCESS,
    }
}

impl Command {
    fn run(self) -> anyhow::Result<()> {
        match self {
            Self::Start => start(),
            Self::Preflight => preflight(),
            Self::Version => version(),
            Self::Operator(command) => command.run(start),
            Self::Completions { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut Cli::command(), NAME, &mut script);
                output::line(String::from_utf8_lossy(&script).trim_end())
            }
        }
    }
}

fn start() -> anyhow::Result<()> {
    node::run(Settings::load()?)
}

fn preflight() -> anyhow::Result<()> {
    let (bar, mut obstacles) = (output::progress("", 0), 0);
    let tell = |finding| {
        obstacles += usize::from(matches!(finding, Finding::Blocks(_)));
        let (style, label, text) = match finding {
            Finding::Blocks(text) => (output::BAD, "blocks ", text),
            Finding::Changes(text) => (output::HEADING, "changes", text),
            Finding::Fine(text) => (output::GOOD, "ok     ", text),
        };
        // The exit code carries the verdict even if nobody reads this.
        _ = bar.suspend(|| output::line(format_args!("{}  {}", output::paint(style, label), output::printable(text))));
    };
    node::preflight(tell, |channel, done, total| {
        bar.set_message(output::printable(channel));
        bar.set_length(total);
        bar.set_position(done);
    });
    anyhow::ensure!(obstacles == 0, "findings that would block the swap: {obstacles}");
    Ok(())
}

/// Scripts cut these lines out of the stock orderer's output, so each is here under Fabric's name for it.
fn version() -> anyhow::Result<()> {
    let system = std::env::consts::OS.replace("macos", "darwin");
    let processor = std::env::consts::ARCH.replace("x86_64", "amd64").replace("aarch64", "arm64");
    output::line(format_args!("orderer:\n Version: {}\n Commit SHA: {}", crate::VERSION, crate::COMMIT))?;
    output::line(format_args!(" Go version: none ({NAME} is written in Rust)\n OS/Arch: {system}/{processor}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_example_in_the_help_parses() {
        fn check(command: &clap::Command) -> usize {
            let help = command.get_after_help().map(ToString::to_string).unwrap_or_default().replace("\\\n", "");
            let examples: Vec<_> = help.lines().filter_map(|line| line.strip_prefix("  mir-orderer ")).collect();
            for example in &examples {
                let words = example.split("        ").next().unwrap().split_whitespace();
                if let Err(error) = Cli::try_parse_from([NAME].into_iter().chain(words)) {
                    panic!("{example}: {error}");
                }
            }
            examples.len() + command.get_subcommands().map(check).sum::<usize>()
        }
        Cli::command().debug_assert();
        assert!(check(&Cli::command()) > 10);
    }

    #[test]
    fn a_client_never_falls_back_to_plain_text() {
        let blocks = ["orderer", "blocks", "-o", "localhost:7050", "-c", "demo", "--msp-dir", "msp", "--msp-id", "A"];
        assert!(Cli::try_parse_from(blocks).is_err());
        assert!(Cli::try_parse_from(blocks.into_iter().chain(["--no-tls"])).is_ok());
    }

    #[test]
    fn a_network_from_init_can_be_moved_and_has_its_settings_with_tls_on() {
        let dir = tempfile::tempdir().unwrap();
        let init = Cli::parse_from([NAME, "init", dir.path().join("net").to_str().unwrap()]);
        init.command.unwrap().run().unwrap();
        std::fs::rename(dir.path().join("net"), dir.path().join("moved")).unwrap();
        for node in commands::scaffold::Network::open(&dir.path().join("moved")).unwrap().nodes() {
            let file = node.home().join("orderer.yaml");
            let settings =
                Settings::parse(&file, &std::fs::read_to_string(&file).unwrap(), Default::default()).unwrap();
            assert_eq!(settings.warnings, [""; 0]);
            assert_eq!(settings.general.listen.to_string(), node.address().to_string());
            assert!(settings.general.tls.unwrap().pair.private_key.path.is_file());
            assert!(settings.admin.tls.unwrap().client_auth_required);
        }
    }
}
