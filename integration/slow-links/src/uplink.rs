//! The cap on all that one node sends. Its connections book time on it, a small piece each in turn.

use std::num::NonZero;
use std::sync::Mutex;
use std::time::Duration;

use tokio::time::{Instant, sleep_until};

/// How far ahead time may be booked. Timers wake a millisecond or two late, and the link must not idle meanwhile.
const QUEUE: Duration = Duration::from_millis(4);
const PACKET: usize = 1500;
const LARGEST_PIECE: usize = 64 << 10;

pub struct Uplink {
    mbit: Option<NonZero<u32>>,
    booked_until: Mutex<Instant>,
}

impl Uplink {
    pub fn new(mbit: Option<NonZero<u32>>) -> Self {
        Self { mbit, booked_until: Mutex::new(Instant::now()) }
    }

    /// The most to send in one turn: a millisecond's worth, so that a vote waits little for another's bulk data.
    pub fn piece(&self) -> usize {
        self.mbit.map_or(LARGEST_PIECE, |mbit| (mbit.get() as usize * 1000 / 8).clamp(PACKET, LARGEST_PIECE))
    }

    /// Queues `bytes` behind all that is booked, and tells when the last of them will have left.
    pub fn book(&self, bytes: usize) -> Instant {
        let Some(mbit) = self.mbit else { return Instant::now() };
        let mut booked_until = self.booked_until.lock().expect("no holder panics");
        *booked_until = Instant::now().max(*booked_until) + Duration::from_micros(8 * bytes as u64) / mbit.get();
        *booked_until
    }
}

/// Waits until a connection whose last piece leaves at `departure` may book another.
pub async fn next_turn(departure: Instant) {
    if departure > Instant::now() + QUEUE {
        sleep_until(departure - QUEUE).await;
    }
}
