//! The set of consenters changes under load, with a stock peer following.

use channel_config::Shape;
use network_tests::{Load, Network};

use crate::stock::Peer;

fn grows_and_shrinks(shape: Shape) {
    let network = Network::write(shape, 4, 3);
    let (channel, nodes) = (network.launch(), &network.nodes[..]);
    let (peer, load) = (Peer::join(&network, &channel), Load::light(&channel, nodes));
    load.advance(20);

    for (before, after) in [(4, 5), (5, 7)] {
        let block = network.set_consenters(&channel, &nodes[0], &nodes[..after]);
        for newcomer in &nodes[before..after] {
            newcomer.start();
            newcomer.join(&block);
        }
        peer.await_height(channel.order(&nodes[..after]));
    }

    // All but one of the founders go, so the peer must turn to endpoints that its genesis block did not name.
    let (leavers, stayers) = nodes.split_at(3);
    let height = network.set_consenters(&channel, &stayers[0], stayers).header.unwrap().number + 1;
    leavers.iter().for_each(|node| node.await_standing(channel.name(), "follower", height));
    load.advance(20);
    drop(load);
    channel.verify(stayers);

    leavers.iter().for_each(|node| node.kill());
    peer.transact(&nodes[6]);
    peer.await_height(channel.order(stayers));
}

#[test]
fn a_bft_channel_goes_from_4_to_5_to_7_to_4_consenters() {
    grows_and_shrinks(Shape::Bft);
}

#[test]
fn an_etcdraft_channel_goes_from_4_to_5_to_7_to_4_consenters() {
    grows_and_shrinks(Shape::Raft);
}
