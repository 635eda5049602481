//! Short work that a network thread does itself. Waking a worker and being woken by it cost nearly as much as a
//! signature, and the bytes move to another core's cache and back.

use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};

/// Such work takes at most one part in this many of one thread's time, whoever sends it. Time without a core counts
/// too: reading a thread's CPU time would cost a tenth of a check.
const SHARE: u32 = 2;
/// It may run ahead of its share by this much, since a gateway's calls come in bursts, one for each block.
const BURST: Duration = Duration::from_millis(25);

pub struct Spot {
    /// When the work so far will have been within its share.
    paid_until: Mutex<Instant>,
}

/// Leave to work on the spot, which is charged until this is dropped.
pub struct Turn<'a> {
    paid_until: MutexGuard<'a, Instant>,
    began: Instant,
}

impl Default for Spot {
    fn default() -> Self {
        Self { paid_until: Instant::now().into() }
    }
}

impl Spot {
    /// `None` if the work is to go to the workers.
    pub fn turn(&self) -> Option<Turn<'_>> {
        let now = Instant::now();
        let mut paid_until = self.paid_until.try_lock().filter(|until| **until <= now + BURST * SHARE)?;
        *paid_until = now.max(*paid_until);
        Some(Turn { paid_until, began: now })
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        *self.paid_until += self.began.elapsed() * SHARE;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn work(spot: &Spot, time: Duration) -> bool {
        let Some(_turn) = spot.turn() else { return false };
        std::thread::sleep(time);
        true
    }

    #[test]
    fn work_may_come_in_a_burst() {
        let ahead_by = |time: Duration| Spot { paid_until: (Instant::now() + time).into() };
        assert!(ahead_by(BURST * SHARE).turn().is_some());
        assert!(ahead_by(Duration::from_hours(1)).turn().is_none());
    }

    #[test]
    fn beyond_a_burst_work_keeps_to_its_share() {
        let (spot, began) = (Spot::default(), Instant::now());
        assert!(work(&spot, 2 * BURST));
        while !work(&spot, Duration::ZERO) {}
        assert!(began.elapsed() >= BURST * SHARE);
    }
}
