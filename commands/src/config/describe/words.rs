//! Names, certificates and revocation lists, each as a phrase.

use std::fmt;

use fabric_protos::msp::SerializedIdentity;
use fabric_protos::sha256;
use prost::Message;
use x509_parser::oid_registry::OID_X509_EXT_AUTHORITY_KEY_IDENTIFIER;
use x509_parser::prelude::{CertificateRevocationList, FromDer, parse_x509_certificate};

/// Half of a hash is too much to forge, and can still be read out.
const HASH_DIGITS: usize = 32;
const SERIALS_SHOWN: usize = 20;

/// A name as it is if it is one plain word, and else in quotes.
pub fn name(text: &str) -> String {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "._-@:/[]".contains(c);
    if !text.is_empty() && text.chars().all(is_plain) { text.to_owned() } else { format!("{text:?}") }
}

/// Such as "1 node" or "2 nodes".
pub fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

pub fn opaque(bytes: &[u8]) -> String {
    format!("{}, SHA-256 {}", count(bytes.len(), "byte"), short_hash(bytes))
}

fn short_hash(bytes: &[u8]) -> String {
    hex::encode(&sha256(bytes)[..HASH_DIGITS / 2])
}

#[derive(serde::Serialize)]
pub struct Certificate {
    pub subject: String,
    /// The date, in UTC.
    pub expires: String,
    /// Of its DER, as `openssl x509 -fingerprint -sha256` has it.
    pub sha256: String,
    #[serde(skip)]
    pub common_name: Option<String>,
    #[serde(skip)]
    pub has_expired: bool,
}

impl Certificate {
    /// The first in a PEM file.
    pub fn of(pem: &[u8]) -> Option<Self> {
        Self::of_der(msp::certificates(pem).ok()?.first()?)
    }

    fn of_der(der: &[u8]) -> Option<Self> {
        let (_, certificate) = parse_x509_certificate(der).ok()?;
        let (subject, end) = (certificate.subject(), certificate.validity().not_after.to_datetime());
        let common_name = subject.iter_common_name().find_map(|name| name.as_str().ok()).map(str::to_owned);
        Some(Self {
            subject: subject.to_string(),
            expires: end.date().to_string(),
            sha256: hex::encode(sha256(der)),
            common_name,
            has_expired: end < time::OffsetDateTime::now_utc(),
        })
    }
}

impl fmt::Display for Certificate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?} until {}, SHA-256 {}", self.subject, self.expires, &self.sha256[..HASH_DIGITS])
    }
}

/// Every certificate of a PEM entry. Fabric reads the first block under any label, and TLS trusts them all.
pub fn certificates(pem: &[u8]) -> String {
    let shown: Vec<_> = msp::certificates(pem).iter().flatten().filter_map(|der| Certificate::of_der(der)).collect();
    if shown.is_empty() || shown.len() != String::from_utf8_lossy(pem).matches("-----BEGIN").count() {
        return format!("not plain PEM certificates: {}", opaque(pem));
    }
    shown.iter().map(Certificate::to_string).collect::<Vec<_>>().join(" and ")
}

/// A `SerializedIdentity`.
pub fn identity(serialized: &[u8]) -> String {
    match SerializedIdentity::decode(serialized) {
        Ok(identity) => format!("{} {}", name(&identity.mspid), certificates(&identity.id_bytes)),
        Err(_) => format!("no identity: {}", opaque(serialized)),
    }
}

pub struct RevocationList {
    pub der: Vec<u8>,
    pub issuer: String,
    /// Its authority key identifier, as it is encoded.
    pub authority: Option<Vec<u8>>,
    /// In hex.
    pub serials: Vec<String>,
}

impl RevocationList {
    /// Reads PEM or DER, as an MSP does.
    pub fn of(bytes: &[u8]) -> Option<Self> {
        let is_pem = bytes.starts_with(b"-----BEGIN X509 CRL");
        let der = if is_pem { pem::parse(bytes).ok()?.into_contents() } else { bytes.to_vec() };
        let (_, list) = CertificateRevocationList::from_der(&der).ok()?;
        let serials = list.iter_revoked_certificates().map(|entry| entry.serial().to_str_radix(16)).collect();
        let authority = list.extensions().iter().find(|it| it.oid == OID_X509_EXT_AUTHORITY_KEY_IDENTIFIER);
        Some(Self { issuer: list.issuer().to_string(), authority: authority.map(|it| it.value.to_vec()), serials, der })
    }
}

pub fn revocation_list(bytes: &[u8]) -> String {
    let Some(RevocationList { issuer, authority, serials, .. }) = RevocationList::of(bytes) else {
        return format!("unreadable: {}", opaque(bytes));
    };
    if authority.is_none() {
        return format!("without an authority key identifier, which makes every identity invalid: {}", opaque(bytes));
    }
    let shown = serials[..serials.len().min(SERIALS_SHOWN)].join(" ");
    let more = if serials.len() > SERIALS_SHOWN { " ..." } else { "" };
    let number = count(serials.len(), "serial number");
    format!("by {issuer:?}, SHA-256 {}, with {number}: {shown}{more}", short_hash(bytes))
}
