//! The three phases that decide a slot.

use hashbrown::HashSet;

use super::{Output, Proposal, Replica};
use crate::message::{Message, Record};
use crate::notice::{Reason, Refused, require};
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

    /// The batch that this node knows to be decided for a slot, or has prepared in the epoch that it still votes in.
    /// Whatever a quorum has prepared so, every later epoch carries.
    pub fn prepared_or_decided(&self, slot: Slot) -> Option<Summary> {
        let epoch = self.config.epoch;
        let state = self.slots.get(&slot).filter(|_| self.may_vote(epoch, slot))?;
        let prepared = state.certificate.as_ref().map(|it| it.claim).filter(|claim| claim.epoch == epoch);
        state.summary(state.decision().or(prepared.map(|claim| claim.digest))?)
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
        let says_more = earlier.is_none_or(|was_checked| checked && !was_checked);
        if state.accepted?.digest != claim.digest || !says_more {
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

    pub(super) fn on_propose(&mut self, from: NodeId, summary: Summary, vote: Vote) -> Result<(), Refused> {
        let accepted = self.consider(from, summary, vote.claim);
        // The leader's vote counts whatever became of its proposal, also in an epoch that this node is yet to enter.
        let counted = self.on_prepare(from, vote);
        accepted.and(counted)
    }

    fn consider(&mut self, from: NodeId, summary: Summary, claim: Claim) -> Result<(), Refused> {
        require(claim.epoch == self.config.epoch, "the proposal is of another epoch")?;
        let leader = self.config.leader_of_slot(claim.slot, &self.params);
        require(leader == Some(from), "the sender does not lead the slot")?;
        require(claim.digest == summary.digest(), "the vote is not for the summary")?;
        if self.undelivered(claim.slot)?.accepted.is_some() {
            return require(from == self.me, "the slot has a proposal already");
        }
        // Or it could have this node fetch and store bodies without end, which no block will hold.
        require(summary.is_empty() || !self.has_cheated(from), "the leader has cheated in this epoch")?;
        if !self.is_valid(&summary, from, claim.slot) {
            self.blame(from, Reason::InvalidBatch);
            return Err("the batch is too large, repeats a request, or takes from another leader's buckets");
        }
        self.accept(claim.slot, summary, false);
        Ok(())
    }

    /// Pins a slot to a batch for this epoch.
    pub(super) fn accept(&mut self, slot: Slot, summary: Summary, announced: bool) {
        if !summary.is_empty() {
            self.demand.note_batch(slot);
            if self.config.is_lone() && self.config.leaders[0] != self.me {
                self.turnaround.note_batch(self.now, slot, &summary);
                self.start_timer(summary.ids().len());
            }
        }
        let state = self.slots.entry(slot).or_default();
        state.accepted = Some(Accepted { digest: summary.digest(), announced });
        state.keep(summary);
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

    pub(super) fn on_prepare(&mut self, from: NodeId, vote: Vote) -> Result<(), Refused> {
        require(vote.signature.len() <= MAX_SIGNATURE, "the signature is too long")?;
        let (claim, own) = (vote.claim, from == self.me);
        self.roster[from].note_vote(&vote);
        require(self.undelivered(claim.slot)?.add_vote(from, vote, own), "the sender has voted on the slot already")?;
        if claim.epoch == self.config.epoch && claim.slot >= self.config.fresh() && !own {
            self.note_stray_vote(from, claim);
        }
        self.try_commit(claim.slot);
        Ok(())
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

    pub(super) fn on_commit(&mut self, from: NodeId, claim: Claim) -> Result<(), Refused> {
        self.undelivered(claim.slot)?.add_commit(from, claim);
        self.try_decide(claim.slot);
        self.note_stray_commit(claim.slot);
        Ok(())
    }

    pub(super) fn on_decided(&mut self, from: NodeId, first: Slot, digests: &[Digest]) -> Result<(), Refused> {
        let mut is_of_use = false;
        for (slot, &digest) in first.until(first + self.params.window()).zip(digests) {
            if let Ok(state) = self.undelivered(slot) {
                state.add_report(from, digest);
                self.try_decide(slot);
                is_of_use = true;
            }
        }
        require(is_of_use, "the slots are delivered, or too far ahead")
    }

    pub(super) fn try_decide(&mut self, slot: Slot) {
        let (epoch, committee) = (self.config.epoch, self.params.committee);
        let Some(state) = self.slots.get_mut(&slot).filter(|state| state.decided.is_none()) else { return };
        let Some(digest) = state.outcome(committee) else { return };
        state.decided = Some((digest, self.now));
        let (has_summary, has_committed) = (state.summary(digest).is_some(), state.is_prepared_in(epoch));
        let was_shown_another = state.accepted.is_some_and(|accepted| accepted.digest != digest)
            && state.committers(epoch).filter(|(_, batch)| *batch == digest).count() > committee.faults();
        if let Some(leader) = self.config.leader_of_slot(slot, &self.params).filter(|_| was_shown_another) {
            self.blame(leader, Reason::Equivocation);
        }
        if digest != Summary::empty().digest() && slot >= self.config.fresh().max(self.next) {
            self.note_batch_decided(slot);
        }
        if has_committed {
            self.tell_decision(slot, digest);
        } else {
            // Faulty nodes may have helped this node alone to decide. The others then still need its voice.
            self.vote(Claim { slot, epoch, digest }, false);
            self.broadcast(Message::Decided { first: slot, digests: vec![digest] });
        }
        if !has_summary {
            self.fetch_summary(slot, 0);
        }
    }

    fn note_batch_decided(&mut self, slot: Slot) {
        self.demand.note_batch(slot);
        self.pace.note_decided(self.now, slot, self.size_of_batch(slot));
        // A batch beyond the pipeline shows no leader to be late, since none may have got that far.
        if slot > self.next && slot < self.next + self.pipeline() {
            self.overtakers.note(slot, self.now);
        }
    }

    /// The state of a slot whose messages are of use. They are kept for one window beyond the watermarks, since
    /// others may reach a stable checkpoint a moment earlier.
    fn undelivered(&mut self, slot: Slot) -> Result<&mut SlotState, Refused> {
        require(slot >= self.next.max(self.oldest_kept()), "the slot is delivered")?;
        require(slot < self.high_watermark() + self.params.window(), "the slot is too far ahead")?;
        Ok(self.slots.entry(slot).or_default())
    }
}
