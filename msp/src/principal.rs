//! Principals: the descriptions of signers that policies are made of.

use fabric_protos::Digest;
use fabric_protos::common::msp_identity_anonymity::MspIdentityAnonymityType;
use fabric_protos::common::msp_principal::Classification;
use fabric_protos::common::msp_role::MspRoleType;
use fabric_protos::common::{CombinedPrincipal, MspIdentityAnonymity, MspPrincipal, MspRole, OrganizationUnit};
use prost::Message;
use sha2::{Digest as _, Sha256};

use crate::identity::Key;
use crate::policy::deeper;
use crate::{Error, Identity, MspSet, Role, Version};

#[derive(Clone, Debug)]
pub enum Principal {
    /// Any member if there is no role.
    Member {
        msp_id: String,
        role: Option<Role>,
    },
    Unit(OrganizationUnit),
    Exactly(Digest),
    /// The Idemix identity whose serialization has this hash.
    Pseudonym(Digest),
    /// Any X.509 identity.
    Nominal,
    /// Any valid Idemix identity.
    Anonymous,
    AllOf(Vec<Principal>),
    /// A principal that makes no sense does not spoil its policy.
    Nobody,
}

impl Principal {
    pub fn compile(principal: &MspPrincipal, msps: &MspSet, depth: usize) -> Result<Self, Error> {
        let bytes = principal.principal.clone();
        let compiled = match Classification::try_from(principal.principal_classification) {
            Ok(Classification::Role) => MspRole::decode(bytes).ok().and_then(Self::member),
            Ok(Classification::OrganizationUnit) => OrganizationUnit::decode(bytes).ok().map(Principal::Unit),
            Ok(Classification::Identity) if msps.names_idemix(&bytes) => {
                Some(Principal::Pseudonym(Sha256::digest(&bytes).into()))
            }
            Ok(Classification::Identity) => {
                msps.identity(&bytes).ok().map(|identity| Principal::Exactly(identity.id()))
            }
            Ok(Classification::Anonymity) => MspIdentityAnonymity::decode(bytes).ok().and_then(Self::anonymity),
            Ok(Classification::Combined) => {
                let parts = CombinedPrincipal::decode(bytes).unwrap_or_default().principals;
                let parts: Vec<_> =
                    parts.iter().map(|part| Self::compile(part, msps, deeper(depth)?)).collect::<Result<_, _>>()?;
                (!parts.is_empty()).then_some(Principal::AllOf(parts))
            }
            Err(_) => None,
        };
        Ok(compiled.unwrap_or(Principal::Nobody))
    }

    fn member(principal: MspRole) -> Option<Self> {
        let role = match MspRoleType::try_from(principal.role).ok()? {
            MspRoleType::Member => None,
            MspRoleType::Admin => Some(Role::Admin),
            MspRoleType::Client => Some(Role::Client),
            MspRoleType::Peer => Some(Role::Peer),
            MspRoleType::Orderer => Some(Role::Orderer),
        };
        Some(Principal::Member { msp_id: principal.msp_identifier, role })
    }

    fn anonymity(principal: MspIdentityAnonymity) -> Option<Self> {
        Some(match MspIdentityAnonymityType::try_from(principal.anonymity_type).ok()? {
            MspIdentityAnonymityType::Nominal => Principal::Nominal,
            MspIdentityAnonymityType::Anonymous => Principal::Anonymous,
        })
    }

    pub fn describes(&self, identity: &Identity) -> bool {
        let is_valid = identity.validity.is_ok();
        match self {
            Principal::Member { msp_id, .. } if msp_id != identity.msp_id() => false,
            Principal::Member { role: Some(Role::Admin), .. } if identity.is_listed_admin => true,
            Principal::Member { role, .. } => is_valid && role.is_none_or(|role| identity.roles.contains(&role)),
            Principal::Unit(unit) => {
                is_valid
                    && unit.msp_identifier == identity.msp_id()
                    && (identity.is_anonymous() || unit.certifiers_identifier == identity.membership.certifiers)
                    && identity.membership.units.contains(&unit.organizational_unit_identifier)
            }
            Principal::Exactly(id) => is_valid && *id == identity.id,
            Principal::Pseudonym(hash) => {
                is_valid && matches!(identity.key, Key::Anonymous { serialized: Some(own), .. } if own == *hash)
            }
            Principal::Nominal => identity.version >= Version::V1_3 && !identity.is_anonymous(),
            Principal::Anonymous => identity.version >= Version::V1_3 && identity.is_anonymous() && is_valid,
            Principal::AllOf(parts) => {
                identity.version >= Version::V1_3 && parts.iter().all(|part| part.describes(identity))
            }
            Principal::Nobody => false,
        }
    }
}
