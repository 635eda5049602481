//! Writes configs, in place of `configtxgen` and `configtxlator`.
//!
//! - `genesis`: [`Genesis`] describes a new channel and gives its first block.
//! - `draft`: [`Draft`] edits a config.
//! - `diff`: [`compute_update`] finds the update between two configs.
//! - `sign`: [`sign_update`] makes the envelope to broadcast.
//! - `pending`: [`Pending`] collects signatures, one admin at a time.
//! - [`policies`]: the policies that these write.
//!
//! The same input gives the same bytes. Nothing is validated here: `ChannelConfig` does that.

mod diff;
mod draft;
mod genesis;
mod pending;
pub mod policies;
mod sign;

use bytes::Bytes;
use fabric_protos::common::{self, ChannelHeader, HeaderType, Timestamp};
use fabric_protos::msp::{FabricMspConfig, FabricNodeOus, MspConfig};
use prost::Message;

pub use diff::compute_update;
pub use draft::Draft;
pub use genesis::Genesis;
pub use pending::Pending;
pub use sign::{Signatory, sign_update};

/// A member of the channel.
#[derive(Clone, Debug)]
pub struct Organization {
    /// The name of its group in the config.
    pub name: String,
    pub msp: MspConfig,
}

/// The top-level groups that hold organizations.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Section {
    Orderer,
    Application,
}

/// An ordering node. Certificates are in PEM.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Node {
    /// Above 0. An `etcdraft` channel does not record it.
    pub id: u32,
    pub host: String,
    /// Where the other nodes reach it.
    pub port: u16,
    /// Where peers and clients reach it, if not at `host:port`.
    pub endpoint: Option<String>,
    pub msp_id: String,
    /// The signing certificate of its local MSP.
    pub identity: Bytes,
    pub client_tls_cert: Bytes,
    pub server_tls_cert: Bytes,
}

/// What makes one envelope differ from another with the same contents.
#[derive(Clone, Copy, Debug, Default)]
pub struct Stamp {
    pub nonce: [u8; 24],
    pub unix_time: i64,
}

impl Node {
    pub fn mapping_entry(&self) -> common::Consenter {
        let Self { id, host, port, msp_id, identity, client_tls_cert, server_tls_cert, .. } = self.clone();
        common::Consenter { id, host, port: port.into(), msp_id, identity, client_tls_cert, server_tls_cert }
    }

    /// Its host and port, as an endpoint spells them.
    pub fn address(&self) -> String {
        let Self { host, port, .. } = self;
        if host.parse::<std::net::Ipv6Addr>().is_ok() { format!("[{host}]:{port}") } else { format!("{host}:{port}") }
    }

    pub fn client_endpoint(&self) -> String {
        self.endpoint.clone().unwrap_or_else(|| self.address())
    }
}

impl Stamp {
    fn channel_header(&self, kind: HeaderType, channel_id: &str) -> ChannelHeader {
        ChannelHeader {
            r#type: kind.into(),
            timestamp: Some(Timestamp { seconds: self.unix_time, nanos: 0 }),
            channel_id: channel_id.to_owned(),
            ..Default::default()
        }
    }
}

/// An MSP's id, and the organizational units that give its members their roles.
fn id_and_roles(msp: &MspConfig) -> (String, FabricNodeOus) {
    const X509: i32 = 0;
    if msp.r#type != X509 {
        let idemix = fabric_protos::msp::IdemixMspConfig::decode(msp.config.clone()).unwrap_or_default();
        return (idemix.name, FabricNodeOus::default());
    }
    let x509 = FabricMspConfig::decode(msp.config.clone()).unwrap_or_default();
    (x509.name, x509.fabric_node_ous.filter(|roles| roles.enable).unwrap_or_default())
}
