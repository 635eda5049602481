//! The request ids of the newest blocks, in a log of their own: it outlives pruning, and a start reads it in one sweep.
//!
//! The log is written lazily, from the catalog. The ids of a block never change, so records may overlap, lie in any
//! order, or be lost without making another one wrong.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use bytes::{Buf, BufMut, Bytes};
use fabric_protos::Digest;
use parking_lot::RwLock;

use crate::catalog::Catalog;
use crate::log::{self, Files, Item, Kind, Log, Place, Record, Tally, Tuning};
use crate::{Disk, Error};

/// How many of the newest transactions are never ordered again.
pub const REMEMBERED_IDS: usize = 2_000_000;
/// The rest is for a node that fetches them while the chain grows.
const KEPT_IDS: usize = REMEMBERED_IDS + REMEMBERED_IDS / 8;
const RECORD_IDS: usize = 1 << 16;
/// Reading a block from the catalog takes about as long as reading this many ids from the log.
const IDS_PER_LOOKUP: usize = 16;
const TUNING: Tuning = Tuning { file_limit: 16 << 20, pad: false, cached: 0, skip_if_lost: 0 };

pub fn files(disk: Arc<dyn Disk>) -> Files {
    Files::new(disk, "recent")
}

/// The request ids of consecutive blocks.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct BlockIds {
    first: u64,
    counts: VecDeque<u32>,
    ids: VecDeque<Digest>,
}

impl BlockIds {
    /// The number of the first block.
    pub fn first(&self) -> u64 {
        self.first
    }

    /// The number after that of the last block.
    pub fn end(&self) -> u64 {
        self.first + self.counts.len() as u64
    }

    pub fn ids(&self) -> &VecDeque<Digest> {
        &self.ids
    }

    /// The first block's number, the number of blocks, each one's count of ids, and the ids.
    pub fn encode(&self) -> Bytes {
        let mut bytes = Vec::with_capacity(12 + 4 * self.counts.len() + size_of::<Digest>() * self.ids.len());
        bytes.put_u64(self.first);
        bytes.put_u32(self.counts.len() as u32);
        self.counts.iter().for_each(|count| bytes.put_u32(*count));
        self.ids.iter().for_each(|id| bytes.put_slice(id));
        bytes.into()
    }

    pub fn decode(mut bytes: &[u8]) -> Option<BlockIds> {
        let (first, blocks) = (bytes.try_get_u64().ok()?, bytes.try_get_u32().ok()?);
        let (counts, ids) = bytes.split_at_checked((blocks as usize).checked_mul(4)?)?;
        let counts: VecDeque<_> = counts.as_chunks().0.iter().copied().map(u32::from_be_bytes).collect();
        let (ids, []) = ids.as_chunks() else { return None };
        let adds_up = counts.iter().copied().map(u64::from).sum::<u64>() == ids.len() as u64;
        (adds_up && first.checked_add(blocks.into()).is_some()).then(|| BlockIds {
            first,
            counts,
            ids: ids.to_vec().into(),
        })
    }

    fn prepend(&mut self, block: &[Digest]) {
        self.first -= 1;
        self.counts.push_front(block.len() as u32);
        block.iter().rev().for_each(|id| self.ids.push_front(*id));
    }

    /// Takes from a record that holds the block before the first, until `wanted` ids are here.
    fn prepend_from(&mut self, mut record: BlockIds, wanted: usize) {
        let (end, mut ids) = (record.end(), &*record.ids.make_contiguous());
        for (number, &count) in (record.first..end).rev().zip(record.counts.iter().rev()) {
            let block;
            (ids, block) = ids.split_at(ids.len() - count as usize);
            if number < self.first && self.ids.len() < wanted {
                self.prepend(block);
            }
        }
    }
}

#[derive(Clone, Copy)]
struct Logged {
    end: u64,
    ids: usize,
    place: Place,
}

/// Finds the log's records, from any thread.
pub struct Recent {
    files: Files,
    /// By their first block. None lies within another.
    records: RwLock<BTreeMap<u64, Logged>>,
}

/// The log's one writer.
pub struct Recorder {
    /// A channel that has seen little use has none.
    log: Option<Log>,
    /// What a start would have to read from the catalog, in ids.
    arrears: usize,
}

impl Recent {
    pub fn open(disk: Arc<dyn Disk>, height: u64) -> Result<(Recent, Recorder), Error> {
        let recent = Recent { files: files(disk), records: RwLock::default() };
        let log = if recent.files.list()?.is_empty() { None } else { Some(Log::open(recent.files.clone(), TUNING)?) };
        if let Some(log) = &log {
            log::scan(&recent.files, recent.files.start()?, log.end(), |item| {
                match item {
                    Item::Record(entry) => {
                        BlockIds::decode(&entry.payload).iter().for_each(|it| recent.add(it, entry.place))
                    }
                    Item::Damage(damage) => tracing::warn!("{damage}"),
                }
                Ok(())
            })?;
        }
        let unlogged = height.saturating_sub(recent.before(height).map_or(0, |(_, record)| record.end));
        Ok((recent, Recorder { log, arrears: (unlogged as usize).saturating_mul(IDS_PER_LOOKUP) }))
    }

    /// The whole blocks before block `end`, back to the one that makes `wanted` ids, or as far as they are known.
    pub fn read(&self, catalog: &Catalog, end: u64, wanted: usize) -> Result<BlockIds, Error> {
        let mut found = BlockIds { first: end, ..BlockIds::default() };
        while found.first > 0 && found.ids.len() < wanted {
            let before = found.first;
            if let Some((first, logged)) = self.before(before).filter(|(_, record)| record.end >= before) {
                match self.load(logged.place)? {
                    Some(record) => found.prepend_from(record, wanted),
                    None => drop(self.records.write().remove(&first)),
                }
            } else if !prepend_from_catalog(&mut found, catalog)? {
                break;
            }
        }
        Ok(found)
    }

    /// The newest record that begins below this block.
    fn before(&self, number: u64) -> Option<(u64, Logged)> {
        self.records.read().range(..number).next_back().map(|(first, record)| (*first, *record))
    }

    fn load(&self, place: Place) -> Result<Option<BlockIds>, Error> {
        let payload =
            crate::reader::unless_gone(self.files.open(place.at.file).and_then(|file| log::read(&file, place)))?;
        Ok(payload.and_then(|payload| BlockIds::decode(&payload)))
    }

    fn add(&self, record: &BlockIds, place: Place) {
        let (first, end) = (record.first, record.end());
        if first < end && self.before(first + 1).is_none_or(|(_, earlier)| earlier.end < end) {
            let mut records = self.records.write();
            records.extract_if(first..end, |_, within| within.end <= end).for_each(drop);
            records.insert(first, Logged { end, ids: record.ids.len(), place });
        }
    }
}

fn prepend_from_catalog(found: &mut BlockIds, catalog: &Catalog) -> Result<bool, Error> {
    let number = found.first - 1;
    Ok(catalog.query(|index| index.ids(number))?.map(|ids| found.prepend(&ids)).is_some())
}

impl Recorder {
    pub fn note_block(&mut self, ids: usize) {
        self.arrears += IDS_PER_LOOKUP + ids;
    }

    pub fn is_due(&self) -> bool {
        self.arrears >= RECORD_IDS
    }

    /// Logs all that is to be remembered at this height and that only the catalog has, and drops what is too old.
    pub fn catch_up(&mut self, recent: &Recent, catalog: &Catalog, height: u64) -> Result<(), Error> {
        self.arrears = 0;
        let (mut end, mut kept) = (height, 0);
        while end > 0 && kept < KEPT_IDS {
            let earlier = recent.before(end);
            if let Some((first, record)) = earlier.filter(|(_, record)| record.end >= end) {
                (end, kept) = (first, kept + if record.end == end { record.ids } else { 0 });
                continue;
            }
            let mut record = BlockIds { first: end, ..BlockIds::default() };
            let logged_to = earlier.map_or(0, |(_, record)| record.end);
            while record.first > logged_to
                && record.ids.len() < RECORD_IDS
                && prepend_from_catalog(&mut record, catalog)?
            {}
            if record.first == end {
                return Ok(());
            }
            self.append(recent, &record)?;
            (end, kept) = (record.first, kept + record.ids.len());
        }
        self.forget_below(recent, end)
    }

    pub fn append(&mut self, recent: &Recent, record: &BlockIds) -> Result<(), Error> {
        let log = match &mut self.log {
            Some(log) => log,
            none => none.insert(Log::open(recent.files.clone(), TUNING)?),
        };
        let places = log.append(&[Record { kind: Kind::Journal, parts: vec![record.encode()] }], Tally::default())?;
        places.into_iter().for_each(|place| recent.add(record, place));
        Ok(())
    }

    fn forget_below(&mut self, recent: &Recent, number: u64) -> Result<(), Error> {
        let Some(log) = &self.log else { return Ok(()) };
        let mut records = recent.records.write();
        records.retain(|_, record| record.end > number);
        let oldest_needed = records.values().map(|record| record.place.at.file).fold(log.end().file, Ord::min);
        drop(records);
        let unneeded = recent.files.list()?.into_iter().take_while(|(file, _)| *file < oldest_needed);
        unneeded.into_iter().try_for_each(|(file, _)| recent.files.remove(file))
    }
}
