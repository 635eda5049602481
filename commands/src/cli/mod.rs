//! The command line. Each command has a file with its flags, its help and its work.
//!
//! - `target`: the flags that say which nodes to ask, and with `identity` as whom.
//! - `output`: standard output, colour and progress bars; `save`: files.
//! - `transactions`: what a transaction says of itself.

mod bench;
mod blocks;
mod config;
mod dev;
mod health;
mod identity;
mod init;
mod join;
mod ledger;
pub mod output;
mod save;
mod status;
mod submit;
mod target;
mod transactions;
mod tx;

#[derive(clap::Subcommand)]
pub enum Command {
    Dev(dev::Dev),
    Init(init::Init),
    Join(join::Join),
    Blocks(blocks::Blocks),
    Tx(tx::Tx),
    Submit(submit::Submit),
    Status(status::Status),
    Health(health::Health),
    /// Show, change, sign and submit a channel's config
    #[command(subcommand, after_help = config::OVERVIEW)]
    Config(config::Command),
    /// Add, remove or replace a node of a channel
    #[command(subcommand, after_help = config::OVERVIEW)]
    Consenter(config::consenter::Command),
    /// Verify, back up, import or export a node's ledger
    #[command(subcommand)]
    Ledger(ledger::Command),
    Bench(bench::Bench),
}

impl Command {
    /// `start_node` runs a node in this process, which is what each child of `dev` does.
    pub fn run(self, start_node: fn() -> anyhow::Result<()>) -> anyhow::Result<()> {
        match self {
            Self::Dev(dev) => dev.run(start_node),
            Self::Init(init) => init.run(),
            Self::Join(join) => block_on(join.run()),
            Self::Blocks(blocks) => block_on(blocks.run()),
            Self::Tx(tx) => block_on(tx.run()),
            Self::Submit(submit) => block_on(submit.run()),
            Self::Status(status) => block_on(status.run()),
            Self::Health(health) => block_on(health.run()),
            Self::Config(config) => block_on(config.run()),
            Self::Consenter(consenter) => block_on(consenter.run()),
            Self::Ledger(ledger) => ledger.run(),
            Self::Bench(bench) => block_on(bench.run()),
        }
    }
}

fn block_on(command: impl Future<Output = anyhow::Result<()>>) -> anyhow::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let outcome = runtime.block_on(command);
    // A name lookup that was given up on may still be running.
    runtime.shutdown_background();
    outcome
}
