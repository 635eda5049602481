//! Nodes that die, hang or lose their disk.

use channel_config::Shape;
use network_tests::{Load, Network, Service};

#[test]
fn killing_every_node_loses_no_acknowledged_transaction() {
    let (network, channel) = Network::running(Shape::Bft, 4);
    let load = Load::start(&channel, &network.nodes, 200, 100);
    for _ in 0..3 {
        load.advance(100);
        network.nodes.iter().for_each(|node| node.kill());
        network.nodes.iter().for_each(|node| node.start());
    }
    drop(load);
    channel.order(&network.nodes);
}

#[test]
fn what_a_lone_node_acknowledged_is_ordered_once_after_its_crash() {
    let (network, channel) = Network::running(Shape::Raft, 4);
    let ordered = channel.submit(&network.nodes[0], "with a quorum");
    channel.verify(&network.nodes);
    network.nodes[1..].iter().for_each(|node| node.kill());
    let waiting = channel.submit(&network.nodes[0], "without a quorum");
    network.nodes[0].kill();

    network.nodes.iter().for_each(|node| node.start());
    channel.verify(&network.nodes);
    for (repeat, node) in [ordered, waiting].iter().zip(&network.nodes) {
        channel.broadcast(node, repeat).unwrap();
    }
    channel.order(&network.nodes);
}

fn is_dropped_and_leads_again(victim: usize, fail: fn(&Service), mend: fn(&Service)) {
    let network = Network::write(Shape::Bft, 4, 0);
    network.keep_wide();
    let channel = network.launch();
    let (victim, witness) = (&network.nodes[victim], &network.nodes[1]);
    let load = Load::light(&channel, &network.nodes);
    load.advance(20);
    channel.await_leading(witness, victim, true);

    fail(victim);
    channel.await_leading(witness, victim, false);
    // Not `verify`: the victim may hold the only copy of what it acknowledged last.
    let height = channel.status(witness).unwrap().height;
    channel.await_status(witness, "new blocks", |status| status.height > height + 5);

    mend(victim);
    channel.await_leading(witness, victim, true);
    drop(load);
    channel.order(&network.nodes);
}

#[test]
fn a_dead_primary_is_dropped_and_leads_again_after_it_returns() {
    is_dropped_and_leads_again(0, Service::kill, Service::start);
}

#[test]
fn a_frozen_node_is_dropped_and_leads_again_after_it_thaws() {
    is_dropped_and_leads_again(2, Service::freeze, Service::thaw);
}

#[test]
fn a_frozen_lone_leader_is_replaced_and_counts_for_the_quorum_after_it_thaws() {
    let (network, channel) = Network::running(Shape::Bft, 4);
    let load = Load::light(&channel, &network.nodes);
    let leader = channel.await_lone_leader(&network.nodes[0]);
    let (victims, others): (Vec<_>, Vec<_>) = network.nodes.iter().partition(|node| node.id() == leader);

    victims[0].freeze();
    channel.await_leading(others[0], victims[0], false);
    let height = channel.status(others[0]).unwrap().height;
    channel.await_status(others[0], "new blocks", |status| status.height > height + 5);

    victims[0].thaw();
    channel.await_voting(others[0], victims[0]);
    drop(load);
    channel.verify(&network.nodes);
    others[0].kill();
    channel.order([victims[0], others[1], others[2]]);
}

#[test]
fn a_wiped_node_gets_the_chain_back_and_counts_for_the_quorum_again() {
    let (network, channel) = Network::running(Shape::Bft, 4);
    let wiped = &network.nodes[3];
    Load::light(&channel, &network.nodes).advance(20);
    channel.order(&network.nodes);

    wiped.kill();
    std::fs::remove_dir_all(wiped.data()).unwrap();
    wiped.start();
    wiped.join(&channel.genesis);
    channel.order(&network.nodes);

    network_tests::eventually("the wiped node to vote", || {
        anyhow::ensure!(wiped.metric("mir_abstaining") == Some(0.), "it abstains");
        Ok(())
    });
    network.nodes[0].kill();
    channel.order(&network.nodes[1..]);
}

#[test]
fn a_node_that_is_told_to_stop_first_sees_a_wiped_one_back_to_the_vote() {
    let (network, channel) = Network::running(Shape::Bft, 4);
    let (leaver, others) = network.nodes.split_first().unwrap();
    channel.order(&network.nodes);
    others[0].wipe();
    others[0].start();
    others[0].join(&channel.genesis);
    others[0].await_log("may have voted before");
    assert!(leaver.stop("TERM").success());
    // A slow machine may need longer than the node is willing to wait.
    let has_waited_in_vain = channel.status(&others[0]).unwrap().votes != Some(true);
    assert!(leaver.log().contains("Goes on until another node votes again") || !has_waited_in_vain);
    if has_waited_in_vain {
        leaver.start();
    }
    channel.order(others);
}
