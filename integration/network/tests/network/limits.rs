//! Past a limit comes a refusal, and the node goes on. Each node here has a cap on its memory, and dies if it asks
//! for more.

use std::io::{Write, stderr};

use bytes::Bytes;
use channel_config::Shape;
use channel_config::author::{Draft, Organization, Section};
use channel_config::tree::Policy;
use fabric_protos::common::policy::PolicyType;
use fabric_protos::common::signature_policy::{NOutOf, Type};
use fabric_protos::common::{SignaturePolicy, SignaturePolicyEnvelope};
use fabric_protos::msp::FabricMspConfig;
use fabric_protos::orderer::BatchSize;
use futures_util::StreamExt;
use futures_util::future::join_all;
use futures_util::stream::FuturesUnordered;
use msp::issue::{self, Source};
use network_tests::{Channel, Network, Node, PATIENCE, block_on, eventually};
use prost::Message;
use tonic::{Code, Status};

use crate::link::Caller;
use crate::raw::{BROADCAST, Call, Connection, HEALTH};
use crate::refusal;

const MB: usize = 1 << 20;
/// Of address space that can be written, which is well above what is in use.
const CAP_KB: u64 = 1536 << 10;

fn capped(size: usize) -> Network {
    let network = Network::write(Shape::Bft, size, 0);
    network.nodes.iter().for_each(|node| node.limit("-d", CAP_KB));
    network
}

#[track_caller]
fn assert_peak_below(node: &Node, megabytes: u64) {
    match node.usage() {
        Some(usage) => assert!(usage.peak_mb < megabytes, "{usage:?}"),
        // Not `eprintln`, which a passing test keeps to itself.
        None => stderr().write_all(b"######## SKIPPED: the check of peak memory: no /proc ########\n").unwrap(),
    }
}

/// Waits until `count` of the calls have ended, and keeps the others open until `meanwhile` has run.
fn ends_of(calls: Vec<Call>, count: usize, meanwhile: impl FnOnce()) -> Vec<Status> {
    let mut calls: FuturesUnordered<_> = calls.into_iter().map(Call::end).collect();
    let ended = block_on(async { tokio::time::timeout(PATIENCE, calls.by_ref().take(count).collect()).await });
    meanwhile();
    ended.expect("the node refuses")
}

#[track_caller]
fn assert_exhausted(ends: &[Status], cause: &str) {
    let other = ends.iter().find(|end| end.code() != Code::ResourceExhausted || !end.message().contains(cause));
    assert!(!ends.is_empty() && other.is_none(), "{other:?}");
}

/// Opens `count` Broadcast streams, on as many connections as that takes.
fn broadcasts(channel: &Channel, node: &Node, count: usize, send: impl Fn(&mut Call)) -> Vec<Call> {
    block_on(async {
        let mut calls = Vec::new();
        while calls.len() < count {
            let connection = Connection::open(node, &channel.transport).await.unwrap();
            for _ in 0..4000.min(count - calls.len()) {
                calls.push(connection.call(BROADCAST).await);
            }
        }
        calls.iter_mut().for_each(send);
        calls
    })
}

#[test]
fn messages_too_long_or_too_many_are_refused() {
    let network = capped(1);
    let (channel, node) = (network.launch(), &network.nodes[0]);
    let order = || _ = channel.order([node]);

    let giants = broadcasts(&channel, node, 10, |call| call.begin(u32::MAX, Bytes::new()));
    assert_exhausted(&ends_of(giants, 10, order), "exceeds the limit");

    let probes = block_on(async {
        let connection = Connection::open(node, &channel.transport).await.unwrap();
        join_all((0..1000).map(|_| connection.call(HEALTH))).await
    });
    let probes = probes.into_iter().map(|mut probe| {
        probe.begin(4 * MB as u32, Bytes::new());
        probe
    });
    assert!(ends_of(probes.collect(), 1000, order).iter().all(|end| end.code() == Code::OutOfRange));

    // They claim 4 GB. At most 25 fit in the budget with what they have sent.
    let start = Bytes::from(vec![0; 20 * MB]);
    let unfinished = broadcasts(&channel, node, 40, |call| call.begin(100 * MB as u32, start.clone()));
    assert_exhausted(&ends_of(unfinished, 10, order), "too many messages");

    let unfinished = broadcasts(&channel, node, 30_000, |call| call.begin(64 << 10, start.slice(..1)));
    assert_exhausted(&ends_of(unfinished, 20_000, order), "too many messages");
}

#[test]
fn streams_past_the_limit_are_refused_and_shut_nobody_out() {
    let network = capped(1);
    let (channel, node) = (network.launch(), &network.nodes[0]);
    let idle = broadcasts(&channel, node, 36_000, |_| {});
    assert_exhausted(&ends_of(idle, 3000, || _ = channel.order([node])), "too many open streams");
}

#[test]
fn connections_past_the_limit_are_closed_and_leave_files_for_the_ledger() {
    let network = capped(1);
    network.nodes[0].limit("-n", 300);
    let (channel, node) = (network.launch(), &network.nodes[0]);
    let open = || block_on(Connection::open(node, &channel.transport));
    let mut held: Vec<_> = (0..400).filter_map(|_| open().ok()).collect();
    assert!((90..=100).contains(&held.len()), "{} are open", held.len());
    assert!(node.log().contains("the limit of 100 connections is reached"));
    crate::await_log(node, "raise the limit on open files");
    held.truncate(80);
    eventually("a free place", open);
    channel.order([node]);
}

#[test]
fn readers_that_stop_hold_little_and_keep_no_block_from_another() {
    let network = capped(1);
    let (channel, node) = (network.launch(), &network.nodes[0]);
    channel.submit(node, vec![1; 8 * MB]);
    channel.order([node]);
    let _stalled = channel.stalled_readers(node, 250);
    channel.submit(node, (0..3 * MB).map(|index| (index % 251) as u8).collect::<Vec<_>>());
    channel.order([node]);
    assert_peak_below(node, 256);
}

#[test]
fn one_identity_cannot_hold_any_number_of_deliver_requests() {
    let network = capped(1);
    let (channel, node) = (network.launch(), &network.nodes[0]);
    channel.order([node]);
    let height = || channel.call(node, async |orderer| orderer.height(&channel.user).await);
    let stalled = channel.stalled_readers(node, 1024);
    assert_eq!(refusal(height()).0, 503);
    channel.order([node]);
    drop(stalled);
    eventually("a free seat", || Ok(height()?));
}

#[test]
fn a_config_too_large_or_too_deep_is_refused() {
    let network = capped(1);
    let mut genesis = network.genesis("demo");
    genesis.batch_size.absolute_max_bytes = 99 * MB as u32;
    network.nodes[0].start();
    let (channel, node) = (network.found(&genesis.draft()), &network.nodes[0]);
    let (_, config) = channel.config(node);
    let refused = |cause: &str, edit: &dyn Fn(&mut Draft)| {
        let update = network.approve(&config, |draft| {
            edit(draft);
            draft
        });
        let (status, info) = refusal(channel.broadcast(node, &update));
        assert!(status == 400 && info.contains(cause), "expected {cause:?}, and got {status}: {info}");
    };

    refused("16777216", &|draft| _ = draft.set_value(&["Application"], "Large", &vec![0_u8; 17 * MB]));
    refused("nests groups", &|draft| _ = draft.group(&["Application"; 20]));
    refused("elements", &|draft| (0..40_000).for_each(|name| _ = draft.group(&["Application", &name.to_string()])));
    refused("nested more than", &|draft| _ = draft.set_policy(&["Application"], "Deep", deep_policy(40)));
    refused("chain of more than", &|draft| _ = draft.add_organization(Section::Application, &long_chain(20)));
    channel.order([node]);
}

fn deep_policy(depth: usize) -> Policy {
    let around = |rules| SignaturePolicy { r#type: Some(Type::NOutOf(NOutOf { n: 1, rules })) };
    let rule = (0..depth).fold(around(Vec::new()), |inner, _| around(vec![inner]));
    let value = SignaturePolicyEnvelope { rule: Some(rule), ..Default::default() }.encode_to_vec();
    Policy { type_: PolicyType::Signature.into(), value, ..Default::default() }
}

fn long_chain(length: usize) -> Organization {
    let organization = issue::Organization::new("LongMSP", "example.org", Source::Random).unwrap();
    let mut msp = organization.config();
    let mut definition = FabricMspConfig::decode(&*msp.config).unwrap();
    (0..length).fold(organization.ca, |parent, number| {
        let child = parent.intermediate(&format!("ca{number}")).unwrap();
        definition.intermediate_certs.push(child.credential().certificate_pem.clone().into());
        child
    });
    msp.config = definition.encode_to_vec().into();
    Organization { name: "Long".into(), msp }
}

#[test]
fn a_faulty_consenter_cannot_fill_the_memory_of_another() {
    let network = capped(4);
    let channel = network.launch();
    let (faulty, others) = network.nodes.split_last().unwrap();
    channel.order(&network.nodes);
    faulty.kill();

    let caller = Caller::node(&network, faulty);
    let start = Bytes::from(vec![0; 40 * MB]);
    let links = (0..=16).map(|connection| {
        block_on(async {
            let mut link = caller.greet(&others[0], &channel, connection).await;
            link.begin(120 * MB as u32, start.clone());
            link
        })
    });
    ends_of(links.collect(), 12, || _ = channel.order(others));
    assert!(others[0].log().contains("Closed a link that broke the protocol"));
    assert_peak_below(&others[0], 400);
}

#[test]
fn the_largest_transaction_is_ordered_and_survives_a_restart() {
    let network = capped(4);
    let mut genesis = network.genesis("demo");
    genesis.batch_size = BatchSize { absolute_max_bytes: 99 * MB as u32, ..genesis.batch_size };
    network.nodes.iter().for_each(|node| node.start());
    let channel = network.found(&genesis.draft());
    channel.submit(&network.nodes[0], vec![7; 99 * MB - 2000]);
    channel.verify(&network.nodes[..1]);
    network.nodes.iter().for_each(|node| node.kill());
    network.nodes.iter().for_each(|node| node.start());
    channel.order(&network.nodes);
}
