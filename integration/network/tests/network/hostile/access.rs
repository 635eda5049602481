//! The cluster port gives a caller that is no consenter nothing that Deliver and Broadcast would refuse it.

use anyhow::ensure;
use chain::Message;
use channel_config::Shape;
use channel_config::author::{self, Draft, Section, Signatory, Stamp, sign_update};
use msp::issue::{Credential, Organization, Role, Source};
use network_tests::{Channel, Key, Network, Node, eventually};
use time::{Duration, OffsetDateTime};
use tonic::{Code, Status};

use super::forward;
use crate::link::{BODIES, Caller, Link, VOTES};

/// Long enough to open a link on a slow machine, and the tests try again if it was not.
const SHORT_LIFE: Duration = Duration::seconds(3);

/// An application organization whose CA the test holds, and one of its clients.
struct Guests {
    organization: Organization,
    client: Credential,
}

impl Guests {
    fn admit(network: &Network, channel: &Channel) -> Self {
        let organization = Organization::new("GuestMSP", "guest.example.org", Source::Random).unwrap();
        let definition = author::Organization { name: "Guest".into(), msp: organization.config() };
        network.update(channel, &network.nodes[0], |draft| draft.add_organization(Section::Application, &definition));
        Self { client: organization.ca.member("client", Some(Role::Client)).unwrap(), organization }
    }

    fn revoke_client(&self, node: &Node, channel: &Channel) {
        let msp = self.organization.config_revoking(&[&self.client]).unwrap();
        let (_, config) = channel.config(node);
        let mut draft = Draft::of(&config);
        draft.replace_msp(Section::Application, &author::Organization { name: "Guest".into(), msp });
        let admin = self.organization.signer("admin", Role::Admin).unwrap();
        let stamp = Stamp { nonce: [0; 24], unix_time: OffsetDateTime::now_utc().unix_timestamp() };
        let update = sign_update(&draft.update(), &[Signatory::from(&admin)], &Signatory::from(&admin), stamp);
        channel.broadcast(node, &update).unwrap();
        channel.await_config(node, config.sequence() + 1);
    }

    /// The client, with a certificate that expires this long from now.
    fn caller(&self, network: &Network, life: Duration) -> Caller {
        let not_after = (OffsetDateTime::now_utc() + life).unix_timestamp();
        let credential = self.organization.ca.renew_until(&self.client, not_after).unwrap();
        Caller::client(network, &credential.signer(&self.organization.msp_id).unwrap())
    }
}

/// Both of a caller's lanes to one node.
struct Links {
    votes: Link,
    bodies: Link,
}

impl Links {
    fn open(caller: &Caller, node: &Node, channel: &Channel) -> Self {
        let [bodies, votes] = [BODIES, VOTES].map(|connection| caller.link(node, channel, connection).unwrap());
        Self { votes, bodies }
    }

    fn ask_for_blocks(&mut self, first: u64) {
        self.votes.send(&Message::NeedBlocks { first });
        self.votes.ping();
    }

    /// The numbers of the blocks in the next answer.
    fn blocks(&mut self) -> Vec<u64> {
        match self.bodies.receive().unwrap() {
            Message::Blocks { first, blocks, .. } => (first..).take(blocks.len()).collect(),
            other => panic!("expected blocks, and got {other:?}"),
        }
    }
}

#[track_caller]
fn assert_denied(status: Option<Status>, cause: &str) {
    let status = status.expect("the node should have refused the link");
    assert!(status.code() == Code::PermissionDenied && status.message().contains(cause), "{status:?}");
}

#[test]
fn an_expired_client_is_refused_unless_expiry_is_not_checked() {
    let (network, channel) = Network::running(Shape::Bft, 1);
    let (node, guests) = (&network.nodes[0], Guests::admit(&network, &channel));
    let expired = guests.caller(&network, -Duration::SECOND);
    assert_denied(expired.link(node, &channel, VOTES).err(), "expired");

    node.kill();
    node.set("ORDERER_GENERAL_AUTHENTICATION_NOEXPIRATIONCHECKS", "true");
    node.start();
    channel.order([node]);
    let mut links = Links::open(&expired, node, &channel);
    links.ask_for_blocks(1);
    assert_eq!(links.blocks(), [1]);
}

#[test]
fn a_readers_link_ends_when_its_certificate_expires() {
    let (network, channel) = Network::running(Shape::Bft, 1);
    let (node, guests) = (&network.nodes[0], Guests::admit(&network, &channel));
    let link = eventually("a link", || Ok(guests.caller(&network, SHORT_LIFE).link(node, &channel, VOTES)?));
    assert_denied(Some(link.end()), "expired");
}

#[test]
fn a_readers_link_ends_with_maintenance_mode_and_with_its_revocation() {
    let (network, channel) = Network::running(Shape::Raft, 1);
    let (node, guests) = (&network.nodes[0], Guests::admit(&network, &channel));
    let reader = Caller::client(&network, &guests.client.signer(&guests.organization.msp_id).unwrap());
    let is_shut_out_by = |update: &dyn Fn()| {
        let mut link = reader.link(node, &channel, VOTES).unwrap();
        link.ping();
        update();
        link.end();
        assert_denied(reader.link(node, &channel, VOTES).err(), "reader");
    };
    is_shut_out_by(&|| _ = network.update(&channel, node, |draft| draft.set_maintenance(true)));
    network.update(&channel, node, |draft| draft.set_maintenance(false));
    is_shut_out_by(&|| guests.revoke_client(node, &channel));
}

#[test]
fn a_consenter_is_heard_though_its_certificate_has_expired() {
    let (network, channel) = Network::running(Shape::Bft, 4);
    let lapsed = &network.nodes[3];
    lapsed.kill();
    lapsed.renew(Key::Same, OffsetDateTime::now_utc() - Duration::SECOND);
    lapsed.set("ORDERER_GENERAL_AUTHENTICATION_NOEXPIRATIONCHECKS", "true");
    lapsed.start();
    // No quorum is left without it.
    network.nodes[2].kill();
    channel.order(&network.nodes[..2]);
}

#[test]
fn an_expired_former_consenter_reads_up_to_its_removal_and_no_further() {
    let (network, channel) = Network::running(Shape::Bft, 2);
    let (node, leaver) = (&network.nodes[0], &network.nodes[1]);
    let removal = network.set_consenters(&channel, node, &network.nodes[..1]).header.unwrap().number;
    leaver.kill();
    leaver.renew(Key::Same, OffsetDateTime::now_utc() - Duration::SECOND);
    for _ in 0..2 {
        channel.order([node]);
        let mut links = Links::open(&Caller::node(&network, leaver), node, &channel);
        links.ask_for_blocks(removal + 1);
        links.ask_for_blocks(removal);
        assert_eq!(links.blocks(), [removal]);
        // It must find the limit in its ledger too.
        node.kill();
        node.start();
    }
}

#[test]
fn a_removed_consenter_hands_over_its_requests_though_its_organization_is_gone() {
    let (network, channel) = Network::running(Shape::Bft, 4);
    let (leaver, others) = network.nodes.split_last().unwrap();
    channel.order(&network.nodes);
    // It acknowledges these alone, and is away while it is removed.
    others.iter().for_each(|node| node.kill());
    (0..20).for_each(|_| _ = channel.submit(leaver, vec![7; 500_000]));
    leaver.kill();
    others.iter().for_each(|node| node.start());
    network.update(&channel, &others[0], |draft| {
        let consenters: Vec<_> = others.iter().map(Node::consenter).collect();
        draft.set_consenters(&consenters).remove_organization(Section::Orderer, &leaver.organization().name)
    });

    leaver.start();
    channel.verify(others);
    leaver.await_standing(channel.name(), "follower", 0);
}

#[test]
fn a_follower_gives_a_reader_no_blocks() {
    let network = Network::write(Shape::Bft, 1, 1);
    let (channel, follower) = (network.launch(), &network.nodes[1]);
    let organization = follower.organization();
    network.update(&channel, &network.nodes[0], |draft| {
        draft.add_organization(Section::Orderer, &organization).set_consenters(&[network.nodes[0].consenter()])
    });
    follower.start();
    follower.join(&channel.genesis);
    follower.await_standing(channel.name(), "follower", channel.order(network.founders()));
    let mut links = Links::open(&Caller::client(&network, channel.user.signer()), follower, &channel);
    links.ask_for_blocks(2);

    // The first answer is to what the reader asks once the node is a consenter.
    network.set_consenters(&channel, &network.nodes[0], &network.nodes);
    channel.order(&network.nodes);
    links.ask_for_blocks(1);
    assert_eq!(links.blocks(), [1]);
}

#[test]
fn a_valid_envelope_that_a_reader_forwards_is_not_ordered() {
    let (network, channel) = Network::running(Shape::Bft, 4);
    channel.order(&network.nodes);
    let (reader, smuggled) = (Caller::client(&network, channel.user.signer()), channel.user.transaction("hi".into()));
    for node in &network.nodes {
        let mut link = reader.link(node, &channel, VOTES).unwrap();
        link.send(&forward(&smuggled.envelope));
        link.ping();
    }

    channel.order(&network.nodes);
    eventually("every request that a node holds to be ordered", || {
        ensure!(network.nodes.iter().all(|node| node.metric("mir_pending_requests") == Some(0.)), "some are pending");
        Ok(())
    });
    let mut is_ordered = false;
    channel
        .read(&network.nodes[0], 1, |block| is_ordered |= block.entries().contains(smuggled.envelope.bytes()))
        .unwrap();
    assert!(!is_ordered, "the envelope was ordered without Broadcast");
}
