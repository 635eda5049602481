//! The queue of writes to the ledger and the vote log, and the messages that must wait for them.

use std::collections::BTreeSet;

use bytes::Bytes;
use fabric_protos::Digest;
use ledger::{BlockIds, Journal, Ledger, Sealed};
use mir::{Record, Time, To};
use serde::{Deserialize, Serialize};

use crate::era::BlockId;
use crate::interface::KeyId;
use crate::message::Message;
use crate::seal::Annex;

pub const JOURNAL: &str = "votes";
/// With more bodies than this waiting for the disk, no more are sent for.
const CONGESTED_BYTES: usize = 64 << 20;

/// A record of the vote log.
#[derive(Serialize, Deserialize)]
pub(crate) enum Entry {
    /// The records that follow are of the era that this block began.
    Era(BlockId),
    Mir(Record),
    /// The ledger has seals of format 2. The first release would take those blocks for a stock orderer's; it cannot
    /// read this record, and so refuses the channel instead.
    Format2,
    /// Every consenter has announced format 3. It keeps the releases before that away in the same manner.
    Format3,
}

impl Entry {
    fn of_format(format: u32) -> Option<Self> {
        match format {
            ..2 => None,
            2 => Some(Self::Format2),
            _ => Some(Self::Format3),
        }
    }
}

pub(crate) fn encode(value: &impl Serialize) -> Bytes {
    postcard::to_stdvec(value).expect("every sequence here knows its length").into()
}

/// What this node remembers of its own voting.
pub(crate) struct VoteLog {
    pub era: BlockId,
    pub records: Vec<Record>,
}

/// What a replay of the vote log has found so far.
#[derive(Default)]
pub(crate) struct Replayed {
    pub log: Option<VoteLog>,
    pub format: u32,
}

impl Replayed {
    pub fn add(&mut self, record: &[u8]) -> postcard::Result<()> {
        match (postcard::from_bytes(record)?, &mut self.log) {
            (Entry::Era(era), Some(log)) if log.era == era => {}
            (Entry::Era(era), log) => *log = Some(VoteLog { era, records: Vec::new() }),
            (Entry::Mir(record), Some(log)) => log.records.push(record),
            (Entry::Mir(_), None) => {}
            (Entry::Format2, _) => self.format = self.format.max(2),
            (Entry::Format3, _) => self.format = 3,
        }
        Ok(())
    }
}

/// One group commit to the ledger and the vote log.
#[derive(Default)]
pub struct LedgerWrite {
    bodies: Vec<(Digest, Vec<Bytes>)>,
    blocks: Vec<Sealed>,
    records: Vec<Vec<Bytes>>,
    /// The records replace the log.
    is_snapshot: bool,
    /// The blocks begin above the ledger's height, in the era that this block began.
    leap: Option<BlockId>,
    /// Of blocks that were leapt over.
    ids: Vec<BlockIds>,
    /// A new floor, and the block that began its era.
    prune: Option<(u64, BlockId)>,
    /// The bodies that no block names and that must stay, if that is known.
    needed: Option<BTreeSet<Digest>>,
}

impl LedgerWrite {
    /// Bodies go first: no logged vote may say "checked" of a body that a crash has lost.
    pub fn run(self, ledger: &mut Ledger, votes: &mut Journal) -> Result<(), ledger::Error> {
        self.ids.iter().try_for_each(|ids| ledger.remember(ids))?;
        if let Some(origin) = self.leap {
            ledger.leap(encode(&origin), &self.bodies, &self.blocks)?;
        } else if !self.bodies.is_empty() || !self.blocks.is_empty() {
            ledger.write(&self.bodies, &self.blocks)?;
        }
        if !self.records.is_empty() {
            votes.write(&self.records, if self.is_snapshot { votes.next() } else { 0 })?;
        }
        match self.needed.as_ref().filter(|_| self.is_snapshot).map(|keep| ledger.reclaim(keep)) {
            None | Some(Ok(0)) => {}
            Some(Ok(bytes)) => tracing::info!(bytes, "Reclaimed bodies that no block will hold"),
            Some(Err(cause)) => tracing::warn!(%cause, "Cannot reclaim bodies that no block will hold"),
        }
        match self.prune.map(|(floor, origin)| ledger.prune(floor, encode(&origin), self.needed.as_ref())) {
            None | Some(Ok(0)) => {}
            Some(Ok(bytes)) => tracing::debug!(bytes, floor = ledger.reader().floor(), "Freed pruned blocks"),
            Some(Err(cause)) => tracing::warn!(%cause, "Cannot prune the ledger"),
        }
        Ok(())
    }

    /// A snapshot marks a checkpoint or an era, which is as often as bodies need reclaiming.
    pub(crate) fn reclaim_if_due(&mut self, needed: impl FnOnce() -> Option<BTreeSet<Digest>>) {
        self.needed = (self.is_snapshot || self.prune.is_some()).then(needed).flatten();
    }

    pub fn bodies(&self) -> &[(Digest, Vec<Bytes>)] {
        &self.bodies
    }

    pub fn blocks(&self) -> &[Sealed] {
        &self.blocks
    }

    /// The size of the bodies in it.
    pub fn bytes(&self) -> usize {
        self.bodies.iter().flat_map(|(_, envelopes)| envelopes).map(Bytes::len).sum()
    }
}

/// A message that must not leave before the records so far are synced.
pub(crate) enum Outgoing {
    /// With the era that it belongs to.
    Vote(Digest, To, mir::Message),
    EarlyShare(Digest, Message),
    ProbeAnswer(KeyId, lto::Message),
}

/// What one write brings about once it is synced.
#[derive(Default)]
pub(crate) struct Effects {
    pub blocks: usize,
    pub bytes: usize,
    pub messages: Vec<Outgoing>,
    pub began: Time,
    pub has_pruned: bool,
    has_records: bool,
}

/// One write is in flight at a time, and whatever comes meanwhile shares the next.
#[derive(Default)]
pub(crate) struct Store {
    write: LedgerWrite,
    next: Effects,
    in_flight: Option<Effects>,
    format: u32,
}

impl Store {
    /// `format` is what the vote log says.
    pub fn new(format: u32) -> Self {
        Self { format: format.max(1), ..Self::default() }
    }

    /// The newest format that has been in use. It never falls.
    pub fn format(&self) -> u32 {
        self.format
    }

    pub fn note_format(&mut self, format: u32) {
        if format > self.format {
            tracing::info!("The channel is at format {format} now, which releases before that format cannot read");
            self.format = format;
            self.write.records.extend(Entry::of_format(format).map(|entry| vec![encode(&entry)]));
        }
    }

    /// The next block is the first of the write, and begins above the height.
    pub fn leap(&mut self, origin: BlockId) {
        self.write.leap = Some(origin);
    }

    pub fn remember(&mut self, ids: BlockIds) {
        self.write.ids.push(ids);
    }

    pub fn prune(&mut self, floor: u64, origin: BlockId) {
        (self.write.prune, self.next.has_pruned) = (Some((floor, origin)), true);
    }

    pub fn add_body(&mut self, body: Digest, envelopes: Vec<Bytes>) {
        self.next.bytes += envelopes.iter().map(Bytes::len).sum::<usize>();
        self.write.bodies.push((body, envelopes));
    }

    pub fn add_block(&mut self, mut block: Sealed, unix_time: i64) {
        Annex::stamp(&mut block, unix_time);
        self.next.blocks += 1;
        self.write.blocks.push(block);
    }

    pub fn add_record(&mut self, record: Record) {
        self.next.has_records = true;
        self.write.records.push(vec![encode(&Entry::Mir(record))]);
    }

    pub fn replace_records(&mut self, era: BlockId, records: Vec<Record>) {
        self.write.is_snapshot = true;
        self.write.records = vec![vec![encode(&Entry::Era(era))]];
        self.write.records.extend(Entry::of_format(self.format).map(|entry| vec![encode(&entry)]));
        records.into_iter().for_each(|record| self.add_record(record));
    }

    /// Holds a message back until all records so far are synced. Returns it if they are.
    pub fn after_records(&mut self, message: Outgoing) -> Option<Outgoing> {
        match [Some(&mut self.next), self.in_flight.as_mut()].into_iter().flatten().find(|write| write.has_records) {
            Some(write) => write.messages.push(message),
            None => return Some(message),
        }
        None
    }

    pub fn is_congested(&self) -> bool {
        self.next.bytes + self.in_flight.as_ref().map_or(0, |write| write.bytes) > CONGESTED_BYTES
    }

    pub fn start_write(&mut self, now: Time) -> Option<LedgerWrite> {
        let LedgerWrite { bodies, blocks, records, ids, prune, .. } = &self.write;
        let is_empty = bodies.is_empty() && blocks.is_empty() && records.is_empty() && ids.is_empty();
        if self.in_flight.is_some() || (is_empty && prune.is_none()) {
            return None;
        }
        self.in_flight = Some(Effects { began: now, ..std::mem::take(&mut self.next) });
        Some(std::mem::take(&mut self.write))
    }

    pub fn note_synced(&mut self) -> Effects {
        self.in_flight.take().unwrap_or_default()
    }
}
