//! A reader floods every node with blocks that nobody asked for, and with envelopes whose signatures are bad.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use anyhow::ensure;
use bytes::Bytes;
use chain::{Message, Share, Transfer};
use channel_config::Shape;
use channel_config::author::Section;
use fabric_protos::RawEnvelope;
use mir::{Kind, NodeId, Slot, Summary};
use network_tests::{Channel, Network, Node, block_on, eventually};
use tokio::task::JoinSet;

use super::{forward, measure};
use crate::link::{Caller, LAST_CONNECTION, Link, VOTES, ping, wire};

/// The budget of one identity, as the manual gives it.
const BYTES_A_SECOND: f64 = (16 << 20) as f64;
const LEAST_MESSAGE_BYTES: f64 = (16 << 10) as f64;
const BURST_SECONDS: f64 = 0.25;

const RECEIVED: &str = "mir_cluster_received_bytes_total";
const VERIFIED: &str = "mir_client_signatures_verified_total";

/// It ends when dropped.
struct Flood {
    /// Of a forward on the wire, which is no smaller than the other messages.
    message_bytes: f64,
    _senders: JoinSet<()>,
}

impl Flood {
    /// Uses every connection that a caller may have. Each forward and each block has `data_bytes` of data.
    fn start(network: &Network, channel: &Channel, data_bytes: usize) -> Self {
        let reader = Caller::client(network, channel.user.signer());
        let [one, other] = [data_bytes, 0].map(|size| channel.user.transaction(vec![7; size].into()).envelope);
        let forged = wire(&forward(&RawEnvelope::new(one.payload(), other.signature())));
        let mut senders = JoinSet::new();
        for node in network.founders() {
            let height = Arc::new(AtomicU64::new(0));
            for connection in 0..=LAST_CONNECTION {
                let link = reader.link(node, channel, connection).unwrap();
                let (height, forged, signature) = (height.clone(), forged.clone(), other.signature().clone());
                block_on(async {
                    match connection {
                        VOTES => senders.spawn(claim_to_be_ahead(link, height)),
                        _ if connection % 2 == 0 => senders.spawn(repeat(link, move || forged.clone())),
                        _ => senders.spawn(repeat(link, move || {
                            wire(&junk_block(height.load(Relaxed), &signature, data_bytes))
                        })),
                    }
                });
            }
        }
        Self { message_bytes: forged.len() as f64, _senders: senders }
    }

    /// Waits until each node has read as many bytes as `count` more forwards have.
    fn advance(&self, nodes: &[Node], count: u32) {
        let goals: Vec<_> =
            metrics(nodes, RECEIVED).iter().map(|it| it + f64::from(count) * self.message_bytes).collect();
        eventually("the nodes to read the flood", || {
            let received = metrics(nodes, RECEIVED);
            ensure!(received.iter().zip(&goals).all(|(received, goal)| received >= goal), "{received:?} of {goals:?}");
            Ok(())
        });
    }
}

/// Also keeps `height` at the node's.
async fn claim_to_be_ahead(mut link: Link, height: Arc<AtomicU64>) {
    while link.sender.send(&ping(1 << 40)).await.is_ok() {
        loop {
            match link.receiver.receive().await {
                Ok(Message::Heartbeat(heartbeat)) => break height.store(heartbeat.height, Relaxed),
                Ok(_) => {}
                Err(_) => return,
            }
        }
    }
}

async fn repeat(mut link: Link, message: impl Fn() -> Bytes) {
    // Many to a frame, so that the node is the slower of the two.
    const WRITE_BYTES: usize = 64 << 10;
    loop {
        let message = message();
        if link.sender.write(message.repeat(WRITE_BYTES.div_ceil(message.len())).into()).await.is_err() {
            return;
        }
    }
}

/// The block that a node of this height needs next, with signatures that only a check shows to be wrong.
fn junk_block(height: u64, signature: &Bytes, data_bytes: usize) -> Message {
    let share = Share { signature: signature.clone(), creator: Bytes::new(), endorsement: Bytes::new() };
    let shares = (0..4).map(|node| (NodeId(node), share.clone())).collect();
    let summary = Summary::new(Kind::Ordinary, vec![[1; 32]], [1; 32], 1);
    let blocks = vec![Transfer { slot: Slot(0), summary, shares }];
    Message::Blocks { first: height, blocks, config: vec![vec![7; data_bytes].into()], epochs: mir::Tail(None) }
}

fn metrics(nodes: &[Node], name: &str) -> Vec<f64> {
    nodes.iter().map(|node| node.metric(name).unwrap()).collect()
}

fn is_read_only_within_the_budget(data_bytes: usize, count: u32) {
    let (network, channel) = Network::running(Shape::Bft, 1);
    let (node, start) = (&network.nodes[0], Instant::now());
    let flood = Flood::start(&network, &channel, data_bytes);
    flood.advance(&network.nodes, count);

    let (received, seconds) = (node.metric(RECEIVED).unwrap(), start.elapsed().as_secs_f64());
    let paid_for = (seconds + BURST_SECONDS) * BYTES_A_SECOND / flood.message_bytes.max(LEAST_MESSAGE_BYTES);
    // Each link has read one more, to learn its price.
    let allowed = (paid_for + f64::from(LAST_CONNECTION + 1)) * flood.message_bytes;
    println!("{received} bytes were read in {seconds:.1} s, and {allowed:.0} were allowed");
    assert!(received <= allowed, "the node read more than the budget");
}

#[test]
fn small_messages_are_read_only_within_the_budget() {
    is_read_only_within_the_budget(0, 3000);
}

#[test]
fn large_messages_are_read_only_within_the_budget() {
    is_read_only_within_the_budget(200_000, 400);
}

#[test]
fn the_channel_orders_through_a_flood_with_no_epoch_change() {
    let network = Network::write(Shape::Bft, 4, 0);
    // A lone leader's terms end by themselves.
    network.keep_wide();
    let (channel, nodes) = (network.launch(), &network.nodes[..]);
    measure("Before the flood", &channel, network.layout.addresses(), 1000);
    let changes = metrics(nodes, "mir_epoch_changes_total");
    let flood = Flood::start(&network, &channel, 0);
    flood.advance(nodes, 500);
    measure("During the flood", &channel, network.layout.addresses(), 1000);
    flood.advance(nodes, 500);
    assert_eq!(metrics(nodes, "mir_epoch_changes_total"), changes);
    channel.order(nodes);
}

#[test]
fn a_flood_costs_no_check_of_a_client_signature() {
    let (network, channel) = Network::running(Shape::Bft, 4);
    Flood::start(&network, &channel, 0).advance(&network.nodes, 1000);
    assert_eq!(metrics(&network.nodes, VERIFIED), [0.; 4]);
}

#[test]
fn a_follower_catches_up_through_a_flood() {
    let network = Network::write(Shape::Bft, 4, 1);
    let (channel, follower) = (network.launch(), &network.nodes[4]);
    network.update(&channel, &network.nodes[0], |draft| {
        let consenters: Vec<_> = network.founders().iter().map(Node::consenter).collect();
        draft.add_organization(Section::Orderer, &follower.organization()).set_consenters(&consenters)
    });
    measure("Before the flood", &channel, &network.layout.addresses()[..4], 1000);
    let height = channel.order(network.founders());

    let flood = Flood::start(&network, &channel, 0);
    flood.advance(network.founders(), 500);
    follower.start();
    follower.join(&channel.genesis);
    follower.await_standing(channel.name(), "follower", height);
    eventually("the follower to hold every body", || {
        ensure!(follower.metric("mir_missing_bodies") == Some(0.), "some are missing");
        Ok(())
    });
}
