//! Finds blocks and bodies. All of it follows from the segments, so whatever goes wrong with it, it is made again.
//!
//! Changes gather in memory and are saved to sled now and then, with the point in the segments that they reach. Opening
//! replays the segments from that point.

mod index;
mod store;
mod table;

use std::path::PathBuf;
use std::{fs, io};

use bytes::{Buf, BufMut, Bytes};
use fabric_protos::Digest;
use parking_lot::{RwLock, RwLockUpgradableReadGuard, RwLockWriteGuard};

pub use self::index::Index;
use self::store::{Changes, Store};
use self::table::Table;
use crate::Error;
use crate::log::{self, Files, Item, Place, Position};
use crate::record::Content;

/// The catalog is saved when its changes take this much memory…
const SAVE_AT_CHANGES: usize = 512 << 10;
/// … or when a restart would have this much of the segments to replay.
const SAVE_AT_SEGMENT_BYTES: u64 = 64 << 20;
/// The key of the [`Checkpoint`]; the index has none that starts so.
const CHECKPOINT: &[u8] = b"x";

#[derive(Clone, Debug)]
pub enum CatalogKind {
    /// In sled, under this directory.
    Sled(PathBuf),
    /// Never saved, so rebuilt at every start.
    Memory,
}

pub struct Catalog {
    state: RwLock<State>,
}

struct State {
    files: Files,
    /// Of the store. A release with another format uses another directory.
    path: Option<PathBuf>,
    index: Index,
    /// How far into the segments the index reaches.
    end: Position,
    /// The greatest height that a saved catalog of these segments showed.
    proven: u64,
    unsaved_segment_bytes: u64,
    /// After a failed save, the size of the changes at which to try again.
    retry_at: Option<usize>,
    /// Cleared while a rebuild is unfinished.
    whole: bool,
    /// Counts rebuilds, so that readers who meet the same damage cause only one.
    generation: u64,
}

/// What a saved index is an index of.
struct Checkpoint {
    end: Position,
    /// The salt of the oldest segment, which tells this ledger from any other.
    origin: u64,
    /// Of the names and lengths of the segments up to `end`.
    fingerprint: u64,
    height: u64,
    missing: u64,
}

impl Catalog {
    pub fn open(files: Files, kind: CatalogKind, end: Position) -> Result<Catalog, Error> {
        let path = match kind {
            CatalogKind::Sled(path) => {
                // A failure shows again, and is reported, at the first save.
                let _ = fs::create_dir_all(&path);
                Some(path.join("v1"))
            }
            CatalogKind::Memory => None,
        };
        let index = Index::default();
        let mut state = State {
            files,
            path,
            index,
            end,
            proven: 0,
            unsaved_segment_bytes: 0,
            retry_at: None,
            whole: false,
            generation: 0,
        };
        state.load()?;
        Ok(Catalog { state: RwLock::new(state) })
    }

    /// The lowest block number that is not held, and the greatest height that the catalog remembers.
    pub fn heights(&self) -> (u64, u64) {
        let state = self.state.read();
        (state.index.height, state.proven)
    }

    pub fn missing_count(&self) -> u64 {
        self.state.read().index.missing
    }

    /// Answers from the index, after rebuilding it if it proves damaged.
    pub fn query<T>(&self, question: impl Fn(&Index) -> Result<T, Error>) -> Result<T, Error> {
        let state = self.state.read();
        let generation = state.generation;
        let cause = match state.check_whole().and_then(|()| question(&state.index)) {
            Ok(answer) => return Ok(answer),
            Err(cause) => cause,
        };
        drop(state);
        let mut state = self.state.write();
        if state.generation == generation || !state.whole {
            state.rebuild(&cause)?;
        }
        question(&RwLockWriteGuard::downgrade(state).index)
    }

    /// Files the records of a group that is durable and ends at `end`.
    pub fn add(&self, records: impl IntoIterator<Item = (Content, Place)>, end: Position) {
        let mut state = self.state.write();
        state.end = end;
        state.change(|state| records.into_iter().try_for_each(|(content, place)| state.add(&content, place)));
    }

    /// Stops counting a body as held, unless it has been written elsewhere since.
    pub fn forget(&self, data_hash: &Digest, place: Place) {
        self.state.write().change(|State { index, .. }| {
            if index.place(data_hash)? == Some(place) { index.set_place(data_hash, None) } else { Ok(()) }
        });
    }

    pub fn save_if_due(&self) {
        let state = self.state.upgradable_read();
        if !state.whole || !state.is_due() {
            return;
        }
        if state.retry_at.is_some() {
            // sled stays failed until it is opened again.
            RwLockUpgradableReadGuard::upgrade(state).load().unwrap_or_else(|error| tracing::error!("{error}"));
        } else if state.index.table.store.is_none() {
            let mut state = RwLockUpgradableReadGuard::upgrade(state);
            let end = state.end;
            state.save(end);
        } else {
            // Readers carry on while the disk works.
            let result = state.write_store(state.end);
            RwLockUpgradableReadGuard::upgrade(state).note_save(result);
        }
    }
}

impl State {
    fn check_whole(&self) -> Result<(), Error> {
        if self.whole { Ok(()) } else { Err(Error::Catalog("its last rebuild did not finish".into())) }
    }

    /// A rebuild that fails too is tried again by the next query, which reports it.
    fn change(&mut self, change: impl FnOnce(&mut State) -> Result<(), Error>) {
        if let Err(cause) = self.check_whole().and_then(|()| change(self)) {
            self.rebuild(&cause).unwrap_or_else(|error| tracing::error!("{error}"));
        }
    }

    fn add(&mut self, content: &Content, place: Place) -> Result<(), Error> {
        self.unsaved_segment_bytes += u64::from(place.length);
        self.index.add(content, place)
    }

    /// Starts from what is saved if that fits the segments, and else from nothing.
    fn load(&mut self) -> Result<(), Error> {
        self.reset();
        match self.open_store().and_then(|from| self.replay(from)) {
            Err(cause @ Error::Catalog(_)) => self.rebuild(&cause),
            result => result,
        }
    }

    fn rebuild(&mut self, cause: &Error) -> Result<(), Error> {
        tracing::warn!("rebuilding the catalog of {:?} from its segments: {cause}", self.files.disk.path());
        self.reset();
        if let Some(path) = &self.path
            && let Err(error) = fs::remove_dir_all(path).or_else(ignore_absence)
        {
            tracing::error!("cannot remove {path:?}, so the catalog stays in memory: {error}");
            self.path = None;
        }
        self.replay(Position::default())
    }

    fn reset(&mut self) {
        (self.index, self.unsaved_segment_bytes, self.retry_at, self.whole) = Default::default();
        self.generation += 1;
    }

    /// Takes up the saved index, if there is one, and tells how far it reaches.
    fn open_store(&mut self) -> Result<Position, Error> {
        let Some(path) = self.path.as_ref().filter(|path| path.exists()) else { return Ok(Position::default()) };
        let store = Store::open(path)?;
        let saved = store.get(CHECKPOINT)?.and_then(Checkpoint::decode).ok_or_else(index::malformed)?;
        let actual = self.checkpoint(saved.end)?;
        if saved.origin == actual.origin {
            self.proven = self.proven.max(saved.height);
        }
        if saved.fingerprint != actual.fingerprint || saved.end > self.end {
            return Err(Error::Catalog("it lists records that the segments do not hold".into()));
        }
        self.index = Index { table: Table::over(store), height: saved.height, missing: saved.missing };
        Ok(saved.end)
    }

    fn replay(&mut self, from: Position) -> Result<(), Error> {
        log::scan(&self.files.clone(), from, self.end, |item| match item {
            Item::Damage(damage) => {
                tracing::error!("{damage}");
                Ok(())
            }
            Item::Record(entry) => {
                let place = entry.place;
                if self.retry_at.is_none() && self.is_due() {
                    self.save(place.at);
                }
                Content::of(entry).map_or(Ok(()), |content| self.add(&content, place))
            }
        })?;
        self.whole = true;
        Ok(())
    }

    fn is_due(&self) -> bool {
        let changes = self.index.table.unsaved_bytes();
        let usual = changes >= SAVE_AT_CHANGES || self.unsaved_segment_bytes >= SAVE_AT_SEGMENT_BYTES;
        self.path.is_some() && self.retry_at.map_or(usual, |retry_at| changes >= retry_at)
    }

    /// The first save creates the store, so that a channel that has seen little use does not pay for one.
    fn save(&mut self, end: Position) {
        let created = match (&self.index.table.store, &self.path) {
            (None, Some(path)) => Store::open(path).map(|store| self.index.table.store = Some(store)),
            _ => Ok(()),
        };
        let result = created.and_then(|()| self.write_store(end));
        self.note_save(result);
    }

    fn write_store(&self, end: Position) -> Result<(), Error> {
        let mut changes: Changes = self.index.table.changes().clone();
        changes.insert(CHECKPOINT.to_vec(), Some(self.checkpoint(end)?.encode()));
        self.index.table.store.as_ref().map_or(Ok(()), |store| store.save(changes))
    }

    fn note_save(&mut self, result: Result<(), Error>) {
        match result {
            Ok(()) => {
                self.index.table.saved();
                self.unsaved_segment_bytes = 0;
            }
            Err(error) => {
                tracing::warn!("the catalog of {:?} stays in memory for now: {error}", self.files.disk.path());
                self.retry_at = Some(2 * self.index.table.unsaved_bytes());
            }
        }
    }

    fn checkpoint(&self, end: Position) -> Result<Checkpoint, Error> {
        let list = self.files.list()?;
        let mut hasher = crc32fast::Hasher::new();
        for &(file, length) in list.iter().filter(|(file, _)| *file <= end.file) {
            let mut bytes = Vec::new();
            let offset = if file == end.file { length.min(end.offset) } else { length };
            index::put_position(&mut bytes, Position { file, offset });
            hasher.update(&bytes);
        }
        let Index { height, missing, .. } = self.index;
        let origin = list.first().map_or(0, |(file, _)| file.salt);
        Ok(Checkpoint { end, origin, fingerprint: hasher.finalize().into(), height, missing })
    }
}

impl Checkpoint {
    fn encode(&self) -> Bytes {
        let mut bytes = Vec::new();
        index::put_position(&mut bytes, self.end);
        [self.origin, self.fingerprint, self.height, self.missing].into_iter().for_each(|field| bytes.put_u64(field));
        bytes.into()
    }

    fn decode(mut bytes: Bytes) -> Option<Checkpoint> {
        let end = index::get_position(&mut bytes)?;
        let mut next = || bytes.try_get_u64().ok();
        Some(Checkpoint { end, origin: next()?, fingerprint: next()?, height: next()?, missing: next()? })
    }
}

fn ignore_absence(error: io::Error) -> io::Result<()> {
    if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory) { Ok(()) } else { Err(error) }
}
