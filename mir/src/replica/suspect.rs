//! When to give up on an epoch.
//!
//! Suspicion is a wish for a later epoch. It is echoed once f+1 share it and acted on once a quorum does, so a node
//! that suspects alone keeps working, and nodes that leave do so together. A correct node suspects only over delays
//! that it has seen itself, never over what another node says.

use std::collections::BTreeMap;
use std::time::Duration;

use super::{Output, Replica};
use crate::message::{Message, Standing};
use crate::notice::{Notice, Reason};
use crate::summary::Summary;
use crate::types::{Epoch, NodeId, RequestId, Slot, Time};

/// One overdue request is enough to move every node, so under overload the others need not be spread as well.
const OVERDUE_SPREAD: usize = 4;
/// A node that others are ahead of more likely has a problem of its own, and waits this many timeouts.
const LAGGARD_PATIENCE: u32 = 4;

#[derive(Default)]
pub(super) struct Watch {
    /// Since when progress has been expected and none has come.
    waiting_since: Option<Time>,
    /// Those at fault in this epoch, and in the attempts to replace it.
    blamed: BTreeMap<NodeId, Reason>,
    /// Why this node first suspected the epoch.
    reason: Option<Reason>,
    /// The caller waits for other nodes to deliver what this one has.
    awaits_others: bool,
    spread_at: Time,
    /// The oldest overdue request, and how many batches with room to spare have passed it over.
    passed_over: Option<(RequestId, u64)>,
}

impl Watch {
    pub fn begin_epoch(&mut self) {
        *self = Self { awaits_others: self.awaits_others, ..Self::default() };
    }

    pub fn note_progress(&mut self) {
        self.waiting_since = None;
    }

    pub fn waiting_since(&self) -> Option<Time> {
        self.waiting_since
    }

    pub fn blame_of(&self, node: NodeId) -> Option<Reason> {
        self.blamed.get(&node).copied()
    }

    pub fn blamed(&self) -> Vec<NodeId> {
        self.blamed.keys().copied().collect()
    }

    pub fn reason(&self) -> Reason {
        self.reason.or(self.blamed.values().next().copied()).unwrap_or(Reason::Others)
    }
}

impl Replica {
    /// Says whether the caller is held up until a quorum delivers what this node has delivered.
    pub fn await_others(&mut self, waiting: bool) {
        self.watch.awaits_others = waiting;
    }

    /// Holds a fault against a node. That alone raises no suspicion: a leader may have shown a bad batch to this
    /// node only, to get a second wish for an epoch change in which too few accuse it.
    pub fn blame(&mut self, node: NodeId, reason: Reason) {
        if !self.has_cheated(node) && self.watch.blamed.insert(node, reason) != Some(reason) {
            self.outputs.push(Output::Notice(Notice::Blamed { node, reason }));
        }
    }

    /// Whether this leader has done in this epoch what no correct one does, however slow it is.
    pub(super) fn has_cheated(&self, leader: NodeId) -> bool {
        matches!(self.watch.blame_of(leader), Some(Reason::InvalidBatch | Reason::Equivocation | Reason::Repeat))
    }

    /// The requests that a working leader would have ordered by now, the oldest first.
    pub(super) fn overdue(&self) -> impl Iterator<Item = RequestId> {
        let limit = self.params.batch_timer.saturating_add(self.timeout() / 2);
        self.queue.by_age().take_while(move |(_, since)| self.now.saturating_sub(*since) > limit).map(|(id, _)| id)
    }

    /// Whether every correct node knows that something must happen, so that a delay is someone's fault.
    pub(super) fn expects_progress(&self) -> bool {
        let ordering = self.next < self.demand.agreed().max(self.config.fresh())
            || self.overtakers.since().is_some()
            || self.next >= self.config.end(&self.params)
            || self.slots.get(&self.next).is_some_and(|state| state.decided.is_some());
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

    /// Starts or stops the wait for progress.
    pub(super) fn time_progress(&mut self) {
        // After a gap this long, it was this node that stood still.
        let paused = self.now.saturating_sub(self.ticked_at) > self.timeout() / 2;
        let since = self.watch.waiting_since.filter(|_| !paused).unwrap_or(self.now);
        self.watch.waiting_since = self.expects_progress().then_some(since);
    }

    pub(super) fn watch_progress(&mut self) {
        self.watch_overdue();
        if self.config.round() > self.params.stable_leaders() as u64 && self.target() == Epoch(0) {
            // The first epoch has all nodes lead, whatever the local setting.
            self.suspect(None, Reason::TooManyLeaders);
        }
        self.accounts.level(&self.config.leaders);
        if let Some(debtor) = self.debtor(self.timeout()).filter(|_| self.is_active()) {
            self.suspect(Some(debtor), self.diagnose(debtor));
        }
        if self.waited() > self.patience() {
            let awaited = self.awaited();
            self.suspect(awaited, awaited.map_or(Reason::Stalled, |node| self.diagnose(node)));
        }
    }

    fn waited(&self) -> Duration {
        self.watch.waiting_since.map_or(Duration::ZERO, |since| self.now.saturating_sub(since))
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
            self.suspect(None, Reason::Censorship);
        }
    }

    /// Only the awaited batch's size counts, or a leader could buy time by announcing a large one for later.
    fn patience(&self) -> Duration {
        let factor = if self.is_behind() { LAGGARD_PATIENCE } else { 1 };
        self.timeout().saturating_mul(factor) + self.yardstick.transfer(self.size_of_batch(self.next))
    }

    /// Wishes for the next epoch whose primary is worth waiting for, unless this node has a wish already.
    pub(super) fn suspect(&mut self, node: Option<NodeId>, reason: Reason) {
        if self.roster[self.me].wish > self.target() {
            return;
        }
        node.into_iter().for_each(|node| _ = self.watch.blamed.insert(node, reason));
        let shunned = self.shunned();
        let promising = |&epoch: &Epoch| !shunned.contains(&self.params.committee.primary(epoch));
        if let Some(wish) = self.target().successors().find(promising) {
            self.watch.reason.get_or_insert(reason);
            self.outputs.push(Output::Notice(Notice::Suspected { wish, node, reason }));
            self.wish(wish);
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
        self.wish(self.roster.reached_by(committee.faults() + 1, |_, peer| peer.wish));
        let agreed = self.roster.reached_by(committee.quorum(), |_, peer| peer.wish);
        if self.standing != Standing::Voting || !self.may_leave_for(agreed) {
            return;
        }
        // Others' limits were passed first. What this node was about to conclude is evidence all the same.
        let stalled = self.waited() > self.timeout() / 2;
        for node in self.awaited().filter(|_| stalled).into_iter().chain(self.debtor(self.timeout() / 2)) {
            self.blame(node, self.diagnose(node));
        }
        if stalled {
            self.timeout.fail();
        }
        self.leave_for(agreed);
    }
}
