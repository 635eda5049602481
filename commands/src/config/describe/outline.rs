//! A whole config as facts, and the difference between two.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use channel_config::ChannelConfig;
use channel_config::names::{ADMINS, ROOT};
use channel_config::tree::ConfigGroup;
use serde::Serialize;

use super::{Fact, Facts, policies, values, words};

/// The unknown fields of one of the tree's messages, as text in a fixed order.
macro_rules! unknown_fields {
    ($message:expr) => {
        $message.special_fields.unknown_fields().iter().map(|field| format!("{field:?}")).collect::<BTreeSet<_>>()
    };
}

pub struct Outline<'a>(BTreeMap<Place<'a>, Element<'a>>);

/// Sorts a group before its members, and those before its subgroups. Its names have passed Fabric's rules.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Place<'a> {
    group: Vec<&'a str>,
    member: Member<'a>,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Member<'a> {
    Itself,
    Value(&'a str),
    Policy(&'a str),
}

struct Element<'a> {
    version: u64,
    mod_policy: &'a str,
    bytes: &'a [u8],
    facts: Vec<Fact>,
}

/// What happens to one group, value or policy.
#[derive(Debug, Serialize)]
pub struct Change {
    pub kind: Kind,
    /// Such as `value /Channel/Orderer/BatchSize`.
    pub element: String,
    pub details: Vec<Detail>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    Adds,
    Changes,
    Removes,
    /// Only the version rises, or the order or encoding of the content differs.
    Rewrites,
}

/// A fact that comes, goes or changes.
#[derive(Debug, PartialEq, Serialize)]
pub struct Detail {
    pub name: String,
    pub from: Option<String>,
    pub to: Option<String>,
}

impl<'a> Outline<'a> {
    pub fn of(config: &'a ChannelConfig) -> Self {
        let mut outline = Self(BTreeMap::new());
        outline.add_group(vec![ROOT], &config.tree().channel_group);
        outline
    }

    fn add_group(&mut self, path: Vec<&'a str>, group: &'a ConfigGroup) {
        let mut add = |member, version, mod_policy, bytes, mut facts: Facts, unknown: BTreeSet<String>| {
            if !unknown.is_empty() {
                let hash = fabric_protos::sha256_of_parts(unknown);
                facts.add("unknown fields", format_args!("SHA-256 {}", hex::encode(hash)));
            }
            let place = Place { group: path.clone(), member };
            self.0.insert(place, Element { version, mod_policy, bytes, facts: facts.0 });
        };
        add(Member::Itself, group.version, &group.mod_policy, &[], Facts::default(), unknown_fields!(group));
        for (name, value) in &group.values {
            let mut facts = Facts::default();
            values::describe(name, &value.value, &mut facts);
            add(Member::Value(name), value.version, &value.mod_policy, &value.value, facts, unknown_fields!(value));
        }
        for (name, element) in &group.policies {
            let mut facts = Facts::default();
            policies::describe(&element.policy, &mut facts);
            let unknown = &unknown_fields!(element) | &unknown_fields!(element.policy);
            add(Member::Policy(name), element.version, &element.mod_policy, &element.policy.value, facts, unknown);
        }
        for (name, subgroup) in &group.groups {
            self.add_group([&path[..], &[name]].concat(), subgroup);
        }
    }

    /// Each element, with its facts.
    pub fn elements(&self) -> impl Iterator<Item = (String, Vec<Fact>)> {
        self.0.iter().map(|(place, element)| (place.describe(), element.notable_facts()))
    }

    pub fn changes_to(&self, new: &Self) -> Vec<Change> {
        let places: BTreeSet<_> = self.0.keys().chain(new.0.keys()).collect();
        let change = |place: &Place| {
            let (kind, details) = match (self.0.get(place), new.0.get(place)) {
                (None, after) => (Kind::Adds, differences(Vec::new(), after?.notable_facts())),
                // What a removed group held goes without saying.
                (Some(_), None) if !new.0.contains_key(&place.parent()) => return None,
                (Some(before), None) => (Kind::Removes, differences(before.notable_facts(), Vec::new())),
                (Some(before), Some(after)) => match differences(before.all_facts(), after.all_facts()) {
                    details if !details.is_empty() => (Kind::Changes, details),
                    // A group's version rises with each member that comes or goes, and those are shown.
                    _ if place.member == Member::Itself && self.members(place).ne(new.members(place)) => return None,
                    _ if (before.version, before.bytes) == (after.version, after.bytes) => return None,
                    none => (Kind::Rewrites, none),
                },
            };
            Some(Change { kind, element: place.describe(), details })
        };
        places.into_iter().filter_map(change).collect()
    }

    fn members<'s>(&'s self, group: &'s Place<'a>) -> impl Iterator<Item = &'s Place<'a>> {
        let below = self.0.range(group..).map(|(place, _)| place).take_while(|it| it.group.starts_with(&group.group));
        below.filter(move |place| place.parent() == *group)
    }
}

impl Place<'_> {
    fn parent(&self) -> Self {
        let mut group = self.group.clone();
        if self.member == Member::Itself {
            group.pop();
        }
        Self { group, member: Member::Itself }
    }

    fn describe(&self) -> String {
        let group = self.group.join("/");
        match self.member {
            Member::Itself => format!("group {group}"),
            Member::Value(name) => format!("value {group}/{name}"),
            Member::Policy(name) => format!("policy {group}/{name}"),
        }
    }
}

impl Element<'_> {
    fn all_facts(&self) -> Vec<Fact> {
        [&self.facts[..], &[("mod_policy".to_owned(), words::name(self.mod_policy))]].concat()
    }

    /// Without the `mod_policy` that nearly every element has.
    fn notable_facts(&self) -> Vec<Fact> {
        if self.mod_policy == ADMINS { self.facts.clone() } else { self.all_facts() }
    }
}

/// A fact that goes and one that comes are one change, if no other of their name comes or goes.
fn differences(before: Vec<Fact>, after: Vec<Fact>) -> Vec<Detail> {
    let (gone, come) = (without(&before, &after), without(&after, &before));
    let mut by_name = HashMap::<&str, [Vec<&String>; 2]>::new();
    for (side, facts) in [&gone, &come].into_iter().enumerate() {
        facts.iter().for_each(|(name, text)| by_name.entry(name).or_default()[side].push(text));
    }
    let former =
        |name: &str| by_name.get(name).filter(|it| it[0].len() == 1 && it[1].len() == 1).map(|it| it[0][0].clone());
    let removed = gone.iter().filter(|(name, _)| former(name).is_none());
    let removed = removed.map(|(name, text)| Detail { name: name.clone(), from: Some(text.clone()), to: None });
    let others =
        come.iter().map(|(name, text)| Detail { name: name.clone(), from: former(name), to: Some(text.clone()) });
    removed.chain(others).collect()
}

/// Repeats count: a policy that names an organization twice gives it two places.
fn without<'a>(facts: &'a [Fact], others: &[Fact]) -> Vec<&'a Fact> {
    let mut spare = HashMap::<&Fact, usize>::new();
    others.iter().for_each(|fact| *spare.entry(fact).or_default() += 1);
    let mut is_matched = |fact: &Fact| spare.get_mut(fact).filter(|left| **left > 0).map(|left| *left -= 1).is_some();
    facts.iter().filter(|fact| !is_matched(fact)).collect()
}
