//! Private keys, and signing as Fabric demands it.

use std::fmt;
use std::sync::Arc;

use aws_lc_rs::digest;
use aws_lc_rs::encoding::AsDer;
use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{self as lc, EcdsaKeyPair, Ed25519KeyPair, KeyPair, RsaKeyPair};
use bytes::Bytes;
use fabric_protos::{Digest, sha256};
use p256::ecdsa::signature::hazmat::PrehashSigner;
use p256::pkcs8::EncodePrivateKey;

use super::ecdsa::{Curve, Signature};
use super::{Algorithm, PublicKey};
use crate::{Error, text};

const LABEL: &str = "PRIVATE KEY";

/// Fabric signs a SHA-256 digest on every curve, and aws-lc-rs pairs P-384 only with longer hashes. ECDSA takes the
/// digest as a number, so there it is padded with leading zeros to the length of the hash that is named here.
static CURVES: [(Curve, &lc::EcdsaSigningAlgorithm); 3] = [
    (Curve::P256, &lc::ECDSA_P256_SHA256_ASN1_SIGNING),
    (Curve::P384, &lc::ECDSA_P384_SHA384_ASN1_SIGNING),
    (Curve::P521, &lc::ECDSA_P521_SHA256_ASN1_SIGNING),
];

/// An ECDSA, Ed25519 or RSA key. Cloning is cheap.
#[derive(Clone)]
pub struct PrivateKey {
    secret: Arc<Secret>,
    pkcs8: Arc<[u8]>,
    public: PublicKey,
}

enum Secret {
    Ecdsa(Curve, EcdsaKeyPair),
    /// Takes its nonces from RFC 6979, so that a message always gets the same signature.
    Reproducible(p256::ecdsa::SigningKey),
    Ed25519(Ed25519KeyPair),
    Rsa(RsaKeyPair),
}

impl PrivateKey {
    /// The first key in a PEM file: PKCS#8, SEC1 or PKCS#1.
    pub fn from_pem(pem_file: &[u8]) -> Result<Self, Error> {
        Self::from_der(&text::file_contents(pem_file, LABEL)?[0]).ok_or_else(|| {
            Error::Key(
                "the private key is damaged, or is none of ECDSA P-256, P-384 and P-521, Ed25519, and RSA of 2048 to \
                 8192 bits"
                    .into(),
            )
        })
    }

    fn from_der(der: &[u8]) -> Option<Self> {
        if let Ok(key) = p256::SecretKey::from_der(der) {
            return Self::of_p256(&key);
        }
        let on_curve = |&(curve, scheme)| Some((curve, EcdsaKeyPair::from_private_key_der(scheme, der).ok()?));
        if let Some((curve, pair)) = CURVES.iter().find_map(on_curve) {
            let public = PublicKey::new(Algorithm::Ecdsa(curve), pair.public_key().as_ref()).ok()?;
            return Some(Self::new(pair.to_pkcs8v1().ok()?.as_ref(), public, Secret::Ecdsa(curve, pair)));
        }
        if let Ok(pair) = Ed25519KeyPair::from_pkcs8(der) {
            let public = PublicKey::new(Algorithm::Ed25519, pair.public_key().as_ref()).ok()?;
            return Some(Self::new(pair.to_pkcs8v1().ok()?.as_ref(), public, Secret::Ed25519(pair)));
        }
        let pair = RsaKeyPair::from_pkcs8(der).or_else(|_| RsaKeyPair::from_der(der)).ok()?;
        let public = PublicKey::new(Algorithm::Rsa, pair.public_key().as_ref()).ok()?;
        Some(Self::new(pair.as_der().ok()?.as_ref(), public, Secret::Rsa(pair)))
    }

    /// `p256` reads and writes the key, and aws-lc signs with it.
    fn of_p256(key: &p256::SecretKey) -> Option<Self> {
        let (pkcs8, (curve, scheme)) = (key.to_pkcs8_der().ok()?, CURVES[0]);
        let pair = EcdsaKeyPair::from_pkcs8(scheme, pkcs8.as_bytes()).ok()?;
        let public = PublicKey::new(Algorithm::Ecdsa(curve), pair.public_key().as_ref()).ok()?;
        Some(Self::new(pkcs8.as_bytes(), public, Secret::Ecdsa(curve, pair)))
    }

    fn new(pkcs8: &[u8], public: PublicKey, secret: Secret) -> Self {
        Self { secret: Arc::new(secret), pkcs8: pkcs8.into(), public }
    }

    /// A fresh P-256 key.
    pub fn generate() -> Option<Self> {
        Self::from_der(EcdsaKeyPair::generate(CURVES[0].1).ok()?.to_pkcs8v1().ok()?.as_ref())
    }

    /// The P-256 key that follows from a seed, and whose signatures follow from their messages.
    pub(crate) fn reproducible(seed: Digest) -> Option<Self> {
        // One hash in 2^32 is too large to be a key.
        let mut candidates = std::iter::successors(Some(seed), |previous| Some(sha256(previous)));
        let key = candidates.find_map(|scalar| p256::SecretKey::from_slice(&scalar).ok())?;
        let ordinary = Self::of_p256(&key)?;
        Some(Self { secret: Arc::new(Secret::Reproducible(key.into())), ..ordinary })
    }

    pub fn public_key(&self) -> &PublicKey {
        &self.public
    }

    pub fn pkcs8_der(&self) -> &[u8] {
        &self.pkcs8
    }

    pub fn to_pem(&self) -> String {
        text::to_pem(LABEL, &self.pkcs8)
    }

    /// Low-S ECDSA or RSA PKCS#1 over the message's SHA-256, or Ed25519 over the message.
    pub fn sign(&self, message: &[u8]) -> Bytes {
        self.try_sign(message).expect("a key that was checked when it was loaded signs any message").into()
    }

    fn try_sign(&self, message: &[u8]) -> Option<Vec<u8>> {
        let lowered = |der: &[u8], curve| Some(Signature::parse(der)?.lowered(curve).to_der());
        match &*self.secret {
            Secret::Ecdsa(curve, pair) => {
                let hash = pair.algorithm().digest_algorithm();
                let mut padded = vec![0; hash.output_len() - size_of::<Digest>()];
                padded.extend(sha256(message));
                lowered(pair.sign_digest(&digest::Digest::import_less_safe(&padded, hash).ok()?).ok()?.as_ref(), *curve)
            }
            Secret::Reproducible(key) => {
                let signature: p256::ecdsa::Signature = key.sign_prehash(&sha256(message)).ok()?;
                Some(Signature::Narrow(signature).lowered(Curve::P256).to_der())
            }
            Secret::Ed25519(pair) => Some(pair.try_sign(message).ok()?.as_ref().to_vec()),
            Secret::Rsa(pair) => {
                let mut signature = vec![0; pair.public_modulus_len()];
                pair.sign(&lc::RSA_PKCS1_SHA256, &SystemRandom::new(), message, &mut signature).ok()?;
                Some(signature)
            }
        }
    }
}

impl fmt::Debug for PrivateKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "PrivateKey of {:?}", self.public)
    }
}
