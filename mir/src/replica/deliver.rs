//! From decided slots to an order in which no request appears twice.

use super::{Delivery, Replica};
use crate::notice::Reason;
use crate::summary::Kind;
use crate::types::{Digest, RequestId, Slot};

impl Replica {
    /// The next batch in slot order. `was_ordered` must answer alike on all nodes. A config batch that is not void
    /// is the last.
    pub fn deliver(&mut self, was_ordered: impl Fn(&RequestId) -> bool) -> Option<Delivery> {
        let slot = self.next;
        let state = self.slots.get(&slot).filter(|_| !self.closed)?;
        let digest = state.decision()?;
        let summary = state.summary(digest)?;
        let holders = state.checkers(digest).collect();
        let void = summary.ids().iter().any(was_ordered);
        if void {
            // Only a carried batch can repeat a request innocently.
            let is_this_epochs = state.accepted.is_some_and(|accepted| accepted.digest == digest);
            let leader = self.config.leader_of_slot(slot, &self.params).filter(|_| is_this_epochs);
            if let Some(leader) = leader.filter(|_| self.is_active()) {
                // All correct nodes see this alike, so it is worth an epoch change at once.
                self.blame(leader, Reason::Repeat);
                self.suspect(Some(leader), Reason::Repeat);
            }
        } else {
            self.closed = summary.kind() == Kind::Config;
            summary.ids().iter().for_each(|id| self.queue.remove(id));
        }
        self.note_delivery(slot, &summary);
        self.advance(slot + 1);
        Some(Delivery { slot, summary, void, holders })
    }

    /// State transfer: the caller has learnt the outcome of all slots before `next`, which ordered these requests.
    pub fn skip_to(&mut self, next: Slot, ordered: &[RequestId]) {
        ordered.iter().for_each(|id| self.queue.remove(id));
        if next > self.next {
            self.advance(next);
        }
    }

    /// The first undelivered slot.
    pub fn next_slot(&self) -> Slot {
        self.next
    }

    /// The hashes of the bodies that an undelivered slot may yet order. `None` while this node is behind the stable
    /// checkpoint, and so has forgotten slots whose outcome it does not know.
    pub fn open_bodies(&self) -> Option<impl Iterator<Item = Digest>> {
        let summaries = self.slots.range(self.next..).flat_map(|(_, state)| &state.summaries);
        (self.next >= self.stable.slot()).then(|| summaries.map(|summary| summary.body()))
    }

    fn advance(&mut self, next: Slot) {
        self.next = next;
        self.watch.note_progress();
        self.overtakers.advance(next);
        self.turnaround.advance(next);
        self.pace.retire_cuts(next).for_each(|id| self.queue.line_up(&id));
        self.follow_buckets();
        self.prune();
    }
}
