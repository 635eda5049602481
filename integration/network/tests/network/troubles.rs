//! A node that is not doing its job says why, and sends its readers elsewhere.

use anyhow::ensure;
use channel_config::Shape;
use channel_config::author::Stamp;
use commands::client::{Position, Seek};
use network_tests::{Key, Network, eventually};
use time::{Duration, OffsetDateTime};

use crate::{await_complaint, await_log, refusal};

fn from_block(number: u64) -> Seek {
    Seek { start: Position::Number(number), stop: None, headers_only: false }
}

#[test]
fn a_node_without_a_quorum_names_the_absent_and_ends_the_streams_of_an_etcdraft_channel() {
    let (network, channel) = Network::running(Shape::Raft, 4);
    let (node, absent, height) = (&network.nodes[0], &network.nodes[2..], channel.order(&network.nodes));
    absent.iter().for_each(|node| node.kill());
    let waited = eventually("an answer", || {
        let wait = async |orderer: commands::client::Orderer| {
            orderer.deliver(&channel.user, from_block(height)).await?.next().await
        };
        Ok(channel.call(node, wait))
    });
    assert_eq!(refusal(waited).0, 503);
    await_complaint(node, &format!("nothing is heard from 3 ({})", absent[0].address()));
    assert!(channel.status(node).unwrap().trouble.is_some_and(|it| it.contains("no quorum")));
    assert_eq!(node.operations("/healthz").0, 200);

    absent.iter().for_each(|node| node.start());
    channel.await_status(node, "the trouble to end", |status| status.trouble.is_none());
    channel.order(&network.nodes);
}

#[test]
fn a_node_on_a_fork_stops_serving_the_channel_and_the_others_warn_of_its_readers() {
    returns_on_a_fork(true);
}

#[test]
fn a_node_on_a_fork_stops_although_its_chain_is_the_longest() {
    returns_on_a_fork(false);
}

fn returns_on_a_fork(is_outgrown: bool) {
    let (network, channel) = Network::running(Shape::Bft, 4);
    let (forked, others) = network.nodes.split_last().unwrap();
    let height = (0..2).map(|_| channel.order(&network.nodes)).max().unwrap();
    network.nodes.iter().for_each(|node| node.kill());
    for node in others {
        std::fs::remove_dir_all(node.data()).unwrap();
        node.start();
        node.join(&channel.genesis);
    }
    let read_from =
        |node, number| channel.call(node, async |it| it.deliver(&channel.user, from_block(number)).await?.next().await);
    assert_eq!(refusal(read_from(&others[0], height)).0, 404);
    assert!(others[0].log().contains(&format!("asks for block {height}, past the channel's height of 1")));

    for block in 1..=if is_outgrown { height } else { 1 } {
        channel.submit(&others[0], "another history");
        others.iter().for_each(|node| node.await_standing(channel.name(), "consenter", block + 1));
    }
    forked.start();
    await_complaint(forked, "on a fork");
    assert_eq!(forked.metric("mir_healthy"), Some(0.));
    assert_eq!(refusal(read_from(forked, 1)).0, 503);
    assert_ne!(forked.participation(http::Method::GET, "demo/blocks/1").status, 200);
    others.iter().for_each(|node| _ = node.await_health(200));
}

#[test]
fn nodes_with_different_genesis_blocks_say_so() {
    let network = Network::write(Shape::Bft, 2, 0);
    for (node, byte) in network.nodes.iter().zip(1..) {
        node.start();
        node.join(&network.genesis("trade").block(Stamp { nonce: [byte; 24], ..Stamp::default() }));
    }
    await_complaint(&network.nodes[0], "another genesis block");
}

#[test]
fn a_consenter_that_restarts_with_new_keys_says_so() {
    let (network, channel) = Network::running(Shape::Bft, 1);
    let node = &network.nodes[0];
    channel.order([node]);
    node.kill();
    node.renew(Key::New, OffsetDateTime::now_utc() + Duration::days(100));
    node.start();
    await_complaint(node, "now has another key");
}

#[test]
fn a_lone_etcdraft_node_is_known_by_its_server_certificate() {
    let network = Network::write(Shape::Raft, 1, 1);
    let (node, other) = (&network.nodes[0], network.nodes[1].home().join("tls"));
    node.set("ORDERER_GENERAL_CLUSTER_CLIENTCERTIFICATE", other.join("server.crt"));
    node.set("ORDERER_GENERAL_CLUSTER_CLIENTPRIVATEKEY", other.join("server.key"));
    network.launch().order([node]);
}

#[test]
fn five_etcdraft_nodes_are_told_that_they_bear_fewer_crashes_than_under_raft() {
    let network = Network::write(Shape::Raft, 5, 0);
    let node = &network.nodes[0];
    node.start();
    node.join(&network.genesis("five").block(Stamp::default()));
    assert!(
        node.log().contains("needs 4 of its 5 nodes") && node.log().contains("Created and started new channel five")
    );
}

#[test]
fn a_message_that_is_too_long_names_the_setting() {
    let network = Network::write(Shape::Bft, 1, 0);
    network.set("ORDERER_GENERAL_MAXRECVMSGSIZE", "1.0e+05");
    let channel = network.launch();
    let large = channel.user.transaction(vec![0; 100_000].into()).envelope;
    let error = channel.broadcast(&network.nodes[0], &large).unwrap_err().to_string();
    assert!(error.contains("limit of 100000, which General.MaxRecvMsgSize raises"), "{error}");
}

#[test]
fn sigusr1_logs_each_channels_state() {
    let (network, channel) = Network::running(Shape::Bft, 1);
    let node = &network.nodes[0];
    node.signal("USR1");
    eventually("the report", || {
        ensure!(node.log().contains("The channel's state"));
        Ok(())
    });
    channel.order([node]);
}

#[test]
fn a_connection_that_the_other_node_refuses_is_not_logged_as_made() {
    let network = Network::write(Shape::Bft, 2, 0);
    let (node, wary) = (&network.nodes[0], &network.nodes[1]);
    // Having joined no channel, it trusts no authority.
    wary.set("ORDERER_GENERAL_TLS_CLIENTAUTHREQUIRED", "true");
    network.nodes.iter().for_each(|node| node.start());
    let genesis = network.genesis("demo").block(Stamp::default());
    node.join(&genesis);
    await_log(node, "may not trust this one's TLS certificate");
    // There have been about ten attempts. On a busy machine, a refusal may come too late to be known for one.
    assert!(node.log().matches("Connected").count() <= 2 && wary.log().contains("TLS handshake with"));

    wary.join(&genesis);
    await_log(node, "Connected");
}
