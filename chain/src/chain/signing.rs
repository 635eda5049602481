//! Signing blocks, early where that is safe, and gathering the signatures of delivered ones.
//!
//! A delivered block is final, so it may be signed in any form. A node uses the one in which the others have likely
//! signed. Where that fails, all fall back on format 1, which needs no agreement. A config block that leaves the channel
//! in maintenance mode is signed in the form that a stock orderer can resume on.

use std::collections::BTreeMap;

use fabric_protos::Digest;
use mir::{NodeId, Refused, require};

use super::Chain;
use super::gossip::STALL;
use super::pipeline::{DEPTH, Unsealed};
use crate::abilities::Abilities;
use crate::era::Era;
use crate::interface::KeyId;
use crate::job::Task;
use crate::message::Message;
use crate::seal::{Form, OwnShare, RESUMABLE, Share};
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
}

impl Chain {
    /// Whether the blocks that this node signs now name an epoch. A node of the first release cannot read those, so
    /// every consenter must have said that it can, unless the chain shows that they once did.
    pub(super) fn uses_format_2(&self) -> bool {
        let census = self.announced.census(Abilities::FORMAT_2);
        let is_agreed = census.unable == 0 && (census.unheard == 0 || self.store.format() >= 2);
        is_agreed && self.options.format >= 2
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
            shares.extend(seal.begin_share(era, me, Some(epoch)));
        }
        self.counters.early_signatures += shares.len() as u64;
        shares.into_iter().for_each(|own| self.sign(own, true));
    }

    /// A key in memory signs at once, and a token in a job.
    fn sign(&mut self, own: OwnShare, is_early: bool) {
        let Some((era, host)) = self.era.as_ref().map(|era| (era.origin.hash, era.rules.host().clone())) else {
            return;
        };
        if host.is_remote() {
            self.run(Task::Sign { host, era, own, is_early });
        } else {
            self.on_signed(era, own.signed(&*host), is_early);
        }
    }

    pub(super) fn on_signed(&mut self, hash: Digest, own: OwnShare, is_early: bool) {
        let era = self.era.as_ref().filter(|era| era.origin.hash == hash);
        let Some((era, me)) = era.and_then(|era| Some((era, era.me()?))) else { return };
        let seals = self.pipeline.unsealed.iter_mut().map(|block| &mut block.seal).chain(self.foresight.seals());
        seals.for_each(|seal| seal.finish_share(era, me, &own));
        if !own.has_failed() {
            let share = Message::share(own.block.number, own.form, own.share);
            if is_early { self.send_synced(Outgoing::EarlyShare(hash, share)) } else { self.send_to_all(share) }
        }
    }

    /// This node's place among the consenters, while it can sign.
    fn signer(&self) -> Option<NodeId> {
        self.era.as_ref().filter(|era| era.rules.host().fault().is_none())?.me()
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
        if self.pipeline.unsealed.is_empty() {
            return;
        }
        self.sign_delivered();
        let (Some(era), me, mut fallbacks) = (&self.era, self.signer(), Vec::new()) else { return };
        for block in &mut self.pipeline.unsealed {
            for ((node, _), (form, share)) in self.pipeline.shares.remove(&block.seal.id.number).unwrap_or_default() {
                block.try_share(era, node, form, share);
            }
            // One faulty node can split a seal, and must not close the way back to the stock orderer by that.
            let gives_way = block.is_signed() && !block.seal.forms_begun().contains(&RESUMABLE);
            if let Some(me) = me.filter(|_| gives_way && block.seal.is_split()) {
                fallbacks.extend(block.seal.begin_share(era, me, None));
            }
        }
        fallbacks.into_iter().for_each(|own| self.sign(own, false));
    }

    fn sign_delivered(&mut self) {
        let (Some(era), Some(me)) = (&self.era, self.signer()) else { return };
        let (usual, removal_waits, mut shares) = (self.usual_form(), self.removal_waits(), Vec::new());
        let uses_format_3 = self.store.format().min(self.options.format) >= 3;
        for block in self.pipeline.unsealed.iter_mut().filter(|block| !block.is_signed() && !block.lacks_config()) {
            let form = match &block.config {
                Some(_) if removal_waits => continue,
                Some((_, next)) if uses_format_3 && next.config().in_maintenance() => RESUMABLE,
                _ => usual,
            };
            shares.extend(block.seal.begin_share(era, me, form));
        }
        shares.into_iter().for_each(|own| self.sign(own, false));
    }

    /// For a node whose height stands still.
    pub(super) fn resend_shares(&mut self, to: KeyId, their_height: u64) {
        let (Some(era), Some(me)) = (&self.era, self.signer()) else { return };
        let (mut fallbacks, mut repeats) = (Vec::new(), Vec::new());
        for block in self.pipeline.unsealed.iter_mut().filter(|block| block.seal.id.number >= their_height) {
            let (number, own) = (block.seal.id.number, block.seal.own_shares().iter().cloned());
            repeats.extend(own.map(|(form, share)| Message::share(number, form, share)));
            let patience =
                if block.seal.forms_begun().contains(&RESUMABLE) { self.options.epoch_timeout } else { STALL };
            if block.is_signed() && !block.seal.is_complete() && self.now >= block.since + patience {
                fallbacks.extend(block.seal.begin_share(era, me, None));
            }
        }
        repeats.into_iter().for_each(|share| self.send(to, share));
        fallbacks.into_iter().for_each(|own| self.sign(own, false));
    }
}
