//! Broadcast and Deliver.

use bytes::Bytes;
use channel_config::Shape;
use commands::client::{Author, Error, Orderer, TlsFiles, Transport};
use fabric_protos::RawEnvelope;
use fabric_protos::common::HeaderType;
use futures_util::future::join_all;
use msp::issue::{Authority, Source};
use network_tests::{Load, Network, PATIENCE, block_on, eventually};

use crate::refusal;

fn orders_each_transaction_once(shape: Shape, size: usize) {
    let (network, channel) = Network::running(shape, size);
    Load::start(&channel, &network.nodes, 200, 2_000).advance(100);

    // As a gateway sends it, and then again under another signature once it is in a block.
    let envelope = channel.submit(&network.nodes[0], "to every node");
    let resigned = RawEnvelope::new(envelope.payload(), &channel.user.signer().sign(envelope.payload()));
    for copy in [envelope, resigned] {
        for node in &network.nodes {
            channel.broadcast(node, &copy).unwrap();
        }
        channel.order(&network.nodes);
    }

    let quorum = channel_config::quorum(size);
    channel.read(&network.nodes[0], 1, |block| assert!(block.signers.len() >= quorum)).unwrap();
}

#[test]
fn one_node_orders_a_bft_channel() {
    orders_each_transaction_once(Shape::Bft, 1);
}

#[test]
fn one_node_orders_an_etcdraft_channel() {
    orders_each_transaction_once(Shape::Raft, 1);
}

#[test]
fn four_nodes_order_a_bft_channel() {
    orders_each_transaction_once(Shape::Bft, 4);
}

#[test]
fn four_nodes_order_an_etcdraft_channel() {
    orders_each_transaction_once(Shape::Raft, 4);
}

#[test]
fn a_bad_envelope_is_refused_with_its_cause_and_never_ordered() {
    let network = Network::write(Shape::Bft, 1, 1);
    let (channel, node) = (network.launch(), &network.nodes[0]);
    let stranger = Author::new(network.nodes[1].layout.administrator().signer().unwrap(), "demo", &channel.transport);
    let astray = Author::new(network.layout.user(1).signer().unwrap(), "elsewhere", &channel.transport);
    let foreign_ca = Authority::new("example.org", "ca", Source::Seed(0)).unwrap();
    let lapsed = foreign_ca.renew_until(&foreign_ca.member("user", None).unwrap(), 1_600_000_000).unwrap();
    let lapsed = Author::new(lapsed.signer("ForeignMSP").unwrap(), "demo", &channel.transport);
    let write = |author: &Author, size: u32| author.transaction(vec![0; size as usize].into()).envelope;
    let limit = channel.config(node).1.batch_size().absolute_max_bytes;

    for (envelope, status, cause) in [
        (RawEnvelope::new(b"\xff\xff", b"signature"), 400, "does not parse"),
        (write(&astray, 1), 400, "channel does not exist"),
        (channel.user.envelope(HeaderType::Config, "config".into()), 400, "cannot be processed directly"),
        (channel.user.envelope(HeaderType::OrdererTransaction, "old".into()), 400, "no longer supported"),
        (channel.user.envelope(HeaderType::ConfigUpdate, Bytes::from_static(b"\xff")), 400, "does not parse"),
        (write(&channel.user, limit), 400, "AbsoluteMaxBytes"),
        (write(&channel.user, limit), 400, "bytes and exceeds maximum allowed 10485760 bytes"),
        (write(&lapsed, 1), 400, "broadcast client identity expired"),
        (write(&stranger, 1), 403, "Org2MSP"),
        (RawEnvelope::new(write(&channel.user, 1).payload(), write(&channel.user, 1).signature()), 403, "signature"),
    ] {
        let (given, info) = refusal(channel.broadcast(node, &envelope));
        assert!(given == status && info.contains(cause), "expected {status} for {cause:?}, and got {given}: {info}");
    }
    assert_eq!(refusal(channel.call(node, async |orderer| orderer.height(&stranger).await)).0, 403);
    assert_eq!(refusal(channel.call(node, async |orderer| orderer.height(&astray).await)).0, 404);

    channel.order([node]);
    let mut ordered = 0;
    channel.read(node, 1, |block| ordered += block.entries().len()).unwrap();
    assert_eq!(ordered, 1);
}

#[test]
fn calls_that_come_together_each_get_their_own_verdict() {
    let network = Network::write(Shape::Bft, 1, 0);
    let (channel, node) = (network.launch(), &network.nodes[0]);
    let write = |size: usize| channel.user.transaction(vec![0; size].into()).envelope;
    let call = |number: usize| match number % 7 {
        2 => (RawEnvelope::new(write(1).payload(), write(1).signature()), 403),
        4 => (RawEnvelope::new(b"\xff\xff", b"signature"), 400),
        5 => (write(40 << 10), 200),
        _ => (write(1), 200),
    };
    // The client is unknown in the first round, and has earned a key table by the last.
    for _ in 0..5 {
        let calls: Vec<_> = (0..140).map(call).collect();
        let verdicts = channel.call(node, async |orderer| {
            Ok(join_all(calls.iter().map(|(envelope, _)| orderer.broadcast(envelope))).await)
        });
        for ((envelope, status), verdict) in calls.iter().zip(verdicts.unwrap()) {
            assert_eq!(if verdict.is_ok() { 200 } else { refusal(verdict).0 }, *status);
            if *status == 200 {
                channel.record(envelope);
            }
        }
    }
    channel.order([node]);
    let mut ordered = 0;
    channel.read(node, 1, |block| ordered += block.entries().len()).unwrap();
    assert_eq!(ordered, channel.acknowledged());
}

#[test]
fn mutual_tls_admits_only_members_and_binds_deliver_to_their_certificate() {
    let network = Network::write(Shape::Bft, 4, 1);
    network.set("ORDERER_GENERAL_TLS_CLIENTAUTHREQUIRED", "true");
    // Nobody is trusted before the join, and the channel's organizations are after it.
    let (channel, node) = (network.launch(), &network.nodes[0]);
    channel.order(network.founders());

    let showing = |client| Transport::tls(&TlsFiles { client, ..network.layout.client_tls() }, PATIENCE).unwrap();
    let [none, stranger, colleague] =
        [None, network.nodes[4].layout.admin_tls().client, node.layout.admin_tls().client].map(showing);
    for transport in [&none, &stranger] {
        let mut outsider = channel.clone();
        outsider.transport = transport.clone();
        let outcome = outsider.broadcast(node, &channel.user.transaction("hello".into()).envelope);
        assert!(matches!(outcome, Err(Error::Tls { .. } | Error::Broken { .. })), "{outcome:?}");
    }
    for bound_to in [&none, &colleague] {
        let author = Author::new(network.layout.user(1).signer().unwrap(), channel.name(), bound_to);
        assert_eq!(refusal(channel.call(node, async |orderer| orderer.height(&author).await)).0, 400);
    }
}

#[test]
fn a_throttled_stream_reads_ahead_of_its_answers() {
    let network = Network::write(Shape::Bft, 4, 0);
    network.set("ORDERER_GENERAL_TLS_CLIENTAUTHREQUIRED", "true");
    network.set("ORDERER_GENERAL_THROTTLING_RATE", "1000");
    let mut genesis = network.genesis("demo");
    genesis.batch_size.absolute_max_bytes = 20 << 20;
    network.nodes.iter().for_each(|node| node.start());
    let (channel, node) = (network.found(&genesis.draft()), &network.nodes[0]);
    // Without a quorum this one keeps the client's window full, so nothing after it is answered.
    network.nodes[2..].iter().for_each(|node| node.kill());
    channel.submit(node, vec![7; 16 << 20]);

    let verified = || node.metric("mir_client_signatures_verified_total").unwrap();
    let before = verified();
    let mut pipeline =
        block_on(async { Orderer::connect(node.address(), &channel.transport).await.unwrap().pipeline() });
    let envelopes: Vec<_> = (0..10).map(|_| channel.user.transaction("behind".into()).envelope).collect();
    let answers: Vec<_> = envelopes.iter().map(|envelope| pipeline.send(envelope)).collect();
    eventually("all to be checked", || {
        anyhow::ensure!(verified() >= before + 10.0, "only {} are", verified() - before);
        Ok(())
    });

    network.nodes[2..].iter().for_each(|node| node.start());
    answers.into_iter().for_each(|answer| block_on(answer).unwrap());
    envelopes.iter().for_each(|envelope| channel.record(envelope));
    channel.verify(&network.nodes);
}
