//! Public keys, parsed once and then used for many signatures.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use aws_lc_rs::digest;
use aws_lc_rs::signature::{self as lc, ParsedPublicKey, UnparsedPublicKey, VerificationAlgorithm};
use fabric_protos::Digest;
use sha2::{Digest as _, Sha256};
use x509_parser::asn1_rs::Tag;
use x509_parser::x509::SubjectPublicKeyInfo;

use super::ecdsa::{Curve, Signature};
use super::shelf::{Credit, order_table};
use super::tables::Claim;
use super::verifier::Verifier;
use crate::Error;
use crate::x509::{self, Scheme, Sha};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Algorithm {
    Ecdsa(Curve),
    Ed25519,
    Rsa,
}

/// An ECDSA, Ed25519 or RSA key. Cloning is cheap.
#[derive(Clone)]
pub struct PublicKey(Arc<Parts>);

struct Parts {
    algorithm: Algorithm,
    parsed: ParsedPublicKey,
    id: Digest,
    credit: Credit,
}

impl PublicKey {
    /// The key of the first certificate in a PEM file.
    pub fn of_certificate_pem(pem_file: &[u8]) -> Result<Self, Error> {
        Self::of_certificate_der(&x509::certificates(pem_file)?[0])
    }

    pub fn of_certificate_der(der: &[u8]) -> Result<Self, Error> {
        Self::of_info(x509::decode(der)?.public_key())
    }

    pub(crate) fn of_info(info: &SubjectPublicKeyInfo<'_>) -> Result<Self, Error> {
        let kind = info.algorithm.algorithm.to_id_string();
        let parameter = info.algorithm.parameters.as_ref().filter(|any| any.tag() == Tag::Oid);
        let curve = parameter.and_then(|any| any.as_oid().ok()).map(|oid| oid.to_id_string());
        let algorithm = match (kind.as_str(), curve.as_deref()) {
            ("1.2.840.10045.2.1", Some("1.2.840.10045.3.1.7")) => Algorithm::Ecdsa(Curve::P256),
            ("1.2.840.10045.2.1", Some("1.3.132.0.34")) => Algorithm::Ecdsa(Curve::P384),
            ("1.2.840.10045.2.1", Some("1.3.132.0.35")) => Algorithm::Ecdsa(Curve::P521),
            ("1.3.101.112", None) => Algorithm::Ed25519,
            ("1.2.840.113549.1.1.1", None) => Algorithm::Rsa,
            (_, Some("1.3.132.0.33")) => return Err(unsupported("ECDSA P-224")),
            (kind, curve) => return Err(unsupported(&crate::error::quoted(curve.unwrap_or(kind)))),
        };
        Self::new(algorithm, &info.subject_public_key.data)
    }

    /// `raw` is an uncompressed point, an Ed25519 key, or an RSA key in PKCS#1.
    pub(crate) fn new(algorithm: Algorithm, raw: &[u8]) -> Result<Self, Error> {
        let (verifier, well_formed): (&'static dyn VerificationAlgorithm, _) = match algorithm {
            Algorithm::Ecdsa(Curve::P256) => (&lc::ECDSA_P256_SHA256_ASN1, raw.starts_with(&[4])),
            Algorithm::Ecdsa(Curve::P384) => (&lc::ECDSA_P384_SHA256_ASN1, raw.starts_with(&[4])),
            Algorithm::Ecdsa(Curve::P521) => (&lc::ECDSA_P521_SHA256_ASN1, raw.starts_with(&[4])),
            Algorithm::Ed25519 => (&lc::ED25519, raw.len() == lc::ED25519_PUBLIC_KEY_LEN),
            Algorithm::Rsa => (&lc::RSA_PKCS1_2048_8192_SHA256, true),
        };
        match ParsedPublicKey::new(verifier, raw) {
            Ok(parsed) if well_formed => Ok(Self(Arc::new(Parts {
                algorithm,
                parsed,
                id: Sha256::digest(raw).into(),
                credit: Credit::default(),
            }))),
            _ => Err(Error::Key("the public key is damaged or compressed; issue the certificate again".into())),
        }
    }

    /// The P-256 key whose [`raw`](Self::raw) form this is.
    pub fn of_p256_point(raw: &[u8]) -> Result<Self, Error> {
        Self::new(Algorithm::Ecdsa(Curve::P256), raw)
    }

    /// The hash of the bare key, which is also how Fabric's keystore names it.
    pub fn id(&self) -> Digest {
        self.0.id
    }

    /// Checks what [`PrivateKey::sign`](crate::PrivateKey::sign) makes: low-S ECDSA in exact DER or RSA PKCS#1, both
    /// over SHA-256, or Ed25519.
    pub fn verify(&self, message: &[u8], signature: &[u8]) -> bool {
        let well_formed = match self.algorithm() {
            Algorithm::Ecdsa(curve) => Signature::parse(signature).is_some_and(|parsed| parsed.is_low(curve)),
            Algorithm::Ed25519 | Algorithm::Rsa => true,
        };
        well_formed && self.0.parsed.verify_sig(message, signature).is_ok()
    }

    /// The low-S form in DER of an ECDSA signature that is r and s side by side, as PKCS#11 gives it.
    pub fn signature_of_pair(&self, pair: &[u8]) -> Option<Vec<u8>> {
        let Algorithm::Ecdsa(curve) = self.algorithm() else { return None };
        let (r, s) = pair.split_at(pair.len() / 2);
        let [r, s] = [r, s].map(x509_parser::num_bigint::BigUint::from_bytes_be);
        Some(Signature::of(r, s).lowered(curve).to_der())
    }

    pub(crate) fn algorithm(&self) -> Algorithm {
        self.0.algorithm
    }

    /// An uncompressed point, an Ed25519 key, or an RSA key in PKCS#1.
    pub fn raw(&self) -> &[u8] {
        self.0.parsed.as_ref()
    }

    /// Plain ECDSA, with either s. It takes the digest as a number, so any hash of this length will do.
    pub(crate) fn verify_digest(&self, digest: &Digest, signature: &[u8]) -> bool {
        digest::Digest::import_less_safe(digest, &digest::SHA256)
            .and_then(|digest| self.0.parsed.verify_digest_sig(&digest, signature))
            .is_ok()
    }

    /// As [`Self::verify_digest`], and faster for a P-256 key that this is often asked of.
    pub(crate) fn verify_digest_often(&self, digest: &Digest, signature: &Signature, verifier: &mut Verifier) -> bool {
        let claim = self.0.credit.table().and_then(|table| Claim::new(table, digest, signature));
        let valid =
            claim.is_some_and(|claim| verifier.accepts(claim)) || self.verify_digest(digest, &signature.to_der());
        if valid
            && self.algorithm() == Algorithm::Ecdsa(Curve::P256)
            && let Some(size) = self.0.credit.earn()
        {
            order_table(self.clone(), size);
        }
        valid
    }

    pub(super) fn credit(&self) -> &Credit {
        &self.0.credit
    }

    /// Checks a CA's signature on a certificate or a revocation list.
    pub(crate) fn verify_issued(&self, scheme: Scheme, message: &[u8], signature: &[u8]) -> bool {
        use Algorithm::{Ecdsa, Ed25519, Rsa};
        let verifier: &'static dyn VerificationAlgorithm = match (self.algorithm(), scheme) {
            (Ecdsa(_), Scheme::Ecdsa(Sha::Sha256)) | (Ed25519, Scheme::Ed25519) => {
                return self.0.parsed.verify_sig(message, signature).is_ok();
            }
            (Ecdsa(_), Scheme::Ecdsa(Sha::Sha1)) => {
                let mut padded = Digest::default();
                padded[12..].copy_from_slice(digest::digest(&digest::SHA1_FOR_LEGACY_USE_ONLY, message).as_ref());
                return self.verify_digest(&padded, signature);
            }
            (Ecdsa(Curve::P256), Scheme::Ecdsa(Sha::Sha384)) => &lc::ECDSA_P256_SHA384_ASN1,
            (Ecdsa(Curve::P256), Scheme::Ecdsa(Sha::Sha512)) => &lc::ECDSA_P256_SHA512_ASN1,
            (Ecdsa(Curve::P384), Scheme::Ecdsa(Sha::Sha384)) => &lc::ECDSA_P384_SHA384_ASN1,
            (Ecdsa(Curve::P384), Scheme::Ecdsa(Sha::Sha512)) => &lc::ECDSA_P384_SHA512_ASN1,
            (Ecdsa(Curve::P521), Scheme::Ecdsa(Sha::Sha384)) => &lc::ECDSA_P521_SHA384_ASN1,
            (Ecdsa(Curve::P521), Scheme::Ecdsa(Sha::Sha512)) => &lc::ECDSA_P521_SHA512_ASN1,
            (Rsa, Scheme::RsaPkcs1(Sha::Sha1)) => &lc::RSA_PKCS1_1024_8192_SHA1_FOR_LEGACY_USE_ONLY,
            (Rsa, Scheme::RsaPkcs1(Sha::Sha256)) => &lc::RSA_PKCS1_1024_8192_SHA256_FOR_LEGACY_USE_ONLY,
            (Rsa, Scheme::RsaPkcs1(Sha::Sha384)) => &lc::RSA_PKCS1_2048_8192_SHA384,
            (Rsa, Scheme::RsaPkcs1(Sha::Sha512)) => &lc::RSA_PKCS1_1024_8192_SHA512_FOR_LEGACY_USE_ONLY,
            (Rsa, Scheme::RsaPss(Sha::Sha256)) => &lc::RSA_PSS_2048_8192_SHA256,
            (Rsa, Scheme::RsaPss(Sha::Sha384)) => &lc::RSA_PSS_2048_8192_SHA384,
            (Rsa, Scheme::RsaPss(Sha::Sha512)) => &lc::RSA_PSS_2048_8192_SHA512,
            _ => return false,
        };
        UnparsedPublicKey::new(verifier, self.raw()).verify(message, signature).is_ok()
    }
}

fn unsupported(kind: &str) -> Error {
    Error::Key(format!("keys of type {kind} are not supported; use ECDSA P-256, P-384 or P-521, or Ed25519"))
}

impl PartialEq for PublicKey {
    fn eq(&self, other: &Self) -> bool {
        self.0.id == other.0.id
    }
}

impl Eq for PublicKey {}

impl Hash for PublicKey {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.id.hash(state);
    }
}

impl fmt::Debug for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "PublicKey({:?}, {})", self.0.algorithm, hex::encode(&self.0.id[..8]))
    }
}
