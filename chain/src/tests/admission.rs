//! What a checker lets pass in a leader's batch.

use channel_config::author::{Signatory, sign_update};
use fabric_protos::common::{ChannelHeader, HeaderType, SignatureHeader};
use fabric_protos::{RawEnvelope, block};
use mir::Kind;

use super::*;
use crate::job::is_body;

pub(super) fn envelope(signer: &Signer, header: &ChannelHeader, nonce: &'static str, data: Bytes) -> Bytes {
    let creator = SignatureHeader { creator: signer.serialized().clone(), nonce: nonce.into() };
    let payload = fabric_protos::payload(header, &creator, data);
    RawEnvelope::new(&payload, &signer.sign(&payload)).bytes().clone()
}

fn transaction(signer: &Signer, channel: &str) -> Bytes {
    let r#type = HeaderType::EndorserTransaction.into();
    envelope(signer, &ChannelHeader { r#type, channel_id: channel.into(), ..Default::default() }, "1", "data".into())
}

#[test]
fn a_transaction_must_be_a_writers_for_this_channel_and_in_canonical_form() {
    let consortium = Consortium::new(Shape::Bft);
    let client = consortium.client();
    let impostor = Organization::new("org", "org", Source::Seed(2)).unwrap().signer("client", Role::Client).unwrap();
    let with_unknown_field = [&transaction(&client, CHANNEL)[..], b"\x18\x01"].concat().into();
    let envelopes = [
        transaction(&client, CHANNEL),
        transaction(&impostor, CHANNEL),
        transaction(&client, "other"),
        with_unknown_field,
    ];
    let rules = consortium.rules_at(0);
    assert_eq!(
        envelopes.map(|it| rules.check(Kind::Ordinary, &it, &mut Verifier::at_once()).is_ok()),
        [true, false, false, false]
    );
    let mut only_admins_write = consortium.genesis.draft();
    let policies = &mut only_admins_write.group(&[]).policies;
    policies.insert("Writers".into(), policies["Admins"].clone());
    assert!(
        consortium
            .rules_of(&only_admins_write, 0)
            .check(Kind::Ordinary, &transaction(&client, CHANNEL), &mut Verifier::at_once())
            .is_err()
    );
}

#[test]
fn the_same_bytes_cut_into_other_envelopes_are_not_the_body() {
    let consortium = Consortium::new(Shape::Bft);
    let whole = transaction(&consortium.nodes[0].msp, CHANNEL);
    let (halves, whole) = ([whole.slice(..100), whole.slice(100..)], [whole]);
    let hash = block::data_hash(&whole);
    assert_eq!(block::data_hash(&halves), hash);
    assert!(is_body(&whole, hash) && !is_body(&halves, hash));
}

#[test]
fn a_config_transaction_must_have_a_nonce_and_an_orderers_header() {
    let consortium = Consortium::new(Shape::Bft);
    let (rules, admin) = (consortium.rules_at(0), consortium.organization.signer("admin", Role::Admin).unwrap());
    let admin = [Signatory::new(admin.serialized().clone(), |message| admin.sign(message))];
    let update = Draft::of(rules.config()).set_batch_timer(std::time::Duration::from_secs(1)).update();
    let genuine = rules.wrap(&sign_update(&update, &admin, &admin[0], Stamp::default())).unwrap().open().unwrap();
    let passes = |header: &ChannelHeader, nonce| {
        rules
            .check(
                Kind::Config,
                &envelope(&consortium.nodes[0].msp, header, nonce, genuine.data.clone()),
                &mut Verifier::at_once(),
            )
            .is_ok()
    };
    assert!(passes(&genuine.channel_header, "1"));
    assert!(!passes(&genuine.channel_header, ""));
    assert!(!passes(&ChannelHeader { epoch: 1, ..genuine.channel_header.clone() }, "1"));
}
