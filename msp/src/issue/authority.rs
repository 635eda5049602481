//! A CA, and what it signs.

use fabric_protos::{Digest, sha256, sha256_of_parts};
use rcgen::{
    BasicConstraints, CertificateParams, CertificateRevocationListParams, DistinguishedName, DnType,
    ExtendedKeyUsagePurpose, IsCa, Issuer, KeyUsagePurpose, RevokedCertParams, SerialNumber,
};
use sha2::{Digest as _, Sha256};
use time::{Duration, OffsetDateTime};

use crate::{Error, PrivateKey, Role, Signer, text};

const LIFETIME: Duration = Duration::days(3650);
/// Lets a machine whose clock is a little behind accept a new TLS certificate.
const BACKDATING: Duration = Duration::minutes(5);
/// 2020 to 2120, so that seeded certificates are good under a simulated clock and under a real one.
const SEEDED_START: Duration = Duration::seconds(1_577_836_800);
const SEEDED_LIFETIME: Duration = Duration::days(36_524);

/// Where keys and dates come from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    /// Secret keys from the operating system, valid for ten years from now.
    Random,
    /// For tests and simulations only: every key follows from the seed and the names, dates are fixed, and the keys
    /// give a message the same signature every time.
    Seed(u64),
}

impl Source {
    fn key(self, context: &[&[u8]]) -> Result<PrivateKey, Error> {
        let key = match self {
            Source::Random => PrivateKey::generate(),
            Source::Seed(seed) => {
                let start = Sha256::new_with_prefix(seed.to_be_bytes());
                let hash = context.iter().fold(start, |hash, part| hash.chain_update(Sha256::digest(part)));
                PrivateKey::reproducible(hash.finalize().into())
            }
        };
        key.ok_or_else(|| Error::Issue("no key could be made".into()))
    }

    fn validity(self) -> (OffsetDateTime, OffsetDateTime) {
        let (start, lifetime) = match self {
            Source::Random => (OffsetDateTime::now_utc() - BACKDATING, LIFETIME),
            Source::Seed(_) => (OffsetDateTime::UNIX_EPOCH + SEEDED_START, SEEDED_LIFETIME),
        };
        (start, start + lifetime)
    }
}

/// A certificate with its private key.
#[derive(Clone, Debug)]
pub struct Credential {
    pub certificate_pem: String,
    pub key: PrivateKey,
    pub(crate) params: CertificateParams,
}

impl Credential {
    pub fn signer(&self, msp_id: &str) -> Result<Signer, Error> {
        Signer::new(msp_id, &self.certificate_pem, self.key.clone())
    }

    /// Signed by `issuer`, or else by itself.
    pub(crate) fn new(
        mut params: CertificateParams,
        key: PrivateKey,
        issuer: Option<&Credential>,
    ) -> Result<Self, Error> {
        params.serial_number.get_or_insert_with(|| serial(sha256(&key.public_key().id())));
        params.use_authority_key_identifier_extension = issuer.is_some();
        let certificate = match issuer {
            Some(issuer) => params.signed_by(&Key(&key), &issuer.as_issuer()),
            None => params.self_signed(&Key(&key)),
        };
        Ok(Self { certificate_pem: text::to_pem(text::CERTIFICATE, certificate.map_err(failed)?.der()), key, params })
    }

    fn as_issuer(&self) -> Issuer<'_, Key<'_>> {
        Issuer::from_params(&self.params, Key(&self.key))
    }
}

#[derive(Clone, Debug)]
pub struct Authority {
    source: Source,
    organization: String,
    pub(crate) own: Credential,
}

impl Authority {
    /// A root CA.
    pub fn new(organization: &str, name: &str, source: Source) -> Result<Self, Error> {
        let mut params = CertificateParams::default();
        (params.not_before, params.not_after) = source.validity();
        params.distinguished_name = subject(organization, None, name);
        let key = source.key(&[organization.as_bytes(), name.as_bytes()])?;
        Ok(Self { source, organization: organization.to_owned(), own: Credential::new(as_ca(params), key, None)? })
    }

    /// The CA's own certificate and key.
    pub fn credential(&self) -> &Credential {
        &self.own
    }

    pub fn intermediate(&self, name: &str) -> Result<Self, Error> {
        let own = self.issue(as_ca(self.template(name, None)), "ca", name)?;
        Ok(Self { source: self.source, organization: self.organization.clone(), own })
    }

    /// A certificate to sign transactions and blocks with, carrying the role's unit.
    pub fn member(&self, name: &str, role: Option<Role>) -> Result<Credential, Error> {
        let unit = role.map(Role::unit);
        self.issue(self.template(name, unit), unit.unwrap_or_default(), name)
    }

    /// A certificate for both ends of TLS. Each host is a DNS name or an IP address.
    pub fn tls(&self, name: &str, hosts: &[impl AsRef<str>]) -> Result<Credential, Error> {
        let hosts: Vec<_> = hosts.iter().map(|host| host.as_ref().to_owned()).collect();
        let mut params = for_tls(self.template(name, None));
        params.subject_alt_names = CertificateParams::new(hosts).map_err(failed)?.subject_alt_names;
        self.issue(params, "tls", name)
    }

    /// Another certificate for the same key and names, which expires ten years later.
    pub fn renew(&self, old: &Credential) -> Result<Credential, Error> {
        self.renew_until(old, old.params.not_after.unix_timestamp() + LIFETIME.whole_seconds())
    }

    /// Another certificate for the same key and names, which expires at the given Unix time.
    pub fn renew_until(&self, old: &Credential, not_after: i64) -> Result<Credential, Error> {
        let mut params = old.params.clone();
        params.not_after = OffsetDateTime::from_unix_timestamp(not_after).map_err(failed)?;
        params.serial_number =
            Some(serial(sha256_of_parts([old.certificate_pem.as_bytes(), &not_after.to_be_bytes()])));
        Credential::new(params, old.key.clone(), Some(&self.own))
    }

    /// A revocation list in PEM.
    pub fn revoke(&self, credentials: &[&Credential]) -> Result<String, Error> {
        let (this_update, next_update) = self.source.validity();
        let entry = |serial_number| RevokedCertParams {
            serial_number,
            revocation_time: this_update,
            reason_code: None,
            invalidity_date: None,
        };
        let list = CertificateRevocationListParams {
            this_update,
            next_update,
            crl_number: SerialNumber::from(credentials.len() as u64 + 1),
            issuing_distribution_point: None,
            revoked_certs: credentials.iter().filter_map(|one| one.params.serial_number.clone()).map(entry).collect(),
            key_identifier_method: self.own.params.key_identifier_method.clone(),
        };
        Ok(text::to_pem(text::CRL, list.signed_by(&self.own.as_issuer()).map_err(failed)?.der()))
    }

    /// A member's certificate. It starts when its CA's does, because a chain is validated as of that moment.
    fn template(&self, name: &str, unit: Option<&str>) -> CertificateParams {
        let mut params = CertificateParams::default();
        (params.not_before, params.not_after) = (self.own.params.not_before, self.own.params.not_after);
        params.distinguished_name = subject(&self.organization, unit, name);
        params.is_ca = IsCa::ExplicitNoCa;
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params
    }

    fn issue(&self, params: CertificateParams, purpose: &str, name: &str) -> Result<Credential, Error> {
        let key = self.source.key(&[&self.own.key.public_key().id(), purpose.as_bytes(), name.as_bytes()])?;
        Credential::new(params, key, Some(&self.own))
    }
}

fn subject(organization: &str, unit: Option<&str>, name: &str) -> DistinguishedName {
    let mut subject = DistinguishedName::new();
    subject.push(DnType::OrganizationName, organization);
    if let Some(unit) = unit {
        subject.push(DnType::OrganizationalUnitName, unit);
    }
    subject.push(DnType::CommonName, name);
    subject
}

fn for_tls(mut params: CertificateParams) -> CertificateParams {
    params.key_usages = vec![KeyUsagePurpose::DigitalSignature, KeyUsagePurpose::KeyEncipherment];
    params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
    params
}

fn as_ca(params: CertificateParams) -> CertificateParams {
    let mut params = for_tls(params);
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    params.key_usages.extend([KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign]);
    params
}

fn serial(unique: Digest) -> SerialNumber {
    SerialNumber::from_slice(&unique[..16])
}

fn failed(cause: impl ToString) -> Error {
    Error::Issue(cause.to_string())
}

/// Makes rcgen sign with our P-256 keys, so that certificates are low-S, and reproducible if their keys are.
struct Key<'a>(&'a PrivateKey);

impl rcgen::PublicKeyData for Key<'_> {
    fn der_bytes(&self) -> &[u8] {
        self.0.public_key().raw()
    }

    fn algorithm(&self) -> &'static rcgen::SignatureAlgorithm {
        &rcgen::PKCS_ECDSA_P256_SHA256
    }
}

impl rcgen::SigningKey for Key<'_> {
    fn sign(&self, message: &[u8]) -> Result<Vec<u8>, rcgen::Error> {
        Ok(self.0.sign(message).into())
    }
}
