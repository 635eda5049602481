//! Whether the channel has more work than suits one leader.

use std::time::Duration;

use crate::roster::Backoff;
use crate::types::Time;

/// A backlog must last this long, so that a small burst or one slow slot changes nothing. Two must last half as long.
const SUSTAINED: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(crate) struct Load {
    has_backlog: bool,
    /// The time with a backlog, weighed by its size, less the time without.
    pressure: Duration,
    /// The load counts as high until this is over. It doubles each time that the load comes back, so a load that
    /// swings cannot make the leader set swing with it.
    hold: Backoff,
}

impl Load {
    /// `elapsed` is the time for which there has been a backlog, or none, since the last call.
    pub fn observe(&mut self, now: Time, elapsed: Duration, backlogs: u64) {
        self.has_backlog = backlogs > 0;
        self.pressure = match u32::try_from(backlogs).unwrap_or(u32::MAX) {
            0 => self.pressure.saturating_sub(elapsed),
            weight => self.pressure.saturating_add(elapsed.saturating_mul(weight)).min(SUSTAINED),
        };
        if self.pressure == SUSTAINED {
            self.assume_high(now);
        }
    }

    /// Also for when other nodes have found it high.
    pub fn assume_high(&mut self, now: Time) {
        self.hold.start(now, self.hold.is_over(now));
    }

    /// For when other nodes have found it low. Nodes whose holds end at different times would otherwise undo each
    /// other's changes, and never count the load as coming back.
    pub fn assume_low(&mut self, now: Time) {
        self.hold.cut_short(now);
    }

    pub fn is_high(&self, now: Time) -> bool {
        !self.hold.is_over(now)
    }

    pub fn has_backlog(&self) -> bool {
        self.has_backlog
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each character is half a second: `#` with a backlog, `2` with two, and `.` without. The answer has `H` for a high load.
    fn verdicts(backlogs: &str) -> String {
        let (mut load, step) = (Load::default(), SUSTAINED / 2);
        let verdict = |(count, mark)| {
            load.observe(step * count, step, ".#2".find(mark).unwrap() as u64);
            if load.is_high(step * count) { 'H' } else { '.' }
        };
        (1..).zip(backlogs.chars()).map(verdict).collect()
    }

    #[test]
    fn short_bursts_are_no_load() {
        assert_eq!(verdicts("#.#.#..#"), "........");
    }

    #[test]
    fn a_larger_backlog_counts_sooner() {
        assert_eq!(verdicts(".2"), ".H");
    }

    #[test]
    fn a_load_that_comes_back_is_expected_for_twice_as_long() {
        assert_eq!(verdicts("##...........##....................."), ".HHHHHHHHHH...HHHHHHHHHHHHHHHHHHHH..");
    }
}
