//! Loading, saving and rebuilding the catalog.

use std::{fs, io};

use bytes::{Buf, BufMut, Bytes};

use super::CatalogKind;
use super::generations::{Generation, Successor};
use super::index::{self, Index};
use super::saving::Saving;
use super::store::Store;
use super::table::Table;
use crate::Error;
use crate::log::{self, EMPTIED_LENGTH, FileId, Files, Item, Place, Position};
use crate::record::Content;

/// The catalog is saved when its changes take this much memory…
const SAVE_AT_CHANGES: usize = 512 << 10;
/// … or when a restart would have this much of the segments to replay.
const SAVE_AT_SEGMENT_BYTES: u64 = 64 << 20;
/// A database of this size opens in about a fifth of a second.
const GENERATION_BYTES: u64 = 16 << 20;
/// The key of the [`Checkpoint`]; the index has none that starts so.
const CHECKPOINT: &[u8] = b"x";

pub struct State {
    files: Files,
    /// `None` if the catalog is never saved.
    saved_in: Option<Generation>,
    pub saving: Option<Saving>,
    pub index: Index,
    /// How far into the segments the index reaches.
    pub end: Position,
    /// The greatest height that a saved catalog of these segments showed.
    pub proven: u64,
    unsaved_segment_bytes: u64,
    /// After a failed save, the size of the changes at which to try again.
    pub retry_at: Option<usize>,
    /// Cleared while a rebuild is unfinished.
    pub whole: bool,
    /// Counts rebuilds, so that readers who meet the same damage cause only one.
    pub rebuilds: u64,
    /// A segment that the index no longer points into, and that may not have been emptied yet.
    pub released: Option<FileId>,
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
    /// Counts in the fingerprint as emptied, whether or not that has happened. Comes last, and may be absent.
    released: Option<FileId>,
}

impl State {
    pub fn open(files: Files, kind: CatalogKind, end: Position) -> Result<State, Error> {
        let saved_in = match kind {
            CatalogKind::Sled(path) => {
                // A failure shows again, and is reported, at the first save.
                let _ = fs::create_dir_all(&path);
                Some(Generation::find(&path))
            }
            CatalogKind::Memory => None,
        };
        let index = Index::default();
        let mut state = State {
            files,
            saved_in,
            saving: None,
            index,
            end,
            proven: 0,
            unsaved_segment_bytes: 0,
            retry_at: None,
            whole: false,
            rebuilds: 0,
            released: None,
        };
        state.load()?;
        Ok(state)
    }

    pub fn check_whole(&self) -> Result<(), Error> {
        if self.whole { Ok(()) } else { Err(Error::Catalog("its last rebuild did not finish".into())) }
    }

    /// A rebuild that fails too is tried again by the next query, which reports it.
    pub fn change(&mut self, change: impl FnOnce(&mut State) -> Result<(), Error>) {
        if let Err(cause) = self.check_whole().and_then(|()| change(self)) {
            self.rebuild(&cause).unwrap_or_else(|error| tracing::error!("{error}"));
        }
    }

    pub fn add(&mut self, content: &Content, place: Place) -> Result<(), Error> {
        self.unsaved_segment_bytes += u64::from(place.length);
        self.index.add(content, place)
    }

    /// Starts from what is saved if that fits the segments, and else from nothing.
    pub fn load(&mut self) -> Result<(), Error> {
        self.reset();
        match self.open_store().and_then(|from| self.replay(from)) {
            Err(cause @ Error::Catalog(_)) => self.rebuild(&cause),
            result => result,
        }
    }

    pub fn rebuild(&mut self, cause: &Error) -> Result<(), Error> {
        tracing::warn!("rebuilding the catalog of {:?} from its segments: {cause}", self.files.disk.path());
        self.reset();
        if let Some(Generation { folder, .. }) = self.saved_in.take() {
            match fs::remove_dir_all(&folder).or_else(ignore_absence) {
                Ok(()) => self.saved_in = Some(Generation::first(&folder)),
                Err(error) => tracing::error!("cannot remove {folder:?}, so the catalog stays in memory: {error}"),
            }
        }
        self.replay(Position::default())
    }

    fn reset(&mut self) {
        self.saving = None;
        (self.index, self.unsaved_segment_bytes, self.retry_at, self.whole, self.released) = Default::default();
        self.rebuilds += 1;
    }

    /// Takes up the saved index, if there is one, and tells how far it reaches.
    fn open_store(&mut self) -> Result<Position, Error> {
        let generation = self.saved_in.clone().filter(|generation| generation.database().exists());
        let Some(generation) = generation else { return Ok(Position::default()) };
        let (store, waste) = Store::open_gathering(&generation.database(), index::count_waste)?;
        let saved = store.get(CHECKPOINT)?.and_then(Checkpoint::decode).ok_or_else(index::malformed)?;
        let actual = self.checkpoint(saved.end, saved.released)?;
        if saved.origin == actual.origin {
            self.proven = self.proven.max(saved.height);
        }
        if saved.fingerprint != actual.fingerprint || saved.end > self.end {
            return Err(Error::Catalog("it lists records that the segments do not hold".into()));
        }
        let runs = generation.load_runs(&store)?;
        generation.tidy(&runs);
        self.index = Index::saved(Table::over(store, runs), saved.height, saved.missing, waste)?;
        saved.released.map_or(Ok(()), |file| self.take_back(file))?;
        Ok(saved.end)
    }

    /// Files again the dropped bodies of a released segment, of which there are any only if it was never emptied.
    fn take_back(&mut self, file: FileId) -> Result<(), Error> {
        log::scan_closed(&self.files, file, |item| {
            let Item::Record(entry) = item else { return Ok(()) };
            let place = entry.place;
            match Content::of(entry) {
                Some(Content::Body(hash)) if self.index.place(&hash)?.is_none() => {
                    self.index.set_place(&hash, Some(place))
                }
                _ => Ok(()),
            }
        })
    }

    /// Whether there is a store, and it takes saves.
    pub fn has_working_store(&self) -> bool {
        self.index.table.store.is_some() && self.retry_at.is_none()
    }

    pub fn empty(&self, file: FileId) -> Result<(), Error> {
        log::empty(&self.files, file)
    }

    fn replay(&mut self, from: Position) -> Result<(), Error> {
        log::scan(&self.files.clone(), from.max(self.files.start()?), self.end, |item| match item {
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

    pub fn is_due(&self) -> bool {
        let changes = self.index.table.unsaved_bytes();
        let usual = changes >= SAVE_AT_CHANGES || self.unsaved_segment_bytes >= SAVE_AT_SEGMENT_BYTES;
        self.saved_in.is_some() && self.retry_at.map_or(usual, |retry_at| changes >= retry_at)
    }

    /// Saves all that there is up to `end`, and waits for that.
    pub fn save(&mut self, end: Position) {
        self.begin_save(end);
        self.end_save();
        self.successor().into_iter().for_each(|successor| self.hand_over(successor));
    }

    /// The first save creates the store, so that a channel that has seen little use does not pay for one.
    pub fn begin_save(&mut self, end: Position) {
        self.end_save();
        let Some(path) = self.saved_in.as_ref().map(Generation::database) else { return };
        let mut changes = self.index.table.begin_save();
        self.unsaved_segment_bytes = 0;
        let begun = self.checkpoint(end, self.released).and_then(|checkpoint| {
            changes.insert(CHECKPOINT.to_vec(), Some(checkpoint.encode()));
            Saving::begin(self.index.table.store.clone(), path, changes)
        });
        match begun {
            Ok(saving) => self.saving = Some(saving),
            Err(error) => self.note_save_failed(&error),
        }
    }

    /// Waits for the save under way, if there is one.
    pub fn end_save(&mut self) {
        match self.saving.take().map(Saving::end) {
            None => {}
            Some(Ok(store)) => self.index.table.note_saved(store),
            Some(Err(error)) => self.note_save_failed(&error),
        }
    }

    fn note_save_failed(&mut self, error: &Error) {
        tracing::warn!("the catalog of {:?} stays in memory for now: {error}", self.files.disk.path());
        self.index.table.note_save_failed();
        self.retry_at = Some(2 * self.index.table.unsaved_bytes());
    }

    /// Writes the store out, if it is full. After a failure it grows on, and the next save tries again.
    pub fn successor(&self) -> Option<Successor> {
        let (store, generation) = self.index.table.store.as_ref().zip(self.saved_in.as_ref())?;
        if self.retry_at.is_some() || store.bytes() < self.files.disk.file_limit(GENERATION_BYTES) {
            return None;
        }
        let warn = |error: &Error| tracing::warn!("the catalog of {:?} grows on: {error}", self.files.disk.path());
        generation.succeed(store, self.index.height).inspect_err(warn).ok()
    }

    pub fn hand_over(&mut self, Successor { generation, store, run }: Successor) {
        self.index.table.runs.push_back(run);
        (self.index.table.store, self.saved_in) = (Some(store.into()), Some(generation));
        self.tidy();
    }

    /// Removes the files that no longer count. The store must list the same runs as the table.
    pub fn tidy(&self) {
        self.saved_in.iter().for_each(|generation| generation.tidy(&self.index.table.runs));
    }

    fn checkpoint(&self, end: Position, released: Option<FileId>) -> Result<Checkpoint, Error> {
        let list = self.files.list()?;
        let mut hasher = crc32fast::Hasher::new();
        // Pruning deletes the emptied files at the front.
        let is_emptied = |&&(file, length): &&(FileId, u64)| length <= EMPTIED_LENGTH || Some(file) == released;
        for &(file, length) in list.iter().skip_while(is_emptied).filter(|(file, _)| *file <= end.file) {
            let mut bytes = Vec::new();
            let length = if Some(file) == released { length.min(EMPTIED_LENGTH) } else { length };
            let offset = if file == end.file { length.min(end.offset) } else { length };
            index::put_position(&mut bytes, Position { file, offset });
            hasher.update(&bytes);
        }
        let Index { height, missing, .. } = self.index;
        let origin = list.first().map_or(0, |(file, _)| file.salt);
        Ok(Checkpoint { end, origin, fingerprint: hasher.finalize().into(), height, missing, released })
    }
}

impl Checkpoint {
    fn encode(&self) -> Bytes {
        let mut bytes = Vec::new();
        index::put_position(&mut bytes, self.end);
        [self.origin, self.fingerprint, self.height, self.missing].into_iter().for_each(|field| bytes.put_u64(field));
        self.released.iter().flat_map(|file| [file.sequence, file.salt]).for_each(|field| bytes.put_u64(field));
        bytes.into()
    }

    fn decode(mut bytes: Bytes) -> Option<Checkpoint> {
        let end = index::get_position(&mut bytes)?;
        let mut next = || bytes.try_get_u64().ok();
        let (origin, fingerprint, height, missing) = (next()?, next()?, next()?, next()?);
        let released = next().zip(next()).map(|(sequence, salt)| FileId { sequence, salt });
        Some(Checkpoint { end, origin, fingerprint, height, missing, released })
    }
}

fn ignore_absence(error: io::Error) -> io::Result<()> {
    if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory) { Ok(()) } else { Err(error) }
}
