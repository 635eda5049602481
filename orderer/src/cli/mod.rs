//! The command line.

use std::process::ExitCode;

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    eprintln!("error: this build has no commands");
    ExitCode::FAILURE
}
