//! `config diff`.

use std::path::{Path, PathBuf};

use anyhow::{bail, ensure};
use serde::Serialize;

use super::review::{self, Approvals, Comparison};
use super::source;
use crate::cli::output::say;
use crate::cli::target::{self, Session, Target};
use crate::client::Position;
use crate::config::{Document, Snapshot};

const EXAMPLES: &str = "\
A config is the file of a config block, or a block's number, which stands for the config in force there.
Given one config, it is compared with the newest. Given files alone, no node is asked.

Examples:
  mir-orderer config diff --network net update.tx
  mir-orderer config diff --network net 0 120
  mir-orderer config diff old.block new.block
  mir-orderer config diff config.block update.tx --json";

/// Show what an update would change and whose signatures it lacks, or how two configs differ
#[derive(clap::Args)]
#[command(after_help = EXAMPLES, mut_args = target::optional)]
pub struct Diff {
    /// An update's file, or the older config
    first: PathBuf,
    /// The newer config, or an update's file
    second: Option<PathBuf>,
    /// Print a JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    target: Target,
}

#[derive(Serialize)]
struct Report<'a> {
    channel: &'a str,
    from_block: u64,
    to_block: Option<u64>,
    #[serde(flatten)]
    comparison: Comparison,
    #[serde(flatten)]
    approvals: Option<Approvals>,
}

impl Diff {
    pub async fn run(self) -> anyhow::Result<()> {
        let mut configs = Configs { target: &self.target, session: None };
        let (old, new) = match (configs.named(&self.first).await?, &self.second) {
            (Document::Config(old), Some(second)) => (*old, configs.named(second).await?),
            (Document::Config(old), None) => (*old, Document::Config(configs.at(Position::Newest).await?.into())),
            (update, None) => (configs.at(Position::Newest).await?, update),
            (_, Some(_)) => {
                bail!("{} is an update; name the config first, and the update second", self.first.display())
            }
        };
        let (channel, from_block) = (old.config.channel_id(), old.number);
        let (to_block, comparison, approvals) = match new {
            Document::Config(new) => {
                let other = new.config.channel_id();
                ensure!(other == channel, "one config is of the channel {channel}, and the other of {other}");
                (Some(new.number), Comparison::of(&old.config, &new.config), None)
            }
            Document::Update(update) => {
                let preview = review::preview(&old, &update)?;
                if !self.json {
                    return review::print(&old, &preview);
                }
                (None, Comparison::of(&old.config, &preview.config), Some(Approvals::of(&old.config, &preview)))
            }
        };
        if let (Some(to_block), false) = (to_block, self.json) {
            say!("The channel {channel}, from config block {from_block} to config block {to_block}")?;
            return comparison.print();
        }
        say!("{}", serde_json::to_string(&Report { channel, from_block, to_block, comparison, approvals })?)
    }
}

/// Opens the identity only if a node must be asked, and then only once.
struct Configs<'a> {
    target: &'a Target,
    session: Option<Session>,
}

impl Configs<'_> {
    async fn named(&mut self, argument: &Path) -> anyhow::Result<Document> {
        match argument.to_str().and_then(|text| text.parse().ok()) {
            Some(number) => Ok(Document::Config(self.at(Position::Number(number)).await?.into())),
            None => Document::read(argument),
        }
    }

    async fn at(&mut self, position: Position) -> anyhow::Result<Snapshot> {
        let session = match &self.session {
            Some(session) => session,
            None => self.session.insert(source::open(self.target)?),
        };
        let (node, author) = session.reader().await?;
        source::in_force(&node, author, position).await
    }
}
