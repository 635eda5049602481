//! A save on a thread of its own. It takes many syncs' time, and votes wait for whatever the ledger's writer does.

use std::path::PathBuf;
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};

use parking_lot::Mutex;

use super::database::Changes;
use super::store::Store;
use crate::Error;

/// Dropping it waits for the save's end.
pub struct Saving {
    thread: Option<JoinHandle<Result<Arc<Store>, Error>>>,
    /// Carries nothing, and is closed when the work is done.
    working: Mutex<mpsc::Receiver<()>>,
}

impl Saving {
    /// Saves to `store`, or without one to a new store at `path`.
    pub fn begin(store: Option<Arc<Store>>, path: PathBuf, changes: Changes) -> Result<Saving, Error> {
        let (at_work, working) = mpsc::channel();
        let save = move || {
            let _at_work = at_work;
            let store = store.map_or_else(|| Store::open(&path).map(Arc::new), Ok)?;
            store.save(changes).map(|()| store)
        };
        let thread = thread::Builder::new().name("catalog-save".into()).spawn(save);
        let thread = thread.map_err(|error| Error::Catalog(format!("cannot start a thread: {error}")))?;
        Ok(Saving { thread: Some(thread), working: working.into() })
    }

    pub fn has_ended(&self) -> bool {
        self.thread.as_ref().is_none_or(JoinHandle::is_finished)
    }

    pub fn wait(&self) {
        _ = self.working.lock().recv();
    }

    /// The store, once it has the changes.
    pub fn end(mut self) -> Result<Arc<Store>, Error> {
        let result = self.thread.take().and_then(|thread| thread.join().ok());
        result.unwrap_or_else(|| Err(Error::Catalog("its save panicked".into())))
    }
}

impl Drop for Saving {
    fn drop(&mut self) {
        _ = self.thread.take().map(JoinHandle::join);
    }
}
