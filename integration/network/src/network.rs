//! A network's folder, nodes and channels.

use std::fs;
use std::net::TcpListener;
use std::path::{Path, PathBuf};
use std::time::{SystemTime, UNIX_EPOCH};

use channel_config::author::{Draft, Genesis, Section, Signatory, Stamp, sign_update};
use channel_config::{ChannelConfig, Shape};
use commands::client::Address;
use commands::scaffold;
use fabric_protos::RawEnvelope;
use fabric_protos::common::Block;
use prost::Message;
use tempfile::TempDir;

use crate::node::organization_of;
use crate::{Channel, Node, Ran, command, node_program, run};

/// The last of the ten ports that `scaffold` allots to a node, and one that the node does not use.
const CLAIMED_PORT: u16 = 9;

pub struct Network {
    /// The first consenters, then the spare nodes. Each has an organization of its own.
    pub nodes: Vec<Node>,
    pub layout: scaffold::Network,
    shape: Shape,
    founders: usize,
    _claims: Vec<TcpListener>,
    folder: Folder,
}

impl Network {
    /// Runs `init`, and starts nothing.
    pub fn write(shape: Shape, founders: usize, spares: usize) -> Self {
        let folder = Folder(tempfile::Builder::new().prefix("mir-test-").tempdir().unwrap());
        let (addresses, claims) = claim_ports(founders + spares);
        let addresses = addresses.iter().map(Address::to_string).collect::<Vec<_>>().join(",");
        let consensus = if shape == Shape::Bft { "bft" } else { "etcdraft" };
        let root = folder.0.path();
        run(command(node_program()).arg("init").arg(root).args(["--addresses", &addresses, "--consensus", consensus]))
            .expect_code(0);
        let layout = scaffold::Network::open(root).unwrap();
        Self { nodes: layout.nodes().map(Node::new).collect(), layout, shape, founders, _claims: claims, folder }
    }

    /// A network that ran before, from a `.tar.gz` of its folder. Its nodes get free ports, and overrides for the
    /// addresses in its channel's config.
    pub fn unpack(archive: &Path, shape: Shape) -> Self {
        let folder = Folder(tempfile::Builder::new().prefix("mir-test-").tempdir().unwrap());
        let root = folder.0.path();
        run(command("tar").arg("-xzf").arg(archive).arg("-C").arg(root)).expect_code(0);
        let listed = scaffold::Network::open(root).unwrap().addresses().to_vec();
        let (addresses, claims) = claim_ports(listed.len());
        let file = root.join("network.json");
        let mut manifest: serde_json::Value = serde_json::from_slice(&fs::read(&file).unwrap()).unwrap();
        manifest["nodes"] = serde_json::to_value(&addresses).unwrap();
        fs::write(file, manifest.to_string()).unwrap();

        let layout = scaffold::Network::open(root).unwrap();
        let nodes: Vec<_> = layout.nodes().map(Node::new).collect();
        let overrides: Vec<_> = listed.iter().zip(&addresses).map(|(old, new)| format!("{old}={new}")).collect();
        for node in &nodes {
            node.set("ORDERER_MIR_ADDRESSOVERRIDES", overrides.join(","));
            node.set("ORDERER_GENERAL_LISTENPORT", node.address().port().to_string());
            node.set("ORDERER_ADMIN_LISTENADDRESS", node.layout.admin().to_string());
            node.set("ORDERER_OPERATIONS_LISTENADDRESS", node.layout.operations().to_string());
        }
        Self { founders: nodes.len(), nodes, layout, shape, _claims: claims, folder }
    }

    /// The channel that `init` wrote the genesis block of.
    pub fn first_channel(&self) -> Channel {
        Channel::new(&self.layout, Block::decode(fs::read(self.layout.genesis()).unwrap().as_slice()).unwrap())
    }

    /// `size` running nodes, and their channel.
    pub fn running(shape: Shape, size: usize) -> (Self, Channel) {
        let network = Self::write(shape, size, 0);
        let channel = network.launch();
        (network, channel)
    }

    /// From their next start on, all nodes lead whatever the load.
    pub fn keep_wide(&self) {
        self.set("ORDERER_MIR_NARROW", "false");
    }

    pub fn root(&self) -> &Path {
        self.folder.0.path()
    }

    pub fn founders(&self) -> &[Node] {
        &self.nodes[..self.founders]
    }

    /// Sets a variable for every node, from its next start on.
    pub fn set(&self, variable: &str, value: &str) {
        self.nodes.iter().for_each(|node| node.set(variable, value));
    }

    /// Starts the founders, and joins them to the channel: with `init`'s own genesis block, unless that names spares.
    pub fn launch(&self) -> Channel {
        self.founders().iter().for_each(|node| node.start());
        if self.founders < self.nodes.len() {
            return self.found(&self.genesis(self.layout.channel()).draft());
        }
        self.join(self.first_channel().genesis)
    }

    /// A channel of the founders and the application organization.
    pub fn genesis(&self, channel: &str) -> Genesis {
        Genesis {
            orderer_organizations: self.founders().iter().map(Node::organization).collect(),
            application_organizations: vec![organization_of(&self.layout.application_admin())],
            nodes: self.founders().iter().map(Node::consenter).collect(),
            ..Genesis::new(channel, self.shape)
        }
    }

    /// Joins the founders to a new channel.
    pub fn found(&self, config: &Draft) -> Channel {
        self.join(config.genesis_block(stamp()))
    }

    /// Returns once every founder serves the channel.
    pub fn join(&self, genesis: Block) -> Channel {
        for node in self.founders() {
            node.join(&genesis);
        }
        let channel = Channel::new(&self.layout, genesis);
        for node in self.founders() {
            channel.config(node);
        }
        channel
    }

    /// The update that makes `edit`, approved by every organization's admin.
    pub fn approve(&self, config: &ChannelConfig, edit: impl FnOnce(&mut Draft) -> &mut Draft) -> RawEnvelope {
        let admins = self.nodes.iter().map(|node| node.layout.administrator()).chain([self.layout.application_admin()]);
        let admins: Vec<_> = admins.map(|admin| admin.signer().unwrap()).collect();
        let admins: Vec<_> = admins.iter().map(Signatory::from).collect();
        sign_update(&edit(&mut Draft::of(config)).update(), &admins, &admins[0], stamp())
    }

    /// Changes the config through `node`, and gives the new config block.
    #[track_caller]
    pub fn update(&self, channel: &Channel, node: &Node, edit: impl FnOnce(&mut Draft) -> &mut Draft) -> Block {
        let (_, config) = channel.config(node);
        channel.broadcast(node, &self.approve(&config, edit)).unwrap();
        channel.await_config(node, config.sequence() + 1).0
    }

    /// Makes these nodes the consenters, through `node`, and adds the organizations that the channel lacks.
    #[track_caller]
    pub fn set_consenters(&self, channel: &Channel, node: &Node, consenters: &[Node]) -> Block {
        self.update(channel, node, |draft| {
            for organization in consenters.iter().map(Node::organization) {
                if !draft.group(&["Orderer"]).groups.contains_key(&organization.name) {
                    draft.add_organization(Section::Orderer, &organization);
                }
            }
            draft.set_consenters(&consenters.iter().map(Node::consenter).collect::<Vec<_>>())
        })
    }

    /// Writes a block where a command can read it.
    pub fn save(&self, name: &str, block: &Block) -> PathBuf {
        let file = self.root().join(name);
        fs::write(&file, block.encode_to_vec()).unwrap();
        file
    }

    /// Runs an operator's command in this network's folder, with that as its `--network`.
    pub fn cli(&self, arguments: &[&str]) -> Ran {
        run(command(node_program()).args(arguments).env("MIR_NETWORK", self.root()).current_dir(self.root()))
    }
}

fn stamp() -> Stamp {
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap();
    let mut nonce = [0; 24];
    nonce[..16].copy_from_slice(&now.as_nanos().to_be_bytes());
    Stamp { nonce, unix_time: now.as_secs().cast_signed() }
}

/// Holds one port of each node, so that no other network takes its address while the node is down.
fn claim_ports(nodes: usize) -> (Vec<Address>, Vec<TcpListener>) {
    loop {
        let addresses = scaffold::free_loopback(nodes).unwrap();
        let claim = |address: &Address| TcpListener::bind((address.host(), address.port() + CLAIMED_PORT));
        if let Ok(claims) = addresses.iter().map(claim).collect() {
            return (addresses, claims);
        }
    }
}

/// Removed when its test has passed.
struct Folder(TempDir);

impl Drop for Folder {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.0.disable_cleanup(true);
            eprintln!("\nThe network's files and logs are kept in {}", self.0.path().display());
        }
    }
}
