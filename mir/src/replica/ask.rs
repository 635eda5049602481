//! Asking for what was missed, at the first sign that others are further on. A node that waited instead would be
//! late with its own slots, and be blamed for its sender's silence.

use std::collections::BTreeSet;

use super::{Replica, TICK};
use crate::message::Message;
use crate::notice::{Refused, require};
use crate::proof::Claim;
use crate::summary::Summary;
use crate::types::{Digest, NodeId, Slot, Time};

/// Signs that are followed up at the next poll, since the missing message is often just behind them.
#[derive(Default)]
pub(super) struct Gaps {
    /// Each with a node that voted for the batch.
    proposals: Vec<(Claim, NodeId)>,
    decisions: BTreeSet<Slot>,
}

impl Replica {
    /// Notes a PREPARE for a batch whose proposal has not come.
    pub(super) fn note_stray_vote(&mut self, from: NodeId, claim: Claim) {
        let Some(state) = self.slots.get(&claim.slot).filter(|state| state.summary(claim.digest).is_none()) else {
            return;
        };
        let (voters, faults) = (state.voters(claim).count(), self.params.committee.faults());
        if voters > faults {
            self.demand.note_batch(claim.slot);
        }
        // Two are asked: as early as it is likely, and as soon as it is certain, that a correct node has the batch.
        if (faults..=faults + 1).contains(&voters) {
            self.gaps.proposals.push((claim, from));
        }
    }

    /// Notes a COMMIT that has not decided its slot.
    pub(super) fn note_stray_commit(&mut self, slot: Slot) {
        if self.lacks_prepares(slot) {
            self.gaps.decisions.insert(slot);
        }
    }

    /// Whether a correct node has a certificate for an open slot, and this one has not.
    fn lacks_prepares(&self, slot: Slot) -> bool {
        let epoch = self.config.epoch;
        self.may_vote(epoch, slot)
            && self.slots.get(&slot).is_some_and(|state| {
                state.decided.is_none()
                    && !state.is_prepared_in(epoch)
                    && state.committers(epoch).count() > self.params.committee.faults()
            })
    }

    pub(super) fn ask_for_gaps(&mut self) {
        let Gaps { proposals, decisions } = std::mem::take(&mut self.gaps);
        for (Claim { slot, digest, .. }, voter) in proposals {
            if self.slots.get(&slot).is_some_and(|state| state.summary(digest).is_none()) {
                self.send(voter, Message::NeedSummary { slot, digest });
            }
        }
        for slot in decisions {
            let state = self.slots.get(&slot).filter(|_| self.lacks_prepares(slot));
            let committers = state.into_iter().flat_map(|state| state.committers(self.config.epoch));
            for (node, _) in committers.collect::<Vec<_>>() {
                if slot + self.pipeline() / 2 >= self.roster[node].tells_until {
                    self.roster[node].tells_until = slot + self.pipeline();
                    self.send(node, Message::NeedSummary { slot, digest: Summary::empty().digest() });
                }
            }
        }
    }

    /// Asks again, and someone else each time, for the summaries that delivery waits for.
    pub(super) fn fetch_summaries(&mut self) {
        let interval = self.yardstick.round_trip.clamp(TICK, self.params.epoch_timeout.max(TICK));
        let lacking = self.slots.range(self.next..).filter_map(|(&slot, state)| {
            let (_, at) = state.decided.filter(|&(digest, _)| state.summary(digest).is_none())?;
            let attempt = |time: Time| (time.saturating_sub(at).as_micros() / interval.as_micros()) as usize;
            (attempt(self.now) > attempt(self.ticked_at)).then_some((slot, attempt(self.now)))
        });
        for (slot, attempt) in lacking.collect::<Vec<_>>() {
            self.fetch_summary(slot, attempt);
        }
    }

    pub(super) fn fetch_summary(&mut self, slot: Slot, attempt: usize) {
        let Some((state, digest)) = self.slots.get(&slot).and_then(|state| Some((state, state.decision()?))) else {
            return;
        };
        // The leader has failed this node once already.
        let leader = self.config.leader_of_slot(slot, &self.params);
        let witnesses = state.witnesses(digest).filter(|&node| Some(node) != leader);
        let candidates = witnesses.take(2).chain(self.params.committee.ring_from(self.me));
        let candidates: Vec<_> = candidates.filter(|&node| node != self.me).collect();
        if let Some(&node) = attempt.checked_rem(candidates.len()).and_then(|index| candidates.get(index)) {
            self.send(node, Message::NeedSummary { slot, digest });
        }
    }

    pub(super) fn on_need_summary(&mut self, from: NodeId, slot: Slot, digest: Digest) -> Result<(), Refused> {
        let state = self.slots.get(&slot).ok_or("nothing is known of the slot")?;
        if digest != Summary::empty().digest() {
            let summary = state.summary(digest).ok_or("this node lacks the summary too")?;
            self.send(from, Message::Summary { slot, summary });
            return Ok(());
        }
        // What kept these votes from the node will keep the next ones from it too.
        let (told, until) = (self.roster[from].told_until.max(slot), slot + self.pipeline());
        self.roster[from].told_until = told.max(until);
        for slot in told.until(until) {
            if let Some(digest) = self.slots.get(&slot).and_then(|state| state.decision()) {
                self.send(from, Message::Decided { first: slot, digests: vec![digest] });
            }
        }
        Ok(())
    }

    /// Tells a decision to the nodes that have asked for it.
    pub(super) fn tell_decision(&mut self, slot: Slot, digest: Digest) {
        for node in self.params.committee.nodes() {
            if slot < self.roster[node].told_until {
                self.send(node, Message::Decided { first: slot, digests: vec![digest] });
            }
        }
    }

    pub(super) fn on_summary(&mut self, from: NodeId, slot: Slot, summary: Summary) -> Result<(), Refused> {
        let claim = Claim { slot, epoch: self.config.epoch, digest: summary.digest() };
        let state = self.slots.get_mut(&slot).ok_or("nothing is known of the slot")?;
        let is_senders = summary.ids().len() <= self.params.batch_count && state.voters(claim).any(|it| it == from);
        require(state.decision() == Some(claim.digest) || is_senders, "the summary was not asked for")?;
        state.keep(summary);
        Ok(())
    }
}
