//! Signing keys in a PKCS#11 token, which may be slow, go away, or hang.
//!
//! - `config`: which token, and which key in it.
//! - `key`: one key: whether it signs at present, and the watch on that.
//! - `device`: the vendor's library, its sessions and the login.
//! - `threads`: the time limit on each call into that library.

mod config;
mod device;
mod error;
mod key;
mod threads;

use std::sync::{Arc, Weak};

use msp::{PublicKey, RemoteKey};
use parking_lot::Mutex;

pub use config::{Config, Pin};
use device::Device;
pub use error::Error;
use key::Key;

/// A PKCS#11 library and its login belong to the whole process. A library is never unloaded, since some crash then.
static DEVICES: Mutex<Vec<Arc<Device>>> = Mutex::new(Vec::new());
static KEYS: Mutex<Vec<Weak<Key>>> = Mutex::new(Vec::new());

/// The private half of a key, which has just made a valid signature or is in use already. It may block for some
/// seconds. Asking again for a key that is in use costs nothing, and does not touch the token.
pub fn find(config: &Config, public: &PublicKey) -> Result<Arc<dyn RemoteKey>, Error> {
    let mut keys = KEYS.lock();
    keys.retain(|key| key.strong_count() > 0);
    if let Some(key) = keys.iter().filter_map(Weak::upgrade).find(|key| key.is(config, public)) {
        return Ok(key);
    }
    let key = Key::find(device(config), public)?;
    keys.push(Arc::downgrade(&key));
    Ok(key)
}

fn device(config: &Config) -> Arc<Device> {
    let mut devices = DEVICES.lock();
    let known = devices.iter().find(|device| device.config() == config).cloned();
    known.unwrap_or_else(|| devices.push_mut(Device::new(config.clone())).clone())
}
