//! Consenters' keys and addresses that change, by design or by mistake.

use anyhow::ensure;
use channel_config::Shape;
use channel_config::author::{Node as Consenter, Section};
use network_tests::{Channel, Key, Load, Network, Node, eventually};
use time::{Duration, OffsetDateTime};

use crate::refusal;

fn in_days(days: i64) -> OffsetDateTime {
    OffsetDateTime::now_utc() + Duration::days(days)
}

fn consenters(network: &Network) -> Vec<Consenter> {
    network.founders().iter().map(Node::consenter).collect()
}

fn refuse(network: &Network, channel: &Channel, node: &Node, consenters: &[Consenter]) -> String {
    let update = network.approve(&channel.config(node).1, |draft| draft.set_consenters(consenters));
    let (status, info) = refusal(channel.broadcast(node, &update));
    assert!(status == 503 && info.contains("Mir.ForceUpdate"), "{status} {info}");
    info
}

fn every_key_changes_without_a_restart(shape: Shape) {
    let (network, channel) = Network::running(shape, 4);
    let (nodes, load) = (&network.nodes[..], Load::light(&channel, &network.nodes));
    let mut listed = consenters(&network);
    nodes.iter().for_each(|node| node.renew(Key::New, in_days(100)));
    for node in nodes {
        node.await_log("Holds a new enrollment key");
        node.await_log("Holds the new cluster_client_tls key");
    }
    // With one node down, each of the others is needed at every moment.
    nodes[3].kill();
    for (index, node) in nodes[..3].iter().enumerate() {
        load.advance(10);
        listed[index] = node.consenter();
        network.update(&channel, node, |draft| draft.set_consenters(&listed));
        channel.order(&nodes[..3]);
    }
    drop(load);
    nodes[2].await_log("votes by a key that is no longer in its files");
    assert!(nodes.iter().all(|node| !node.log().contains("a follower")));
    network.set_consenters(&channel, &nodes[0], nodes);
    nodes[3].start();
    channel.order(nodes);
}

#[test]
fn every_key_of_a_bft_channel_changes_without_a_restart() {
    every_key_changes_without_a_restart(Shape::Bft);
}

#[test]
fn every_key_of_an_etcdraft_channel_changes_without_a_restart() {
    every_key_changes_without_a_restart(Shape::Raft);
}

#[test]
fn a_key_that_comes_after_its_config_brings_the_node_back_and_a_broken_pair_is_passed_over() {
    let (network, channel) = Network::running(Shape::Bft, 4);
    let node = &network.nodes[3];
    node.freeze();
    node.renew(Key::New, in_days(100));
    let (listed, key_file) = (consenters(&network), node.home().join("msp/keystore/priv_sk"));
    let key = std::fs::read(&key_file).unwrap();
    std::fs::write(&key_file, &key[..key.len() / 2]).unwrap();
    node.thaw();
    node.await_log("Keeps the enrollment certificate that it has");
    channel.order(&network.nodes);

    network.update(&channel, &network.nodes[0], |draft| draft.set_consenters(&listed));
    node.await_standing(channel.name(), "follower", 0);
    std::fs::write(key_file, key).unwrap();
    node.await_standing(channel.name(), "consenter", 0);
    network.nodes[0].kill();
    channel.order(&network.nodes[1..]);
}

#[test]
fn a_renewed_enrollment_certificate_signs_the_next_blocks() {
    let (network, channel) = Network::running(Shape::Raft, 1);
    let node = &network.nodes[0];
    node.renew(Key::Same, in_days(50));
    node.await_log("Took up the renewed enrollment certificate");
    channel.order([node]);
    let signatures = channel.retained(node).pop().unwrap().metadata.unwrap().metadata.remove(0);
    let certificate = node.layout.member().signer().unwrap().serialized().clone();
    assert!(signatures.windows(certificate.len()).any(|window| *window == certificate));
    let days = node.metric_with("mir_certificate_expiry_days", "enrollment").unwrap();
    assert!((49.0..=50.0).contains(&days), "{days}");
}

#[test]
fn an_update_that_would_end_the_quorum_is_refused_with_the_nodes_named() {
    let network = Network::write(Shape::Raft, 3, 1);
    let (channel, nodes) = (network.launch(), &network.nodes[..]);
    let mut moved = consenters(&network);
    moved[1..].iter_mut().for_each(|consenter| consenter.port += 8);
    let info = refuse(&network, &channel, &nodes[0], &moved);
    assert!(moved[1..].iter().all(|it| info.contains(&format!("{}:{}", it.host, it.port))), "{info}");

    // The second node is down, and the third will never get its new key.
    nodes[1].kill();
    nodes[2].freeze();
    let files = ["tls/server.crt", "tls/server.key"].map(|file| nodes[2].home().join(file));
    let old = files.clone().map(|file| std::fs::read(file).unwrap());
    nodes[2].renew(Key::New, in_days(100));
    let rekeyed = consenters(&network);
    files.iter().zip(old).for_each(|(file, content)| std::fs::write(file, content).unwrap());
    nodes[2].thaw();
    assert!(refuse(&network, &channel, &nodes[0], &rekeyed).contains("does not hold that key"));
    channel.order([&nodes[0], &nodes[2]]);
    assert_eq!(channel.config(&nodes[0]).1.sequence(), 0);
}

#[test]
fn a_key_counts_only_in_its_role_but_a_lone_one_may_move() {
    let network = Network::write(Shape::Raft, 1, 2);
    let [node, second, other] = &network.nodes[..] else { unreachable!() };
    node.set("ORDERER_GENERAL_CLUSTER_CLIENTCERTIFICATE", other.home().join("tls/server.crt"));
    node.set("ORDERER_GENERAL_CLUSTER_CLIENTPRIVATEKEY", other.home().join("tls/server.key"));
    let channel = network.launch();
    second.start();
    network.update(&channel, node, |draft| {
        for spare in [second, other] {
            draft.add_organization(Section::Orderer, &spare.organization());
        }
        draft.set_consenters(&[node.consenter()])
    });
    // Only a lone node may vote by its server key.
    assert!(refuse(&network, &channel, node, &[node.consenter(), second.consenter()]).contains("it is this node"));

    let moved = Consenter { port: node.address().port() + 8, ..node.consenter() };
    network.update(&channel, node, |draft| draft.set_consenters(&[moved]));
    channel.order([node]);
}

#[test]
fn a_node_with_two_keys_is_not_two_consenters() {
    let (network, channel) = Network::running(Shape::Bft, 1);
    let (node, old) = (&network.nodes[0], network.nodes[0].consenter());
    node.renew(Key::New, in_days(100));
    node.await_log("Holds a new enrollment key");
    let twin = Consenter { id: 2, host: "localhost".into(), ..node.consenter() };
    assert!(
        refuse(&network, &channel, node, &[old.clone(), Consenter { server_tls_cert: old.server_tls_cert, ..twin }])
            .contains("another of the consenters")
    );
}

#[test]
fn a_forced_update_with_wrong_addresses_leaves_the_links_that_can_undo_it() {
    let network = Network::write(Shape::Bft, 4, 0);
    network.nodes[0].set("ORDERER_MIR_FORCEUPDATE", "true");
    let (channel, nodes) = (network.launch(), &network.nodes[..]);
    let mut moved = consenters(&network);
    moved.iter_mut().for_each(|consenter| consenter.port += 8);
    refuse(&network, &channel, &nodes[1], &moved);
    network.update(&channel, &nodes[0], |draft| draft.set_consenters(&moved));
    channel.order(nodes);
    nodes[1].await_log("has yet to answer at");
    network.update(&channel, &nodes[1], |draft| draft.set_consenters(&consenters(&network)));
    channel.order(nodes);
    channel.await_status(&nodes[1], "no trouble", |status| status.trouble.is_none());
}

#[test]
fn an_address_at_which_another_consenter_answers_is_named_and_replaces_no_link() {
    let (network, channel) = Network::running(Shape::Bft, 4);
    let (nodes, mut listed) = (&network.nodes[..], consenters(&network));
    channel.order(nodes);
    (listed[1].endpoint, listed[1].port) = (Some(nodes[1].address().to_string()), listed[2].port);
    network.update(&channel, &nodes[0], |draft| draft.set_consenters(&listed));
    eventually("the complaint", || {
        let trouble = channel.status(&nodes[0])?.trouble.unwrap_or_default();
        ensure!(trouble.contains("consenter 2's address, the key of 3 answers"), "{trouble}");
        Ok(())
    });
    // The second node is needed now, and hears votes only on the old links.
    nodes[3].kill();
    channel.order(&nodes[..3]);
}
