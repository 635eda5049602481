//! Logs on standard error, steered as Fabric's are.
//!
//! - `spec`: which loggers speak, at which level.
//! - `format`: one line for each event.

mod format;
mod spec;

use std::io::{IsTerminal, Write};

use anyhow::{Context, Result};
use parking_lot::RwLock;
use tracing_subscriber::filter::filter_fn;
use tracing_subscriber::layer::SubscriberExt;

use format::{Format, Lines, logger_name};
pub use spec::Spec;

static SPEC: RwLock<Spec> = RwLock::new(Spec::DEFAULT);

/// Starts logging as `FABRIC_LOGGING_SPEC` and `FABRIC_LOGGING_FORMAT` say. A second call changes only the levels.
pub fn init() -> Result<()> {
    let variable = |name| std::env::var_os(name).unwrap_or_default().to_string_lossy().trim().to_owned();
    set_spec(variable("FABRIC_LOGGING_SPEC").parse().context("FABRIC_LOGGING_SPEC")?);
    let format = if variable("FABRIC_LOGGING_FORMAT").eq_ignore_ascii_case("json") {
        Format::Json
    } else {
        Format::Text { colour: std::io::stderr().is_terminal() && variable("NO_COLOR").is_empty() }
    };
    // A closed or full standard error must not stop the node.
    let sink = |line: &str| _ = std::io::stderr().write_all(line.as_bytes());
    // Asked once for each place that logs, and again after `set_spec`.
    let filter = filter_fn(|site| *site.level() <= SPEC.read().level(&logger_name(site.target())));
    _ = tracing::subscriber::set_global_default(
        tracing_subscriber::registry().with(Lines { format, sink }).with(filter),
    );
    Ok(())
}

pub fn spec() -> Spec {
    SPEC.read().clone()
}

pub fn set_spec(spec: Spec) {
    *SPEC.write() = spec;
    tracing::callsite::rebuild_interest_cache();
}
