//! Joining, updating and removing channels.

use channel_config::Shape;
use fabric_protos::orderer::BatchSize;
use http::Method;
use network_tests::{Load, Network};

use crate::refusal;

#[test]
fn many_channels_keep_apart_and_outlive_a_restart() {
    let network = Network::write(Shape::Bft, 4, 0);
    network.nodes.iter().for_each(|node| node.start());
    let channels: Vec<_> = (0..12).map(|n| network.found(&network.genesis(&format!("channel{n}")).draft())).collect();
    for (channel, node) in channels.iter().zip(network.nodes.iter().cycle()) {
        channel.submit(node, "before");
    }
    network.nodes[0].kill();
    network.nodes[0].start();
    for channel in &channels {
        channel.submit(&network.nodes[0], "after");
    }
    for channel in &channels {
        channel.verify(&network.nodes);
        let mut ordered = 0;
        channel.read(&network.nodes[0], 1, |block| ordered += block.entries().len()).unwrap();
        assert_eq!(ordered, 2, "in {}", channel.name());
    }
}

#[test]
fn a_config_update_under_load_governs_the_very_next_block() {
    let (network, channel) = Network::running(Shape::Bft, 4);
    let load = Load::start(&channel, &network.nodes, 100, 100);
    load.advance(20);

    let (_, config) = channel.config(&network.nodes[0]);
    let size = |max_message_count| BatchSize { max_message_count, ..config.batch_size() };
    let [update, rival] = [1, 2].map(|count| network.approve(&config, |draft| draft.set_batch_size(size(count))));
    for node in &network.nodes {
        // A node that has committed it already refuses it.
        assert!(channel.broadcast(node, &update).is_ok() || node.id() > 1);
    }
    let (block, next) = channel.await_config(&network.nodes[3], 1);
    assert_eq!(next.batch_size(), size(1));
    for stale in [update, rival] {
        assert_eq!(refusal(channel.broadcast(&network.nodes[3], &stale)).0, 400);
    }

    load.advance(40);
    drop(load);
    channel.verify(&network.nodes);
    let number = block.header.unwrap().number;
    channel.read(&network.nodes[1], number, |block| assert_eq!(block.entries().len(), 1)).unwrap();
    assert_eq!(channel.config(&network.nodes[1]).1.sequence(), 1);
}

#[test]
fn maintenance_mode_shuts_clients_out_until_it_ends() {
    let (network, channel) = Network::running(Shape::Raft, 1);
    let node = &network.nodes[0];
    network.update(&channel, node, |draft| draft.set_maintenance(true));
    assert_eq!(refusal(channel.broadcast(node, &channel.user.transaction("hello".into()).envelope)).0, 503);
    assert_eq!(refusal(channel.call(node, async |orderer| orderer.height(&channel.user).await)).0, 403);
    network.update(&channel, node, |draft| draft.set_maintenance(false));
    assert_eq!(channel.order([node]), 4);
}

#[test]
fn a_removed_channel_is_gone_and_its_name_can_be_used_again() {
    let (network, old) = Network::running(Shape::Bft, 4);
    old.order(&network.nodes);
    for node in &network.nodes {
        assert_eq!(node.participation(Method::DELETE, old.name()).status, 204);
    }
    network.nodes[0].kill();
    network.nodes[0].start();
    for node in &network.nodes {
        assert_eq!(node.participation(Method::GET, old.name()).status, 404);
        assert_eq!(refusal(old.broadcast(node, &old.user.transaction("hello".into()).envelope)).0, 400);
        assert!(!node.data().join("mir").join(old.name()).exists());
    }

    let new = network.found(&network.genesis(old.name()).draft());
    new.submit(&network.nodes[0], "a fresh start");
    assert_eq!(new.verify(&network.nodes), 2);
}
