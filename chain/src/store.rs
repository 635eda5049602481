//! The queue of writes to the ledger and the vote log, and the messages that must wait for them.

use std::collections::BTreeSet;

use bytes::Bytes;
use fabric_protos::Digest;
use ledger::{Journal, Ledger, Sealed};
use mir::{Record, Time, To};
use serde::{Deserialize, Serialize};

use crate::era::BlockId;
use crate::interface::KeyId;
use crate::message::Message;

pub(crate) const JOURNAL: &str = "votes";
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
    pub has_format_2: bool,
}

impl Replayed {
    pub fn add(&mut self, record: &[u8]) -> postcard::Result<()> {
        match (postcard::from_bytes(record)?, &mut self.log) {
            (Entry::Era(era), Some(log)) if log.era == era => {}
            (Entry::Era(era), log) => *log = Some(VoteLog { era, records: Vec::new() }),
            (Entry::Mir(record), Some(log)) => log.records.push(record),
            (Entry::Mir(_), None) => {}
            (Entry::Format2, _) => self.has_format_2 = true,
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
    /// Reclaim the bodies that no block names, except these.
    keep_only: Option<BTreeSet<Digest>>,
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
        match self.keep_only.map(|keep| ledger.reclaim(&keep)) {
            None | Some(Ok(0)) => {}
            Some(Ok(bytes)) => tracing::info!(bytes, "Reclaimed bodies that no block will hold"),
            Some(Err(cause)) => tracing::warn!(%cause, "Cannot reclaim bodies that no block will hold"),
        }
        Ok(())
    }

    /// A snapshot marks a checkpoint or an era, which is as often as bodies need reclaiming.
    pub(crate) fn reclaim_if_due(&mut self, needed: impl FnOnce() -> Option<BTreeSet<Digest>>) {
        self.keep_only = self.is_snapshot.then(needed).flatten();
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
    has_records: bool,
}

/// One write is in flight at a time, and whatever comes meanwhile shares the next.
#[derive(Default)]
pub(crate) struct Store {
    write: LedgerWrite,
    next: Effects,
    in_flight: Option<Effects>,
    has_format_2: bool,
}

impl Store {
    /// `has_format_2` is what the vote log says.
    pub fn new(has_format_2: bool) -> Self {
        Self { has_format_2, ..Self::default() }
    }

    pub fn has_format_2(&self) -> bool {
        self.has_format_2
    }

    pub fn note_format_2(&mut self) {
        if !std::mem::replace(&mut self.has_format_2, true) {
            tracing::info!("Blocks are sealed in format 2 now, which the first release cannot read");
            self.write.records.push(vec![encode(&Entry::Format2)]);
        }
    }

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
        self.write.records.extend(self.has_format_2.then(|| vec![encode(&Entry::Format2)]));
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
        let LedgerWrite { bodies, blocks, records, .. } = &self.write;
        if self.in_flight.is_some() || (bodies.is_empty() && blocks.is_empty() && records.is_empty()) {
            return None;
        }
        self.in_flight = Some(Effects { began: now, ..std::mem::take(&mut self.next) });
        Some(std::mem::take(&mut self.write))
    }

    pub fn note_synced(&mut self) -> Effects {
        self.in_flight.take().unwrap_or_default()
    }
}
