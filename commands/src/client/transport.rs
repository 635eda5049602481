//! Addresses, TCP and TLS.

use std::fmt;
use std::net::{IpAddr, Ipv6Addr};
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail};
use bytes::Bytes;
use hyper_util::rt::TokioIo;
use rustls::pki_types::{CertificateDer, PrivatePkcs8KeyDer, ServerName};
use rustls::{ClientConfig, RootCertStore};
use serde::{Deserialize, Serialize};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;
use tokio_util::either::Either;

use super::Error;

/// A host name or IP address, and a port.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Address {
    host: String,
    port: u16,
}

impl Address {
    /// The host holds only characters that mean nothing in YAML, a URL or a terminal.
    pub fn new(host: &str, port: u16) -> Result<Self, String> {
        match ServerName::try_from(host) {
            Ok(_) if port != 0 => Ok(Self { host: host.to_owned(), port }),
            Ok(_) => Err("the port cannot be 0".to_owned()),
            Err(_) => Err(format!("{host:?} is neither a host name nor an IP address")),
        }
    }

    pub fn loopback(port: u16) -> Self {
        Self { host: "127.0.0.1".to_owned(), port }
    }

    pub fn host(&self) -> &str {
        &self.host
    }

    pub fn port(&self) -> u16 {
        self.port
    }

    pub fn with_port(&self, port: u16) -> Self {
        Self { host: self.host.clone(), port }
    }

    pub fn is_loopback(&self) -> bool {
        self.host == "localhost" || self.host.parse().is_ok_and(|ip: IpAddr| ip.is_loopback())
    }
}

impl FromStr for Address {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (host, port) = text.rsplit_once(':').ok_or("expected HOST:PORT")?;
        let port = port.parse().map_err(|_| format!("{port:?} is not a port"))?;
        match host.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
            Some(ipv6) => Self::new(ipv6, port),
            None if host.contains(':') => Err("expected HOST:PORT, with an IPv6 address in brackets".to_owned()),
            None => Self::new(host, port),
        }
    }
}

impl TryFrom<String> for Address {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl From<Address> for String {
    fn from(address: Address) -> Self {
        address.to_string()
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.host.parse::<Ipv6Addr>() {
            Ok(ip) => write!(f, "[{ip}]:{}", self.port),
            Err(_) => write!(f, "{}:{}", self.host, self.port),
        }
    }
}

/// The PEM files of a TLS client.
#[derive(Clone, Debug, Default)]
pub struct TlsFiles {
    pub ca_files: Vec<PathBuf>,
    /// A certificate and its private key, for nodes that demand one.
    pub client: Option<(PathBuf, PathBuf)>,
    /// The name to expect in a node's certificate, if not the host dialled.
    pub server_name: Option<String>,
}

/// How to reach nodes, and how long to wait for an answer that is due.
#[derive(Clone)]
pub struct Transport {
    tls: Option<Tls>,
    patience: Duration,
}

#[derive(Clone)]
struct Tls {
    roots: RootCertStore,
    client: Option<(Vec<CertificateDer<'static>>, Arc<PrivatePkcs8KeyDer<'static>>)>,
    server_name: Option<String>,
}

pub type Connection = TokioIo<Either<TlsStream<TcpStream>, TcpStream>>;

impl Transport {
    pub fn plain(patience: Duration) -> Self {
        Self { tls: None, patience }
    }

    pub fn tls(files: &TlsFiles, patience: Duration) -> anyhow::Result<Self> {
        let mut tls = Tls { roots: RootCertStore::empty(), client: None, server_name: files.server_name.clone() };
        for file in &files.ca_files {
            for root in certificates(file)? {
                tls.roots.add(root).with_context(|| format!("{} holds an unusable CA certificate", file.display()))?;
            }
        }
        if let Some((certificate_file, key_file)) = &files.client {
            let key = msp::PrivateKey::from_pem(&read(key_file)?).with_context(|| key_file.display().to_string())?;
            let key = PrivatePkcs8KeyDer::from(key.pkcs8_der().to_vec());
            tls.client = Some((certificates(certificate_file)?, Arc::new(key)));
            if let Err(cause) = tls.config(b"h2") {
                bail!("{} and {} are not a usable pair: {cause}", certificate_file.display(), key_file.display());
            }
        }
        Ok(Self { tls: Some(tls), patience })
    }

    /// Also trusts these CAs (DER), and expects each node's certificate to name its host.
    pub fn trusting(mut self, roots: Vec<Vec<u8>>) -> Self {
        if let Some(tls) = &mut self.tls {
            tls.roots.add_parsable_certificates(roots.into_iter().map(CertificateDer::from));
            tls.server_name = None;
        }
        self
    }

    pub fn patience(&self) -> Duration {
        self.patience
    }

    /// What binds a signed request to this client's TLS certificate. Empty without one.
    pub fn certificate_hash(&self) -> Bytes {
        let certificate = self.tls.as_ref().and_then(|tls| tls.client.as_ref()?.0.first());
        certificate.map(|der| fabric_protos::sha256(der).to_vec().into()).unwrap_or_default()
    }

    pub(super) async fn in_time<T>(
        &self,
        address: &Address,
        answer: impl Future<Output = Result<T, Error>>,
    ) -> Result<T, Error> {
        let silent = |_| Error::Silent { address: address.clone(), patience: self.patience };
        tokio::time::timeout(self.patience, answer).await.map_err(silent)?
    }

    /// A bare connection, with this application protocol.
    pub async fn dial(&self, address: &Address, protocol: &[u8]) -> Result<Connection, Error> {
        let unreachable =
            |cause: std::io::Error| Error::Unreachable { address: address.clone(), cause: cause.to_string() };
        let tcp = TcpStream::connect((address.host(), address.port)).await.map_err(unreachable)?;
        tcp.set_nodelay(true).map_err(unreachable)?;
        let Some(tls) = &self.tls else { return Ok(TokioIo::new(Either::Right(tcp))) };

        let failed = |cause: &dyn fmt::Display| Error::Tls { address: address.clone(), cause: cause.to_string() };
        let name = tls.server_name.as_ref().unwrap_or(&address.host).clone();
        let name = ServerName::try_from(name).map_err(|cause| failed(&cause))?;
        let config = tls.config(protocol).map_err(|cause| failed(&cause))?;
        match TlsConnector::from(Arc::new(config)).connect(name, tcp).await {
            Ok(stream) => Ok(TokioIo::new(Either::Left(stream))),
            Err(cause) if cause.kind() == std::io::ErrorKind::InvalidData => Err(failed(&cause)),
            Err(cause) => Err(unreachable(cause)),
        }
    }
}

impl Tls {
    fn config(&self, protocol: &[u8]) -> Result<ClientConfig, rustls::Error> {
        let builder = ClientConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into());
        let builder = builder.with_safe_default_protocol_versions()?.with_root_certificates(self.roots.clone());
        let mut config = match &self.client {
            Some((chain, key)) => builder.with_client_auth_cert(chain.clone(), key.clone_key().into())?,
            None => builder.with_no_client_auth(),
        };
        config.alpn_protocols = vec![protocol.to_vec()];
        Ok(config)
    }
}

fn read(file: &Path) -> anyhow::Result<Vec<u8>> {
    std::fs::read(file).with_context(|| format!("cannot read {}", file.display()))
}

fn certificates(file: &Path) -> anyhow::Result<Vec<CertificateDer<'static>>> {
    let found = msp::certificates(&read(file)?).with_context(|| file.display().to_string())?;
    Ok(found.into_iter().map(CertificateDer::from).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_prints_as_it_was_written() {
        for text in ["orderer1.example.com:7050", "127.0.0.1:1", "[::1]:65535"] {
            assert_eq!(text.parse::<Address>().unwrap().to_string(), text);
        }
    }

    #[test]
    fn what_is_not_a_host_and_a_port_is_refused() {
        for text in ["", "host", ":7050", "host:0", "host:65536", "::1:7050", "a b:1", "a\"\n:1", "grpcs://host:1"] {
            assert!(text.parse::<Address>().is_err(), "{text:?}");
        }
    }
}
