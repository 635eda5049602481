//! An era: the blocks that one set of consenters orders under one config.

use std::sync::Arc;

use channel_config::{ChannelConfig, Consenter, Shape};
use fabric_protos::Digest;
use mir::{Committee, NodeId, Params};
use serde::{Deserialize, Serialize};

use crate::host::Key;
use crate::interface::{KeyId, Options, Sender};
use crate::rules::Rules;
use crate::vote_keys::EraKeys;

/// Keeps a summary within 2 MB, whatever `MaxMessageCount` says.
const MAX_BATCH_COUNT: usize = 1 << 16;
/// The tags and lengths that an envelope adds to the payload and signature that `AbsoluteMaxBytes` limits.
const ENVELOPE_OVERHEAD: u64 = 12;

/// A block's number and hash.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct BlockId {
    pub number: u64,
    pub hash: Digest,
}

pub(crate) struct Era {
    /// The last config block; or after a takeover, the stock orderer's last block.
    pub origin: BlockId,
    pub last_config: u64,
    pub rules: Arc<Rules>,
    pub keys: Arc<EraKeys>,
    /// The consenters' vote keys, by `NodeId`.
    pub nodes: Vec<KeyId>,
    pub allows_early_seals: bool,
}

impl Era {
    pub fn new(origin: BlockId, last_config: u64, rules: Arc<Rules>) -> Self {
        let keys = Arc::new(EraKeys::new(origin.hash, rules.clone()));
        let allows_early_seals = rules.config().tolerates_early_signatures();
        Self { origin, last_config, nodes: vote_keys(rules.config()), allows_early_seals, rules, keys }
    }

    pub fn config(&self) -> &ChannelConfig {
        self.rules.config()
    }

    /// `None` in the part of a stock chain's history that was ordered by neither Raft nor BFT.
    pub fn committee(&self) -> Option<Committee> {
        Committee::new(self.nodes.len())
    }

    pub fn me(&self) -> Option<NodeId> {
        self.node(own_key(&self.rules))
    }

    pub fn node(&self, key: KeyId) -> Option<NodeId> {
        self.nodes.iter().position(|&node| node == key).and_then(|index| index.try_into().ok()).map(NodeId)
    }

    /// The consenter that has proven itself the sender.
    pub fn voter(&self, sender: Sender) -> Option<NodeId> {
        let Sender::Caller { msp_key, tls_key } = sender else { return None };
        self.node(if vote_key(self.config()) == Key::Msp { msp_key } else { tls_key })
    }

    pub fn params(&self, options: &Options) -> Option<Params> {
        let size = self.config().batch_size();
        Some(Params {
            committee: self.committee()?,
            batch_count: (size.max_message_count as usize).min(MAX_BATCH_COUNT),
            batch_bytes: size.preferred_max_bytes.into(),
            request_bytes: u64::from(size.absolute_max_bytes) + ENVELOPE_OVERHEAD,
            batch_timer: self.config().batch_timer(),
            checkpoint_period: options.scale.checkpoint_period,
            least_backlog: options.scale.least_backlog,
            max_leaders: options.max_leaders,
            lone_leader: options.narrow,
            epoch_timeout: options.epoch_timeout,
        })
    }
}

fn vote_key(config: &ChannelConfig) -> Key {
    match config.shape() {
        Shape::Bft => Key::Msp,
        Shape::Raft => Key::Tls,
    }
}

/// A stock Raft node finds itself by its server certificate, and a lone one never shows its client certificate.
pub(crate) fn own_vote_key(rules: &Rules) -> Key {
    match (vote_key(rules.config()), rules.config().consenters()) {
        (Key::Tls, [only]) if only.vote_key == *rules.host().public_key(Key::TlsServer) => Key::TlsServer,
        (usual, _) => usual,
    }
}

pub(crate) fn removes_a_consenter(old: &ChannelConfig, new: &ChannelConfig) -> bool {
    !old.consenters().iter().all(|consenter| stays(consenter, new))
}

pub(crate) fn moves_a_consenter(old: &ChannelConfig, new: &ChannelConfig) -> bool {
    let is_same = |a: &Consenter, b: &Consenter| (&a.vote_key, &a.host, a.port) == (&b.vote_key, &b.host, b.port);
    old.consenters().len() != new.consenters().len()
        || !new.consenters().iter().all(|consenter| old.consenters().iter().any(|earlier| is_same(earlier, consenter)))
}

/// A consenter that keeps its key or its address keeps its disk, and the bodies on it.
pub(crate) fn stays(old: &Consenter, next: &ChannelConfig) -> bool {
    next.consenters().iter().any(|new| new.vote_key == old.vote_key || (&new.host, new.port) == (&old.host, old.port))
}

pub(crate) fn vote_keys(config: &ChannelConfig) -> Vec<KeyId> {
    config.consenters().iter().map(|consenter| KeyId(consenter.vote_key.id())).collect()
}

/// The key by which this config would know this node.
pub(crate) fn own_key(rules: &Rules) -> KeyId {
    KeyId(rules.host().public_key(own_vote_key(rules)).id())
}
