//! Runs of the load generator, and what the nodes use meanwhile.

use std::fmt;
use std::ops::Deref;

use commands::client::Author;
use commands::client::load::{self, Figures, Pace, Pattern, Workload};
use network_tests::{Channel, Network, Node, Usage, block_on};

pub const TRANSACTION_BYTES: usize = 3500;
/// Enough in flight to keep four nodes busy.
pub const SATURATING: Pace = Pace { pattern: Pattern::Spread, window: 4000, rate: None };

/// Sends at `rate`, however far the nodes fall behind.
pub fn steady(pattern: Pattern, rate: u32) -> Pace {
    Pace { pattern, window: usize::MAX, rate: Some(rate) }
}

/// Signs transactions by these of the network's users.
pub fn sign(network: &Network, channel: &Channel, users: &[usize], count: usize, size: usize) -> Workload {
    let author = |&user| Author::new(network.layout.user(user).signer().unwrap(), channel.name(), &channel.transport);
    Workload::sign(users.iter().map(author).collect(), count, size, || {})
}

/// Signs and sends typical transactions by all users.
pub fn run(network: &Network, channel: &Channel, count: usize, pace: Pace) -> Run {
    block_on(send(network, channel, &sign(network, channel, &[1, 2, 3, 4], count, TRANSACTION_BYTES), pace))
}

/// Panics unless each transaction is ordered once.
pub async fn send(network: &Network, channel: &Channel, workload: &Workload, pace: Pace) -> Run {
    let figures = load::run(network.layout.addresses(), &channel.transport, workload, pace, |_| {}).await.unwrap();
    assert!(figures.failure.is_none() && figures.ordered == figures.sent && figures.repeated == 0, "{figures:?}");
    Run(figures)
}

pub struct Run(Figures);

impl Deref for Run {
    type Target = Figures;

    fn deref(&self) -> &Figures {
        &self.0
    }
}

impl fmt::Display for Run {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Figures { tx_per_s, p50_ms, p99_ms, ordered, blocks, .. } = self.0;
        write!(f, "{tx_per_s} tx/s, p50 {p50_ms:.0} ms, p99 {p99_ms:.0} ms, {ordered} in {blocks} blocks")
    }
}

pub fn usage(node: &Node) -> Usage {
    node.usage().expect("this drill needs Linux's /proc")
}

/// The most that any node has of something.
pub fn most(network: &Network, of: fn(Usage) -> u64) -> u64 {
    network.nodes.iter().map(|node| of(usage(node))).max().unwrap_or_default()
}

/// Those that are neither planned nor for the load's sake.
pub fn epoch_changes(network: &Network) -> f64 {
    let changes = |node: &Node| node.metric_with("mir_epoch_changes_total", r#"kind="ungracious""#);
    network.nodes.iter().filter_map(changes).fold(0.0, f64::max)
}
