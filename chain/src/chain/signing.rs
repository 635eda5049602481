//! Signing blocks, early where that is safe, and gathering the signatures of delivered ones.
//!
//! A delivered block is final, so it may be signed in any form. A node uses the one in which the others have likely
//! signed. Where that fails, all fall back on format 1, which needs no agreement.

use std::collections::BTreeMap;

use mir::{NodeId, Refused, require};

use super::Chain;
use super::gossip::STALL;
use super::pipeline::{DEPTH, Unsealed};
use crate::abilities::Abilities;
use crate::era::Era;
use crate::interface::KeyId;
use crate::message::Message;
use crate::seal::{Form, Share};
use crate::store::Outgoing;

/// A correct node signs a block in one epoch, perhaps again in the next, and then in format 1.
const TRIES_WITH_AN_EPOCH: usize = 2;

/// One block's shares: each node's newest that names an epoch, and its newest that does not.
pub(super) type Unverified = BTreeMap<(NodeId, bool), (Form, Share)>;

impl Unsealed {
    fn try_share(&mut self, era: &Era, node: NodeId, form: Form, share: Share) {
        let with_an_epoch = self.tried.iter().filter(|(signer, form)| *signer == node && form.is_some()).count();
        if !self.tried.contains(&(node, form)) && (form.is_none() || with_an_epoch < TRIES_WITH_AN_EPOCH) {
            self.tried.push((node, form));
            self.seal.add(era, node, form, share);
            if self.seal.is_hopeless(era.nodes.len()) {
                let block = self.seal.id.number;
                tracing::error!(block, "Even the signatures of all consenters do not satisfy BlockValidation");
            }
        }
    }

    /// Signs in this form, unless this node has done so.
    fn sign(&mut self, era: &Era, me: NodeId, form: Form) -> Option<Message> {
        let is_new = self.seal.own_shares().iter().all(|(signed, _)| *signed != form);
        is_new.then(|| Message::share(self.seal.id.number, form, self.seal.sign(era, me, form)))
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
        self.foresight.review(epoch, tip, replica.next_slot());
        let (batch_at, mut shares) = (|slot| replica.prepared_or_decided(slot), Vec::new());
        while let Some(seal) = self.foresight.foresee(era, tip, batch_at, |id| self.seen.contains(id)) {
            shares.push(Message::share(seal.id.number, Some(epoch), seal.sign(era, me, Some(epoch))));
        }
        let era = era.origin.hash;
        self.counters.early_signatures += shares.len() as u64;
        shares.into_iter().for_each(|share| self.send_synced(Outgoing::EarlyShare(era, share)));
    }

    pub(super) fn on_share(&mut self, from: NodeId, number: u64, form: Form, share: Share) -> Result<(), Refused> {
        let first = self.pipeline.sealed_height();
        require(number >= first, "the block is sealed already")?;
        require(number < first + 2 * DEPTH as u64, "the block is too far ahead")?;
        require(share.is_of_sane_size(), "it is too long")?;
        self.pipeline.shares.entry(number).or_default().insert((from, form.is_some()), (form, share));
        Ok(())
    }

    /// Signs the delivered blocks, and verifies the shares that have come for them.
    pub(super) fn gather_shares(&mut self) {
        let Some(era) = self.era.as_ref().filter(|_| !self.pipeline.unsealed.is_empty()) else { return };
        let (me, usual, removal_waits) = (era.me(), self.usual_form(), self.removal_waits());
        let mut signed = Vec::new();
        for block in &mut self.pipeline.unsealed {
            let must_wait = block.lacks_config() || (block.config.is_some() && removal_waits);
            if let Some(me) = me.filter(|_| !block.is_signed() && !must_wait) {
                signed.extend(block.sign(era, me, usual));
            }
            for ((node, _), (form, share)) in self.pipeline.shares.remove(&block.seal.id.number).unwrap_or_default() {
                block.try_share(era, node, form, share);
            }
            if let Some(me) = me.filter(|_| block.is_signed() && block.seal.is_split()) {
                signed.extend(block.sign(era, me, None));
            }
        }
        signed.into_iter().for_each(|share| self.send_to_all(share));
    }

    /// For a node whose height stands still.
    pub(super) fn resend_shares(&mut self, to: KeyId, their_height: u64) {
        let Some((era, me)) = self.era.as_ref().and_then(|era| Some((era, era.me()?))) else { return };
        let (mut fallbacks, mut repeats) = (Vec::new(), Vec::new());
        for block in self.pipeline.unsealed.iter_mut().filter(|block| block.seal.id.number >= their_height) {
            let (number, own) = (block.seal.id.number, block.seal.own_shares().iter().cloned());
            repeats.extend(own.map(|(form, share)| Message::share(number, form, share)));
            if block.is_signed() && !block.seal.is_complete() && self.now >= block.since + STALL {
                fallbacks.extend(block.sign(era, me, None));
            }
        }
        repeats.into_iter().for_each(|share| self.send(to, share));
        fallbacks.into_iter().for_each(|share| self.send_to_all(share));
    }
}
