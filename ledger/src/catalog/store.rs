//! Keeps sled in bounds: its panics and hangs become errors, and idle databases are closed, for each takes megabytes.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Once, Weak, mpsc};
use std::time::Duration;
use std::{fs, mem, thread};

use bytes::Bytes;
use parking_lot::Mutex;

use super::database::{Changes, Database, Fallible};
use crate::Error;

/// How long sled may take before it counts as stuck. Opening gets a second more for each megabyte.
const PATIENCE: Duration = Duration::from_secs(10);
/// While more databases than this are open, those that go unused from one sweep to the next are closed.
const KEEP_OPEN: usize = 8;
const SWEEP_INTERVAL: Duration = Duration::from_secs(15);

static STORES: Mutex<Vec<Weak<Mutex<Slot>>>> = Mutex::new(Vec::new());

/// Gathers something from keys and their values.
type Gather<T> = fn(&mut T, &[u8], &[u8]);

/// A database that is opened again when it is needed.
pub struct Store(Arc<Mutex<Slot>>);

struct Slot {
    path: PathBuf,
    database: Option<Arc<Database>>,
    /// What the database held when it was last seen.
    sum: Option<u64>,
    used: bool,
}

impl Store {
    pub fn open(path: &Path) -> Result<Store, Error> {
        Store::open_gathering(path, |(), _, _| {}).map(|(store, ())| store)
    }

    /// Also shows `gather` the short values, which opening reads in any case.
    pub fn open_gathering<T: Default + Send + 'static>(path: &Path, gather: Gather<T>) -> Result<(Store, T), Error> {
        static SWEEPER: Once = Once::new();
        SWEEPER.call_once(start_sweeper);
        let store = Store(Arc::new(Mutex::new(Slot { path: path.to_owned(), database: None, sum: None, used: true })));
        let (_, gathered) = store.0.lock().open(gather)?;
        STORES.lock().push(Arc::downgrade(&store.0));
        Ok((store, gathered))
    }

    pub fn get(&self, key: &[u8]) -> Result<Option<Bytes>, Error> {
        let database = self.database()?;
        contain(|| database.get(key))
    }

    /// The first `limit` entries from key `from` up to, but without, key `to`.
    pub fn range(&self, from: &[u8], to: &[u8], limit: usize) -> Result<Vec<(Vec<u8>, Bytes)>, Error> {
        let database = self.database()?;
        contain(|| database.range(from, to, limit))
    }

    pub fn for_each(&self, visit: impl FnMut(&[u8], Bytes) -> Fallible<()>) -> Result<(), Error> {
        let database = self.database()?;
        contain(|| database.for_each(visit))
    }

    /// Its size on disk, to which the time that opening takes is proportional.
    pub fn bytes(&self) -> u64 {
        let path = &self.0.lock().path;
        ["db", "values"].iter().filter_map(|name| fs::metadata(path.join(name)).ok()).map(|file| file.len()).sum()
    }

    /// After an error the store takes no more saves, and has all of the changes or none when it is opened anew.
    pub fn save(&self, changes: Changes) -> Result<(), Error> {
        // The second reference keeps the database open until its sum is noted.
        let database = self.database()?;
        let saving = database.clone();
        let sum = supervise(PATIENCE, move || saving.save(changes))?;
        self.0.lock().sum = Some(sum);
        Ok(())
    }

    /// Closes the database now if many are open, rather than at a later sweep.
    pub fn rest(&self) {
        let others: Vec<_> = STORES.lock().iter().filter_map(Weak::upgrade).collect();
        // One that is locked is being opened, or is in use.
        if others.iter().filter(|slot| slot.try_lock().is_none_or(|slot| slot.database.is_some())).count() > KEEP_OPEN {
            let mut slot = self.0.lock();
            slot.used = false;
            slot.close_if_idle();
        }
    }

    fn database(&self) -> Result<Arc<Database>, Error> {
        let mut slot = self.0.lock();
        slot.used = true;
        if let Some(database) = &slot.database {
            return Ok(database.clone());
        }
        slot.open(|(), _, _| {}).map(|(database, ())| database)
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        self.0.lock().close();
    }
}

impl Slot {
    fn open<T: Default + Send + 'static>(&mut self, gather: Gather<T>) -> Result<(Arc<Database>, T), Error> {
        let (path, expected) = (self.path.clone(), self.sum);
        let megabytes = fs::metadata(path.join("db")).map_or(0, |metadata| metadata.len() >> 20);
        let (database, sum, gathered) = supervise(PATIENCE + Duration::from_secs(megabytes), move || {
            let mut gathered = T::default();
            let database = Database::open(path, |key, value| gather(&mut gathered, key, value))?;
            let sum = database.sum()?;
            if expected.is_some_and(|expected| expected != sum) {
                return Err("it changed while it was closed".into());
            }
            Ok((Arc::new(database), sum, gathered))
        })?;
        (self.database, self.sum) = (Some(database.clone()), Some(sum));
        Ok((database, gathered))
    }

    fn close(&mut self) {
        // Closing flushes, which can fail like all else. Nothing depends on it.
        if let Some(database) = self.database.take() {
            let _ = supervise(PATIENCE, move || {
                drop(database);
                Ok(())
            });
        }
    }

    fn close_if_idle(&mut self) -> bool {
        let idle =
            !mem::take(&mut self.used) && self.database.as_ref().is_some_and(|open| Arc::strong_count(open) == 1);
        if idle {
            self.close();
        }
        idle
    }
}

fn start_sweeper() {
    let spawned = thread::Builder::new().name("catalog-sweeper".into()).spawn(|| {
        loop {
            thread::sleep(SWEEP_INTERVAL);
            let mut stores = STORES.lock();
            stores.retain(|slot| slot.strong_count() > 0);
            let slots: Vec<_> = stores.iter().filter_map(Weak::upgrade).collect();
            drop(stores);
            sweep(&slots, KEEP_OPEN);
        }
    });
    if let Err(error) = spawned {
        tracing::warn!("idle catalogs will stay open: cannot start a thread: {error}");
    }
}

fn sweep(slots: &[Arc<Mutex<Slot>>], keep: usize) {
    let mut open = slots.iter().filter(|slot| slot.lock().database.is_some()).count();
    for slot in slots {
        if open > keep && slot.lock().close_if_idle() {
            open -= 1;
        }
    }
}

/// Turns a panic into an error.
pub fn contain<T>(work: impl FnOnce() -> Fallible<T>) -> Result<T, Error> {
    let result = catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|_| Err("sled panicked".into()));
    result.map_err(|error| Error::Catalog(error.to_string()))
}

/// Also turns a hang into an error, by leaving its thread behind.
fn supervise<T: Send + 'static>(
    patience: Duration,
    work: impl FnOnce() -> Fallible<T> + Send + 'static,
) -> Result<T, Error> {
    let (sender, receiver) = mpsc::channel();
    let spawned = thread::Builder::new().name("catalog".into()).spawn(move || drop(sender.send(contain(work))));
    spawned.map_err(|error| Error::Catalog(format!("cannot start a thread: {error}")))?;
    receiver.recv_timeout(patience).unwrap_or_else(|_| Err(Error::Catalog("sled does not answer".into())))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::tests::Chain;
    use crate::{CatalogKind, Ledger, MemoryDisk};

    #[test]
    fn an_idle_store_is_closed_and_comes_back_only_as_it_was() {
        let folder = tempfile::tempdir().unwrap();
        let store = Store::open(folder.path()).unwrap();
        store.save([(b"key".to_vec(), Some("value".into()))].into()).unwrap();
        let idle = || (0..2).for_each(|_| sweep(std::slice::from_ref(&store.0), 0));
        idle();
        assert!(store.0.lock().database.is_none());
        assert_eq!(store.get(b"key").unwrap(), Some("value".into()));
        idle();
        fs::remove_dir_all(folder.path()).unwrap();
        assert!(store.get(b"key").is_err());
    }

    #[test]
    fn a_write_does_not_wait_for_the_save_that_it_begins() {
        let write = |blocks| {
            let folder = tempfile::tempdir().unwrap();
            let catalog = CatalogKind::Sled(folder.path().to_owned());
            let mut ledger = Ledger::open(Arc::new(MemoryDisk::new(0)), catalog).unwrap();
            Chain::new(blocks).write(&mut ledger, 0..blocks, 50);
            (ledger, folder)
        };
        let has_saved = |(ledger, folder): (Ledger, tempfile::TempDir)| {
            drop(ledger);
            folder.path().join("v1").exists()
        };
        let blocks = (100..3000).step_by(100).find(|&blocks| has_saved(write(blocks))).unwrap();
        // No store can finish opening while this is locked.
        let (stores, (done, is_done)) = (STORES.lock(), mpsc::channel());
        thread::spawn(move || drop(done.send(write(blocks))));
        let written = is_done.recv_timeout(Duration::from_mins(1));
        drop(stores);
        assert!(has_saved(written.expect("the write waits for the save")));
    }

    #[test]
    fn stores_that_rest_after_opening_do_not_pile_up() {
        let folder = tempfile::tempdir().unwrap();
        let open = |number: usize| Store::open(&folder.path().join(number.to_string())).unwrap();
        let stores: Vec<_> = (0..KEEP_OPEN + 3).map(open).inspect(Store::rest).collect();
        assert!(stores.iter().filter(|store| store.0.lock().database.is_some()).count() <= KEEP_OPEN);
    }
}
