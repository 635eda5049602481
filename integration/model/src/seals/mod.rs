//! Early signatures, as in `chain/src/chain/foresight.rs`.
//!
//! A block's hash covers the slots before it, so a run follows two slots at once. To afford that, it takes from `votes`
//! that an epoch has one configuration, and skips the PREPARE round. The last node is Byzantine from the start, and
//! has sent all that it can sign.

mod agree;
mod epoch_change;
mod sign;
mod state;
mod tidy;
mod trace;

use stateright::{Model, Property};

use self::state::{CORRECT, Config, Slot, State};
use crate::NodeId;
use crate::types::{Batch, Epoch};

#[derive(Clone, Copy)]
pub struct Seals {
    /// One or two.
    pub slots: Slot,
    pub epochs: Epoch,
    /// Whether an epoch may end after the first slot, and so in a gracious change.
    pub ephemeral: bool,
    pub weakness: Option<Weakness>,
}

/// A rule that is broken on purpose.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Weakness {
    OmitsEpoch,
    /// For an earlier slot, a node needs no certificate of its own.
    BuildsOnPrepare,
    /// For an earlier slot, a certificate of any epoch will do.
    BuildsOnOldCertificate,
    /// `BlockValidation` is met by f+1 consenters, and `allows_early_seals` does not mind.
    SealsBelowQuorum,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Step {
    Commit(NodeId, Slot, Batch),
    Leave(NodeId, Epoch),
    EchoGraciously(NodeId, Epoch),
    Begin(Epoch, Config),
    Enter(NodeId, Epoch),
}

impl Seals {
    fn has(&self, weakness: Weakness) -> bool {
        self.weakness == Some(weakness)
    }

    /// Nodes sign before the COMMITs are counted, so that a seal can be told to be early, and again on the outcome.
    fn take(&self, before: &State, step: Step) -> State {
        let mut state = before.clone();
        match step {
            Step::Commit(id, slot, batch) => state.commit(id, slot, batch),
            Step::Leave(id, epoch) => state.nodes[id].leave(epoch),
            Step::EchoGraciously(id, epoch) => state.nodes[id].echo_graciously(epoch),
            Step::Begin(epoch, config) => state.facts.configs[usize::from(epoch)] = Some(config),
            Step::Enter(id, epoch) => state.nodes[id].epoch = epoch,
        }
        self.sign_early(&mut state);
        if state.count_commits() {
            self.sign_early(&mut state);
        }
        state
    }
}

impl Model for Seals {
    type State = State;
    type Action = Step;

    fn init_states(&self) -> Vec<State> {
        self.with_any_end(0, Config::default()).map(State::new).collect()
    }

    fn actions(&self, state: &State, steps: &mut Vec<Step>) {
        for id in 0..CORRECT {
            self.offer_commits(state, id, steps);
            self.offer_epoch_changes(state, id, steps);
        }
        self.offer_epochs(state, steps);
        // One run refutes a weakened rule, and the search for it is short if the second slot is decided at once.
        if self.weakness.is_some() && self.slots == 2 && !state.facts.has_decision(1) {
            steps.retain(|step| matches!(step, Step::Commit(_, 1, _)));
        }
    }

    fn next_state(&self, before: &State, step: Step) -> Option<State> {
        let mut state = self.take(before, step);
        self.tidy(&mut state);
        Some(state)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        let mut properties = vec![
            Property::<Self>::always("no block off the decided chain can be sealed", |model, state| {
                !model.sealable(state).any(|block| state.facts.contradicts(block))
            }),
            Property::<Self>::sometimes("the last block is sealed early in the last epoch", |_, state| {
                state.facts.sealed_early
            }),
        ];
        // A node that catches up takes a seal for a decision. A weakened rule must do worse than break that: fork.
        if self.weakness.is_none() {
            properties.push(Property::<Self>::always("a seal shows that its slots are decided", |model, state| {
                model.sealable(state).all(|block| state.facts.has_decided(block))
            }));
        }
        if self.ephemeral {
            properties.push(Property::<Self>::sometimes("a gracious epoch seals early", |model, state| {
                state.facts.sealed_early && state.facts.config(model.epochs - 1).is_some_and(|it| it.gracious)
            }));
        }
        properties
    }

    fn format_step(&self, before: &State, step: Step) -> Option<String> {
        Some(self.describe(before, step))
    }
}
