//! What a correct node may say, given all that has been said. The oracle remembers across restarts.

use std::collections::BTreeMap;
use std::sync::Arc;

use fabric_protos::Digest;
use mir::{Claim, Epoch, EpochChange, EpochConfig, Message, Slot, Vote};

use super::quorum;
use crate::Trust;
use crate::world::Node;

pub(super) struct Speaker<'a> {
    pub index: usize,
    pub node: &'a Node,
    pub is_broadcast: bool,
}

impl Speaker<'_> {
    fn seat(&self) -> Seats {
        1 << self.node.member.seat
    }
}

/// A set of seats. Twins share one.
pub(super) type Seats = u128;

/// Who has said what of one claim.
#[derive(Default)]
struct Tally {
    prepared: Seats,
    checked: Seats,
    committed: Seats,
    /// The body's hash, if the batch was proposed in this epoch rather than carried, and is not empty.
    body: Option<Digest>,
}

#[derive(Default)]
pub(crate) struct Era {
    /// Of its config.
    pub sequence: usize,
    /// The configurations that honest nodes have called ready.
    pub epochs: BTreeMap<Epoch, Arc<EpochConfig>>,
    slots: BTreeMap<Slot, Vec<(Claim, Tally)>>,
    decided: BTreeMap<Slot, Digest>,
    checkpoints: BTreeMap<Slot, Digest>,
    echoes: BTreeMap<(usize, Epoch), Arc<EpochConfig>>,
    /// Each node has left all epochs before this one.
    left: BTreeMap<usize, Epoch>,
}

impl Era {
    pub fn new(sequence: usize) -> Self {
        Self { sequence, ..Self::default() }
    }

    pub fn decided_slots(&self) -> u64 {
        self.decided.len() as u64
    }

    pub(super) fn see(&mut self, speaker: &Speaker, message: &Message, size: usize) {
        match message {
            Message::Propose { summary, vote } => {
                if !summary.is_empty() && summary.digest() == vote.claim.digest {
                    self.tally(vote.claim).body = Some(summary.body());
                }
                self.see_prepare(speaker, vote, size);
            }
            Message::Prepare(vote) => self.see_prepare(speaker, vote, size),
            Message::Commit(claim) => self.see_commit(speaker, *claim, size),
            _ if speaker.node.trust == Trust::Byzantine => {}
            Message::Decided { first, digests } => {
                (first.0..).zip(digests).for_each(|(slot, digest)| self.decide(Slot(slot), *digest));
            }
            Message::Checkpoint { checkpoint, .. } => {
                let state = *self.checkpoints.entry(checkpoint.slot).or_insert(checkpoint.state);
                assert!(state == checkpoint.state, "P2, agreement: the checkpoints at {:?} differ", checkpoint.slot);
            }
            Message::Ready(config) => {
                let known = self.epochs.entry(config.epoch).or_insert_with(|| config.clone());
                assert!(known == config, "an epoch has two configurations: {known:?} and {config:?}");
            }
            _ if speaker.node.trust == Trust::Damaged => {}
            Message::Echo(config) => {
                let known = self.echoes.entry((speaker.index, config.epoch)).or_insert_with(|| config.clone());
                assert!(known == config, "a node contradicts its ECHO: n{} in epoch {}", speaker.index, config.epoch);
                self.leave(speaker, config.epoch);
            }
            Message::EpochChange { change, .. } => self.see_epoch_change(speaker, change),
            _ => {}
        }
    }

    fn tally(&mut self, claim: Claim) -> &mut Tally {
        let claims = self.slots.entry(claim.slot).or_default();
        let place = claims.iter().position(|(known, _)| *known == claim).unwrap_or_else(|| {
            claims.push((claim, Tally::default()));
            claims.len() - 1
        });
        &mut claims[place].1
    }

    fn see_prepare(&mut self, speaker: &Speaker, vote: &Vote, size: usize) {
        let (claim, node) = (vote.claim, speaker.index);
        let tally = self.tally(claim);
        tally.prepared |= speaker.seat();
        tally.checked |= if vote.checked { speaker.seat() } else { 0 };
        let body = tally.body.filter(|_| vote.checked);
        // An old vote may be sent again after its slot has made no block of that batch, and the body is reclaimed.
        let body = body.filter(|_| speaker.is_broadcast || !self.decided.contains_key(&claim.slot));
        // All vote so for a carried batch, which a faulty node may also dress up as a proposal.
        let is_carried = |config: &Arc<EpochConfig>| claim.slot < config.start + config.carried.len() as u64;
        let body = body.filter(|_| !self.epochs.get(&claim.epoch).is_some_and(is_carried));
        if speaker.node.trust != Trust::Correct {
            if speaker.node.trust == Trust::Damaged && !speaker.node.has_rotted {
                self.check_contradiction(speaker, claim, "PREPARE", |tally| tally.prepared);
            }
            return;
        }
        self.check_consistency(speaker, claim, "PREPARE", |tally| tally.prepared);
        let holds = |body| speaker.node.reader().is_some_and(|reader| reader.holds(&body));
        assert!(body.is_none_or(holds), "a node says \"checked\" without the body on disk: n{node}, {claim:?}");
        let overturns = |(earlier, tally): &(Claim, Tally)| {
            earlier.epoch < claim.epoch && earlier.digest != claim.digest && count(tally.committed) >= quorum(size)
        };
        let is_safe = !self.slots[&claim.slot].iter().any(overturns);
        assert!(is_safe, "a committed batch is not carried over: n{node} votes for {claim:?}");
    }

    fn see_commit(&mut self, speaker: &Speaker, claim: Claim, size: usize) {
        let tally = self.tally(claim);
        tally.committed |= speaker.seat();
        // A node that has restarted may count a vote of its own that it logged and never sent.
        let unsent = if speaker.node.life > 0 { speaker.seat() } else { 0 };
        let (prepared, checked) = (count(tally.prepared | unsent), count(tally.checked | unsent));
        if count(tally.committed) == quorum(size) {
            self.decide(claim.slot, claim.digest);
        }
        if speaker.node.trust == Trust::Correct {
            let node = speaker.index;
            assert!(prepared >= quorum(size), "a COMMIT lacks a quorum of PREPAREs: n{node}, {claim:?}");
            assert!(checked > size - quorum(size), "a COMMIT lacks checked PREPAREs: n{node}, {claim:?}");
            self.check_consistency(speaker, claim, "COMMIT", |tally| tally.committed);
        }
    }

    /// Even a wiped node is held to this.
    fn check_contradiction(&self, speaker: &Speaker, claim: Claim, kind: &str, voters: fn(&Tally) -> Seats) {
        let node = speaker.index;
        let contradicts = |(other, tally): &(Claim, Tally)| {
            other.epoch == claim.epoch && other.digest != claim.digest && voters(tally) & speaker.seat() != 0
        };
        assert!(!self.slots[&claim.slot].iter().any(contradicts), "a node contradicts its {kind}: n{node}, {claim:?}");
    }

    fn check_consistency(&self, speaker: &Speaker, claim: Claim, kind: &str, voters: fn(&Tally) -> Seats) {
        self.check_contradiction(speaker, claim, kind, voters);
        let node = speaker.index;
        let has_left = speaker.is_broadcast && self.left.get(&node).is_some_and(|&left| claim.epoch < left);
        assert!(!has_left, "a node votes in an epoch that it has left: n{node}, {kind} of {claim:?}");
    }

    fn see_epoch_change(&mut self, speaker: &Speaker, change: &EpochChange) {
        self.leave(speaker, change.epoch);
        let claims = self.slots.range(change.stable..).flat_map(|(_, claims)| claims);
        for (claim, _) in claims.filter(|(_, tally)| tally.committed & speaker.seat() != 0) {
            let is_told = change.prepared.iter().any(|told| told.slot == claim.slot && told.epoch >= claim.epoch);
            assert!(is_told, "an EPOCH-CHANGE omits a certificate: n{}, {claim:?}", speaker.index);
        }
    }

    fn leave(&mut self, speaker: &Speaker, epoch: Epoch) {
        let left = self.left.entry(speaker.index).or_default();
        *left = epoch.max(*left);
    }

    fn decide(&mut self, slot: Slot, digest: Digest) {
        assert!(*self.decided.entry(slot).or_insert(digest) == digest, "P2, agreement: {slot:?} is decided twice");
    }
}

fn count(seats: Seats) -> usize {
    seats.count_ones() as usize
}
