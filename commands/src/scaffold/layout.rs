//! Where a network's files lie.

use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use msp::Signer;
use serde::{Deserialize, Serialize};

use super::ports;
use crate::client::{Address, TlsFiles};

const FORMAT: u32 = 1;
const USERS: usize = 4;

/// `network.json`: all that cannot be told from the layout.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Manifest {
    format: u32,
    channel: String,
    nodes: Vec<Address>,
    peer: Address,
}

impl Manifest {
    pub fn new(channel: String, nodes: Vec<Address>, peer: Address) -> Self {
        Self { format: FORMAT, channel, nodes, peer }
    }
}

pub(super) fn manifest_file(root: &Path) -> PathBuf {
    root.join("network.json")
}

/// A folder that `init` wrote. It names no absolute path, so it can be moved.
#[derive(Clone, Debug)]
pub struct Network {
    root: PathBuf,
    manifest: Manifest,
}

/// An ordering node. Node `n` is the only one of the organization `Org<n>MSP`.
#[derive(Clone, Debug)]
pub struct Node {
    organization: Organization,
    address: Address,
    number: usize,
}

#[derive(Clone, Debug)]
pub(super) struct Organization {
    pub name: String,
    pub domain: String,
    pub dir: PathBuf,
}

/// A node or a user, whose folder holds `msp` and `tls`.
#[derive(Clone, Debug)]
pub struct Member {
    pub(super) organization: Organization,
    pub(super) name: String,
    pub(super) dir: PathBuf,
}

impl Network {
    pub(super) fn new(root: &Path, manifest: Manifest) -> anyhow::Result<Self> {
        channel_config::check_channel_id(&manifest.channel)?;
        ports::check(&manifest.nodes, &manifest.peer)?;
        Ok(Self { root: root.to_owned(), manifest })
    }

    pub fn exists(root: &Path) -> bool {
        manifest_file(root).exists()
    }

    pub fn open(root: &Path) -> anyhow::Result<Self> {
        let file = manifest_file(root);
        ensure!(
            file.exists(),
            "{} is not a folder that `mir-orderer init` wrote: it has no network.json",
            root.display()
        );
        let text = crate::input::read_text(&file)?;
        let parse = || {
            let json: serde_json::Value = serde_json::from_str(&text)?;
            ensure!(json["format"] == FORMAT, "its format is {}, and this release reads {FORMAT}", json["format"]);
            Self::new(root, serde_json::from_value(json)?)
        };
        parse().with_context(|| format!("cannot use {}", file.display()))
    }

    pub(super) fn manifest_json(&self) -> serde_json::Result<String> {
        Ok(serde_json::to_string_pretty(&self.manifest)? + "\n")
    }

    pub fn channel(&self) -> &str {
        &self.manifest.channel
    }

    pub fn genesis(&self) -> PathBuf {
        self.root.join("genesis.block")
    }

    pub fn addresses(&self) -> &[Address] {
        &self.manifest.nodes
    }

    pub fn nodes(&self) -> impl Iterator<Item = Node> {
        self.addresses().iter().zip(1..).map(|(address, number)| {
            let organization = self.organization("ordererOrganizations", format!("Org{number}"));
            Node { organization, address: address.clone(), number }
        })
    }

    pub fn peer(&self) -> Member {
        self.application().host("peers", "peer0")
    }

    pub fn peer_address(&self) -> &Address {
        &self.manifest.peer
    }

    /// The folder of the peer's `core.yaml`.
    pub fn peer_home(&self) -> PathBuf {
        self.peer().dir
    }

    pub fn application_admin(&self) -> Member {
        self.application().user("Admin")
    }

    /// Those of the ordering organizations, and then the application organization's.
    pub fn admins(&self) -> Vec<Member> {
        self.nodes().map(|node| node.administrator()).chain([self.application_admin()]).collect()
    }

    /// A user of the application organization, counted from 1.
    pub fn user(&self, number: usize) -> Member {
        self.application().user(&format!("User{number}"))
    }

    pub fn users(&self) -> impl Iterator<Item = Member> {
        (1..=USERS).map(|number| self.user(number))
    }

    /// Trusts every node, and shows the first user's certificate.
    pub fn client_tls(&self) -> TlsFiles {
        TlsFiles {
            ca_files: self.nodes().map(|node| node.organization.ca_certificate("tlsca")).collect(),
            ..self.user(1).client_tls()
        }
    }

    pub(super) fn application(&self) -> Organization {
        self.organization("peerOrganizations", "App".to_owned())
    }

    fn organization(&self, kind: &str, name: String) -> Organization {
        let domain = name.to_lowercase();
        Organization { dir: self.root.join(kind).join(&domain), name, domain }
    }
}

impl Node {
    /// Its consenter id, counted from 1.
    pub fn number(&self) -> usize {
        self.number
    }

    pub fn address(&self) -> &Address {
        &self.address
    }

    pub fn admin(&self) -> Address {
        self.address.with_port(self.address.port() + ports::ADMIN)
    }

    /// On the node's own host only, since this port has no TLS.
    pub fn operations(&self) -> Address {
        let port = self.address.port() + ports::OPERATIONS;
        if self.address.is_loopback() { self.address.with_port(port) } else { Address::loopback(port) }
    }

    /// The folder to start the node in. It holds `orderer.yaml`, `msp`, `tls` and, later, `data`.
    pub fn home(&self) -> PathBuf {
        self.member().dir
    }

    pub fn member(&self) -> Member {
        self.organization.host("orderers", &format!("orderer{}", self.number))
    }

    /// The admin of the node's organization.
    pub fn administrator(&self) -> Member {
        self.organization.user("Admin")
    }

    /// What the node's admin port demands.
    pub fn admin_tls(&self) -> TlsFiles {
        self.administrator().client_tls()
    }
}

impl Organization {
    pub fn msp_id(&self) -> String {
        format!("{}MSP", self.name)
    }

    /// `kind` is `ca` or `tlsca`.
    pub fn ca_certificate(&self, kind: &str) -> PathBuf {
        self.dir.join(format!("{kind}/{kind}.{}-cert.pem", self.domain))
    }

    fn host(&self, kind: &str, host: &str) -> Member {
        self.member(kind, format!("{host}.{}", self.domain))
    }

    fn user(&self, user: &str) -> Member {
        self.member("users", format!("{user}@{}", self.domain))
    }

    fn member(&self, kind: &str, name: String) -> Member {
        Member { organization: self.clone(), dir: self.dir.join(kind).join(&name), name }
    }
}

impl Member {
    pub fn msp_id(&self) -> String {
        self.organization.msp_id()
    }

    pub fn msp_dir(&self) -> PathBuf {
        self.dir.join("msp")
    }

    pub fn tls_dir(&self) -> PathBuf {
        self.dir.join("tls")
    }

    pub fn signer(&self) -> anyhow::Result<Signer> {
        Ok(Signer::load(&self.msp_dir(), &self.msp_id(), None)?)
    }

    fn client_tls(&self) -> TlsFiles {
        let [ca, certificate, key] = ["ca.crt", "client.crt", "client.key"].map(|name| self.tls_dir().join(name));
        TlsFiles { ca_files: vec![ca], client: Some((certificate, key)), server_name: None }
    }
}
