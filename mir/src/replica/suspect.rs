//! When to give up on an epoch, and whom to leave out of the next.
//!
//! Suspicion is a wish for a later epoch. It is echoed once f+1 share it and acted on once a quorum does, so a node
//! that suspects alone keeps working, and nodes that leave do so together.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::time::Duration;

use super::{Output, Replica};
use crate::message::{Message, Standing};
use crate::summary::Summary;
use crate::timeout::transfer_time;
use crate::types::{Epoch, NodeId, RequestId, Slot, Time};

/// One overdue request is enough to move every node, so under overload the others need not be spread as well.
const OVERDUE_SPREAD: usize = 4;
/// A node that others are ahead of more likely has a problem of its own, and waits this many timeouts.
const LAGGARD_PATIENCE: u32 = 4;

#[derive(Default)]
pub(super) struct Watch {
    /// Since when progress has been expected and none has come.
    pub waiting_since: Option<Time>,
    /// Those at fault in this epoch, and in the attempts to replace it.
    pub blamed: BTreeSet<NodeId>,
    /// The caller waits for other nodes to deliver what this one has.
    awaits_others: bool,
    spread_at: Time,
    /// The oldest overdue request, and how many batches with room to spare have passed it over.
    passed_over: Option<(RequestId, u64)>,
}

impl Replica {
    /// Says whether the caller is held up until a quorum delivers what this node has delivered.
    pub fn await_others(&mut self, waiting: bool) {
        self.watch.awaits_others = waiting;
    }

    /// Says that this leader proposed an invalid batch. That alone raises no suspicion: the leader may have shown
    /// the batch to this node only, to get a second wish for an epoch change in which too few accuse it.
    pub fn blame(&mut self, leader: NodeId) {
        self.watch.blamed.insert(leader);
    }

    /// Acts on a fault that all correct nodes see alike.
    pub(super) fn denounce(&mut self, leader: NodeId) {
        if self.is_active() {
            self.blame(leader);
            self.suspect();
        }
    }

    /// The requests that a working leader would have ordered by now, the oldest first.
    pub(super) fn overdue(&self) -> impl Iterator<Item = RequestId> {
        let limit = self.params.batch_timer.saturating_add(self.timeout.get() / 2);
        self.queue.by_age().take_while(move |(_, since)| self.now.saturating_sub(*since) > limit).map(|(id, _)| id)
    }

    pub(super) fn expects_progress(&self) -> bool {
        let ordering = self.next < self.accepted.max(self.config.fresh())
            || self.next >= self.config.end(&self.params)
            || self.slots.get(&self.next).is_some_and(|state| state.decided.is_some())
            || self.needs_slots();
        !self.is_active() || self.watch.awaits_others || (ordering && !self.closed)
    }

    pub(super) fn note_delivery(&mut self, slot: Slot, summary: &Summary) {
        let full = summary.ids().len() >= self.params.batch_count || 2 * summary.size() > self.params.batch_bytes;
        if let Some((_, batches)) = &mut self.watch.passed_over {
            *batches += u64::from(!full);
        }
        if slot >= self.config.fresh() && (slot.since(self.config.fresh()) + 1).is_multiple_of(2 * self.config.round())
        {
            self.timeout.succeed();
        }
    }

    pub(super) fn watch_progress(&mut self) {
        self.watch_overdue();
        // After a gap this long, it was this node that stood still.
        let paused = self.now.saturating_sub(self.ticked_at) > self.timeout.get() / 2;
        if paused || !self.expects_progress() {
            self.watch.waiting_since = None;
        }
        if self.config.round() > self.params.stable_leaders() as u64 && self.target == Epoch(0) {
            // The first epoch has all nodes lead, whatever the local setting.
            self.suspect();
        }
        if let Some(straggler) = self.straggler(2 * self.params.epoch_timeout) {
            self.denounce(straggler);
        }
        if !self.expects_progress() {
            return;
        }
        let waited = self.now.saturating_sub(*self.watch.waiting_since.get_or_insert(self.now));
        let awaited = self.awaited();
        let abstains = awaited.is_some_and(|node| matches!(self.standing_of(node), Some(Standing::Muted(_))));
        if (waited > self.patience() || abstains) && self.roster[self.me].wish <= self.target {
            self.watch.blamed.extend(awaited);
            self.suspect();
        }
    }

    fn watch_overdue(&mut self) {
        let Some(oldest) = self.overdue().next().filter(|_| !self.closed) else {
            self.watch.passed_over = None;
            return;
        };
        let batches = self.watch.passed_over.filter(|(id, _)| *id == oldest).map_or(0, |(_, batches)| batches);
        self.watch.passed_over = Some((oldest, batches));
        if self.now >= self.watch.spread_at {
            self.watch.spread_at = self.now + self.params.epoch_timeout / 2;
            self.outputs.push(Output::Overdue(self.overdue().take(OVERDUE_SPREAD).collect()));
        }
        // Every leader has had its bucket, and room for it.
        if batches > (self.config.round() + 1) * self.params.rotation() {
            self.watch.passed_over = None;
            self.suspect();
        }
    }

    fn patience(&self) -> Duration {
        let batches = self.slots.range(self.next..self.next + self.pipeline());
        let largest = batches.filter_map(|(_, state)| state.summary(state.accepted?.digest)).map(|batch| batch.size());
        let ahead = self.roster.iter().filter(|(_, peer)| peer.status.is_some_and(|status| status.next > self.next));
        let factor = if ahead.count() > self.params.committee.faults() { LAGGARD_PATIENCE } else { 1 };
        self.timeout.get().saturating_mul(factor) + transfer_time(largest.max().unwrap_or(0))
    }

    /// The node whose move it is.
    fn awaited(&self) -> Option<NodeId> {
        let committee = self.params.committee;
        if !self.is_active() {
            Some(committee.primary(self.target))
        } else if self.closed || self.slots.get(&self.next).is_some_and(|state| state.decided.is_some()) {
            None
        } else if self.next >= self.config.end(&self.params) {
            Some(committee.primary(self.config.successor(&self.params)))
        } else {
            self.config.leader_of_slot(self.next, &self.params)
        }
    }

    fn straggler(&self, limit: Duration) -> Option<NodeId> {
        self.roster.straggler(self.now, &self.config.leaders, limit)
    }

    fn standing_of(&self, node: NodeId) -> Option<Standing> {
        if node == self.me { Some(self.standing) } else { self.roster[node].standing() }
    }

    pub(super) fn is_silent(&self, node: NodeId) -> bool {
        node != self.me && self.now.saturating_sub(self.roster[node].heard) > self.timeout.get() * 3 / 4
    }

    fn is_absent(&self, node: NodeId) -> bool {
        self.is_silent(node) || self.standing_of(node).is_some_and(|standing| standing != Standing::Voting)
    }

    /// Whether a node that does not lead has sat out its time and is ready to.
    pub(super) fn may_return(&self, node: NodeId) -> bool {
        let peer = &self.roster[node];
        self.now >= peer.benched_until && (node == self.me || peer.caught_up) && !self.is_absent(node)
    }

    /// The nodes to leave out of an ungracious epoch, the worst first. A quorum always remains.
    pub(super) fn shunned(&self) -> Vec<NodeId> {
        let committee = self.params.committee;
        let charges = |node: NodeId| {
            let benched = !self.config.leaders.contains(&node) && self.now < self.roster[node].benched_until;
            (self.is_absent(node), self.watch.blamed.contains(&node), benched)
        };
        let mut shunned: Vec<_> = committee.nodes().filter(|&node| charges(node) != (false, false, false)).collect();
        shunned.sort_by_key(|&node| Reverse((charges(node), self.roster[node].benched_until)));
        shunned.truncate(committee.size() - committee.quorum());
        shunned
    }

    /// On entering an epoch: starts the back-off of the leaders that it drops.
    pub(super) fn bench_dropped(&mut self, leaders: &[NodeId]) {
        let straggler = self.straggler(self.params.epoch_timeout);
        for node in self.config.leaders.iter().copied().filter(|node| !leaders.contains(node)) {
            // A straggler looks healthy throughout, so only a longer back-off keeps it away.
            let offences = if straggler == Some(node) { 3 } else { self.watch.blamed.contains(&node).into() };
            self.roster[node].bench(self.now, offences);
        }
        self.watch = Watch { awaits_others: self.watch.awaits_others, ..Watch::default() };
    }

    /// Wishes for the next epoch whose primary is worth waiting for.
    fn suspect(&mut self) {
        let shunned = self.shunned();
        let promising = |&epoch: &Epoch| !shunned.contains(&self.params.committee.primary(epoch));
        if let Some(epoch) =
            self.target.successors().find(promising).filter(|_| self.roster[self.me].wish <= self.target)
        {
            self.wish(epoch);
            self.weigh_wishes();
        }
    }

    fn wish(&mut self, epoch: Epoch) {
        if epoch > self.roster[self.me].wish {
            self.roster[self.me].wish = epoch;
            self.broadcast(Message::Suspect(epoch));
        }
    }

    pub(super) fn on_suspect(&mut self, from: NodeId, epoch: Epoch) {
        if epoch > self.roster[from].wish {
            self.roster[from].wish = epoch;
            self.weigh_wishes();
        }
    }

    pub(super) fn weigh_wishes(&mut self) {
        let committee = self.params.committee;
        self.wish(self.roster.wish_of(committee.faults() + 1));
        let agreed = self.roster.wish_of(committee.quorum());
        if agreed > self.config.epoch.max(self.change.left)
            && agreed >= self.target
            && self.standing == Standing::Voting
        {
            // Others' timers ran out first. What this node was about to conclude is evidence all the same.
            let waited = self.watch.waiting_since.map(|since| self.now.saturating_sub(since));
            let stalled = waited > Some(self.timeout.get() / 2);
            let awaited = self.awaited().filter(|_| stalled);
            self.watch.blamed.extend(awaited.into_iter().chain(self.straggler(self.params.epoch_timeout)));
            if stalled {
                self.timeout.fail();
            }
            self.leave_for(agreed);
        }
    }
}
