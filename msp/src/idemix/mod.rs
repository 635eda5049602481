//! Identity Mixer: members who show that they hold a credential, and not which.
//!
//! The scheme is that of Camenisch, Drijvers and Lehmann (eprint 2016/663), on the curve FP256BN, as Fabric applies it.
//!
//! - `curve`: numbers, points and the pairing. Only it touches the library.
//! - `issuer`: an organization's public key, and the credentials that it has signed.
//! - `proof`: a holder's proof of a credential.
//! - `pseudonym`: the key with which a holder signs messages.
//! - `samples`: an organization and its members, for tests.

mod curve;
mod issuer;
mod proof;
mod pseudonym;
#[cfg(any(test, feature = "testing"))]
pub mod samples;

use std::sync::Arc;

use fabric_protos::common::msp_role::MspRoleType;
use fabric_protos::common::{MspRole, OrganizationUnit};
use fabric_protos::msp::{IdemixMspConfig, SerializedIdentity};
use fabric_protos::{Digest, idemix as wire};
use prost::Message;
use sha2::{Digest as _, Sha256};
use x509_parser::prelude::FromDer;
use x509_parser::x509::SubjectPublicKeyInfo;

use self::issuer::{Disclosed, Issuer};
pub use self::pseudonym::Pseudonym;
use crate::identity::{Identity, Key};
use crate::keys::Algorithm;
use crate::units::{Membership, Role};
use crate::{Error, IdentityError, PublicKey, Version, text};

/// An identity takes about 1 kB. A stranger's is decoded before anything is known of it.
const MAX_IDENTITY_BYTES: usize = 64 << 10;

/// How an Idemix organization judges identities.
pub struct Rules {
    version: Version,
    issuer: Arc<Issuer>,
}

impl Rules {
    /// `serialized` is what `config` was decoded from.
    pub fn load(config: &IdemixMspConfig, serialized: &[u8], version: Version) -> Result<Self, Error> {
        let within =
            |part| move |problem| Error::Part { msp_id: config.name.clone(), part, problem: Box::new(problem) };
        let key = |problem: &str| Error::Key(problem.into());
        wire::UnusedText::decode(serialized).map_err(|_| within("definition")(key("it does not parse")))?;
        let issuer = Issuer::load(&config.ipk).map_err(key).map_err(within("issuer public key"))?;
        check_revocation_key(&config.revocation_pk).map_err(within("revocation public key"))?;
        if let Some(signer) = &config.signer {
            issuer.check_signer(signer).ok_or_else(|| {
                within("signer")(key("its credential is not valid; a channel's config needs none, so remove it"))
            })?;
        }
        Ok(Self { version, issuer: Arc::new(issuer) })
    }

    /// Reads an identity, and checks its proof. That takes milliseconds.
    pub fn judge(&self, msp_id: &Arc<str>, bytes: &[u8]) -> Result<Identity, IdentityError> {
        let refusal = |problem: &str| IdentityError::Refused {
            msp_id: msp_id.to_string(),
            problem: Error::Format(format!("the Idemix identity {problem}")),
        };
        if bytes.len() > MAX_IDENTITY_BYTES {
            return Err(refusal("is too large"));
        }
        let malformed = |_| refusal("does not parse");
        let identity = wire::Identity::decode(bytes).map_err(malformed)?;
        let unit = OrganizationUnit::decode(identity.ou.clone()).map_err(malformed)?;
        let role = MspRole::decode(identity.role.clone()).map_err(malformed)?;
        let pseudonym = Pseudonym::of(&identity, self.issuer.clone()).ok_or_else(|| refusal("has no pseudonym"))?;

        // Like Fabric, this does not ask that the proof was made for this pseudonym. Peers count the signatures of a
        // config update again, and must come to the same result.
        let disclosed = Disclosed::new(&unit.organizational_unit_identifier, role.role());
        let validity = proof::verify(&identity.proof, &self.issuer, &disclosed)
            .ok_or_else(|| refusal("does not prove a credential of this issuer with its OU and role"));
        let is_admin = role.role() == MspRoleType::Admin;
        let roles = [(Role::Admin, is_admin), (Role::Client, self.version >= Version::V1_3)];
        // Fabric serializes an identity anew to compare it. What that makes of any other spelling is not guessed at.
        let is_canonical = unit.encode_to_vec() == identity.ou && role.encode_to_vec() == identity.role;
        Ok(Identity {
            id: Sha256::new_with_prefix(pseudonym.coordinates()).chain_update(msp_id.as_bytes()).finalize().into(),
            msp_id: msp_id.clone(),
            version: self.version,
            not_after: i64::MAX,
            validity,
            is_listed_admin: false,
            roles: roles.into_iter().filter_map(|(role, has)| has.then_some(role)).collect(),
            membership: Membership { units: vec![unit.organizational_unit_identifier], certifiers: Vec::new() },
            key: Key::Anonymous {
                serialized: is_canonical.then(|| hash_of_serialized(msp_id, identity, &pseudonym)),
                pseudonym: Box::new(pseudonym),
            },
        })
    }
}

fn hash_of_serialized(msp_id: &str, identity: wire::Identity, pseudonym: &Pseudonym) -> Digest {
    let coordinates = pseudonym.coordinates();
    let (x, y) = coordinates.split_at(curve::NUMBER_BYTES);
    let identity = wire::Identity { nym_x: x.to_vec().into(), nym_y: y.to_vec().into(), ..identity };
    let serialized = SerializedIdentity { mspid: msp_id.to_owned(), id_bytes: identity.encode_to_vec().into() };
    Sha256::digest(serialized.encode_to_vec()).into()
}

/// Fabric revokes no credential, and never uses this key. But a peer loads it.
fn check_revocation_key(pem: &[u8]) -> Result<(), Error> {
    let der = text::first_block(pem)?;
    let Ok(([], info)) = SubjectPublicKeyInfo::from_der(&der) else {
        return Err(Error::Key("it is not a public key".into()));
    };
    match PublicKey::of_info(&info)?.algorithm() {
        Algorithm::Ecdsa(_) => Ok(()),
        Algorithm::Ed25519 | Algorithm::Rsa => Err(Error::Key("it is not an ECDSA key".into())),
    }
}
