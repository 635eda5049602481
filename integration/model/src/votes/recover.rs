//! Restarts, wipes, and turning Byzantine.

use super::state::{Message, Node, Standing, State};
use super::{Step, Votes, WINDOW, Weakness};
use crate::types::{Claim, Slot};
use crate::{NodeId, QUORUM, others};

/// One window by which the old incarnation may have been ahead, one in which it voted, one until its EPOCH-CHANGE is
/// stale to every voter, and one until that slot is behind the checkpoint.
const MUTED_WINDOWS: Slot = 4;

impl Votes {
    pub(super) fn offer_crashes(&self, state: &State, id: NodeId, steps: &mut Vec<Step>) {
        if self.restart_forgets() {
            steps.push(Step::Restart(id));
        }
        // A node that abstains to the end is only a silent one.
        let is_only_fault = !state.has_muted_node() && !state.has_byzantine_node();
        if state.facts.wipes < self.wipes && is_only_fault && self.muted_until(state, id) < self.slots {
            steps.push(Step::Wipe(id));
        }
    }

    /// Whether each wiped node can still come back to vote on a slot. A run with fewer wipes is another case's.
    pub(super) fn has_room_for_wipes(&self, state: &State) -> bool {
        let until = |node: &Node| if let Standing::Muted(until) = node.standing { until } else { 0 };
        let next_wipe = state.nodes.iter().map(until).fold(state.facts.frontier, Slot::max);
        // An answer names a checkpoint at most a window behind the newest.
        let shortest_wait = (MUTED_WINDOWS - 1) * WINDOW;
        let wipes_left = self.wipes - state.facts.wipes;
        wipes_left == 0 || next_wipe + wipes_left * shortest_wait < self.slots
    }

    /// A node's whole state is in its log, so with every record replayed a restart changes nothing and is no step.
    pub(super) fn restart_forgets(&self) -> bool {
        use Weakness::{RestartForgetsCertificate, RestartForgetsEcho, RestartForgetsLeaving, RestartForgetsVote};
        matches!(
            self.weakness,
            Some(RestartForgetsVote | RestartForgetsCertificate | RestartForgetsLeaving | RestartForgetsEcho)
        )
    }

    /// `replay`, without one kind of record.
    pub(super) fn restart(&self, node: &mut Node) {
        match self.weakness {
            Some(Weakness::RestartForgetsVote) => node.vote = None,
            Some(Weakness::RestartForgetsCertificate) => node.certificate = None,
            Some(Weakness::RestartForgetsLeaving) => node.left = 0,
            Some(Weakness::RestartForgetsEcho) => node.echoed = 0,
            _ => {}
        }
    }

    pub(super) fn wipe(&self, state: &mut State, id: NodeId) {
        let mut node = Node { standing: Standing::Muted(self.muted_until(state, id)), ..Node::default() };
        for mut message in state.nodes[id].sent.iter().copied() {
            if let Message::EpochChange { wiped_at, .. } = &mut message {
                wiped_at.get_or_insert(state.facts.frontier);
            }
            node.send(message);
        }
        state.nodes[id] = node;
        state.facts.wipes += 1;
    }

    /// `on_testimony` and `review_standing`. The Q-1 nodes that know least answer, and at once: that is the shortest
    /// wait, and a longer one is only silence.
    fn muted_until(&self, state: &State, id: NodeId) -> Slot {
        let windows = match self.weakness {
            Some(Weakness::TrustsSilence) => return state.muted_until_if_silence_is_trusted(id),
            Some(Weakness::MutedFor(windows)) => windows,
            _ => MUTED_WINDOWS,
        };
        let mut checkpoints: Vec<_> = others(id).map(|other| state.nodes[other].stable).collect();
        checkpoints.sort_unstable();
        let newest_answer = checkpoints[QUORUM - 2];
        newest_answer + windows * WINDOW
    }

    /// If silence is trusted, a fourth PREPARE matters: a certificate can then lack the signature of any one node.
    /// It must come before every COMMIT, so that this holds for each certificate.
    pub(super) fn is_spare_prepare_of_use(&self, state: &State, claim: Claim) -> bool {
        self.has(Weakness::TrustsSilence)
            && !state.facts.decided[claim.batch as usize]
            && !state.messages().any(|message| message == Message::Commit(claim))
    }
}

impl State {
    /// A node may have missed any PREPARE that its certificate can do without. This looks at the watched slot alone,
    /// so it is for cases of one slot.
    fn muted_until_if_silence_is_trusted(&self, id: NodeId) -> Slot {
        let signers =
            |claim| others(id).filter(move |&other| self.nodes[other].sent.contains(&Message::Prepare(claim)));
        let may_show_nothing =
            |&other: &NodeId| self.nodes[other].certificate.is_none_or(|claim| signers(claim).count() >= QUORUM);
        let silent_answers = others(id).filter(may_show_nothing).count();
        if silent_answers >= QUORUM - 1 { 0 } else { self.facts.watched.unwrap_or_default() + WINDOW }
    }

    /// `review_standing`.
    pub(super) fn review_standings(&mut self) {
        for node in &mut self.nodes {
            match node.standing {
                Standing::Muted(until) if until <= self.facts.frontier => {
                    (node.standing, node.stable) = (Standing::Voting, until);
                }
                _ => {}
            }
        }
    }

    pub(super) fn turn_byzantine(&mut self, id: NodeId) {
        self.nodes[id] = Node { standing: Standing::Byzantine, ..Node::default() };
    }
}
