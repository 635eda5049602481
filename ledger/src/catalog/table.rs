//! An ordered map in three layers: recent changes in memory, what was saved to sled, and the runs of older entries.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Bound::{Excluded, Included};
use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;

use super::database::{Changes, Fallible};
use super::run::{OpenRun, Run};
use super::store::{Store, contain};
use crate::Error;

/// About what an entry costs in memory besides its key and value.
const ENTRY_OVERHEAD: usize = 96;
/// Hides a run's entry. No other value is one byte long.
const REMOVED: Bytes = Bytes::from_static(&[0]);
const MAX_OPEN_RUNS: usize = 4;

#[derive(Default)]
pub struct Table {
    pub store: Option<Store>,
    /// The oldest first.
    pub runs: VecDeque<Run>,
    open_runs: Mutex<VecDeque<(PathBuf, Arc<OpenRun>)>>,
    changes: Changes,
    unsaved_bytes: usize,
}

impl Table {
    pub fn over(store: Store, runs: VecDeque<Run>) -> Table {
        Table { store: Some(store), runs, ..Table::default() }
    }

    pub fn get(&self, key: &[u8]) -> Result<Option<Bytes>, Error> {
        if let Some(value) = self.changes.get(key) {
            return Ok(value.clone());
        }
        let mut found = self.store.as_ref().map_or(Ok(None), |store| store.get(key))?;
        let mut runs = self.runs.iter().rev().filter(|run| run.may_hold(key));
        while found.is_none()
            && let Some(run) = runs.next()
        {
            found = contain(|| self.open(run)?.get(key))?;
        }
        Ok(found.filter(|value| *value != REMOVED))
    }

    /// The first `limit` entries from key `from` up to, but without, key `to`.
    pub fn range(&self, from: &[u8], to: &[u8], limit: usize) -> Result<Vec<(Vec<u8>, Bytes)>, Error> {
        let (mut entries, mut from) = (Vec::new(), from.to_vec());
        while &from[..] < to && entries.len() < limit {
            let mut stretch = Stretch { entries: BTreeMap::new(), to: to.to_vec(), limit };
            for run in &self.runs {
                if run.overlaps(&from, &stretch.to) {
                    stretch.lay_over(contain(|| self.run_range(run, &from, &stretch.to, limit))?);
                }
            }
            if let Some(store) = &self.store {
                stretch.lay_over(store.range(&from, &stretch.to, limit)?);
            }
            let changes = self.changes.range::<[u8], _>((Included(&from[..]), Excluded(&stretch.to[..]))).take(limit);
            stretch.lay_over(changes.map(|(key, value)| (key.clone(), value.clone().unwrap_or(REMOVED))).collect());
            entries.extend(stretch.entries.into_iter().filter(|(key, value)| *key < stretch.to && *value != REMOVED));
            from = stretch.to;
        }
        entries.truncate(limit);
        Ok(entries)
    }

    pub fn set(&mut self, key: Vec<u8>, value: Option<Bytes>) {
        self.unsaved_bytes += ENTRY_OVERHEAD + key.len() + value.as_ref().map_or(0, Bytes::len);
        if value.is_none() && self.store.is_none() {
            // There is no saved entry to hide, and there may never be a save that clears the changes.
            self.changes.remove(&key);
        } else {
            self.changes.insert(key, value);
        }
    }

    /// What to save.
    pub fn changes(&self) -> Changes {
        let hider = |key: &[u8]| self.runs.iter().any(|run| run.may_hold(key)).then_some(REMOVED);
        self.changes.iter().map(|(key, value)| (key.clone(), value.clone().or_else(|| hider(key)))).collect()
    }

    pub fn unsaved_bytes(&self) -> usize {
        self.unsaved_bytes
    }

    /// Drops the changes, now that the store has them.
    pub fn saved(&mut self) {
        (self.changes, self.unsaved_bytes) = Default::default();
    }

    /// Lets go of the oldest run, after setting these of its keys anew.
    pub fn drop_oldest_run(&mut self, kept: Vec<Bytes>) -> Result<(), Error> {
        for key in kept {
            let value = self.get(&key)?;
            self.set(key.into(), value);
        }
        self.runs.pop_front();
        // An open file would keep its room.
        self.open_runs.get_mut().clear();
        Ok(())
    }

    fn run_range(&self, run: &Run, from: &[u8], to: &[u8], limit: usize) -> Fallible<Vec<(Vec<u8>, Bytes)>> {
        let mut entries = Vec::new();
        for page in self.open(run)?.pages_from(from) {
            for (key, value) in page? {
                if &key[..] >= to || entries.len() == limit {
                    return Ok(entries);
                }
                entries.push((key.into(), value));
            }
        }
        Ok(entries)
    }

    fn open(&self, run: &Run) -> Fallible<Arc<OpenRun>> {
        let mut recent = self.open_runs.lock();
        let open = match recent.iter().position(|(path, _)| *path == run.path).and_then(|at| recent.remove(at)) {
            Some((_, open)) => open,
            None => Arc::new(run.open()?),
        };
        recent.push_front((run.path.clone(), open.clone()));
        recent.truncate(MAX_OPEN_RUNS);
        Ok(open)
    }
}

/// The part of a range that is known in every layer so far.
struct Stretch {
    entries: BTreeMap<Vec<u8>, Bytes>,
    to: Vec<u8>,
    limit: usize,
}

impl Stretch {
    /// A layer that gave all that it may give is known only as far as its last key.
    fn lay_over(&mut self, newer: Vec<(Vec<u8>, Bytes)>) {
        if let Some((last, _)) = newer.last().filter(|_| newer.len() == self.limit) {
            self.to = [&last[..], &[0]].concat();
        }
        self.entries.extend(newer);
    }
}
