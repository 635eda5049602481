//! How long things may take. Nothing here follows from how long a leader took, so no leader can stretch it.

use std::collections::VecDeque;
use std::time::Duration;

const SAMPLES: usize = 32;
/// A timeout is at least this many yardsticks: a slot takes about three, from its proposal to its decision.
const YARDSTICKS_IN_A_TIMEOUT: u32 = 4;
const MAX_DOUBLINGS: u32 = 6;
/// Without a quorum the yardstick grows for ever, and the timeout must not.
const MAX_GROWTH: u32 = 16;

/// What the network and the machines need now, as the caller has measured it. It is what it takes to reach a
/// quorum, so load and distance stretch it, and f nodes cannot.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Yardstick {
    /// To ask another node and get its synced answer, and then to check and sync something here.
    pub round_trip: Duration,
    /// The same at its best of late, and so without the queues that come and go.
    pub best_round_trip: Duration,
    /// How fast a body moves, in bytes a second.
    pub rate: u64,
}

impl Yardstick {
    /// However fast the link is, a body must also be hashed and synced.
    pub const FASTEST_RATE: u64 = 10_000_000;

    /// The time to allow for a body of this size, on top of any other.
    pub fn transfer(&self, bytes: u64) -> Duration {
        Duration::from_micros(bytes.saturating_mul(1_000_000) / self.rate.max(1))
    }
}

impl Default for Yardstick {
    fn default() -> Self {
        Self { round_trip: Duration::ZERO, best_round_trip: Duration::ZERO, rate: Self::FASTEST_RATE }
    }
}

/// Recent durations.
#[derive(Default)]
pub struct Samples {
    recent: VecDeque<Duration>,
    median: Duration,
}

impl Samples {
    pub fn add(&mut self, sample: Duration) {
        if self.recent.len() == SAMPLES {
            self.recent.pop_front();
        }
        self.recent.push_back(sample);
        let mut sorted = Vec::from(self.recent.clone());
        self.median = *sorted.select_nth_unstable((self.recent.len() - 1) / 2).1;
    }

    pub fn median(&self) -> Duration {
        self.median
    }
}

/// Follows the yardstick, and doubles while epochs fail.
pub(crate) struct Timeout {
    floor: Duration,
    failures: u32,
}

impl Timeout {
    pub fn new(floor: Duration) -> Self {
        Self { floor, failures: 0 }
    }

    /// One failure is most likely a dead leader rather than a slow network, so it doubles nothing.
    pub fn get(&self, yardstick: &Yardstick) -> Duration {
        let measured = yardstick.round_trip.saturating_mul(YARDSTICKS_IN_A_TIMEOUT);
        let usual = measured.clamp(self.floor, self.floor.saturating_mul(MAX_GROWTH));
        usual.saturating_mul(1 << self.failures.saturating_sub(1))
    }

    pub fn fail(&mut self) {
        self.failures = (self.failures + 1).min(MAX_DOUBLINGS + 1);
    }

    pub fn succeed(&mut self) {
        self.failures = self.failures.saturating_sub(1);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    #[test]
    fn the_timeout_follows_the_yardstick_between_its_floor_and_its_cap() {
        let of = |round_trip| Timeout::new(2 * SECOND).get(&Yardstick { round_trip, ..Yardstick::default() });
        assert_eq!([SECOND / 100, SECOND, Duration::MAX].map(of), [2, 4, 32].map(Duration::from_secs));
    }

    #[test]
    fn the_timeout_doubles_from_the_second_failure_and_comes_back() {
        let (mut timeout, yardstick) = (Timeout::new(SECOND), Yardstick::default());
        let after_failures = [(); 3].map(|()| {
            timeout.fail();
            timeout.get(&yardstick).as_secs()
        });
        assert_eq!(after_failures, [1, 2, 4]);
        (0..3).for_each(|_| timeout.succeed());
        assert_eq!(timeout.get(&yardstick), SECOND);
    }
}
