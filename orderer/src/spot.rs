//! Short work that a network thread does itself. Waking a worker and being woken by it cost nearly as much as a
//! signature, and the bytes move to another core's cache and back.

use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};
use rustix::time::{ClockId, clock_gettime};

/// Such work takes at most one part in this many of one thread's time, whoever sends it.
const SHARE: u32 = 3;
/// It may run ahead of its share by this much, since a gateway's calls come in bursts, one for each block.
const BURST: Duration = Duration::from_millis(10);

pub struct Spot {
    /// When the work so far will have been within its share.
    paid_until: Mutex<Instant>,
}

/// Leave to work on the spot, which is charged until this is dropped.
pub struct Turn<'a> {
    paid_until: MutexGuard<'a, Instant>,
    began: Duration,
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
        Some(Turn { paid_until, began: cpu_time() })
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        *self.paid_until += cpu_time().saturating_sub(self.began) * SHARE;
    }
}

/// Of this thread. The time of day would also charge for other processes, just when the cores are scarce.
fn cpu_time() -> Duration {
    clock_gettime(ClockId::ThreadCPUTime).try_into().unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn work(spot: &Spot, time: Duration) -> bool {
        let Some(turn) = spot.turn() else { return false };
        while cpu_time() < turn.began + time {}
        true
    }

    #[test]
    fn work_may_come_in_a_burst() {
        let spot = Spot::default();
        assert_eq!([(); 3].map(|()| work(&spot, BURST / 20)), [true; 3]);
    }

    #[test]
    fn beyond_a_burst_work_keeps_to_its_share() {
        let (spot, began) = (Spot::default(), Instant::now());
        assert!(work(&spot, 2 * BURST));
        while !work(&spot, Duration::ZERO) {}
        assert!(began.elapsed() >= BURST * SHARE);
    }

    #[test]
    fn time_without_a_core_is_not_charged() {
        let spot = Spot::default();
        let turn = spot.turn();
        std::thread::sleep(2 * BURST);
        drop(turn);
        assert!(spot.turn().is_some());
    }
}
