//! Fabric's binaries, and driving its peer.

use std::cell::Cell;
use std::ffi::OsStr;
use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use channel_config::Shape;
use fabric_protos::common::Block;
use network_tests::{Channel, Network, Node, Ran, Service, command, eventually, run};
use prost::Message;

/// One of Fabric 3's binaries.
pub fn program(name: &str) -> PathBuf {
    find("FABRIC_BIN", name)
        .expect("these tests need Fabric 3's `peer`, `orderer` and `osnadmin`: set FABRIC_BIN to their folder")
}

pub fn peer_25() -> Option<PathBuf> {
    let peer = find("FABRIC_25_BIN", "peer");
    if peer.is_none() {
        // Not `eprintln`, which a passing test keeps to itself.
        let notice = "\n######## SKIPPED: the test with a Fabric 2.5 peer, because FABRIC_25_BIN is not set ########\n";
        std::io::stderr().write_all(notice.as_bytes()).unwrap();
    }
    peer
}

fn find(variable: &str, name: &str) -> Option<PathBuf> {
    let file = Path::new(&std::env::var_os(variable).filter(|folder| !folder.is_empty())?).join(name);
    Some(file.canonicalize().unwrap_or_else(|_| panic!("there is no {}: mend {variable}", file.display())))
}

/// Waits until stock SmartBFT has digested the newest config. One that concerns it makes it restart after it has begun to
/// serve the block. A proposal that arrives in between is lost, and the channel stands still for over a minute.
pub fn settle(channel: &Channel, nodes: &[Node], newest_at: &Node) {
    let (block, config) = channel.config(newest_at);
    let restarted = format!(", sequence {}, and decisions", block.header.unwrap().number + 1);
    let carried_on = format!("Verification sequence changed: {} -->", config.sequence() - 1);
    for node in nodes.iter().filter(|_| config.shape() == Shape::Bft) {
        eventually("SmartBFT to take up the config", || {
            let log = node.log();
            ensure!(log.contains(&restarted) || log.contains(&carried_on), "{} has not", **node);
            Ok(())
        });
    }
}

/// The peer that `init` wrote settings for.
pub struct Peer<'a> {
    pub service: Service,
    program: PathBuf,
    network: &'a Network,
    channel: &'a Channel,
    /// Of the chaincode's definition.
    sequence: Cell<u32>,
}

impl<'a> Peer<'a> {
    /// Starts a Fabric 3 peer, and joins it to the channel.
    pub fn join(network: &'a Network, channel: &'a Channel) -> Self {
        Self::join_as(program("peer"), network, channel)
    }

    pub fn join_as(program: PathBuf, network: &'a Network, channel: &'a Channel) -> Self {
        let (peer, genesis) = (Self::start(program, network, channel), network.save("peer.block", &channel.genesis));
        peer.cli(["channel", "join", "-b", genesis.to_str().unwrap()]).expect_code(0);
        peer
    }

    pub fn join_by_snapshot(network: &'a Network, channel: &'a Channel, snapshot: &Path) -> Self {
        let peer = Self::start(program("peer"), network, channel);
        peer.cli(["channel", "joinbysnapshot", "--snapshotpath", snapshot.to_str().unwrap()]).expect_code(0);
        peer
    }

    /// Of its newest block.
    pub fn request_snapshot(&self) {
        let address = self.network.layout.peer_address().to_string();
        let ca_file = self.network.layout.peer_home().join("tls/ca.crt");
        let peer = ["--peerAddress", &address, "--tlsRootCertFile", ca_file.to_str().unwrap()];
        self.cli([&["snapshot", "submitrequest", "-c", self.channel.name(), "-b", "0"][..], &peer].concat())
            .expect_code(0);
    }

    fn start(program: PathBuf, network: &'a Network, channel: &'a Channel) -> Self {
        let service = Service::new(&network.layout.peer_home(), &program, &["node", "start"], "Started peer with ID");
        // Its pauses between attempts would otherwise grow to an hour.
        service.set("CORE_PEER_DELIVERYCLIENT_RECONNECTBACKOFFTHRESHOLD", "2s");
        service.start();
        Self { service, program, network, channel, sequence: Cell::new(0) }
    }

    #[track_caller]
    pub fn await_height(&self, height: u64) {
        eventually(&format!("the peer to commit {height} blocks"), || {
            let ran = self.cli(["channel", "getinfo", "-c", self.channel.name()]);
            let info: serde_json::Value = serde_json::from_str(ran.stdout.split_once(": ").context(ran.stderr)?.1)?;
            ensure!(info["height"].as_u64() >= Some(height), "{info}");
            Ok(())
        })
    }

    /// For each transaction of a block, whether the peer has found it valid.
    #[track_caller]
    pub fn verdicts(&self, number: u64) -> Vec<bool> {
        self.await_height(number + 1);
        let file = self.network.root().join("fetched.block");
        self.cli(["channel", "fetch", &number.to_string(), file.to_str().unwrap(), "-c", self.channel.name()])
            .expect_code(0);
        let block = Block::decode(fs::read(file).unwrap().as_slice()).unwrap();
        block.metadata.unwrap().metadata[2].iter().map(|&code| code == 0).collect()
    }

    /// Erases the ledgers of a peer that has ended.
    pub fn erase(self) {
        fs::remove_dir_all(self.service.home().join("data")).unwrap();
        fs::remove_file(self.service.home().join("output.log")).unwrap();
    }

    /// Orders two endorsed transactions of the `_lifecycle` chaincode through `node`, and finds their effect in the
    /// peer's state, which only valid transactions change.
    #[track_caller]
    pub fn transact(&self, node: &Node) {
        self.sequence.update(|sequence| sequence + 1);
        let (sequence, address) = (self.sequence.get().to_string(), node.address().to_string());
        let ca_file = node.home().join("tls/ca.crt");
        let chaincode = ["-C", self.channel.name(), "-n", "asset"];
        let definition = ["-v", &sequence, "--sequence", &sequence, "--waitForEventTimeout", "2m"];
        let orderer = ["-o", &address, "--connTimeout", "1m", "--tls", "--cafile", ca_file.to_str().unwrap()];
        for step in ["approveformyorg", "commit"] {
            self.cli([&["lifecycle", "chaincode", step][..], &chaincode, &definition, &orderer].concat())
                .expect_code(0);
        }
        let state = self.cli([&["lifecycle", "chaincode", "querycommitted"][..], &chaincode].concat()).expect_code(0);
        assert!(state.stdout.contains(&format!("Sequence: {sequence},")), "{state:?}");
    }

    /// The `peer` command, as the application organization's admin.
    fn cli(&self, arguments: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Ran {
        run(command(&self.program)
            .args(arguments)
            .env("FABRIC_CFG_PATH", self.network.layout.peer_home())
            .env("CORE_PEER_CLIENT_CONNTIMEOUT", "1m")
            .env("CORE_PEER_MSPCONFIGPATH", self.network.layout.application_admin().msp_dir()))
    }
}
