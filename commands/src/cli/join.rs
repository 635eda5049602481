//! `join`: joins nodes to a channel through their admin ports.

use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use channel_config::ChannelConfig;
use fabric_protos::common::Block;
use futures_util::future::join_all;
use prost::Message;

use super::output::{self, printable, say};
use super::target::Connection;
use crate::client::{self, Address, Http, Joined, TlsFiles};

const EXAMPLES: &str = "\
It waits for a node that is still starting, and succeeds on one that has already joined.

Examples:
  mir-orderer join --network net
  mir-orderer join --block demo.block --admin localhost:7053 \\
    --ca-file tls/ca.crt --client-cert admin/client.crt --client-key admin/client.key";

/// Join nodes to a channel, as `osnadmin channel join` does
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Join {
    /// The channel's genesis block, or a later config block
    #[arg(long, value_name = "FILE", required_unless_present = "network")]
    block: Option<PathBuf>,
    /// A node's Admin.ListenAddress; repeat the flag or use commas for several
    #[arg(long, value_name = "HOST:PORT", value_delimiter = ',', required_unless_present = "network")]
    admin: Vec<Address>,
    #[command(flatten)]
    connection: Connection,
}

impl Join {
    pub async fn run(self) -> anyhow::Result<()> {
        let network = self.connection.network()?;
        let file = self.block.or_else(|| Some(network.as_ref()?.genesis())).context("no --block")?;
        let block = JoinBlock::read(&file)?;
        let nodes: Vec<_> = network.iter().flat_map(|network| network.nodes()).collect();
        let addresses =
            if self.admin.is_empty() { nodes.iter().map(|node| node.admin()).collect() } else { self.admin };

        let outcomes = join_all(addresses.iter().map(async |address| {
            let node = nodes.iter().find(|node| node.admin() == *address);
            let transport = self.connection.transport(node.map_or_else(TlsFiles::default, |node| node.admin_tls()))?;
            block.join(&Http { address: address.clone(), transport }).await
        }))
        .await;
        for (address, outcome) in addresses.iter().zip(&outcomes) {
            match outcome {
                Ok(Joined { already, relation, status, height }) => {
                    let verb = if *already { "had already joined" } else { "joined" };
                    let standing = printable(format_args!("{relation}, {status}, height {height}"));
                    say!("{address} {verb} {}: {standing}", block.channel)?;
                }
                Err(error) => output::complain(error),
            }
        }
        let failed = outcomes.iter().filter(|outcome| outcome.is_err()).count();
        ensure!(failed == 0, "{failed} of {} nodes did not join", outcomes.len());
        Ok(())
    }
}

pub struct JoinBlock {
    bytes: Vec<u8>,
    block: Block,
    channel: String,
}

impl JoinBlock {
    pub fn read(file: &Path) -> anyhow::Result<Self> {
        let bytes = std::fs::read(file).with_context(|| format!("cannot read {}", file.display()))?;
        let unfit = || format!("{} is no config block to join with", file.display());
        let block = Block::decode(bytes.as_slice()).with_context(unfit)?;
        let channel = ChannelConfig::from_join_block(&block).with_context(unfit)?.channel_id().to_owned();
        Ok(Self { bytes, block, channel })
    }

    pub async fn join(&self, admin: &Http) -> anyhow::Result<Joined> {
        let joined = client::persist(admin.transport.patience(), || admin.join(&self.channel, &self.bytes)).await?;
        let number = self.block.header.as_ref().map_or(0, |header| header.number);
        if joined.already
            && let Some(held) = admin.block(&self.channel, number).await?
        {
            let same = Block::decode(held).is_ok_and(|held| held.header == self.block.header);
            ensure!(same, "{} has another channel named {}: its block {number} differs", admin.address, self.channel);
        }
        Ok(joined)
    }
}
