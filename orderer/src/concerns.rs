//! What an operator should mend, although the node still does its job. Each concern is logged, and shown in the health
//! route and in `status` for as long as it holds.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use time::OffsetDateTime;
use tracing::warn;

const REMINDER: Duration = Duration::from_hours(6);
/// Anyone can run into a limit, so it is also logged only this often.
const REFUSAL_MEMORY: Duration = Duration::from_mins(10);
const SECONDS_A_DAY: u64 = 86_400;

pub static OWN_CERTIFICATES: Concerns = Concerns::new();
/// By the setting that raises the limit.
static REFUSALS: Mutex<BTreeMap<&str, Instant>> = Mutex::new(BTreeMap::new());

pub struct Concern {
    pub text: String,
    /// Only for the log: others need not know this host's paths.
    pub file: Option<PathBuf>,
}

impl From<String> for Concern {
    fn from(text: String) -> Self {
        Self { text, file: None }
    }
}

/// Those of one source, each with the time when it was last logged.
#[derive(Default)]
pub struct Concerns(Mutex<Vec<(String, Instant)>>);

impl Concerns {
    pub const fn new() -> Self {
        Self(Mutex::new(Vec::new()))
    }

    /// Logs those that are new, or due for a reminder.
    pub fn replace(&self, concerns: impl IntoIterator<Item = Concern>) {
        let mut known = self.0.lock();
        let recent: BTreeMap<_, _> = known.drain(..).filter(|(_, logged)| logged.elapsed() < REMINDER).collect();
        for Concern { text, file } in concerns {
            let logged = recent.get(&text).copied().unwrap_or_else(|| {
                warn!(file = file.map(|file| file.display().to_string()), "{text}");
                Instant::now()
            });
            known.push((text, logged));
        }
    }

    pub fn texts(&self) -> Vec<String> {
        self.0.lock().iter().map(|(text, _)| text.clone()).collect()
    }
}

/// Those that belong to no one channel.
pub fn of_node() -> Vec<String> {
    let mut texts = OWN_CERTIFICATES.texts();
    texts.extend(REFUSALS.lock().iter().filter(|(_, at)| at.elapsed() < REFUSAL_MEMORY).map(|(it, _)| refusal(it)));
    texts
}

/// Records that a limit which `setting` raises has refused something.
pub fn note_refusal(setting: &'static str) {
    let mut refusals = REFUSALS.lock();
    if refusals.get(setting).is_none_or(|at| at.elapsed() >= REFUSAL_MEMORY) {
        refusals.insert(setting, Instant::now());
        warn!("{}", refusal(setting));
    }
}

fn refusal(setting: &str) -> String {
    format!("A limit has lately refused something. If that should have passed, raise {setting}")
}

/// What is wrong with a certificate's dates. They are in Unix time.
#[derive(Debug, PartialEq)]
pub enum Dates {
    Early { start: i64 },
    Ending { end: i64, days: u64 },
    Ended { end: i64 },
}

impl Dates {
    pub fn judge(validity: RangeInclusive<i64>, threshold: Duration, now: i64) -> Option<Self> {
        let (start, end) = validity.into_inner();
        match u64::try_from(end.saturating_sub(now)) {
            Err(_) => Some(Self::Ended { end }),
            Ok(_) if now < start => Some(Self::Early { start }),
            Ok(left) => (left <= threshold.as_secs()).then(|| Self::Ending { end, days: left / SECONDS_A_DAY + 1 }),
        }
    }

    /// The rest of a sentence that begins with the certificate. `renewal` is the way out of its expiry.
    pub fn explain(&self, renewal: &str) -> String {
        match *self {
            Self::Early { start } => {
                format!("is not yet valid, and others refuse it until {}: check the clocks, its CA's too", date(start))
            }
            Self::Ending { end, days: 1 } => format!("will expire in less than a day, on {}: {renewal}", date(end)),
            Self::Ending { end, days } => format!("will expire in less than {days} days, on {}: {renewal}", date(end)),
            Self::Ended { end } => format!("has expired, on {}: {renewal}", date(end)),
        }
    }
}

pub fn date(unix_time: i64) -> String {
    let Ok(time) = OffsetDateTime::from_unix_timestamp(unix_time) else { return "an impossible date".into() };
    format!("{} at {:02}:{:02} UTC", time.date(), time.hour(), time.minute())
}

#[cfg(test)]
mod tests {
    use super::*;

    const DAY: i64 = 86_400;

    #[test]
    fn dates_are_of_concern_before_the_start_and_from_the_threshold_on() {
        let at = |now| Dates::judge(DAY..=10 * DAY, Duration::from_hours(7 * 24), now);
        assert_eq!(at(DAY - 1), Some(Dates::Early { start: DAY }));
        assert_eq!([at(DAY), at(3 * DAY - 1)], [None, None]);
        assert_eq!(at(4 * DAY - 3600), Some(Dates::Ending { end: 10 * DAY, days: 7 }));
        assert_eq!(at(10 * DAY + 1), Some(Dates::Ended { end: 10 * DAY }));
    }
}
