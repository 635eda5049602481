//! PREPARE, COMMIT and checkpoints.

use super::state::{Config, Message, State};
use super::{Step, Votes, Weakness};
use crate::types::{BATCHES, Batch, Claim, Slot};
use crate::{NodeId, QUORUM};

impl Config {
    fn lasts_until(&self, slot: Slot) -> bool {
        self.end.is_none_or(|end| slot < end)
    }

    /// `resume_voting` accepts the carried batch, and `consider` any batch for an open slot.
    fn accepts(&self, watched: Slot, batch: Batch) -> bool {
        self.start <= watched && self.carried.map_or(self.lasts_until(watched), |carried| carried == batch)
    }
}

impl Votes {
    /// `may_vote`, `sign_vote` and `try_commit`. A vote that would only add to a full quorum is left out.
    pub(super) fn offer_votes(&self, state: &State, id: NodeId, steps: &mut Vec<Step>) {
        let (node, facts) = (&state.nodes[id], &state.facts);
        let epoch = node.entered;
        let Some(config) = facts.config(epoch).filter(|_| node.is_active()) else { return };
        if self.is_frontier_unwatched(state) && config.lasts_until(facts.frontier) {
            steps.extend((!node.sent.contains(&Message::Pass(epoch))).then_some(Step::Pass(id)));
        }
        let Some(watched) = facts.watched.filter(|&watched| node.stable <= watched) else { return };
        for batch in BATCHES {
            let claim = Claim { epoch, batch };
            let is_certified = facts.is_certified(epoch, batch);
            let is_of_use = !is_certified || self.is_spare_prepare_of_use(state, claim);
            if node.vote.is_none() && config.accepts(watched, batch) && is_of_use && self.is_proposed(state, claim) {
                steps.push(Step::Prepare(id, batch));
            }
            let is_prepared = node.certificate.is_some_and(|held| held.epoch >= epoch);
            let may_count_on_others = node.vote == Some(batch) || !self.is_plain_refutation();
            if is_certified && !is_prepared && may_count_on_others && !facts.decided[batch as usize] {
                steps.push(Step::Commit(id, batch));
            }
        }
    }

    /// A refutation without a Byzantine node should be one that real nodes can run. So its leaders propose one batch,
    /// and no node builds a certificate on a PREPARE of its own that it has forgotten.
    fn is_plain_refutation(&self) -> bool {
        self.weakness.is_some() && !self.byzantine
    }

    /// A run that has watched no other slot must watch the last.
    fn is_frontier_unwatched(&self, state: &State) -> bool {
        let frontier = state.facts.frontier;
        let is_last = frontier + 1 == self.slots;
        frontier < self.slots && state.facts.watched.map_or(self.rivals || !is_last, |watched| watched < frontier)
    }

    /// Every leader may propose both batches, as a Byzantine or wiped one can. The first to be named is called X.
    fn is_proposed(&self, state: &State, Claim { epoch, batch }: Claim) -> bool {
        let is_prepare = |message| matches!(message, Message::Prepare(_));
        let is_first = !state.facts.has_certificates()
            && state.nodes.iter().all(|node| node.vote.is_none() && !node.has_sent(is_prepare));
        if is_first {
            return batch == Batch::X;
        }
        let rival = batch.rival();
        let has_rival = || {
            state.facts.is_certified(epoch, rival)
                || state.nodes.iter().any(|node| node.entered == epoch && node.vote == Some(rival))
                || state.messages().any(|message| message == Message::Prepare(Claim { epoch, batch: rival }))
        };
        !(self.is_plain_refutation() && has_rival())
    }

    /// `SlotState::certify` and `SlotState::outcome`.
    pub(super) fn count_votes(&self, state: &mut State) {
        let mut facts = state.facts.clone();
        let mut is_frontier_decided = false;
        for message in state.messages() {
            match message {
                Message::Prepare(claim) if state.has_quorum(message) => facts.certify(claim),
                Message::Commit(claim) if self.is_committed(state, claim) => {
                    facts.decided[claim.batch as usize] = true;
                    is_frontier_decided |= facts.watched == Some(facts.frontier);
                }
                Message::Pass(_) => is_frontier_decided |= state.has_quorum(message),
                _ => {}
            }
        }
        state.facts = facts;
        if is_frontier_decided {
            state.facts.frontier += 1;
            state.drop_messages(|message| matches!(message, Message::Pass(_)));
        }
    }

    fn is_committed(&self, state: &State, claim: Claim) -> bool {
        if self.has(Weakness::MixesCommitsOfEpochs) {
            return state.senders(|sent| matches!(sent, Message::Commit(any) if any.batch == claim.batch)) >= QUORUM;
        }
        state.has_quorum(Message::Commit(claim))
    }
}

impl State {
    pub(super) fn may_watch(&self) -> bool {
        self.facts.watched.is_none() && !self.messages().any(|message| matches!(message, Message::Pass(_)))
    }

    pub(super) fn prepare(&mut self, id: NodeId, batch: Batch) {
        self.stabilize(id, self.facts.watched.unwrap_or_default());
        let node = &mut self.nodes[id];
        node.vote = Some(batch);
        node.send(Message::Prepare(Claim { epoch: node.entered, batch }));
    }

    pub(super) fn commit(&mut self, id: NodeId, batch: Batch) {
        self.stabilize(id, self.facts.watched.unwrap_or_default());
        let node = &mut self.nodes[id];
        let claim = Claim { epoch: node.entered, batch };
        node.certificate = Some(claim);
        node.send(Message::Commit(claim));
    }

    pub(super) fn pass(&mut self, id: NodeId) {
        self.stabilize(id, self.facts.frontier);
        let node = &mut self.nodes[id];
        node.send(Message::Pass(node.entered));
    }

    /// `stabilize`. A node learns of a checkpoint only when a step needs it, since knowing less never holds it back.
    pub(super) fn stabilize(&mut self, id: NodeId, checkpoint: Slot) {
        let node = &mut self.nodes[id];
        node.stable = node.stable.max(checkpoint);
        if self.facts.is_past_watched(node.stable) {
            (node.vote, node.certificate) = (None, None);
        }
    }
}
