//! This process's own identity.

use std::path::Path;

use bytes::Bytes;
use fabric_protos::msp::SerializedIdentity;
use prost::Message;

use crate::error::date;
use crate::folder::Folder;
use crate::keys::Algorithm;
use crate::x509::{self, Certificate};
use crate::{Error, PrivateKey, folder, text};

/// An identity with its private key. Cloning is cheap.
#[derive(Clone, Debug)]
pub struct Signer {
    msp_id: String,
    serialized: Bytes,
    key: PrivateKey,
    not_after: i64,
}

impl Signer {
    /// Loads a local MSP folder, whose certificate must come from its CAs and must not have expired. The key is looked
    /// for in `keystore`, or else in the folder's own.
    pub fn load(dir: &Path, msp_id: &str, keystore: Option<&Path>) -> Result<Self, Error> {
        Self::load_at(dir, msp_id, keystore, time::OffsetDateTime::now_utc().unix_timestamp())
    }

    /// The same, for a caller that has its own rule about expiry.
    pub fn load_even_if_expired(dir: &Path, msp_id: &str, keystore: Option<&Path>) -> Result<Self, Error> {
        Self::load_at(dir, msp_id, keystore, i64::MIN)
    }

    fn load_at(dir: &Path, msp_id: &str, keystore: Option<&Path>, now: i64) -> Result<Self, Error> {
        let (file, certificate) = Folder::open(dir)?.signing_certificate(msp_id)?;
        if certificate.not_after <= now {
            let problem = format!("expired at {}; renew it, which may keep its key", date(certificate.not_after));
            return Err(certificate.refusal(problem).in_file(&file));
        }
        let key = folder::find_key(keystore.unwrap_or(&dir.join(folder::KEYSTORE)), &certificate.key, &file)?;
        Self::of(msp_id, &certificate, key).map_err(|error| error.in_file(&file))
    }

    pub fn new(msp_id: &str, certificate_pem: impl AsRef<[u8]>, key: PrivateKey) -> Result<Self, Error> {
        Self::of(msp_id, &Certificate::from_der(&x509::certificates(certificate_pem.as_ref())?[0])?, key)
    }

    fn of(msp_id: &str, certificate: &Certificate, key: PrivateKey) -> Result<Self, Error> {
        if certificate.key != *key.public_key() {
            return Err(certificate.refusal("does not belong to the private key"));
        }
        if certificate.key.algorithm() == Algorithm::Rsa {
            return Err(certificate.refusal("has an RSA key, with which Fabric identities cannot sign; use ECDSA"));
        }
        let id_bytes = text::to_pem(text::CERTIFICATE, &certificate.der).into();
        let serialized = SerializedIdentity { mspid: msp_id.to_owned(), id_bytes }.encode_to_vec().into();
        Ok(Self { msp_id: msp_id.to_owned(), serialized, key, not_after: certificate.not_after })
    }

    pub fn msp_id(&self) -> &str {
        &self.msp_id
    }

    /// The `SerializedIdentity` that names it as a creator.
    pub fn serialized(&self) -> &Bytes {
        &self.serialized
    }

    pub fn key(&self) -> &PrivateKey {
        &self.key
    }

    pub fn sign(&self, message: &[u8]) -> Bytes {
        self.key.sign(message)
    }

    /// When its certificate expires, in Unix time.
    pub fn not_after(&self) -> i64 {
        self.not_after
    }
}
