//! What it costs to keep the signing keys in slow tokens.

use channel_config::Shape;
use commands::client::load::Pattern;
use network_tests::{Network, SoftHsm, Token};

use crate::Options;
use crate::measure::{self, SATURATING, epoch_changes, steady};

const STEADY_SECONDS: u32 = 8;
const WARM_UP: usize = 2_000;

struct Figures {
    tx_per_s: f64,
    p50_ms: f64,
}

pub fn run(options: &Options) {
    let Some(softhsm) = SoftHsm::find() else { return };
    let delay = options.token_delay;
    for shape in [Shape::Bft, Shape::Raft] {
        println!(
            "\nFour nodes on {}, with keys in files, and in tokens that add {delay} ms to a signature",
            shape.name()
        );
        // The two take turns, since a machine's speed drifts.
        let round = |_| [None, Some(&softhsm)].map(|softhsm| measure(options, shape, softhsm));
        let rounds: Vec<_> = (0..options.rounds).map(round).collect();
        let kept = median(rounds.iter().map(|[files, tokens]| tokens.tx_per_s / files.tx_per_s));
        let added = median(rounds.iter().map(|[files, tokens]| tokens.p50_ms - files.p50_ms));
        println!("  median of the rounds: {:.0}% of the throughput, and {added:+.1} ms of median latency", 100. * kept);
    }
}

fn measure(options: &Options, shape: Shape, softhsm: Option<&SoftHsm>) -> Figures {
    let network = Network::write(shape, 4, 0);
    network.set("SLOW_TOKEN_DELAY", &options.token_delay.to_string());
    let tokens: Vec<_> = network.nodes.iter().filter_map(|node| Some(softhsm?.take_key_of(node))).collect();
    let channel = network.launch();
    channel.order(&network.nodes);

    let count = (options.rate * STEADY_SECONDS) as usize;
    let calm = measure::run(&network, &channel, count, steady(Pattern::Spread, options.rate));
    measure::run(&network, &channel, WARM_UP.min(options.count), SATURATING);
    let peak = measure::run(&network, &channel, options.count, SATURATING);

    let (name, height) = (if softhsm.is_some() { "tokens" } else { "files " }, channel.status(&network.nodes[0]));
    println!("  {name} steady: {calm}\n         saturated: {peak}; {} epoch changes", epoch_changes(&network));
    if let Some(most) = tokens.iter().map(Token::signatures).max() {
        println!("         at most {most} signatures of a token, for {} blocks", height.unwrap().height);
    }
    Figures { tx_per_s: peak.tx_per_s, p50_ms: calm.p50_ms }
}

fn median(values: impl Iterator<Item = f64>) -> f64 {
    let mut values: Vec<_> = values.collect();
    values.sort_by(f64::total_cmp);
    f64::midpoint(values[(values.len() - 1) / 2], values[values.len() / 2])
}
