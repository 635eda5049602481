//! Updates that involve an Idemix organization.

use msp::idemix_samples::{self, Holder};
use prost::Message;

use super::*;
use crate::author::Section;
use crate::tree::ConfigEnvelope;
use crate::update::MAX_IDEMIX_SIGNATURES;
use crate::wire;

fn anonymous(has_keys: bool) -> Organization {
    let msp = idemix_samples::organization(|it| it.ipk.truncate(if has_keys { usize::MAX } else { 0 }));
    Organization { name: "anon".into(), msp }
}

#[test]
fn new_keys_must_be_valid_except_in_a_batch_that_the_first_release_judges_too() {
    let config = channel(Shape::Raft);
    let [sound, keyless] = [true, false].map(|has_keys| {
        signed(&update_of(&config, |it| it.add_organization(Section::Application, &anonymous(has_keys))), &admins())
    });
    assert_refused(config.propose(&keyless), "issuer public key");

    let mut claimed: ConfigEnvelope = wire::decode(&config.propose(&sound).unwrap().config_envelope).unwrap();
    let root = claimed.config.mut_or_insert_default().channel_group.mut_or_insert_default();
    let group = root.groups.get_mut("Application").unwrap().groups.get_mut("anon").unwrap();
    group.values.get_mut("MSP").unwrap().value = anonymous(false).msp.encode_to_vec();
    claimed.last_update = keyless.bytes().to_vec();
    assert_refused(config.verify(&wire::encode(&claimed)), "issuer public key");
    config.verify_without_idemix(&wire::encode(&claimed)).unwrap();
}

#[test]
fn an_update_has_few_idemix_signatures() {
    let config = channel_with(Shape::Raft, |draft| _ = draft.add_organization(Section::Application, &anonymous(true)));
    let (update, holder) = (update_of(&config, |draft| draft.set_maintenance(true)), Holder::named("member"));
    let propose = |count| {
        let padding = (0..count).map(|_| Signatory::new(holder.serialized(), |_| "bad".into()));
        let signatories: Vec<_> = admins().into_iter().map(Signatory::from).chain(padding).collect();
        config.propose(&sign_update(&update, &signatories, &signatories[0], Stamp::default()))
    };
    propose(MAX_IDEMIX_SIGNATURES).unwrap();
    assert_refused(propose(MAX_IDEMIX_SIGNATURES + 1), "signatures of Idemix members");
}
