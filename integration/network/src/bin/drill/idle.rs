//! What channels cost while nothing happens on them.

use std::thread::sleep;
use std::time::{Duration, Instant};

use channel_config::Shape;
use commands::client::load::Pace;
use network_tests::Network;

use crate::Options;
use crate::measure::{self, SATURATING, most, usage};

const CHANNELS: usize = 100;
/// Long enough for catalogs to be closed, and memory to be returned.
const SETTLE: Duration = Duration::from_secs(45);
const WATCH: Duration = Duration::from_secs(20);

pub fn run(options: &Options) {
    println!("\n{CHANNELS} idle channels of {} blocks each, on four nodes", options.blocks);
    let network = Network::write(Shape::Bft, 4, 0);
    network.nodes.iter().for_each(|node| node.start());
    for number in 0..CHANNELS {
        let mut genesis = network.genesis(&format!("channel{number}"));
        genesis.batch_size.max_message_count = 1;
        let channel = network.found(&genesis.draft());
        if options.blocks > 1 {
            measure::run(&network, &channel, options.blocks - 1, Pace { window: 200, ..SATURATING });
        }
    }
    watch(&network, "after their use");

    network.nodes.iter().for_each(|node| node.kill());
    let killed = Instant::now();
    network.nodes.iter().for_each(|node| node.start());
    println!("  a restart takes {:.1} s a node", killed.elapsed().as_secs_f64() / network.nodes.len() as f64);
    watch(&network, "after the restart");
}

fn watch(network: &Network, when: &str) {
    sleep(SETTLE);
    let before: Vec<_> = network.nodes.iter().map(usage).collect();
    sleep(WATCH);
    let cpu = network.nodes.iter().zip(before).map(|(node, before)| usage(node).cpu - before.cpu).max();
    let percent = 100.0 * cpu.unwrap_or_default().div_duration_f64(WATCH);
    let (resident, peak) = (most(network, |it| it.resident_mb), most(network, |it| it.peak_mb));
    println!("  {when}: at most {resident} MB and {percent:.1}% of a core a node; the peak was {peak} MB");
}
