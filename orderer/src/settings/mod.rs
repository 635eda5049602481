//! The node's settings, from Fabric's `orderer.yaml` and `ORDERER_*` variables.
//!
//! - `yaml`: the file as a tree.
//! - `source`: finding and converting one key.
//! - `keys`: every key, with its default. `bccsp`: those that say where the signing key is.
//! - `ignored`: Fabric's keys that have no effect here.

mod bccsp;
mod ignored;
mod keys;
mod source;
#[cfg(test)]
mod tests;
mod yaml;

use std::collections::BTreeMap;
use std::fmt;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
pub use chain::{Backfill, Retention};

pub use keys::host_and_port;
use source::{Source, VARIABLE_PREFIX};

/// Far above any real settings file or bundle of certificates.
const MAX_FILE_BYTES: u64 = 4 << 20;

#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    /// The file that these were read from.
    pub file: PathBuf,
    pub general: General,
    pub file_ledger: FileLedger,
    pub admin: Endpoint,
    pub operations: Endpoint,
    pub metrics: Metrics,
    pub channel_participation: ChannelParticipation,
    pub mir: Mir,
    /// Unknown keys, and keys that someone relies on and that have no effect. Logged once, at start.
    pub warnings: Vec<String>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct General {
    pub listen: Address,
    pub tls: Option<ServerTls>,
    pub cluster: Cluster,
    pub keepalive: Keepalive,
    /// How long a new connection may take over its handshake.
    pub connection_timeout: Duration,
    pub local_msp_id: String,
    pub local_msp_dir: PathBuf,
    /// Where to look for the signing key, ahead of the MSP folder's own keystore.
    pub keystores: Vec<PathBuf>,
    /// The PKCS#11 token that holds the signing key, in place of any keystore.
    pub token: Option<token::Config>,
    pub authentication: Authentication,
    pub max_recv_msg_size: usize,
    pub max_send_msg_size: usize,
    pub throttling: Throttling,
}

/// Where to listen. An empty host means every interface, and port 0 any free port.
#[derive(Clone, Debug, PartialEq)]
pub struct Address {
    pub host: String,
    pub port: u16,
}

/// A file of keys or certificates, and the setting that names it.
#[derive(Clone, Debug, PartialEq)]
pub struct PemFile {
    pub setting: String,
    pub path: PathBuf,
}

#[derive(Clone, Debug, PartialEq)]
pub struct KeyPair {
    pub certificate: PemFile,
    pub private_key: PemFile,
}

#[derive(Clone, Debug, PartialEq)]
pub struct ServerTls {
    pub pair: KeyPair,
    pub client_auth_required: bool,
    pub client_root_cas: Vec<PemFile>,
    /// How far back the clock is set when a certificate is verified.
    pub time_shift: Duration,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Cluster {
    /// A listener for other orderers alone. Without it they share the client port.
    pub listener: Option<(Address, ServerTls)>,
    /// What this node shows when it dials, if not the pair of the listener that other orderers dial.
    pub client: Option<KeyPair>,
    pub root_cas: Vec<PemFile>,
    pub dial_timeout: Duration,
    pub cert_expiration_warning_threshold: Duration,
    pub address_overrides: Vec<AddressOverride>,
}

/// Where this node dials a consenter that channel configs list at another address.
#[derive(Clone, Debug, PartialEq)]
pub struct AddressOverride {
    pub listed: Address,
    pub dialed: Address,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Keepalive {
    pub server_interval: Duration,
    pub server_timeout: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Authentication {
    pub time_window: Duration,
    pub no_expiration_checks: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Throttling {
    /// Envelopes a second; 0 for no limit.
    pub rate: u32,
    pub inactivity_timeout: Duration,
}

#[derive(Clone, Debug, PartialEq)]
pub struct FileLedger {
    pub location: PathBuf,
}

/// The admin or the operations port.
#[derive(Clone, Debug, PartialEq)]
pub struct Endpoint {
    pub listen: Address,
    pub tls: Option<ServerTls>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Metrics {
    pub prometheus: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ChannelParticipation {
    pub max_request_body_size: usize,
}

/// [`chain::Options`] says what each of these does.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Mir {
    pub backfill: Backfill,
    pub retention: Retention,
    pub max_leaders: Option<usize>,
    pub narrow: bool,
    pub format: u32,
    pub check_all: bool,
    /// Whether busy clients' signatures are checked with tables of their keys, or all by aws-lc.
    pub key_tables: bool,
    /// Connections to each other node that carry bodies.
    pub connections: usize,
    pub epoch_timeout: Duration,
    pub stand_in_timeout: Duration,
    pub force_vote: bool,
    pub force_takeover: bool,
    /// Admit a config update even if it may end the quorum.
    pub force_update: bool,
}

impl Settings {
    /// Reads the file that Fabric's orderer would read, under this process's variables.
    pub fn load() -> Result<Self> {
        let chosen = std::env::var_os("FABRIC_CFG_PATH").filter(|folder| !folder.is_empty()).map(PathBuf::from);
        let folders: Vec<_> = chosen.into_iter().chain([".".into(), "/etc/hyperledger/fabric".into()]).collect();
        let file = find_file(&folders)?;
        let variables = std::env::vars_os()
            .map(|(name, value)| (name.to_string_lossy().into_owned(), value.to_string_lossy().into_owned()))
            .filter(|(name, _)| name.starts_with(VARIABLE_PREFIX));
        Self::parse(&file, &read_text(&file)?, variables.collect())
    }

    /// Reads `text` as if it were the content of `file`.
    pub fn parse(file: &Path, text: &str, variables: BTreeMap<String, String>) -> Result<Self> {
        keys::read(file, &mut Source::new(file, text, variables)?)
    }
}

impl General {
    /// Whether every client shows a verified TLS certificate, to which its Deliver requests must be bound.
    pub fn mutual_tls(&self) -> bool {
        self.tls.as_ref().is_some_and(|tls| tls.client_auth_required)
    }
}

impl Mir {
    pub fn options(&self) -> chain::Options {
        chain::Options {
            backfill: self.backfill,
            retention: self.retention,
            max_leaders: self.max_leaders,
            narrow: self.narrow,
            format: self.format,
            check_all: self.check_all,
            epoch_timeout: self.epoch_timeout,
            stand_in_timeout: self.stand_in_timeout,
            force_vote: self.force_vote,
            force_takeover: self.force_takeover,
            ..chain::Options::default()
        }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { host, port } = self;
        if host.contains(':') { write!(f, "[{host}]:{port}") } else { write!(f, "{host}:{port}") }
    }
}

impl fmt::Display for PemFile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} ({})", self.setting, self.path.display())
    }
}

fn find_file(folders: &[PathBuf]) -> Result<PathBuf> {
    let mut files = folders.iter().flat_map(|folder| ["orderer.yaml", "orderer.yml"].map(|name| folder.join(name)));
    let file = files.find(|file| file.exists()).with_context(|| {
        let searched: Vec<_> = folders.iter().map(|folder| format!("{folder:?}")).collect();
        format!(
            "there is no orderer.yaml in {}; set FABRIC_CFG_PATH to its folder, or write one with `mir-orderer init`",
            searched.join(" or ")
        )
    })?;
    Ok(std::path::absolute(file)?)
}

/// A small text file, in any encoding that an editor marks.
pub fn read_text(path: &Path) -> Result<String> {
    let read = || {
        let mut bytes = Vec::new();
        std::fs::File::open(path)?.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)?;
        ensure!(bytes.len() as u64 <= MAX_FILE_BYTES, "it is larger than {} MB", MAX_FILE_BYTES >> 20);
        Ok(msp::decode_text(&bytes)?)
    };
    read().with_context(|| format!("cannot read {}", path.display()))
}
