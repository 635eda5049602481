//! How much of each segment no block needs.

use std::collections::BTreeMap;

use crate::log::{self, FileId, Place};

/// Bytes by segment, of bodies that no block names or that a later copy has replaced.
///
/// It only steers the choice of a segment to reclaim. What may be dropped is decided record by record.
#[derive(Clone, Default)]
pub struct Waste(BTreeMap<FileId, u64>);

impl Waste {
    pub fn add(&mut self, place: Place) {
        *self.0.entry(place.at.file).or_default() += log::footprint(place);
    }

    pub fn subtract(&mut self, place: Place) {
        match self.0.get_mut(&place.at.file) {
            Some(bytes) if *bytes > log::footprint(place) => *bytes -= log::footprint(place),
            _ => self.clear(place.at.file),
        }
    }

    pub fn clear(&mut self, file: FileId) {
        self.0.remove(&file);
    }

    /// The segments before `head` that have any waste, with its bytes.
    pub fn before(&self, head: FileId) -> impl Iterator<Item = (FileId, u64)> + '_ {
        self.0.range(..head).map(|(file, bytes)| (*file, *bytes))
    }
}
