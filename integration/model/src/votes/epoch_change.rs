//! EPOCH-CHANGE, NEW-EPOCH and ECHO. Any primary may send anything, so a node echoes whatever its own checks allow.

use super::state::{Account, Config, Message, Node, State};
use super::{Step, Votes, WINDOW, Weakness};
use crate::types::{BATCHES, Batch, Epoch, Slot};
use crate::{NodeId, QUORUM};

impl Votes {
    pub(super) fn offer_epoch_changes(&self, state: &State, id: NodeId, steps: &mut Vec<Step>) {
        let node = &state.nodes[id];
        for epoch in node.target().max(node.entered + 1)..self.epochs {
            // `count_ready`. A READY only repeats that a quorum echoed.
            if state.facts.config(epoch).is_some() {
                steps.push(Step::Enter(id, epoch));
            }
            if state.facts.is_agreed(epoch) {
                continue;
            }
            // A hand-over needs no timeout to go wrong, and its refutation is found sooner without any.
            if epoch > node.target() && !self.has(Weakness::GraciousEchoBindsNobody) {
                steps.push(Step::Leave(id, epoch));
            }
            // `may_echo`.
            if epoch > node.echoed {
                self.offer_echoes(state, id, epoch, steps);
            }
        }
    }

    /// To echo a configuration that never wins is no more than to leave, so only those that may win are followed.
    fn offer_echoes(&self, state: &State, id: NodeId, epoch: Epoch, steps: &mut Vec<Step>) {
        let node = &state.nodes[id];
        let mut configs = state.echoed_configs(epoch);
        let followed = if state.facts.contested == Some(epoch) { 2 } else { 1 };
        if configs.len() < followed {
            let unused_leaders = configs.first().map_or(0, |first| 1 - first.leaders);
            configs.extend(self.all_configs(state, epoch, unused_leaders));
        }
        let is_valid =
            |config: &Config| self.justifies(state, node, epoch, config) || self.follows(state, node, config);
        steps.extend(configs.into_iter().filter(is_valid).map(|config| Step::Echo(id, epoch, config)));
    }

    fn all_configs(&self, state: &State, epoch: Epoch, leaders: u8) -> Vec<Config> {
        let mut configs = Vec::new();
        for start in (0..=state.facts.frontier).rev() {
            let mut add = |carried, ends: &[Slot]| {
                configs.extend(self.ends(epoch, ends).map(|end| Config { start, carried, end, leaders }));
            };
            let (after_none, after_one) = (start + WINDOW, start + 1 + WINDOW);
            if state.facts.watched == Some(start) {
                add(None, &[after_none]);
                BATCHES.into_iter().for_each(|batch| add(Some(batch), &[after_one]));
            } else {
                add(None, &[after_none, after_one]);
            }
        }
        configs
    }

    /// No end, and those of `ends` after which the bounds leave room for a gracious change.
    pub(super) fn ends(&self, epoch: Epoch, ends: &[Slot]) -> impl Iterator<Item = Option<Slot>> {
        let has_successor = self.ephemeral && epoch + 1 < self.epochs;
        let ends = ends.iter().filter(move |&&end| has_successor && end < self.slots);
        ends.copied().map(Some).chain([None])
    }

    /// `check_justification`.
    fn justifies(&self, state: &State, node: &Node, epoch: Epoch, config: &Config) -> bool {
        let newest_certificate = |batch: Batch| (0..epoch).rfind(|&earlier| state.facts.is_certified(earlier, batch));
        let proven = config.carried.and_then(newest_certificate);
        if config.carried.is_some() && proven.is_none() {
            return false;
        }
        let honours = |account| match account {
            _ if state.facts.is_past_watched(config.start) => true,
            Account::Unprepared => true,
            Account::Prepared(_) if self.has(Weakness::CarriesOlderCertificate) => proven.is_some(),
            Account::Prepared(claim) => proven >= Some(claim.epoch),
            Account::BehindCheckpoint => false,
        };
        // The check that keeps the promises which a wiped node has forgotten.
        let is_stale = |claimed_stable: Slot| {
            claimed_stable + WINDOW < node.stable.max(config.start) && !self.has(Weakness::EchoesStaleChanges)
        };
        let supports = |message| match message {
            Message::EpochChange { epoch: its, account, wiped_at } => {
                its == epoch && honours(account) && !wiped_at.is_some_and(is_stale)
            }
            _ => false,
        };
        // No EPOCH-CHANGE of a justification names a checkpoint past the start.
        !is_stale(config.start) && state.senders(supports) >= QUORUM
    }

    /// `on_gracious_epoch` and `change_graciously`, in `succession.rs`. The model has no leaders, so any later
    /// epoch may be the successor, and another one for each node. That covers whatever a lone leader names in
    /// `hand_over`, and however early: a NEW-EPOCH binds nobody until it is echoed.
    fn follows(&self, state: &State, node: &Node, config: &Config) -> bool {
        let Some(end) = state.facts.config(node.entered).and_then(|present| present.end) else { return false };
        let starts_at_end = config.start == end || self.has(Weakness::GraciousStartsAnywhere);
        let carries_nothing = config.carried.is_none() && config.end.is_none_or(|end| end == config.start + WINDOW);
        node.is_active() && state.facts.frontier >= end && starts_at_end && carries_nothing
    }

    /// `echo`. A justification brings the checkpoint at which it starts; a gracious change brings none.
    pub(super) fn echo(&self, state: &mut State, id: NodeId, epoch: Epoch, config: Config) {
        let node = &state.nodes[id];
        let may_be_gracious = node.is_active() && state.facts.config(node.entered).is_some_and(|it| it.end.is_some());
        if !may_be_gracious {
            state.stabilize(id, config.start);
        }
        if !(may_be_gracious && self.has(Weakness::GraciousEchoBindsNobody)) {
            state.nodes[id].echoed = epoch;
        }
        state.nodes[id].send(Message::Echo(epoch, config));
    }

    /// `on_echo` and `ready`. A wiped node may echo twice in one epoch, so two configurations can each get a quorum of
    /// ECHOs. The READY round must then stop the second: a node that has entered the epoch sends no other READY for
    /// it. Any other node may, since a restart forgets a READY.
    pub(super) fn count_echoes(&self, state: &mut State) {
        let mut facts = state.facts.clone();
        let mut rivalled = None;
        for message in state.messages() {
            if let Message::Echo(epoch, config) = message
                && state.has_quorum(message)
            {
                let is_change = |sent| matches!(sent, Message::EpochChange { epoch: its, .. } if its == epoch);
                facts.gracious |= self.ephemeral && state.senders(is_change) < QUORUM;
                if *facts.configs[usize::from(epoch)].get_or_insert(config) != config {
                    rivalled = Some(epoch);
                }
            }
        }
        state.facts = facts;
        let may_be_ready =
            |node: &&mut Node| !node.is_byzantine() && rivalled.is_some_and(|epoch| node.entered < epoch);
        state.nodes.iter_mut().filter(may_be_ready).for_each(|node| node.send(Message::RivalReady));
    }
}

impl State {
    pub(super) fn echoed_configs(&self, epoch: Epoch) -> Vec<Config> {
        let mut configs = Vec::new();
        for message in self.messages() {
            match message {
                Message::Echo(its, config) if its == epoch && !configs.contains(&config) => configs.push(config),
                _ => {}
            }
        }
        configs
    }

    /// `leave_for` and `send_epoch_change`. A node may time out at any moment.
    pub(super) fn leave(&mut self, id: NodeId, epoch: Epoch) {
        let node = &mut self.nodes[id];
        let account = match node.certificate {
            _ if self.facts.is_past_watched(node.stable) => Account::BehindCheckpoint,
            Some(claim) => Account::Prepared(claim),
            None => Account::Unprepared,
        };
        node.left = epoch;
        node.send(Message::EpochChange { epoch, account, wiped_at: None });
    }
}

impl Node {
    /// `enter`.
    pub(super) fn enter(&mut self, epoch: Epoch) {
        (self.entered, self.left, self.echoed, self.vote) = (epoch, 0, 0, None);
    }
}
