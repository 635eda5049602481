//! What must hold for any update.

use std::collections::{BTreeMap, BTreeSet};

use super::*;
use crate::generator::{Expect, Generator};
use crate::tree::ConfigGroup;
use crate::update::Element;

const SEEDS: u64 = 6;
const CASES_PER_SEED: usize = 100;

#[test]
fn generated_updates_get_their_verdicts_and_every_node_reaches_the_same_config() {
    let mut outcomes = BTreeSet::new();
    for seed in 0..SEEDS {
        let mut config = channel(SHAPES[seed as usize % 2]);
        let mut generator = Generator::new(&CAST, seed);
        for step in 0..CASES_PER_SEED {
            let case = generator.case(&config);
            let context = format!("seed {seed}, step {step}, {}", case.name);
            let result = config.propose(&case.envelope);
            outcomes.insert((case.expect, result.is_ok()));
            if case.expect != Expect::Unknown {
                assert_eq!(result.is_ok(), case.expect == Expect::Accepted, "{context}: {:?}", result.err());
            }
            let Ok(proposed) = result else { continue };
            let next = proposed.config;

            let verified = config.verify(&proposed.config_envelope).expect(&context);
            assert_eq!((verified.config.tree(), &verified.last_update), (next.tree(), &case.envelope), "{context}");
            let reloaded =
                ChannelConfig::from_envelope(&config_transaction(&proposed.config_envelope)).expect(&context);
            assert_eq!(reloaded.tree(), next.tree(), "{context}");
            assert_eq!(next.sequence(), config.sequence() + 1, "{context}");
            assert_versions_track_changes(&config.tree().channel_group, &next.tree().channel_group, &context);
            if next.tree().channel_group != config.tree().channel_group && case.expect == Expect::Accepted {
                assert!(next.propose(&case.envelope).is_err(), "{context}: accepted twice");
            }
            config = reloaded;
        }
    }
    assert_eq!(outcomes.len(), 5, "some kind of outcome never came up: {outcomes:?}");
}

/// An element stays just as it was, or takes the next version. A new one has version 0.
fn assert_versions_track_changes(old: &ConfigGroup, new: &ConfigGroup, context: &str) {
    fn members<T: Element>(old: &BTreeMap<String, T>, new: &BTreeMap<String, T>, same: fn(&T, &T) -> bool) -> bool {
        new.iter().all(|(name, after)| match old.get(name) {
            Some(before) => same(before, after) || after.stamp().version == before.stamp().version + 1,
            None => after.stamp().version == 0,
        })
    }
    let same_group = |a: &ConfigGroup, b: &ConfigGroup| {
        (a.version, &a.mod_policy, &a.special_fields) == (b.version, &b.mod_policy, &b.special_fields)
            && a.groups.keys().eq(b.groups.keys())
            && a.values.keys().eq(b.values.keys())
            && a.policies.keys().eq(b.policies.keys())
    };
    assert!(members(&old.values, &new.values, PartialEq::eq), "{context}");
    assert!(members(&old.policies, &new.policies, PartialEq::eq), "{context}");
    assert!(members(&old.groups, &new.groups, same_group), "{context}");
    for (name, group) in &new.groups {
        assert_versions_track_changes(old.groups.get(name).unwrap_or_default(), group, context);
    }
}

#[test]
fn a_seed_gives_the_same_bytes_every_time() {
    let run = || {
        let (mut config, mut generator) = (channel(Shape::Bft), Generator::new(&CAST, 7));
        let mut bytes = Vec::new();
        for _ in 0..40 {
            if let Ok(proposed) = config.propose(&generator.case(&config).envelope) {
                bytes.push(proposed.config_envelope);
                config = proposed.config;
            }
        }
        bytes
    };
    let first = run();
    assert!(!first.is_empty() && first == run());
}
