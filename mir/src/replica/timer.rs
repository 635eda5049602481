//! The batch timer: when a partial batch may go.
//!
//! A batch that has its usual size gains little by waiting, and all its requests pay for the wait. So a lone leader may
//! cut it in the last half of the timer. The next timer still starts where this one would have ended, so there are no
//! more blocks than timers.

use std::time::Duration;

use crate::queue::Line;
use crate::types::Time;

/// The usual size follows about this many batches.
const REMEMBERED_BATCHES: f32 = 8.;

/// Under a lone leader every node keeps it, to judge that leader and to take over from it.
#[derive(Default)]
pub(super) struct BatchTimer {
    last_batch: Time,
    ends_at: Time,
    usual_requests: f32,
}

impl BatchTimer {
    pub fn ends_at(&self) -> Time {
        self.ends_at
    }

    /// Starts the timer after a batch that has nothing to pay back: a full one, or one of several leaders.
    pub fn restart(&mut self, now: Time, length: Duration) {
        (self.last_batch, self.ends_at) = (now, now.saturating_add(length));
    }

    /// Starts the timer after a lone leader's batch, which pays back the time by which it was early.
    pub fn run_on(&mut self, now: Time, length: Duration, requests: usize) {
        let early = self.ends_at.saturating_sub(now).min(length / 2);
        self.restart(now, length.saturating_add(early));
        self.usual_requests += (requests as f32 - self.usual_requests) / REMEMBERED_BATCHES;
    }

    /// When the requests in line go at the latest. Paying back never makes one wait for more than a timer.
    pub fn due(&self, line: Line, length: Duration) -> Time {
        self.ends_at.min(line.began.max(self.last_batch).saturating_add(length))
    }

    /// Whether a request has come in the timer's last half, and the batch has about its usual size. A much larger one
    /// is the start of a burst, and the rest of that is worth waiting for.
    pub fn lets_go_early(&self, line: Line, length: Duration) -> bool {
        let usual = self.usual_requests.round() as usize;
        line.grew >= self.ends_at.saturating_sub(length / 2) && (usual..=2 * usual + 1).contains(&line.requests)
    }
}
