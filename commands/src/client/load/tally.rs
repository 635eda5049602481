//! What became of each transaction of a run.

use std::time::{Duration, Instant};

use crate::client::Error;

/// The outcome of a run.
#[derive(Debug, serde::Serialize)]
pub struct Figures {
    pub sent: usize,
    pub ordered: usize,
    /// Accepted by the service, and in no block when the run ended.
    pub lost: usize,
    /// Appearances in a block after a transaction's first.
    pub repeated: usize,
    pub blocks: usize,
    /// From the first send to the block of the last transaction.
    pub seconds: f64,
    pub tx_per_s: f64,
    pub p50_ms: f64,
    pub p90_ms: f64,
    pub p99_ms: f64,
    pub max_ms: f64,
    /// What cut the run short.
    pub failure: Option<String>,
}

struct Fate {
    sent: Instant,
    accepted: bool,
    ordered: bool,
}

pub(super) struct Tally {
    fates: Vec<Fate>,
    latencies: Vec<Duration>,
    owed: usize,
    repeated: usize,
    blocks: usize,
    start: Instant,
    end: Instant,
}

impl Tally {
    pub fn new(count: usize, start: Instant) -> Self {
        let (fates, latencies) = (Vec::with_capacity(count), Vec::with_capacity(count));
        Self { fates, latencies, owed: 0, repeated: 0, blocks: 0, start, end: start }
    }

    pub fn sent(&self) -> usize {
        self.fates.len()
    }

    pub fn ordered(&self) -> usize {
        self.latencies.len()
    }

    /// How many are accepted and not yet ordered.
    pub fn owed(&self) -> usize {
        self.owed
    }

    pub fn send(&mut self, at: Instant) {
        self.fates.push(Fate { sent: at, accepted: false, ordered: false });
    }

    /// An acceptance can come after the block, since they travel apart.
    pub fn accept(&mut self, index: usize) {
        if let Some(fate) = self.fates.get_mut(index) {
            fate.accepted = true;
            self.owed += usize::from(!fate.ordered);
        }
    }

    pub fn block(&mut self, indexes: impl Iterator<Item = usize>, now: Instant) {
        let before = self.ordered();
        for index in indexes {
            match self.fates.get_mut(index) {
                Some(fate) if !fate.ordered => {
                    fate.ordered = true;
                    self.owed -= usize::from(fate.accepted);
                    self.latencies.push(now.saturating_duration_since(fate.sent));
                }
                _ => self.repeated += 1,
            }
        }
        if self.ordered() > before {
            self.blocks += 1;
            self.end = now;
        }
    }

    pub fn figures(mut self, failure: Option<Error>) -> Figures {
        self.latencies.sort_unstable();
        let (ordered, seconds) = (self.ordered(), (self.end - self.start).as_secs_f64());
        let percentile = |percent: usize| {
            let rank = (ordered * percent).div_ceil(100).saturating_sub(1);
            self.latencies.get(rank).map_or(0.0, |latency| latency.as_micros() as f64 / 1e3)
        };
        Figures {
            sent: self.sent(),
            ordered,
            lost: self.owed,
            repeated: self.repeated,
            blocks: self.blocks,
            seconds,
            tx_per_s: if seconds > 0.0 { (ordered as f64 / seconds).round() } else { 0.0 },
            p50_ms: percentile(50),
            p90_ms: percentile(90),
            p99_ms: percentile(99),
            max_ms: percentile(100),
            failure: failure.map(|error| error.to_string()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sent(count: usize) -> (Tally, Instant) {
        let start = Instant::now();
        let mut tally = Tally::new(count, start);
        (0..count).for_each(|_| tally.send(start));
        (tally, start)
    }

    #[test]
    fn only_an_accepted_transaction_can_be_lost() {
        let (mut tally, start) = sent(4);
        tally.accept(0);
        tally.accept(1);
        tally.block([0, 2].into_iter(), start);
        tally.accept(2);
        tally.block([0].into_iter(), start);
        let figures = tally.figures(None);
        assert_eq!((figures.sent, figures.ordered, figures.lost, figures.repeated), (4, 2, 1, 1));
    }

    #[test]
    fn percentiles_are_by_nearest_rank() {
        let (mut tally, start) = sent(100);
        for index in 0..100 {
            tally.block([index].into_iter(), start + Duration::from_millis(index as u64 + 1));
        }
        let figures = tally.figures(None);
        assert_eq!([figures.p50_ms, figures.p90_ms, figures.p99_ms, figures.max_ms], [50.0, 90.0, 99.0, 100.0]);
        assert_eq!(figures.tx_per_s, 1000.0);
    }
}
