//! A small consortium, and the tests that use it.

mod blocks;
mod encodings;
mod generated;
mod idemix;
mod loading;
mod refusals;
mod updates;

use std::fmt::{Debug, Display};
use std::sync::LazyLock;

use fabric_protos::RawEnvelope;
use fabric_protos::common::{ChannelHeader, HeaderType, SignatureHeader};
use msp::issue::{self, Credential, Source};
use msp::{Role, Signer};

use crate::author::{Draft, Genesis, Node, Organization, Signatory, Stamp, sign_update};
use crate::generator::{Cast, Member};
use crate::tree::ConfigUpdate;
use crate::{ChannelConfig, Shape, UpdateError};

const CHANNEL: &str = "trade";
const SHAPES: [Shape; 2] = [Shape::Bft, Shape::Raft];

static CAST: LazyLock<Cast> = LazyLock::new(|| Cast {
    orderer: member("ord"),
    applications: vec![member("org1"), member("org2")],
    guest: member("guest"),
    nodes: nodes(4),
    spare: Some(node("ord", 5)),
});

fn issuer(name: &str) -> issue::Organization {
    issue::Organization::new(&format!("{name}MSP"), name, Source::Seed(1)).unwrap()
}

fn member(name: &str) -> Member {
    let issuer = issuer(name);
    Member {
        organization: Organization { name: name.to_owned(), msp: issuer.config() },
        admin: issuer.signer("admin", Role::Admin).unwrap(),
        user: issuer.signer("user", Role::Client).unwrap(),
    }
}

fn credential(organization: &str, id: u32) -> Credential {
    issuer(organization).ca.member(&format!("node{id}"), Some(Role::Orderer)).unwrap()
}

fn node(organization: &str, id: u32) -> Node {
    let tls = issuer(organization).tls_ca.tls(&format!("node{id}"), &["127.0.0.1"]).unwrap().certificate_pem;
    Node {
        id,
        host: "127.0.0.1".to_owned(),
        port: 7000 + id as u16,
        endpoint: None,
        msp_id: format!("{organization}MSP"),
        identity: credential(organization, id).certificate_pem.into(),
        client_tls_cert: tls.clone().into(),
        server_tls_cert: tls.into(),
    }
}

fn nodes(count: u32) -> Vec<Node> {
    (1..=count).map(|id| node("ord", id)).collect()
}

fn genesis(shape: Shape) -> Genesis {
    Genesis {
        orderer_organizations: vec![CAST.orderer.organization.clone()],
        application_organizations: CAST.applications.iter().map(|member| member.organization.clone()).collect(),
        nodes: CAST.nodes.clone(),
        ..Genesis::new(CHANNEL, shape)
    }
}

fn channel(shape: Shape) -> ChannelConfig {
    channel_with(shape, |_| {})
}

/// A config as found in a chain, so without the checks of a join.
fn channel_with(shape: Shape, edit: impl FnOnce(&mut Draft)) -> ChannelConfig {
    let mut draft = genesis(shape).draft();
    edit(&mut draft);
    let entry = draft.genesis_block(Stamp::default()).data.unwrap().data.remove(0);
    ChannelConfig::from_envelope(&RawEnvelope::parse(entry).unwrap()).unwrap()
}

fn config_transaction(config_envelope: &[u8]) -> RawEnvelope {
    let header = ChannelHeader { r#type: HeaderType::Config.into(), channel_id: CHANNEL.into(), ..Default::default() };
    RawEnvelope::new(
        &fabric_protos::payload(&header, &SignatureHeader::default(), config_envelope.to_vec().into()),
        &[],
    )
}

fn admins() -> Vec<&'static Signer> {
    CAST.applications.iter().chain([&CAST.orderer, &CAST.guest]).map(|member| &member.admin).collect()
}

fn update_of(config: &ChannelConfig, edit: impl FnOnce(&mut Draft) -> &mut Draft) -> ConfigUpdate {
    edit(&mut Draft::of(config)).update()
}

fn signed(update: &ConfigUpdate, signers: &[&Signer]) -> RawEnvelope {
    let signers: Vec<_> = signers.iter().map(|&signer| Signatory::from(signer)).collect();
    sign_update(update, &signers, &(&CAST.orderer.admin).into(), Stamp::default())
}

/// Proposes an edit that all admins have signed.
fn apply(config: &ChannelConfig, edit: impl FnOnce(&mut Draft) -> &mut Draft) -> Result<ChannelConfig, UpdateError> {
    config.propose(&signed(&update_of(config, edit), &admins())).map(|proposed| proposed.config)
}

#[track_caller]
fn assert_refused<T: Debug>(result: Result<T, impl Display>, words: &str) {
    let message = result.map_err(|error| error.to_string()).unwrap_err();
    assert!(message.contains(words), "{message:?} does not say {words:?}");
}
