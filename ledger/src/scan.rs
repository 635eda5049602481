//! A read-only pass over a ledger that needs no catalog.

use std::collections::BTreeMap;
use std::sync::Arc;

use fabric_protos::Digest;

use crate::log::{self, Item, Place, Position};
use crate::reader::OpenSegments;
use crate::record::{self, Content, StoredBlock};
use crate::{Body, Damage, Disk, Error, Sealed};

/// What a ledger's segments hold. It takes about 200 bytes of memory for each block.
pub struct Scan {
    segments: OpenSegments,
    blocks: BTreeMap<u64, Place>,
    bodies: BTreeMap<Digest, Place>,
    proven: u64,
    damage: Vec<Damage>,
}

impl Scan {
    /// Checks every record's checksum. `progress` is told the bytes done and the bytes in all.
    pub fn run(disk: Arc<dyn Disk>, mut progress: impl FnMut(u64, u64)) -> Result<Scan, Error> {
        let files = record::segments(disk);
        let survey = log::survey(&files)?;
        let (mut starts, mut total) = (BTreeMap::new(), 0);
        for (file, length) in files.list()? {
            starts.insert(file, total);
            total += length;
        }
        let (end, proven) = survey.tail.map(|tail| (tail.end, tail.tally.count)).unwrap_or_default();
        let (mut blocks, mut bodies, mut damage) = (BTreeMap::new(), BTreeMap::new(), Vec::new());
        log::scan(&files, Position::default(), end, |item| {
            match item {
                Item::Damage(found) => damage.push(found),
                Item::Record(entry) => {
                    let place @ Place { at, .. } = entry.place;
                    progress(starts.get(&at.file).unwrap_or(&0) + at.offset, total);
                    match Content::of(entry) {
                        Some(Content::Block(block)) => drop(blocks.insert(block.number, place)),
                        Some(Content::Body(data_hash)) => drop(bodies.insert(data_hash, place)),
                        None => damage.push(files.damage(at.file, at.offset, "a record is neither block nor body")),
                    }
                }
            }
            Ok(())
        })?;
        damage.extend(survey.lost);
        progress(total, total);
        Ok(Scan { segments: OpenSegments::new(files), blocks, bodies, proven, damage })
    }

    /// All damage, including records that have since been fetched and written again. A torn tail is no damage.
    pub fn damage(&self) -> &[Damage] {
        &self.damage
    }

    /// The number of blocks before the first that is lost.
    pub fn height(&self) -> u64 {
        (0..).zip(self.blocks.keys()).take_while(|(expected, number)| expected == *number).count() as u64
    }

    /// The greatest height that the ledger ever had.
    pub fn proven_height(&self) -> u64 {
        self.proven
    }

    /// The blocks below the height, in order, each with its body if that is held.
    pub fn blocks(&self) -> impl Iterator<Item = Result<(Sealed, Option<Body>), Error>> + '_ {
        self.blocks.values().take(self.height() as usize).map(|place| self.block(*place))
    }

    fn block(&self, place: Place) -> Result<(Sealed, Option<Body>), Error> {
        let damaged = || self.segments.damage(place);
        let stored = self.segments.read(place)?.and_then(StoredBlock::decode).ok_or_else(damaged)?;
        let body = self.bodies.get(&stored.data_hash).map(|place| self.segments.body(&stored.data_hash, *place));
        Ok((Sealed::decode(stored.head, &stored.ids).ok_or_else(damaged)?, body.transpose()?.flatten()))
    }
}
