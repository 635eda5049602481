//! The rate at which a channel reads its outsiders: the callers that are not its consenters.
//!
//! Those that have a link share one rate evenly. A packet is paid for before it is decoded, and its link is not read
//! meanwhile. A new ration has saved nothing up, so dialing again gains nothing.

use std::collections::HashMap;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::Duration;

use chain::KeyId;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until};

use super::room::Room;

const BYTES_A_SECOND: f64 = chain::limits::OUTSIDER_BYTES_A_SECOND as f64;
/// All outsiders together get as much as this many would.
const FULL_RATIONS: f64 = 2.;
/// An outsider that was quiet has saved up this much of its rate, so that an honest one seldom waits.
const BURST: Duration = Duration::from_millis(250);

#[derive(Default)]
pub struct Rations {
    by_identity: HashMap<KeyId, Weak<Ration>>,
    count: Arc<AtomicU32>,
}

/// One outsider's. It lasts while that has a link, or a message that waits.
pub struct Ration {
    /// For one message, so that outsiders take turns in their queue.
    pub room: Room,
    paid_until: Mutex<Instant>,
    /// Of all the channel's rations.
    count: Arc<AtomicU32>,
}

impl Rations {
    pub fn of(&mut self, identity: KeyId) -> Arc<Ration> {
        self.by_identity.retain(|_, ration| ration.strong_count() > 0);
        self.by_identity.get(&identity).and_then(Weak::upgrade).unwrap_or_else(|| {
            self.count.fetch_add(1, Relaxed);
            let (room, paid_until) = (Room::for_one_message(), Instant::now().into());
            let ration = Arc::new(Ration { room, paid_until, count: self.count.clone() });
            self.by_identity.insert(identity, Arc::downgrade(&ration));
            ration
        })
    }
}

impl Ration {
    /// Waits until a packet of this weight is paid for.
    pub async fn pay(&self, weight: usize) {
        let now = Instant::now();
        let due = self.charge(weight, now);
        if due > now {
            sleep_until(due).await;
        }
    }

    fn charge(&self, weight: usize, now: Instant) -> Instant {
        let rate = BYTES_A_SECOND * (FULL_RATIONS / f64::from(self.count.load(Relaxed))).min(1.);
        let mut paid_until = self.paid_until.lock();
        let start = now.checked_sub(BURST).unwrap_or(now).max(*paid_until);
        *paid_until = start + Duration::from_secs_f64(weight as f64 / rate);
        *paid_until
    }
}

impl Drop for Ration {
    fn drop(&mut self) {
        self.count.fetch_sub(1, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    fn key(byte: u8) -> KeyId {
        KeyId([byte; 32])
    }

    /// How long a ration that has been unused until `now` takes to pay for what a lone one gets in a second.
    fn price(ration: &Ration, now: Instant) -> Duration {
        ration.charge(BYTES_A_SECOND as usize, now) - now + BURST
    }

    #[test]
    fn the_links_of_one_identity_share_a_ration() {
        let mut rations = Rations::default();
        let (links, now) = ([0; 3].map(|byte| rations.of(key(byte))), Instant::now() + SECOND);
        assert_eq!(links.each_ref().map(|ration| price(ration, now)), [SECOND, 2 * SECOND, 3 * SECOND]);
    }

    #[test]
    fn outsiders_share_the_rate_evenly_while_they_are_there_and_none_waits_for_another() {
        let mut rations = Rations::default();
        let mut outsiders: Vec<_> = (0..8).map(|byte| rations.of(key(byte))).collect();
        let now = Instant::now() + SECOND;
        assert!(outsiders.iter().all(|ration| price(ration, now) == 4 * SECOND));
        outsiders.truncate(1);
        assert_eq!(price(&outsiders[0], now + 10 * SECOND), SECOND);
    }

    #[test]
    fn a_new_ration_has_saved_nothing_up() {
        let (start, ration) = (Instant::now(), Rations::default().of(key(0)));
        assert!(ration.charge(BYTES_A_SECOND as usize, start) >= start + SECOND);
    }
}
