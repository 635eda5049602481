//! How many nodes lead: one while the load is low, and all that are fit once it is high.
//!
//! With several leaders every request waits for the slowest, which pays only when one leader's link or cores are
//! full. A change of width is asked for like any other epoch change, so no single node can order one. The exception
//! is a lone leader, which gets a wide epoch when it asks for one.

use super::{Replica, TICK};
use crate::notice::Reason;
use crate::types::{Epoch, NodeId};

impl Replica {
    /// Says whether the other consenters, as far as this node knows, would run an epoch with a lone leader.
    pub fn allow_narrowing(&mut self, allowed: bool) {
        self.may_narrow = allowed && self.params.lone_leader && self.params.committee.size() > 1;
    }

    /// Whether no consenter is known to object to a lone leader, or to be too old for one.
    pub fn may_narrow(&self) -> bool {
        self.may_narrow
    }

    /// Names the nodes that take much longer to reach than a quorum does. They make poor lone leaders.
    pub fn set_distant(&mut self, nodes: impl Iterator<Item = NodeId>) {
        self.distant = nodes.collect();
    }

    /// A lone leader is the first to see a backlog, and may be the only one. Its wish gives it no new power: it could
    /// also end its term with empty batches, and name a wide epoch then.
    fn lone_leader_gives_up(&self) -> bool {
        self.config.ephemeral && self.roster[self.config.leaders[0]].wish > self.config.epoch
    }

    /// Whether an epoch that this node configures now has a lone leader.
    pub(super) fn prefers_lone_leader(&self) -> bool {
        self.may_narrow && !self.needs_more_leaders()
    }

    fn needs_more_leaders(&self) -> bool {
        self.load.is_high(self.now) && self.params.stable_leaders() > 1
    }

    pub(super) fn review_width(&mut self) {
        let backlogs = self.count_backlogs();
        // A busy replica is polled at every tick, so a backlog that is seen after a longer gap is new.
        let gap = self.now.saturating_sub(self.ticked_at);
        self.load.observe(self.now, if backlogs > 0 { gap.min(2 * TICK) } else { gap }, backlogs);
        if !self.is_active() || self.closed {
            return;
        }
        if self.config.is_lone() {
            if self.needs_more_leaders() || self.lone_leader_gives_up() {
                self.suspect(None, Reason::HighLoad);
            }
        } else if self.prefers_lone_leader() {
            // At an era's start, nodes would differ on who is ready to be the leader.
            if !self.anyone_abstains() {
                self.suspect(None, Reason::LowLoad);
            }
        } else if self.config.round() > self.params.stable_leaders() as u64 && self.config.epoch == Epoch(0) {
            // The first epoch has all nodes lead, whatever the local setting.
            self.suspect(None, Reason::TooManyLeaders);
        }
    }

    /// Whether a lone leader has more than it can be expected to cope with, and is about to be joined by the others.
    pub(super) fn is_overloaded(&self) -> bool {
        self.config.is_lone() && self.params.stable_leaders() > 1 && self.has_backlog()
    }

    /// As of the last tick, or as this node's own queue shows now.
    pub fn has_backlog(&self) -> bool {
        self.load.has_backlog() || self.queue.backlogs(&self.params) > 0
    }

    /// Whether there is a backlog, or was a lasting one a moment ago. A saturating load comes in waves.
    pub fn is_loaded(&self) -> bool {
        self.has_backlog() || self.load.is_high(self.now)
    }

    /// Here or in the leaders' proposals, whichever are more.
    fn count_backlogs(&self) -> u64 {
        let (count, bytes) =
            self.open_batches().fold((0, 0), |(count, bytes), it| (count + it.ids().len(), bytes + it.size()));
        let by_amount = self.params.backlogs(count, bytes).max(self.queue.backlogs(&self.params));
        if self.closed { 0 } else { by_amount.max(self.backlogs_of_a_jam()) }
    }

    /// The node to which a lone leader passes the lead: the next that is fit and near, or else itself.
    pub(super) fn heir(&self) -> NodeId {
        let mut others = self.params.committee.ring_from(self.me).skip(1);
        others.find(|node| self.may_return(*node) && !self.distant.contains(node)).unwrap_or(self.me)
    }
}
