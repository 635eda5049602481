//! Pulls sealed blocks from other nodes and verifies them under the config of their time. It serves laggards,
//! followers, new nodes, repair and takeover alike.
//!
//! Mir's blocks come without bodies, which is quick, and lets a node vote again long before the backfill is done.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bytes::Bytes;
use fabric_protos::{Digest, block};
use mir::{Committee, Kind, NodeId, Refused, Time, require};

use super::Chain;
use super::pipeline::DEPTH;
use crate::era::BlockId;
use crate::interface::KeyId;
use crate::job::{TRANSFER_BLOCKS, Task, Wish};
use crate::message::{Message, Transfer};
use crate::seal::{Form, Seal};

/// A consenter that is a moment behind gets there by its own votes.
const GRACE: Duration = Duration::from_millis(500);
/// How long until another node is asked. A late answer still counts.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(2);
/// A node that had nothing of use is left alone for this long.
const BACKOFF: Duration = Duration::from_secs(1);
const CONCURRENT_READS: usize = 16;
/// Any reader of the channel can claim to be ahead, so only this many are kept in mind.
const STRANGERS: usize = 16;

/// A node that claims blocks which this one lacks. It may be a stranger: a consenter under keys that only those
/// blocks introduce.
struct Lead {
    height: u64,
    /// When to ask it, unless this node has reached that height by then.
    due: Time,
    /// It has been asked, and gave nothing of use.
    failed: bool,
    /// It has been asked, and has not answered. Nothing else is looked at, since blocks are costly to verify.
    owes_answer: bool,
}

#[derive(Default)]
pub(super) struct CatchUp {
    leads: BTreeMap<KeyId, Lead>,
    asked: Option<(KeyId, Time)>,
    /// There may be any number of strangers, so they share one back-off.
    strangers_due: Time,
    /// What each contact's last answer of whole blocks vouches for.
    pub vouched: BTreeMap<KeyId, Vec<Digest>>,
    /// The nodes for which blocks are being read, or else a question is being answered.
    reading: BTreeSet<(KeyId, bool)>,
}

/// What became of a block from another node.
enum Taken {
    Sealed,
    /// It is not the next one, there is no room for it now, or it proves nothing.
    NotNow,
    /// Its signatures are not for a block that follows this node's.
    Foreign,
}

impl CatchUp {
    pub fn accept_answer(&mut self, from: KeyId) -> Result<(), Refused> {
        let was_asked = self.leads.get_mut(&from).is_some_and(|lead| std::mem::take(&mut lead.owes_answer));
        if !was_asked {
            // It was asked for blocks that have come another way since.
            self.asked.take_if(|(asked, _)| *asked == from);
        }
        require(was_asked, "the sender was not asked for blocks")
    }

    /// Those that were passed over for want of a second witness are needed again at once.
    pub fn recall_witnesses(&mut self, now: Time) {
        let witnesses = self.leads.iter_mut().filter(|(key, _)| self.vouched.contains_key(key));
        witnesses.for_each(|(_, lead)| (lead.due, lead.failed) = (now, false));
    }

    pub fn note_answer(&mut self, now: Time, from: KeyId, useful: bool) {
        self.asked.take_if(|(asked, _)| *asked == from);
        if useful {
            self.strangers_due = now;
        }
        if let Some(lead) = self.leads.get_mut(&from) {
            (lead.due, lead.failed) = (if useful { now } else { now + BACKOFF }, !useful);
        }
    }
}

impl Chain {
    pub(super) fn note_height(&mut self, from: KeyId, height: u64) {
        let (own_height, leads) = (self.pipeline.sealed_height(), &mut self.catch_up.leads);
        leads.retain(|&key, lead| lead.height > own_height && (key != from || height > own_height));
        if height <= own_height || leads.contains_key(&from) {
            return;
        }
        let strangers = || leads.iter().filter(|(key, _)| !self.gossip.knows(**key));
        if !self.gossip.knows(from) && strangers().count() >= STRANGERS {
            let Some((&disappointing, _)) = strangers().find(|(_, lead)| lead.failed) else { return };
            leads.remove(&disappointing);
        }
        let is_near = self.replica.is_some() && height - own_height <= TRANSFER_BLOCKS;
        let due = if is_near { self.now + GRACE } else { self.now };
        leads.insert(from, Lead { height, due, failed: false, owes_answer: false });
    }

    /// Whether all contacts that claim a longer chain have failed to show it.
    pub(super) fn contacts_are_fruitless(&self) -> bool {
        let promises = |lead: &Lead| !lead.failed && lead.height > self.pipeline.sealed_height();
        !self.catch_up.leads.iter().any(|(&key, lead)| promises(lead) && self.gossip.knows(key))
    }

    fn can_take_blocks(&self) -> bool {
        let awaits_disk = self.pipeline.unsealed.is_empty() && self.pipeline.ends_era();
        !awaits_disk && !self.must_leap() && self.pipeline.unsynced.len() < DEPTH && !self.store.is_congested()
    }

    /// Whom to ask next, and when.
    fn next_lead(&self) -> Option<(Time, KeyId)> {
        // A stranger's silence must not keep a contact from being asked.
        let awaited = self.catch_up.asked.map(|(key, _)| key);
        if awaited.is_some_and(|key| self.gossip.knows(key)) || !self.can_take_blocks() {
            return None;
        }
        let tries_strangers = awaited.is_none() && self.contacts_are_fruitless();
        let ahead = self.catch_up.leads.iter().filter(|(_, lead)| lead.height > self.pipeline.sealed_height());
        let turn = |(&key, lead): (&KeyId, &Lead)| match self.gossip.knows(key) {
            true => Some((lead.due, lead.due, key)),
            false => tries_strangers.then_some((lead.due.max(self.catch_up.strangers_due), lead.due, key)),
        };
        // The one that has waited longest, so that a node which answers slowly cannot keep the others out.
        ahead.filter_map(turn).min().map(|(at, _, key)| (at, key))
    }

    pub(super) fn catch_up_deadline(&self) -> Option<Time> {
        self.catch_up.asked.map(|(_, until)| until).into_iter().chain(self.next_lead().map(|(due, _)| due)).min()
    }

    pub(super) fn pull_blocks(&mut self) {
        if let Some((silent, _)) = self.catch_up.asked.filter(|(_, until)| *until <= self.now) {
            self.catch_up.note_answer(self.now, silent, false);
        }
        let Some((_, source)) = self.next_lead().filter(|(due, _)| *due <= self.now) else { return };
        if !self.gossip.knows(source) {
            self.catch_up.strangers_due = self.now + BACKOFF;
        }
        self.catch_up.asked = Some((source, self.now + ANSWER_TIMEOUT));
        self.catch_up.leads.entry(source).and_modify(|lead| lead.owes_answer = true);
        self.send(source, Message::NeedBlocks { first: self.pipeline.sealed_height() });
    }

    pub(super) fn read_for(&mut self, to: KeyId, wish: Wish) -> Result<(), Refused> {
        let has_room = self.catch_up.reading.len() < CONCURRENT_READS || self.gossip.knows(to);
        require(has_room, "blocks are being read for too many others")?;
        let is_new = self.catch_up.reading.insert((to, matches!(wish, Wish::Answer(_))));
        require(is_new, "blocks are being read for the sender already")?;
        self.run(Task::ReadBlocks { to, wish });
        Ok(())
    }

    pub(super) fn on_blocks_read(&mut self, to: KeyId, reply: Message) {
        self.catch_up.reading.remove(&(to, matches!(reply, Message::Answer { .. })));
        self.send(to, reply);
    }

    pub(super) fn on_blocks(
        &mut self,
        (from, voter): (KeyId, Option<NodeId>),
        first: u64,
        blocks: Vec<Transfer>,
        forms: Vec<Form>,
        config: Vec<Bytes>,
    ) -> Result<(), Refused> {
        self.catch_up.accept_answer(from)?;
        let before = self.pipeline.sealed_height();
        let forms = forms.into_iter().chain(std::iter::repeat(None));
        for ((number, transfer), form) in (first..first.saturating_add(TRANSFER_BLOCKS)).zip(blocks).zip(forms) {
            if number < before {
                continue;
            }
            match self.take_block(number, transfer, form, &config) {
                Taken::Sealed => continue,
                Taken::NotNow => {}
                Taken::Foreign => voter.into_iter().for_each(|voter| self.note_dissent(voter, number)),
            }
            break;
        }
        self.seal_blocks();
        let gained = self.pipeline.sealed_height() - before;
        self.counters.transferred_blocks += gained;
        self.catch_up.note_answer(self.now, from, gained > 0);
        require(gained > 0, "the blocks are not new, or do not verify")
    }

    fn take_block(&mut self, number: u64, transfer: Transfer, form: Form, config: &[Bytes]) -> Taken {
        let Transfer { slot, summary, shares } = transfer;
        let (Some(era), Some(tip)) = (&self.era, self.pipeline.tip()) else { return Taken::NotNow };
        // An earlier release shows no shares of blocks that it took from a peer, and that says nothing of its chain.
        let (quorum, shown) = (era.committee().map_or(usize::MAX, Committee::quorum), shares.len());
        let refused = |genuine: usize| if genuine < quorum && shown >= quorum { Taken::Foreign } else { Taken::NotNow };
        let complete = |seal: &mut Seal| {
            shares.into_iter().take(era.nodes.len()).for_each(|(node, share)| seal.add(era, node, form, share));
            seal.is_complete()
        };
        if let Some(delivered) = self.pipeline.unsealed.iter_mut().find(|block| block.seal.id.number == number) {
            if delivered.seal.summary.digest() != summary.digest() {
                return refused(0);
            }
            if !complete(&mut delivered.seal) {
                return refused(delivered.seal.signers().len());
            }
        } else {
            let mut seal = Seal::new(era, tip, slot, summary.clone());
            let fits = seal.id.number == number && !self.pipeline.ends_era() && self.pipeline.len() < 2 * DEPTH;
            if fits && !complete(&mut seal) {
                return refused(seal.signers().len());
            }
            if !fits || !self.agrees_with_join_block(seal.id) {
                return Taken::NotNow;
            }
            self.seen.extend(summary.ids());
            self.lto.forget(summary.ids());
            if let Some(replica) = &mut self.replica {
                replica.skip_to(slot + 1, summary.ids());
            }
            self.pipeline.push(self.now, seal);
        }
        if summary.kind() == Kind::Config && block::is_config(config) && block::data_hash(config) == summary.body() {
            self.on_body(summary.body(), config);
            self.store.add_body(summary.body(), config.to_vec());
        }
        Taken::Sealed
    }

    pub(super) fn agrees_with_join_block(&mut self, id: BlockId) -> bool {
        let differs = self.history.join.as_ref().is_some_and(|(join, _)| join.number == id.number && *join != id);
        if differs {
            self.halt(format!(
                "the consenters' block {} is not the join block; remove the channel, and join with a block of this chain",
                id.number
            ));
        }
        !differs
    }
}
