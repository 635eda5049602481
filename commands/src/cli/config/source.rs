//! Where the current config comes from: a node, or a file.

use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};

use crate::cli::target::{self, Session, Target};
use crate::client::{Author, Orderer, Position};
use crate::config::{Document, Snapshot};
use crate::scaffold::Network;

#[derive(clap::Args)]
#[command(mut_args = target::optional)]
pub struct Source {
    /// The channel's newest config block. With it, no node is asked
    #[arg(long, value_name = "BLOCK")]
    pub config: Option<PathBuf>,
    #[command(flatten)]
    pub target: Target,
}

impl Source {
    pub async fn current(&self) -> anyhow::Result<Snapshot> {
        match &self.config {
            Some(file) => read(file, &self.target),
            None => newest(&open(&self.target)?).await,
        }
    }
}

/// Signs as the admins of a `--network`, who unlike its users may read in maintenance mode.
pub fn open(target: &Target) -> anyhow::Result<Session> {
    target.open_with(Network::admins)
}

pub fn read(file: &Path, target: &Target) -> anyhow::Result<Snapshot> {
    let snapshot = Document::read_config(file)?;
    let found = snapshot.config.channel_id();
    if let Some(wanted) = &target.channel {
        ensure!(found == wanted, "{} is a block of the channel {found}, not of {wanted}", file.display());
    }
    Ok(snapshot)
}

pub async fn newest(session: &Session) -> anyhow::Result<Snapshot> {
    let (node, author) = session.reader().await?;
    in_force(&node, author, Position::Newest).await
}

/// The newest config at a block, on the node's word.
pub async fn in_force(node: &Orderer, author: &Author, at: Position) -> anyhow::Result<Snapshot> {
    let number = node.last_config_at(author, at).await?;
    let snapshot = Snapshot::of(node.head(author, Position::Number(number)).await?)
        .with_context(|| format!("{} served a bad config block", node.address()))?;
    let is_as_asked = snapshot.number == number && snapshot.config.channel_id() == author.channel();
    ensure!(is_as_asked, "{} served another block than block {number} of {}", node.address(), author.channel());
    Ok(snapshot)
}
