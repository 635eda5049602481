//! Limits, unknown fields, and bytes that no library would write.

use protobuf::Message;
use rand::{Rng, SeedableRng};

use super::*;
use crate::tree::{ConfigEnvelope, ConfigGroup, ConfigSignature, ConfigUpdateEnvelope, ConfigValue};
use crate::{MAX_CONFIG_BYTES, MAX_DEPTH, MAX_ELEMENTS, MAX_SIGNATURES, WireError, wire};

fn field(number: u32, value: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::new();
    prost::encoding::bytes::encode(number, &value.to_vec(), &mut bytes);
    bytes
}

/// A group with a member, in the map that has this field number.
fn group_with(number: u32, name: &str, member: &[u8]) -> Vec<u8> {
    field(number, &[field(1, name.as_bytes()), field(2, member)].concat())
}

fn propose(config_update: Vec<u8>, signatures: Vec<ConfigSignature>) -> Result<crate::Proposed, UpdateError> {
    let approved = ConfigUpdateEnvelope { config_update, signatures, ..Default::default() };
    channel(Shape::Bft).propose(&Signatory::from(&CAST.orderer.admin).submit(CHANNEL, &approved, Stamp::default()))
}

fn refusal_of(write_set: &[u8]) -> UpdateError {
    propose([field(1, CHANNEL.as_bytes()), field(3, write_set)].concat(), vec![]).unwrap_err()
}

#[test]
fn unknown_fields_are_kept_in_what_changes_and_nowhere_else() {
    let config = channel(Shape::Bft);
    let mut update = update_of(&config, |draft| draft.set_value(&["Orderer"], "KafkaBrokers", &()));
    let root = update.write_set.as_mut().unwrap();
    root.mut_unknown_fields().add_varint(15, 1);
    let orderer = root.groups.get_mut("Orderer").unwrap();
    orderer.mut_unknown_fields().add_varint(15, 1);
    orderer.values.values_mut().for_each(|value| value.mut_unknown_fields().add_varint(15, 1));

    let next = config.propose(&signed(&update, &admins())).unwrap().config;
    let later = apply(&next, |draft| draft.set_maintenance(true)).unwrap();
    for config in [next, later] {
        let root = &*config.tree().channel_group;
        let orderer = &root.groups["Orderer"];
        let fields = [
            root.unknown_fields(),
            orderer.unknown_fields(),
            orderer.values["KafkaBrokers"].unknown_fields(),
            orderer.values["BatchSize"].unknown_fields(),
        ];
        assert_eq!(fields.map(|fields| fields.get(15).is_some()), [false, true, true, false]);
    }
}

const IRREGULAR: [&[u8]; 4] = [b"\x7b\x08\x01\x7c", b"\x78\x81\x00", b"\x7a\x80\x00", b"\x78\x01\x7d\0\0\0\0"];

#[test]
fn an_update_that_go_would_read_differently_is_refused() {
    let values = IRREGULAR.map(|unknown| group_with(3, "Value", unknown));
    let policy_twice = group_with(4, "Policy", &[field(2, b"\x08\x01"), field(2, b"")].concat());
    for write_set in values.iter().chain([&policy_twice]) {
        assert!(matches!(refusal_of(write_set), UpdateError::Wire(WireError::Irregular(_))), "{write_set:?}");
    }
}

#[test]
fn such_a_config_in_a_chain_loads_but_no_next_config_is_guessed() {
    let root = wire::encode(&*channel(Shape::Bft).tree().channel_group);
    let contents = field(1, &field(2, &[&root, IRREGULAR[1]].concat()));
    let config = ChannelConfig::from_envelope(&config_transaction(&contents)).unwrap();
    assert_eq!(config.consenters().len(), 4);
    assert_refused(apply(&config, |draft| draft.set_maintenance(true)), "padded varint");
}

#[test]
fn deep_nesting_is_refused_without_following_it() {
    let nested = |depth| (1..depth).fold(Vec::new(), |inner, _| group_with(2, "g", &inner));
    assert!(matches!(refusal_of(&nested(MAX_DEPTH)), UpdateError::BadModPolicy { .. }));
    for depth in [MAX_DEPTH + 1, 5000] {
        assert_eq!(refusal_of(&nested(depth)), WireError::TooDeep.into());
        assert_refused(ChannelConfig::from_envelope(&config_transaction(&field(1, &field(2, &nested(depth))))), "deep");
    }
    assert!(matches!(refusal_of(&[0x7b; 1_000_000]), UpdateError::Wire(WireError::Undecodable(_))));
}

#[test]
fn an_update_past_a_limit_is_refused() {
    assert_eq!(refusal_of(&b"\x12\x00".repeat(MAX_ELEMENTS + 1)), WireError::TooManyElements.into());
    assert!(matches!(refusal_of(&vec![0; MAX_CONFIG_BYTES]), UpdateError::Wire(WireError::TooLarge(_))));
    for (count, bytes) in [(MAX_SIGNATURES + 1, 0), (MAX_SIGNATURES, 1 << 20)] {
        let refusal = propose(vec![0; bytes], vec![ConfigSignature::new(); count]).unwrap_err();
        assert_eq!(refusal, UpdateError::TooManySignatures { count, bytes });
    }
}

#[test]
fn a_config_cannot_grow_past_the_limit_in_steps() {
    let pad = |group: &mut ConfigGroup, name: &str| {
        let value = field(15, &vec![0; MAX_CONFIG_BYTES / 2]);
        group.values.insert(name.to_owned(), ConfigValue { value, mod_policy: "Admins".into(), ..Default::default() });
    };
    let config = channel_with(Shape::Bft, |draft| pad(draft.group(&[]), "Consortium"));
    let grown = apply(&config, |draft| {
        pad(draft.group(&["Orderer"]), "KafkaBrokers");
        draft
    });
    assert_refused(grown, "the limit is");
}

#[test]
fn damaged_bytes_never_pass_for_another_config() {
    let config = channel(Shape::Raft);
    let update = signed(&update_of(&config, |draft| draft.set_maintenance(true)), &[&CAST.orderer.admin]);
    let proposed = config.propose(&update).unwrap();
    let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(1);
    let mut refused = 0;
    for _ in 0..300 {
        let mut bytes = proposed.config_envelope.to_vec();
        let at = rng.random_range(0..bytes.len());
        if rng.random_ratio(1, 5) {
            bytes.truncate(at)
        } else {
            bytes[at] ^= 1 << rng.random_range(0..8)
        }
        match config.verify(&bytes) {
            Ok(_) => assert_eq!(*ConfigEnvelope::parse_from_bytes(&bytes).unwrap().config, *proposed.config.tree()),
            Err(_) => refused += 1,
        }
        if let Ok(loaded) = ChannelConfig::from_envelope(&config_transaction(&bytes)) {
            assert_eq!(loaded.channel_id(), CHANNEL);
        }
    }
    assert!(refused > 200);
}
