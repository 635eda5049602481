//! One of four nodes fails, and returns.

use std::time::Instant;

use channel_config::Shape;
use network_tests::{Network, Service};

use crate::Options;
use crate::watch::Watch;

pub fn run(options: &Options, fault: &str, fail: fn(&Service), mend: fn(&Service)) {
    println!(
        "\nOne of four nodes is {fault} for {} s. Pauses count until it has voted again for a while",
        options.outage
    );
    for places_after_leader in 0..4 {
        // A new network, so that no node has an offence on record.
        let (network, channel) = Network::running(Shape::Bft, 4);
        let load = options.steady_load(&channel, &network.nodes);
        let settle = || load.advance(2 * options.rate as usize);
        settle();
        let leader = channel.await_status(&network.nodes[0], "leaders", |now| !now.leaders.is_empty()).leaders[0];
        let index = leader as usize - 1 + places_after_leader;
        let (victim, witness) = (&network.nodes[index % 4], &network.nodes[(index + 2) % 4]);

        let watch = Watch::start(&channel, witness);
        fail(victim);
        options.sit_out_the_fault();
        let returned = Instant::now();
        mend(victim);
        channel.await_voting(witness, victim);
        let votes_after = returned.elapsed().as_secs_f64();
        settle();
        let pauses = watch.finish();

        drop(load);
        channel.verify(&network.nodes);
        let who = if victim.id() == leader { "the leader".to_owned() } else { format!("node {}", victim.id()) };
        let total = channel.acknowledged();
        println!("  {who}: {pauses}; votes {votes_after:.1} s after its return; all {total} acknowledged are ordered");
    }
}
