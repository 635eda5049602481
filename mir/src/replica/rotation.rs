//! The buckets pass to other leaders.
//!
//! Nothing is proposed for a rotation until the one before is delivered. Links would fall idle meanwhile, so the
//! requests that have missed a rotation travel to their next leaders while its last batches are being decided.

use std::ops::Range;

use hashbrown::HashSet;

use super::{Output, Replica};
use crate::summary::Summary;
use crate::types::{Epoch, NodeId, RequestId, Slot};

#[derive(Default)]
pub(super) struct Buckets {
    /// The epoch and the rotation for which the queue is lined up.
    lined_up_for: Option<(Epoch, Slot)>,
    has_reported_leftovers: bool,
}

impl Replica {
    /// The rotation that the first undelivered slot is in.
    pub(super) fn rotation(&self) -> Range<Slot> {
        self.config.rotation(self.next, &self.params)
    }

    /// Whether the leaders have filled their last slots, and another rotation follows in this epoch. It takes a quorum
    /// of them, or a faulty one could have this node send its requests astray.
    pub fn awaits_rotation(&self) -> bool {
        let (end, round) = (self.rotation().end, self.config.round());
        let last_round = || self.slots.range(Slot(end.0.saturating_sub(round))..end);
        let filled = || last_round().filter(|(_, state)| state.accepted.is_some()).count();
        !self.config.ephemeral && self.needed() >= end && filled() >= self.params.committee.quorum().min(round as usize)
    }

    /// The leader to which a request should be sent now.
    pub fn destination(&self, id: &RequestId) -> NodeId {
        let slot = if self.awaits_rotation() { self.rotation().end } else { self.next };
        self.config.leader_of_request(id, slot, &self.params)
    }

    /// Hands the queue this node's new buckets, and with that resurrects what it cut for an epoch that is over.
    pub(super) fn follow_buckets(&mut self) {
        let lined_up_for = Some((self.config.epoch, self.rotation().start));
        if self.buckets.lined_up_for != lined_up_for {
            self.buckets = Buckets { lined_up_for, has_reported_leftovers: false };
            self.pace.begin_rotation();
            self.queue.reassign(|id| self.config.leader_of_request(id, self.next, &self.params) == self.me);
            self.outputs.push(Output::Rotated);
        }
    }

    /// Once each of the rotation's slots has its batch.
    pub(super) fn report_leftovers(&mut self) {
        if self.buckets.has_reported_leftovers || !self.awaits_rotation() {
            return;
        }
        let batch_of = |slot| self.slots.get(&slot).and_then(|state| state.summary(state.accepted?.digest));
        let Some(batches) = self.next.until(self.rotation().end).map(batch_of).collect::<Option<Vec<_>>>() else {
            return;
        };
        let proposed: HashSet<_> = batches.iter().flat_map(Summary::ids).collect();
        let leftovers = self.queue.by_age().map(|(request, _)| request.id).filter(|id| !proposed.contains(id));
        self.outputs.push(Output::LeftOver(leftovers.collect()));
        self.buckets.has_reported_leftovers = true;
    }
}
