//! Takes up renewed certificates while the node runs.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
use parking_lot::{Mutex, RwLock};
use rustls::SignatureScheme;
use rustls::client::ResolvesClientCert;
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;

use super::OwnCertificate;
use super::credentials::Credentials;
use crate::settings::KeyPair;

/// One of this node's pairs, as its files last held it whole.
pub struct Renewable {
    role: &'static str,
    files: KeyPair,
    time_shift: Duration,
    /// Channel configs name the key, so only the certificate around it may change.
    is_pinned: bool,
    current: RwLock<Arc<Credentials>>,
    last_complaint: Mutex<Option<String>>,
}

impl Renewable {
    pub fn load(role: &'static str, files: &KeyPair, time_shift: Duration, is_pinned: bool) -> Result<Arc<Self>> {
        let current = RwLock::new(Arc::new(Credentials::load(files)?));
        Ok(Arc::new(Self {
            role,
            files: files.clone(),
            time_shift,
            is_pinned,
            current,
            last_complaint: Mutex::default(),
        }))
    }

    pub fn current(&self) -> Arc<Credentials> {
        self.current.read().clone()
    }

    pub fn describe(&self) -> OwnCertificate {
        let (file, Credentials { not_before, not_after, .. }) = (self.files.certificate.clone(), &*self.current());
        OwnCertificate {
            role: self.role,
            file,
            not_before: *not_before,
            not_after: *not_after,
            time_shift: self.time_shift,
        }
    }

    /// Reads the files again. Whatever is wrong with them leaves the old pair in use.
    pub fn renew(&self, unix_time: i64) {
        let complaint = self.try_renew(unix_time).err().map(|cause| format!("{cause:#}"));
        let earlier = std::mem::replace(&mut *self.last_complaint.lock(), complaint.clone());
        if let Some(cause) = complaint.filter(|cause| Some(cause) != earlier.as_ref()) {
            tracing::warn!("Keeps the {} certificate that it has: {cause}", self.role);
        }
    }

    fn try_renew(&self, unix_time: i64) -> Result<()> {
        let (old, new, file) = (self.current(), Credentials::load(&self.files)?, &self.files.certificate);
        if new.certified.cert == old.certified.cert {
            return Ok(());
        }
        ensure!(new.not_after > unix_time, "the one in {file} has expired");
        ensure!(
            !self.is_pinned || new.key.public_key() == old.key.public_key(),
            "the one in {file} has another key. Name it in each channel's config, and then restart the node"
        );
        *self.current.write() = Arc::new(new);
        tracing::info!("Took up the renewed {} certificate in {file}", self.role);
        Ok(())
    }
}

impl fmt::Debug for Renewable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.role)
    }
}

impl ResolvesServerCert for Renewable {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        Some(self.current().certified.clone())
    }
}

impl ResolvesClientCert for Renewable {
    fn resolve(&self, _: &[&[u8]], _: &[SignatureScheme]) -> Option<Arc<CertifiedKey>> {
        Some(self.current().certified.clone())
    }

    fn has_certs(&self) -> bool {
        true
    }
}
