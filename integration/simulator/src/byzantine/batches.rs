//! What a faulty leader proposes.

use std::time::Duration;

use bytes::Bytes;
use chain::{KeyId, Message};
use channel_config::author::Draft;
use fabric_protos::{Digest, RawEnvelope, block};
use lto::Fetch;
use mir::{Claim, Committee, Epoch, EpochConfig, Kind, NodeId, Params, Summary, Vote};
use rand::seq::IndexedRandom;

use super::Trick;
use crate::cast::{self, Client, id_of, seat_of};
use crate::{Feat, World};

/// What is wrong with a batch. Each but `Repeat` holds a request that the oracle has not heard of, so that a block
/// made of it breaks validity.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Flaw {
    BadSignature,
    UpdateAsTransaction,
    TransactionAsConfig,
    /// Holds a request that is ordered already.
    Repeat,
    /// Holds one request twice.
    Double,
    WrongBucket,
    TooMany,
    WrongIds,
    WrongSize,
}

impl Flaw {
    pub const ALL: [Self; 9] = {
        use Flaw::*;
        [
            BadSignature,
            UpdateAsTransaction,
            TransactionAsConfig,
            Repeat,
            Double,
            WrongBucket,
            TooMany,
            WrongIds,
            WrongSize,
        ]
    };
}

/// Enough tries to hit one leader's buckets, nearly always.
const TRIES: usize = 40;
/// What a body that is shown only to fill a disk holds.
pub(crate) const LURE_BYTES: usize = 50_000;
/// A larger batch is not worth grinding.
const MOST_FORGED: usize = 11;

impl World {
    pub(super) fn propose_otherwise(&mut self, node: usize, to: &[KeyId], era: Digest, summary: Summary, claim: Claim) {
        let Some(keys) = self.era_keys(node, era) else { return };
        let known = self.adversary(node).substitutes.get(&(era, claim)).cloned();
        let (batches, release) = known.unwrap_or_else(|| {
            (self.choose_batches(node, era, &summary, claim), self.now() + self.drag_proposal(node))
        });
        self.adversary(node).substitutes.insert((era, claim), (batches.clone(), release));
        let delay = release.saturating_sub(self.now());
        for (audience, summary) in self.divide(node, to).into_iter().zip(batches) {
            let is_substitute = summary.digest() != claim.digest;
            let claim = Claim { digest: summary.digest(), ..claim };
            let message = mir::Message::Propose { summary, vote: Vote::sign(claim, true, &keys) };
            self.transmit(node, &audience, Message::Mir { era, message }, delay);
            for accomplice in 0..self.nodes.len() {
                if is_substitute && !audience.is_empty() && self.nodes[accomplice].adversary.is_some() {
                    self.endorse(accomplice, &audience, era, claim);
                }
            }
        }
    }

    fn choose_batches(&mut self, node: usize, era: Digest, own: &Summary, claim: Claim) -> [Summary; 2] {
        if self.knows(node, Trick::Censor) {
            self.oracle.reached[Feat::Censored] += u64::from(!own.is_empty());
            return [Summary::empty(), Summary::empty()];
        }
        for flaw in Flaw::ALL {
            if self.plays(node, Trick::Propose(flaw))
                && let Some(forged) = self.forge_batch(node, era, claim, Some(flaw))
            {
                self.oracle.reached[Feat::InvalidBatches] += 1;
                return [forged.clone(), forged];
            }
        }
        let lures = self.knows(node, Trick::Lure) && own.is_empty();
        if !lures && !self.plays(node, Trick::Equivocate) {
            return [own.clone(), own.clone()];
        }
        self.oracle.reached[Feat::Equivocations] += 1;
        let other = if own.is_empty() { self.forge_batch(node, era, claim, None) } else { None };
        [other.unwrap_or_else(Summary::empty), own.clone()]
    }

    /// A batch with this flaw and no other.
    fn forge_batch(&mut self, node: usize, era: Digest, claim: Claim, flaw: Option<Flaw>) -> Option<Summary> {
        let is_own = self.buckets(node, era, claim)?;
        let config = self.oracle.configs.get(self.oracle.eras.get(&era)?.sequence)?.clone();
        let padding = if self.knows(node, Trick::Lure) { LURE_BYTES } else { 0 };
        let mut grind = |own: bool, make: &dyn Fn(u64) -> RawEnvelope| {
            (0..TRIES).map(|_| make(self.unique())).find(|envelope| is_own(&id_of(envelope)) == own)
        };
        let transaction = |nonce| Client::Mallory.transaction(nonce, padding);
        let envelopes = match flaw {
            Some(Flaw::BadSignature) => vec![Client::Bob.sign(grind(true, &transaction)?.payload(), 0)],
            Some(Flaw::UpdateAsTransaction) => {
                let mut draft = Draft::of(&config);
                draft.set_batch_timer(Duration::from_millis(77));
                vec![grind(true, &|nonce| cast::update(&draft, nonce, false))?]
            }
            Some(Flaw::Double) => vec![grind(true, &transaction)?; 2],
            Some(Flaw::WrongBucket) => vec![grind(false, &transaction)?],
            Some(Flaw::TooMany) => {
                let count = Some(config.batch_size().max_message_count as usize + 1).filter(|&it| it <= MOST_FORGED)?;
                (0..count).map(|_| grind(true, &transaction)).collect::<Option<_>>()?
            }
            Some(Flaw::WrongIds) => vec![grind(true, &transaction)?, grind(true, &transaction)?],
            Some(Flaw::Repeat) => {
                let ordered: Vec<_> =
                    self.oracle.blocks.iter().flat_map(|it| &it.ids).filter(|id| is_own(id)).collect();
                vec![self.oracle.requests.envelope(ordered.choose(&mut self.rng)?)?.clone()]
            }
            Some(Flaw::TransactionAsConfig | Flaw::WrongSize) | None => vec![grind(true, &transaction)?],
        };
        let mut ids: Vec<_> = envelopes.iter().map(id_of).collect();
        let body: Vec<Bytes> = envelopes.iter().map(|envelope| envelope.bytes().clone()).collect();
        let (mut kind, mut size) = (Kind::Ordinary, body.iter().map(|it| it.len() as u64).sum());
        match flaw {
            Some(Flaw::TransactionAsConfig) => kind = Kind::Config,
            Some(Flaw::WrongIds) => ids.reverse(),
            Some(Flaw::WrongSize) => size += 1,
            None => self.oracle.requests.issue(ids[0], &envelopes[0], config.sequence()),
            Some(_) => {}
        }
        let hash = block::data_hash(&body);
        self.adversary(node).bodies.insert(hash, body);
        Some(Summary::new(kind, ids, hash, size))
    }

    /// Tells whether a request is in the node's buckets at a slot.
    fn buckets(&self, node: usize, era: Digest, claim: Claim) -> Option<impl Fn(&Digest) -> bool + use<>> {
        let (era, node) = (self.oracle.eras.get(&era)?, &self.nodes[node]);
        let consenters = self.oracle.configs.get(era.sequence)?.consenters();
        let me = NodeId(consenters.iter().position(|it| seat_of(it) == node.member.seat)? as u16);
        let committee = Committee::new(consenters.len())?;
        let config = match claim.epoch {
            Epoch(0) => EpochConfig {
                epoch: claim.epoch,
                start: mir::Slot(0),
                carried: Vec::new(),
                leaders: committee.nodes().collect(),
                preferred_bucket: 0,
                ephemeral: false,
            },
            later => EpochConfig::clone(era.epochs.get(&later)?),
        };
        // Buckets depend on the committee and the period alone.
        let params = Params {
            committee,
            checkpoint_period: node.options.scale.checkpoint_period,
            batch_count: 0,
            batch_bytes: 0,
            request_bytes: 0,
            batch_timer: Duration::ZERO,
            least_backlog: 0,
            max_leaders: None,
            lone_leader: true,
            epoch_timeout: Duration::ZERO,
        };
        Some(move |id: &Digest| config.leader_of_request(id, claim.slot, &params) == me)
    }

    pub(super) fn serve_forged_body(&mut self, node: usize, to: KeyId, fetch: &Fetch) -> bool {
        let Some(body) = self.adversary(node).bodies.get(&fetch.body) else { return false };
        let wanted = |(position, _): &(u32, &Bytes)| fetch.positions.is_empty() || fetch.positions.contains(position);
        let envelopes = (0..).zip(body).filter(wanted).map(|(_, envelope)| envelope.clone()).collect();
        self.betray(node, &[to], Message::Lto(lto::Message::Parts { fetch: fetch.clone(), envelopes }));
        true
    }
}
