//! Stock peers and orderers that prune.

use std::fs;

use anyhow::Context;
use channel_config::Shape;
use network_tests::{Channel, Network, Node, eventually};

use crate::stock::Peer;

/// Gives the height.
fn outgrow(channel: &Channel, pruning: &[Node], block: u64) -> u64 {
    let last = (0..4).map(|_| channel.commit(&pruning[0], "filler").1).max().unwrap();
    pruning.iter().for_each(|node| _ = channel.await_status(node, "its floor", |status| status.floor > block));
    last + 1
}

fn a_new_peer_finds_the_node_that_keeps_everything(shape: Shape) {
    let network = Network::write(shape, 4, 0);
    network.nodes[..3].iter().for_each(|node| node.set("ORDERER_MIR_RETAINBLOCKS", "2"));
    let channel = network.launch();
    let height = outgrow(&channel, &network.nodes[..3], 1);
    Peer::join(&network, &channel).await_height(height);
}

#[test]
fn a_new_peer_of_a_bft_channel_finds_the_node_that_keeps_everything() {
    a_new_peer_finds_the_node_that_keeps_everything(Shape::Bft);
}

#[test]
fn a_new_peer_of_an_etcdraft_channel_finds_the_node_that_keeps_everything() {
    a_new_peer_finds_the_node_that_keeps_everything(Shape::Raft);
}

#[test]
fn a_peer_joins_a_pruned_channel_from_a_snapshot() {
    let network = Network::write(Shape::Bft, 4, 0);
    network.set("ORDERER_MIR_RETAINBLOCKS", "3");
    let (channel, data) = (network.launch(), network.layout.peer_home().join("data"));
    let peer = Peer::join(&network, &channel);
    peer.transact(&network.nodes[0]);
    peer.await_height(outgrow(&channel, &network.nodes, 1));
    peer.request_snapshot();
    let snapshot = eventually("the snapshot", || {
        Ok(fs::read_dir(data.join("snapshots/completed/demo"))?.next().context("there is none")??.path())
    });
    drop(peer);
    let kept = network.root().join("snapshot");
    fs::rename(snapshot, &kept).unwrap();
    fs::remove_dir_all(data).unwrap();

    let peer = Peer::join_by_snapshot(&network, &channel, &kept);
    peer.await_height(channel.commit(&network.nodes[0], "after the snapshot").1 + 1);
}
