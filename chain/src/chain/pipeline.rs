//! Blocks between their delivery and the disk: numbered, signed, sealed and written, in order and overlapping.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use bytes::Bytes;
use fabric_protos::Digest;
use mir::{Checkpoint, Kind, NodeId, RequestId, Slot, Time, require};

use super::Chain;
use super::signing::Unverified;
use crate::era::{BlockId, own_key};
use crate::interface::{Action, KeyId};
use crate::rules::Rules;
use crate::seal::{Form, Seal, format_of};
use crate::stock;

/// Enough blocks to give the state at any checkpoint that is still to be signed.
pub(super) const REMEMBERED_SLOTS: usize = 1024;
/// Delivery and catch-up pause with this many blocks short of the disk. Shares are kept for as many again.
pub(super) const DEPTH: usize = 256;

/// A delivered block that lacks signatures, or its config.
pub(super) struct Unsealed {
    pub seal: Seal,
    /// A config block's transaction and what it says, once the body is here.
    pub config: Option<(Bytes, Arc<Rules>)>,
    /// The shares that have been looked at. Each node gets a few tries, so a flood of false ones costs nothing.
    pub tried: Vec<(NodeId, Form)>,
    /// When it was delivered.
    pub since: Time,
    /// It was complete when it came, by catch-up.
    is_transferred: bool,
}

impl Unsealed {
    pub fn is_signed(&self) -> bool {
        self.is_transferred || !self.seal.forms_begun().is_empty()
    }

    pub fn lacks_config(&self) -> bool {
        self.seal.summary.kind() == Kind::Config && self.config.is_none()
    }
}

/// A sealed block whose write is not synced yet.
pub(super) struct Unsynced {
    pub id: BlockId,
    /// `None` for a stock orderer's.
    pub slot: Option<Slot>,
    pub ids: Vec<RequestId>,
    pub rules: Option<Arc<Rules>>,
    /// If it is a landmark: the block that began the era after it.
    pub leap: Option<BlockId>,
}

#[derive(Default)]
pub(super) struct Pipeline {
    /// The newest block on disk, and whether Mir ordered it.
    synced: Option<(BlockId, bool)>,
    /// The slot and hash of the era's newest blocks on disk.
    slots: VecDeque<(Slot, Digest)>,
    pub unsynced: VecDeque<Unsynced>,
    pub unsealed: VecDeque<Unsealed>,
    /// Shares by block number, not yet verified. They often come before this node has delivered the block.
    pub shares: BTreeMap<u64, Unverified>,
}

impl Pipeline {
    pub fn new(tip: BlockId, is_mir: bool, slots: VecDeque<(Slot, Digest)>) -> Self {
        Self { synced: Some((tip, is_mir)), slots, ..Self::default() }
    }

    /// How many blocks are on disk.
    pub fn height(&self) -> u64 {
        self.synced.map_or(0, |(tip, _)| tip.number + 1)
    }

    /// The hash of a block on disk, if it is the newest or one of the era's newest.
    pub fn recent_hash(&self, number: u64) -> Option<Digest> {
        let (tip, _) = self.synced?;
        match usize::try_from(tip.number.checked_sub(number)?).ok()? {
            0 => Some(tip.hash),
            depth => self.slots.iter().nth_back(depth).map(|&(_, hash)| hash),
        }
    }

    /// How many blocks are sealed, on disk or not.
    pub fn sealed_height(&self) -> u64 {
        self.sealed_tip().map_or(0, |tip| tip.number + 1)
    }

    pub fn sealed_tip(&self) -> Option<BlockId> {
        self.unsynced.back().map(|block| block.id).or(self.synced.map(|(tip, _)| tip))
    }

    pub fn len(&self) -> usize {
        self.unsynced.len() + self.unsealed.len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The newest block in any stage.
    pub fn tip(&self) -> Option<BlockId> {
        self.unsealed.back().map(|block| block.seal.id).or(self.sealed_tip())
    }

    pub fn has_mir_blocks(&self) -> bool {
        !self.unsealed.is_empty()
            || self.unsynced.iter().any(|block| block.slot.is_some())
            || self.synced.is_some_and(|(_, is_mir)| is_mir)
    }

    /// Whether the newest block begins an era, so that nothing of Mir's can follow until it is on disk.
    pub fn ends_era(&self) -> bool {
        self.unsealed.back().map_or(self.is_changing_era(), |block| block.seal.summary.kind() == Kind::Config)
    }

    /// The same for the newest block that is sealed.
    pub fn is_changing_era(&self) -> bool {
        self.unsynced.back().is_some_and(|block| block.rules.is_some() || block.slot.is_none() || block.leap.is_some())
    }

    /// The slot after that of the newest block on disk.
    pub fn next_slot(&self) -> Slot {
        self.slots.back().map_or(Slot(0), |&(slot, _)| slot + 1)
    }

    pub fn push(&mut self, now: Time, seal: Seal) {
        let is_transferred = seal.is_complete();
        self.unsealed.push_back(Unsealed { seal, config: None, tried: Vec::new(), since: now, is_transferred });
    }

    /// The slot after that of the newest block in any stage.
    pub fn delivered(&self) -> Slot {
        let newest = self.unsealed.back().map(|block| block.seal.slot).or(self.unsynced.back().and_then(|it| it.slot));
        newest.map_or(self.next_slot(), |slot| slot + 1)
    }

    pub fn check_invariants(&self) -> Result<(), &'static str> {
        let ids = self.unsynced.iter().map(|block| block.id).chain(self.unsealed.iter().map(|block| block.seal.id));
        let landmark = self.unsynced.front().filter(|block| block.leap.is_some());
        let first = landmark.map_or(self.height(), |block| block.id.number);
        require(ids.zip(first..).all(|(id, number)| id.number == number), "blocks are numbered in turn")?;
        require(
            self.unsealed.iter().map(|block| block.seal.slot).is_sorted_by(|a, b| a < b),
            "blocks are in slot order",
        )?;
        let mut earlier = self.unsealed.iter().rev().skip(1);
        require(earlier.all(|block| block.seal.summary.kind() == Kind::Ordinary), "no block follows an unsealed config")
    }
}

impl Chain {
    pub(super) fn deliver(&mut self) {
        let (Some(era), Some(replica)) = (&self.era, &mut self.replica) else { return };
        while let Some(tip) = self.pipeline.tip().filter(|_| !self.pipeline.ends_era() && self.pipeline.len() < DEPTH) {
            let stable = replica.stable_checkpoint();
            if stable.state == tip.hash {
                replica.skip_to(stable.slot, &[]);
            }
            let Some(delivery) = replica.deliver(|id| self.seen.contains(id)) else { break };
            if delivery.void {
                self.counters.voided_batches += 1;
            } else if !delivery.summary.is_empty() {
                self.seen.extend(delivery.summary.ids());
                self.lto.delivered(&delivery);
                self.pipeline.push(self.now, self.foresight.fulfil(era, tip, delivery.slot, delivery.summary));
            }
        }
    }

    /// The stored bodies that no block names yet, and that one still may. `None` if that is not known.
    pub(super) fn needed_bodies(&self) -> Option<BTreeSet<Digest>> {
        let unsealed = self.pipeline.unsealed.iter().map(|block| block.seal.summary.body());
        if !self.membership.consenter {
            return Some(unsealed.collect());
        }
        Some(self.replica.as_ref()?.open_bodies()?.chain(unsealed).collect())
    }

    /// A config block is neither signed nor written before its config is known.
    pub(super) fn on_body(&mut self, body: Digest, envelopes: &[Bytes]) {
        let waiting =
            self.pipeline.unsealed.back_mut().filter(|block| block.lacks_config() && block.seal.summary.body() == body);
        let (Some(block), [envelope]) = (waiting, envelopes) else { return };
        match stock::load_config(envelope) {
            Ok(config) => {
                block.config = Some((envelope.clone(), Rules::new(config, self.membership.rules.host().clone())))
            }
            Err(cause) => {
                let reason = format!("block {} was ordered, but {cause}", block.seal.id.number);
                self.halt(reason);
            }
        }
    }

    fn fetch_config(&mut self) {
        let Some(block) = self.pipeline.unsealed.back().filter(|block| block.lacks_config()) else { return };
        let body = block.seal.summary.body();
        if let Some(envelopes) = self.lto.cached(body).map(<[Bytes]>::to_vec) {
            self.on_body(body, &envelopes);
        } else if self.backfill.may_retry_config(self.now) {
            // After a restart, the body may be on this node's own disk and nowhere else.
            let sources: Vec<KeyId> = self.gossip.contacts().chain([own_key(self.rules())]).collect();
            self.lto.fetch(body, &sources);
        }
    }

    pub(super) fn seal_blocks(&mut self) {
        self.fetch_config();
        self.gather_shares();
        let Some(era) = &self.era else { return };
        let Pipeline { unsealed, unsynced, .. } = &mut self.pipeline;
        while let Some(block) = unsealed.pop_front_if(|block| block.seal.is_complete() && !block.lacks_config()) {
            let (envelope, rules) = block.config.unzip();
            let (sealed, form) = block.seal.sealed(era, envelope);
            self.store.note_format(format_of(form));
            let ids = sealed.ids.clone();
            unsynced.push_back(Unsynced { id: block.seal.id, slot: Some(block.seal.slot), ids, rules, leap: None });
            self.store.add_block(sealed, era.rules.host().unix_time());
        }
        if let Some(replica) = &mut self.replica {
            replica.await_others(self.pipeline.unsealed.front().is_some_and(Unsealed::is_signed));
        }
    }

    /// A checkpoint's state is the hash of the last block before it, once that is on disk.
    pub(super) fn sign_checkpoints(&mut self) {
        let (Some(era), Some(replica)) = (&self.era, &mut self.replica) else { return };
        let Pipeline { slots, unsynced, unsealed, .. } = &self.pipeline;
        let pending = unsynced.front().and_then(|block| block.slot).or(unsealed.front().map(|block| block.seal.slot));
        let has_whole_era = self.pipeline.height() == era.origin.number + 1 + slots.len() as u64;
        while let Some(slot) = replica.checkpoint_due().filter(|&due| pending.is_none_or(|pending| pending >= due)) {
            let last = slots.iter().rev().find(|(earlier, _)| *earlier < slot).map(|(_, hash)| *hash);
            match last.or(has_whole_era.then_some(era.origin.hash)) {
                Some(state) => replica.checkpoint(Checkpoint { slot, state }),
                // That block is pruned.
                None => replica.pass_checkpoint(slot),
            }
        }
    }

    /// After a leap to a block of Mir's, in the era that this block began.
    fn land_in(&mut self, origin: BlockId) {
        self.pipeline.slots.clear();
        if !self.is_era(origin.hash) {
            self.begin_era(origin, None);
        }
    }

    pub(super) fn on_ledger_synced(&mut self) {
        let effects = self.store.note_synced();
        self.lto.note_write(self.now.saturating_sub(effects.began));
        let old_height = self.pipeline.height();
        effects.messages.into_iter().for_each(|message| self.release(message));
        let mut new_era = None;
        if effects.has_pruned {
            self.pruning.note_written(self.now);
        }
        for block in self.pipeline.unsynced.drain(..effects.blocks).collect::<Vec<_>>() {
            self.seen.note_synced(block.ids.len());
            block.ids.iter().for_each(|id| self.intake.note_ordered(id, &mut self.actions));
            self.counters.transactions += block.ids.len() as u64;
            self.pipeline.synced = Some((block.id, block.slot.is_some()));
            match block.slot.filter(|_| block.rules.is_none()) {
                Some(slot) => {
                    if let Some(origin) = block.leap {
                        self.land_in(origin);
                    }
                    self.pipeline.slots.push_back((slot, block.id.hash));
                }
                None => new_era = Some((block.id, block.rules)),
            }
        }
        let excess = self.pipeline.slots.len().saturating_sub(REMEMBERED_SLOTS);
        self.pipeline.slots.drain(..excess);
        self.pipeline.shares = self.pipeline.shares.split_off(&self.pipeline.sealed_height());
        if let Some((origin, rules)) = new_era {
            self.pipeline.slots.clear();
            self.pipeline.shares.clear();
            self.begin_era(origin, rules);
        }
        if effects.blocks > 0 {
            self.stalled_since = None;
            self.diary.note_write(self.now, old_height..self.pipeline.height());
            self.backfill.note_new_blocks(self.now);
        }
        if effects.blocks > 0 || effects.bytes > 0 {
            self.actions.push(Action::Grew { height: self.pipeline.height() });
        }
    }
}
