//! Stock peers and tools on a network of ours.

use std::fs;
use std::path::PathBuf;
use std::time::Duration;

use channel_config::Shape;
use fabric_protos::orderer::BatchSize;
use network_tests::{Load, Network, command, run};

use crate::stock::{self, Peer};

fn commits_across_a_config_update_and_a_crash(program: PathBuf, shape: Shape) {
    let (network, channel) = Network::running(shape, 4);
    let (nodes, peer) = (&network.nodes[..], Peer::join_as(program, &network, &channel));
    peer.transact(&nodes[0]);

    let load = Load::light(&channel, nodes);
    load.advance(20);
    let size = BatchSize { max_message_count: 3, ..channel.config(&nodes[1]).1.batch_size() };
    network.update(&channel, &nodes[1], |draft| draft.set_batch_size(size));
    peer.transact(&nodes[2]);
    drop(load);
    channel.verify(nodes);

    nodes[0].kill();
    peer.transact(&nodes[3]);
    peer.await_height(channel.order(&nodes[1..]));
}

#[test]
fn a_peer_commits_the_blocks_of_the_bft_network_that_init_wrote() {
    commits_across_a_config_update_and_a_crash(stock::program("peer"), Shape::Bft);
}

#[test]
fn a_fabric_2_5_peer_commits_the_blocks_of_an_etcdraft_network() {
    if let Some(program) = stock::peer_25() {
        commits_across_a_config_update_and_a_crash(program, Shape::Raft);
    }
}

#[test]
fn what_the_commands_submit_does_a_peer_no_harm() {
    let (network, channel) = Network::running(Shape::Bft, 1);
    let peer = Peer::join(&network, &channel);
    for arguments in [&["submit", "\u{7f}", "--wait"][..], &["bench", "--count", "5"]] {
        network.cli(arguments).expect_code(0);
        peer.await_height(channel.verify(&network.nodes));
        // It waits on a stream of filtered blocks that starts at the newest.
        peer.transact(&network.nodes[0]);
    }

    // A valid transaction makes the peer look into those before it in its block. Empty data is the most dangerous.
    network.update(&channel, &network.nodes[0], |draft| draft.set_batch_timer(Duration::from_secs(2)));
    let _load = Load::start(&channel, &network.nodes, 20, 0);
    peer.transact(&network.nodes[0]);
}

#[test]
fn a_peer_follows_the_change_from_etcdraft_to_bft() {
    let (network, channel) = Network::running(Shape::Raft, 4);
    let (nodes, peer) = (&network.nodes[..], Peer::join(&network, &channel));
    peer.transact(&nodes[0]);
    let load = Load::light(&channel, nodes);

    let consenters: Vec<_> = nodes.iter().map(|node| node.consenter()).collect();
    network.update(&channel, &nodes[0], |draft| draft.set_capabilities(&[], &["V3_0"]));
    network.update(&channel, &nodes[0], |draft| draft.set_maintenance(true));
    network.update(&channel, &nodes[0], |draft| draft.set_shape(Shape::Bft, &consenters));
    network.update(&channel, &nodes[0], |draft| draft.set_maintenance(false));
    assert_eq!(channel.await_config(&nodes[3], 4).1.shape(), Shape::Bft);

    peer.transact(&nodes[3]);
    drop(load);
    peer.await_height(channel.order(nodes));
}

#[test]
fn osnadmin_joins_lists_updates_fetches_and_removes() {
    let network = Network::write(Shape::Bft, 1, 0);
    let (channel, node) = (network.launch(), &network.nodes[0]);
    let osnadmin = |status: u16, arguments: &[&str]| {
        let mut osnadmin = command(stock::program("osnadmin"));
        osnadmin.arg("channel").args(arguments).args(["-o", &node.layout.admin().to_string()]);
        osnadmin.args(["--ca-file", "ca.crt", "--client-cert", "client.crt", "--client-key", "client.key"]);
        let said = run(osnadmin.current_dir(node.layout.administrator().tls_dir())).expect_code(0).stdout;
        assert!(said.starts_with(&format!("Status: {status}")), "{arguments:?}: {said}");
        said
    };
    let [genesis, update, fetched] = ["genesis.block", "update", "fetched"].map(|name| network.root().join(name));
    let [genesis, update, fetched] = [&genesis, &update, &fetched].map(|file| file.to_str().unwrap());

    let envelope = network.approve(&channel.config(node).1, |draft| draft.set_maintenance(true));
    fs::write(update, envelope.bytes()).unwrap();
    osnadmin(201, &["update", "-c", "demo", "--config-update-envelope", update]);
    assert!(channel.await_config(node, 1).1.in_maintenance());
    osnadmin(200, &["fetch", "-c", "demo", "--blockID", "oldest", "--outputfile", fetched]);
    assert_eq!(fs::read(fetched).unwrap(), fs::read(genesis).unwrap());

    osnadmin(405, &["join", "-c", "demo", "-b", genesis]);
    osnadmin(204, &["remove", "-c", "demo"]);
    assert!(osnadmin(200, &["list"]).contains(r#""channels": null"#));
    osnadmin(201, &["join", "-c", "demo", "-b", genesis]);
    assert!(osnadmin(200, &["list", "-c", "demo"]).contains(r#""height": 1"#));
}
