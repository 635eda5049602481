//! Idemix clients and organizations get the same verdicts from the stock orderer and from ours.

use std::collections::BTreeMap;
use std::fs;

use bytes::Bytes;
use channel_config::Shape;
use channel_config::author::{Draft, Genesis, Organization, Section, Signatory, Stamp, sign_update};
use channel_config::tree::Policy;
use commands::client::Error;
use fabric_protos::common::msp_principal::Classification;
use fabric_protos::common::signature_policy::Type;
use fabric_protos::common::{MspPrincipal, MspRole, SignaturePolicy, SignaturePolicyEnvelope};
use fabric_protos::idemix as wire;
use fabric_protos::msp::{IdemixMspConfig, IdemixMspSignerConfig};
use msp::idemix_samples::{self, Holder, MSP_ID, sample};
use network_tests::{Channel, Network, Node, Pen, eventually, node_program, within_fields as within};
use prost::Message;

use crate::stock::{self, Peer};

const GROUP: [&str; 2] = ["Application", "anon"];

/// The status of each request, by its description.
type Verdicts = BTreeMap<String, i32>;

fn organization(change: impl FnOnce(&mut IdemixMspConfig)) -> Organization {
    Organization { name: GROUP[1].into(), msp: idemix_samples::organization(change) }
}

fn policy(kind: Classification, principal: Vec<u8>) -> Policy {
    let identities = vec![MspPrincipal { principal_classification: kind.into(), principal: principal.into() }];
    let rule = Some(SignaturePolicy { r#type: Some(Type::SignedBy(0)) });
    Policy {
        type_: 1,
        value: SignaturePolicyEnvelope { version: 0, rule, identities }.encode_to_vec(),
        ..Default::default()
    }
}

fn role(role: i32) -> Vec<u8> {
    MspRole { msp_identifier: MSP_ID.into(), role }.encode_to_vec()
}

fn plain_genesis(network: &Network, name: &str) -> Draft {
    Genesis { quorum_block_validation: false, ..network.genesis(name) }.draft()
}

/// The Idemix organization has no peer, so the other endorses alone.
fn genesis(network: &Network, name: &str) -> Draft {
    let mut draft = plain_genesis(network, name);
    let endorser = network.genesis(name).application_organizations.remove(0).name;
    let endorsement = draft.group(&["Application", &endorser]).policies["Endorsement"].policy.clone().unwrap();
    draft.add_organization(Section::Application, &organization(|_| ()));
    draft.set_policy(&["Application"], "LifecycleEndorsement", endorsement);
    draft
}

fn pen<'a>(channel: &Channel, holder: &'a Holder) -> Pen<'a> {
    Pen::new(channel.name(), holder.serialized(), |message| holder.sign(message))
}

fn status(request: impl Fn() -> Result<(), Error>) -> i32 {
    eventually("a verdict", || match request() {
        Ok(()) => Ok(200),
        Err(Error::Refused { status, .. }) if status != 503 => Ok(status),
        Err(error) => Err(error.into()),
    })
}

fn try_out(verdicts: &mut Verdicts, what: &str, channel: &Channel, node: &Node, pen: &Pen) {
    verdicts.insert(format!("Broadcast, {what}"), status(|| channel.broadcast(node, &pen.unendorsed())));
    verdicts.insert(format!("Deliver, {what}"), status(|| channel.request_genesis(node, pen)));
}

fn flipped(bytes: &[u8], position: usize) -> Bytes {
    let mut bytes = bytes.to_vec();
    bytes[position] ^= 1;
    bytes.into()
}

fn credentials(network: &Network, verdicts: &mut Verdicts) {
    let (channel, node) = (network.found(&genesis(network, "credentials")), &network.nodes[0]);
    let mut judge = |what: &str, pen: Pen| try_out(verdicts, what, &channel, node, &pen);
    for name in ["member", "admin", "foreigner", "audited"] {
        judge(name, pen(&channel, &Holder::named(name)));
    }
    let member = Holder::named("member");
    judge("another pseudonym", pen(&channel, &member.clone().with_pseudonym(1)));

    let claiming = |creator| Pen::new(channel.name(), creator, |message| member.sign(message));
    let creator = member.serialized();
    for position in (0..creator.len()).step_by(7) {
        judge(&format!("creator's byte {position}"), claiming(flipped(&creator, position)));
    }
    for position in (0..member.sign(b"").len()).step_by(7) {
        let sign = |message: &[u8]| flipped(&member.sign(message), position);
        judge(&format!("signature's byte {position}"), Pen::new(channel.name(), creator.clone(), sign));
    }

    let proof = wire::Proof::decode(member.identity.proof.clone()).unwrap();
    let with_proof = |identity: &mut wire::Identity, change: &dyn Fn(&mut wire::Proof)| {
        let mut proof = proof.clone();
        change(&mut proof);
        identity.proof = proof.encode_to_vec().into();
    };
    let changes: [&dyn Fn(&mut wire::Identity); 16] = [
        &|it| it.role = role(1).into(),
        &|it| it.role = role(2).into(),
        &|it| it.role = role(4).into(),
        &|it| it.role = role(77).into(),
        &|it| it.role.clear(),
        &|it| it.ou = within(&[2], "sales").into(),
        &|it| it.ou = within(&[2], "board").into(),
        &|it| it.nym_y = [it.nym_x.split_off(1), it.nym_y.clone()].concat().into(),
        &|it| it.nym_y = [it.nym_x.split_off(0), it.nym_y.clone()].concat().into(),
        &|it| with_proof(it, &|proof| proof.non_revocation = None),
        &|it| with_proof(it, &|proof| proof.non_revocation = Some(wire::NonRevocation { algorithm: 1 })),
        &|it| with_proof(it, &|proof| proof.revocation_epoch_pk = None),
        &|it| with_proof(it, &|proof| proof.revocation_handle = Some(Default::default())),
        &|it| with_proof(it, &|proof| proof.s_attrs.push(Bytes::new())),
        &|it| with_proof(it, &|proof| proof.c = [&[0; 40][..], &proof.c].concat().into()),
        &|it| with_proof(it, &|proof| (proof.a_prime, proof.a_bar) = (proof.a_bar.clone(), proof.a_prime.clone())),
    ];
    for (case, change) in changes.into_iter().enumerate() {
        let mut changed = member.clone();
        change(&mut changed.identity);
        judge(&format!("change {case}"), claiming(changed.serialized()));
    }
}

fn principals(network: &Network, verdicts: &mut Verdicts) {
    let unit = |name| [within(&[1], MSP_ID), within(&[2], name)].concat();
    let both =
        [(Classification::Role, role(0)), (Classification::OrganizationUnit, unit("board"))].map(|(kind, it)| {
            within(&[1], MspPrincipal { principal_classification: kind.into(), principal: it.into() }.encode_to_vec())
        });
    let principals = (0..5).map(|number| (Classification::Role, role(number))).chain([
        (Classification::OrganizationUnit, unit("sales")),
        (Classification::Identity, Holder::named("member").serialized().into()),
        (Classification::Anonymity, vec![]),
        (Classification::Anonymity, vec![8, 1]),
        (Classification::Combined, both.concat()),
    ]);
    for (case, (kind, principal)) in principals.enumerate() {
        let (mut draft, policy) = (genesis(network, &format!("principal{case}")), policy(kind, principal));
        let channel =
            network.found(draft.set_policy(&GROUP, "Writers", policy.clone()).set_policy(&GROUP, "Readers", policy));
        for name in ["member", "admin", "foreigner"] {
            let what = format!("{name} as principal {case}");
            try_out(verdicts, &what, &channel, &network.nodes[0], &pen(&channel, &Holder::named(name)));
        }
    }
}

fn updates(network: &Network, verdicts: &mut Verdicts) {
    let (channel, node) = (network.found(&plain_genesis(network, "updates")), &network.nodes[0]);
    let credential = IdemixMspSignerConfig::decode(sample("member.credential")).unwrap();
    let definitions: [&dyn Fn(&mut IdemixMspConfig); 9] = [
        &|it| it.ipk.truncate(100),
        &|it| it.ipk = flipped(&it.ipk, 2),
        &|it| it.ipk = flipped(&it.ipk, it.ipk.len() - 40),
        &|it| it.ipk = flipped(&it.ipk, it.ipk.len() - 300),
        &|it| it.revocation_pk.clear(),
        &|it| it.revocation_pk = fs::read(node.certificate_file()).unwrap().into(),
        &|it| it.signer = Some(IdemixMspSignerConfig { role: 2, ..credential.clone() }),
        &|it| (it.signer, it.ipk) = (Some(credential.clone()), sample("foreign.issuer_key")),
        &|it| it.signer = Some(credential.clone()),
    ];
    let config = channel.config(node).1;
    for (case, change) in definitions.into_iter().enumerate() {
        let update = network.approve(&config, |it| it.add_organization(Section::Application, &organization(change)));
        verdicts.insert(format!("definition {case}"), status(|| channel.broadcast(node, &update)));
    }

    let mut draft = Draft::of(&channel.await_config(node, 1).1);
    let update = draft.set_policy(&GROUP, "Writers", policy(Classification::Role, role(1))).update();
    for name in ["foreigner", "member", "admin"] {
        let holder = Holder::named(name);
        let signatory = [Signatory::new(holder.serialized(), |message| holder.sign(message))];
        let update = sign_update(&update, &signatory, &signatory[0], Stamp::default());
        verdicts.insert(format!("update by {name}"), status(|| channel.broadcast(node, &update)));
    }
    channel.await_config(node, 2);
}

#[test]
fn valid_altered_and_foreign_credentials_fare_as_with_the_stock_orderer() {
    let [stock, ours] = [stock::program("orderer"), node_program()].map(|program| {
        let (network, mut verdicts) = (Network::write(Shape::Raft, 1, 0), Verdicts::new());
        network.nodes[0].set_program(&program);
        network.nodes[0].start();
        for requests in [credentials, principals, updates] {
            requests(&network, &mut verdicts);
        }
        verdicts
    });
    let differences: Vec<_> = stock.iter().zip(ours.values()).filter(|((_, stock), ours)| stock != ours).collect();
    assert!(differences.is_empty(), "with the stock orderer's status first: {differences:?}");
    let accepted = stock.values().filter(|status| **status == 200).count();
    println!("{} verdicts, of which {accepted} accept", stock.len());
    assert_eq!(["Broadcast, member", "Deliver, foreigner", "update by admin"].map(|it| ours[it]), [200, 403, 200]);
}

#[test]
fn a_peer_commits_an_idemix_clients_transaction_and_update() {
    for program in [stock::program("peer")].into_iter().chain(stock::peer_25()) {
        let network = Network::write(Shape::Raft, 4, 0);
        network.nodes.iter().for_each(|node| node.start());
        let (channel, nodes) = (network.found(&genesis(&network, "demo")), &network.nodes);
        let (peer, admin) = (Peer::join_as(program, &network, &channel), Holder::named("admin"));

        let write = within(&[2, 3], [within(&[1], "key"), within(&[3], "value")].concat());
        let transaction = pen(&channel, &admin).endorsed(&network.layout.peer().signer().unwrap(), &write);
        assert_eq!(status(|| channel.broadcast(&nodes[1], &transaction)), 200);
        assert_eq!(peer.verdicts(1), [true]);

        let mut draft = Draft::of(&channel.config(&nodes[2]).1);
        let update = draft.set_policy(&GROUP, "Writers", policy(Classification::Role, role(1))).update();
        let signatory = [Signatory::new(admin.serialized(), |message| admin.sign(message))];
        let update = sign_update(&update, &signatory, &signatory[0], Stamp::default());
        assert_eq!(status(|| channel.broadcast(&nodes[2], &update)), 200);
        assert_eq!(peer.verdicts(2), [true]);
        peer.await_height(channel.order(nodes));
    }
}
