//! Signing a block along with the COMMIT for its slot, which saves the message delay after delivery.
//!
//! A node signs early once every slot up to the block's is decided, or prepared by it in the epoch that it still
//! votes in. The signed metadata names that epoch, so a quorum of such signatures is a quorum of COMMITs for all those
//! slots. `docs/safety.md` has the argument.

use std::collections::VecDeque;

use hashbrown::HashSet;
use mir::{Epoch, Kind, RequestId, Slot, Summary};

use crate::era::{BlockId, Era};
use crate::seal::Seal;

/// The blocks that this node has signed, and that are not delivered yet.
#[derive(Default)]
pub(crate) struct Foresight {
    epoch: Epoch,
    blocks: VecDeque<Seal>,
    /// Their requests.
    ids: HashSet<RequestId>,
    /// The first slot that has not been looked at.
    until: Slot,
}

impl Foresight {
    /// The seal for a batch that is delivered now, with this node's signature if it has foreseen that.
    pub fn fulfil(&mut self, era: &Era, previous: BlockId, slot: Slot, summary: Summary) -> Seal {
        let is_it =
            |seal: &mut Seal| seal.follows(previous) && seal.slot == slot && seal.summary.digest() == summary.digest();
        let Some(seal) = self.blocks.pop_front_if(is_it) else {
            *self = Self::default();
            return Seal::new(era, previous, slot, summary);
        };
        summary.ids().iter().for_each(|id| _ = self.ids.remove(id));
        seal
    }

    pub fn seals(&mut self) -> impl Iterator<Item = &mut Seal> {
        self.blocks.iter_mut()
    }

    /// Starts over unless the foreseen blocks still lie ahead of this tip and this slot, in this epoch.
    pub fn review(&mut self, epoch: Epoch, tip: BlockId, next: Slot) {
        if self.epoch != epoch || self.blocks.front().is_some_and(|first| !first.follows(tip) || first.slot < next) {
            *self = Self { epoch, ..Self::default() };
        }
        self.until = self.until.max(next);
    }

    /// The next block to sign early, if there is one. `batch_at` gives a slot's batch if it is decided or prepared.
    pub fn foresee(
        &mut self,
        era: &Era,
        tip: BlockId,
        batch_at: impl Fn(Slot) -> Option<Summary>,
        was_ordered: impl Fn(&RequestId) -> bool,
    ) -> Option<&mut Seal> {
        loop {
            let (slot, summary) = (self.until, batch_at(self.until)?);
            // Whether a repeat voids its batch depends on which ids are still remembered at delivery.
            let is_repeat = |id| was_ordered(id) || self.ids.contains(id);
            if summary.kind() == Kind::Config || summary.ids().iter().any(is_repeat) {
                return None;
            }
            self.until = slot + 1;
            if !summary.is_empty() {
                self.ids.extend(summary.ids());
                let previous = self.blocks.back().map_or(tip, |block| block.id);
                self.blocks.push_back(Seal::new(era, previous, slot, summary));
                return self.blocks.back_mut();
            }
        }
    }
}
