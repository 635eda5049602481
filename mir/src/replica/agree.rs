//! The three phases that decide a slot.

use hashbrown::HashSet;

use super::{Output, Proposal, Replica};
use crate::message::{Message, Record};
use crate::proof::{Claim, MAX_SIGNATURE, Vote};
use crate::slot::{Accepted, SlotState};
use crate::summary::{Kind, Summary};
use crate::types::{Digest, Epoch, NodeId, Slot};

impl Replica {
    /// Votes for a [`Proposal`]. `checked` says that the body is valid, and that its write precedes this call's
    /// records. A vote without it can be followed by one with it.
    pub fn vote(&mut self, claim: Claim, checked: bool) {
        if let Some(vote) = self.sign_vote(claim, checked) {
            self.broadcast(Message::Prepare(vote));
        }
    }

    /// Whether a [`Proposal`] is neither decided nor left behind with its epoch.
    pub fn is_open(&self, claim: &Claim) -> bool {
        self.may_vote(claim.epoch, claim.slot)
            && claim.slot >= self.next
            && self.slots.get(&claim.slot).is_some_and(|state| state.decided.is_none())
    }

    /// The nodes that say that they have checked it.
    pub fn checkers(&self, claim: &Claim) -> Vec<NodeId> {
        self.slots.get(&claim.slot).map(|state| state.checkers(claim.digest).collect()).unwrap_or_default()
    }

    pub fn is_prepared(&self, claim: &Claim) -> bool {
        self.slots.get(&claim.slot).is_some_and(|state| state.is_prepared_in(claim.epoch))
    }

    pub(super) fn may_vote(&self, epoch: Epoch, slot: Slot) -> bool {
        self.votes_now() && epoch == self.config.epoch && (self.stable.slot()..self.high_watermark()).contains(&slot)
    }

    /// The one place where a PREPARE is made: only for the accepted batch, and logged first.
    pub(super) fn sign_vote(&mut self, claim: Claim, checked: bool) -> Option<Vote> {
        if !self.may_vote(claim.epoch, claim.slot) {
            return None;
        }
        let state = self.slots.get_mut(&claim.slot)?;
        let earlier = state.own_vote_in(claim.epoch).map(|vote| vote.checked);
        if state.accepted?.digest != claim.digest || earlier >= Some(checked) {
            return None;
        }
        let vote = Vote::sign(claim, checked, &*self.keys);
        state.own_vote = Some(vote.clone());
        let is_new = earlier.is_none() && claim.slot >= self.config.fresh();
        if let Some(summary) = state.summary(claim.digest).filter(|summary| is_new && !summary.is_empty()) {
            self.record(Record::Summary(claim.slot, summary));
        }
        self.record(Record::Voted(vote.clone()));
        Some(vote)
    }

    pub(super) fn on_propose(&mut self, from: NodeId, summary: Summary, vote: Vote) {
        let Claim { slot, epoch, digest } = vote.claim;
        let leads = epoch == self.config.epoch && self.config.leader_of_slot(slot, &self.params) == Some(from);
        let is_first = self.undelivered(slot).is_some_and(|state| state.accepted.is_none());
        if leads && is_first && digest == summary.digest() {
            if !self.is_valid(&summary, from, slot) {
                return self.blame(from);
            }
            let state = self.slots.entry(slot).or_default();
            state.accepted = Some(Accepted { digest, at: self.now, announced: false });
            state.keep(summary);
            self.note_accepted(slot);
        }
        self.on_prepare(from, vote);
    }

    /// Repeats across batches are not looked for here, but at delivery, where all nodes see the same.
    fn is_valid(&self, summary: &Summary, leader: NodeId, slot: Slot) -> bool {
        let fits = match (summary.kind(), summary.ids().len()) {
            (_, 0) => summary.digest() == Summary::empty().digest(),
            (_, 1) => summary.size() <= self.params.request_bytes,
            (Kind::Ordinary, count) => count <= self.params.batch_count && summary.size() <= self.params.batch_bytes,
            (Kind::Config, _) => false,
        };
        let mut seen = HashSet::with_capacity(summary.ids().len().min(self.params.batch_count));
        let belongs = |id| seen.insert(id) && self.config.leader_of_request(id, slot, &self.params) == leader;
        fits && summary.ids().iter().all(belongs)
    }

    pub(super) fn note_accepted(&mut self, slot: Slot) {
        self.accepted = self.accepted.max(slot + 1);
        self.note_proposed(slot);
    }

    /// A faulty node can claim any slot, so believe no more than a leader could have reached.
    pub(super) fn note_proposed(&mut self, slot: Slot) {
        if slot < self.high_watermark() + self.params.window() {
            self.pace.latest = self.pace.latest.max(Some(slot));
        }
    }

    /// Puts accepted proposals to the vote as they come within reach. The reach bounds the bodies that a faulty
    /// leader can make this node fetch.
    pub(super) fn announce_proposals(&mut self) {
        let end = (self.next + 2 * self.pipeline()).min(self.high_watermark());
        let start = self.next.max(self.stable.slot());
        if !self.votes_now() || start >= end {
            return;
        }
        let mut proposals = Vec::new();
        for (&slot, state) in self.slots.range_mut(start..end) {
            let Some(accepted) = state.accepted.as_mut().filter(|accepted| !accepted.announced) else { continue };
            accepted.announced = true;
            let claim = Claim { slot, epoch: self.config.epoch, digest: accepted.digest };
            let found = state.summary(claim.digest).zip(self.config.leader_of_slot(slot, &self.params));
            proposals.extend(found.map(|(summary, leader)| Proposal { claim, leader, summary }));
        }
        for proposal in proposals {
            if proposal.summary.is_empty() {
                self.vote(proposal.claim, true);
            } else {
                self.outputs.push(Output::Proposed(proposal));
            }
        }
    }

    pub(super) fn on_prepare(&mut self, from: NodeId, vote: Vote) {
        if vote.signature.len() > MAX_SIGNATURE {
            return;
        }
        let (Claim { slot, epoch, .. }, own) = (vote.claim, from == self.me);
        self.roster[from].note_vote(&vote);
        if epoch == self.config.epoch {
            self.note_proposed(slot);
        }
        if let Some(state) = self.undelivered(slot) {
            state.add_vote(from, vote, own);
            self.try_commit(slot);
        }
    }

    pub(super) fn try_commit(&mut self, slot: Slot) {
        let epoch = self.config.epoch;
        if !self.may_vote(epoch, slot) {
            return;
        }
        let Some(state) = self.slots.get_mut(&slot) else { return };
        if state.decided.is_some() || state.is_prepared_in(epoch) {
            return;
        }
        if let Some(certificate) = state.certify(epoch, self.params.committee, &*self.keys) {
            let claim = certificate.claim;
            state.certificate = Some(certificate.clone());
            self.record(Record::Prepared(certificate));
            self.broadcast(Message::Commit(claim));
        }
    }

    pub(super) fn on_commit(&mut self, from: NodeId, claim: Claim) {
        if let Some(state) = self.undelivered(claim.slot) {
            state.add_commit(from, claim);
            self.try_decide(claim.slot);
        }
    }

    pub(super) fn on_decided(&mut self, from: NodeId, first: Slot, digests: &[Digest]) {
        for (slot, &digest) in first.until(first + self.params.window()).zip(digests) {
            if let Some(state) = self.undelivered(slot) {
                state.add_report(from, digest);
                self.try_decide(slot);
            }
        }
    }

    pub(super) fn try_decide(&mut self, slot: Slot) {
        let Some(state) = self.slots.get_mut(&slot).filter(|state| state.decided.is_none()) else { return };
        let Some(digest) = state.outcome(self.params.committee) else { return };
        state.decided = Some((digest, self.now));
        let summary = state.summary(digest);
        if let Some(accepted) = state.accepted.filter(|_| summary.as_ref().is_some_and(|summary| !summary.is_empty())) {
            self.timeout.observe(self.now.saturating_sub(accepted.at));
        }
        // Faulty nodes may have helped this node alone to decide. The others then still need its voice.
        if !state.is_prepared_in(self.config.epoch) {
            self.vote(Claim { slot, epoch: self.config.epoch, digest }, false);
            self.broadcast(Message::Decided { first: slot, digests: vec![digest] });
        }
        if summary.is_none() {
            self.fetch_summary(slot, 0);
        }
    }

    /// The state of a slot whose messages are of use. They are kept for one window beyond the watermarks, since
    /// others may reach a stable checkpoint a moment earlier.
    pub(super) fn undelivered(&mut self, slot: Slot) -> Option<&mut SlotState> {
        let kept = self.next.max(self.oldest_kept())..self.high_watermark() + self.params.window();
        kept.contains(&slot).then(|| self.slots.entry(slot).or_default())
    }
}
