//! Tells operators of a chain's troubles, once they have lasted.

use std::time::Duration;

use chain::Trouble;
use tracing::{info, warn};

/// Nodes start one after another, and a config change takes a moment to reach all.
const PATIENCE: Duration = Duration::from_secs(8);
const LOOK_INTERVAL: Duration = Duration::from_secs(1);
const REMINDER: Duration = Duration::from_mins(10);

#[derive(Default)]
pub struct Vigil {
    next_look: Duration,
    troubled_since: Option<Duration>,
    /// What was logged last, and when.
    told: Option<(String, Duration)>,
}

impl Vigil {
    /// `None` if it is too soon to look again. Otherwise, the trouble that has lasted, if any has.
    pub fn look(&mut self, now: Duration, find: impl FnOnce() -> Option<Trouble>) -> Option<Option<Trouble>> {
        if now < self.next_look {
            return None;
        }
        self.next_look = now + LOOK_INTERVAL;
        let trouble = find();
        self.troubled_since = trouble.as_ref().map(|_| self.troubled_since.unwrap_or(now));
        let lasting = trouble.filter(|_| self.troubled_since.is_some_and(|since| now >= since + PATIENCE));
        self.tell(now, lasting.as_ref());
        Some(lasting)
    }

    fn tell(&mut self, now: Duration, trouble: Option<&Trouble>) {
        let Some(Trouble { reason, .. }) = trouble else {
            return self.told.take().into_iter().for_each(|_| info!("The channel's trouble is over"));
        };
        let is_due = |(told, at): &(String, Duration)| now >= *at + if told == reason { REMINDER } else { PATIENCE };
        if self.told.as_ref().is_none_or(is_due) {
            warn!("The channel is in trouble: {reason}");
            self.told = Some((reason.clone(), now));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_unbroken_trouble_counts() {
        let (mut vigil, trouble) = (Vigil::default(), Trouble { reason: "no quorum".into(), is_adrift: true });
        let mut look = |second, is_troubled: bool| {
            vigil.look(Duration::from_secs(second), || is_troubled.then(|| trouble.clone())).flatten().is_some()
        };
        let seen = [(0, true), (7, true), (8, false), (9, true), (16, true), (17, true), (18, false)];
        assert_eq!(seen.map(|(second, it)| look(second, it)), [false, false, false, false, false, true, false]);
    }
}
