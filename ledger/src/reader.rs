//! Reading a ledger, from any thread.

use std::collections::VecDeque;
use std::io::ErrorKind::{NotFound, UnexpectedEof};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use bytes::Bytes;
use fabric_protos::Digest;
use parking_lot::Mutex;

use crate::catalog::{Catalog, Index};
use crate::log::{self, FileId, Files, Opened, Pieces, Place};
use crate::recent::Recent;
use crate::{BlockIds, Body, Error, Sealed};

const MAX_OPEN_SEGMENTS: usize = 4;

/// Sees only what is durable, and never waits for the sync of a segment.
#[derive(Clone)]
pub struct Reader(Arc<Shared>);

struct Shared {
    catalog: Catalog,
    recent: Recent,
    height: AtomicU64,
    floor: AtomicU64,
    may_shrink: AtomicBool,
    has_read_a_body: AtomicBool,
    segments: OpenSegments,
}

impl Reader {
    pub(crate) fn new(files: Files, catalog: Catalog, recent: Recent) -> Reader {
        let (height, floor, may_shrink, has_read_a_body) = Default::default();
        Reader(Arc::new(Shared {
            catalog,
            recent,
            height,
            floor,
            may_shrink,
            has_read_a_body,
            segments: OpenSegments::new(files),
        }))
    }

    pub(crate) fn recent(&self) -> &Recent {
        &self.0.recent
    }

    pub(crate) fn catalog(&self) -> &Catalog {
        &self.0.catalog
    }

    /// Shows readers the blocks below `height`, which the catalog must have.
    pub(crate) fn publish(&self, height: u64) {
        self.0.height.store(height, Ordering::Release);
    }

    pub(crate) fn publish_floor(&self, floor: u64) {
        self.0.floor.store(floor, Ordering::Release);
        self.set_may_shrink(floor > 0);
    }

    pub(crate) fn set_may_shrink(&self, may_shrink: bool) {
        self.0.may_shrink.store(may_shrink, Ordering::Release);
    }

    /// Whether a body has been read since the last call.
    pub(crate) fn take_has_read_a_body(&self) -> bool {
        self.0.has_read_a_body.swap(false, Ordering::Relaxed)
    }

    /// Whether another call of [`Ledger::prune`](crate::Ledger::prune) may free room, even at the same floor.
    pub fn may_shrink(&self) -> bool {
        self.0.may_shrink.load(Ordering::Acquire)
    }

    /// The oldest block that is kept. Below it, only config blocks are.
    pub fn floor(&self) -> u64 {
        self.0.floor.load(Ordering::Acquire)
    }

    /// What was given along with the floor.
    pub fn floor_note(&self) -> Result<Bytes, Error> {
        self.catalog().query(|index| Ok(index.floor.note.clone()))
    }

    /// The ids of the whole blocks before block `end`, pruned or not, back to the one that makes `wanted` ids. There
    /// are fewer if the chain begins there, or this ledger knows no more.
    pub fn ids_before(&self, end: u64, wanted: usize) -> Result<BlockIds, Error> {
        self.recent().read(self.catalog(), end, wanted)
    }

    /// The number of blocks. It never falls while the ledger is open.
    pub fn height(&self) -> u64 {
        self.0.height.load(Ordering::Acquire)
    }

    /// `None` if the block is yet to come, or is pruned.
    pub fn sealed(&self, number: u64) -> Result<Option<Sealed>, Error> {
        self.block(number, Index::sealed)
    }

    /// As [`Reader::sealed`], but cheaper, with `ids` left empty.
    pub fn head(&self, number: u64) -> Result<Option<Sealed>, Error> {
        self.block(number, Index::head)
    }

    /// The numbers of the config blocks, in order.
    pub fn config_blocks(&self) -> Result<Vec<u64>, Error> {
        let height = self.height();
        self.catalog().query(|index| index.config_blocks(height))
    }

    /// The body with this data hash, if it is held.
    ///
    /// A damaged body is logged and forgotten, so that it counts as missing and can be written again.
    pub fn body(&self, data_hash: &Digest) -> Result<Option<Body>, Error> {
        self.read_body(data_hash, |place| self.0.segments.body(data_hash, place))
    }

    /// As [`Reader::body`], for a caller that cannot spare the memory: checks it, and leaves it on disk.
    pub fn pieces(&self, data_hash: &Digest) -> Result<Option<Pieces>, Error> {
        self.read_body(data_hash, |place| self.0.segments.with(place, |file| Pieces::check(file, place, data_hash)))
    }

    /// The next part of [`Body::encoded`]. Some must remain. If the body has been moved meanwhile, it is followed.
    pub fn next_piece(&self, pieces: &mut Pieces) -> Result<Bytes, Error> {
        loop {
            let (segments, place) = (&self.0.segments, pieces.place);
            if let Some(piece) = segments.with(place, |file| pieces.next(file))? {
                return Ok(piece);
            }
            let is_copy = |current: &Place| *current != place && current.length == place.length;
            let copy = self.place(&pieces.prefix)?.filter(is_copy).ok_or_else(|| segments.damage(place))?;
            pieces.follow(copy);
        }
    }

    /// The length of [`Body::encoded`], if the body is held.
    pub fn body_size(&self, data_hash: &Digest) -> Result<Option<usize>, Error> {
        Ok(self.place(data_hash)?.map(|place| (place.length as usize).saturating_sub(data_hash.len())))
    }

    pub fn holds(&self, data_hash: &Digest) -> bool {
        self.place(data_hash).is_ok_and(|place| place.is_some())
    }

    /// The first `limit` blocks from number `from` on whose body is not held, with their data hashes.
    pub fn missing(&self, from: u64, limit: usize) -> Result<Vec<(u64, Digest)>, Error> {
        let height = self.height();
        self.catalog().query(|index| index.missing(from, height, limit))
    }

    /// How many blocks lack their body, those that wait above a lost block included.
    pub fn missing_count(&self) -> u64 {
        self.catalog().missing_count()
    }

    fn place(&self, data_hash: &Digest) -> Result<Option<Place>, Error> {
        self.catalog().query(|index| index.place(data_hash))
    }

    fn read_body<T>(
        &self,
        data_hash: &Digest,
        read: impl Fn(Place) -> Result<Option<T>, Error>,
    ) -> Result<Option<T>, Error> {
        let mut current = self.place(data_hash)?;
        while let Some(place) = current {
            self.0.has_read_a_body.store(true, Ordering::Relaxed);
            if let Some(body) = read(place)? {
                return Ok(Some(body));
            }
            // The catalog lets go of a segment before that is emptied, so only a place that it still gives is damaged.
            current = self.place(data_hash)?;
            if current == Some(place) {
                tracing::error!("{}", self.0.segments.damage(place));
                self.catalog().forget(data_hash, place);
                break;
            }
        }
        Ok(None)
    }

    fn block(
        &self,
        number: u64,
        get: fn(&Index, u64) -> Result<Option<Sealed>, Error>,
    ) -> Result<Option<Sealed>, Error> {
        if number >= self.height() {
            return Ok(None);
        }
        let kept = |index: &Index| if index.is_pruned(number)? { Ok(None) } else { get(index, number).map(Some) };
        self.catalog().query(kept)?.map(|block| block.ok_or(Error::Lost { number })).transpose()
    }
}

/// Takes a file that is gone or cut short for one that lacks the record.
pub fn unless_gone<T>(read: Result<Option<T>, Error>) -> Result<Option<T>, Error> {
    match read {
        Err(Error::Io { cause, .. }) if matches!(cause.kind(), NotFound | UnexpectedEof) => Ok(None),
        result => result,
    }
}

/// Reads records by their place, and keeps the segments that it used last open.
pub struct OpenSegments {
    files: Files,
    recent: Mutex<VecDeque<Arc<Opened>>>,
}

impl OpenSegments {
    pub fn new(files: Files) -> OpenSegments {
        OpenSegments { files, recent: Mutex::default() }
    }

    /// `None` if the record is damaged or gone.
    pub fn read(&self, place: Place) -> Result<Option<Bytes>, Error> {
        self.with(place, |file| log::read(file, place))
    }

    fn with<T>(
        &self,
        place: Place,
        read: impl FnOnce(&Opened) -> Result<Option<T>, Error>,
    ) -> Result<Option<T>, Error> {
        unless_gone(self.open(place.at.file).and_then(|file| read(&file)))
    }

    pub fn body(&self, data_hash: &Digest, place: Place) -> Result<Option<Body>, Error> {
        Ok(self.read(place)?.and_then(Body::decode).filter(|(found, _)| found == data_hash).map(|(_, body)| body))
    }

    pub fn damage(&self, place: Place) -> Error {
        Error::Damaged(self.files.damage(place.at.file, place.at.offset, "a record is gone or fails its checksum"))
    }

    fn open(&self, id: FileId) -> Result<Arc<Opened>, Error> {
        let mut recent = self.recent.lock();
        let file = match recent.iter().position(|file| file.id == id).and_then(|at| recent.remove(at)) {
            Some(file) => file,
            None => Arc::new(self.files.open(id)?),
        };
        recent.push_front(file.clone());
        recent.truncate(MAX_OPEN_SEGMENTS);
        Ok(file)
    }
}
