//! Writing a ledger.

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;
use fabric_protos::Digest;
use fabric_protos::block::header_hash;

use crate::catalog::Catalog;
use crate::log::{Log, Tally, Tuning};
use crate::reclaim::{Needs, Reclaimer};
use crate::record::{self, Content, StoredBlock};
use crate::{Body, CatalogKind, Disk, Error, Reader, Sealed};

const TUNING: Tuning = Tuning { file_limit: 64 << 20, pad: false, skip_if_lost: 0 };

/// The one writer of a channel's blocks and bodies.
pub struct Ledger {
    log: Log,
    reader: Reader,
    /// The hash of the newest block.
    tip: Option<Digest>,
    proven: u64,
    reclaimer: Reclaimer,
    _lock: Box<dyn Send + Sync>,
}

impl Ledger {
    /// Opens or creates a ledger. It locks the directory against other processes, so open it before the journals.
    pub fn open(disk: Arc<dyn Disk>, catalog: CatalogKind) -> Result<Ledger, Error> {
        let lock = disk.lock().map_err(Error::io("lock", disk.path()))?;
        let files = record::segments(disk.clone());
        let mut log = Log::open(files.clone(), TUNING)?;
        let catalog = Catalog::open(files.clone(), catalog, log.end())?;
        let (height, remembered) = catalog.heights();
        let proven = log.tally().count.max(remembered).max(height);
        if proven > log.tally().count {
            // Only the catalog knew, and nothing may live there alone. The next write records it too.
            log.append(&[], Tally { count: proven, floor: 0 })
                .map(drop)
                .unwrap_or_else(|error| tracing::warn!("{error}"));
        }
        if proven > height {
            tracing::error!("the ledger in {:?} had {proven} blocks, but block {height} is lost", disk.path());
        }
        let reclaimer = Reclaimer::new(files.clone());
        let reader = Reader::new(files, catalog, height);
        let newest = height.checked_sub(1).map(|number| reader.head(number)).transpose()?.flatten();
        Ok(Ledger { log, reader, tip: newest.map(|block| header_hash(&block.header)), proven, reclaimer, _lock: lock })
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
        let (mut records, mut contents, mut seen) = (Vec::new(), Vec::new(), BTreeSet::new());
        for (data_hash, entries) in bodies {
            if seen.insert(data_hash) && !self.reader.holds(data_hash) {
                records.push(Body::record(data_hash, entries));
                contents.push(Content::Body(*data_hash));
            }
        }
        let (mut height, mut tip) = (self.reader.height(), self.tip);
        for block in blocks {
            let stored = check_next(block, height, tip)?;
            (height, tip) = (height + 1, Some(header_hash(&block.header)));
            records.push(stored.record());
            contents.push(Content::Block(stored));
        }
        if records.is_empty() {
            return Ok(());
        }

        let proven = self.proven.max(height);
        let places = self.log.append(&records, Tally { count: proven, floor: 0 })?;
        (self.tip, self.proven) = (tip, proven);
        self.reader.catalog().add(contents.into_iter().zip(places), self.log.end());
        self.reader.publish(height);
        self.reader.catalog().save_if_due();
        Ok(())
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
        self.reclaimer.run(&mut self.log, self.reader.catalog(), &Needs { keep, proven: self.proven })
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
