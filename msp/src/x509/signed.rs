//! The outer layer of a certificate or revocation list: a body, a signature scheme and a signature.

use x509_parser::signature_algorithm::RsaSsaPssParams;
use x509_parser::x509::AlgorithmIdentifier;

use super::der;
use crate::PublicKey;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sha {
    Sha1,
    Sha256,
    Sha384,
    Sha512,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scheme {
    Ecdsa(Sha),
    RsaPkcs1(Sha),
    RsaPss(Sha),
    Ed25519,
    Unknown,
}

impl Scheme {
    fn of(algorithm: &AlgorithmIdentifier<'_>) -> Self {
        match algorithm.algorithm.to_id_string().as_str() {
            "1.2.840.10045.4.1" => Scheme::Ecdsa(Sha::Sha1),
            "1.2.840.10045.4.3.2" => Scheme::Ecdsa(Sha::Sha256),
            "1.2.840.10045.4.3.3" => Scheme::Ecdsa(Sha::Sha384),
            "1.2.840.10045.4.3.4" => Scheme::Ecdsa(Sha::Sha512),
            "1.2.840.113549.1.1.5" => Scheme::RsaPkcs1(Sha::Sha1),
            "1.2.840.113549.1.1.11" => Scheme::RsaPkcs1(Sha::Sha256),
            "1.2.840.113549.1.1.12" => Scheme::RsaPkcs1(Sha::Sha384),
            "1.2.840.113549.1.1.13" => Scheme::RsaPkcs1(Sha::Sha512),
            "1.2.840.113549.1.1.10" => Self::pss_hash(algorithm).map_or(Scheme::Unknown, Scheme::RsaPss),
            "1.3.101.112" if algorithm.parameters.is_none() => Scheme::Ed25519,
            _ => Scheme::Unknown,
        }
    }

    /// Go knows PSS only with a salt as long as the hash.
    fn pss_hash(algorithm: &AlgorithmIdentifier<'_>) -> Option<Sha> {
        let parameters = RsaSsaPssParams::try_from(algorithm.parameters.as_ref()?).ok()?;
        match (parameters.hash_algorithm_oid().to_id_string().as_str(), parameters.salt_length()) {
            ("2.16.840.1.101.3.4.2.1", 32) => Some(Sha::Sha256),
            ("2.16.840.1.101.3.4.2.2", 48) => Some(Sha::Sha384),
            ("2.16.840.1.101.3.4.2.3", 64) => Some(Sha::Sha512),
            _ => None,
        }
    }
}

#[derive(Clone)]
pub struct Signed {
    body: Vec<u8>,
    algorithm: Vec<u8>,
    pub scheme: Scheme,
    pub signature: Vec<u8>,
}

impl Signed {
    pub fn read(der: &[u8], algorithm: &AlgorithmIdentifier<'_>, signature: &[u8]) -> Option<Self> {
        let mut fields = der::sequence_content(der)?;
        Some(Self {
            body: der::take(&mut fields)?.whole.to_vec(),
            algorithm: der::take(&mut fields)?.whole.to_vec(),
            scheme: Scheme::of(algorithm),
            signature: signature.to_vec(),
        })
    }

    pub fn is_by(&self, key: &PublicKey) -> bool {
        key.verify_issued(self.scheme, &self.body, &self.signature)
    }

    /// Whether the signed body spells out the same algorithm, so that nobody can vary the unsigned copy.
    pub fn body_repeats_algorithm(&self) -> bool {
        let mut fields = der::sequence_content(&self.body).unwrap_or_default();
        std::iter::from_fn(|| der::take(&mut fields)).take(3).any(|field| field.whole == self.algorithm)
    }

    pub fn to_der(&self) -> Vec<u8> {
        yasna::construct_der(|writer| {
            writer.write_sequence(|fields| {
                fields.next().write_der(&self.body);
                fields.next().write_der(&self.algorithm);
                fields.next().write_bitvec_bytes(&self.signature, 8 * self.signature.len());
            });
        })
    }
}
