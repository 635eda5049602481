//! A config's policies, compiled, with every reference between them resolved.

use std::collections::BTreeMap;
use std::sync::Arc;

use fabric_protos::common::ImplicitMetaPolicy;
use fabric_protos::common::implicit_meta_policy::Rule as MetaRule;
use fabric_protos::common::policy::PolicyType;
use msp::{Identity, MspSet, SignaturePolicy};
use prost::Message;

use crate::error::ConfigError;
use crate::names::ROOT;
use crate::tree::{self, ConfigGroup};

/// A condition on a set of signers. Clone is cheap.
#[derive(Clone)]
pub struct Policy(pub(crate) Arc<Rule>);

pub(crate) enum Rule {
    /// `source` is the serialized `SignaturePolicyEnvelope`.
    Signature { compiled: SignaturePolicy, source: Vec<u8> },
    /// An implicit meta policy. A subgroup that lacks the policy counts in `needed` but has no place in `of`.
    Threshold { needed: usize, of: Vec<Policy> },
}

/// What a [`Policy`] is made of.
pub enum Form<'a> {
    /// A serialized `SignaturePolicyEnvelope`.
    Signature(&'a [u8]),
    Threshold {
        needed: usize,
        of: &'a [Policy],
    },
}

impl Policy {
    pub fn form(&self) -> Form<'_> {
        match &*self.0 {
            Rule::Signature { source, .. } => Form::Signature(source),
            Rule::Threshold { needed, of } => Form::Threshold { needed: *needed, of },
        }
    }

    /// Whether a part that `signers` leave unsatisfied has a place for `candidate`.
    pub fn wants(&self, candidate: &Identity, signers: &[Arc<Identity>]) -> bool {
        let has_place = match &*self.0 {
            Rule::Signature { compiled, .. } => compiled.mentions(candidate),
            Rule::Threshold { of, .. } => of.iter().any(|part| part.wants(candidate, signers)),
        };
        has_place && !self.satisfied_by(signers)
    }

    /// `signers` are distinct, and their signatures have been verified. Their order can matter.
    pub fn satisfied_by(&self, signers: &[Arc<Identity>]) -> bool {
        match &*self.0 {
            Rule::Signature { compiled, .. } => compiled.satisfied_by(signers),
            Rule::Threshold { needed, of } => {
                let mut satisfied = of.iter().filter(|policy| policy.satisfied_by(signers));
                match needed.checked_sub(1) {
                    Some(last) => satisfied.nth(last).is_some(),
                    // Fabric counts down and tests for zero, so from zero any success overshoots.
                    None => satisfied.next().is_none(),
                }
            }
        }
    }
}

/// All the policies of a config, by absolute path.
pub(crate) struct Policies(BTreeMap<String, Policy>);

impl Policies {
    pub fn compile(root: &ConfigGroup, msps: &MspSet) -> Result<Self, ConfigError> {
        let mut policies = Self(BTreeMap::new());
        policies.add_group(ROOT, root, msps)?;
        Ok(policies)
    }

    /// Looks up a policy as the group at `group` does: by a path below it, or by an absolute one that leads through it.
    pub fn get(&self, group: &str, path: &str) -> Option<&Policy> {
        // Fabric skips the character after the group's path without checking that it is a slash.
        let relative = if path.starts_with('/') { path.strip_prefix(group)?.get(1..)? } else { path };
        self.0.get(&format!("{group}/{relative}"))
    }

    fn add_group(&mut self, path: &str, group: &ConfigGroup, msps: &MspSet) -> Result<(), ConfigError> {
        let subgroups: Vec<String> = group.groups.keys().map(|name| format!("{path}/{name}")).collect();
        for (path, subgroup) in subgroups.iter().zip(group.groups.values()) {
            self.add_group(path, subgroup, msps)?;
        }
        for (name, element) in &group.policies {
            let rule = self
                .rule(element.policy.as_ref(), &subgroups, msps)
                .map_err(|cause| ConfigError::element(path, name, format!("is not a valid policy: {cause}")))?;
            self.0.insert(format!("{path}/{name}"), Policy(Arc::new(rule)));
        }
        Ok(())
    }

    fn rule(&self, policy: Option<&tree::Policy>, subgroups: &[String], msps: &MspSet) -> Result<Rule, String> {
        let policy = policy.ok_or("it is empty")?;
        match PolicyType::try_from(policy.type_) {
            Ok(PolicyType::Signature) => {
                let compiled = SignaturePolicy::compile(&policy.value, msps).map_err(|cause| cause.to_string())?;
                Ok(Rule::Signature { compiled, source: policy.value.clone() })
            }
            Ok(PolicyType::ImplicitMeta) => {
                let meta = ImplicitMetaPolicy::decode(&*policy.value).map_err(|cause| cause.to_string())?;
                // Fabric's lookup would read past the end of such a path, and panic.
                if subgroups.contains(&meta.sub_policy) {
                    return Err("its sub_policy names a group".to_owned());
                }
                let needed = match MetaRule::try_from(meta.rule) {
                    Ok(MetaRule::Any) => 1,
                    Ok(MetaRule::All) => subgroups.len(),
                    Ok(MetaRule::Majority) => subgroups.len() / 2 + 1,
                    Err(_) => 0,
                };
                let of = subgroups.iter().filter_map(|group| self.get(group, &meta.sub_policy)).cloned().collect();
                Ok(Rule::Threshold { needed: needed.min(subgroups.len()), of })
            }
            _ => Err(format!("its type is {}, neither SIGNATURE nor IMPLICIT_META", policy.type_)),
        }
    }
}
