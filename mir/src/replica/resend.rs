//! Heartbeats, and what is sent again when one shows that its sender is stuck. No other message needs a reliable
//! link, or a buffer for those that come early.

use std::time::Duration;

use super::Replica;
use super::judge::YARDSTICKS_IN_A_MOVE;
use crate::message::{Message, Status};
use crate::proof::Checkpoint;
use crate::types::{NodeId, Slot};

/// A node that has not moved for this long, or for as long as a move may take, is taken to have missed something.
const STALL: Duration = Duration::from_millis(400);

impl Replica {
    /// For the caller's heartbeats: several a second while any node [`is_busy`](Self::is_busy).
    pub fn status(&self) -> Status {
        Status {
            standing: self.standing,
            epoch: self.config.epoch,
            wish: self.roster[self.me].wish,
            stable: self.stable.slot(),
            next: self.next,
            wanted: self.wanted(),
        }
    }

    /// Says that messages to this node may have been lost. They go again at its next heartbeat.
    pub fn reconnected(&mut self, node: NodeId) {
        if self.params.committee.contains(node) {
            self.roster[node].status = None;
        }
    }

    /// Whether a heartbeat has come from this node, in this era and since the last reconnection.
    pub fn has_heard_from(&self, node: NodeId) -> bool {
        self.params.committee.contains(node) && self.roster[node].status.is_some()
    }

    pub fn receive_status(&mut self, from: NodeId, status: Status) {
        if !self.params.committee.contains(from) || from == self.me {
            return;
        }
        let stall = (self.yardstick.round_trip * YARDSTICKS_IN_A_MOVE).min(self.params.epoch_timeout).max(STALL);
        let peer = &mut self.roster[from];
        let before = peer.status.replace(status);
        peer.heard = self.now;
        peer.caught_up = status.epoch >= self.config.epoch && status.next + self.params.period() >= self.next;
        if before.is_some_and(|before| before.next != status.next) {
            peer.stalled_since = self.now;
        }
        let arrived = before.is_none_or(|before| before.epoch != status.epoch && status.epoch == self.config.epoch);
        let stalled = arrived || self.now >= peer.stalled_since + stall;
        if stalled {
            peer.stalled_since = self.now;
        }

        self.on_suspect(from, status.wish);
        self.consider_run_for(from, stalled);
        self.review_demand();
        if before.is_none() || self.anyone_abstains() {
            self.testify(from);
        }
        let behind = self.stable.slot().since(status.stable);
        if behind > if stalled { 0 } else { self.params.period() } {
            self.send(from, Message::Stable(self.stable.clone()));
        }
        if stalled || status.epoch.0.saturating_add(1) < self.config.epoch.0 {
            self.resend_epoch_change(from, &status);
        }
        if stalled {
            self.resend_checkpoints(from, &status);
            self.resend_slots(from, &status);
        }
    }

    fn resend_checkpoints(&mut self, to: NodeId, status: &Status) {
        let own = self.checkpoints.heard.range(status.stable + 1..).filter_map(|(&slot, heard)| {
            let (state, signature) = heard.get(&self.me)?.clone();
            Some(Message::Checkpoint { checkpoint: Checkpoint { slot, state }, signature })
        });
        own.collect::<Vec<_>>().into_iter().for_each(|message| self.send(to, message));
    }

    fn resend_slots(&mut self, to: NodeId, status: &Status) {
        let first = status.next;
        let decisions = first.until(first + self.params.window()).map_while(|slot| self.slots.get(&slot)?.decision());
        let digests: Vec<_> = decisions.collect();
        let reported = first + digests.len() as u64;
        let mut messages = Vec::from_iter((!digests.is_empty()).then_some(Message::Decided { first, digests }));
        // A node far behind lives on reports. The votes for the slots near it matter when too few can report.
        let is_near = |slot: Slot| slot >= reported || slot < first + 2 * self.pipeline();
        // Empty slots that are left over from a run can wait until somebody wants them.
        let wanted = self.wanted().max(status.wanted).max(self.next).max(self.config.fresh());
        let slots = first..wanted.clamp(first, first + self.params.window());
        for (&slot, state) in self.slots.range(slots).filter(|(slot, _)| is_near(**slot)) {
            if let Some(vote) = state.own_vote_in(status.epoch).cloned() {
                let leads = status.epoch == self.config.epoch
                    && self.config.leader_of_slot(slot, &self.params) == Some(self.me);
                messages.push(match state.summary(vote.claim.digest).filter(|_| leads) {
                    Some(summary) => Message::Propose { summary, vote },
                    None => Message::Prepare(vote),
                });
            }
            if slot >= reported {
                messages.extend(match (state.decision(), &state.certificate) {
                    (Some(digest), _) => Some(Message::Decided { first: slot, digests: vec![digest] }),
                    (None, certificate) => certificate.as_ref().map(|certificate| Message::Commit(certificate.claim)),
                });
            }
        }
        messages.into_iter().for_each(|message| self.send(to, message));
    }
}
