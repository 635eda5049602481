//! Certificates and COMMITs.

use super::state::{Config, Message, Slot, State};
use super::{Seals, Step};
use crate::types::{BATCHES, Batch, Claim};
use crate::{NodeId, QUORUM};

impl Config {
    /// `resume_voting` accepts the carried batch, and `consider` any batch for an open slot.
    fn accepts(&self, slot: Slot, batch: Batch) -> bool {
        let is_outside = if slot == 0 { self.gracious } else { self.ephemeral };
        !is_outside && self.carried[slot].is_none_or(|carried| carried == batch)
    }
}

impl Seals {
    /// `try_commit`, on slots in any order. Any batch that the epoch accepts may get its one certificate for a slot.
    pub(super) fn offer_commits(&self, state: &State, id: NodeId, steps: &mut Vec<Step>) {
        let (node, facts) = (&state.nodes[id], &state.facts);
        let Some(config) = facts.config(node.epoch) else { return };
        for slot in (0..self.slots).filter(|&slot| node.certificates[slot].is_none_or(|it| it.epoch < node.epoch)) {
            // The first batch to be named is called X.
            let is_first = facts.certified.iter().all(|batches| batches[slot].is_none());
            let certified = facts.certified(node.epoch, slot).or(is_first.then_some(Batch::X));
            for batch in BATCHES.into_iter().filter(|&batch| certified.is_none_or(|it| it == batch)) {
                if config.accepts(slot, batch) && !facts.is_decided(slot, batch) {
                    steps.push(Step::Commit(id, slot, batch));
                }
            }
        }
    }
}

impl State {
    pub(super) fn commit(&mut self, id: NodeId, slot: Slot, batch: Batch) {
        let node = &mut self.nodes[id];
        let claim = Claim { epoch: node.epoch, batch };
        self.facts.certified[usize::from(node.epoch)][slot] = Some(batch);
        node.certificates[slot] = Some(claim);
        node.send(Message::Commit(slot, claim));
    }

    /// `SlotState::outcome`. Says whether that decided a slot.
    pub(super) fn count_commits(&mut self) -> bool {
        let mut decided = self.facts.decided;
        for message in self.messages() {
            if let Message::Commit(slot, claim) = message {
                decided[slot][claim.batch as usize] |= self.senders(|sent| sent == message) >= QUORUM;
            }
        }
        std::mem::replace(&mut self.facts.decided, decided) != decided
    }
}
