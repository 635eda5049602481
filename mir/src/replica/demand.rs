//! How far slots must be run, whether or not the leaders have requests for them.
//!
//! Empty slots cost every node syncs and signatures, so no single node may order them. Each node's heartbeat says
//! which slots it *wants* delivered. As with wishes for an epoch, f+1 nodes make that everyone's want, and a quorum
//! makes it a promise that the leaders are held to. On one node's word, the others join in only now and then.

use super::{Output, Replica};
use crate::message::{Standing, Status};
use crate::roster::Peer;
use crate::types::{NodeId, Slot};

/// Each field is the slot after the last one meant.
#[derive(Default)]
pub(super) struct Demand {
    /// This epoch has a batch with requests just before it.
    proposed: Slot,
    /// This node has agreed to run these for a node that waits to vote again.
    to_unmute: Slot,
    /// It has agreed to run these for a node that waits for the next epoch.
    to_end_epoch: Slot,
    /// It has agreed to run these for a node that is stuck.
    seconded: Slot,
    /// More than f nodes want these, so the leaders fill them.
    shared: Slot,
    /// A quorum wants these, so every correct leader knows that it must fill them.
    agreed: Slot,
    /// The most that this node has announced at once, rather than with its next heartbeat.
    announced: Slot,
}

impl Demand {
    /// A node's wait to vote again outlasts an epoch; nothing else does.
    pub fn begin_epoch(&mut self) {
        *self = Self { to_unmute: self.to_unmute, ..Self::default() };
    }

    fn granted(&self) -> Slot {
        self.to_unmute.max(self.to_end_epoch)
    }

    pub fn note_batch(&mut self, slot: Slot) {
        self.proposed = self.proposed.max(slot + 1);
    }

    pub fn shared(&self) -> Slot {
        self.shared
    }

    pub fn agreed(&self) -> Slot {
        self.agreed
    }

    /// Until the node is back, one more fault may stop the channel, so these slots are run at full depth.
    pub fn is_urgent(&self, slot: Slot) -> bool {
        slot < self.granted().min(self.shared)
    }
}

impl Replica {
    /// The slots that stand between a proposed batch and its delivery. A leader that has used its last slot of a
    /// rotation waits for the rotation to end, so then all of it is needed.
    pub(super) fn needed(&self) -> Slot {
        let (proposed, end) = (self.demand.proposed, self.rotation().end);
        if proposed > self.next && proposed + self.config.round() > end { proposed.max(end) } else { proposed }
    }

    /// What this node's heartbeat asks for.
    pub(super) fn wanted(&self) -> Slot {
        let has_left_a_term = !self.is_active() && self.config.is_lone() && self.config.ephemeral;
        let to_return = if has_left_a_term { self.config.end(&self.params) } else { Slot(0) };
        self.needed().max(self.own_run()).max(self.demand.shared).max(to_return)
    }

    /// The slots that this node wants run even if all are empty.
    fn own_run(&self) -> Slot {
        // An overdue request needs the next rotation's leader. A run that f+1 want cannot be called off, so it is asked
        // for in steps, and ends soon after the request is ordered.
        let step = self.pipeline() / 2;
        let for_overdue = self.rotation().end.min(Slot(self.next.0 - self.next.0 % step) + 2 * step);
        self.demand.granted().max(self.demand.seconded).max(if self.has_overdue() { for_overdue } else { Slot(0) })
    }

    pub(super) fn review_demand(&mut self) {
        let committee = self.params.committee;
        let theirs = |peer: &Peer| peer.status.filter(|it| it.epoch == self.config.epoch).map(|it| it.wanted);
        let wanted_by = |count, own: Slot| {
            self.roster
                .reached_by(count, |node, peer| if node == self.me { own } else { theirs(peer).unwrap_or_default() })
        };
        let (needed, own_run) = (self.needed(), self.own_run());
        let shared = wanted_by(committee.faults() + 1, needed.max(own_run));
        let run = own_run.max(shared);
        (self.demand.shared, self.demand.agreed) = (shared, wanted_by(committee.quorum(), needed.max(run)));
        // Everyone sees proposals for themselves, so only what goes far beyond them is news.
        if run > self.demand.announced && run > needed.max(self.next) + self.config.round() {
            self.demand.announced = run;
            self.outputs.push(Output::Heartbeat);
        }
    }

    /// Runs slots on this node's word alone, if it has a claim to that and has not had its ration.
    pub(super) fn consider_run_for(&mut self, node: NodeId, is_stuck: bool) {
        let peer = &self.roster[node];
        let Some(status) = peer.status.filter(|_| peer.ration.is_over(self.now)) else { return };
        let is_believable = |until: &Slot| *until <= self.high_watermark() + self.params.silence();
        let to_return = match status.standing {
            Standing::Muted(until) => Some(Slot(until.0.saturating_add(self.params.period() - 1)))
                .map(|past| Slot(past.0 - past.0 % self.params.period())),
            _ => self.awaits_next_epoch(node, &status).then(|| self.config.end(&self.params)),
        };
        let is_in_step = is_stuck && status.epoch == self.config.epoch && status.next == self.next;
        if let Some(until) = to_return.filter(is_believable).filter(|&it| it > self.demand.granted().max(self.next)) {
            let is_muted = matches!(status.standing, Standing::Muted(_));
            *(if is_muted { &mut self.demand.to_unmute } else { &mut self.demand.to_end_epoch }) = until;
        } else if is_in_step && status.wanted > self.wanted().max(self.next) {
            self.demand.seconded = status.wanted.min(self.next + self.params.rotation());
        } else {
            return;
        }
        tracing::debug!(node = node.0, until = self.own_run().0, "Runs empty slots on one node's word");
        self.roster[node].ration.start(self.now, true);
    }

    /// Whether a node is left out until this ephemeral epoch ends.
    fn awaits_next_epoch(&self, node: NodeId, status: &Status) -> bool {
        // A node that left for a later epoch cannot come back, and restarts may have made the others forget the wish.
        let is_ahead = self.roster[node].wish > self.config.epoch;
        let waits = if self.config.is_lone() && self.may_narrow {
            // It has no lead to return to, so only a node that cannot vote here is worth the slots.
            let stays_out = status.epoch < self.config.epoch && self.now > self.turnaround.began() + self.timeout();
            is_ahead && (stays_out || status.wanted == self.config.end(&self.params))
        } else {
            is_ahead || self.may_return(node)
        };
        self.config.ephemeral && !self.config.leaders.contains(&node) && waits
    }
}
