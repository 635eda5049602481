//! Signing a block along with the COMMIT for its slot, which saves the message delay after delivery.
//!
//! A node signs early once every slot up to the block's is decided, or prepared by it in the epoch that it still
//! votes in. The signed metadata names that epoch, so a quorum of such signatures is a quorum of COMMITs for all those
//! slots. `docs/safety.md` has the argument.

use std::collections::VecDeque;

use hashbrown::HashSet;
use mir::{Epoch, Kind, RequestId, Slot, Summary};

use super::Chain;
use crate::abilities::Abilities;
use crate::era::{BlockId, Era};
use crate::message::Message;
use crate::seal::{Form, Seal};
use crate::store::Outgoing;

/// The blocks that this node has signed, and that are not delivered yet.
#[derive(Default)]
pub(super) struct Foresight {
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

    /// Starts over unless the foreseen blocks still lie ahead of this tip and this slot, in this epoch.
    fn review(&mut self, epoch: Epoch, tip: BlockId, next: Slot) {
        if self.epoch != epoch || self.blocks.front().is_some_and(|first| !first.follows(tip) || first.slot < next) {
            *self = Self { epoch, ..Self::default() };
        }
        self.until = self.until.max(next);
    }
}

impl Chain {
    /// Whether the blocks that this node signs now name an epoch. A node of the first release cannot read those, so
    /// every consenter must have said that it can, unless the chain shows that they once did.
    pub(super) fn uses_format_2(&self) -> bool {
        let census = self.announced.census(Abilities::FORMAT_2);
        let is_agreed = census.unable == 0 && (census.unheard == 0 || self.store.has_format_2());
        is_agreed && Abilities::of(&self.options).has(Abilities::FORMAT_2)
    }

    /// The form in which this node signs a block first.
    pub(super) fn usual_form(&self) -> Form {
        self.replica.as_ref().filter(|_| self.uses_format_2()).map(|replica| replica.config().epoch)
    }

    /// Call this only when the replica's records have been taken: each share waits for them, as its COMMIT does.
    pub(super) fn sign_early(&mut self) {
        let (Some(era), Some(replica), Some(epoch)) = (&self.era, &self.replica, self.usual_form()) else { return };
        let (Some(me), Some(tip)) = (era.me(), self.pipeline.tip()) else { return };
        if !era.allows_early_seals || self.pipeline.ends_era() {
            return;
        }
        let (ahead, mut shares) = (&mut self.foresight, Vec::new());
        ahead.review(epoch, tip, replica.next_slot());
        while let Some(summary) = replica.prepared_or_decided(ahead.until) {
            // Whether a repeat voids its batch depends on which ids are still remembered at delivery.
            let is_repeat = |id| self.seen.contains(id) || ahead.ids.contains(id);
            if summary.kind() == Kind::Config || summary.ids().iter().any(is_repeat) {
                break;
            }
            if !summary.is_empty() {
                ahead.ids.extend(summary.ids());
                let previous = ahead.blocks.back().map_or(tip, |block| block.id);
                let mut seal = Seal::new(era, previous, ahead.until, summary);
                shares.push(Message::share(seal.id.number, Some(epoch), seal.sign(era, me, Some(epoch))));
                ahead.blocks.push_back(seal);
            }
            ahead.until = ahead.until + 1;
        }
        let era = era.origin.hash;
        self.counters.early_signatures += shares.len() as u64;
        shares.into_iter().for_each(|share| self.send_synced(Outgoing::EarlyShare(era, share)));
    }
}
