//! The limit on one identity's Deliver requests. Each holds some memory for as long as its client likes.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::Arc;

use fabric_protos::Digest;
use parking_lot::Mutex;

/// A peer has one for each of its channels.
pub const REQUESTS_PER_IDENTITY: usize = 1024;

/// How many requests each identity has under way.
#[derive(Clone, Default)]
pub struct Readers(Arc<Mutex<HashMap<Digest, usize>>>);

/// Counts as a request until it is dropped.
pub struct Seat {
    readers: Readers,
    identity: Digest,
}

impl Readers {
    pub fn seat(&self, identity: Digest) -> Option<Seat> {
        let mut counts = self.0.lock();
        let count = Some(counts.entry(identity).or_default()).filter(|count| **count < REQUESTS_PER_IDENTITY)?;
        *count += 1;
        Some(Seat { readers: self.clone(), identity })
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        if let Entry::Occupied(mut count) = self.readers.0.lock().entry(self.identity) {
            *count.get_mut() -= 1;
            if *count.get() == 0 {
                count.remove();
            }
        }
    }
}
