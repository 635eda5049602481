//! The flags that say which nodes to ask, and as whom.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, ensure};
use clap::builder::Resettable;
use clap::{Arg, Args};
use fabric_protos::common::Status;
use msp::Signer;

use super::identity::Identity;
use super::output;
use crate::client::{Address, Author, Error, Orderer, TlsFiles, Transport};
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
    #[command(flatten)]
    pub connection: Connection,
    #[command(flatten)]
    identity: Identity,
}

/// For `mut_args` of a command that can do without a node. [`Target::open`] then says what is missing.
pub fn optional(flag: Arg) -> Arg {
    let is_needed_for_a_node = ["orderer", "channel", "msp_dir", "ca_file"].contains(&flag.get_id().as_str());
    if is_needed_for_a_node { flag.required_unless_present(Resettable::Reset) } else { flag }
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
        self.identity.open()
    }

    /// That identity, or else `members` of a `--network`. There is at least one.
    pub fn signers(&self, members: impl FnOnce(&Network) -> Vec<Member>) -> anyhow::Result<Vec<Signer>> {
        if let Some(signer) = self.identity()? {
            return Ok(vec![signer]);
        }
        let network = self.connection.network()?.context("give --msp-dir and --msp-id, or --network")?;
        members(&network).iter().map(Member::signer).collect()
    }

    pub fn open(&self) -> anyhow::Result<Session> {
        self.open_with(|network| network.users().collect())
    }

    /// The same, with `members` of a `--network` to sign if no identity is given.
    pub fn open_with(&self, members: impl FnOnce(&Network) -> Vec<Member>) -> anyhow::Result<Session> {
        let network = self.connection.network()?;
        let Connection { ca_file, no_tls, .. } = &self.connection;
        let is_complete = !self.orderer.is_empty() && self.channel.is_some() && (*no_tls || !ca_file.is_empty());
        ensure!(
            is_complete || network.is_some(),
            "to ask a node, give --orderer, --channel and --ca-file, or --network"
        );
        let transport = self.connection.transport(network.as_ref().map(Network::client_tls).unwrap_or_default())?;
        let channel = self.channel.as_deref().or(network.as_ref().map(Network::channel)).context("no --channel")?;
        let signers = self.signers(members)?;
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
            match dial(address, &self.transport).await {
                Ok(node) => return Ok(node),
                Err(error) => output::note(format_args!("{error}; trying the next node")),
            }
        }
        Ok(Orderer::connect(last, &self.transport).await?)
    }

    pub fn authors(&self) -> impl Iterator<Item = &Author> {
        [&self.author].into_iter().chain(&self.colleagues)
    }

    /// The first of the nodes that serves the channel, and the first of the authors that may read it there.
    pub async fn reader(&self) -> anyhow::Result<(Orderer, &Author)> {
        let (last, others) = self.addresses.split_last().context("no --orderer")?;
        for address in others {
            match async { self.read_at(dial(address, &self.transport).await?).await }.await {
                Ok(found) => return Ok(found),
                Err(error) => output::note(format_args!("{error}; trying the next node")),
            }
        }
        Ok(self.read_at(Orderer::connect(last, &self.transport).await?).await?)
    }

    async fn read_at(&self, node: Orderer) -> Result<(Orderer, &Author), Error> {
        let mut outcome = node.height(&self.author).await.map(|_| &self.author);
        for author in &self.colleagues {
            if matches!(outcome, Err(Error::Refused { status, .. }) if status == Status::Forbidden as i32) {
                outcome = node.height(author).await.map(|_| author);
            }
        }
        Ok((node, outcome?))
    }
}

/// Connects to a node when there is another to turn to.
pub async fn dial(address: &Address, transport: &Transport) -> Result<Orderer, Error> {
    let silent = |_| Error::Silent { address: address.clone(), patience: DIAL_TIMEOUT };
    tokio::time::timeout(DIAL_TIMEOUT, Orderer::connect(address, transport)).await.map_err(silent)?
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
