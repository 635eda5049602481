//! A certificate or a pseudonym, together with its organization's verdict on it.

use std::sync::Arc;

use aws_lc_rs::digest;
use fabric_protos::Digest;
use fabric_protos::msp::SerializedIdentity;
use prost::Message;
use sha2::{Digest as _, Sha256};

use crate::idemix::Pseudonym;
use crate::keys::{Algorithm, ecdsa};
use crate::units::{Membership, Role};
use crate::x509::Certificate;
use crate::{IdentityError, PublicKey, Verifier, Version};

/// The hash that an organization's ECDSA identities sign, whatever their curve.
#[derive(Clone, Copy, Debug)]
pub enum HashFamily {
    Sha2,
    Sha3,
    /// Such an organization loads, but none of its ECDSA signatures verify.
    Unknown,
}

impl HashFamily {
    pub fn named(name: &str) -> Self {
        match name {
            "" | "SHA2" => HashFamily::Sha2,
            "SHA3" => HashFamily::Sha3,
            _ => HashFamily::Unknown,
        }
    }
}

/// What an identity signs with.
#[derive(Debug)]
pub enum Key {
    Certified(PublicKey, HashFamily),
    Anonymous {
        pseudonym: Box<Pseudonym>,
        /// The hash of the whole identity, by which a principal can name it.
        serialized: Option<Digest>,
    },
}

/// Someone who claims to belong to an organization. It may be invalid and still satisfy a policy, as a listed
/// administrator whose certificate was revoked does.
#[derive(Debug)]
pub struct Identity {
    pub(crate) id: Digest,
    pub(crate) msp_id: Arc<str>,
    pub(crate) version: Version,
    pub(crate) key: Key,
    pub(crate) not_after: i64,
    pub(crate) validity: Result<(), IdentityError>,
    pub(crate) is_listed_admin: bool,
    pub(crate) roles: Vec<Role>,
    pub(crate) membership: Membership,
}

impl Identity {
    /// Equal for one MSP id and certificate, however the PEM is laid out and whichever s its signature has. Or for one
    /// MSP id and pseudonym.
    pub fn id(&self) -> Digest {
        self.id
    }

    /// Whom to count its requests against. Pseudonyms are free, so all those of an organization count as one.
    pub fn account(&self) -> Digest {
        if self.is_anonymous() { Sha256::digest(self.msp_id.as_bytes()).into() } else { self.id }
    }

    /// Whether it is an Idemix identity.
    pub fn is_anonymous(&self) -> bool {
        matches!(self.key, Key::Anonymous { .. })
    }

    pub fn msp_id(&self) -> &str {
        &self.msp_id
    }

    /// `None` if it is anonymous.
    pub fn public_key(&self) -> Option<&PublicKey> {
        match &self.key {
            Key::Certified(key, _) => Some(key),
            Key::Anonymous { .. } => None,
        }
    }

    /// When its certificate expires, in Unix time. Only admission looks at the clock; validity never does.
    pub fn not_after(&self) -> i64 {
        self.not_after
    }

    /// Whether it is a member: of the organization's CAs, not revoked, and with the units that are demanded.
    pub fn validity(&self) -> Result<(), &IdentityError> {
        self.validity.as_ref().copied()
    }

    /// Checks a signature as a peer does. A caller who has the message's SHA-256 saves hashing it again.
    pub fn verify(&self, message: &[u8], sha256: Option<&Digest>, signature: &[u8]) -> bool {
        self.check(message, sha256, signature, |key, digest, signature| key.verify_digest(digest, &signature.to_der()))
    }

    /// The same verdict, sooner for an identity that signs many. It relies on a second curve library, so it is only
    /// for ordinary transactions, whose signatures every peer verifies again.
    pub fn verify_transaction(
        &self,
        payload: &[u8],
        sha256: &Digest,
        signature: &[u8],
        verifier: &mut Verifier,
    ) -> bool {
        self.check(payload, Some(sha256), signature, |key, digest, signature| {
            key.verify_digest_often(digest, signature, verifier)
        })
    }

    fn check(
        &self,
        message: &[u8],
        sha256: Option<&Digest>,
        signature: &[u8],
        verify_ecdsa: impl FnOnce(&PublicKey, &Digest, &ecdsa::Signature) -> bool,
    ) -> bool {
        let (key, hash_family) = match &self.key {
            Key::Certified(key, hash_family) => (key, hash_family),
            Key::Anonymous { pseudonym, .. } => return pseudonym.verify(message, signature),
        };
        let curve = match key.algorithm() {
            Algorithm::Ecdsa(curve) => curve,
            Algorithm::Ed25519 => return key.verify(message, signature),
            Algorithm::Rsa => return false,
        };
        let Some(signature) = ecdsa::Signature::parse(signature).filter(|parsed| parsed.is_low(curve)) else {
            return false;
        };
        let digest = match hash_family {
            HashFamily::Sha2 => Some(sha256.copied().unwrap_or_else(|| fabric_protos::sha256(message))),
            HashFamily::Sha3 => digest::digest(&digest::SHA3_256, message).as_ref().try_into().ok(),
            HashFamily::Unknown => None,
        };
        digest.is_some_and(|digest| verify_ecdsa(key, &digest, &signature))
    }
}

/// When a serialized identity's certificate expires, whoever issued it. `None` if it holds no X.509 certificate.
pub fn expiry_of(serialized: &[u8]) -> Option<i64> {
    Some(Certificate::from_pem(&SerializedIdentity::decode(serialized).ok()?.id_bytes).ok()?.not_after)
}
