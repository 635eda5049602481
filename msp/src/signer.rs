//! This process's own identity.

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use fabric_protos::msp::SerializedIdentity;
use prost::Message;

use crate::error::date;
use crate::folder::Folder;
use crate::keys::Algorithm;
use crate::x509::{self, Certificate};
use crate::{Error, PrivateKey, PublicKey, folder, text};

/// An identity with its private key. Cloning is cheap.
#[derive(Clone)]
pub struct Signer {
    msp_id: String,
    serialized: Bytes,
    public: PublicKey,
    key: Key,
    not_before: i64,
    not_after: i64,
}

#[derive(Clone)]
enum Key {
    Local(PrivateKey),
    Remote(Arc<dyn RemoteKey>),
}

/// An ECDSA key that stays outside this process, as in an HSM.
pub trait RemoteKey: Send + Sync {
    /// A signature that [`PublicKey::verify`] accepts, or the cause of the failure. It blocks for a bounded time.
    fn sign(&self, message: &[u8]) -> Result<Bytes, String>;

    /// Why it does not sign at present. It never blocks.
    fn fault(&self) -> Option<String>;
}

/// The certificate of a local MSP folder, which comes from its CAs, before its key has been found.
pub struct Enrollment {
    msp_id: String,
    file: PathBuf,
    certificate: Certificate,
}

impl Enrollment {
    pub fn load(dir: &Path, msp_id: &str) -> Result<Self, Error> {
        let (file, certificate) = Folder::open(dir)?.signing_certificate(msp_id)?;
        Ok(Self { msp_id: msp_id.to_owned(), file, certificate })
    }

    pub fn unexpired(self) -> Result<Self, Error> {
        let not_after = self.certificate.not_after;
        if not_after <= time::OffsetDateTime::now_utc().unix_timestamp() {
            let problem = format!("expired at {}; renew it, which may keep its key", date(not_after));
            return Err(self.certificate.refusal(problem).in_file(&self.file));
        }
        Ok(self)
    }

    pub fn public_key(&self) -> &PublicKey {
        &self.certificate.key
    }

    /// `key` is the private half of [`Self::public_key`].
    pub fn with_remote_key(self, key: Arc<dyn RemoteKey>) -> Result<Signer, Error> {
        self.with_key(Key::Remote(key))
    }

    fn with_key_in(self, keystore: &Path) -> Result<Signer, Error> {
        let key = folder::find_key(keystore, self.public_key(), &self.file)?;
        self.with_key(Key::Local(key))
    }

    fn with_key(self, key: Key) -> Result<Signer, Error> {
        Signer::of(&self.msp_id, &self.certificate, key).map_err(|error| error.in_file(&self.file))
    }
}

impl Signer {
    /// Loads a local MSP folder, whose certificate must come from its CAs and must not have expired. The key is looked
    /// for in `keystore`, or else in the folder's own.
    pub fn load(dir: &Path, msp_id: &str, keystore: Option<&Path>) -> Result<Self, Error> {
        Enrollment::load(dir, msp_id)?.unexpired()?.with_key_in(keystore.unwrap_or(&dir.join(folder::KEYSTORE)))
    }

    /// The same, for a caller that has its own rule about expiry.
    pub fn load_even_if_expired(dir: &Path, msp_id: &str, keystore: Option<&Path>) -> Result<Self, Error> {
        Enrollment::load(dir, msp_id)?.with_key_in(keystore.unwrap_or(&dir.join(folder::KEYSTORE)))
    }

    pub fn new(msp_id: &str, certificate_pem: impl AsRef<[u8]>, key: PrivateKey) -> Result<Self, Error> {
        let certificate = Certificate::from_der(&x509::certificates(certificate_pem.as_ref())?[0])?;
        if certificate.key != *key.public_key() {
            return Err(certificate.refusal("does not belong to the private key"));
        }
        Self::of(msp_id, &certificate, Key::Local(key))
    }

    fn of(msp_id: &str, certificate: &Certificate, key: Key) -> Result<Self, Error> {
        if certificate.key.algorithm() == Algorithm::Rsa {
            return Err(certificate.refusal("has an RSA key, with which Fabric identities cannot sign; use ECDSA"));
        }
        let id_bytes = text::to_pem(text::CERTIFICATE, &certificate.der).into();
        let serialized = SerializedIdentity { mspid: msp_id.to_owned(), id_bytes }.encode_to_vec().into();
        let (public, not_before, not_after) = (certificate.key.clone(), certificate.not_before, certificate.not_after);
        Ok(Self { msp_id: msp_id.to_owned(), serialized, public, key, not_before, not_after })
    }

    pub fn msp_id(&self) -> &str {
        &self.msp_id
    }

    /// The `SerializedIdentity` that names it as a creator.
    pub fn serialized(&self) -> &Bytes {
        &self.serialized
    }

    pub fn public_key(&self) -> &PublicKey {
        &self.public
    }

    /// `None` if the key is remote.
    pub fn private_key(&self) -> Option<&PrivateKey> {
        match &self.key {
            Key::Local(key) => Some(key),
            Key::Remote(_) => None,
        }
    }

    /// Whether signing may block, and may fail.
    pub fn is_remote(&self) -> bool {
        matches!(self.key, Key::Remote(_))
    }

    /// Why a remote key does not sign at present. It never blocks.
    pub fn fault(&self) -> Option<String> {
        match &self.key {
            Key::Local(_) => None,
            Key::Remote(key) => key.fault(),
        }
    }

    /// A low-S signature. Only a remote key blocks or fails.
    pub fn try_sign(&self, message: &[u8]) -> Result<Bytes, Error> {
        match &self.key {
            Key::Local(key) => Ok(key.sign(message)),
            Key::Remote(key) => key.sign(message).map_err(Error::Key),
        }
    }

    /// As [`Self::try_sign`], but a remote key's failure gives an empty signature, which nobody accepts.
    pub fn sign(&self, message: &[u8]) -> Bytes {
        self.try_sign(message).unwrap_or_default()
    }

    /// When its certificate becomes valid, in Unix time.
    pub fn not_before(&self) -> i64 {
        self.not_before
    }

    /// When its certificate expires, in Unix time.
    pub fn not_after(&self) -> i64 {
        self.not_after
    }
}

impl fmt::Debug for Signer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Signer of {:?} with {:?}", self.msp_id, self.public)
    }
}
