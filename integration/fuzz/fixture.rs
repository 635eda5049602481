//! A channel of four nodes in which every signature is good, so that the fuzzer gets past the checks.

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use bytes::Bytes;
use chain::{Chain, Host, Key, KeyId, Opened, Options, Origin, Scale};
use channel_config::Shape;
use channel_config::author::{self, Genesis, Stamp};
use fabric_protos::common::{Block, ChannelHeader, HeaderType, SignatureHeader};
use fabric_protos::{Digest, RawEnvelope};
use ledger::{CatalogKind, Disk, Ledger};
use msp::issue::{Organization, Source};
use msp::{Identity, PublicKey, Role, Signer};

const CHANNEL: &str = "fuzz";

static ORGANIZATION: LazyLock<Organization> =
    LazyLock::new(|| Organization::new("org", "org", Source::Seed(1)).unwrap());

static NODES: LazyLock<Vec<(author::Node, Signer)>> = LazyLock::new(|| {
    let node = |id: u16| {
        let credential = ORGANIZATION.ca.member(&format!("node{id}"), Some(Role::Orderer)).unwrap();
        let tls = Bytes::from(ORGANIZATION.tls_ca.tls(&format!("node{id}"), &["node"]).unwrap().certificate_pem);
        let entry = author::Node {
            id: id.into(),
            host: "node".into(),
            port: id,
            endpoint: None,
            msp_id: "org".into(),
            identity: credential.certificate_pem.clone().into(),
            client_tls_cert: tls.clone(),
            server_tls_cert: tls,
        };
        (entry, credential.signer("org").unwrap())
    };
    (1..=4).map(node).collect()
});

pub static GENESIS: LazyLock<Block> = LazyLock::new(|| {
    let organization = || vec![author::Organization { name: "org".into(), msp: ORGANIZATION.config() }];
    let genesis = Genesis {
        orderer_organizations: organization(),
        application_organizations: organization(),
        nodes: NODES.iter().map(|(entry, _)| entry.clone()).collect(),
        ..Genesis::new(CHANNEL, Shape::Bft)
    };
    genesis.block(Stamp::default())
});

struct Credulous;

impl Host for Credulous {
    fn identity(&self) -> Bytes {
        NODES[0].1.serialized().clone()
    }

    fn public_key(&self, _: Key) -> &PublicKey {
        NODES[0].1.public_key()
    }

    fn sign(&self, _: Key, _: &[u8]) -> Bytes {
        Bytes::from_static(b"signed")
    }

    fn unix_time(&self) -> i64 {
        0
    }

    fn verify_vote(&self, _: &PublicKey, _: &[u8], _: &[u8]) -> bool {
        true
    }

    fn verify(&self, _: &Identity, _: &[u8], _: Option<&Digest>, _: &[u8]) -> bool {
        true
    }
}

pub fn key(node: usize) -> KeyId {
    KeyId(NODES[node].1.public_key().id())
}

pub fn identity() -> Bytes {
    Credulous.identity()
}

pub fn msp_config() -> fabric_protos::msp::MspConfig {
    ORGANIZATION.config()
}

pub fn envelope(kind: HeaderType, data: Bytes) -> RawEnvelope {
    let header = ChannelHeader { r#type: kind.into(), channel_id: CHANNEL.into(), ..Default::default() };
    let signer = SignatureHeader { creator: identity(), nonce: Bytes::from_static(b"nonce") };
    RawEnvelope::new(&fabric_protos::payload(&header, &signer, data), b"signed")
}

/// The first node, on whatever the disk holds.
pub fn open(disk: &Arc<dyn Disk>) -> Option<(Ledger, Opened)> {
    let mut ledger = Ledger::open(disk.clone(), CatalogKind::Memory).ok()?;
    let options = Options {
        force_vote: true,
        scale: Scale { checkpoint_period: 4, remembered: 8, ..Scale::default() },
        ..Options::default()
    };
    let origin = Origin::Joined(GENESIS.clone());
    let opened =
        Chain::open(&mut ledger, disk, &origin, Arc::new(Credulous), options, chain::Incarnation(0), Duration::ZERO)
            .ok()?;
    Some((ledger, opened))
}

/// Overwrites, inserts and cuts as `edits` say. Valid input with a few changes reaches much further than noise.
pub fn mutate(bytes: &mut Vec<u8>, edits: &[u8]) {
    for &[high, low, how, byte] in edits.as_chunks().0 {
        let Some(at) = usize::from(u16::from_be_bytes([high, low])).checked_rem(bytes.len()) else { return };
        match how % 16 {
            0 => bytes.truncate(at),
            1 => bytes.insert(at, byte),
            2 => drop(bytes.remove(at)),
            _ => bytes[at] = byte,
        }
    }
}
