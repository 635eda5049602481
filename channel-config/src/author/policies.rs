//! Builds policies.

use fabric_protos::common::implicit_meta_policy::Rule;
use fabric_protos::common::msp_principal::Classification;
use fabric_protos::common::msp_role::MspRoleType;
use fabric_protos::common::policy::PolicyType;
use fabric_protos::common::signature_policy::{NOutOf, Type};
use fabric_protos::common::{
    Consenter, ImplicitMetaPolicy, MspPrincipal, MspRole, SignaturePolicy, SignaturePolicyEnvelope,
};
use prost::Message;

use crate::consensus::{self, quorum};
use crate::tree::Policy;

pub fn role(msp_id: &str, role: MspRoleType) -> MspPrincipal {
    let principal = MspRole { msp_identifier: msp_id.to_owned(), role: role.into() }.encode_to_vec().into();
    MspPrincipal { principal_classification: Classification::Role.into(), principal }
}

pub fn identity(consenter: &Consenter) -> MspPrincipal {
    MspPrincipal {
        principal_classification: Classification::Identity.into(),
        principal: consensus::identity(consenter),
    }
}

/// Of the consenters' identities, this is byte for byte the `BlockValidation` policy that a `BFT` channel must have.
pub fn quorum_of(identities: Vec<MspPrincipal>) -> Policy {
    out_of(quorum(identities.len()), identities)
}

pub fn out_of(needed: usize, identities: Vec<MspPrincipal>) -> Policy {
    let rules =
        (0..).zip(&identities).map(|(index, _)| SignaturePolicy { r#type: Some(Type::SignedBy(index)) }).collect();
    let rule =
        SignaturePolicy { r#type: Some(Type::NOutOf(NOutOf { n: needed.try_into().unwrap_or(i32::MAX), rules })) };
    policy(PolicyType::Signature, &SignaturePolicyEnvelope { version: 0, rule: Some(rule), identities })
}

pub fn implicit(rule: Rule, sub_policy: &str) -> Policy {
    policy(PolicyType::ImplicitMeta, &ImplicitMetaPolicy { sub_policy: sub_policy.to_owned(), rule: rule.into() })
}

fn policy(kind: PolicyType, definition: &impl Message) -> Policy {
    Policy { type_: kind.into(), value: definition.encode_to_vec(), ..Default::default() }
}
