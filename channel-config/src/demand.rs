//! How many signers a policy needs, whoever they are.
//!
//! The config of an `etcdraft` channel does not name the identities that sign its blocks, so this is all that can be
//! known about whether they will satisfy `BlockValidation`.

use std::collections::BTreeSet;

use fabric_protos::common::msp_principal::Classification;
use fabric_protos::common::msp_role::MspRoleType;
use fabric_protos::common::signature_policy::Type;
use fabric_protos::common::{MspPrincipal, MspRole, OrganizationUnit, SignaturePolicy, SignaturePolicyEnvelope};
use fabric_protos::msp::SerializedIdentity;
use msp::MspSet;
use prost::Message;

use crate::policy::{Policy, Rule};

/// A lower bound on the signers that satisfy the policy, or `None` if no set of signers does.
pub fn fewest_signers(policy: &Policy, msps: &MspSet) -> Option<usize> {
    demand(policy, msps).fewest
}

/// Whether it is certain that each orderer of this MSP satisfies the policy alone.
pub fn is_met_by_any_orderer(policy: &Policy, msp_id: &str) -> bool {
    match &*policy.0 {
        Rule::Signature { source, .. } => {
            let envelope = SignaturePolicyEnvelope::decode(&**source).unwrap_or_default();
            let describes_them = |principal: &MspPrincipal| {
                let role = MspRole::decode(&*principal.principal).unwrap_or_default();
                principal.principal_classification() == Classification::Role
                    && role.msp_identifier == msp_id
                    && matches!(role.role.try_into(), Ok(MspRoleType::Member | MspRoleType::Orderer))
            };
            let possible: Vec<_> = envelope.identities.iter().map(describes_them).collect();
            envelope.rule.and_then(|rule| fewest_for_rule(&rule, &possible)) == Some(1)
        }
        Rule::Threshold { needed, of } => *needed == 1 && of.iter().any(|part| is_met_by_any_orderer(part, msp_id)),
    }
}

/// Whether each place that a signer can fill stands for another node. A node may hold several of its organization's
/// certificates, as after a renewal, so that takes places that name identities, or at most one for each MSP.
pub fn counts_nodes(policy: &Policy, msp_ids: &[&str]) -> bool {
    let describes = |principal: &MspPrincipal| principal.principal_classification() != Classification::Identity;
    let of_msp = |id: &str| most_places(policy, &|principal| owner(principal).is_none_or(|owner| owner == id));
    most_places(policy, &describes) == 0 || msp_ids.iter().all(|id| of_msp(id) <= 1)
}

/// An upper bound on how many of the signatures that satisfy the policy can be for the chosen principals.
fn most_places(policy: &Policy, is_chosen: &dyn Fn(&MspPrincipal) -> bool) -> usize {
    match &*policy.0 {
        Rule::Signature { source, .. } => {
            let envelope = SignaturePolicyEnvelope::decode(&**source).unwrap_or_default();
            let chosen: Vec<_> = envelope.identities.iter().map(is_chosen).collect();
            envelope.rule.map_or(0, |rule| most_for_rule(&rule, &chosen))
        }
        Rule::Threshold { needed, of } => sum_of_highest(*needed, of.iter().map(|part| most_places(part, is_chosen))),
    }
}

fn most_for_rule(rule: &SignaturePolicy, chosen: &[bool]) -> usize {
    match &rule.r#type {
        Some(Type::SignedBy(index)) => {
            usize::from(usize::try_from(*index).is_ok_and(|it| chosen.get(it) == Some(&true)))
        }
        Some(Type::NOutOf(choice)) => {
            let counts = choice.rules.iter().map(|rule| most_for_rule(rule, chosen));
            sum_of_highest(usize::try_from(choice.n).unwrap_or(0), counts)
        }
        None => 0,
    }
}

fn sum_of_highest(count: usize, numbers: impl Iterator<Item = usize>) -> usize {
    let mut numbers: Vec<_> = numbers.collect();
    numbers.sort_unstable();
    numbers.iter().rev().take(count).sum()
}

struct Demand {
    fewest: Option<usize>,
    /// The MSPs whose members can count. `None` among them stands for any MSP.
    from: BTreeSet<Option<String>>,
}

fn demand(policy: &Policy, msps: &MspSet) -> Demand {
    match &*policy.0 {
        Rule::Signature { source, .. } => {
            let envelope = SignaturePolicyEnvelope::decode(&**source).unwrap_or_default();
            let owners: Vec<_> = envelope.identities.iter().map(owner).collect();
            let possible: Vec<_> = owners.iter().map(|id| id.as_ref().is_none_or(|id| msps.contains(id))).collect();
            let fewest = envelope.rule.and_then(|rule| fewest_for_rule(&rule, &possible));
            Demand { fewest, from: owners.into_iter().collect() }
        }
        Rule::Threshold { needed, of } => {
            let parts: Vec<_> = of.iter().map(|part| demand(part, msps)).collect();
            let from: BTreeSet<_> = parts.iter().flat_map(|part| part.from.iter().cloned()).collect();
            // Each part sees all the signers, so one signer can serve several parts, unless they share no MSP.
            let disjoint = !from.contains(&None) && from.len() == parts.iter().map(|part| part.from.len()).sum();
            let fewest = cheapest(*needed, parts.iter().map(|part| part.fewest))
                .map(|costs| if disjoint { costs.iter().sum() } else { costs.last().copied().unwrap_or(0) });
            Demand { fewest, from }
        }
    }
}

/// Within a signature policy a signer counts once, so costs add up.
fn fewest_for_rule(rule: &SignaturePolicy, possible: &[bool]) -> Option<usize> {
    match rule.r#type.as_ref()? {
        Type::SignedBy(index) => possible.get(usize::try_from(*index).ok()?)?.then_some(1),
        Type::NOutOf(choice) => {
            let costs = choice.rules.iter().map(|rule| fewest_for_rule(rule, possible));
            cheapest(usize::try_from(choice.n).unwrap_or(0), costs).map(|costs| costs.iter().sum())
        }
    }
}

/// The `count` lowest costs in ascending order, if there are that many.
fn cheapest(count: usize, costs: impl Iterator<Item = Option<usize>>) -> Option<Vec<usize>> {
    let mut costs: Vec<_> = costs.flatten().collect();
    costs.sort_unstable();
    costs.get(..count).map(<[usize]>::to_vec)
}

/// The MSP that a principal is confined to.
fn owner(principal: &MspPrincipal) -> Option<String> {
    let bytes = &*principal.principal;
    match Classification::try_from(principal.principal_classification).ok()? {
        Classification::Role => Some(MspRole::decode(bytes).ok()?.msp_identifier),
        Classification::OrganizationUnit => Some(OrganizationUnit::decode(bytes).ok()?.msp_identifier),
        Classification::Identity => Some(SerializedIdentity::decode(bytes).ok()?.mspid),
        Classification::Anonymity | Classification::Combined => None,
    }
}
