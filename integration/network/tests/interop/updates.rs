//! Generated config updates get the same verdicts, and yield the same configs, from the stock orderer and from ours.

use std::collections::BTreeMap;
use std::fs;

use channel_config::author::{self, Draft, Organization, Section};
use channel_config::generator::{Case, Cast, Expect, Generator, Member};
use channel_config::tree::Config;
use channel_config::{ChannelConfig, Shape};
use commands::client::Error;
use msp::Role;
use msp::issue::{self, Source};
use network_tests::{Channel, Network, Node, eventually, node_program};

use crate::stock;

/// For each shape, not counting those that only we refuse.
const COMPARED: usize = 150;
/// Stock Raft's refusals while it has yet to hear from the other nodes. They are no verdict on an update.
const NOT_READY: [&str; 2] = ["no Raft leader", "nodes are alive"];

#[derive(Debug)]
enum Verdict {
    Accepted(Config),
    Refused { status: i32, info: String },
}

fn agree_on_generated_updates(shape: Shape) {
    let seed = std::env::var("SEED").map_or(1, |seed| seed.parse().expect("SEED is a number"));
    let network = Network::write(shape, 4, 1);
    let (nodes, cast) = (network.founders(), cast(&network));
    for node in nodes {
        node.set_program(&stock::program("orderer"));
        node.start();
    }
    let channel = network.found(&genesis(&network, &cast));

    // The consenters' addresses are part of the config, so the two networks take turns.
    let (mut generator, mut cases, mut compared) = (Generator::new(&cast, seed), Vec::new(), 0);
    let mut config = channel.config(&nodes[0]).1;
    while compared < COMPARED {
        let case = generator.case(&config);
        // The stock orderer would commit these, and halt.
        let verdict = (case.expect != Expect::RefusedOnlyHere).then(|| judge(&channel, nodes, &case, &mut config));
        if matches!(verdict, Some(Verdict::Accepted(_))) {
            stock::settle(&channel, nodes, &nodes[0]);
        }
        compared += usize::from(verdict.is_some());
        cases.push((case, verdict));
    }

    for node in nodes {
        node.kill();
        fs::remove_dir_all(node.data()).unwrap();
        node.set_program(&node_program());
        node.start();
    }
    let channel = network.join(channel.genesis);
    let (mut config, mut tally) = (channel.config(&nodes[0]).1, BTreeMap::<_, usize>::new());
    for (number, (case, stock)) in cases.iter().enumerate() {
        let context = format!("seed {seed}, update {number}, {}", case.name);
        let kind = match (stock, judge(&channel, nodes, case, &mut config)) {
            (Some(Verdict::Accepted(stock)), Verdict::Accepted(ours)) => {
                assert!(*stock == ours, "{context}: the configs differ");
                "accepted by both"
            }
            (Some(Verdict::Refused { status, info }), Verdict::Refused { status: ours, info: our_info }) => {
                assert_eq!(*status, ours, "{context}: stock says {info:?}, and we say {our_info:?}");
                "refused by both"
            }
            (None, Verdict::Refused { .. }) => "refused only here",
            (Some(Verdict::Refused { info, .. }), _) => panic!("{context}: only stock refuses it: {info}"),
            (_, Verdict::Refused { info, .. }) => panic!("{context}: only we refuse it: {info}"),
            (None, _) => panic!("{context}: we accept it"),
        };
        *tally.entry(kind).or_default() += 1;
    }
    println!("{shape:?}, seed {seed}: {tally:?}");
    assert_eq!(tally.len(), 3, "some kind of outcome never came up");
    channel.verify(nodes);
}

#[test]
fn generated_updates_of_a_bft_channel_fare_as_with_the_stock_orderer() {
    agree_on_generated_updates(Shape::Bft);
}

#[test]
fn generated_updates_of_an_etcdraft_channel_fare_as_with_the_stock_orderer() {
    agree_on_generated_updates(Shape::Raft);
}

/// Submits the update, and if it is accepted waits for all nodes to have the config, which then replaces `config`.
fn judge(channel: &Channel, nodes: &[Node], case: &Case, config: &mut ChannelConfig) -> Verdict {
    let refusal =
        eventually(&format!("a verdict on {}", case.name), || match channel.broadcast(&nodes[0], &case.envelope) {
            Ok(()) => Ok(None),
            Err(Error::Refused { status, info, .. }) if !NOT_READY.iter().any(|text| info.contains(text)) => {
                Ok(Some((status, info)))
            }
            Err(error) => Err(error.into()),
        });
    if let Some((status, info)) = refusal {
        return Verdict::Refused { status, info };
    }
    let sequence = config.sequence() + 1;
    for node in nodes {
        *config = channel.await_config(node, sequence).1;
    }
    Verdict::Accepted(config.tree().clone())
}

fn cast(network: &Network) -> Cast {
    let member = |name: &str| {
        let issuer = issue::Organization::new(&format!("{name}MSP"), name, Source::Seed(1)).unwrap();
        let [admin, user] = [Role::Admin, Role::Client].map(|role| issuer.signer(&format!("{role:?}"), role).unwrap());
        Member { organization: Organization { name: name.to_owned(), msp: issuer.config() }, admin, user }
    };
    let first = &network.nodes[0];
    let [admin, user] = [first.layout.administrator(), first.layout.member()].map(|member| member.signer().unwrap());
    Cast {
        orderer: Member { organization: first.organization(), admin, user },
        applications: vec![member("one"), member("two")],
        guest: member("guest"),
        nodes: network.founders().iter().map(Node::consenter).collect(),
        // With the endpoint that its organization has without it, since that organization's admin signs nothing.
        spare: Some(author::Node { endpoint: Some(first.address().to_string()), ..network.nodes[4].consenter() }),
    }
}

/// The generator knows one orderer organization, so that one governs the others.
fn genesis(network: &Network, cast: &Cast) -> Draft {
    let mut draft = author::Genesis {
        application_organizations: cast.applications.iter().map(|member| member.organization.clone()).collect(),
        quorum_block_validation: false,
        ..network.genesis("demo")
    }
    .draft();
    draft.add_organization(Section::Orderer, &network.nodes[4].organization()).set_consenters(&cast.nodes);
    let admins = draft.group(&["Orderer", &cast.orderer.organization.name]).policies["Admins"].policy.clone().unwrap();
    draft.set_policy(&["Orderer"], "Admins", admins);
    draft
}
