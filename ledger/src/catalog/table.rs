//! An ordered map in three layers: recent changes in memory, what was saved to sled, and the runs of older entries.

use std::collections::{BTreeMap, VecDeque};
use std::mem;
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
    pub store: Option<Arc<Store>>,
    /// The oldest first.
    pub runs: VecDeque<Run>,
    open_runs: Mutex<VecDeque<(PathBuf, Arc<OpenRun>)>>,
    changes: Changes,
    /// Of the changes that no save has taken.
    unsaved_bytes: usize,
    /// What the save under way has taken, and its size. It stays among the changes until the store has all of it.
    taken: Option<(Changes, usize)>,
}

impl Table {
    pub fn over(store: Store, runs: VecDeque<Run>) -> Table {
        Table { store: Some(store.into()), runs, ..Table::default() }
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
        if value.is_none() && self.store.is_none() && self.taken.is_none() {
            // There is no saved entry to hide, and there may never be a save that clears the changes.
            self.changes.remove(&key);
        } else {
            self.changes.insert(key, value);
        }
    }

    /// What to save.
    pub fn begin_save(&mut self) -> Changes {
        self.taken = Some((self.changes.clone(), mem::take(&mut self.unsaved_bytes)));
        let hider = |key: &[u8]| self.runs.iter().any(|run| run.may_hold(key)).then_some(REMOVED);
        self.changes.iter().map(|(key, value)| (key.clone(), value.clone().or_else(|| hider(key)))).collect()
    }

    pub fn unsaved_bytes(&self) -> usize {
        self.unsaved_bytes
    }

    /// Drops the changes that `store` has now. Those that were made during the save stay.
    pub fn note_saved(&mut self, store: Arc<Store>) {
        let (saved, _) = self.taken.take().unwrap_or_default();
        self.changes.retain(|key, value| saved.get(key) != Some(value));
        self.store = Some(store);
    }

    pub fn note_save_failed(&mut self) {
        self.unsaved_bytes += self.taken.take().map_or(0, |(_, bytes)| bytes);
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_changes_during_a_save_goes_into_the_next() {
        let (folder, mut table) = (tempfile::tempdir().unwrap(), Table::default());
        let store = Arc::new(Store::open(folder.path()).unwrap());
        let set =
            |table: &mut Table, key: &str, value: Option<&'static str>| table.set(key.into(), value.map(Bytes::from));
        ["kept", "changed", "removed"].into_iter().for_each(|key| set(&mut table, key, Some("old")));
        let mut saving = table.begin_save();
        for (key, value) in [("added", Some("new")), ("changed", Some("new")), ("removed", None)] {
            set(&mut table, key, value);
        }
        let expected =
            [("added", "new"), ("changed", "new"), ("kept", "old")].map(|(key, value)| (key.into(), value.into()));
        for left in [3, 0] {
            store.save(saving).unwrap();
            assert_eq!(table.range(b"a", b"z", 9).unwrap(), expected);
            table.note_saved(store.clone());
            assert_eq!(table.range(b"a", b"z", 9).unwrap(), expected);
            saving = table.begin_save();
            assert_eq!(saving.len(), left);
        }
    }
}
