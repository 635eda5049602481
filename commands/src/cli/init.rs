//! `init`: writes a new network.

use std::path::PathBuf;

use anyhow::Context;
use channel_config::Shape;
use clap::{ValueEnum, value_parser};

use super::output::say;
use super::target;
use crate::client::Address;
use crate::scaffold::{self, Network, Plan};

const EXAMPLES: &str = "\
A node at port P also has its admin port at P+3 and its operations port at P+4.
Whoever runs this holds every organization's keys: it is for trials, not for a real consortium.

Examples:
  mir-orderer init net
  mir-orderer init net --nodes 7 --consensus etcdraft
  mir-orderer init net --addresses a.example.com:7050,b.example.com:7050,c.example.com:7050,d.example.com:7050";

/// Write a network: identities, a genesis block, and each node's orderer.yaml
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Init {
    /// A new or empty folder
    dir: PathBuf,
    #[command(flatten)]
    channel: ChannelFlags,
    /// The first node's port on 127.0.0.1; each further node's is 10 higher
    #[arg(long, default_value_t = 7050, value_parser = value_parser!(u16).range(1..))]
    port: u16,
    /// Each node's address, in place of --nodes and --port
    #[arg(long, value_name = "HOST:PORT", value_delimiter = ',', conflicts_with_all = ["nodes", "port"])]
    addresses: Vec<Address>,
    /// The address of the application organization's peer [default: the first node's, one port higher]
    #[arg(long, value_name = "HOST:PORT")]
    peer: Option<Address>,
    /// Succeed, and change nothing, if the folder already holds a network
    #[arg(long)]
    if_missing: bool,
}

#[derive(clap::Args)]
pub struct ChannelFlags {
    /// Ordering nodes, each of its own organization
    #[arg(short, long, default_value_t = 4, value_parser = value_parser!(u16).range(1..=scaffold::MAX_NODES as i64))]
    pub nodes: u16,
    /// The channel's name
    #[arg(short, long, value_name = "NAME", default_value = "demo", value_parser = target::channel)]
    channel: String,
    /// The consensus type that the channel's config names. Mir orders both
    #[arg(long, value_name = "TYPE", value_enum, ignore_case = true, default_value_t = Consensus::Bft)]
    consensus: Consensus,
}

#[derive(Clone, Copy, ValueEnum)]
enum Consensus {
    /// For Fabric 3 peers
    Bft,
    /// For Fabric 2.5 and 3 peers
    Etcdraft,
}

impl ChannelFlags {
    pub fn plan(&self, nodes: Vec<Address>) -> Plan {
        let shape = match self.consensus {
            Consensus::Bft => Shape::Bft,
            Consensus::Etcdraft => Shape::Raft,
        };
        Plan { channel: self.channel.clone(), shape, nodes, peer: None }
    }
}

impl Init {
    pub fn run(self) -> anyhow::Result<()> {
        let dir = self.dir.display();
        if self.if_missing && Network::exists(&self.dir) {
            Network::open(&self.dir)?;
            return say!("{dir} already holds a network.");
        }
        let addresses = if self.addresses.is_empty() {
            scaffold::loopback(self.port, self.channel.nodes.into()).context("--port is too high for so many nodes")?
        } else {
            self.addresses
        };
        let network = Network::create(&self.dir, &Plan { peer: self.peer, ..self.channel.plan(addresses) })?;

        say!("Wrote a network with the channel {} to {dir}. Start each node in its folder:\n", network.channel())?;
        for node in network.nodes() {
            say!("  (cd {} && mir-orderer)   # {}", quoted(&node.home()), node.address())?;
        }
        say!("\nThen join them to the channel:\n\n  mir-orderer join --network {}", quoted(&self.dir))
    }
}

/// A path as a word that a shell leaves alone.
pub fn quoted(path: &std::path::Path) -> String {
    let text = super::output::printable(path.display());
    let plain = text.chars().all(|c| c.is_ascii_alphanumeric() || "/._-@".contains(c));
    if plain { text } else { format!("'{}'", text.replace('\'', r"'\''")) }
}
