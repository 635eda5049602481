//! One of four nodes returns far behind.

use std::time::{Duration, Instant};

use anyhow::ensure;
use channel_config::Shape;
use network_tests::{Load, Network, within};

use crate::watch::Watch;
use crate::{DATA_BYTES, Options};

/// As fast as the load's timers tick.
const FULL_RATE: u32 = 100_000;
const PATIENCE: Duration = Duration::from_secs(1800);

pub fn run(options: &Options) {
    println!("\nOne of four nodes misses {} transactions, and returns under the steady load", options.count);
    let network = Network::write(Shape::Bft, 4, 0);
    network.set("ORDERER_MIR_BACKFILL", "always");
    let channel = network.launch();
    let (laggard, others) = network.nodes.split_last().unwrap();
    let witness = &others[0];
    channel.order(&network.nodes);

    laggard.kill();
    let (flood, goal) = (Load::start(&channel, others, FULL_RATE, DATA_BYTES), channel.acknowledged() + options.count);
    while channel.acknowledged() < goal {
        flood.advance(1);
    }
    drop(flood);
    let missed = channel.await_status(witness, "no backlog", |status| status.pending == 0).height;

    let load = options.steady_load(&channel, &network.nodes);
    let (watch, returned) = (Watch::start(&channel, witness), Instant::now());
    laggard.start();
    // Caught up: the laggard has what the witness had a moment before, with all bodies or without.
    let reached = |what, bodies: bool| {
        within(PATIENCE, what, || {
            let (ahead, own) = (channel.status(witness)?, channel.status(laggard)?);
            ensure!(own.height >= ahead.height && (!bodies || own.missing_bodies == 0), "{own:?} against {ahead:?}");
            Ok(returned.elapsed().as_secs_f64())
        })
    };
    let (headers, bodies) = (reached("the headers", false), reached("the bodies", true));
    let pauses = watch.finish();
    println!("  {missed} blocks behind: has the headers after {headers:.1} s, and every body after {bodies:.1} s");
    println!("  meanwhile, at another node: {pauses}");

    drop(load);
    channel.verify([witness, laggard]);
    println!("  it serves all {} acknowledged transactions", channel.acknowledged());
}
