//! `General.Throttling`: a rate of Broadcast messages that the active clients share evenly, and so do the active
//! organizations. It only ever delays.

use std::collections::HashMap;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;
use x509_parser::extensions::ParsedExtension;

/// A key that was quiet may send this much of its allowance at once.
const BURST: Duration = Duration::from_secs(1);

pub struct Throttle {
    rate: f64,
    inactivity_timeout: Duration,
    /// For clients, and for organizations.
    limiters: Mutex<[Limiter; 2]>,
}

/// The subject and authority key ids of a client's TLS certificate.
pub struct Keys([Vec<u8>; 2]);

impl Keys {
    pub fn of_certificate(der: &[u8]) -> Self {
        let [mut client, mut organization] = [Vec::new(), Vec::new()];
        if let Ok((_, certificate)) = x509_parser::parse_x509_certificate(der) {
            for extension in certificate.extensions() {
                match extension.parsed_extension() {
                    ParsedExtension::SubjectKeyIdentifier(id) => client = id.0.to_vec(),
                    ParsedExtension::AuthorityKeyIdentifier(authority) => {
                        organization = authority.key_identifier.as_ref().map(|id| id.0.to_vec()).unwrap_or_default();
                    }
                    _ => {}
                }
            }
        }
        Self([client, organization])
    }
}

#[derive(Default)]
struct Limiter {
    /// For each active key, the time until which it has used its allowance.
    used_until: HashMap<Vec<u8>, Instant>,
    swept: Option<Instant>,
}

impl Throttle {
    /// `None` unless `rate`, in messages a second, is positive.
    pub fn new(rate: f64, inactivity_timeout: Duration) -> Option<Self> {
        (rate > 0.0).then(|| Self { rate, inactivity_timeout, limiters: Mutex::default() })
    }

    /// Counts one message, and tells when it may go on.
    pub fn reserve(&self, keys: &Keys, now: Instant) -> Instant {
        let mut start = now;
        for (limiter, key) in self.limiters.lock().iter_mut().zip(&keys.0) {
            if limiter.swept.is_none_or(|swept| now >= swept + BURST) {
                limiter.used_until.retain(|_, until| now.duration_since(*until) <= self.inactivity_timeout);
                limiter.swept = Some(now);
            }
            let active = limiter.used_until.len() + usize::from(!limiter.used_until.contains_key(key));
            let until = limiter.used_until.entry(key.clone()).or_insert(now);
            *until = now.max(*until) + Duration::from_secs_f64(active as f64 / self.rate);
            start = start.max(until.checked_sub(BURST).unwrap_or(now));
        }
        start
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn keys(client: u8, organization: u8) -> Keys {
        Keys([vec![client], vec![organization]])
    }

    /// How long the last of `count` messages, all sent at `now`, must wait.
    fn delay(throttle: &Throttle, keys: &Keys, count: usize, now: Instant) -> Duration {
        (0..count).map(|_| throttle.reserve(keys, now)).max().unwrap() - now
    }

    #[test]
    fn a_lone_client_gets_the_whole_rate() {
        let (throttle, now) = (Throttle::new(10.0, Duration::from_secs(5)).unwrap(), Instant::now());
        assert_eq!(delay(&throttle, &keys(1, 1), 10, now), Duration::ZERO);
        assert_eq!(delay(&throttle, &keys(1, 1), 20, now), Duration::from_secs(2));
    }

    #[test]
    fn active_clients_share_the_rate_and_idle_ones_are_forgotten() {
        let (throttle, now) = (Throttle::new(10.0, Duration::from_secs(5)).unwrap(), Instant::now());
        throttle.reserve(&keys(1, 1), now);
        assert_eq!(delay(&throttle, &keys(2, 1), 10, now), Duration::from_secs(1));
        assert_eq!(delay(&throttle, &keys(2, 1), 10, now + Duration::from_secs(6)), Duration::ZERO);
    }

    #[test]
    fn an_organization_gains_nothing_by_using_more_clients() {
        let (throttle, now) = (Throttle::new(10.0, Duration::from_secs(5)).unwrap(), Instant::now());
        throttle.reserve(&keys(0, 0), now);
        let last = (1..=10).map(|client| throttle.reserve(&keys(client, 1), now)).max().unwrap();
        assert_eq!(last - now, Duration::from_secs(1));
    }
}
