//! `config` and `consenter`: reading and changing a channel's config.
//!
//! - `show`, `diff`: reading.
//! - `change`, `consenter`: the commands that write an update, through `proposal`.
//! - `sign`, `submit`: what is then done with it.
//! - `source`: where the current config comes from; `review`: how an update is shown.

mod change;
pub mod consenter;
mod diff;
mod proposal;
mod review;
mod show;
mod sign;
mod source;
mod submit;

pub const OVERVIEW: &str = "\
A change takes three steps. One admin writes an update, each admin that it needs signs it, and anyone submits it.

Examples:
  mir-orderer config set --network net --batch-timeout 100ms --output update.tx
  mir-orderer config sign --network net update.tx
  mir-orderer config submit --network net update.tx --wait";

#[derive(clap::Subcommand)]
pub enum Command {
    Show(show::Show),
    Diff(diff::Diff),
    Set(change::Set),
    Revoke(change::Revoke),
    Maintenance(change::Maintenance),
    Migrate(change::Migrate),
    AddOrg(change::AddOrg),
    RemoveOrg(change::RemoveOrg),
    Sign(sign::Sign),
    Submit(submit::Submit),
}

impl Command {
    pub async fn run(self) -> anyhow::Result<()> {
        match self {
            Self::Show(command) => command.run().await,
            Self::Diff(command) => command.run().await,
            Self::Set(command) => command.run().await,
            Self::Revoke(command) => command.run().await,
            Self::Maintenance(command) => command.run().await,
            Self::Migrate(command) => command.run().await,
            Self::AddOrg(command) => command.run().await,
            Self::RemoveOrg(command) => command.run().await,
            Self::Sign(command) => command.run().await,
            Self::Submit(command) => command.run().await,
        }
    }
}
