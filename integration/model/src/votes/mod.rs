//! Slots, epochs, restarts and wipes. The files bear the names of those in `mir/src/replica` that they model;
//! `epoch_change` also covers `succession.rs`, and `recover` covers `standing.rs`.
//!
//! Agreement is a claim about one slot, so each run follows one slot, any one, in full. Of the other slots it keeps
//! only who voted in which epoch. Every node begins as a voter and every wiped node abstains: `rolls` shows that a
//! node which votes at once has never voted, and such a node is merely a slow one.

mod agree;
mod epoch_change;
mod recover;
mod state;
mod tidy;
mod trace;

use stateright::{Model, Property};

use self::state::{Config, Message, Standing, State};
use crate::types::{Batch, Epoch, Slot};
use crate::{NODES, NodeId};

/// How far past its stable checkpoint a node votes. It is also the checkpoint period and an ephemeral epoch's length.
const WINDOW: Slot = 1;

#[derive(Clone, Copy)]
pub struct Votes {
    pub slots: Slot,
    pub epochs: Epoch,
    /// Each wiped node votes again before the next fault.
    pub wipes: u8,
    /// Whether a node turns Byzantine as soon as the wipes are over.
    pub byzantine: bool,
    /// Whether epochs may be ephemeral, the first included, and so end in a gracious change.
    pub ephemeral: bool,
    /// Lets two configurations compete for an epoch, to check that only one wins, and watches no slot. The other
    /// cases rely on that result.
    pub rivals: bool,
    pub weakness: Option<Weakness>,
}

/// A rule that is broken on purpose.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Weakness {
    /// A wiped node votes at once, unless one of Q-1 answers shows its own PREPARE.
    TrustsSilence,
    /// A wiped node abstains for only so many windows.
    MutedFor(Slot),
    EchoesStaleChanges,
    MixesCommitsOfEpochs,
    CarriesOlderCertificate,
    GraciousStartsAnywhere,
    /// A node that has echoed a gracious epoch may still join one that it skips.
    GraciousEchoBindsNobody,
    RestartForgetsVote,
    RestartForgetsCertificate,
    RestartForgetsLeaving,
    RestartForgetsEcho,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Step {
    /// Makes the first undecided slot the one that is followed in full.
    Watch,
    Prepare(NodeId, Batch),
    Commit(NodeId, Batch),
    /// PREPARE and COMMIT for the first undecided slot, if that is not watched.
    Pass(NodeId),
    Leave(NodeId, Epoch),
    Echo(NodeId, Epoch, Config),
    Enter(NodeId, Epoch),
    Restart(NodeId),
    Wipe(NodeId),
    TurnByzantine(NodeId),
}

impl Votes {
    fn has(&self, weakness: Weakness) -> bool {
        self.weakness == Some(weakness)
    }

    fn is_past_wipes(&self, state: &State) -> bool {
        state.facts.wipes == self.wipes && !state.has_muted_node()
    }

    fn one_batch(&self) -> Vec<Property<Self>> {
        let mut properties = vec![
            Property::<Self>::always("no slot is decided with two batches", |_, state| {
                state.facts.decided != [true; 2]
            }),
            Property::<Self>::sometimes("a batch is carried into the last epoch and prepared there", |model, state| {
                let (facts, last) = (&state.facts, model.epochs - 1);
                let carried = facts.config(last).and_then(|config| config.carried);
                carried.is_some_and(|batch| facts.is_certified(last, batch))
            }),
        ];
        if self.wipes > 0 {
            properties.push(Property::<Self>::sometimes("every wiped node votes again", |model, state| {
                model.is_past_wipes(state) && state.nodes.iter().all(|node| node.is_byzantine() || node.vote.is_some())
            }));
        }
        properties
    }

    fn one_configuration() -> Vec<Property<Self>> {
        vec![
            Property::<Self>::always("no epoch has two configurations", |_, state| {
                !state.has_quorum(Message::RivalReady)
            }),
            Property::<Self>::sometimes("the last epoch begins despite a rival configuration", |model, state| {
                let last = model.epochs - 1;
                state.facts.config(last).is_some() && state.echoed_configs(last).len() > 1
            }),
        ]
    }
}

impl Model for Votes {
    type State = State;
    type Action = Step;

    fn init_states(&self) -> Vec<State> {
        let contested: Vec<_> = if self.rivals { (1..self.epochs).map(Some).collect() } else { vec![None] };
        let firsts = self.ends(0, &[WINDOW]).map(|end| Config { start: 0, carried: None, end, leaders: 0 });
        firsts.flat_map(|first| contested.iter().map(move |&epoch| State::new(first, epoch))).collect()
    }

    fn actions(&self, state: &State, steps: &mut Vec<Step>) {
        // A Byzantine node can act as a correct one, so nothing is lost if it turns at the first chance.
        if self.byzantine && !state.has_byzantine_node() && self.is_past_wipes(state) {
            return steps.extend((0..NODES).map(Step::TurnByzantine));
        }
        if !self.rivals && state.may_watch() {
            steps.push(Step::Watch);
        }
        for id in (0..NODES).filter(|&id| state.nodes[id].standing == Standing::Voting) {
            self.offer_votes(state, id, steps);
            self.offer_epoch_changes(state, id, steps);
            self.offer_crashes(state, id, steps);
        }
    }

    fn next_state(&self, before: &State, step: Step) -> Option<State> {
        let mut state = before.clone();
        match step {
            Step::Watch => state.facts.watched = Some(state.facts.frontier),
            Step::Prepare(id, batch) => state.prepare(id, batch),
            Step::Commit(id, batch) => state.commit(id, batch),
            Step::Pass(id) => state.pass(id),
            Step::Leave(id, epoch) => state.leave(id, epoch),
            Step::Echo(id, epoch, config) => self.echo(&mut state, id, epoch, config),
            Step::Enter(id, epoch) => state.nodes[id].enter(epoch),
            Step::Restart(id) => self.restart(&mut state.nodes[id]),
            Step::Wipe(id) => self.wipe(&mut state, id),
            Step::TurnByzantine(id) => state.turn_byzantine(id),
        }
        self.count_votes(&mut state);
        self.count_echoes(&mut state);
        state.review_standings();
        self.tidy(&mut state);
        Some(state)
    }

    fn within_boundary(&self, state: &State) -> bool {
        self.weakness.is_some() || (self.has_room_for_wipes(state) && !self.is_watched_slot_settled(state))
    }

    fn properties(&self) -> Vec<Property<Self>> {
        let mut properties = if self.rivals { Self::one_configuration() } else { self.one_batch() };
        properties.push(Property::<Self>::sometimes(
            "every fault happens and every slot is decided",
            |model, state| {
                model.is_past_wipes(state)
                    && state.has_byzantine_node() == model.byzantine
                    && state.facts.frontier == model.slots
            },
        ));
        if self.ephemeral {
            properties.push(Property::<Self>::sometimes("a gracious epoch begins", |_, state| state.facts.gracious));
        }
        if self.ephemeral && self.epochs > 2 {
            properties.push(Property::<Self>::sometimes(
                "a hand-over skips an epoch that a node echoed",
                |_, state| {
                    let facts = &state.facts;
                    let has_skipped = facts.gracious && facts.config(1).is_none() && facts.config(2).is_some();
                    has_skipped && state.nodes.iter().any(|node| node.echoed == 1)
                },
            ));
        }
        properties
    }

    fn format_step(&self, before: &State, step: Step) -> Option<String> {
        Some(trace::describe(before, step, &self.next_state(before, step)?))
    }
}
