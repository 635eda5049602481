//! One key in a token. After a failure it refuses at once, until its watch has seen it sign again.

use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::Bytes;
use fabric_protos::sha256;
use msp::{PublicKey, RemoteKey};
use parking_lot::Mutex;

use crate::device::Device;
use crate::{Config, Error, threads};

/// A hundred times what a network HSM takes to sign.
const SIGNING_LIMIT: Duration = Duration::from_secs(2);
/// Loading a library, connecting and logging in may take much longer.
const CONNECTING_LIMIT: Duration = Duration::from_secs(20);
const WATCH_INTERVAL: Duration = Duration::from_secs(1);
/// It is neither a block, a vote nor a request, so its signature is of no use to anyone.
const TEST_MESSAGE: &[u8] = b"mir-orderer token test\0";

pub struct Key {
    device: Arc<Device>,
    public: PublicKey,
    /// Its `CKA_ID`.
    id: Vec<u8>,
    fault: Mutex<Option<Error>>,
}

impl Key {
    pub fn find(device: Arc<Device>, public: &PublicKey) -> Result<Arc<Self>, Error> {
        let id = device.config().object_id(&public.id());
        let key = Arc::new(Self { device, public: public.clone(), id, fault: Mutex::default() });
        key.ask(TEST_MESSAGE, CONNECTING_LIMIT)?;
        let watched = Arc::downgrade(&key);
        threads::spawn("token-watch", move || watch(&watched))?;
        Ok(key)
    }

    pub fn is(&self, config: &Config, public: &PublicKey) -> bool {
        self.device.config() == config && self.public == *public
    }

    /// A signature is checked before it is used: to the other nodes, a bad one would be a lie of this node's.
    fn ask(&self, message: &[u8], limit: Duration) -> Result<Bytes, Error> {
        let pair = self.device.sign(&self.id, sha256(message), limit)?;
        let signature = self.public.signature_of_pair(&pair).filter(|it| self.public.verify(message, it));
        signature.map(Bytes::from).ok_or_else(|| Error::WrongKey(hex::encode(&self.id)))
    }

    fn fail(&self, cause: Error) {
        let is_first = self.fault.lock().replace(cause.clone()).is_none();
        // A refused PIN is the one cause that waiting does not mend.
        if is_first && !matches!(cause, Error::Pin(_)) {
            tracing::error!(token = self.label(), "Cannot sign, and will keep trying: {cause}");
        }
    }

    fn try_to_recover(&self) {
        // Connecting comes first, so that a token that is back but too slow to sign in time stays at fault.
        let outcome =
            self.device.look_for(&self.id, CONNECTING_LIMIT).and_then(|()| self.ask(TEST_MESSAGE, SIGNING_LIMIT));
        match outcome {
            Ok(_) => {
                *self.fault.lock() = None;
                tracing::info!(token = self.label(), "The token signs again");
            }
            Err(cause) => {
                self.fail(cause);
                self.device.reset(CONNECTING_LIMIT);
            }
        }
    }

    fn label(&self) -> &str {
        &self.device.config().label
    }
}

/// Notices a failure before a block needs the key, and a recovery when nothing asks for it. It ends with the key.
fn watch(key: &Weak<Key>) {
    loop {
        std::thread::sleep(WATCH_INTERVAL);
        let Some(key) = key.upgrade() else { return };
        let fault = key.fault.lock().clone();
        match fault {
            None => key.device.look_for(&key.id, SIGNING_LIMIT).unwrap_or_else(|cause| key.fail(cause)),
            Some(cause @ Error::Pin(_)) => return tracing::error!(token = key.label(), "Cannot sign: {cause}"),
            Some(_) => key.try_to_recover(),
        }
    }
}

impl RemoteKey for Key {
    fn sign(&self, message: &[u8]) -> Result<Bytes, String> {
        if let Some(fault) = self.fault() {
            return Err(fault);
        }
        self.ask(message, SIGNING_LIMIT)
            .inspect_err(|cause| self.fail(cause.clone()))
            .map_err(|cause| cause.to_string())
    }

    fn fault(&self) -> Option<String> {
        self.fault.lock().as_ref().map(Error::to_string)
    }
}
