//! The catalog's entries, and how each record of a segment changes them.

use bytes::{Buf, BufMut, Bytes};
use fabric_protos::Digest;

use super::table::Table;
use super::waste::Waste;
use crate::log::{FileId, Place, Position};
use crate::record::{Content, StoredBlock};
use crate::{Error, Sealed};

// A key is one of these bytes, then a block number or a data hash.
const HEAD: u8 = b'h';
const IDS: u8 = b'i';
const CONFIG: u8 = b'c';
const MISSING: u8 = b'm';
const BODY: u8 = b'b';

#[derive(Default)]
pub struct Index {
    pub table: Table,
    /// The lowest block number that has no entry.
    pub height: u64,
    /// How many blocks lack their body.
    pub missing: u64,
    /// Not saved, but counted anew from the entries, so that it is right whichever release wrote them.
    pub waste: Waste,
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
    pub fn head(&self, number: u64) -> Result<Option<Sealed>, Error> {
        self.block(number, &[])
    }

    pub fn sealed(&self, number: u64) -> Result<Option<Sealed>, Error> {
        self.table.get(&key(IDS, number))?.map_or(Ok(None), |ids| self.block(number, &ids))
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
        let entries = self.table.range(&key(MISSING, from), &key(MISSING, below), limit)?;
        entries.iter().map(|(key, hash)| Ok((number_in(key)?, *hash.first_chunk().ok_or_else(malformed)?))).collect()
    }

    /// Files a record. It takes the place of any earlier one for the same block or body.
    pub fn add(&mut self, content: &Content, place: Place) -> Result<(), Error> {
        match content {
            Content::Block(block) => self.add_block(block),
            Content::Body(data_hash) => self.set_place(data_hash, Some(place)),
        }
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
        if !body.blocks.contains(&number) {
            body.unnamed_place().into_iter().for_each(|place| self.waste.subtract(place));
            body.blocks.push(number);
            if body.place.is_none() {
                self.set_missing(number, Some(&data_hash));
            }
            self.set_body(&data_hash, body);
        }
        if number == self.height {
            while self.table.get(&key(HEAD, self.height))?.is_some() {
                self.height += 1;
            }
        }
        Ok(())
    }

    fn block(&self, number: u64, ids: &[u8]) -> Result<Option<Sealed>, Error> {
        self.table.get(&key(HEAD, number))?.map(|head| Sealed::decode(head, ids).ok_or_else(malformed)).transpose()
    }

    fn set_missing(&mut self, number: u64, data_hash: Option<&Digest>) {
        self.missing = self.missing.saturating_add_signed(if data_hash.is_some() { 1 } else { -1 });
        self.table.set(key(MISSING, number), data_hash.map(|hash| Bytes::copy_from_slice(hash)));
    }

    fn body(&self, data_hash: &Digest) -> Result<BodyEntry, Error> {
        let Some(value) = self.table.get(&body_key(data_hash))? else { return Ok(BodyEntry::default()) };
        BodyEntry::decode(&value).ok_or_else(malformed)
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

fn key(kind: u8, number: u64) -> Vec<u8> {
    [&[kind][..], &number.to_be_bytes()].concat()
}

fn body_key(data_hash: &Digest) -> Vec<u8> {
    [&[BODY][..], data_hash].concat()
}

fn number_in(key: &[u8]) -> Result<u64, Error> {
    key.last_chunk().copied().map(u64::from_be_bytes).ok_or_else(malformed)
}
