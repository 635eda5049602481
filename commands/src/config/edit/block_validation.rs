//! Keeps the `BlockValidation` of an `etcdraft` channel in step with its consenters.
//!
//! The policy keeps its kind. One that a single signature meets must stay so, since stock Raft makes no more.

use anyhow::{Context, ensure};
use channel_config::Form;
use channel_config::author::{Node, policies};
use channel_config::names::{BLOCK_VALIDATION, ORDERER};
use fabric_protos::common::msp_principal::Classification;
use fabric_protos::common::msp_role::MspRoleType;
use fabric_protos::common::signature_policy::Type;
use fabric_protos::common::{MspPrincipal, MspRole, SignaturePolicy, SignaturePolicyEnvelope};
use fabric_protos::msp::SerializedIdentity;
use prost::Message;

use super::Edit;
use crate::config::describe::words::{Certificate, name};

impl Edit<'_> {
    /// Makes peers demand the signatures of a quorum.
    pub fn require_quorum_on_blocks(&mut self) -> anyhow::Result<()> {
        let (nodes, by_role) = (self.config.nodes(), self.draft.msps_with_orderer_role());
        for node in nodes.iter().filter(|_| !self.is_bft()) {
            let address = name(&node.address());
            ensure!(!node.msp_id.is_empty(), "cannot tell the organization of {address}: several have its TLS CA");
            ensure!(by_role.contains(&node.msp_id), "the organization of {address} has no NodeOU for orderers");
        }
        self.draft.require_quorum_on_blocks(&nodes);
        Ok(())
    }

    pub(super) fn adjust_block_validation(
        &mut self,
        nodes: &[Node],
        old: Option<&Node>,
        new: Option<&Node>,
    ) -> anyhow::Result<()> {
        // An implicit policy follows the organizations by itself.
        let Some(Form::Signature(source)) = self.config.block_validation().map(|it| it.form()) else { return Ok(()) };
        let is_same_signer = |(old, new): (&Node, &Node)| old.msp_id == new.msp_id && new.identity.is_empty();
        if old.zip(new).is_some_and(is_same_signer) {
            return Ok(());
        }
        let Some((needed, before)) =
            places(source).filter(|(needed, places)| *needed == 1 || places.len() == self.config.consenters().len())
        else {
            self.advise(
                "BlockValidation has no place for each consenter, and stays as it is. Check that it still fits.",
            );
            return Ok(());
        };

        let mut after = before.clone();
        if needed == 1 {
            // Here one role serves all of an organization's nodes.
            let is_shared =
                |place: &MspPrincipal| nodes.iter().any(|node| role_of(place).as_ref() == Some(&node.msp_id));
            let is_covered = |node: &&Node| before.iter().any(|place| role_of(place).as_ref() == Some(&node.msp_id));
            if let Some(place) = old.and_then(|old| place_of(old, &before).ok()).filter(|it| !is_shared(&before[*it])) {
                after.remove(place);
            }
            if let Some(new) = new.filter(|new| !is_covered(new)) {
                after.push(self.place_for(new, &before)?);
            }
        } else {
            let vacated = old.map(|old| place_of(old, &before)).transpose()?;
            let range = vacated.map_or(after.len()..after.len(), |place| place..place + 1);
            after.splice(range, new.map(|new| self.place_for(new, &before)).transpose()?);
        }
        if after != before {
            let policy = if needed == 1 { policies::out_of(1, after) } else { policies::quorum_of(after) };
            self.draft.set_policy(&[ORDERER], BLOCK_VALIDATION, policy);
        }
        Ok(())
    }

    /// A role outlives the node's certificate, so an identity is named only where the policy does that already.
    fn place_for(&self, node: &Node, others: &[MspPrincipal]) -> anyhow::Result<MspPrincipal> {
        let has_role = self.draft.msps_with_orderer_role().contains(&node.msp_id);
        if has_role && others.iter().any(|place| role_of(place).is_some()) {
            return Ok(policies::role(&node.msp_id, MspRoleType::Orderer));
        }
        ensure!(!node.identity.is_empty(), "BlockValidation must name this node by its certificate; give --identity");
        Ok(policies::identity(&node.mapping_entry()))
    }
}

/// The threshold and the principals of a policy that is one plain choice.
fn places(source: &[u8]) -> Option<(i32, Vec<MspPrincipal>)> {
    let SignaturePolicyEnvelope { rule, identities, .. } = SignaturePolicyEnvelope::decode(source).ok()?;
    let Type::NOutOf(choice) = rule?.r#type? else { return None };
    let principal = |rule: &SignaturePolicy| match rule.r#type {
        Some(Type::SignedBy(index)) => identities.get(usize::try_from(index).ok()?).cloned(),
        _ => None,
    };
    Some((choice.n, choice.rules.iter().map(principal).collect::<Option<_>>()?))
}

/// The config does not say which identity a node has. Among several of one organization, the common name decides.
fn place_of(node: &Node, places: &[MspPrincipal]) -> anyhow::Result<usize> {
    let common_name = |pem: &[u8]| Certificate::of(pem)?.common_name;
    let own: Vec<_> = (0..).zip(places).filter_map(|(index, place)| Some((index, identity_of(place)?))).collect();
    let own: Vec<_> = own.into_iter().filter(|(_, identity)| identity.mspid == node.msp_id).collect();
    let namesakes = own.iter().filter(|(_, it)| common_name(&it.id_bytes) == common_name(&node.server_tls_cert));
    let by_role = places.iter().position(|place| role_of(place).as_ref() == Some(&node.msp_id));
    let place = match (&namesakes.collect::<Vec<_>>()[..], &own[..]) {
        ([(index, _)], _) => Some(*index),
        ([], [(index, _)]) => by_role.or(Some(*index)),
        ([], _) => by_role,
        _ => None,
    };
    place.with_context(|| format!("cannot tell which signer in BlockValidation is {}", name(&node.address())))
}

/// The MSP id, if the principal stands for any orderer of that MSP.
fn role_of(place: &MspPrincipal) -> Option<String> {
    let role =
        MspRole::decode(&*place.principal).ok().filter(|_| place.principal_classification() == Classification::Role)?;
    matches!(role.role(), MspRoleType::Member | MspRoleType::Orderer).then_some(role.msp_identifier)
}

fn identity_of(place: &MspPrincipal) -> Option<SerializedIdentity> {
    SerializedIdentity::decode(&*place.principal)
        .ok()
        .filter(|_| place.principal_classification() == Classification::Identity)
}
