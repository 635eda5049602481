//! One certificate, reduced to what validation needs.

use x509_parser::asn1_rs::Tag;
use x509_parser::num_bigint::BigUint;
use x509_parser::oid_registry::{OID_X509_COMMON_NAME, OID_X509_ORGANIZATIONAL_UNIT};
use x509_parser::x509::{AttributeTypeAndValue, X509Version};

use super::MAX_CERTIFICATE_BYTES;
use super::extensions::Extensions;
use super::signed::{Scheme, Sha, Signed};
use crate::error::quoted;
use crate::keys::{Algorithm, ecdsa};
use crate::{Error, PublicKey, text};

/// Room for the largest certificate in base64, and for notes around it.
const MAX_PEM_BYTES: usize = 4 * MAX_CERTIFICATE_BYTES;
/// RFC 5280 allows no longer serial numbers; messages show no more of one.
const SERIAL_BYTES_SHOWN: usize = 20;

#[derive(Clone)]
pub struct Certificate {
    pub der: Vec<u8>,
    pub serial: BigUint,
    pub subject: Vec<u8>,
    pub issuer: Vec<u8>,
    pub common_name: String,
    pub issuer_name: String,
    pub units: Vec<String>,
    pub not_before: i64,
    pub not_after: i64,
    pub key: PublicKey,
    pub extensions: Extensions,
    signed: Signed,
}

impl Certificate {
    /// Reads the PEM in a config or a serialized identity.
    pub fn from_pem(pem: &[u8]) -> Result<Self, Error> {
        if pem.len() > MAX_PEM_BYTES {
            let size = pem.len();
            return Err(Error::Format(format!("a certificate's PEM has {size} bytes; the limit is {MAX_PEM_BYTES}")));
        }
        Self::from_der(&text::first_block(pem)?)
    }

    pub fn from_der(der: &[u8]) -> Result<Self, Error> {
        let parsed = super::decode(der)?;
        let last_name = |name: &x509_parser::x509::X509Name<'_>| {
            name.iter_by_oid(&OID_X509_COMMON_NAME).last().and_then(attribute_text).unwrap_or_default()
        };
        let common_name = last_name(parsed.subject());
        let refusal =
            |problem: &str| Error::Certificate { name: name(&common_name, &parsed.serial), problem: problem.into() };

        // The outer layer is unsigned. Any freedom in it would let one certificate pass for several signers.
        let signed = Signed::read(der, &parsed.signature_algorithm, &parsed.signature_value.data)
            .filter(|signed| signed.to_der() == der && signed.body_repeats_algorithm())
            .ok_or_else(|| refusal("is not in canonical DER; issue it again"))?;
        if parsed.version.0 > X509Version::V3.0 {
            return Err(refusal("has an unknown X.509 version"));
        }
        if parsed.raw_serial().first().is_none_or(|&first| first >= 0x80) {
            return Err(refusal("has a negative serial number; issue it again"));
        }
        let mut attributes = parsed.subject().iter_attributes().chain(parsed.issuer().iter_attributes());
        if attributes.any(|attribute| attribute_text(attribute).is_none()) {
            return Err(refusal("has a subject or issuer that is not well-formed text; issue it again"));
        }
        let extensions = if parsed.version == X509Version::V3 { parsed.extensions() } else { &[] };
        Ok(Self {
            der: der.to_vec(),
            serial: parsed.serial.clone(),
            subject: parsed.subject().as_raw().to_vec(),
            issuer: parsed.issuer().as_raw().to_vec(),
            issuer_name: last_name(parsed.issuer()),
            units: parsed.subject().iter_by_oid(&OID_X509_ORGANIZATIONAL_UNIT).filter_map(attribute_text).collect(),
            not_before: parsed.validity().not_before.timestamp(),
            not_after: parsed.validity().not_after.timestamp(),
            key: PublicKey::of_info(parsed.public_key()).map_err(|error| refusal(&format!("is unusable: {error}")))?,
            extensions: Extensions::read(extensions).map_err(|problem| refusal(&problem))?,
            signed,
            common_name,
        })
    }

    /// How messages refer to it.
    pub fn name(&self) -> String {
        name(&self.common_name, &self.serial)
    }

    pub fn refusal(&self, problem: impl Into<String>) -> Error {
        Error::Certificate { name: self.name(), problem: problem.into() }
    }

    pub fn check_signed_by(&self, issuer: &Certificate) -> Result<(), Error> {
        if !issuer.extensions.is_ca || !issuer.extensions.signs_certificates {
            return Err(issuer.refusal("may not sign certificates: it needs CA:TRUE and the key usage keyCertSign"));
        }
        match self.signed.scheme {
            Scheme::Ecdsa(Sha::Sha1) | Scheme::RsaPkcs1(Sha::Sha1) | Scheme::Unknown => {
                Err(self.refusal("is signed with SHA-1 or an unknown algorithm; issue it again with SHA-256"))
            }
            _ if self.signed.is_by(&issuer.key) => Ok(()),
            _ => Err(self.refusal(format!(
                "is not signed by the key of {}; was it issued by another CA of that name?",
                issuer.name()
            ))),
        }
    }

    pub fn has_ecdsa_signature(&self) -> bool {
        matches!(self.signed.scheme, Scheme::Ecdsa(_))
    }

    /// The same certificate with a low-S signature: the form in which certificates are compared and hashed.
    pub fn sanitized(mut self, issuer: &PublicKey) -> Self {
        if let Algorithm::Ecdsa(curve) = issuer.algorithm()
            && let Some(signature) = ecdsa::Signature::parse(&self.signed.signature)
        {
            self.signed.signature = signature.lowered(curve).to_der();
            self.der = self.signed.to_der();
        }
        self
    }

    #[cfg(test)]
    pub fn with_high_s(mut self, curve: ecdsa::Curve) -> Vec<u8> {
        let signature = ecdsa::Signature::parse(&self.signed.signature).unwrap();
        self.signed.signature = signature.lowered(curve).twin(curve).to_der();
        self.signed.to_der()
    }
}

fn name(common_name: &str, serial: &BigUint) -> String {
    let serial = serial.to_bytes_be();
    format!("{} (serial {})", quoted(common_name), hex::encode(&serial[..serial.len().min(SERIAL_BYTES_SHOWN)]))
}

/// The text of a name's attribute, in the string types that Go reads.
fn attribute_text(attribute: &AttributeTypeAndValue<'_>) -> Option<String> {
    let bytes = attribute.as_slice();
    let text_of = |allowed: fn(&u8) -> bool| str::from_utf8(bytes).ok().filter(|_| bytes.iter().all(allowed));
    let text = match attribute.attr_value().tag() {
        Tag::Utf8String => text_of(|_| true),
        Tag::Ia5String => text_of(u8::is_ascii),
        Tag::NumericString => text_of(|byte| byte.is_ascii_digit() || *byte == b' '),
        Tag::PrintableString => text_of(|byte| byte.is_ascii_alphanumeric() || b" '()+,-./:=?*&".contains(byte)),
        Tag::T61String => return Some(bytes.iter().copied().map(char::from).collect()),
        Tag::BmpString => {
            let (pairs, []) = bytes.strip_suffix(&[0, 0]).unwrap_or(bytes).as_chunks() else { return None };
            return pairs.iter().map(|&pair| char::from_u32(u16::from_be_bytes(pair).into())).collect();
        }
        _ => None,
    };
    text.map(str::to_owned)
}
