//! Finds blocks and bodies. All of it follows from the segments, so whatever goes wrong with it, it is made again.
//!
//! Changes gather in memory and are saved to sled now and then, with the point in the segments that they reach. Opening
//! replays the segments from that point. Older entries move on from sled to sorted files; `generations` says why.

mod database;
mod generations;
mod index;
mod run;
mod saving;
mod state;
mod store;
mod table;
mod waste;

use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering};

use fabric_protos::Digest;
use parking_lot::{RwLock, RwLockUpgradableReadGuard, RwLockWriteGuard};

pub use self::index::Index;
use self::state::State;
pub use self::waste::Waste;
use crate::Error;
use crate::log::{FileId, Files, Place, Position};
use crate::record::Content;

#[derive(Clone, Debug)]
pub enum CatalogKind {
    /// In sled, under this directory.
    Sled(PathBuf),
    /// Never saved, so rebuilt at every start.
    Memory,
}

pub struct Catalog {
    state: RwLock<State>,
    /// A copy of the index's count, set under the write lock, that can be read while the catalog is busy.
    missing: AtomicU64,
}

impl Catalog {
    pub fn open(files: Files, kind: CatalogKind, end: Position) -> Result<Catalog, Error> {
        let state = State::open(files, kind, end)?;
        Ok(Catalog { missing: state.index.missing.into(), state: RwLock::new(state) })
    }

    /// The lowest block number that is not held, and the greatest height that the catalog remembers.
    pub fn heights(&self) -> (u64, u64) {
        let state = self.state.read();
        (state.index.height, state.proven)
    }

    pub fn missing_count(&self) -> u64 {
        self.missing.load(Ordering::Acquire)
    }

    /// Answers from the index, after rebuilding it if it proves damaged.
    pub fn query<T>(&self, question: impl Fn(&Index) -> Result<T, Error>) -> Result<T, Error> {
        let state = self.state.read();
        let rebuilds = state.rebuilds;
        let cause = match state.check_whole().and_then(|()| question(&state.index)) {
            Ok(answer) => return Ok(answer),
            Err(cause) => cause,
        };
        drop(state);
        let mut state = self.state.write();
        if state.rebuilds == rebuilds || !state.whole {
            state.rebuild(&cause)?;
            self.publish(&state);
        }
        question(&RwLockWriteGuard::downgrade(state).index)
    }

    /// Files the records of a group that is durable and ends at `end`.
    pub fn add(&self, records: impl IntoIterator<Item = (Content, Place)>, end: Position) {
        let mut state = self.state.write();
        state.end = end;
        state.change(|state| records.into_iter().try_for_each(|(content, place)| state.add(&content, place)));
        self.publish(&state);
    }

    /// Stops counting a body as held, unless it has been written elsewhere since.
    pub fn forget(&self, data_hash: &Digest, place: Place) {
        let mut state = self.state.write();
        state.change(|state| state.index.forget(data_hash, place));
        self.publish(&state);
    }

    /// Lets go of a segment whose other records have been copied, by forgetting its `dropped` bodies.
    pub fn release(&self, file: FileId, dropped: &[(Digest, Place)]) {
        let mut state = self.state.write();
        state.change(|state| {
            state.released = Some(file);
            dropped.iter().try_for_each(|(data_hash, place)| state.index.forget(data_hash, *place))
        });
        self.publish(&state);
    }

    /// The segment that has been released and is yet to be emptied. A rebuild takes it back.
    pub fn released(&self) -> Option<FileId> {
        self.state.read().released
    }

    /// Empties the released segment, if there is one. Readers carry on, but none can rebuild from it meanwhile.
    pub fn empty_released(&self) -> Result<(), Error> {
        let mut state = self.state.upgradable_read();
        let Some(file) = state.released else { return Ok(()) };
        await_save(&mut state);
        if state.has_working_store() {
            // What was saved before would no longer fit the segments. If this fails, the price is a rebuild.
            state.with_upgraded(|state| state.begin_save(state.end));
            await_save(&mut state);
        }
        state.empty(file)?;
        let mut state = RwLockUpgradableReadGuard::upgrade(state);
        state.index.waste.clear(file);
        state.released = None;
        Ok(())
    }

    /// Frees the oldest run, if it holds only pruned blocks, and tells whether it did.
    pub fn drop_pruned_run(&self) -> bool {
        let (mut state, mut is_dropped) = (self.state.write(), false);
        state.end_save();
        if state.has_working_store() {
            state.change(|state| state.index.drop_pruned_run().map(|outcome| is_dropped = outcome));
        }
        if is_dropped {
            let end = state.end;
            state.save(end);
            state.has_working_store().then(|| state.tidy());
        }
        self.publish(&state);
        is_dropped
    }

    fn publish(&self, state: &State) {
        self.missing.store(state.index.missing, Ordering::Release);
    }

    pub fn rest(&self) {
        self.state.read().index.table.store.iter().for_each(|store| store.rest());
    }

    /// Only begins the save. It waits if the one before is still under way, which bounds the changes in memory.
    pub fn save_if_due(&self) {
        let mut state = self.state.upgradable_read();
        if state.saving.as_ref().is_some_and(|saving| saving.has_ended() || state.is_due()) {
            await_save(&mut state);
            if let Some(successor) = state.successor() {
                state.with_upgraded(|state| state.hand_over(successor));
            }
        }
        if !state.whole || !state.is_due() {
            return;
        }
        let mut state = RwLockUpgradableReadGuard::upgrade(state);
        if state.retry_at.is_some() {
            // sled stays failed until it is opened again.
            state.load().unwrap_or_else(|error| tracing::error!("{error}"));
            self.publish(&state);
        } else {
            let end = state.end;
            state.begin_save(end);
        }
    }

    /// Returns when no save is under way.
    pub fn settle(&self) {
        await_save(&mut self.state.upgradable_read());
    }
}

/// Readers carry on while the disk works.
fn await_save(state: &mut RwLockUpgradableReadGuard<State>) {
    if let Some(saving) = &state.saving {
        saving.wait();
        state.with_upgraded(State::end_save);
    }
}
