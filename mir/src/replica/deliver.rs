//! From decided slots to an order in which no request appears twice.

use super::{Delivery, Replica};
use crate::message::Message;
use crate::summary::{Kind, Summary};
use crate::timeout::transfer_time;
use crate::types::{Digest, NodeId, RequestId, Slot, Time};

impl Replica {
    /// The next batch in slot order. `was_ordered` must answer alike on all nodes. A config batch that is not void
    /// is the last.
    pub fn deliver(&mut self, was_ordered: impl Fn(&RequestId) -> bool) -> Option<Delivery> {
        let slot = self.next;
        let state = self.slots.get(&slot).filter(|_| !self.closed)?;
        let (digest, decided_at) = state.decided?;
        let summary = state.summary(digest)?;
        let holders = state.checkers(digest).collect();
        let void = summary.ids().iter().any(was_ordered);
        if void {
            // Only a carried batch can repeat a request innocently.
            let is_this_epochs = state.accepted.is_some_and(|accepted| accepted.digest == digest);
            let leader = self.config.leader_of_slot(slot, &self.params).filter(|_| is_this_epochs);
            leader.into_iter().for_each(|leader| self.denounce(leader));
        } else {
            self.closed = summary.kind() == Kind::Config;
            summary.ids().iter().for_each(|id| self.queue.remove(id));
        }
        if !void && !summary.is_empty() {
            self.pace.note_block(self.now);
        }
        self.note_delay(slot, decided_at, &summary);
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

    fn advance(&mut self, next: Slot) {
        self.next = next;
        self.delivered_at = self.now;
        self.watch.waiting_since = None;
        while let Some(cut) = self.pace.cuts.first_entry().filter(|cut| *cut.key() < next) {
            cut.remove().iter().for_each(|id| self.queue.line_up(id));
        }
        self.follow_buckets();
        self.prune();
    }

    /// Charges a slot's leader with the time for which it alone kept a later, decided slot from delivery.
    fn note_delay(&mut self, slot: Slot, decided_at: Time, summary: &Summary) {
        let tolerable = self.timeout.tolerable_delay() + transfer_time(summary.size());
        if decided_at.saturating_sub(self.delivered_at) <= tolerable {
            return;
        }
        let later = self.slots.range(slot + 1..).filter_map(|(_, state)| state.decided).map(|(_, at)| at).min();
        let delay = decided_at.saturating_sub(later.unwrap_or(decided_at).max(self.delivered_at));
        if let Some(leader) = self.config.leader_of_slot(slot, &self.params).filter(|_| delay > tolerable) {
            self.roster[leader].add_delay(self.now, delay.min(self.timeout.get()));
        }
    }

    /// Asks again, and someone else each time, for the summaries that delivery waits for.
    pub(super) fn fetch_summaries(&mut self) {
        let lacking = self.slots.range(self.next..).filter_map(|(&slot, state)| {
            let (_, at) = state.decided.filter(|&(digest, _)| state.summary(digest).is_none())?;
            let attempt = |time: Time| (time.saturating_sub(at).as_millis() / 200) as usize;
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
        let candidates = state.witnesses(digest).into_iter().take(2).chain(self.params.committee.ring_from(self.me));
        let candidates: Vec<_> = candidates.filter(|&node| node != self.me).collect();
        if let Some(&node) = attempt.checked_rem(candidates.len()).and_then(|index| candidates.get(index)) {
            self.send(node, Message::NeedSummary { slot, digest });
        }
    }

    pub(super) fn on_need_summary(&mut self, from: NodeId, slot: Slot, digest: Digest) {
        if let Some(summary) = self.slots.get(&slot).and_then(|state| state.summary(digest)) {
            self.send(from, Message::Summary { slot, summary });
        }
    }

    pub(super) fn on_summary(&mut self, slot: Slot, summary: Summary) {
        if let Some(state) = self.slots.get_mut(&slot).filter(|state| state.decision() == Some(summary.digest())) {
            state.keep(summary);
        }
    }
}
