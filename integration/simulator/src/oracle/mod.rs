//! Sees every message and block, and checks each promise as early as it can be broken. It shares no arithmetic
//! with the code that it checks.
//!
//! - `blocks`: validity, agreement, no duplication, batch limits and seals.
//! - `votes`: what a correct node may say, given all that has been said.
//! - `shares`: which blocks a correct node may sign.
//! - `requests`: tickets and acknowledgements.

mod blocks;
mod requests;
mod shares;
mod votes;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use chain::{KeyId, Message};
use channel_config::ChannelConfig;
use fabric_protos::common::Block;
use fabric_protos::{Digest, block};
use mir::Standing;

use crate::world::Node;
use crate::{Feat, Reached, Time, Trust};

pub(crate) struct Oracle {
    pub blocks: Vec<blocks::Known>,
    /// By sequence number.
    pub configs: Vec<Arc<ChannelConfig>>,
    pub requests: requests::Requests,
    /// By the hash of the block that began each.
    pub eras: BTreeMap<Digest, votes::Era>,
    /// When a node last sent anything but an idle heartbeat, which node, and what.
    pub last_noise: (Time, usize, &'static str),
    pub reached: Reached,
    shares: shares::Shares,
    muted: BTreeSet<usize>,
    /// Some node is Byzantine or damaged, and so may fail to vouch for a sound one.
    has_faulty_node: bool,
}

impl Oracle {
    pub fn new(genesis: &Block) -> Self {
        let config = ChannelConfig::from_join_block(genesis).expect("the genesis block is fit to join with");
        let header = genesis.header.as_ref().expect("a genesis block has a header");
        Self {
            blocks: vec![blocks::Known::genesis(header)],
            eras: BTreeMap::from([(block::header_hash(header), votes::Era::new(0))]),
            configs: vec![Arc::new(config)],
            requests: Default::default(),
            last_noise: Default::default(),
            reached: Reached::default(),
            shares: Default::default(),
            muted: BTreeSet::new(),
            has_faulty_node: false,
        }
    }

    pub fn note_faulty_node(&mut self) {
        self.has_faulty_node = true;
    }

    pub fn decided_slots(&self) -> u64 {
        self.eras.values().map(votes::Era::decided_slots).sum()
    }

    pub fn see_config(&mut self, config: &Arc<ChannelConfig>) {
        match self.configs.get(config.sequence() as usize) {
            Some(known) => assert!(known.tree() == config.tree(), "P2, agreement: nodes differ on {config:?}"),
            None => {
                let old = &self.configs[self.configs.len() - 1];
                self.reached[Feat::ConfigChanges] += 1;
                self.reached[Feat::Additions] += u64::from(config.consenters().len() > old.consenters().len());
                self.reached[Feat::Removals] += u64::from(config.consenters().len() < old.consenters().len());
                self.reached[Feat::Migrations] += u64::from(config.shape() != old.shape());
                self.configs.push(config.clone());
            }
        }
    }

    /// `is_broadcast` tells a message that is cast now from one that is sent again to a single node.
    pub fn see_message(&mut self, now: Time, from: usize, node: &Node, message: &Message, is_broadcast: bool) {
        let noise = match message {
            Message::Heartbeat(heartbeat) => {
                let is_muted = heartbeat.mir.is_some_and(|(_, status)| matches!(status.standing, Standing::Muted(_)));
                if is_muted && node.trust != Trust::Byzantine && self.muted.insert(from) {
                    assert!(self.has_faulty_node, "a node is muted although every disk is sound: n{from}");
                    self.reached[Feat::Muted] += u64::from(node.trust == Trust::Damaged);
                }
                heartbeat.busy.then_some("busy heartbeats")
            }
            Message::Mir { era, message } => {
                if let Some(era) = self.eras.get_mut(era)
                    && let Some(config) = self.configs.get(era.sequence)
                {
                    if config.consenters().iter().any(|it| node.member.has(KeyId(it.vote_key.id()))) {
                        era.see(
                            &votes::Speaker { index: from, node, is_broadcast },
                            message,
                            config.consenters().len(),
                        );
                    } else {
                        assert!(node.trust == Trust::Byzantine, "a node votes in an era that is not its own: n{from}");
                    }
                }
                Some("consensus messages")
            }
            Message::Share { number, share, epoch } => {
                self.see_share(node, *number, epoch.0, share);
                Some("shares")
            }
            Message::Lto(_) => Some("requests or bodies"),
            _ => Some("catch-up messages"),
        };
        if let Some(noise) = noise {
            self.last_noise = (now, from, noise);
        }
    }

    /// A request that a node of this sort acknowledged, that no config has made invalid, and that is in no block.
    pub fn unkept_promise(&self, is_bound: impl Fn(usize) -> bool) -> Option<Digest> {
        self.requests.unkept_promise(&self.configs, is_bound)
    }
}

/// f, for this many consenters.
pub(crate) fn tolerated(size: usize) -> usize {
    size.saturating_sub(1) / 3
}

/// The fewest nodes of which any two sets share more than f.
pub(crate) fn quorum(size: usize) -> usize {
    (size + tolerated(size)) / 2 + 1
}
