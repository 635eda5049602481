//! Many seeds on all cores.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::ops::Range;
use std::panic::{self, AssertUnwindSafe};
use std::sync::Once;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};
use std::{fmt, thread};

use crate::chaos::Run;
use crate::{Feat, Reached};

/// A seed that takes this long on the real clock is in a loop that simulated time cannot see.
const WATCHDOG: Duration = Duration::from_secs(120);

thread_local! {
    /// `Some` while this thread's panics are caught; then the last one's message.
    static CAUGHT: RefCell<Option<String>> = const { RefCell::new(None) };
}

/// Plays a run, and returns the broken promise or any other panic.
pub fn attempt(run: &mut Run) -> Result<(), String> {
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let usual = panic::take_hook();
        panic::set_hook(Box::new(move |info| {
            let place = info.location().map(ToString::to_string).unwrap_or_default();
            let message = format!("{} ({place})", info.payload_as_str().unwrap_or("a panic"));
            if CAUGHT.with_borrow_mut(|caught| caught.as_mut().map(|it| *it = message)).is_none() {
                usual(info);
            }
        }));
    });
    CAUGHT.set(Some(String::new()));
    let result = panic::catch_unwind(AssertUnwindSafe(|| run.play()));
    let message = CAUGHT.take().unwrap_or_default();
    result.map_err(|_| message)
}

#[derive(Default)]
pub struct Results {
    pub passed: u64,
    pub failures: BTreeMap<u64, String>,
    /// Summed over the seeds that passed.
    pub reached: Reached,
    /// The longest that a seed took on the real clock, and that seed.
    pub slowest: (Duration, u64),
}

/// Runs the seeds: all of them, or until one fails. `progress` sees the results whenever they grow.
pub fn run(seeds: Range<u64>, keep_going: bool, mut progress: impl FnMut(&Results)) -> Results {
    let next = std::sync::Arc::new(AtomicU64::new(seeds.start));
    let (sender, news) = mpsc::channel();
    for _ in 0..thread::available_parallelism().map_or(1, usize::from) {
        let (next, sender) = (next.clone(), sender.clone());
        thread::spawn(move || {
            for seed in std::iter::repeat_with(|| next.fetch_add(1, Relaxed)).take_while(|&seed| seed < seeds.end) {
                _ = sender.send((seed, None));
                let mut run = Run::new(seed);
                _ = sender.send((seed, Some(attempt(&mut run).map(|()| run.world.reached()))));
            }
        });
    }
    drop(sender);
    let (mut results, mut running) = (Results::default(), BTreeMap::new());
    loop {
        match news.recv_timeout(Duration::from_secs(1)) {
            Ok((seed, None)) => _ = running.insert(seed, Instant::now()),
            Ok((seed, Some(result))) => {
                let took = running.remove(&seed).as_ref().map_or(Duration::ZERO, Instant::elapsed);
                results.slowest = results.slowest.max((took, seed));
                match result {
                    Ok(reached) => {
                        results.passed += 1;
                        results.reached += &reached;
                    }
                    Err(message) => _ = results.failures.insert(seed, message),
                }
                progress(&results);
            }
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => break,
        }
        running.retain(|&seed, since| {
            since.elapsed() < WATCHDOG || results.failures.insert(seed, "a step never ends: gave up".into()).is_some()
        });
        let is_hung = results.failures.values().any(|it| it.starts_with("a step never ends"));
        if is_hung || (!keep_going && !results.failures.is_empty()) {
            next.fetch_max(seeds.end, Relaxed);
        }
        if is_hung {
            break;
        }
    }
    results.failures.extend(running.into_keys().map(|seed| (seed, "the seed did not finish".into())));
    results
}

impl fmt::Display for Results {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for &(feat, words) in Feat::ALL {
            writeln!(f, "{:>10}  {words}", self.reached[feat])?;
        }
        let mut by_promise = BTreeMap::<_, Vec<_>>::new();
        for (&seed, message) in &self.failures {
            by_promise.entry(message.split(':').next()).or_default().push(seed);
        }
        for seeds in by_promise.into_values() {
            writeln!(f, "\nSeed {} fails: {}", seeds[0], self.failures[&seeds[0]])?;
            writeln!(f, "  replay it: cargo run --release -p simulator -- replay {}", seeds[0])?;
            if seeds.len() > 1 {
                writeln!(f, "  {} seeds fail so: {seeds:?}", seeds.len())?;
            }
        }
        write!(f, "\n{} seeds passed, and {} failed", self.passed, self.failures.len())
    }
}
