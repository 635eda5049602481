//! Certificates and keys, read from the files that the settings name.

use std::fmt;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use msp::{PrivateKey, PublicKey};
use rustls::SignatureScheme;
use rustls::client::ResolvesClientCert;
use rustls::crypto::aws_lc_rs::sign::any_supported_type;
use rustls::pki_types::{CertificateDer, PrivatePkcs8KeyDer};
use rustls::sign::CertifiedKey;

use super::authorities::Authority;
use crate::held::Keyed;
use crate::settings::{KeyPair, PemFile, read_text};

/// A certificate chain and the key that belongs to it.
pub struct Credentials {
    pub key: PrivateKey,
    pub certified: Arc<CertifiedKey>,
    pub not_before: i64,
    pub not_after: i64,
}

impl Credentials {
    pub fn load(pair: &KeyPair) -> Result<Self> {
        let KeyPair { certificate, private_key } = pair;
        let chain = certificates(certificate)?;
        let leaf = chain.first().with_context(|| format!("{certificate} holds no certificate"))?;
        let public_key = PublicKey::of_certificate_der(leaf).with_context(|| certificate.to_string())?;
        let not_before = msp::not_before(leaf).with_context(|| certificate.to_string())?;
        let not_after = msp::not_after(leaf).with_context(|| certificate.to_string())?;

        let unusable = || format!("{private_key} should be an unencrypted PEM private key");
        let key = PrivateKey::from_pem(read(private_key)?.as_bytes()).with_context(unusable)?;
        ensure!(
            *key.public_key() == public_key,
            "{private_key} is not the key of {certificate}; name the key of that file's first certificate"
        );
        let signer = any_supported_type(&PrivatePkcs8KeyDer::from(key.pkcs8_der().to_vec()).into());
        let chain = chain.into_iter().map(CertificateDer::from).collect();
        let certified = Arc::new(CertifiedKey::new(chain, signer.with_context(unusable)?));
        Ok(Self { key, certified, not_before, not_after })
    }
}

impl Keyed for Credentials {
    fn public_key(&self) -> &PublicKey {
        self.key.public_key()
    }
}

impl fmt::Debug for Credentials {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Credentials of {:?}", self.public_key())
    }
}

impl ResolvesClientCert for Credentials {
    fn resolve(&self, _: &[&[u8]], _: &[SignatureScheme]) -> Option<Arc<CertifiedKey>> {
        Some(self.certified.clone())
    }

    fn has_certs(&self) -> bool {
        true
    }
}

pub fn authorities(files: &[PemFile]) -> Result<Vec<Authority>> {
    let mut authorities = Vec::new();
    for file in files {
        // Charts mount an empty file where there is no such authority.
        if read(file)?.trim().is_empty() {
            continue;
        }
        for certificate in certificates(file)? {
            authorities.push(Authority::new(certificate).with_context(|| format!("{file} holds an unusable CA"))?);
        }
    }
    Ok(authorities)
}

fn certificates(file: &PemFile) -> Result<Vec<Vec<u8>>> {
    msp::certificates(read(file)?.as_bytes()).with_context(|| format!("{file} should hold PEM certificates"))
}

fn read(file: &PemFile) -> Result<String> {
    read_text(&file.path).with_context(|| format!("{} should name a readable PEM file", file.setting))
}
