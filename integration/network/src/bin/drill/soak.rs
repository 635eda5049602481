//! A long run: does memory level off, and does throughput hold?

use std::time::{Duration, Instant};

use channel_config::Shape;
use commands::client::load::Pattern;
use network_tests::{Network, block_on};

use crate::Options;
use crate::measure::{self, SATURATING, epoch_changes, most, send, sign, steady, usage};

/// Fills the memory of 2,000,000 ids well before half an hour is over.
const RATE: u32 = 2000;
/// The smallest that a signed transaction gets, which keeps four ledgers to about 20 GB in that time.
const BYTES: usize = 1100;
const BURST: usize = 60_000;

pub fn run(options: &Options) {
    println!("\n{} minutes at {RATE} transactions of {BYTES} bytes a second, between bursts", options.minutes);
    let (network, channel) = Network::running(Shape::Bft, 4);
    let first = measure::run(&network, &channel, BURST, SATURATING);
    println!("  first burst: {first}");

    let start = Instant::now();
    while start.elapsed() < Duration::from_mins(options.minutes) {
        let workload = sign(&network, &channel, &[1, 2, 3, 4], 60 * RATE as usize, BYTES);
        let run = block_on(send(&network, &channel, &workload, steady(Pattern::Spread, RATE)));
        let minute = start.elapsed().as_secs_f64() / 60.0;
        let resident: Vec<_> = network.nodes.iter().map(|node| usage(node).resident_mb).collect();
        println!("  minute {minute:4.1}: {resident:?} MB; {run}");
    }

    // A shared machine's speed drifts by more than the nodes' might, so a new network is measured in turns with this one.
    let (mut old, mut new) = (0.0, 0.0);
    for _ in 0..2 {
        let last = measure::run(&network, &channel, BURST, SATURATING);
        let (control, its_channel) = Network::running(Shape::Bft, 4);
        let fresh = measure::run(&control, &its_channel, BURST, SATURATING);
        println!("  last burst: {last}; {:.0}% of the first", 100.0 * last.tx_per_s / first.tx_per_s);
        println!("  on a new network: {fresh}");
        (old, new) = (old + last.tx_per_s, new + fresh.tx_per_s);
    }
    println!("  it has {:.0}% of a new network's throughput", 100.0 * old / new);
    println!("  {} epoch changes; at most {} MB a node", epoch_changes(&network), most(&network, |it| it.peak_mb));

    let node = &network.nodes[0];
    node.kill();
    let killed = Instant::now();
    node.start();
    let height = channel.await_status(node, "its ledger", |status| status.height > 1).height;
    println!("  after SIGKILL, a node serves its {height} blocks again in {:.1} s", killed.elapsed().as_secs_f64());
}
