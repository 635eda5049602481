//! One of four nodes fails, and returns.

use std::time::Instant;

use channel_config::Shape;
use network_tests::{Network, Service};

use crate::Options;
use crate::watch::Watch;

pub fn run(options: &Options, fault: &str, fail: fn(&Service), mend: fn(&Service)) {
    println!(
        "\nOne of four nodes is {fault} for {} s. Pauses count until it has led again for a while",
        options.outage
    );
    for index in 0..4 {
        // A new network, so that the first node is the primary, and no node has an offence on record.
        let (network, channel) = Network::running(Shape::Bft, 4);
        let (victim, witness) = (&network.nodes[index], &network.nodes[(index + 2) % 4]);
        let load = options.steady_load(&channel, &network.nodes);
        let settle = || load.advance(2 * options.rate as usize);
        settle();
        channel.await_leading(witness, victim, true);

        let watch = Watch::start(&channel, witness);
        fail(victim);
        options.sit_out_the_fault();
        channel.await_leading(witness, victim, false);
        let returned = Instant::now();
        mend(victim);
        channel.await_leading(witness, victim, true);
        let leads_after = returned.elapsed().as_secs_f64();
        settle();
        let pauses = watch.finish();

        drop(load);
        channel.verify(&network.nodes);
        let (id, total) = (victim.id(), channel.acknowledged());
        println!(
            "  node {id}: {pauses}; leads {leads_after:.1} s after its return; all {total} acknowledged are ordered"
        );
    }
}
