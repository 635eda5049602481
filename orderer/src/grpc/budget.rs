//! The memory that all clients together may fill: with messages that no channel has taken yet, or with blocks that they
//! have not read yet.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

/// Beyond this much, streams stop reading ahead of their replies.
const READ_AHEAD_BYTES: usize = 32 << 20;
/// Beyond this much, large messages are refused. It is raised to twice the largest message allowed.
const HELD_BYTES: usize = 512 << 20;
/// Small messages may go this far past the limit, so that large ones cannot crowd them out.
pub const RESERVE_BYTES: usize = 32 << 20;

pub struct Budget {
    held: AtomicUsize,
    limit: usize,
}

impl Budget {
    pub fn new(largest_message: usize) -> Arc<Self> {
        Self::of(HELD_BYTES.max(largest_message.saturating_mul(2)))
    }

    pub fn of(limit: usize) -> Arc<Self> {
        Arc::new(Self { held: AtomicUsize::new(0), limit })
    }

    pub fn limit(&self) -> usize {
        self.limit
    }

    pub fn share(self: &Arc<Self>) -> Share {
        Share { budget: self.clone(), held: 0 }
    }
}

/// What one stream holds.
pub struct Share {
    budget: Arc<Budget>,
    held: usize,
}

impl Share {
    pub fn held(&self) -> usize {
        self.held
    }

    pub fn may_read_ahead(&self) -> bool {
        self.budget.held.load(Relaxed) < READ_AHEAD_BYTES
    }

    /// Whether even the reserve is used up.
    pub fn is_exhausted(&self) -> bool {
        self.budget.held.load(Relaxed).saturating_sub(self.budget.limit) > RESERVE_BYTES
    }

    /// Counts these bytes, and tells whether the node is still within its budget.
    pub fn take(&mut self, bytes: usize) -> bool {
        self.held += bytes;
        self.budget.held.fetch_add(bytes, Relaxed) + bytes <= self.budget.limit
    }

    /// Counts these bytes if the budget has room for them, and tells whether it had.
    pub fn try_take(&mut self, bytes: usize) -> bool {
        let fits = self.take(bytes);
        if !fits {
            self.release(bytes);
        }
        fits
    }

    pub fn release(&mut self, bytes: usize) {
        let bytes = bytes.min(self.held);
        self.held -= bytes;
        self.budget.held.fetch_sub(bytes, Relaxed);
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.release(self.held);
    }
}
