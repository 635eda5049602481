//! A long run with pruning: does disk use stay level, and what does it cost?

use std::time::{Duration, Instant};

use channel_config::Shape;
use network_tests::{Network, Node};

use crate::Options;
use crate::measure::{self, SATURATING, epoch_changes, most};

const RETAINED: &str = "256 MB";
/// Twice what is retained, so that pruning goes on throughout.
const BURST: usize = 150_000;
/// A shared machine's speed drifts, so every third burst has a twin on a new network that keeps everything.
const BURSTS_PER_CONTROL: usize = 3;

pub fn run(options: &Options) {
    println!("\n{} minutes of saturating bursts, with Mir.RetainBytes at {RETAINED}", options.minutes);
    let network = Network::write(Shape::Bft, 4, 0);
    network.set("ORDERER_MIR_RETAINBYTES", RETAINED);
    let (channel, start) = (network.launch(), Instant::now());
    let (mut pruned, mut whole) = (0.0, 0.0);
    for burst in (1..).take_while(|_| start.elapsed() < Duration::from_mins(options.minutes)) {
        let run = measure::run(&network, &channel, BURST, SATURATING);
        let megabytes: Vec<_> = network.nodes.iter().map(Node::disk_bytes).map(|bytes| bytes >> 20).collect();
        println!("  minute {:4.1}: {megabytes:?} MB on disk; {run}", start.elapsed().as_secs_f64() / 60.0);
        if burst % BURSTS_PER_CONTROL == 0 {
            let (control, its_channel) = Network::running(Shape::Bft, 4);
            let twin = measure::run(&control, &its_channel, BURST, SATURATING);
            println!("  without pruning: {twin}");
            (pruned, whole) = (pruned + run.tx_per_s, whole + twin.tx_per_s);
        }
    }
    println!("  it has {:.0}% of the throughput without pruning", 100.0 * pruned / whole);
    println!(
        "  {} epoch changes; at most {} MB of memory a node",
        epoch_changes(&network),
        most(&network, |it| it.peak_mb)
    );
}
