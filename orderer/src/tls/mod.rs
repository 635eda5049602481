//! TLS for the four listeners and for dialing other orderers.
//!
//! - `credentials`: this node's certificates and keys.
//! - `renewal`: reading them again while the node runs.
//! - `authorities`: whom it trusts.
//! - `verifiers`: what a handshake demands.
//! - `odd_names`: server names that only Go accepts.
//! - `route`: the way to another orderer's socket.

mod authorities;
mod credentials;
mod odd_names;
mod renewal;
mod route;
#[cfg(test)]
mod tests;
mod verifiers;

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use msp::PublicKey;
use rustls::pki_types::{ServerName, UnixTime};
use rustls::{ClientConfig, ServerConfig};
use socket2::{SockRef, TcpKeepalive};
use tokio::io::BufReader;
use tokio::net::TcpStream;
use tokio_rustls::{TlsAcceptor, TlsConnector};

use crate::held::Held;
use crate::settings::{PemFile, ServerTls, Settings};
use authorities::{Authority, ChannelAuthorities, Purpose, Trust};
pub use credentials::Credentials;
pub use odd_names::Masked;
use renewal::Renewable;
use route::Routes;
use verifiers::{ClientCheck, PROVIDER, ServerCheck};

/// rustls reads 4 kB at a time, which without a buffer below it is a system call for each transaction.
const READ_BUFFER_BYTES: usize = 64 << 10;
/// Go's default. It keeps load balancers from forgetting an idle Deliver stream, and finds clients that are gone.
const KEEPALIVE: Duration = Duration::from_secs(15);
const HTTP2: &[u8] = b"h2";

pub type Dialed = tokio_rustls::client::TlsStream<BufReader<TcpStream>>;

/// Who made a request. On the HTTP ports, it is in the extensions of each one.
#[derive(Clone, Debug)]
pub struct Caller {
    pub address: SocketAddr,
    /// DER. The caller has proven that it holds the key; whether an authority vouches for it depends on the listener.
    pub certificate: Option<Arc<[u8]>>,
}

/// The listeners that have TLS. Each takes its sockets [`Masked`].
pub struct Acceptors {
    pub general: Option<TlsAcceptor>,
    pub cluster: Option<TlsAcceptor>,
    pub admin: Option<TlsAcceptor>,
    pub operations: Option<TlsAcceptor>,
}

/// One of this node's own certificates.
#[derive(Clone, Debug)]
pub struct OwnCertificate {
    /// What it is for, as a metric's label.
    pub role: &'static str,
    pub file: PemFile,
    pub not_before: i64,
    pub not_after: i64,
    /// How far the operator has set the clock of its handshakes back.
    pub time_shift: Duration,
}

pub struct Tls {
    pub acceptors: Acceptors,
    pairs: Vec<Arc<Renewable>>,
    general: Option<Arc<Renewable>>,
    /// What this node shows when it dials another orderer, and when one dials it.
    cluster_client: Arc<Renewable>,
    cluster_server: Arc<Renewable>,
    dial_trust: Arc<Trust>,
    dial_timeout: Duration,
    routes: Routes,
    /// Of all organizations. `dial_trust` has those of the orderer organizations.
    client_authorities: ChannelAuthorities,
}

impl Tls {
    pub fn load(settings: &Settings) -> Result<Arc<Self>> {
        let (general, cluster) = (&settings.general, &settings.general.cluster);
        let cluster_listener = cluster.listener.as_ref().map(|(_, tls)| tls);
        let dialed_at = cluster_listener.or(general.tls.as_ref()).context(
            "orderers talk to each other over TLS: set General.TLS.Enabled to true, or give them a listener of their \
             own with General.Cluster.ListenAddress, ListenPort, ServerCertificate and ServerPrivateKey",
        )?;

        let client_authorities = ChannelAuthorities::default();
        let load = |role, tls: Option<&ServerTls>, is_pinned| {
            tls.map(|tls| Renewable::load(role, &tls.pair, tls.time_shift, is_pinned)).transpose()
        };
        let general_pair = load("server_tls", general.tls.as_ref(), cluster_listener.is_none())?;
        let cluster_pair = load("cluster_server_tls", cluster_listener, true)?;
        let admin_pair = load("admin_tls", settings.admin.tls.as_ref(), false)?;
        let operations_pair = load("operations_tls", settings.operations.tls.as_ref(), false)?;
        let grpc = Service::Grpc(&client_authorities);
        let listen = |tls: Option<&ServerTls>, pair: &Option<Arc<Renewable>>, service| {
            tls.zip(pair.clone()).map(|(tls, pair)| acceptor(tls, pair, service)).transpose()
        };
        let acceptors = Acceptors {
            general: listen(general.tls.as_ref(), &general_pair, grpc)?,
            cluster: listen(cluster_listener, &cluster_pair, grpc)?,
            admin: listen(settings.admin.tls.as_ref(), &admin_pair, Service::Http)?,
            operations: listen(settings.operations.tls.as_ref(), &operations_pair, Service::Http)?,
        };
        let dialer_files = cluster.client.as_ref().unwrap_or(&dialed_at.pair);
        let cluster_client = Renewable::load("cluster_client_tls", dialer_files, dialed_at.time_shift, true)?;
        let cluster_server = cluster_pair.clone().or(general_pair.clone()).context("no listener has TLS")?;
        let pairs = [general_pair.clone(), cluster_pair, admin_pair, operations_pair, Some(cluster_client.clone())];
        let dial_trust = Arc::new(Trust {
            own: credentials::authorities(&cluster.root_cas)?,
            channels: ChannelAuthorities::default(),
            time_shift: dialed_at.time_shift,
        });
        Ok(Arc::new(Self {
            acceptors,
            pairs: pairs.into_iter().flatten().collect(),
            general: general_pair,
            cluster_client,
            cluster_server,
            dial_trust,
            dial_timeout: cluster.dial_timeout,
            routes: Routes::new(&cluster.address_overrides),
            client_authorities,
        }))
    }

    pub fn certificates(&self) -> Vec<OwnCertificate> {
        self.pairs.iter().map(|pair| pair.describe()).collect()
    }

    /// Reads the certificates that have been renewed on disk, for [`Tls::settle`] to put to use. It blocks.
    pub fn renew(&self, unix_time: i64) {
        self.pairs.iter().for_each(|pair| pair.renew(unix_time));
    }

    /// Decides what each listener shows, by the consenters' keys that channel configs list.
    pub fn settle(&self, is_listed: impl Fn(&PublicKey) -> bool, unix_time: i64) {
        self.pairs.iter().for_each(|pair| pair.settle(&is_listed, unix_time));
    }

    /// Why a client that trusts these authorities (DER) would refuse the client port's certificate, if it would.
    pub fn doubt_of_clients(&self, authorities: Vec<Vec<u8>>) -> Option<rustls::Error> {
        let credentials = self.general.as_ref()?.current();
        let (leaf, intermediates) = credentials.certified.cert.split_first()?;
        let own = authorities.into_iter().filter_map(|der| Authority::new(der).ok()).collect();
        let trust = Trust { own, channels: ChannelAuthorities::default(), time_shift: Duration::ZERO };
        trust.verify(leaf, intermediates, Purpose::Server, UnixTime::now()).err()
    }

    /// Replaces what a channel contributes: the TLS authorities (DER) of all its organizations, and of the orderers'.
    pub fn set_channel_roots(&self, channel: &str, all: Vec<Vec<u8>>, orderers: Vec<Vec<u8>>) {
        let usable = |certificates: Vec<Vec<u8>>| -> Vec<Authority> {
            let warn = |error: &anyhow::Error| tracing::warn!(channel, "Ignoring an unusable TLS authority: {error:#}");
            certificates.into_iter().filter_map(|der| Authority::new(der).inspect_err(warn).ok()).collect()
        };
        let (all, orderers) = (usable(all), usable(orderers));
        self.client_authorities.write().insert(channel.to_owned(), all);
        self.dial_trust.channels.write().insert(channel.to_owned(), orderers);
    }

    pub fn forget_channel(&self, channel: &str) {
        self.client_authorities.write().remove(channel);
        self.dial_trust.channels.write().remove(channel);
    }

    /// The keys that this node can prove when it dials.
    pub fn cluster_client(&self) -> &Held<Credentials> {
        &self.cluster_client.held
    }

    /// Those that it can prove when another orderer dials it.
    pub fn cluster_server(&self) -> &Held<Credentials> {
        &self.cluster_server.held
    }

    /// Connects to another orderer for HTTP/2, within `General.Cluster.DialTimeout`. The other end must hold one of
    /// the `pinned` keys, or a certificate for its name from an orderer organization.
    pub async fn dial(&self, host: &str, port: u16, pinned: &[PublicKey], own: Arc<Credentials>) -> io::Result<Dialed> {
        let host = host.trim_start_matches('[').trim_end_matches(']');
        let check = ServerCheck { host: host.to_owned(), pinned: pinned.to_vec(), trust: self.dial_trust.clone() };
        let mut config = ClientConfig::builder_with_provider(PROVIDER.clone())
            .with_safe_default_protocol_versions()
            .map_err(io::Error::other)?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(check))
            .with_client_cert_resolver(own);
        config.alpn_protocols = vec![HTTP2.to_vec()];
        config.resumption = rustls::client::Resumption::disabled();

        // rustls cannot send an odd name, and sends none for an address.
        let name = ServerName::try_from(host.to_owned()).unwrap_or(Ipv4Addr::UNSPECIFIED.into());
        let connect = async {
            let socket = prepare(self.routes.connect(host, port).await?)?;
            TlsConnector::from(Arc::new(config)).connect(name, socket).await
        };
        let late = |_| {
            let problem = format!("no answer within {:?} (General.Cluster.DialTimeout)", self.dial_timeout);
            io::Error::new(io::ErrorKind::TimedOut, problem)
        };
        tokio::time::timeout(self.dial_timeout, connect).await.map_err(late)?
    }
}

/// Readies a socket of either direction for TLS.
pub fn prepare(socket: TcpStream) -> io::Result<BufReader<TcpStream>> {
    socket.set_nodelay(true)?;
    SockRef::from(&socket).set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE).with_interval(KEEPALIVE))?;
    Ok(BufReader::with_capacity(READ_BUFFER_BYTES, socket))
}

#[derive(Clone, Copy)]
enum Service<'a> {
    /// Verifies a client's certificate only if it requires one, and then trusts the channels' authorities too.
    Grpc(&'a ChannelAuthorities),
    /// Verifies every certificate that it is shown, against its own list alone.
    Http,
}

fn acceptor(tls: &ServerTls, pair: Arc<Renewable>, service: Service<'_>) -> Result<TlsAcceptor> {
    let (channels, alpn_protocols) = match service {
        Service::Grpc(channels) => (tls.client_auth_required.then(|| channels.clone()), vec![HTTP2.to_vec()]),
        Service::Http => (Some(ChannelAuthorities::default()), Vec::new()),
    };
    let trust = match channels {
        Some(channels) => {
            Some(Trust { own: credentials::authorities(&tls.client_root_cas)?, channels, time_shift: tls.time_shift })
        }
        None => None,
    };
    let mut config = ServerConfig::builder_with_provider(odd_names::PROVIDER.clone())
        .with_safe_default_protocol_versions()?
        .with_client_cert_verifier(Arc::new(ClientCheck { required: tls.client_auth_required, trust }))
        .with_cert_resolver(pair);
    config.alpn_protocols = alpn_protocols;
    // A resumed session would outlive the removal of its authority.
    config.session_storage = Arc::new(rustls::server::NoServerSessionStorage {});
    config.send_tls13_tickets = 0;
    Ok(Arc::new(config).into())
}
