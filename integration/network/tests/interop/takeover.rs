//! Stock orderers stop, and ours start on their files and settings.

use std::fs::{self, File};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Context;
use channel_config::Shape;
use channel_config::author::Genesis;
use network_tests::{Network, Node, eventually, node_program};

use crate::stock::{self, Peer};

fn block_file(node: &Node) -> PathBuf {
    node.data().join("chains/demo/blockfile_000000")
}

fn takes_over_at_different_heights(shape: Shape) {
    let network = Network::write(shape, 4, 0);
    for node in &network.nodes {
        node.set_program(&stock::program("orderer"));
        node.start();
    }
    // Stock Raft puts one signature on a block.
    let channel = network.found(&Genesis { quorum_block_validation: false, ..network.genesis("demo") }.draft());
    let gauge = if shape == Shape::Bft { "consensus_BFT_is_leader" } else { "consensus_etcdraft_is_leader" };
    let leader = eventually("a leader", || {
        network.nodes.iter().position(|node| node.metric(gauge) == Some(1.)).context("there is none")
    });
    let nodes: [&Node; 4] = std::array::from_fn(|offset| &network.nodes[(leader + offset) % 4]);
    let [leader, highest, _, earliest] = nodes;

    let peer = Peer::join(&network, &channel);
    peer.transact(leader);
    network.update(&channel, leader, |draft| draft.set_batch_timer(Duration::from_millis(40)));
    stock::settle(&channel, &network.nodes, leader);
    channel.submit(leader, "held by all");
    channel.verify(nodes);
    earliest.kill();

    let mut lengths = Vec::new();
    for data in ["held by three", "held by two", "held by one"] {
        channel.submit(leader, data);
        peer.await_height(channel.verify(nodes[..3].iter().copied()));
        lengths.push(nodes.map(|node| fs::metadata(block_file(node)).unwrap().len()));
    }
    nodes[..3].iter().for_each(|node| node.kill());
    // No signal can be timed to fall between a decision and its write, so take the writes back: one whole, one torn.
    for (index, length) in [(0, lengths[0][0]), (2, lengths[1][2] + 10)] {
        File::options().write(true).open(block_file(nodes[index])).unwrap().set_len(length).unwrap();
    }
    let stock_files = nodes.map(|node| fs::read(block_file(node)).unwrap());

    network.nodes.iter().for_each(|node| node.set_program(&node_program()));
    // The others are a quorum, and would fork the peer's chain if they went ahead.
    for node in nodes.iter().filter(|node| node.id() != highest.id()) {
        node.start();
    }
    let early = channel.user.transaction("before the highest node is up".into()).envelope;
    eventually("the import", || Ok(channel.read(leader, 0, |_| ())?));
    if channel.broadcast(leader, &early).is_ok() {
        channel.record(&early);
    }
    leader.await_health(503);
    highest.start();

    channel.order(nodes);
    peer.transact(earliest);
    highest.kill();
    highest.start();
    peer.await_height(channel.order(nodes));
    assert!(nodes.map(|node| fs::read(block_file(node)).unwrap()) == stock_files, "the stock files were changed");
}

#[test]
fn smartbft_nodes_that_stopped_at_different_heights_are_taken_over() {
    takes_over_at_different_heights(Shape::Bft);
}

#[test]
fn raft_nodes_that_stopped_at_different_heights_are_taken_over() {
    takes_over_at_different_heights(Shape::Raft);
}
