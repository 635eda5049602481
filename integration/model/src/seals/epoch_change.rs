//! Both kinds of epoch change, with the broadcast of the configuration as one step.

use super::state::{BySlot, Config, Message, Node, Slot, State};
use super::{Seals, Step};
use crate::types::{BATCHES, Batch, Claim, Epoch};
use crate::{NodeId, QUORUM};

impl Seals {
    pub(super) fn offer_epoch_changes(&self, state: &State, id: NodeId, steps: &mut Vec<Step>) {
        let (node, facts) = (&state.nodes[id], &state.facts);
        let mut later = node.epoch + 1..self.epochs;
        // `change_graciously`. A lone leader may name any later epoch, and another one to each node.
        if facts.config(node.epoch).is_some_and(|it| it.ephemeral) && facts.has_decision(0) {
            let open = later.clone().filter(|&epoch| facts.config(epoch).is_none());
            steps.extend(open.map(|epoch| Step::EchoGraciously(id, epoch)));
        }
        // To skip an epoch is to pass through it with all messages lost.
        if let Some(next) = later.next() {
            steps.push(if facts.config(next).is_some() { Step::Enter(id, next) } else { Step::Leave(id, next) });
        }
    }

    pub(super) fn offer_epochs(&self, state: &State, steps: &mut Vec<Step>) {
        let choices = [None, Some(BATCHES[0]), Some(BATCHES[1])];
        for epoch in (1..self.epochs).filter(|&epoch| state.facts.config(epoch).is_none()) {
            if state.senders(|sent| sent == Message::GraciousEcho(epoch)) >= QUORUM {
                steps.push(Step::Begin(epoch, Config { gracious: true, ..Config::default() }));
            }
            let all = choices.into_iter().flat_map(|first| choices.map(|second| [first, second]));
            for carried in all.filter(|&carried| state.justifies(epoch, carried)) {
                let configs = self.with_any_end(epoch, Config { carried, ..Config::default() });
                steps.extend(configs.map(|config| Step::Begin(epoch, config)));
            }
        }
    }

    /// An epoch cannot end before a slot that it carries.
    pub(super) fn with_any_end(&self, epoch: Epoch, config: Config) -> impl Iterator<Item = Config> {
        let may_end = self.ephemeral && epoch + 1 < self.epochs && config.carried[1].is_none();
        [config].into_iter().chain(may_end.then_some(Config { ephemeral: true, ..config }))
    }
}

impl State {
    /// `check_justification`.
    fn justifies(&self, epoch: Epoch, carried: BySlot<Batch>) -> bool {
        let proven: BySlot<Epoch> = std::array::from_fn(|slot| {
            carried[slot].and_then(|batch| (0..epoch).rfind(|&it| self.facts.certified(it, slot) == Some(batch)))
        });
        let honours = |(slot, claim): (Slot, Option<Claim>)| proven[slot] >= claim.map(|claim| claim.epoch);
        let supports = |message| match message {
            Message::EpochChange(its, claims) => its == epoch && claims.into_iter().enumerate().all(honours),
            _ => false,
        };
        carried.map(|it| it.is_some()) == proven.map(|it| it.is_some()) && self.senders(supports) >= QUORUM
    }
}

impl Node {
    /// `leave_for`. A node may time out at any moment.
    pub(super) fn leave(&mut self, epoch: Epoch) {
        self.epoch = epoch;
        self.send(Message::EpochChange(epoch, self.certificates));
    }

    /// `echo`.
    pub(super) fn echo_graciously(&mut self, epoch: Epoch) {
        self.epoch = epoch;
        self.send(Message::GraciousEcho(epoch));
    }
}
