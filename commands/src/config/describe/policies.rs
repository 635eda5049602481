//! Policies, and what they still lack. Those that get here have compiled, so their depth is bounded.

use std::sync::Arc;

use channel_config::{Form, Policy, tree};
use fabric_protos::common::msp_principal::Classification;
use fabric_protos::common::policy::PolicyType;
use fabric_protos::common::signature_policy::Type;
use fabric_protos::common::{
    CombinedPrincipal, ImplicitMetaPolicy, MspIdentityAnonymity, MspPrincipal, MspRole, OrganizationUnit,
    SignaturePolicy, SignaturePolicyEnvelope, implicit_meta_policy, msp_identity_anonymity, msp_role,
};
use msp::Identity;
use prost::Message;

use super::Facts;
use super::words::{self, name};

/// Whose signatures satisfy it, such as `2 of (Org1MSP.admin, Org2MSP.admin, Org3MSP.admin)`.
pub fn demand(policy: &Policy) -> String {
    match policy.form() {
        Form::Signature(source) => {
            let envelope = SignaturePolicyEnvelope::decode(source).unwrap_or_default();
            spell(envelope).map_or_else(|| words::opaque(source), |(top, principals)| rule(&top, &principals))
        }
        Form::Threshold { needed, of } => choice(needed, of.iter().map(demand).collect()),
    }
}

/// What `signers` leave open of a policy that they do not satisfy.
pub fn shortfall(policy: &Policy, signers: &[Arc<Identity>]) -> String {
    let Form::Threshold { needed, of } = policy.form() else { return demand(policy) };
    let open: Vec<_> = of.iter().filter(|part| !part.satisfied_by(signers)).map(|it| shortfall(it, signers)).collect();
    choice(needed.saturating_sub(of.len() - open.len()), open)
}

/// A policy as the config has it. The parts of a choice are facts of their own, so that a new one stands out.
pub(super) fn describe(policy: &tree::Policy, facts: &mut Facts) {
    if policy.type_ == PolicyType::ImplicitMeta as i32 {
        let meta: ImplicitMetaPolicy = facts.decode(&policy.value);
        let rule = implicit_meta_policy::Rule::try_from(meta.rule);
        let rule = rule.map_or_else(|_| format!("rule {}", meta.rule), |rule| rule.as_str_name().to_owned());
        return facts.add("needs", format_args!("{rule} {}", name(&meta.sub_policy)));
    }
    let envelope: SignaturePolicyEnvelope = facts.decode(&policy.value);
    let Some((top, principals)) = spell(envelope) else {
        return facts.add("content that this program cannot show", words::opaque(&policy.value));
    };
    match &top.r#type {
        Some(Type::NOutOf(choice)) if choice.rules.len() > 1 => {
            facts.add("needs", format_args!("{} of {} signers", choice.n, choice.rules.len()));
            choice.rules.iter().for_each(|part| facts.add("signer", rule(part, &principals)));
        }
        _ => facts.add("needs", rule(&top, &principals)),
    }
}

fn choice(needed: usize, parts: Vec<String>) -> String {
    match (needed, &parts[..]) {
        (1, [only]) => only.clone(),
        _ => format!("{needed} of ({})", parts.join(", ")),
    }
}

fn rule(policy: &SignaturePolicy, principals: &[String]) -> String {
    match &policy.r#type {
        Some(Type::NOutOf(inner)) => {
            choice(inner.n.try_into().unwrap_or(0), inner.rules.iter().map(|part| rule(part, principals)).collect())
        }
        Some(Type::SignedBy(index)) => {
            let principal = usize::try_from(*index).ok().and_then(|index| principals.get(index));
            principal.map_or("nobody", String::as_str).to_owned()
        }
        None => "nobody".to_owned(),
    }
}

/// A policy's rule, and its principals in words. None if it repeats them so often that the words would dwarf it.
fn spell(envelope: SignaturePolicyEnvelope) -> Option<(SignaturePolicy, Vec<String>)> {
    const MOST_GROWTH: usize = 200;
    let (size, principals) = (envelope.encoded_len(), principals(&envelope.identities));
    let (top, longest) = (envelope.rule?, principals.iter().map(String::len).max().unwrap_or(0));
    (top.encoded_len().saturating_mul(longest) <= MOST_GROWTH * size).then_some((top, principals))
}

fn principals(list: &[MspPrincipal]) -> Vec<String> {
    let unknown = |one: &MspPrincipal| format!("[a principal of {}]", words::opaque(&one.encode_to_vec()));
    list.iter().map(|one| principal(one).unwrap_or_else(|| unknown(one))).collect()
}

fn principal(principal: &MspPrincipal) -> Option<String> {
    let bytes = &*principal.principal;
    Some(match Classification::try_from(principal.principal_classification).ok()? {
        Classification::Role => {
            let MspRole { msp_identifier, role } = MspRole::decode(bytes).ok()?;
            let role = msp_role::MspRoleType::try_from(role).ok()?;
            format!("{}.{}", name(&msp_identifier), role.as_str_name().to_lowercase())
        }
        Classification::Identity => format!("[{}]", words::identity(bytes)),
        Classification::OrganizationUnit => {
            let unit = OrganizationUnit::decode(bytes).ok()?;
            let (msp_id, certifiers) = (name(&unit.msp_identifier), hex::encode(&unit.certifiers_identifier));
            format!("[{msp_id}, OU {}, certifiers {certifiers}]", name(&unit.organizational_unit_identifier))
        }
        Classification::Anonymity => {
            let kind = MspIdentityAnonymity::decode(bytes).ok()?.anonymity_type;
            let kind = msp_identity_anonymity::MspIdentityAnonymityType::try_from(kind).ok()?;
            format!("[anyone {}]", kind.as_str_name().to_lowercase())
        }
        Classification::Combined => {
            format!("[{}]", principals(&CombinedPrincipal::decode(bytes).ok()?.principals).join(" and "))
        }
    })
}
