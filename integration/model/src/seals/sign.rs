//! Who signs which block, and which signatures add up.

use super::state::{BYZANTINE, Block, Facts, Form, Message, Node, Slot, State};
use super::{Seals, Weakness};
use crate::QUORUM;
use crate::types::Batch::{self, X, Y};
use crate::types::Claim;

const BLOCKS: [Block; 6] = [
    Block([Some(X), None]),
    Block([Some(Y), None]),
    Block([Some(X), Some(X)]),
    Block([Some(X), Some(Y)]),
    Block([Some(Y), Some(X)]),
    Block([Some(Y), Some(Y)]),
];

impl Seals {
    /// `sign_early`. A signature holds no node back, so each signs all that it may, as soon as it may.
    pub(super) fn sign_early(&self, state: &mut State) {
        let facts = &state.facts;
        for node in state.nodes.iter_mut().filter(|node| facts.config(node.epoch).is_some()) {
            for block in BLOCKS.into_iter().filter(|&block| !facts.has_decided(block)) {
                if block.batches().all(|(slot, batch)| self.may_build_on(facts, node, block, slot, batch)) {
                    let form = (!self.has(Weakness::OmitsEpoch)).then_some(node.epoch);
                    node.send(Message::EarlyShare(form, block));
                }
            }
        }
        let is_last = |&block: &Block| block.slot() + 1 == self.slots;
        let seals_early = |block| self.has_early_seal(state, Some(self.epochs - 1), block);
        state.facts.sealed_early |= BLOCKS.into_iter().filter(is_last).any(seals_early);
    }

    /// `prepared_or_decided`. A node may or may not know of a decision, even of a later epoch's, so where that differs
    /// from its certificate it builds on both.
    fn may_build_on(&self, facts: &Facts, node: &Node, block: Block, slot: Slot, batch: Batch) -> bool {
        let held = node.certificates[slot];
        let is_prepared = match self.weakness.filter(|_| slot < block.slot()) {
            Some(Weakness::BuildsOnPrepare) => facts.certified(node.epoch, slot) == Some(batch),
            Some(Weakness::BuildsOnOldCertificate) => held.is_some_and(|claim| claim.batch == batch),
            _ => held == Some(Claim { epoch: node.epoch, batch }),
        };
        is_prepared || facts.is_decided(slot, batch)
    }

    /// `gather_shares`: any node may have delivered a decided block, and then signs it in any form. Other blocks have
    /// only their early shares.
    pub(super) fn sealable(&self, state: &State) -> impl Iterator<Item = Block> {
        let delivered = BLOCKS.into_iter().filter(|&block| state.facts.has_decided(block));
        delivered.chain(self.early_seals(state))
    }

    pub(super) fn early_seals(&self, state: &State) -> impl Iterator<Item = Block> {
        state.messages().filter_map(|message| match message {
            Message::EarlyShare(form, block) if self.has_early_seal(state, form, block) => Some(block),
            _ => None,
        })
    }

    /// `Seal::accept`: only shares of one form add up.
    fn has_early_seal(&self, state: &State, form: Form, block: Block) -> bool {
        state.senders(|sent| sent == Message::EarlyShare(form, block)) >= self.signers_needed()
    }

    pub(super) fn signers_needed(&self) -> usize {
        if self.has(Weakness::SealsBelowQuorum) { BYZANTINE + 1 } else { QUORUM }
    }
}
