//! The flags that say which nodes to ask, and as whom.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Context;
use clap::Args;
use msp::Signer;

use super::output;
use crate::client::{Address, Author, Orderer, TlsFiles, Transport};
use crate::scaffold::{Member, Network};

/// How long to try one node when there is another to turn to.
const DIAL_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Args)]
#[command(next_help_heading = "Connection")]
pub struct Connection {
    /// A folder that `init` wrote. It supplies every connection flag that is not given
    #[arg(long, env = "MIR_NETWORK", value_name = "DIR")]
    network: Option<PathBuf>,
    /// PEM file of the nodes' TLS CAs; may be repeated
    #[arg(long, value_name = "FILE", required_unless_present_any = ["network", "no_tls"])]
    ca_file: Vec<PathBuf>,
    /// TLS client certificate, for nodes that demand one
    #[arg(long, value_name = "FILE", requires = "client_key")]
    client_cert: Option<PathBuf>,
    /// Its private key
    #[arg(long, value_name = "FILE", requires = "client_cert")]
    client_key: Option<PathBuf>,
    /// The name to expect in a node's TLS certificate, if not the host dialled
    #[arg(long, value_name = "NAME")]
    server_name: Option<String>,
    /// Connect without TLS
    #[arg(long, conflicts_with_all = ["ca_file", "client_cert", "server_name"])]
    no_tls: bool,
    /// How long to wait for a node, such as 500ms or 2m
    #[arg(long, value_name = "DURATION", default_value = "30s", value_parser = duration)]
    timeout: Duration,
}

impl Connection {
    pub fn network(&self) -> anyhow::Result<Option<Network>> {
        self.network.as_deref().map(Network::open).transpose()
    }

    /// The flags, with `defaults` where they are silent.
    pub fn transport(&self, defaults: TlsFiles) -> anyhow::Result<Transport> {
        if self.no_tls {
            return Ok(Transport::plain(self.timeout));
        }
        let files = TlsFiles {
            ca_files: if self.ca_file.is_empty() { defaults.ca_files } else { self.ca_file.clone() },
            client: self.client_cert.clone().zip(self.client_key.clone()).or(defaults.client),
            server_name: self.server_name.clone(),
        };
        Transport::tls(&files, self.timeout)
    }
}

#[derive(Args)]
#[command(next_help_heading = "Connection")]
pub struct Target {
    /// A node; repeat the flag or use commas for several
    #[arg(short, long, value_name = "HOST:PORT", value_delimiter = ',', required_unless_present = "network")]
    pub orderer: Vec<Address>,
    /// The channel
    #[arg(short, long, value_name = "NAME", value_parser = channel, required_unless_present = "network")]
    pub channel: Option<String>,
    /// The MSP folder of the identity that signs
    #[arg(long, value_name = "DIR", requires = "msp_id", required_unless_present = "network")]
    msp_dir: Option<PathBuf>,
    /// The MSP id of its organization
    #[arg(long, value_name = "ID", requires = "msp_dir")]
    msp_id: Option<String>,
    #[command(flatten)]
    pub connection: Connection,
}

/// A [`Target`] with its files read.
pub struct Session {
    pub addresses: Vec<Address>,
    pub transport: Transport,
    pub author: Author,
    /// The other users of a `--network`, unless an identity was given.
    pub colleagues: Vec<Author>,
}

impl Target {
    /// The identity that the flags name, if they name one. Every command opens it here.
    pub fn identity(&self) -> anyhow::Result<Option<Signer>> {
        let Some((dir, id)) = self.msp_dir.as_ref().zip(self.msp_id.as_ref()) else { return Ok(None) };
        Ok(Some(Signer::load(dir, id, None)?))
    }

    pub fn open(&self) -> anyhow::Result<Session> {
        self.open_with(|network| network.users().collect())
    }

    /// The same, with `members` of a `--network` to sign if no identity is given.
    pub fn open_with(&self, members: impl FnOnce(&Network) -> Vec<Member>) -> anyhow::Result<Session> {
        let network = self.connection.network()?;
        let transport = self.connection.transport(network.as_ref().map(Network::client_tls).unwrap_or_default())?;
        let channel = self.channel.as_deref().or(network.as_ref().map(Network::channel)).context("no --channel")?;
        let signers = match (self.identity()?, &network) {
            (Some(signer), _) => vec![signer],
            (None, Some(network)) => members(network).iter().map(Member::signer).collect::<Result<_, _>>()?,
            (None, None) => Vec::new(),
        };
        let mut authors = signers.into_iter().map(|signer| Author::new(signer, channel, &transport));
        let (author, colleagues) = (authors.next().context("no --msp-dir")?, authors.collect());
        let addresses = match &network {
            Some(network) if self.orderer.is_empty() => network.addresses().to_vec(),
            _ => self.orderer.clone(),
        };
        Ok(Session { addresses, transport, author, colleagues })
    }
}

impl Session {
    /// The first of the nodes that can be reached.
    pub async fn connect(&self) -> anyhow::Result<Orderer> {
        let (last, others) = self.addresses.split_last().context("no --orderer")?;
        for address in others {
            match tokio::time::timeout(DIAL_TIMEOUT, Orderer::connect(address, &self.transport)).await {
                Ok(Ok(node)) => return Ok(node),
                Ok(Err(error)) => output::note(format_args!("{error}; trying the next node")),
                Err(_) => output::note(format_args!("{address} does not answer; trying the next node")),
            }
        }
        Ok(Orderer::connect(last, &self.transport).await?)
    }
}

pub fn channel(name: &str) -> Result<String, String> {
    channel_config::check_channel_id(name).map(|()| name.to_owned()).map_err(|error| error.to_string())
}

pub fn duration(text: &str) -> Result<Duration, String> {
    match fabric_protos::parse_duration(text) {
        Ok(Duration::ZERO) => Err("it must be above zero".to_owned()),
        parsed => parsed.map_err(|error| error.to_string()),
    }
}
