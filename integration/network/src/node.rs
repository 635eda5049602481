//! One ordering node.

use std::fs;
use std::ops::Deref;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::ensure;
use channel_config::author::{self, Organization};
use commands::client::{Address, Http, Joined, Reply, Transport};
use commands::scaffold;
use fabric_protos::common::Block;
use http::Method;
use prost::Message;

use crate::{PATIENCE, Ran, Service, block_on, command, eventually, node_program, run};

const CHANNELS: &str = "/participation/v1/channels";

/// It is started and stopped as the [`Service`] that it dereferences to.
pub struct Node {
    service: Service,
    pub layout: scaffold::Node,
}

impl Deref for Node {
    type Target = Service;

    fn deref(&self) -> &Service {
        &self.service
    }
}

impl Node {
    pub(crate) fn new(layout: scaffold::Node) -> Self {
        Self { service: Service::new(&layout.home(), &node_program(), &[], "Beginning to serve requests"), layout }
    }

    pub fn id(&self) -> u32 {
        self.layout.number() as u32
    }

    pub fn address(&self) -> &Address {
        self.layout.address()
    }

    /// Its `FileLedger.Location`.
    pub fn data(&self) -> PathBuf {
        self.home().join("data")
    }

    /// What its ledgers take on disk.
    pub fn disk_bytes(&self) -> u64 {
        fn bytes(path: &Path) -> u64 {
            let own = fs::metadata(path).map_or(0, |metadata| metadata.blocks() * 512);
            own + fs::read_dir(path).into_iter().flatten().flatten().map(|entry| bytes(&entry.path())).sum::<u64>()
        }
        bytes(&self.data())
    }

    /// Erases its disk, after killing it if it runs.
    pub fn wipe(&self) {
        if self.is_running() {
            self.kill();
        }
        fs::remove_dir_all(self.data()).unwrap();
    }

    /// Runs `mir-orderer ledger ACTION` on its files.
    pub fn ledger(&self, action: &str, flags: &[(&str, &Path)]) -> Ran {
        let flags = flags.iter().flat_map(|(flag, path)| [flag.as_ref(), path.as_os_str()]);
        run(command(node_program()).args(["ledger", action]).arg(self.data()).args(flags))
    }

    /// The one file in its MSP folder's `signcerts`.
    pub fn certificate_file(&self) -> PathBuf {
        fs::read_dir(self.home().join("msp/signcerts")).unwrap().next().unwrap().unwrap().path()
    }

    /// What a config says of it, from the certificates that are in its folder now.
    pub fn consenter(&self) -> author::Node {
        let tls = fs::read(self.home().join("tls/server.crt")).unwrap();
        author::Node {
            id: self.id(),
            host: self.address().host().to_owned(),
            port: self.address().port(),
            endpoint: None,
            msp_id: self.layout.member().msp_id(),
            identity: fs::read(self.certificate_file()).unwrap().into(),
            client_tls_cert: tls.clone().into(),
            server_tls_cert: tls.into(),
        }
    }

    pub fn organization(&self) -> Organization {
        organization_of(&self.layout.administrator())
    }

    pub fn admin(&self) -> Http {
        Http { address: self.layout.admin(), transport: Transport::tls(&self.layout.admin_tls(), PATIENCE).unwrap() }
    }

    #[track_caller]
    pub fn join(&self, block: &Block) -> Joined {
        let channel = channel_config::ChannelConfig::from_join_block(block).unwrap().channel_id().to_owned();
        let joined = block_on(self.admin().join(&channel, &block.encode_to_vec())).unwrap();
        assert!(!joined.already, "{} had joined {channel} before", self.service);
        joined
    }

    /// A request to the participation API about one channel.
    pub fn participation(&self, method: Method, channel: &str) -> Reply {
        block_on(self.admin().request(method, &format!("{CHANNELS}/{channel}"))).unwrap()
    }

    /// Waits until it is an active `consenter` or `follower`, with at least `height` blocks.
    #[track_caller]
    pub fn await_standing(&self, channel: &str, relation: &str, height: u64) {
        eventually(&format!("{} to be an active {relation} at height {height}", self.service), || {
            let now: Joined = serde_json::from_slice(&self.participation(Method::GET, channel).body)?;
            ensure!(now.relation == relation && now.status == "active" && now.height >= height, "{now:?}");
            Ok(())
        })
    }

    /// The status and the text of a page on the operations port.
    pub fn operations(&self, path: &str) -> (u16, String) {
        let port = Http { address: self.layout.operations(), transport: Transport::plain(PATIENCE) };
        let reply = block_on(port.request(Method::GET, path)).unwrap();
        (reply.status.as_u16(), String::from_utf8_lossy(&reply.body).into_owned())
    }

    /// Waits until `/healthz/channels` has this status, and gives its text.
    #[track_caller]
    pub fn await_health(&self, wanted: u16) -> String {
        eventually(&format!("the health of {} to be {wanted}", self.service), || {
            let (status, text) = self.operations("/healthz/channels");
            ensure!(status == wanted, "{status} {text}");
            Ok(text)
        })
    }

    #[track_caller]
    pub fn await_log(&self, words: &str) {
        eventually(&format!("{} to log {words:?}", self.service), || {
            ensure!(self.log().contains(words), "it has not");
            Ok(())
        })
    }

    /// The sum of a metric's series, if it has any.
    pub fn metric(&self, name: &str) -> Option<f64> {
        self.metric_with(name, "")
    }

    /// The same for the series with this label, such as `kind="gracious"`.
    pub fn metric_with(&self, name: &str, label: &str) -> Option<f64> {
        let (_, page) = self.operations("/metrics");
        let series = page.lines().filter(|line| line.split(['{', ' ']).next() == Some(name) && line.contains(label));
        series.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap()).reduce(|a, b| a + b)
    }
}

pub(crate) fn organization_of(member: &scaffold::Member) -> Organization {
    let msp_id = member.msp_id();
    let msp = msp::config_of_folder(&member.msp_dir(), &msp_id).unwrap();
    Organization { name: msp_id.trim_end_matches("MSP").to_owned(), msp }
}
