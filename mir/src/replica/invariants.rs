//! What holds of a replica between any two calls. The simulator checks it after every step, and `docs/safety.md`
//! builds on it.

use super::Replica;
use crate::message::Standing;
use crate::notice::require;
use crate::slot::SlotState;
use crate::types::{Epoch, Slot};

impl Replica {
    /// The first invariant that is broken, if any is.
    pub fn check_invariants(&self) -> Result<(), &'static str> {
        let (config, params) = (&self.config, &self.params);
        require(config.is_well_formed(params), "the epoch's configuration is well formed")?;
        require(self.stable.slot().0.is_multiple_of(params.period()), "a checkpoint ends a period")?;
        require(
            self.stable.slot() == Slot(0) || self.stable.signatures.len() >= params.committee.quorum(),
            "a stable checkpoint has a quorum's signatures",
        )?;
        let has_promised = self.change.newest_promise() > Epoch(0);
        require(self.standing == Standing::Voting || !has_promised, "a node that abstains makes no promise")?;
        let is_kept = |slot: &Slot| (self.oldest_kept()..self.high_watermark() + params.window()).contains(slot);
        let mut ends = self.slots.keys().next().into_iter().chain(self.slots.keys().next_back());
        require(ends.all(is_kept), "slots are kept only near the watermarks")?;
        self.slots.range(self.next..).try_for_each(|(&slot, state)| self.check_slot(slot, state))
    }

    /// Delivered slots were checked while they were open.
    fn check_slot(&self, slot: Slot, state: &SlotState) -> Result<(), &'static str> {
        let (committee, epoch) = (self.params.committee, self.config.epoch);
        let vote = state.own_vote.as_ref().map(|vote| vote.claim);
        let prepared = state.certificate.as_ref().map(|certificate| certificate.claim);
        for claim in vote.iter().chain(&prepared) {
            require(self.standing == Standing::Voting, "a node that abstains casts no vote")?;
            require(claim.slot == slot && slot < self.high_watermark(), "a vote lies within the watermarks")?;
            require(claim.epoch <= epoch, "a vote is of an epoch that the node has entered")?;
        }
        if let Some(vote) = vote.filter(|vote| vote.epoch == epoch) {
            let accepted = state.accepted.map(|accepted| accepted.digest);
            require(accepted == Some(vote.digest), "a vote of this epoch is for the slot's accepted batch")?;
        }
        if let Some(accepted) = state.accepted {
            let carried = self.config.carried.get(slot.since(self.config.start) as usize);
            let is_in_epoch = (self.config.start..self.config.end(&self.params)).contains(&slot);
            require(is_in_epoch, "a batch is accepted only for a slot of the epoch")?;
            require(carried.is_none_or(|&it| it == accepted.digest), "a carried slot takes only the carried batch")?;
        }
        let is_complete = state.certificate.as_ref().is_none_or(|certificate| certificate.has_enough_votes(committee));
        require(is_complete, "a certificate has Q votes, of which R are checked")
    }
}
