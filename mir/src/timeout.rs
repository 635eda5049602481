//! How long to wait for progress.

use std::collections::VecDeque;
use std::time::Duration;

const SAMPLES: usize = 32;
const MAX_DOUBLINGS: u32 = 6;
/// Caps what a slow network, or nodes that feign one, can teach the timeout.
const MAX_GROWTH: u32 = 16;

/// The time to allow for moving, hashing and syncing a body, on top of any timeout: 10 MB a second.
pub fn transfer_time(bytes: u64) -> Duration {
    Duration::from_micros(bytes / 10)
}

/// Recent durations. A minority of slow nodes cannot move their median.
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

/// Follows the time that commits take, and doubles while epochs fail.
pub(crate) struct Timeout {
    floor: Duration,
    commits: Samples,
    failures: u32,
}

impl Timeout {
    pub fn new(floor: Duration) -> Self {
        Self { floor, commits: Samples::default(), failures: 0 }
    }

    /// One failure is most likely a dead leader rather than a slow network, so it doubles nothing.
    pub fn get(&self) -> Duration {
        let usual = (4 * self.commits.median()).clamp(self.floor, self.floor.saturating_mul(MAX_GROWTH));
        usual.saturating_mul(1 << self.failures.saturating_sub(1))
    }

    pub fn usual_commit(&self) -> Duration {
        self.commits.median()
    }

    /// A leader that keeps the others waiting for longer than this is straggling.
    pub fn tolerable_delay(&self) -> Duration {
        (self.floor / 4).max(3 * self.commits.median())
    }

    /// A commit that outlasted the timeout measured an outage, not the network.
    pub fn observe(&mut self, commit: Duration) {
        if commit <= self.get() {
            self.commits.add(commit);
        }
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
    fn the_timeout_follows_most_commits_and_not_a_few() {
        let mut timeout = Timeout::new(2 * SECOND);
        (0..32).for_each(|i| timeout.observe(if i % 3 == 0 { SECOND } else { SECOND / 100 }));
        assert_eq!(timeout.get(), 2 * SECOND);
        (0..32).for_each(|_| timeout.observe(SECOND));
        assert_eq!(timeout.get(), 4 * SECOND);
    }

    #[test]
    fn the_timeout_doubles_from_the_second_failure_and_comes_back() {
        let mut timeout = Timeout::new(SECOND);
        let after_failures = [(); 3].map(|()| {
            timeout.fail();
            timeout.get().as_secs()
        });
        assert_eq!(after_failures, [1, 2, 4]);
        (0..3).for_each(|_| timeout.succeed());
        assert_eq!(timeout.get(), SECOND);
    }
}
