//! The keys that this node holds in one role, each with its latest certificate.

use std::sync::Arc;

use msp::{PublicKey, Signer};
use parking_lot::{Mutex, RwLock};

pub trait Keyed {
    fn public_key(&self) -> &PublicKey;
}

impl Keyed for Signer {
    fn public_key(&self) -> &PublicKey {
        self.public_key()
    }
}

pub struct Held<T> {
    /// The oldest first, and never empty.
    keys: RwLock<Vec<Arc<T>>>,
    last_complaint: Mutex<Option<String>>,
}

impl<T: Keyed> Held<T> {
    pub fn new(first: T) -> Self {
        Self { keys: RwLock::new(vec![Arc::new(first)]), last_complaint: Mutex::default() }
    }

    /// The one that the files held last.
    pub fn newest(&self) -> Arc<T> {
        let keys = self.keys.read();
        keys[keys.len() - 1].clone()
    }

    pub fn all(&self) -> Vec<Arc<T>> {
        self.keys.read().clone()
    }

    pub fn of_key(&self, key: &PublicKey) -> Option<Arc<T>> {
        self.keys.read().iter().find(|held| held.public_key() == key).cloned()
    }

    /// The one that ranks highest, and of equals the newest.
    pub fn best<R: Ord>(&self, rank: impl Fn(usize, &T) -> R) -> Arc<T> {
        let keys = self.all();
        let best = (0..keys.len()).filter(|_| keys.len() > 1).max_by_key(|&age| rank(age, &keys[age]));
        keys[best.unwrap_or(0)].clone()
    }

    /// Adds a key, or replaces its certificate.
    pub fn put(&self, new: T) {
        let mut keys = self.keys.write();
        keys.retain(|old| old.public_key() != new.public_key());
        keys.push(Arc::new(new));
    }

    /// The newest stays in any case.
    pub fn retain(&self, is_needed: impl Fn(&PublicKey) -> bool) {
        let mut keys = self.keys.write();
        let newest = keys[keys.len() - 1].clone();
        keys.retain(|held| Arc::ptr_eq(held, &newest) || is_needed(held.public_key()));
    }

    /// Logs why a renewal was not taken up, once for each cause.
    pub fn note_renewal(&self, role: &str, outcome: anyhow::Result<()>) {
        let complaint = outcome.err().map(|cause| format!("{cause:#}"));
        let earlier = std::mem::replace(&mut *self.last_complaint.lock(), complaint.clone());
        if let Some(cause) = complaint.filter(|cause| Some(cause) != earlier.as_ref()) {
            tracing::warn!("Keeps the {role} certificate that it has: {cause}");
        }
    }
}
