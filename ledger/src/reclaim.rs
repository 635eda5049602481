//! Freeing the room of pruned blocks and of bodies that no block names, one closed segment at a time.
//!
//! What is still needed is copied to the head of the log and synced. Then the catalog lets go of the segment, and then
//! the file is emptied. A crash in between leaves records twice, which the format allows.

use std::collections::{BTreeMap, BTreeSet};

use fabric_protos::Digest;

use crate::Error;
use crate::catalog::{Catalog, Index, Waste};
use crate::log::{self, EMPTIED_LENGTH, Entry, FileId, Files, Item, Kind, Log, Place, Record, Tally};
use crate::record::{Content, StoredBlock};

/// A segment is reclaimed once one part in this many is waste. At a half, about as much is copied as is freed, at most.
const WASTE_ONE_IN: u64 = 2;

pub struct Reclaimer {
    files: Files,
    /// Of closed segments with waste, so that a call with nothing to do need not list the directory.
    lengths: BTreeMap<FileId, u64>,
    /// Left as they are: what cannot be read cannot be copied, and may be needed.
    damaged: BTreeSet<FileId>,
}

/// Tells which bodies must stay.
pub struct Needs<'a> {
    /// Of those that no block names. `None` stands for all.
    pub keep: Option<&'a BTreeSet<Digest>>,
    /// The greatest height that the ledger ever had.
    pub proven: u64,
}

/// A segment's records, sorted by their fate.
#[derive(Default)]
struct Sorted {
    blocks: BTreeMap<u64, Record>,
    bodies: BTreeMap<Digest, Record>,
    dropped: Vec<(Digest, Place)>,
    has_floor: bool,
}

impl Reclaimer {
    pub fn new(files: Files) -> Reclaimer {
        Reclaimer { files, lengths: BTreeMap::new(), damaged: BTreeSet::new() }
    }

    /// Empties a segment, and tells by how much the segments shrank.
    pub fn free(&mut self, file: FileId, log: &mut Log, catalog: &Catalog, needs: &Needs) -> Result<u64, Error> {
        match catalog.released() {
            // An earlier call failed at its last step.
            Some(released) => self.measure(|this| this.empty(released, catalog)),
            None => self.measure(|this| this.compact(file, log, catalog, needs)),
        }
    }

    /// The oldest segment, once the floor has passed all the blocks that the ledger had when that was closed.
    pub fn oldest_pruned(&self, catalog: &Catalog, head: FileId) -> Result<Option<FileId>, Error> {
        let floor = catalog.query(|index| Ok(index.floor.number))?;
        let is_readable = |(file, length): &(FileId, u64)| *length > EMPTIED_LENGTH && *file <= head;
        let mut files = self.files.list()?.into_iter().filter(is_readable).map(|(file, _)| file);
        let Some(oldest) = files.find(|file| !self.damaged.contains(file)).filter(|_| floor > 0) else {
            return Ok(None);
        };
        let closed_at = files.find_map(|later| log::opening_tally(&self.files, later).transpose()).transpose()?;
        Ok(closed_at.is_some_and(|tally| tally.count <= floor).then_some(oldest))
    }

    /// Deletes the emptied files at the front, after recording that they are no loss.
    pub fn cut_emptied_files(&self, log: &mut Log) -> Result<(), Error> {
        let first_needed = self.files.list()?.into_iter().find(|(_, length)| *length > EMPTIED_LENGTH);
        if let Some((file, _)) = first_needed.filter(|(file, _)| file.sequence > log.tally().floor) {
            log.append(&[], Tally { floor: file.sequence, ..log.tally() })?;
        }
        self.remove_cut_files(log)
    }

    pub fn remove_cut_files(&self, log: &Log) -> Result<(), Error> {
        let cut = self.files.list()?.into_iter().take_while(|(file, _)| file.sequence < log.tally().floor);
        cut.into_iter().try_for_each(|(file, _)| self.files.remove(file))
    }

    /// Of the segments that are worth it, the one with the least to copy, which a full disk is likeliest to allow.
    pub fn most_wasted(&mut self, catalog: &Catalog, head: FileId, needs: &Needs) -> Result<Option<FileId>, Error> {
        if let Some(unfinished) = catalog.released() {
            return Ok(Some(unfinished));
        }
        let mut waste = catalog.query(|index| Ok(index.waste.clone()))?;
        self.learn_lengths(&waste, head)?;
        if self.cheapest(&waste, head).is_none() || catalog.query(|index| Ok(needs.is_unknown(index)))? {
            return Ok(None);
        }
        for data_hash in needs.keep.into_iter().flatten() {
            catalog.query(|index| index.unnamed_place(data_hash))?.into_iter().for_each(|kept| waste.subtract(kept));
        }
        Ok(self.cheapest(&waste, head))
    }

    fn learn_lengths(&mut self, waste: &Waste, head: FileId) -> Result<(), Error> {
        if waste.before(head).any(|(file, _)| !self.lengths.contains_key(&file)) {
            let listed: BTreeMap<_, _> = self.files.list()?.into_iter().collect();
            self.lengths = waste.before(head).map(|(file, _)| (file, *listed.get(&file).unwrap_or(&0))).collect();
        }
        Ok(())
    }

    fn cheapest(&self, waste: &Waste, head: FileId) -> Option<FileId> {
        let costs = waste.before(head).filter(|(file, _)| !self.damaged.contains(file)).filter_map(|(file, wasted)| {
            let length = *self.lengths.get(&file)?;
            let is_worth_it = length > EMPTIED_LENGTH && wasted >= length / WASTE_ONE_IN;
            is_worth_it.then(|| (length.saturating_sub(wasted), file))
        });
        costs.min().map(|(_, file)| file)
    }

    fn compact(&mut self, file: FileId, log: &mut Log, catalog: &Catalog, needs: &Needs) -> Result<(), Error> {
        let Sorted { blocks, bodies, dropped, has_floor } = match self.sort(file, catalog, needs) {
            Err(Error::Damaged(damage)) => {
                tracing::error!("{damage}; the file is not reclaimed");
                self.damaged.insert(file);
                return Ok(());
            }
            sorted => sorted?,
        };
        let (moved, mut records): (Vec<_>, Vec<_>) = bodies.into_iter().unzip();
        records.extend(blocks.into_values());
        if has_floor {
            records.push(catalog.query(|index| Ok(index.floor.record()))?);
        }
        if !records.is_empty() {
            let places = log.append(&records, Tally { count: needs.proven, ..log.tally() })?;
            // The catalog has blocks whole, and not by their place.
            catalog.add(moved.into_iter().map(Content::Body).zip(places), log.end());
        }
        // Else damage to the copies could pass for a torn write, or a failed write could return and name a dropped body.
        log.settle()?;
        catalog.release(file, &dropped);
        self.empty(file, catalog)
    }

    fn sort(&self, file: FileId, catalog: &Catalog, needs: &Needs) -> Result<Sorted, Error> {
        // A scan passes over a file that is gone, and emptying would then hide the loss.
        self.files.open(file)?;
        let mut sorted = Sorted::default();
        log::scan_closed(&self.files, file, |item| match item {
            Item::Damage(damage) => Err(Error::Damaged(damage)),
            Item::Record(entry) => self.sort_record(entry, &mut sorted, catalog, needs),
        })?;
        Ok(sorted)
    }

    fn sort_record(&self, entry: Entry, sorted: &mut Sorted, catalog: &Catalog, needs: &Needs) -> Result<(), Error> {
        let (place, payload) = (entry.place, entry.payload.clone());
        match Content::of(entry) {
            Some(Content::Floor(_)) => sorted.has_floor = true,
            Some(Content::Block(block)) if catalog.query(|index| index.is_pruned(block.number))? => {}
            Some(Content::Block(block)) => {
                // The copy will be the one that counts, so it must be of the latest, whose signatures may differ.
                let latest = catalog.query(|index| index.sealed(block.number))?.as_ref().and_then(StoredBlock::new);
                sorted.blocks.insert(block.number, latest.unwrap_or(block).record());
            }
            Some(Content::Body(data_hash)) if catalog.query(|index| needs.includes(index, &data_hash, place))? => {
                sorted.bodies.insert(data_hash, Record { kind: Kind::Body, parts: vec![payload] });
            }
            Some(Content::Body(data_hash)) => sorted.dropped.push((data_hash, place)),
            None => {
                let damage = self.files.damage(place.at.file, place.at.offset, "a record is neither block nor body");
                return Err(Error::Damaged(damage));
            }
        }
        Ok(())
    }

    fn empty(&mut self, file: FileId, catalog: &Catalog) -> Result<(), Error> {
        self.lengths.remove(&file);
        catalog.empty_released()
    }

    fn measure(&mut self, work: impl FnOnce(&mut Reclaimer) -> Result<(), Error>) -> Result<u64, Error> {
        let before = self.total_length()?;
        work(self)?;
        Ok(before.saturating_sub(self.total_length()?))
    }

    fn total_length(&self) -> Result<u64, Error> {
        Ok(self.files.list()?.into_iter().map(|(_, length)| length).sum())
    }
}

impl Needs<'_> {
    /// A lost block could name any body. A reader's rebuild of the catalog can find such a loss at any time.
    fn is_unknown(&self, index: &Index) -> bool {
        index.height < self.proven
    }

    fn includes(&self, index: &Index, data_hash: &Digest, place: Place) -> Result<bool, Error> {
        let current = index.place(data_hash)?;
        let is_replaced = current.is_some_and(|current| current != place);
        let is_awaited = self.keep.map_or(current.is_some(), |keep| keep.contains(data_hash));
        Ok(!is_replaced && (is_awaited || self.is_unknown(index) || index.is_named(data_hash)?))
    }
}
