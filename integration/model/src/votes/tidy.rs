//! Drops what no later step can depend on, so that states with the same future count as one.

use super::state::{Message, Node, Standing, State};
use super::{Votes, Weakness};
use crate::QUORUM;
use crate::types::Epoch;

impl Votes {
    pub(super) fn tidy(&self, state: &mut State) {
        let spent: Vec<_> = state.messages().filter(|&message| self.is_spent(state, message)).collect();
        state.drop_messages(|message| spent.contains(&message));
        state.close_agreed_epochs();
        if !self.restart_forgets() {
            let leavers = state.nodes.iter_mut().filter(|node| !node.is_active());
            leavers.for_each(|node| node.forget_epoch_left(state.facts.contested));
        }
    }

    /// Whether it is decided, and too few nodes are left to decide it again. A node that is wiped from now on comes
    /// back with its checkpoint past it.
    pub(super) fn is_watched_slot_settled(&self, state: &State) -> bool {
        let facts = &state.facts;
        let may_commit = |node: &&Node| {
            let checkpoint = if let Standing::Muted(until) = node.standing { until } else { node.stable };
            !facts.is_past_watched(checkpoint) || node.has_sent(|sent| matches!(sent, Message::Commit(_)))
        };
        let turns = usize::from(self.byzantine && !state.has_byzantine_node());
        let committers = state.nodes.iter().filter(|node| node.is_byzantine() || may_commit(node)).count();
        facts.is_past_watched(facts.frontier) && facts.decided != [true; 2] && committers + turns < QUORUM
    }

    /// Whether the quorum that it could be part of has formed already, or never can.
    fn is_spent(&self, state: &State, message: Message) -> bool {
        let facts = &state.facts;
        let (epoch, has_served) = match message {
            Message::RivalReady => return false,
            Message::Prepare(_) if self.has(Weakness::TrustsSilence) => return false,
            Message::Commit(_) if self.has(Weakness::MixesCommitsOfEpochs) => return false,
            Message::Prepare(claim) => (claim.epoch, facts.is_certified(claim.epoch, claim.batch)),
            Message::Commit(claim) => (claim.epoch, facts.decided[claim.batch as usize]),
            Message::Pass(epoch) => (epoch, false),
            Message::EpochChange { epoch, .. } | Message::Echo(epoch, _) => (epoch, facts.is_agreed(epoch)),
        };
        let may_send = |node: &Node| match message {
            Message::Prepare(_) | Message::Commit(_) => node.target() <= epoch && !facts.is_past_watched(node.stable),
            _ => node.target() <= epoch,
        };
        // An EPOCH-CHANGE serves only to bring about a quorum of ECHOs.
        let counts = |sent| match message {
            Message::EpochChange { .. } => matches!(sent, Message::Echo(its, _) if its == epoch),
            _ => sent == message,
        };
        let may_count = |node: &&Node| node.is_byzantine() || may_send(node) || node.has_sent(counts);
        // Each fault to come can free one more node of its promises.
        let faults = usize::from(self.wipes - facts.wipes) + usize::from(self.byzantine && !state.has_byzantine_node());
        let is_hopeless = state.nodes.iter().filter(may_count).count() + faults < QUORUM;
        has_served || (is_hopeless && !self.restart_forgets())
    }
}

impl State {
    /// A node that waits for an agreed epoch loses nothing by entering it, unless that would stop a READY. Of the
    /// epoch's start, it now matters only whether it is past the watched slot.
    fn close_agreed_epochs(&mut self) {
        for node in &mut self.nodes {
            let would_give_up_ready = self.facts.contested.is_some_and(|epoch| epoch < node.target());
            if !node.is_active() && self.facts.is_agreed(node.target()) && !would_give_up_ready {
                node.enter(node.target());
            }
        }
        let after_watched = self.facts.watched.map(|watched| watched + 1);
        for (config, epoch) in self.facts.configs.iter_mut().zip(0..) {
            if let Some(config) = config.as_mut().filter(|_| self.facts.contested != Some(epoch)) {
                config.start = after_watched.filter(|&after| after <= config.start).unwrap_or(0);
            }
        }
    }
}

impl Node {
    /// It still matters whether it has got as far as the contested epoch.
    fn forget_epoch_left(&mut self, contested: Option<Epoch>) {
        self.entered = contested.filter(|&epoch| epoch <= self.entered).unwrap_or(0);
        self.vote = None;
        if self.echoed >= self.left {
            self.left = 0;
        } else {
            self.echoed = 0;
        }
    }
}
