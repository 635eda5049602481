//! Keeps only the end of a log in the page cache.
//!
//! The next writes then reuse the same memory. Filling all free memory with pages that nobody reads costs far more,
//! above all in a virtual machine, and pushes the catalog out.

use std::ops::Range;

use super::FileId;

/// The kernel drops only whole runs of pages, which are at most this long.
const STEP: u64 = 2 << 20;

/// The written bytes that are still cached.
#[derive(Default)]
pub struct Cached {
    /// In the newest file, those from this offset on.
    from: u64,
    in_previous: Option<(FileId, Range<u64>)>,
}

impl Cached {
    /// The log moves on from a file of this length.
    pub fn roll(&mut self, file: FileId, length: u64) {
        *self = Self { from: 0, in_previous: Some((file, self.from..length)) };
    }

    /// What to drop, now that nothing before this offset in the newest file is needed.
    pub fn take_before(&mut self, file: FileId, offset: u64) -> Vec<(FileId, Range<u64>)> {
        let end = offset - offset % STEP;
        if end <= self.from {
            return Vec::new();
        }
        let start = std::mem::replace(&mut self.from, end);
        self.in_previous.take().into_iter().chain([(file, start..end)]).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_byte_is_dropped_once_and_in_whole_steps() {
        let ([old, new], mut cached) = ([1, 2].map(|sequence| FileId { sequence, salt: 0 }), Cached::default());
        assert_eq!(cached.take_before(old, STEP - 1), []);
        assert_eq!(cached.take_before(old, 2 * STEP + 1), [(old, 0..2 * STEP)]);
        cached.roll(old, 3 * STEP + 5);
        assert_eq!(cached.take_before(new, 0), []);
        assert_eq!(cached.take_before(new, STEP), [(old, 2 * STEP..3 * STEP + 5), (new, 0..STEP)]);
    }
}
