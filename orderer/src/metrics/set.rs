//! A group of series that share their labels, and come and go together.

use prometheus::core::{Atomic, Collector, GenericCounter, GenericGauge};
use prometheus::proto::MetricFamily;
use prometheus::{Counter, Histogram, HistogramOpts, IntCounter, Opts};

/// Seconds. Fabric's bounds, and finer ones below them.
const BUCKETS: [f64; 15] = [0.0001, 0.00025, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1., 2.5, 5., 10.];
/// The library refuses only malformed names, and those are constants here.
const WELL_NAMED: &str = "a metric's name and label names are well formed";

#[derive(Default)]
pub struct Set {
    labels: Vec<(&'static str, String)>,
    members: Vec<Box<dyn Collector>>,
}

impl Set {
    pub fn new(labels: &[(&'static str, &str)]) -> Self {
        Self { labels: labels.iter().map(|(name, value)| (*name, (*value).to_owned())).collect(), members: Vec::new() }
    }

    pub fn counter(&mut self, name: &'static str, help: &'static str, labels: &[(&str, &str)]) -> IntCounter {
        self.add(GenericCounter::with_opts(self.options(name, help, labels)))
    }

    pub fn fractional_counter(&mut self, name: &'static str, help: &'static str) -> Counter {
        self.add(GenericCounter::with_opts(self.options(name, help, &[])))
    }

    pub fn gauge<T: Atomic + 'static>(
        &mut self,
        name: &'static str,
        help: &'static str,
        labels: &[(&str, &str)],
    ) -> GenericGauge<T> {
        self.add(GenericGauge::with_opts(self.options(name, help, labels)))
    }

    pub fn histogram(&mut self, name: &'static str, help: &'static str) -> Histogram {
        self.add(Histogram::with_opts(HistogramOpts::from(self.options(name, help, &[])).buckets(BUCKETS.to_vec())))
    }

    pub fn collect(&self) -> impl Iterator<Item = MetricFamily> {
        self.members.iter().flat_map(|member| member.collect())
    }

    fn options(&self, name: &str, help: &str, labels: &[(&str, &str)]) -> Opts {
        let shared = self.labels.iter().map(|(name, value)| (*name, value.as_str()));
        shared
            .chain(labels.iter().copied())
            .fold(Opts::new(name, help), |all, (name, value)| all.const_label(name, value))
    }

    fn add<C: Collector + Clone + 'static>(&mut self, member: prometheus::Result<C>) -> C {
        let member = member.expect(WELL_NAMED);
        self.members.push(Box::new(member.clone()));
        member
    }
}
