//! The catalog's entries, and how each record of a segment changes them.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use bytes::{Buf, BufMut, Bytes};
use fabric_protos::Digest;
use prost::Message;

use super::store::contain;
use super::table::Table;
use super::waste::Waste;
use crate::log::{FileId, Place, Position};
use crate::record::{Content, Floor, StoredBlock};
use crate::{Error, Sealed};

// A key is one of these bytes, then a block number or a data hash.
const HEAD: u8 = b'h';
const IDS: u8 = b'i';
const CONFIG: u8 = b'c';
const MISSING: u8 = b'm';
const BODY: u8 = b'b';
/// Then a generation. The value is the height above that run's blocks.
pub const RUN: u8 = b'r';
const FLOOR: &[u8] = b"f";
/// Missing bodies are counted in pages of this many.
const PAGE: usize = 4096;

#[derive(Default)]
pub struct Index {
    pub table: Table,
    pub floor: Floor,
    /// The lowest block number from the floor on that has no entry.
    pub height: u64,
    /// How many blocks lack their body.
    pub missing: u64,
    /// Not saved, but counted anew from the entries, so that it is right whichever release wrote them.
    pub waste: Waste,
    /// No block from the floor up to this one lacks its body. It spares searches the entries that were removed.
    whole_below: AtomicU64,
}

/// What is known of a data hash.
#[derive(Default)]
struct BodyEntry {
    place: Option<Place>,
    /// The blocks that name it.
    blocks: Vec<u64>,
}

impl BodyEntry {
    fn decode(mut value: &[u8]) -> Option<BodyEntry> {
        // A body's record starts with its hash, so only a body that is not held has no length.
        let length = value.try_get_u32().ok()?;
        let place = if length == 0 { None } else { Some(Place { at: get_position(&mut value)?, length }) };
        Some(BodyEntry { place, blocks: value.as_chunks().0.iter().copied().map(u64::from_be_bytes).collect() })
    }

    fn is_named(&self) -> bool {
        !self.blocks.is_empty()
    }

    fn unnamed_place(&self) -> Option<Place> {
        self.place.filter(|_| !self.is_named())
    }
}

impl Index {
    pub fn saved(table: Table, height: u64, missing: u64, waste: Waste) -> Result<Index, Error> {
        let floor = Floor::decode(table.get(FLOOR)?.unwrap_or_default()).map_err(|_| malformed())?;
        Ok(Index { table, floor, height, missing, waste, whole_below: AtomicU64::new(0) })
    }

    /// Such a block's entries linger until their run is dropped. Its body is neither held nor missing.
    pub fn is_pruned(&self, number: u64) -> Result<bool, Error> {
        Ok(number < self.floor.number && self.table.get(&key(CONFIG, number))?.is_none())
    }

    pub fn head(&self, number: u64) -> Result<Option<Sealed>, Error> {
        self.block(number, &[])
    }

    pub fn sealed(&self, number: u64) -> Result<Option<Sealed>, Error> {
        self.table.get(&key(IDS, number))?.map_or(Ok(None), |ids| self.block(number, &ids))
    }

    pub fn ids(&self, number: u64) -> Result<Option<Vec<Digest>>, Error> {
        Ok(self.table.get(&key(IDS, number))?.map(|ids| ids.as_chunks().0.to_vec()))
    }

    pub fn place(&self, data_hash: &Digest) -> Result<Option<Place>, Error> {
        Ok(self.body(data_hash)?.place)
    }

    pub fn is_named(&self, data_hash: &Digest) -> Result<bool, Error> {
        Ok(self.body(data_hash)?.is_named())
    }

    /// The body's place, if it is held and no block names it.
    pub fn unnamed_place(&self, data_hash: &Digest) -> Result<Option<Place>, Error> {
        Ok(self.body(data_hash)?.unnamed_place())
    }

    pub fn config_blocks(&self, below: u64) -> Result<Vec<u64>, Error> {
        let entries = self.table.range(&key(CONFIG, 0), &key(CONFIG, below), usize::MAX)?;
        entries.iter().map(|(key, _)| number_in(key)).collect()
    }

    pub fn missing(&self, from: u64, below: u64, limit: usize) -> Result<Vec<(u64, Digest)>, Error> {
        if self.missing == 0 {
            return Ok(Vec::new());
        }
        let mut missing = Vec::new();
        for config in self.config_blocks(self.floor.number.min(below))?.into_iter().filter(|&config| config >= from) {
            missing.extend(self.listed_as_missing(config, config + 1, 1)?);
        }
        let whole_below = self.whole_below.load(Relaxed).max(self.floor.number);
        let retained = self.listed_as_missing(from.max(whole_below), below, limit.max(1))?;
        if from <= whole_below {
            self.whole_below.fetch_max(retained.first().map_or(below, |(number, _)| *number), Relaxed);
        }
        Ok(missing.into_iter().chain(retained).take(limit).collect())
    }

    fn listed_as_missing(&self, from: u64, below: u64, limit: usize) -> Result<Vec<(u64, Digest)>, Error> {
        let entries = self.table.range(&key(MISSING, from), &key(MISSING, below), limit)?;
        entries.iter().map(|(key, hash)| Ok((number_in(key)?, *hash.first_chunk().ok_or_else(malformed)?))).collect()
    }

    /// Files a record. It takes the place of any earlier one for the same block or body.
    pub fn add(&mut self, content: &Content, place: Place) -> Result<(), Error> {
        match content {
            Content::Block(block) => self.add_block(block),
            Content::Body(data_hash) => self.set_place(data_hash, Some(place)),
            Content::Floor(floor) => self.raise_floor(floor),
        }
    }

    fn raise_floor(&mut self, floor: &Floor) -> Result<(), Error> {
        let mut from = self.floor.number;
        if floor.number < from {
            return Ok(());
        }
        while self.missing > 0 && from < floor.number {
            let page = self.listed_as_missing(from, floor.number, PAGE)?;
            from = page.last().filter(|_| page.len() == PAGE).map_or(floor.number, |(last, _)| last + 1);
            for (number, _) in page {
                let is_config = self.table.get(&key(CONFIG, number))?.is_some();
                self.missing = self.missing.saturating_sub(u64::from(!is_config));
            }
        }
        self.table.set(FLOOR.to_vec(), Some(floor.encode_to_vec().into()));
        (self.floor, self.height) = (floor.clone(), self.height.max(floor.number));
        self.climb()
    }

    /// Lets go of the oldest run if the floor has passed its blocks, and tells whether it has.
    pub fn drop_pruned_run(&mut self) -> Result<bool, Error> {
        let listed = self.table.range(&key(RUN, 0), &key(RUN, u64::MAX), 1)?.pop();
        let (Some((listing, height)), Some(run)) = (listed, self.table.runs.front()) else { return Ok(false) };
        if number_in(&height)? > self.floor.number {
            return Ok(false);
        }
        let mut kept = Vec::new();
        for page in contain(|| run.open())?.pages_from(&[]) {
            for (key, value) in contain(|| page)? {
                let blocks = match key.first() {
                    Some(&BODY) => BodyEntry::decode(&value).unwrap_or_default().blocks,
                    _ => vec![number_in(&key)?],
                };
                if !self.unpruned(blocks)?.is_empty() {
                    kept.push(key);
                }
            }
        }
        self.table.drop_oldest_run(kept)?;
        self.table.set(listing, None);
        Ok(true)
    }

    fn unpruned(&self, blocks: Vec<u64>) -> Result<Vec<u64>, Error> {
        let kept = |number| self.is_pruned(number).map(|is_pruned| (!is_pruned).then_some(number)).transpose();
        blocks.into_iter().filter_map(kept).collect()
    }

    pub fn set_place(&mut self, data_hash: &Digest, place: Option<Place>) -> Result<(), Error> {
        let body = self.body(data_hash)?;
        if body.place.is_some() != place.is_some() {
            body.blocks.iter().for_each(|number| self.set_missing(*number, place.is_none().then_some(data_hash)));
        }
        // An unnamed body is waste wherever it is put, and a named one wherever it has been.
        let wasted = if body.is_named() { body.place } else { place };
        wasted.into_iter().for_each(|place| self.waste.add(place));
        self.set_body(data_hash, BodyEntry { place, ..body });
        Ok(())
    }

    /// Stops counting a body as held, unless it has been written elsewhere since.
    pub fn forget(&mut self, data_hash: &Digest, place: Place) -> Result<(), Error> {
        if self.place(data_hash)? == Some(place) { self.set_place(data_hash, None) } else { Ok(()) }
    }

    fn add_block(&mut self, block: &StoredBlock) -> Result<(), Error> {
        let StoredBlock { number, data_hash, .. } = *block;
        self.table.set(key(HEAD, number), Some(block.head.clone()));
        self.table.set(key(IDS, number), Some(block.ids.clone()));
        if block.is_config {
            self.table.set(key(CONFIG, number), Some(Bytes::new()));
        }
        let mut body = self.body(&data_hash)?;
        if !body.blocks.contains(&number) && !self.is_pruned(number)? {
            body.unnamed_place().into_iter().for_each(|place| self.waste.subtract(place));
            body.blocks.push(number);
            if body.place.is_none() {
                self.set_missing(number, Some(&data_hash));
            }
            self.set_body(&data_hash, body);
        }
        if number == self.height { self.climb() } else { Ok(()) }
    }

    fn climb(&mut self) -> Result<(), Error> {
        while self.table.get(&key(HEAD, self.height))?.is_some() {
            self.height += 1;
        }
        Ok(())
    }

    fn block(&self, number: u64, ids: &[u8]) -> Result<Option<Sealed>, Error> {
        self.table.get(&key(HEAD, number))?.map(|head| Sealed::decode(head, ids).ok_or_else(malformed)).transpose()
    }

    fn set_missing(&mut self, number: u64, data_hash: Option<&Digest>) {
        self.missing = self.missing.saturating_add_signed(if data_hash.is_some() { 1 } else { -1 });
        self.whole_below.fetch_min(if data_hash.is_some() { number } else { u64::MAX }, Relaxed);
        self.table.set(key(MISSING, number), data_hash.map(|hash| Bytes::copy_from_slice(hash)));
    }

    fn body(&self, data_hash: &Digest) -> Result<BodyEntry, Error> {
        let Some(value) = self.table.get(&body_key(data_hash))? else { return Ok(BodyEntry::default()) };
        let BodyEntry { place, blocks } = BodyEntry::decode(&value).ok_or_else(malformed)?;
        let (was_named, blocks) = (!blocks.is_empty(), self.unpruned(blocks)?);
        Ok(BodyEntry { place: place.filter(|_| !was_named || !blocks.is_empty()), blocks })
    }

    fn set_body(&mut self, data_hash: &Digest, body: BodyEntry) {
        let mut value = body.place.map_or(0, |place| place.length).to_be_bytes().to_vec();
        body.place.iter().for_each(|place| put_position(&mut value, place.at));
        body.blocks.iter().for_each(|number| value.put_u64(*number));
        let says_anything = body.place.is_some() || body.is_named();
        self.table.set(body_key(data_hash), says_anything.then(|| value.into()));
    }
}

/// Counts a saved entry, if it is of a body that no block names.
pub fn count_waste(waste: &mut Waste, key: &[u8], value: &[u8]) {
    if key.first() == Some(&BODY)
        && let Some(place) = BodyEntry::decode(value).and_then(|body| body.unnamed_place())
    {
        waste.add(place);
    }
}

/// Whether an entry is one of the few that opening reads, and so must not go into a run.
pub fn stays_in_sled(key: &[u8], value: &[u8]) -> bool {
    match key.first() {
        Some(&(HEAD | IDS | MISSING)) => false,
        Some(&BODY) => BodyEntry::decode(value).is_some_and(|body| !body.is_named()),
        _ => true,
    }
}

pub fn put_position(bytes: &mut Vec<u8>, at: Position) {
    [at.file.sequence, at.file.salt, at.offset].into_iter().for_each(|field| bytes.put_u64(field));
}

pub fn get_position(bytes: &mut impl Buf) -> Option<Position> {
    let mut next = || bytes.try_get_u64().ok();
    Some(Position { file: FileId { sequence: next()?, salt: next()? }, offset: next()? })
}

pub fn malformed() -> Error {
    Error::Catalog("an entry is malformed".into())
}

pub fn key(kind: u8, number: u64) -> Vec<u8> {
    [&[kind][..], &number.to_be_bytes()].concat()
}

fn body_key(data_hash: &Digest) -> Vec<u8> {
    [&[BODY][..], data_hash].concat()
}

pub fn number_in(key: &[u8]) -> Result<u64, Error> {
    key.last_chunk().copied().map(u64::from_be_bytes).ok_or_else(malformed)
}
