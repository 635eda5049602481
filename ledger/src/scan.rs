//! A read-only pass over a ledger that needs no catalog.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use fabric_protos::Digest;

use crate::log::{self, FileId, Item, Place, Position};
use crate::reader::OpenSegments;
use crate::record::{self, Content, Floor, StoredBlock};
use crate::{Body, Damage, Disk, Error, Sealed, recent};

/// What a ledger's segments hold. It takes about 200 bytes of memory for each block.
pub struct Scan {
    segments: OpenSegments,
    blocks: BTreeMap<u64, Place>,
    bodies: BTreeMap<Digest, Place>,
    configs: BTreeSet<u64>,
    floor: Floor,
    proven: u64,
    damage: Vec<Damage>,
}

impl Scan {
    /// Checks every record's checksum. `progress` is told the bytes done and the bytes in all.
    pub fn run(disk: Arc<dyn Disk>, mut progress: impl FnMut(u64, u64)) -> Result<Scan, Error> {
        crate::backup::finish(disk.path())?;
        let files = record::segments(disk.clone());
        let survey = log::survey(&files)?;
        let (mut starts, mut total) = (BTreeMap::new(), 0);
        for (file, length) in files.list()? {
            starts.insert(file, total);
            total += length;
        }
        let (end, tally) = survey.tail.map(|tail| (tail.end, tail.tally)).unwrap_or_default();
        let start = Position { file: FileId { sequence: tally.floor, salt: 0 }, offset: 0 };
        let (mut configs, mut floor) = (BTreeSet::new(), Floor::default());
        let (mut blocks, mut bodies, mut damage) = (BTreeMap::new(), BTreeMap::new(), Vec::new());
        log::scan(&files, start, end, |item| {
            match item {
                Item::Damage(found) if survey.is_torn_mark(&files, &found) => {}
                Item::Damage(found) => damage.push(found),
                Item::Record(entry) => {
                    let place @ Place { at, .. } = entry.place;
                    progress(starts.get(&at.file).unwrap_or(&0) + at.offset, total);
                    match Content::of(entry) {
                        Some(Content::Block(block)) => {
                            blocks.insert(block.number, place);
                            configs.extend(block.is_config.then_some(block.number));
                        }
                        Some(Content::Floor(newer)) => floor = newer,
                        Some(Content::Body(data_hash)) => drop(bodies.insert(data_hash, place)),
                        None => damage.push(files.damage(at.file, at.offset, "a record is neither block nor body")),
                    }
                }
            }
            Ok(())
        })?;
        damage.extend(survey.lost);
        let recent = recent::files(disk);
        let survey = log::survey(&recent)?;
        let end = survey.tail.map(|tail| tail.end).unwrap_or_default();
        log::scan(&recent, recent.start()?, end, |item| {
            match item {
                Item::Damage(found) if !survey.is_torn_mark(&recent, &found) => damage.push(found),
                _ => {}
            }
            Ok(())
        })?;
        progress(total, total);
        blocks.retain(|number, _| *number >= floor.number || configs.contains(number));
        Ok(Scan { segments: OpenSegments::new(files), blocks, bodies, configs, floor, proven: tally.count, damage })
    }

    /// All damage, including records that have since been fetched and written again. A torn tail is no damage.
    pub fn damage(&self) -> &[Damage] {
        &self.damage
    }

    /// The oldest block that is kept, apart from config blocks.
    pub fn floor(&self) -> u64 {
        self.floor.number
    }

    /// Whether a config block below the floor, or the block at the floor, is lost.
    pub fn is_baseless(&self) -> bool {
        let configs = self.configs.range(..self.floor()).count() as u64;
        self.floor() > 0 && (configs < self.floor.configs || self.height() == self.floor())
    }

    /// The number of the first block from the floor on that is lost or yet to come.
    pub fn height(&self) -> u64 {
        (self.floor()..).find(|number| !self.blocks.contains_key(number)).unwrap_or_default()
    }

    /// The greatest height that the ledger ever had.
    pub fn proven_height(&self) -> u64 {
        self.proven
    }

    /// The newest block.
    pub fn tip(&self) -> Result<Option<Sealed>, Error> {
        let place = self.blocks.range(..self.height()).next_back();
        place.map(|(_, place)| Ok(self.block(*place)?.0)).transpose()
    }

    /// The newest config block below the height.
    pub fn last_config(&self) -> Result<Option<Sealed>, Error> {
        let place = self.configs.range(..self.height()).next_back().and_then(|number| self.blocks.get(number));
        place.map(|place| Ok(self.block(*place)?.0)).transpose()
    }

    /// The kept blocks below the height, in order, each with its body if that is held.
    pub fn blocks(&self) -> impl Iterator<Item = Result<(Sealed, Option<Body>), Error>> + '_ {
        self.blocks.range(..self.height()).map(|(_, place)| self.block(*place))
    }

    fn block(&self, place: Place) -> Result<(Sealed, Option<Body>), Error> {
        let damaged = || self.segments.damage(place);
        let stored = self.segments.read(place)?.and_then(StoredBlock::decode).ok_or_else(damaged)?;
        let body = self.bodies.get(&stored.data_hash).map(|place| self.segments.body(&stored.data_hash, *place));
        Ok((Sealed::decode(stored.head, &stored.ids).ok_or_else(damaged)?, body.transpose()?.flatten()))
    }
}
