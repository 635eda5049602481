//! Takes up renewed certificates while the node runs.

use std::cmp::Reverse;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
use msp::PublicKey;
use parking_lot::RwLock;
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;

use super::OwnCertificate;
use super::credentials::Credentials;
use crate::held::Held;
use crate::settings::KeyPair;

/// One of this node's pairs, as its files last held it whole.
pub struct Renewable {
    role: &'static str,
    files: KeyPair,
    time_shift: Duration,
    /// Channel configs name the key, so an old one stays in use until they name the new.
    is_pinned: bool,
    pub held: Held<Credentials>,
    /// What a listener shows.
    current: RwLock<Arc<Credentials>>,
}

impl Renewable {
    pub fn load(role: &'static str, files: &KeyPair, time_shift: Duration, is_pinned: bool) -> Result<Arc<Self>> {
        let held = Held::new(Credentials::load(files)?);
        let current = RwLock::new(held.newest());
        Ok(Arc::new(Self { role, files: files.clone(), time_shift, is_pinned, held, current }))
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
        self.held.note_renewal(self.role, self.try_renew(unix_time));
    }

    fn try_renew(&self, unix_time: i64) -> Result<()> {
        let (new, file) = (Credentials::load(&self.files)?, &self.files.certificate);
        if new.certified.cert == self.held.newest().certified.cert {
            return Ok(());
        }
        ensure!(new.not_after > unix_time, "the one in {file} has expired");
        ensure!(new.not_before <= unix_time, "the one in {file} is not yet valid");
        let waits = self.is_pinned && self.held.of_key(new.key.public_key()).is_none();
        self.held.put(new);
        if waits {
            tracing::info!("Holds the new {} key in {file}, and uses it once a channel's config names it", self.role);
        } else {
            tracing::info!("Took up the renewed {} certificate in {file}", self.role);
        }
        Ok(())
    }

    /// Keeps the keys that some config lists. A listener shows the oldest of them, which every channel has trusted so
    /// far. Its dialers in a channel that lists a newer one go by the certificate's authority.
    pub fn settle(&self, is_listed: impl Fn(&PublicKey) -> bool, unix_time: i64) {
        let is_listed = |key: &PublicKey| self.is_pinned && is_listed(key);
        self.held.retain(is_listed);
        let is_fit = |pair: &Credentials| is_listed(pair.key.public_key()) && pair.not_after > unix_time;
        *self.current.write() = self.held.best(|age, pair| is_fit(pair).then_some(Reverse(age)));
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
