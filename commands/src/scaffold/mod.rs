//! A whole network's files, made in one place: for `init`, `dev` and tests.
//!
//! - `layout`: where each file lies, and what a client needs of it.
//! - `ports`: which ports a node takes, and finding free ones.
//! - `identities`: CAs, keys and certificates, as cryptogen lays them out.
//! - `files`: writing it all without overwriting anything.
//!
//! `orderer.yaml` and `core.yaml` beside this file are the templates of each node's and the peer's settings.

mod files;
mod identities;
mod layout;
mod ports;
#[cfg(test)]
pub(crate) mod tests;

use std::path::Path;

use anyhow::{Context, ensure};
use channel_config::Shape;
use channel_config::author::{Genesis, Stamp};
use prost::Message;

use self::files::PUBLIC;
use self::layout::Manifest;
pub use self::layout::{Member, Network, Node};
pub use self::ports::{free_loopback, loopback};
use crate::client::{Address, random};

/// Keeps the genesis block well within what the nodes' admin ports take.
pub const MAX_NODES: usize = 256;

/// What to make: an organization for each node, and an application organization with a peer, an admin and users.
#[derive(Clone, Debug)]
pub struct Plan {
    pub channel: String,
    pub shape: Shape,
    pub nodes: Vec<Address>,
    /// By default one port above the first node.
    pub peer: Option<Address>,
}

impl Network {
    /// Writes a network into a folder that is new or empty.
    pub fn create(root: &Path, plan: &Plan) -> anyhow::Result<Self> {
        ensure!(plan.nodes.len() <= MAX_NODES, "a network made here has at most {MAX_NODES} nodes");
        let first = plan.nodes.first().context("a network needs a node")?;
        let peer = plan.peer.clone().unwrap_or_else(|| first.with_port(first.port().saturating_add(ports::PEER)));
        let network = Self::new(root, Manifest::new(plan.channel.clone(), plan.nodes.clone(), peer))?;

        files::claim(root)?;

        let mut genesis = Genesis::new(&plan.channel, plan.shape);
        for node in network.nodes() {
            let (organization, consenter) = identities::ordering_organization(&node)?;
            genesis.orderer_organizations.push(organization);
            genesis.nodes.push(consenter);
            files::write(&node.home().join("orderer.yaml"), orderer_yaml(&node), PUBLIC)?;
        }
        genesis.application_organizations.push(identities::application_organization(&network)?);
        files::write(&network.peer_home().join("core.yaml"), core_yaml(&network), PUBLIC)?;

        let stamp = Stamp { nonce: random(), unix_time: time::OffsetDateTime::now_utc().unix_timestamp() };
        files::write(&network.genesis(), genesis.block(stamp).encode_to_vec(), PUBLIC)?;
        // Last, because it marks the network as whole.
        files::write(&layout::manifest_file(root), network.manifest_json()?, PUBLIC)?;
        Ok(network)
    }
}

fn orderer_yaml(node: &Node) -> String {
    let host = ports::listen_host(node.address());
    include_str!("orderer.yaml")
        .replace("$MSP_ID", &node.member().msp_id())
        .replace("$HOST", &host)
        .replace("$PORT", &node.address().port().to_string())
        .replace("$ADMIN", &format!("{host}:{}", node.admin().port()))
        .replace("$OPERATIONS", &node.operations().to_string())
}

fn core_yaml(network: &Network) -> String {
    let (address, host) = (network.peer_address(), ports::listen_host(network.peer_address()));
    include_str!("core.yaml")
        .replace("$MSP_ID", &network.peer().msp_id())
        .replace("$ADDRESS", &address.to_string())
        .replace("$LISTEN", &format!("{host}:{}", address.port()))
        .replace("$CHAINCODE", &format!("{host}:{}", address.port() + ports::CHAINCODE))
        .replace("$OPERATIONS", &format!("127.0.0.1:{}", address.port() + ports::OPERATIONS))
}
