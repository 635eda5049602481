//! An ordered map: recent changes in memory, over what was last saved.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Included};

use bytes::Bytes;

use super::database::Changes;
use super::store::Store;
use crate::Error;

/// About what an entry costs in memory besides its key and value.
const ENTRY_OVERHEAD: usize = 96;

#[derive(Default)]
pub struct Table {
    pub store: Option<Store>,
    changes: Changes,
    unsaved_bytes: usize,
}

impl Table {
    pub fn over(store: Store) -> Table {
        Table { store: Some(store), ..Table::default() }
    }

    pub fn get(&self, key: &[u8]) -> Result<Option<Bytes>, Error> {
        match (self.changes.get(key), &self.store) {
            (Some(value), _) => Ok(value.clone()),
            (None, Some(store)) => store.get(key),
            (None, None) => Ok(None),
        }
    }

    /// The first `limit` entries from key `from` up to, but without, key `to`.
    pub fn range(&self, from: &[u8], to: &[u8], limit: usize) -> Result<Vec<(Vec<u8>, Bytes)>, Error> {
        if from >= to {
            return Ok(Vec::new());
        }
        let changes = self.changes.range::<[u8], _>((Included(from), Excluded(to)));
        let mut entries = BTreeMap::new();
        if let Some(store) = &self.store {
            let removals = changes.clone().filter(|(_, value)| value.is_none()).count();
            let saved = store.range(from, to, limit.saturating_add(removals))?;
            entries.extend(saved.into_iter().filter(|(key, _)| !self.changes.contains_key(key)));
        }
        entries.extend(changes.filter_map(|(key, value)| Some((key.clone(), value.clone()?))).take(limit));
        Ok(entries.into_iter().take(limit).collect())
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

    pub fn changes(&self) -> &Changes {
        &self.changes
    }

    pub fn unsaved_bytes(&self) -> usize {
        self.unsaved_bytes
    }

    /// Drops the changes, now that the store has them.
    pub fn saved(&mut self) {
        (self.changes, self.unsaved_bytes) = Default::default();
    }
}
