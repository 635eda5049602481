//! The consenters and consensus options of both channel shapes.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use fabric_protos::msp::SerializedIdentity;
use fabric_protos::{common, etcdraft, smartbft};
use msp::PublicKey;
use prost::Message;

use crate::error::{ConfigError, quoted};
use crate::sections::{Orderer, positive_duration};

/// The consensus type that a channel goes by. Mir orders both; they differ in what peers expect.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shape {
    Bft,
    Raft,
}

impl Shape {
    /// The name in `ConsensusType.type`.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Bft => "BFT",
            Self::Raft => "etcdraft",
        }
    }

    pub(crate) fn of(orderer: &Orderer) -> Result<Self, ConfigError> {
        let name = &orderer.consensus.r#type;
        let shape = [Self::Bft, Self::Raft].into_iter().find(|shape| shape.name() == name);
        shape.ok_or_else(|| ConfigError::ConsensusType(quoted(name)))
    }
}

/// A node that orders the channel.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Consenter {
    /// As in the mapping on `BFT`; the position plus 1 on `etcdraft`.
    pub id: u32,
    pub host: String,
    /// 0 if the config's number is not a port.
    pub port: u16,
    /// A `SerializedIdentity`, on `BFT`.
    pub identity: Option<Bytes>,
    /// The identity's key on `BFT`, the TLS client key on `etcdraft`.
    pub vote_key: PublicKey,
    pub client_tls_key: PublicKey,
    pub server_tls_key: PublicKey,
}

/// The size of a quorum of `n` consenters: any two share a correct one.
pub fn quorum(n: usize) -> usize {
    let faulty = n.saturating_sub(1) / 3;
    (n + faulty + 1).div_ceil(2)
}

/// The consenters, if there are any and each can be told from the others.
pub(crate) fn consenters(orderer: &Orderer) -> Result<Vec<Consenter>, ConfigError> {
    let shape = Shape::of(orderer)?;
    let raft_entries;
    let entries = match shape {
        Shape::Bft => orderer.mapping.as_deref().unwrap_or_default(),
        Shape::Raft => {
            raft_entries = as_mapping(raft_metadata(orderer)?.consenters);
            &raft_entries
        }
    };
    if entries.is_empty() {
        return Err(ConfigError::Missing("consenters"));
    }
    let mut owners = BTreeMap::new();
    let read = |entry| {
        let consenter = read_consenter(shape, entry)?;
        // What a node finds itself by, or is known to others by, must be its alone.
        let keys = match shape {
            Shape::Bft => vec![("identity key", &consenter.vote_key)],
            Shape::Raft => {
                vec![("TLS server key", &consenter.server_tls_key), ("TLS client key", &consenter.client_tls_key)]
            }
        };
        let keys = keys.into_iter().map(|(what, key)| (what, key.id().to_vec()));
        for (what, mark) in [("id", entry.id.to_be_bytes().to_vec())].into_iter().chain(keys) {
            if let Some(other) = owners.insert((what, mark), entry) {
                return Err(refusal(entry, format!("has the same {what} as consenter {}", describe(other))));
            }
        }
        Ok(consenter)
    };
    entries.iter().map(read).collect()
}

/// Raft's consenters in the form of BFT's, without identities.
pub(crate) fn as_mapping(consenters: Vec<etcdraft::Consenter>) -> Vec<common::Consenter> {
    let entry = |(id, etcdraft::Consenter { host, port, client_tls_cert, server_tls_cert })| common::Consenter {
        id,
        host,
        port,
        client_tls_cert,
        server_tls_cert,
        ..Default::default()
    };
    (1..).zip(consenters).map(entry).collect()
}

fn read_consenter(shape: Shape, entry: &common::Consenter) -> Result<Consenter, ConfigError> {
    let key = |field: &str, pem: &[u8]| {
        PublicKey::of_certificate_pem(pem).map_err(|cause| refusal(entry, format!("has an unusable {field}: {cause}")))
    };
    let client_tls_key = key("client_tls_cert", &entry.client_tls_cert)?;
    let server_tls_key = key("server_tls_cert", &entry.server_tls_cert)?;
    let (identity, vote_key) = match shape {
        Shape::Bft => (Some(identity(entry)), key("identity", &entry.identity)?),
        Shape::Raft => (None, client_tls_key.clone()),
    };
    let port = entry.port.try_into().unwrap_or(0);
    Ok(Consenter { id: entry.id, host: entry.host.clone(), port, identity, vote_key, client_tls_key, server_tls_key })
}

/// The entry's `SerializedIdentity`.
pub(crate) fn identity(entry: &common::Consenter) -> Bytes {
    SerializedIdentity { mspid: entry.msp_id.clone(), id_bytes: entry.identity.clone() }.encode_to_vec().into()
}

pub(crate) fn describe(entry: &common::Consenter) -> String {
    format!("{} (host {}, port {})", entry.id, quoted(&entry.host), entry.port)
}

pub(crate) fn refusal(entry: &common::Consenter, problem: String) -> ConfigError {
    ConfigError::Consenter { consenter: describe(entry), problem }
}

pub(crate) fn raft_metadata(orderer: &Orderer) -> Result<etcdraft::ConfigMetadata, ConfigError> {
    Message::decode(orderer.consensus.metadata.clone()).map_err(unparsable)
}

pub(crate) fn bft_options(orderer: &Orderer) -> Result<smartbft::Options, ConfigError> {
    Message::decode(orderer.consensus.metadata.clone()).map_err(unparsable)
}

fn unparsable(cause: prost::DecodeError) -> ConfigError {
    ConfigError::Options(format!("ConsensusType.metadata does not parse: {cause}"))
}

/// How long a batch may wait to fill.
pub(crate) fn batch_timer(shape: Shape, orderer: &Orderer) -> Duration {
    let interval = || positive_duration(&bft_options(orderer).ok()?.request_batch_max_interval).ok();
    (shape == Shape::Bft).then(interval).flatten().unwrap_or(orderer.batch_timeout)
}

/// Checks the options as the stock orderer would at its next start. Mir uses only the batch interval, but a channel
/// with bad options could never go back.
pub(crate) fn check_options(orderer: &Orderer) -> Result<(), ConfigError> {
    match Shape::of(orderer)? {
        Shape::Bft => check_bft_options(&smartbft::Options {
            request_batch_max_count: orderer.batch_size.max_message_count.into(),
            request_batch_max_bytes: orderer.batch_size.absolute_max_bytes.into(),
            ..bft_options(orderer)?
        }),
        Shape::Raft => check_raft_options(&raft_metadata(orderer)?.options.unwrap_or_default()),
    }
}

pub(crate) fn check_bft_options(options: &smartbft::Options) -> Result<(), ConfigError> {
    const MIN_BATCH_BYTES: u64 = 10 << 10;
    duration("request_batch_max_interval", &options.request_batch_max_interval)?;
    duration("leader_heartbeat_timeout", &options.leader_heartbeat_timeout)?;
    duration("collect_timeout", &options.collect_timeout)?;
    let forward = duration("request_forward_timeout", &options.request_forward_timeout)?;
    let complain = duration("request_complain_timeout", &options.request_complain_timeout)?;
    let remove = duration("request_auto_remove_timeout", &options.request_auto_remove_timeout)?;
    let resend = duration("view_change_resend_interval", &options.view_change_resend_interval)?;
    let view_change = duration("view_change_timeout", &options.view_change_timeout)?;
    let (count, bytes) = (options.request_batch_max_count, options.request_batch_max_bytes);
    let rotates = options.leader_rotation() == smartbft::options::Rotation::On;
    require([
        (count > 0, "request_batch_max_count must be above 0"),
        (bytes >= count.max(MIN_BATCH_BYTES), "a batch's byte limit must be at least 10 KiB and at least its count"),
        (options.incoming_message_buffer_size > 0, "incoming_message_buffer_size must be above 0"),
        (options.request_pool_size > 0, "request_pool_size must be above 0"),
        (options.leader_heartbeat_count > 0, "leader_heartbeat_count must be above 0"),
        (forward <= complain, "request_forward_timeout must not exceed request_complain_timeout"),
        (complain <= remove, "request_complain_timeout must not exceed request_auto_remove_timeout"),
        (resend <= view_change, "view_change_resend_interval must not exceed view_change_timeout"),
        (!rotates || options.decisions_per_leader > 0, "decisions_per_leader must be above 0 with leader rotation"),
    ])
}

fn check_raft_options(options: &etcdraft::Options) -> Result<(), ConfigError> {
    duration("tick_interval", &options.tick_interval)?;
    require([
        (options.heartbeat_tick > 0, "heartbeat_tick must be above 0"),
        (options.election_tick > options.heartbeat_tick, "election_tick must exceed heartbeat_tick"),
        (options.max_inflight_blocks > 0, "max_inflight_blocks must be above 0"),
    ])
}

fn duration(option: &str, text: &str) -> Result<Duration, ConfigError> {
    positive_duration(text).map_err(|problem| ConfigError::Options(format!("{option}: {problem}")))
}

fn require<const N: usize>(rules: [(bool, &str); N]) -> Result<(), ConfigError> {
    match rules.into_iter().find(|(holds, _)| !holds) {
        Some((_, rule)) => Err(ConfigError::Options(rule.to_owned())),
        None => Ok(()),
    }
}
