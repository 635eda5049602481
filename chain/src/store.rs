//! The queue of writes to the ledger and the vote log, and the messages that must wait for them.

use bytes::Bytes;
use fabric_protos::Digest;
use ledger::{Journal, Ledger, Sealed};
use mir::{Record, Standing, To};
use serde::{Deserialize, Serialize};

use crate::era::BlockId;

pub(crate) const JOURNAL: &str = "votes";
/// With more bodies than this waiting for the disk, no more are sent for.
const CONGESTED_BYTES: usize = 64 << 20;

/// A record of the vote log.
#[derive(Serialize, Deserialize)]
pub(crate) enum Entry {
    /// The records that follow are of the era that this block began.
    Era(BlockId),
    Mir(Record),
}

pub(crate) fn encode(value: &impl Serialize) -> Bytes {
    postcard::to_stdvec(value).expect("every sequence here knows its length").into()
}

/// What this node remembers of its own voting.
pub(crate) struct VoteLog {
    pub era: BlockId,
    pub records: Vec<Record>,
}

impl VoteLog {
    pub fn replay(log: &mut Option<VoteLog>, record: &[u8]) -> postcard::Result<()> {
        match (postcard::from_bytes(record)?, log) {
            (Entry::Era(era), Some(log)) if log.era == era => {}
            (Entry::Era(era), log) => *log = Some(VoteLog { era, records: Vec::new() }),
            (Entry::Mir(record), Some(log)) => log.records.push(record),
            (Entry::Mir(_), None) => {}
        }
        Ok(())
    }

    /// Whether the node had established that it cast no vote that this log does not cover.
    pub fn is_whole(&self) -> bool {
        let standing = |record: &Record| if let Record::Standing(standing) = record { Some(*standing) } else { None };
        self.records.iter().rev().find_map(standing).is_some_and(|standing| standing != Standing::Asking)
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
}

impl LedgerWrite {
    /// Bodies go first: no logged vote may say "checked" of a body that a crash has lost.
    pub fn run(self, ledger: &mut Ledger, votes: &mut Journal) -> Result<(), ledger::Error> {
        if !self.bodies.is_empty() || !self.blocks.is_empty() {
            ledger.write(&self.bodies, &self.blocks)?;
        }
        if !self.records.is_empty() {
            votes.write(&self.records, if self.is_snapshot { votes.next() } else { 0 })?;
        }
        Ok(())
    }

    /// The size of the bodies in it.
    pub fn bytes(&self) -> usize {
        self.bodies.iter().flat_map(|(_, envelopes)| envelopes).map(Bytes::len).sum()
    }
}

/// A consensus message, and the era that it belongs to.
pub(crate) type Outgoing = (Digest, To, mir::Message);

/// What one write brings about once it is synced.
#[derive(Default)]
pub(crate) struct Effects {
    pub blocks: usize,
    pub bytes: usize,
    pub messages: Vec<Outgoing>,
    has_records: bool,
}

/// One write is in flight at a time, and whatever comes meanwhile shares the next.
#[derive(Default)]
pub(crate) struct Store {
    write: LedgerWrite,
    next: Effects,
    in_flight: Option<Effects>,
}

impl Store {
    pub fn add_body(&mut self, body: Digest, envelopes: Vec<Bytes>) {
        self.next.bytes += envelopes.iter().map(Bytes::len).sum::<usize>();
        self.write.bodies.push((body, envelopes));
    }

    pub fn add_block(&mut self, block: Sealed) {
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

    pub fn start_write(&mut self) -> Option<LedgerWrite> {
        let LedgerWrite { bodies, blocks, records, .. } = &self.write;
        if self.in_flight.is_some() || (bodies.is_empty() && blocks.is_empty() && records.is_empty()) {
            return None;
        }
        self.in_flight = Some(std::mem::take(&mut self.next));
        Some(std::mem::take(&mut self.write))
    }

    pub fn note_synced(&mut self) -> Effects {
        self.in_flight.take().unwrap_or_default()
    }
}
