//! A leader that holds each proposal back, but never for as long as a timeout.

use std::thread;
use std::time::Duration;

use anyhow::ensure;
use channel_config::Shape;
use network_tests::{Load, Network, Node, eventually};

use super::measure;
use crate::relay::Relay;

/// Under a quarter of the default `Mir.EpochTimeout`, so that no single delay stands out.
const INTERVAL: Duration = Duration::from_millis(450);

#[test]
fn a_leader_that_paces_its_proposals_is_removed_and_the_others_keep_the_lead() {
    let network = Network::write(Shape::Bft, 4, 0);
    network.keep_wide();
    network.nodes.iter().for_each(|node| node.start());
    let mut genesis = network.genesis("demo");
    genesis.batch_size.max_message_count = 10;
    let (relay, channel) = Relay::found(&network, genesis);
    let (straggler, others) = network.nodes.split_last().unwrap();
    let addresses = &network.layout.addresses()[..others.len()];
    measure("With four correct leaders", &channel, addresses, 500);
    others.iter().for_each(|witness| channel.await_leading(witness, straggler, true));

    relay.pace_proposals(straggler, INTERVAL);
    let load = Load::start(&channel, others, 100, 100);
    thread::scope(|scope| {
        scope.spawn(|| measure("As the straggler begins", &channel, addresses, 500));
        eventually("the straggler's removal", || {
            let leaders = channel.status(&others[0])?.leaders;
            let all_lead = others.iter().all(|node| leaders.contains(&node.id()));
            assert!(leaders.is_empty() || all_lead, "a correct node has lost the lead: {leaders:?}");
            ensure!(all_lead && !leaders.contains(&straggler.id()), "the leaders are {leaders:?}");
            Ok(())
        });
    });
    drop(load);
    measure("After its removal", &channel, addresses, 500);

    for node in others {
        let removals = |label| node.metric_with("mir_leader_removals_total", label).unwrap_or(0.);
        assert!(removals(r#"reason="straggling""#) >= 1., "{} has counted no straggler", **node);
        channel.await_leading(&others[0], node, true);
    }
    channel.order(others);
}

#[test]
fn a_lone_leader_that_paces_its_proposals_is_replaced() {
    let network = Network::write(Shape::Bft, 4, 0);
    network.nodes.iter().for_each(|node| node.start());
    let (relay, channel) = Relay::found(&network, network.genesis("demo"));
    let leader = channel.await_lone_leader(&network.nodes[0]);
    let (stragglers, others): (Vec<_>, Vec<_>) = network.nodes.iter().partition(|node| node.id() == leader);

    relay.pace_proposals(stragglers[0], INTERVAL);
    let load = Load::light(&channel, &network.nodes);
    // Its term would end by itself, so only the count shows that it was found out.
    eventually("the straggler's removal", || {
        let removals = |node: &&Node| node.metric_with("mir_leader_removals_total", r#"reason="straggling""#);
        ensure!(others.iter().filter_map(removals).any(|count| count >= 1.), "no node has counted a straggler");
        Ok(())
    });
    channel.await_leading(others[0], stragglers[0], false);
    drop(load);
    channel.order(others);
}
