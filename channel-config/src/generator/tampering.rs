//! Changes to a valid update and to its signatures, with the verdict that each should get.

use fabric_protos::RawEnvelope;
use msp::Signer;
use protobuf::SpecialFields;
use rand::Rng;
use rand::seq::{IndexedRandom, IteratorRandom, SliceRandom};
use rand_chacha::ChaCha8Rng;

use super::Expect::{self, Accepted, Refused, RefusedOnlyHere, Unknown};
use super::{Cast, Member};
use crate::author::{Signatory, Stamp};
use crate::names::{ADMINS, APPLICATION};
use crate::tree::{ConfigGroup, ConfigPolicy, ConfigSignature, ConfigUpdate, ConfigUpdateEnvelope};
use crate::wire;

/// An update on its way to being signed.
pub struct Submission<'a> {
    cast: &'a Cast,
    pub update: ConfigUpdate,
    /// Follows the serialized update.
    suffix: &'static [u8],
    signers: Vec<&'a Signer>,
    /// Done to each signature.
    spoil: fn(&mut ConfigSignature),
}

impl<'a> Submission<'a> {
    pub fn new(cast: &'a Cast, update: ConfigUpdate) -> Self {
        Self { cast, update, suffix: &[], signers: members(cast).map(|member| &member.admin).collect(), spoil: |_| {} }
    }

    pub fn sign(self, channel_id: &str, stamp: Stamp) -> RawEnvelope {
        let config_update = [&wire::encode(&self.update), self.suffix].concat();
        let mut signatures: Vec<_> =
            self.signers.iter().map(|&signer| Signatory::from(signer).approve(&config_update, stamp)).collect();
        signatures.iter_mut().for_each(self.spoil);
        let approved = ConfigUpdateEnvelope { config_update, signatures, ..Default::default() };
        Signatory::from(&self.cast.orderer.admin).submit(channel_id, &approved, stamp)
    }

    fn write_set(&mut self) -> &mut ConfigGroup {
        self.update.write_set.mut_or_insert_default()
    }

    /// An element that the update changes.
    fn changed(&mut self) -> Parts<'_> {
        first_change(&self.update.read_set, self.update.write_set.mut_or_insert_default())
    }
}

fn members(cast: &Cast) -> impl Iterator<Item = &Member> {
    cast.applications.iter().chain([&cast.orderer, &cast.guest])
}

/// What a group, a value and a policy all have.
struct Parts<'a> {
    version: &'a mut u64,
    mod_policy: &'a mut String,
    special_fields: &'a mut SpecialFields,
}

macro_rules! parts {
    ($element:expr) => {{
        let element = $element;
        Parts {
            version: &mut element.version,
            mod_policy: &mut element.mod_policy,
            special_fields: &mut element.special_fields,
        }
    }};
}

/// In a computed update, a group that keeps its version lists only what leads to a change.
fn first_change<'a>(read: &ConfigGroup, write: &'a mut ConfigGroup) -> Parts<'a> {
    if read.version != write.version {
        return parts!(write);
    }
    if let Some(value) = write.values.values_mut().next() {
        return parts!(value);
    }
    if let Some(policy) = write.policies.values_mut().next() {
        return parts!(policy);
    }
    let (name, group) = write.groups.iter_mut().next().expect("the update changes something");
    first_change(&read.groups[name], group)
}

/// Field numbers below 6 are known, but not with these wire types.
fn add_unknown_field(fields: &mut SpecialFields, rng: &mut ChaCha8Rng) {
    let fields = fields.mut_unknown_fields();
    match rng.random_range(0..4) {
        0 => fields.add_varint(rng.random_range(6..20), rng.random()),
        1 => fields.add_length_delimited(rng.random_range(20..1 << 29), rng.random::<[u8; 3]>().to_vec()),
        2 => fields.add_fixed32(1, rng.random()),
        _ => fields.add_fixed64(2, rng.random()),
    }
}

fn new_policy(version: u64) -> ConfigPolicy {
    ConfigPolicy { version, mod_policy: ADMINS.to_owned(), ..Default::default() }
}

type Tamper = fn(&mut Submission, &mut ChaCha8Rng);

pub const ALL: &[(&str, Expect, Tamper)] = &[
    ("with an unknown field", Accepted, |s, rng| add_unknown_field(s.changed().special_fields, rng)),
    ("with an unknown field at the root", Accepted, |s, rng| add_unknown_field(&mut s.write_set().special_fields, rng)),
    ("with a new policy in an unchanged group", Accepted, |s, _| {
        s.write_set().policies.insert("Orphan".to_owned(), new_policy(0));
    }),
    ("with isolated data", Accepted, |s, _| {
        s.update.isolated_data.insert("key".to_owned(), vec![1]);
    }),
    ("with spare signatures", Accepted, |s, rng| {
        s.signers.extend(members(s.cast).flat_map(|member| [&member.admin, &member.user]));
        s.signers.shuffle(rng);
    }),
    ("signed by some admins", Unknown, |s, rng| s.signers.retain(|_| rng.random())),
    ("signed by one admin thrice", Unknown, |s, rng| {
        s.signers = vec![s.signers[rng.random_range(0..s.signers.len())]; 3]
    }),
    ("unsigned", Refused, |s, _| s.signers.clear()),
    ("signed by users", Refused, |s, _| s.signers = members(s.cast).map(|member| &member.user).collect()),
    ("with forged signatures", Refused, |s, _| s.spoil = |entry| entry.signature.reverse()),
    ("with broken signature headers", Refused, |s, _| s.spoil = |entry| entry.signature_header.push(0xff)),
    ("for another channel", Refused, |s, _| s.update.channel_id.push('x')),
    ("from a stale config", Refused, |s, _| s.update.read_set.mut_or_insert_default().version += 1),
    ("without a read set", Refused, |s, _| s.update.read_set.clear()),
    ("without a write set", Refused, |s, _| s.update.write_set.clear()),
    ("skipping a version", Refused, |s, _| *s.changed().version += 1),
    ("with a bad mod_policy", Refused, |s, rng| {
        *s.changed().mod_policy =
            ["", "/", "Admins/", "//Admins", "Org_1/Admins", ".."][rng.random_range(0..6)].to_owned();
    }),
    ("with a bad name", Refused, |s, rng| {
        let name = ["", ".", "a/b", "a b", "é", &"x".repeat(250)][rng.random_range(0..6)].to_owned();
        s.write_set().policies.insert(name, new_policy(0));
    }),
    ("with a new element at version 1", Refused, |s, _| {
        s.write_set().policies.insert("Orphan".to_owned(), new_policy(1));
    }),
    ("with a field that is cut short", Refused, |s, _| s.suffix = b"\x2a\x05\x0a\x01k"),
    ("with isolated data under a key that is not text", Refused, |s, _| s.suffix = b"\x2a\x03\x0a\x01\xff"),
    ("with its write set in two parts", RefusedOnlyHere, |s, _| s.suffix = b"\x1a\x00"),
];

/// Makes up to three random changes to the guest's group, in the read set or the write set.
pub fn scramble_guest(submission: &mut Submission, rng: &mut ChaCha8Rng) {
    const MOD_POLICIES: &[&str] = &[
        "",
        "Admins",
        "Readers",
        "Extra",
        "Absent",
        "/Channel/Admins",
        "/Channel.Admins",
        "/Admins",
        "/Channel/Application/Admins",
    ];
    for _ in 0..rng.random_range(0..=3) {
        let set =
            if rng.random_ratio(1, 4) { &mut submission.update.read_set } else { &mut submission.update.write_set };
        let application = set.mut_or_insert_default().groups.get_mut(APPLICATION);
        let Some(guest) = application.and_then(|group| group.groups.get_mut(&submission.cast.guest.organization.name))
        else {
            continue;
        };
        let name = guest.values.keys().chain(guest.policies.keys()).choose(rng).cloned().filter(|_| rng.random());
        let name = name.unwrap_or_default();
        if rng.random_ratio(1, 5) {
            guest.values.remove(&name);
            guest.policies.remove(&name);
            continue;
        }
        let element = match (guest.values.get_mut(&name), guest.policies.get_mut(&name)) {
            (Some(value), _) => parts!(value),
            (_, Some(policy)) => parts!(policy),
            _ => parts!(&mut *guest),
        };
        match rng.random_range(0..5) {
            0 => *element.version += 1,
            1 => *element.version = element.version.saturating_sub(1),
            2 => add_unknown_field(element.special_fields, rng),
            _ => *element.mod_policy = MOD_POLICIES.choose(rng).copied().unwrap_or_default().to_owned(),
        }
    }
}
