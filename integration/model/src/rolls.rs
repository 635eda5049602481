//! Who may vote at once: incarnations, rolls and cores, as in `mir/src/replica/standing.rs`.
//!
//! Old messages stay deliverable, so a blank on a roll can become any incarnation that has been born. The model fills
//! it in only when a testimony needs it. A roll that is closed or wiped keeps the choice that it had at that moment.
//!
//! No node is Byzantine here: while one is, no other may be wiped, and so none has anything to forget.

use std::fmt::{self, Display};

use stateright::{Model, Property};

use crate::{NODES, NodeId, QUORUM, name, others};

#[derive(Clone, Copy)]
pub struct Rolls {
    pub wipes: usize,
    pub weakness: Option<Weakness>,
}

/// A rule that is broken on purpose.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Weakness {
    /// Any Q-1 vouchers make a node new.
    NoCore,
    /// A node that votes after abstaining goes on noting incarnations.
    RollStaysOpen,
    /// Nodes that do not vote yet count among the Q-1 whose answers let a node abstain and then vote.
    AnyAnswerCounts,
}

/// Counts a node's wipes.
type Number = u8;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Incarnation(NodeId, Number);

/// That the first has the second on its roll.
type Entry = (Incarnation, Incarnation);

#[derive(Clone, Copy, Debug, PartialEq, Hash)]
enum Way {
    AsNew,
    AfterAbstaining,
}

#[derive(Clone, Debug, Default, PartialEq, Hash)]
struct Life {
    roll: [Option<Number>; NODES],
    votes: Option<Way>,
    /// Every node's incarnation at the moment when this roll was closed.
    closed_at: Option<[Number; NODES]>,
    wiped_at: Option<[Number; NODES]>,
}

#[derive(Clone, Debug, PartialEq, Hash)]
pub struct State {
    /// Each node's incarnations, the present one last.
    lives: [Vec<Life>; NODES],
}

#[derive(Clone, Debug, PartialEq)]
pub enum Step {
    Wipe(NodeId),
    /// With the entries that make up its core.
    VoteAsNew(NodeId, Vec<Entry>),
    /// With those that answered, and whom each noted by then if it had to.
    VoteAfterAbstaining(NodeId, Vec<(Incarnation, Option<Incarnation>)>),
}

impl State {
    fn present(&self, node: NodeId) -> Incarnation {
        Incarnation(node, self.lives[node].len() as Number - 1)
    }

    fn moment(&self) -> [Number; NODES] {
        std::array::from_fn(|node| self.present(node).1)
    }

    fn life(&self, Incarnation(node, number): Incarnation) -> &Life {
        &self.lives[node][usize::from(number)]
    }

    fn life_mut(&mut self, Incarnation(node, number): Incarnation) -> &mut Life {
        &mut self.lives[node][usize::from(number)]
    }

    fn is_voting(&self, node: NodeId) -> bool {
        self.life(self.present(node)).votes.is_some()
    }

    fn has_ever_voted(&self, node: NodeId) -> bool {
        self.lives[node].iter().any(|life| life.votes.is_some())
    }

    fn is_wiped(&self, node: NodeId) -> bool {
        self.lives[node].len() > 1
    }

    fn wipes(&self) -> usize {
        self.lives.iter().map(|lives| lives.len() - 1).sum()
    }

    /// The incarnations of `node` that lived to answer the asker. A testimony names the incarnation that it answers.
    fn witnesses(&self, node: NodeId, asker: Incarnation) -> impl Iterator<Item = Incarnation> {
        let has_met = move |&it: &Incarnation| self.life(it).wiped_at.is_none_or(|then| then[asker.0] >= asker.1);
        (0..=self.present(node).1).map(move |number| Incarnation(node, number)).filter(has_met)
    }

    fn may_vouch(&self, (witness, Incarnation(node, number)): Entry) -> bool {
        let life = self.life(witness);
        let was_born_in_time = life.closed_at.or(life.wiped_at).is_none_or(|then| then[node] >= number);
        life.roll[node].map_or(was_born_in_time, |first| first == number)
    }

    fn note(&mut self, (witness, Incarnation(node, number)): Entry) {
        self.life_mut(witness).roll[node] = Some(number);
    }

    /// Each way in which Q-1 of the witnesses can vouch for the member.
    fn vouchings(&self, member: Incarnation, witnesses: &[Incarnation]) -> Vec<Vec<Entry>> {
        let entries = witnesses.iter().filter(|witness| witness.0 != member.0).map(|&witness| (witness, member));
        pairs(&entries.filter(|&entry| self.may_vouch(entry)).collect::<Vec<_>>())
    }

    fn has_wiped_node_voting(&self, way: Way) -> bool {
        self.lives.iter().any(|lives| lives[1..].iter().any(|life| life.votes == Some(way)))
    }
}

impl Rolls {
    /// The fault assumption. No rule names a node, so the nodes are named in the order of their first wipes.
    fn may_wipe(&self, state: &State, node: NodeId) -> bool {
        let is_only_fault = others(node).all(|other| !state.is_wiped(other) || state.is_voting(other));
        state.wipes() < self.wipes && is_only_fault && (0..node).all(|earlier| state.is_wiped(earlier))
    }

    /// A core has one testimony from each member, and each member is on the rolls of Q-1 others.
    fn offer_cores(&self, state: &State, node: NodeId, steps: &mut Vec<Step>) {
        let asker = state.present(node);
        let one_or_none = |other| state.witnesses(other, asker).map(|it| vec![it]).chain([Vec::new()]).collect();
        for mut members in combinations(others(node).map(one_or_none)) {
            members.push(asker);
            let checked = members.iter().filter(|&&member| member == asker || self.weakness != Some(Weakness::NoCore));
            let cores = combinations(checked.map(|&member| state.vouchings(member, &members)));
            steps.extend(cores.into_iter().map(|entries| Step::VoteAsNew(node, entries)));
        }
    }

    /// Asking and abstaining look alike to the others, so the answers and the end of the wait are one step.
    fn offer_abstentions(&self, state: &State, node: NodeId, steps: &mut Vec<Step>) {
        let can_reach_checkpoint = (0..NODES).filter(|&voter| state.has_ever_voted(voter)).count() >= QUORUM;
        if !can_reach_checkpoint {
            return;
        }
        let asker = state.present(node);
        let counts =
            |&it: &Incarnation| state.life(it).votes.is_some() || self.weakness == Some(Weakness::AnyAnswerCounts);
        // Whoever answers has heard the asker, and so has noted it or an earlier incarnation.
        let answers = |witness: Incarnation| match state.life(witness) {
            life if life.roll[node].is_some() || life.closed_at.is_some() => vec![vec![(witness, None)]],
            _ => (0..=asker.1).map(|number| vec![(witness, Some(Incarnation(node, number)))]).collect(),
        };
        let answers_of = |&other: &NodeId| state.witnesses(other, asker).filter(counts).flat_map(answers).collect();
        for answerers in pairs(&others(node).collect::<Vec<_>>()) {
            let choices = combinations(answerers.iter().map(answers_of));
            steps.extend(choices.into_iter().map(|answers| Step::VoteAfterAbstaining(node, answers)));
        }
    }
}

impl Model for Rolls {
    type State = State;
    type Action = Step;

    fn init_states(&self) -> Vec<State> {
        vec![State { lives: std::array::from_fn(|_| vec![Life::default()]) }]
    }

    fn actions(&self, state: &State, steps: &mut Vec<Step>) {
        for node in 0..NODES {
            if self.may_wipe(state, node) {
                steps.push(Step::Wipe(node));
            }
            if !state.is_voting(node) {
                self.offer_cores(state, node, steps);
                self.offer_abstentions(state, node, steps);
            }
        }
    }

    fn next_state(&self, before: &State, step: Step) -> Option<State> {
        let (mut state, now) = (before.clone(), before.moment());
        match step {
            Step::Wipe(node) => {
                state.life_mut(before.present(node)).wiped_at = Some(now);
                state.lives[node].push(Life::default());
            }
            Step::VoteAsNew(node, entries) => {
                entries.into_iter().for_each(|entry| state.note(entry));
                state.life_mut(before.present(node)).votes = Some(Way::AsNew);
            }
            Step::VoteAfterAbstaining(node, answers) => {
                let entries = answers.into_iter().filter_map(|(witness, noted)| Some((witness, noted?)));
                entries.for_each(|entry| state.note(entry));
                let life = state.life_mut(before.present(node));
                life.votes = Some(Way::AfterAbstaining);
                life.closed_at = Some(now).filter(|_| self.weakness != Some(Weakness::RollStaysOpen));
            }
        }
        Some(state)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        vec![
            Property::<Self>::always("no node that has voted passes as new", |_, state| {
                let ways = |node: NodeId| state.lives[node].iter().filter_map(|life| life.votes);
                (0..NODES).all(|node| ways(node).skip(1).all(|way| way != Way::AsNew))
            }),
            Property::<Self>::sometimes("all vote after the last wipe", |model, state| {
                state.wipes() == model.wipes && (0..NODES).all(|node| state.is_voting(node))
            }),
            Property::<Self>::sometimes("a wiped node votes as new", |_, state| {
                state.has_wiped_node_voting(Way::AsNew)
            }),
            Property::<Self>::sometimes("a wiped node votes after abstaining", |_, state| {
                state.has_wiped_node_voting(Way::AfterAbstaining)
            }),
        ]
    }

    fn format_step(&self, state: &State, step: Step) -> Option<String> {
        Some(match step {
            Step::Wipe(node) => format!("{} is wiped", state.present(node)),
            Step::VoteAsNew(node, entries) => {
                let entries: Vec<_> = entries.iter().map(|(witness, noted)| format!("{witness} has {noted}")).collect();
                format!("{} votes as new. On their rolls, {}", state.present(node), entries.join(", "))
            }
            Step::VoteAfterAbstaining(node, answers) => {
                let answerers: Vec<_> = answers.iter().map(|(witness, _)| witness.to_string()).collect();
                format!("{} votes after abstaining. {} had answered", state.present(node), answerers.join(" and "))
            }
        })
    }
}

impl Display for Rolls {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "Rolls, wipes: {}", self.wipes)
    }
}

impl Display for Incarnation {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}{}", name(self.0), self.1 + 1)
    }
}

/// Each choice of Q-1 items, which at n = 4 is two.
fn pairs<T: Copy>(items: &[T]) -> Vec<Vec<T>> {
    let with_later = |first: usize| items[first + 1..].iter().map(move |&second| vec![items[first], second]);
    (0..items.len()).flat_map(with_later).collect()
}

/// Each way to take one option from every list, with the options joined.
fn combinations<T: Copy>(lists: impl Iterator<Item = Vec<Vec<T>>>) -> Vec<Vec<T>> {
    lists.fold(vec![Vec::new()], |heads, options| {
        heads.iter().flat_map(|head| options.iter().map(move |option| [&head[..], option].concat())).collect()
    })
}
