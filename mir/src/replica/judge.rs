//! Whose move it is, how late they are with it, and who may lead.

use std::cmp::Reverse;
use std::collections::VecDeque;
use std::time::Duration;

use super::{Output, Replica, TICK};
use crate::message::Standing;
use crate::notice::{Notice, Reason};
use crate::types::{NodeId, Slot, Time};

/// A slot, or an epoch change, takes this many yardsticks from its start. Once a later slot is decided it has one.
pub(super) const YARDSTICKS_IN_A_MOVE: u32 = 3;
/// A leader is helped with its checks once it owes one part in this many of the timeout.
const HELPED_SHARE: u32 = 4;

/// Batches that are decided and wait for earlier slots: each slot, and the time. Both rise.
#[derive(Default)]
pub(super) struct Overtakers(VecDeque<(Slot, Time)>);

impl Overtakers {
    pub fn note(&mut self, slot: Slot, now: Time) {
        if self.0.back().is_none_or(|&(last, _)| last < slot) {
            self.0.push_back((slot, now));
        }
    }

    pub fn advance(&mut self, next: Slot) {
        while self.0.pop_front_if(|(slot, _)| *slot <= next).is_some() {}
    }

    /// Since when the first undelivered slot has kept a batch waiting.
    pub fn since(&self) -> Option<Time> {
        self.0.front().map(|&(_, at)| at)
    }
}

impl Replica {
    /// Whether this leader is falling into debt. Its checkers may be the cause, so everyone should check its batches
    /// at once. What it owes after that is its own doing.
    pub fn needs_help(&self, leader: NodeId) -> bool {
        self.accounts.debt(leader) > self.timeout() / HELPED_SHARE
    }

    /// Books the time until `now`, in which nothing has changed.
    pub(super) fn keep_accounts(&mut self, now: Time) {
        let is_lone = self.config.is_lone();
        let has_work = self.next < self.needed() || self.expects_progress() || (is_lone && !self.queue.is_empty());
        if self.closed || !has_work {
            return;
        }
        // A busy replica is polled at every tick, so in a longer gap it was this node that stood still.
        let worked = (now - self.now).min(2 * TICK);
        let late = self.late_from().map_or(Duration::ZERO, |from| now.saturating_sub(from).min(worked));
        let late = if late.is_zero() || self.is_behind() || self.is_overloaded() { Duration::ZERO } else { late };
        // A lone leader is always the one awaited, so it works its debt off by being on time.
        self.accounts.book(worked, self.awaited().filter(|_| !(is_lone && late.is_zero())), late);
    }

    /// When the awaited node begins to be late.
    pub(super) fn late_from(&self) -> Option<Time> {
        let yardstick = self.yardstick.round_trip;
        let overtaken = self.overtakers.since().filter(|_| self.is_active()).map(|at| at + yardstick);
        let expected = self.watch.waiting_since().map(|at| at + yardstick * YARDSTICKS_IN_A_MOVE);
        let from = overtaken.into_iter().chain(expected).min();
        let from = from.map(|from| from + self.yardstick.transfer(self.size_of_batch(self.next)));
        from.into_iter().chain(self.lone_leader_late_from().filter(|_| self.is_active())).min()
    }

    /// The size of the batch that this node has accepted for a slot.
    pub(super) fn size_of_batch(&self, slot: Slot) -> u64 {
        let summary = self.slots.get(&slot).and_then(|state| state.summary(state.accepted?.digest));
        summary.map_or(0, |summary| summary.size())
    }

    /// Whether a correct node has delivered more, so that the trouble is likelier this node's than a leader's.
    pub(super) fn is_behind(&self) -> bool {
        let ahead = self.roster.iter().filter(|(_, peer)| peer.status.is_some_and(|status| status.next > self.next));
        ahead.count() > self.params.committee.faults()
    }

    /// The node whose move it is.
    pub(super) fn awaited(&self) -> Option<NodeId> {
        let committee = self.params.committee;
        if !self.is_active() {
            // An heir has no part in the change that its predecessor began.
            Some(if self.is_handing_over() { self.config.leaders[0] } else { committee.primary(self.target()) })
        } else if self.closed || self.slots.get(&self.next).is_some_and(|state| state.decided.is_some()) {
            None
        } else if self.next >= self.config.end(&self.params) {
            Some(committee.primary(self.config.successor(&self.params)))
        } else {
            self.config.leader_of_slot(self.next, &self.params)
        }
    }

    /// The node that owes the most, if that is over `limit`.
    pub(super) fn debtor(&self, limit: Duration) -> Option<NodeId> {
        self.accounts.worst().filter(|&(_, debt)| debt > limit).map(|(node, _)| node)
    }

    /// Why a node keeps the others waiting, as far as this one can tell.
    pub(super) fn diagnose(&self, node: NodeId) -> Reason {
        self.watch.blame_of(node).or(self.absence(node)).unwrap_or(Reason::Straggling)
    }

    /// A node's word for its own standing counts against that node, and for nothing else.
    pub fn abstains(&self, node: NodeId) -> bool {
        let standing = if node == self.me { Some(self.standing) } else { self.roster[node].standing() };
        standing.is_some_and(|standing| standing != Standing::Voting)
    }

    /// Whether nothing at all has come from this node for longer than a busy one keeps quiet.
    pub fn is_silent(&self, node: NodeId) -> bool {
        node != self.me && self.now.saturating_sub(self.roster[node].heard) > self.longest_silence()
    }

    /// A busy node sends a heartbeat in each eighth of the timeout, so by then two are missing.
    pub(super) fn longest_silence(&self) -> Duration {
        self.timeout() * 3 / 10
    }

    fn absence(&self, node: NodeId) -> Option<Reason> {
        if self.is_silent(node) { Some(Reason::Silent) } else { self.abstains(node).then_some(Reason::Abstaining) }
    }

    /// Whether a node that does not lead has sat out its time and is ready to.
    pub(super) fn may_return(&self, node: NodeId) -> bool {
        let peer = &self.roster[node];
        peer.bench.is_over(self.now) && (node == self.me || peer.caught_up) && self.absence(node).is_none()
    }

    /// The nodes to leave out of an ungracious epoch, the worst first. A quorum always remains.
    pub(super) fn shunned(&self) -> Vec<NodeId> {
        let committee = self.params.committee;
        let charges = |node: NodeId| {
            let benched = !self.config.leaders.contains(&node) && !self.roster[node].bench.is_over(self.now);
            (self.watch.blame_of(node).is_some(), self.absence(node).is_some(), benched)
        };
        let mut shunned: Vec<_> = committee.nodes().filter(|&node| charges(node) != (false, false, false)).collect();
        shunned.sort_by_key(|&node| Reverse((charges(node), self.roster[node].bench.until())));
        shunned.truncate(committee.size() - committee.quorum());
        shunned
    }

    /// On entering an epoch with these leaders: starts the back-off of those that it drops.
    pub(super) fn change_leaders(&mut self, leaders: &[NodeId], reason: Reason) {
        let is_routine = leaders.len() == 1 && (reason == Reason::Planned || !self.config.is_lone());
        for node in self.params.committee.nodes() {
            let blame = self.watch.blame_of(node);
            match (self.config.leaders.contains(&node), leaders.contains(&node)) {
                // It is no removal if a lone leader's term ends, or the load has no use for more than one.
                (true, false) if is_routine && blame.is_none() => {}
                (true, false) => {
                    let is_full = leaders.len() >= self.params.stable_leaders();
                    let unexplained = if is_full { Reason::TooManyLeaders } else { Reason::Others };
                    let is_planned = reason == Reason::Planned;
                    let reason = blame.or(self.absence(node)).unwrap_or(unexplained);
                    // Any primary may take a node back, so one that wrongs only some must be remembered by all.
                    let is_strike = blame.is_some() || (reason == Reason::Others && !is_planned);
                    self.roster[node].bench.start(self.now, is_strike);
                    self.outputs.push(Output::Notice(Notice::Removed { node, reason }));
                }
                (false, true) if !self.config.is_lone() => {
                    self.outputs.push(Output::Notice(Notice::Readmitted { node }))
                }
                _ => {}
            }
            // A debt is charged once. If the others did not share the charge, pressing it would only churn epochs.
            if blame.is_some() || !(is_routine || leaders.contains(&node)) {
                self.accounts.clear(node);
            }
        }
    }
}
