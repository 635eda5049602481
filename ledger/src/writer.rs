//! Writing a ledger.

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;
use fabric_protos::Digest;
use fabric_protos::block::header_hash;

use crate::catalog::Catalog;
use crate::log::{Log, Tally, Tuning};
use crate::recent::{Recent, Recorder};
use crate::reclaim::{Needs, Reclaimer};
use crate::record::{self, Content, Floor, StoredBlock};
use crate::{BlockIds, Body, CatalogKind, Disk, Error, Reader, Sealed};

/// Peers and other nodes that keep up read only the newest few blocks.
const TUNING: Tuning = Tuning { file_limit: 64 << 20, pad: true, cached: 16 << 20, skip_if_lost: 0 };

/// The one writer of a channel's blocks and bodies.
pub struct Ledger {
    log: Log,
    reader: Reader,
    /// The hash of the newest block.
    tip: Option<Digest>,
    proven: u64,
    reclaimer: Reclaimer,
    recorder: Recorder,
    _lock: Box<dyn Send + Sync>,
}

impl Ledger {
    /// Opens or creates a ledger. It locks the directory against other processes, so open it before the journals.
    pub fn open(disk: Arc<dyn Disk>, catalog: CatalogKind) -> Result<Ledger, Error> {
        let lock = disk.lock().map_err(Error::io("lock", disk.path()))?;
        crate::backup::finish(disk.path())?;
        let files = record::segments(disk.clone());
        let mut log = Log::open(files.clone(), TUNING)?;
        let reclaimer = Reclaimer::new(files.clone());
        reclaimer.remove_cut_files(&log)?;
        let catalog = Catalog::open(files.clone(), catalog, log.end())?;
        let (height, remembered) = catalog.heights();
        let floor = catalog.query(|index| Ok(index.floor.clone()))?;
        let configs = catalog.query(|index| index.config_blocks(floor.number))?.len() as u64;
        if floor.number > 0 && (height == floor.number || configs < floor.configs) {
            return Err(Error::Baseless);
        }
        let proven = log.tally().count.max(remembered).max(height);
        if proven > log.tally().count {
            // Only the catalog knew, and nothing may live there alone. The next write records it too.
            log.append(&[], Tally { count: proven, ..log.tally() })
                .map(drop)
                .unwrap_or_else(|error| tracing::warn!("{error}"));
        }
        if proven > height {
            tracing::error!("the ledger in {:?} had {proven} blocks, but block {height} is lost", disk.path());
        }
        let (recent, recorder) = Recent::open(disk, height)?;
        let reader = Reader::new(files, catalog, recent);
        reader.publish_floor(floor.number);
        reader.publish(height);
        let newest = height.checked_sub(1).map(|number| reader.head(number)).transpose()?.flatten();
        let tip = newest.map(|block| header_hash(&block.header));
        let mut ledger = Ledger { log, reader, tip, proven, reclaimer, recorder, _lock: lock };
        ledger.record_ids_if_due();
        Ok(ledger)
    }

    pub fn reader(&self) -> Reader {
        self.reader.clone()
    }

    /// The greatest height that the ledger ever had. It is above the height while damage has cost a block.
    pub fn proven_height(&self) -> u64 {
        self.proven
    }

    /// Writes bodies, under their data hashes, and blocks that extend the chain. After one sync readers see them.
    ///
    /// A body may come before its block, after it, or never; one that is held is not written again. A crash keeps all
    /// of a call or none of it. After an error readers see none of it, and the call can be repeated.
    pub fn write(&mut self, bodies: &[(Digest, Vec<Bytes>)], blocks: &[Sealed]) -> Result<(), Error> {
        self.append(None, bodies, blocks)
    }

    /// As [`Ledger::write`], for blocks that begin above the height. The first becomes the floor, with this note.
    pub fn leap(&mut self, note: Bytes, bodies: &[(Digest, Vec<Bytes>)], blocks: &[Sealed]) -> Result<(), Error> {
        let (number, height) = (blocks.first().map_or(0, |block| block.header.number), self.reader.height());
        if number < height || blocks.is_empty() {
            return Err(Error::NotNext { number, height, reason: "a leap must go forward" });
        }
        self.append(Some(self.floor_at(number, note)?), bodies, blocks)
    }

    /// Raises the floor, at most to the newest block, and frees at most one segment. Tells how many bytes that was.
    ///
    /// Bodies that no block names stay if they are in `keep`, or if that is `None`. It does nothing while a block is
    /// lost. After an error all that must stay is still there.
    pub fn prune(&mut self, floor: u64, note: Bytes, keep: Option<&BTreeSet<Digest>>) -> Result<u64, Error> {
        if self.proven > self.reader.height() {
            return Ok(0);
        }
        if (self.reader.floor() + 1..self.reader.height()).contains(&floor) {
            self.append(Some(self.floor_at(floor, note)?), &[], &[])?;
        }
        let (needs, catalog) = (Needs { keep, proven: self.proven }, self.reader.catalog());
        let Some(file) = self.reclaimer.oldest_pruned(catalog, self.log.end().file)? else {
            self.reader.set_may_shrink(false);
            return Ok(0);
        };
        self.recorder.catch_up(self.reader.recent(), catalog, self.reader.height())?;
        let freed = self.reclaimer.free(file, &mut self.log, catalog, &needs)?;
        while catalog.drop_pruned_run() {}
        self.reclaimer.cut_emptied_files(&mut self.log)?;
        Ok(freed)
    }

    /// Keeps the ids of blocks that this ledger has leapt over.
    pub fn remember(&mut self, ids: &BlockIds) -> Result<(), Error> {
        self.recorder.append(self.reader.recent(), ids)
    }

    fn floor_at(&self, number: u64, note: Bytes) -> Result<Floor, Error> {
        Ok(Floor {
            number,
            configs: self.reader.catalog().query(|index| index.config_blocks(number))?.len() as u64,
            note,
        })
    }

    fn append(
        &mut self,
        floor: Option<Floor>,
        bodies: &[(Digest, Vec<Bytes>)],
        blocks: &[Sealed],
    ) -> Result<(), Error> {
        let (mut records, mut contents, mut seen) = (Vec::new(), Vec::new(), BTreeSet::new());
        let new_floor = floor.as_ref().map(|floor| floor.number);
        records.extend(floor.as_ref().map(Floor::record));
        contents.extend(floor.map(Content::Floor));
        for (data_hash, entries) in bodies {
            if seen.insert(data_hash) && !self.reader.holds(data_hash) {
                records.push(Body::record(data_hash, entries));
                contents.push(Content::Body(*data_hash));
            }
        }
        let (mut height, mut tip) = match new_floor {
            Some(floor) if floor > self.reader.height() => (floor, None),
            _ => (self.reader.height(), self.tip),
        };
        for block in blocks {
            let stored = check_next(block, height, tip)?;
            (height, tip) = (height + 1, Some(header_hash(&block.header)));
            records.push(stored.record());
            contents.push(Content::Block(stored));
        }
        if records.is_empty() {
            return Ok(());
        }

        if self.reader.take_has_read_a_body() {
            self.log.note_read();
        }
        let proven = self.proven.max(height);
        let places = self.log.append(&records, Tally { count: proven, ..self.log.tally() })?;
        (self.tip, self.proven) = (tip, proven);
        self.reader.catalog().add(contents.into_iter().zip(places), self.log.end());
        self.reader.publish(height);
        new_floor.into_iter().for_each(|floor| self.reader.publish_floor(floor));
        self.reader.catalog().save_if_due();
        blocks.iter().for_each(|block| self.recorder.note_block(block.ids.len()));
        self.record_ids_if_due();
        Ok(())
    }

    /// The catalog has the ids too, so a failure only slows the next start.
    fn record_ids_if_due(&mut self) {
        if self.recorder.is_due() {
            let recorded = self.recorder.catch_up(self.reader.recent(), self.reader.catalog(), self.reader.height());
            recorded.unwrap_or_else(|error| tracing::warn!("{error}"));
        }
    }

    /// Drops bodies that no block names and that are not in `keep`, and tells by how many bytes the segments shrank.
    ///
    /// A call empties at most one closed segment, of which half or more is such bodies, so more may be left after a
    /// call that freed any. It does nothing while a block is lost. After an error all that must stay is still there,
    /// and both this call and [`Ledger::write`] can be tried.
    pub fn reclaim(&mut self, keep: &BTreeSet<Digest>) -> Result<u64, Error> {
        if self.proven > self.reader.height() {
            return Ok(0);
        }
        let (needs, catalog) = (Needs { keep: Some(keep), proven: self.proven }, self.reader.catalog());
        let Some(file) = self.reclaimer.most_wasted(catalog, self.log.end().file, &needs)? else { return Ok(0) };
        if self.reader.floor() > 0 {
            // The segment may hold pruned blocks too.
            self.recorder.catch_up(self.reader.recent(), catalog, self.reader.height())?;
        }
        self.reclaimer.free(file, &mut self.log, catalog, &needs)
    }

    /// Says that the ledger may go unused for long. In a process with many ledgers, that frees its catalog's memory.
    pub fn rest(&self) {
        self.reader.catalog().rest();
    }

    /// For after a failed write: succeeds once the disk takes writes again. Readers stay valid throughout.
    pub fn recover(&mut self) -> Result<(), Error> {
        self.log.probe()
    }
}

impl Drop for Ledger {
    /// The directory is unlocked next, and may be removed while a reader lives on.
    fn drop(&mut self) {
        self.reader.catalog().settle();
    }
}

fn check_next(block: &Sealed, height: u64, tip: Option<Digest>) -> Result<StoredBlock, Error> {
    let refuse = |reason| Error::NotNext { number: block.header.number, height, reason };
    if block.header.number != height {
        return Err(refuse("it is out of turn"));
    }
    if tip.is_some_and(|tip| block.header.previous_hash != tip[..]) {
        return Err(refuse("its previous hash is not the newest block's"));
    }
    StoredBlock::new(block).ok_or_else(|| refuse("its data hash is not 32 bytes long"))
}
