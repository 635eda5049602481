//! Clients that ask too much.

use channel_config::Shape;
use commands::client::load::{Pace, Pattern};
use network_tests::{Channel, Network, block_on};

use crate::measure::{self, SATURATING, TRANSACTION_BYTES, epoch_changes, most, send, sign, steady};

const OVERLOAD_SECONDS: u32 = 6;
const MODEST_RATE: u32 = 20;
const STALLED_STREAMS: usize = 100;

fn report(network: &Network) {
    println!("  {} epoch changes; at most {} MB a node", epoch_changes(network), most(network, |it| it.peak_mb));
}

fn capacity(network: &Network, channel: &Channel, pattern: Pattern) -> u32 {
    let peak = measure::run(network, channel, 20_000, Pace { pattern, ..SATURATING });
    println!("  capacity: {peak}");
    peak.tx_per_s as u32
}

pub fn thrice() {
    for pattern in [Pattern::Spread, Pattern::Gateway] {
        println!("\nFor {OVERLOAD_SECONDS} s, clients send three times the capacity ({pattern:?})");
        let (network, channel) = Network::running(Shape::Bft, 4);
        let peak = capacity(&network, &channel, pattern);
        let run = measure::run(&network, &channel, (3 * peak * OVERLOAD_SECONDS) as usize, steady(pattern, 3 * peak));
        println!("  overloaded: {run}; {:.0}% of the capacity", 100.0 * run.tx_per_s / f64::from(peak));
        report(&network);
    }
}

pub fn flood() {
    println!("\nOne client sends three times the capacity, and another {MODEST_RATE} transactions a second");
    let (network, channel) = Network::running(Shape::Bft, 4);
    let peak = capacity(&network, &channel, Pattern::Spread);
    let [flood, modest] = [(1, 3 * peak * OVERLOAD_SECONDS), (2, 2 * MODEST_RATE * OVERLOAD_SECONDS)]
        .map(|(user, count)| sign(&network, &channel, &[user], count as usize, TRANSACTION_BYTES));
    let (flood, modest) = block_on(async {
        tokio::join!(
            send(&network, &channel, &flood, steady(Pattern::Spread, 3 * peak)),
            send(&network, &channel, &modest, steady(Pattern::Spread, MODEST_RATE)),
        )
    });
    println!("  the flooding one: {flood}\n  the other: {modest}");
    report(&network);
}

pub fn stalled() {
    println!("\n{STALLED_STREAMS} Deliver streams at each node stop reading");
    let (network, channel) = Network::running(Shape::Bft, 4);
    let peak = capacity(&network, &channel, Pattern::Spread);
    let _stalled: Vec<_> = network.nodes.iter().map(|node| channel.stalled_readers(node, STALLED_STREAMS)).collect();
    let run = measure::run(&network, &channel, 20_000, SATURATING);
    println!("  meanwhile: {run}; {:.0}% of the capacity", 100.0 * run.tx_per_s / f64::from(peak));
    report(&network);
}
