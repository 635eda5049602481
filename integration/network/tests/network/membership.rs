//! Consenters and followers that come and go.

use channel_config::Shape;
use channel_config::author::Section;
use http::Method;
use network_tests::{Load, Network};

use crate::refusal;

fn one_consenter_replaces_another(shape: Shape) {
    let network = Network::write(shape, 4, 1);
    let (channel, nodes) = (network.launch(), &network.nodes[..]);
    let (leaver, newcomer) = (&nodes[0], &nodes[4]);
    let load = Load::light(&channel, nodes);
    load.advance(20);

    let block = network.set_consenters(&channel, &nodes[1], nodes);
    newcomer.start();
    let joined = newcomer.join(&block);
    assert_eq!((joined.relation.as_str(), joined.status.as_str(), joined.height), ("consenter", "onboarding", 0));
    channel.order(nodes);

    let block = network.set_consenters(&channel, &nodes[1], &nodes[1..]);
    leaver.await_standing(channel.name(), "follower", block.header.unwrap().number + 1);
    assert_eq!(leaver.participation(Method::GET, "demo/blocks/config").status, 200);
    load.advance(20);
    drop(load);
    channel.verify(&nodes[1..]);

    // No quorum is left without the newcomer.
    leaver.kill();
    nodes[1].kill();
    channel.order(&nodes[2..]);
}

#[test]
fn a_consenter_joins_by_a_later_block_and_another_leaves_a_bft_channel() {
    one_consenter_replaces_another(Shape::Bft);
}

#[test]
fn a_consenter_joins_by_a_later_block_and_another_leaves_an_etcdraft_channel() {
    one_consenter_replaces_another(Shape::Raft);
}

#[test]
fn a_follower_keeps_up_serves_nobody_and_is_promoted_by_a_config() {
    let network = Network::write(Shape::Bft, 4, 1);
    let (channel, follower) = (network.launch(), &network.nodes[4]);
    network.update(&channel, &network.nodes[0], |draft| {
        let consenters: Vec<_> = network.founders().iter().map(|node| node.consenter()).collect();
        draft.add_organization(Section::Orderer, &follower.organization()).set_consenters(&consenters)
    });
    follower.start();
    assert_eq!(follower.join(&channel.genesis).relation, "follower");
    follower.await_standing(channel.name(), "follower", channel.order(network.founders()));
    assert_eq!(refusal(channel.broadcast(follower, &channel.user.transaction("hello".into()).envelope)).0, 400);
    assert_eq!(refusal(channel.read(follower, 0, |_| ())).0, 404);
    assert_ne!(follower.participation(Method::GET, "demo/blocks/config").status, 200);

    follower.kill();
    follower.start();
    follower.await_standing(channel.name(), "follower", channel.order(network.founders()));

    network.set_consenters(&channel, &network.nodes[0], &network.nodes);
    channel.order(&network.nodes);
    follower.await_standing(channel.name(), "consenter", 0);
}

#[test]
fn a_node_that_was_away_catches_up_from_a_consenter_that_it_does_not_know_yet() {
    let network = Network::write(Shape::Bft, 4, 1);
    let (channel, nodes) = (network.launch(), &network.nodes[..]);
    let (others, laggard, newcomer) = (&nodes[..3], &nodes[3], &nodes[4]);
    network.update(&channel, laggard, |draft| {
        let consenters: Vec<_> = network.founders().iter().map(|node| node.consenter()).collect();
        draft.add_organization(Section::Orderer, &newcomer.organization()).set_consenters(&consenters)
    });
    laggard.kill();
    channel.order(others);
    newcomer.start();
    let block = network.set_consenters(&channel, &others[0], nodes);
    newcomer.join(&block);
    channel.order([newcomer]);

    others.iter().for_each(|node| node.kill());
    laggard.start();
    channel.verify([laggard]);
}
