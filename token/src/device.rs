//! The vendor's library, its sessions and the login. Any call into the library may hang.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use cryptoki::context::{CInitializeArgs, CInitializeFlags, Pkcs11};
use cryptoki::error::{Error as Cryptoki, RvError};
use cryptoki::mechanism::Mechanism;
use cryptoki::object::{Attribute, ObjectClass, ObjectHandle};
use cryptoki::session::{SessionState, UserType};
use cryptoki::slot::{Slot, TokenInfo};
use fabric_protos::Digest;
use parking_lot::{Mutex, RwLock, RwLockWriteGuard};

use crate::error::standard_name;
use crate::threads::Threads;
use crate::{Config, Error};

/// As many as Fabric keeps. A token has only so many for all of its users.
const MAX_IDLE_SESSIONS: usize = 10;

pub struct Device {
    config: Config,
    threads: Arc<Threads>,
    /// Each call holds it shared, since the library must not be finalized under one.
    library: RwLock<Library>,
    idle: Mutex<Vec<Session>>,
    /// Held through each login, so that two threads do not both try a wrong PIN.
    pin_refusal: Mutex<Option<Error>>,
}

#[derive(Default)]
struct Library {
    loaded: Option<Pkcs11>,
    is_initialized: bool,
}

/// A session that was logged in when it was last used.
struct Session {
    inner: cryptoki::session::Session,
    /// By `CKA_ID`. A handle may not outlive the session that found it.
    keys: HashMap<Vec<u8>, ObjectHandle>,
}

impl Device {
    pub fn new(config: Config) -> Arc<Self> {
        let (threads, library, idle, pin_refusal) = Default::default();
        Arc::new(Self { config, threads, library, idle, pin_refusal })
    }

    pub fn config(&self) -> &Config {
        &self.config
    }

    /// Gives r and s, side by side.
    pub fn sign(self: &Arc<Self>, id: &[u8], digest: Digest, limit: Duration) -> Result<Vec<u8>, Error> {
        let id = id.to_vec();
        self.in_session(limit, move |session| {
            let key = session.keys.get(&id).copied().map_or_else(|| session.find_key(&id), Ok)?;
            Ok(session.inner.sign(&Mechanism::Ecdsa, key, &digest)?)
        })
    }

    /// Asks the token whether it still has a key.
    pub fn look_for(self: &Arc<Self>, id: &[u8], limit: Duration) -> Result<(), Error> {
        let id = id.to_vec();
        self.in_session(limit, move |session| session.find_key(&id).map(drop))
    }

    /// Makes the next call start the library afresh, without which many never reconnect. Not while a call is in it.
    pub fn reset(self: &Arc<Self>, limit: Duration) {
        let device = self.clone();
        _ = self.threads.run(limit, move || {
            let Some(mut library) = device.library.try_write() else { return Ok(()) };
            device.close_idle_sessions();
            library.is_initialized = false;
            library.loaded.clone().map_or(Ok(()), |loaded| Ok(loaded.finalize()?))
        });
    }

    fn in_session<T: Send + 'static>(
        self: &Arc<Self>,
        limit: Duration,
        work: impl Fn(&mut Session) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        let device = self.clone();
        self.threads.run(limit, move || {
            let mut library = device.library.try_read_for(limit).ok_or(Error::Late(limit))?;
            if !library.is_initialized {
                drop(library);
                let mut exclusive = device.library.try_write_for(limit).ok_or(Error::Late(limit))?;
                exclusive.initialize(&device.config)?;
                library = RwLockWriteGuard::downgrade(exclusive);
            }
            let idle = device.idle.lock().pop();
            match idle.map(|session| device.attempt(session, &work)) {
                // A token may end sessions as it likes, so only a new one's failure is the token's.
                None | Some(Err(Error::Failed(_))) => device.attempt(device.open_session(&library, limit)?, &work),
                Some(outcome) => outcome,
            }
        })
    }

    fn attempt<T>(&self, mut session: Session, work: impl Fn(&mut Session) -> Result<T, Error>) -> Result<T, Error> {
        let outcome = work(&mut session);
        if let Err(Error::Failed(_)) = outcome {
            // What ended one session has mostly ended all.
            self.close_idle_sessions();
        } else if let mut idle = self.idle.lock()
            && idle.len() < MAX_IDLE_SESSIONS
        {
            idle.push(session);
        }
        outcome
    }

    /// Closing may hang, so it is done outside the lock.
    fn close_idle_sessions(&self) {
        let sessions = std::mem::take(&mut *self.idle.lock());
        drop(sessions);
    }

    fn open_session(&self, library: &Library, limit: Duration) -> Result<Session, Error> {
        let library = library.loaded.as_ref().ok_or(Error::Library("it is not loaded".into()))?;
        let (slot, token) = self.find_token(library)?;
        // Fabric asks for a session that can write, and some tokens offer no other.
        let inner = library.open_ro_session(slot).or_else(|_| library.open_rw_session(slot))?;
        let session = Session { inner, keys: HashMap::new() };
        if !session.is_logged_in()? {
            self.log_in(&session, &token, limit)?;
        }
        Ok(session)
    }

    /// A token that comes back may do so in another slot.
    fn find_token(&self, library: &Pkcs11) -> Result<(Slot, TokenInfo), Error> {
        let (mut found, mut failure) = (Vec::new(), None);
        for slot in library.get_slots_with_token()? {
            match library.get_token_info(slot) {
                Ok(token) if token.label() == self.config.label => return Ok((slot, token)),
                Ok(token) if !token.label().is_empty() => found.push(token.label().to_owned()),
                Ok(_) => {}
                Err(error) => failure = Some(error),
            }
        }
        Err(match failure {
            Some(error) if found.is_empty() => error.into(),
            _ => Error::Label { wanted: self.config.label.clone(), found },
        })
    }

    fn log_in(&self, session: &Session, token: &TokenInfo, limit: Duration) -> Result<(), Error> {
        use RvError::{PinExpired, PinIncorrect, PinInvalid, PinLenRange, PinLocked, UserAlreadyLoggedIn};
        let mut refusal = self.pin_refusal.try_lock_for(limit).ok_or(Error::Late(limit))?;
        if let Some(refusal) = &*refusal {
            return Err(refusal.clone());
        }
        // A supervisor that restarts this process would otherwise use up the tries.
        if token.user_pin_count_low() && token.user_pin_final_try() {
            return Err(Error::LastTry);
        }
        match session.inner.login(UserType::User, Some(&self.config.pin.for_login())) {
            Ok(()) | Err(Cryptoki::Pkcs11(UserAlreadyLoggedIn, _)) => Ok(()),
            Err(Cryptoki::Pkcs11(code @ (PinIncorrect | PinInvalid | PinLenRange | PinExpired | PinLocked), _)) => {
                Err(refusal.insert(Error::Pin(standard_name(code))).clone())
            }
            Err(error) => Err(error.into()),
        }
    }
}

impl Library {
    fn initialize(&mut self, config: &Config) -> Result<(), Error> {
        let loaded = match &self.loaded {
            Some(loaded) => loaded,
            None => self.loaded.insert(Pkcs11::new(&config.library).map_err(|cause| unloadable(config, &cause))?),
        };
        match loaded.initialize(CInitializeArgs::new(CInitializeFlags::OS_LOCKING_OK)) {
            Ok(()) | Err(Cryptoki::Pkcs11(RvError::CryptokiAlreadyInitialized, _)) => self.is_initialized = true,
            Err(error) => return Err(error.into()),
        }
        Ok(())
    }
}

fn unloadable(config: &Config, cause: &Cryptoki) -> Error {
    Error::Library(format!("{}: {cause}", config.library.display()))
}

impl Session {
    fn is_logged_in(&self) -> Result<bool, Error> {
        Ok(matches!(self.inner.get_session_info()?.session_state(), SessionState::RoUser | SessionState::RwUser))
    }

    fn find_key(&mut self, id: &[u8]) -> Result<ObjectHandle, Error> {
        let template = [Attribute::Class(ObjectClass::PRIVATE_KEY), Attribute::Id(id.to_vec())];
        let Some(&key) = self.inner.find_objects(&template)?.first() else {
            self.keys.remove(id);
            // Private keys are invisible to a session that has been logged out.
            let is_absent = self.is_logged_in()?;
            return Err(if is_absent {
                Error::NoKey(hex::encode(id))
            } else {
                Error::Failed("the token ended the login".into())
            });
        };
        self.keys.insert(id.to_vec(), key);
        Ok(key)
    }
}
