//! Blocks that come whole, without shares: a genesis block, a stock orderer's, and those rescued from a peer.

use bytes::Bytes;
use fabric_protos::common::Block;
use fabric_protos::{Digest, block, sha256_of_parts};
use ledger::Sealed;
use mir::{Refused, Standing, require};
use prost::Message as _;

use super::Chain;
use super::pipeline::Unsynced;
use crate::interface::KeyId;
use crate::job::TRANSFER_BLOCKS;
use crate::rules::Rules;
use crate::seal::{is_identified, is_of_sane_size, slot_of};
use crate::stock::{self, BadBlock, Checked};
use crate::store::encode;

impl Chain {
    pub(super) fn on_whole_blocks(&mut self, from: KeyId, blocks: Vec<Bytes>) -> Result<(), Refused> {
        self.catch_up.accept_answer(from)?;
        if !self.gossip.knows(from) || self.store.is_congested() {
            self.catch_up.note_answer(self.now, from, false);
            return Err("this node takes no whole blocks from the sender now");
        }
        let blocks: Vec<_> =
            blocks.into_iter().take(TRANSFER_BLOCKS as usize).map_while(|it| Block::decode(it).ok()).collect();
        self.catch_up.vouched.retain(|&key, _| self.gossip.knows(key));
        let sealed = |it: &Block| {
            Some(Sealed { header: it.header.clone()?, metadata: it.metadata.clone()?, ..Sealed::default() })
        };
        self.catch_up.vouched.insert(from, blocks.iter().filter_map(sealed).map(|it| testimony(&it)).collect());
        let useful = self.take_whole_blocks(blocks, Self::is_proven);
        self.catch_up.note_answer(self.now, from, useful);
        if useful {
            self.catch_up.recall_witnesses(self.now);
        }
        require(useful, "the blocks are not new, do not verify, or need more witnesses")
    }

    pub(super) fn on_pulled(&mut self, blocks: Vec<Block>) {
        if !self.membership.consenter || self.membership.onboarding {
            self.take_whole_blocks(blocks, |_, _| true);
        }
    }

    /// Tells whether any was new.
    fn take_whole_blocks(&mut self, blocks: Vec<Block>, is_proven: fn(&Self, &Checked) -> bool) -> bool {
        let before = self.pipeline.sealed_height();
        for block in blocks.into_iter().skip_while(|block| block.header.as_ref().is_some_and(|it| it.number < before)) {
            match self.check_whole(block) {
                Ok(Some(checked)) if is_proven(self, &checked) && self.agrees_with_join_block(checked.id) => {
                    self.take_whole(checked)
                }
                Ok(_) => break,
                Err(cause) => {
                    tracing::warn!(%cause, "Another node sent a block that does not verify");
                    break;
                }
            }
        }
        self.pipeline.sealed_height() > before
    }

    /// `None` if the block cannot be taken now.
    fn check_whole(&self, block: Block) -> Result<Option<Checked>, BadBlock> {
        if self.pipeline.unsynced.back().is_some_and(|block| block.rules.is_some() || block.leap.is_some()) {
            return Ok(None);
        }
        block::check_data(block.data.as_ref().map_or(&[], |data| &data.data))?;
        let after = self.pipeline.sealed_tip().zip(self.era.as_ref().map(|era| era.config()));
        let checked = stock::check(block, after, stock::Source::Elsewhere)?;
        if after.is_some_and(|(_, config)| !is_of_sane_size(&checked.sealed.metadata, config)) {
            return Ok(None);
        }
        let (slot, delivered) = (slot_of(&checked.sealed), self.pipeline.unsealed.front());
        let fits = delivered.is_none_or(|block| (block.seal.id, Some(block.seal.slot)) == (checked.id, slot));
        // A stock orderer's block begins an era, which must be on disk before one of Mir's can follow.
        Ok((fits && !(slot.is_some() && self.pipeline.is_changing_era())).then_some(checked))
    }

    /// A genesis block has no signature and a Raft block has one, so as a rule f+1 nodes must show the same.
    fn is_proven(&self, block: &Checked) -> bool {
        let claim = testimony(&block.sealed);
        if self.catch_up.vouched.values().filter(|claims| claims.contains(&claim)).count() > self.faults() {
            return true;
        }
        if slot_of(&block.sealed).is_some() {
            return self.is_signed_by_a_quorum(&block.sealed);
        }
        // SmartBFT may have signed a block that no node wrote, and Mir then orders another in its place. So this holds
        // only until a node votes. In a takeover a single node may have the last block, and its ledger is the trust.
        let votes = self.replica.as_ref().is_some_and(|replica| replica.status().standing != Standing::Asking);
        let is_trusted = self.era.as_ref().is_some_and(is_identified) || self.history.taking_over;
        is_trusted && !votes && !self.pipeline.has_mir_blocks()
    }

    fn is_signed_by_a_quorum(&self, block: &Sealed) -> bool {
        let Some(era) = self.era.as_ref().filter(|era| is_identified(era)) else { return false };
        let signatures = block::signatures(&block.metadata).unwrap_or_default();
        let signers = era.config().block_signers(&block.header, &signatures).unwrap_or_default();
        let has_signed =
            |key: &&KeyId| signers.iter().any(|signer| signer.public_key().is_some_and(|it| it.id() == key.0));
        era.committee().is_some_and(|committee| era.nodes.iter().filter(has_signed).count() >= committee.quorum())
    }

    fn take_whole(&mut self, Checked { id, sealed, body, envelopes, config }: Checked) {
        let (slot, ids) = (slot_of(&sealed), sealed.ids.clone());
        if self.pipeline.unsealed.pop_front().is_none() {
            self.seen.extend(&ids);
            self.lto.forget(&ids);
        }
        match (slot, &mut self.replica) {
            (Some(slot), Some(replica)) => replica.skip_to(slot + 1, &ids),
            (Some(_), None) => {}
            (None, _) => self.leave_era(),
        }
        self.counters.transferred_blocks += 1;
        let host = self.rules().host().clone();
        self.store.add_body(body, envelopes);
        self.store.add_block(sealed, host.unix_time());
        let rules = config.map(|config| Rules::new(config, host));
        self.pipeline.unsynced.push_back(Unsynced { id, slot, ids, rules, leap: None });
    }
}

/// What a node vouches for by showing a block. The slot is in the metadata, which one Raft signature can forge.
fn testimony(block: &Sealed) -> Digest {
    sha256_of_parts([&block::header_hash(&block.header)[..], &encode(&slot_of(block))])
}
