//! The catalog's saved state: a map in sled that changes atomically, and whose every failure is an ordinary error.
//!
//! sled 0.34 needs fencing in. It does not fsync; it keeps large values in memory far beyond its cache size; its batches
//! take a lock that all databases of the process share; and on damaged files it may panic, spin or silently lose keys.

use std::collections::BTreeMap;
use std::error::Error as StdError;
use std::os::unix::fs::FileExt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::sync::{Arc, mpsc};
use std::time::Duration;
use std::{fs, thread};

use bytes::{Buf, BufMut, Bytes};
use prost::Message;

use crate::Error;

/// New values by key; `None` removes a key.
pub type Changes = BTreeMap<Vec<u8>, Option<Bytes>>;
type Fallible<T> = Result<T, Box<dyn StdError + Send + Sync>>;

const CACHE_BYTES: u64 = 1 << 20;
const SEGMENT_BYTES: usize = 128 << 10;
/// Longer values lie in the file `values`, and sled holds their offset, length and checksum.
const MAX_INLINE: usize = 64;
const INLINE: u8 = 0;
const OUTSIDE: u8 = 1;
/// Sorts before all of the catalog's keys.
const LAST_SAVE: &[u8] = &[0];
/// How long sled may take before it counts as stuck. Opening gets a second more for each megabyte.
const PATIENCE: Duration = Duration::from_secs(10);

/// Goes into sled ahead of its own entries, so that opening can finish a save that was interrupted.
#[derive(Message)]
struct Save {
    #[prost(message, repeated, tag = "1")]
    entries: Vec<Entry>,
    /// The sum of the checksums of all entries in sled, once these are in.
    #[prost(fixed64, tag = "2")]
    sum: u64,
}

#[derive(Message)]
struct Entry {
    #[prost(bytes = "vec", tag = "1")]
    key: Vec<u8>,
    #[prost(bytes = "vec", optional, tag = "2")]
    slot: Option<Vec<u8>>,
}

pub struct Store(Option<Arc<Inner>>);

struct Inner {
    path: PathBuf,
    db: sled::Db,
    values: fs::File,
}

impl Store {
    /// Opens or creates a store, and checks that sled has every entry that was saved.
    pub fn open(path: &Path) -> Result<Store, Error> {
        let megabytes = fs::metadata(path.join("db")).map_or(0, |metadata| metadata.len() >> 20);
        let path = path.to_owned();
        supervise(PATIENCE + Duration::from_secs(megabytes), move || Ok(Store(Some(Arc::new(Inner::open(path)?)))))
    }

    pub fn get(&self, key: &[u8]) -> Result<Option<Bytes>, Error> {
        let inner = self.inner()?;
        contain(|| inner.get(key))
    }

    /// The first `limit` entries from key `from` up to, but without, key `to`.
    pub fn range(&self, from: &[u8], to: &[u8], limit: usize) -> Result<Vec<(Vec<u8>, Bytes)>, Error> {
        let inner = self.inner()?;
        contain(|| {
            let entries = inner.db.range(from..to).take(limit);
            entries
                .map(|entry| entry.map_err(Into::into).and_then(|(k, slot)| Ok((k.to_vec(), inner.load(&slot)?))))
                .collect()
        })
    }

    /// After an error the store takes no more saves, and has all of the changes or none when it is opened again.
    pub fn save(&self, changes: Changes) -> Result<(), Error> {
        let inner = self.inner()?.clone();
        supervise(PATIENCE, move || inner.save(changes))
    }

    fn inner(&self) -> Result<&Arc<Inner>, Error> {
        self.0.as_ref().ok_or_else(|| Error::Catalog("it is closed".into()))
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        // Closing flushes, which can fail like all else. Nothing depends on it.
        let inner = self.0.take();
        let _ = supervise(PATIENCE, move || {
            drop(inner);
            Ok(())
        });
    }
}

impl Inner {
    fn open(path: PathBuf) -> Fallible<Inner> {
        fs::create_dir_all(&path)?;
        // Without a periodic flush there is no thread for each database, and an idle one never wakes.
        let config = sled::Config::new().path(&path).cache_capacity(CACHE_BYTES).flush_every_ms(None);
        let db = config.segment_size(SEGMENT_BYTES).open()?;
        let values =
            fs::File::options().read(true).write(true).create(true).truncate(false).open(path.join("values"))?;
        let inner = Inner { path, db, values };
        let last = inner.last_save()?;
        inner.apply(&last)?;
        let mut sum = 0u64;
        for entry in inner.db.range([1u8]..) {
            let (key, slot) = entry?;
            sum = sum.wrapping_add(checksum(&key, Some(&slot)));
        }
        if sum == last.sum { Ok(inner) } else { Err("entries are missing or altered".into()) }
    }

    fn last_save(&self) -> Fallible<Save> {
        Ok(Save::decode(self.get(LAST_SAVE)?.unwrap_or_default())?)
    }

    fn get(&self, key: &[u8]) -> Fallible<Option<Bytes>> {
        self.db.get(key)?.map(|slot| self.load(&slot)).transpose()
    }

    fn load(&self, mut slot: &[u8]) -> Fallible<Bytes> {
        if slot.try_get_u8()? == INLINE {
            return Ok(Bytes::copy_from_slice(slot));
        }
        let (offset, length, checksum) = (slot.try_get_u64()?, slot.try_get_u32()?, slot.try_get_u32()?);
        let mut value = vec![0; length as usize];
        self.values.read_exact_at(&mut value, offset)?;
        if crc32fast::hash(&value) == checksum { Ok(value.into()) } else { Err("a value fails its checksum".into()) }
    }

    fn save(&self, changes: Changes) -> Fallible<()> {
        let start = self.values.metadata()?.len();
        let mut outside = Vec::new();
        let mut slot_for = |value: &[u8]| {
            if value.len() <= MAX_INLINE {
                return [&[INLINE], value].concat();
            }
            let mut slot = vec![OUTSIDE];
            slot.put_u64(start + outside.len() as u64);
            slot.put_u32(value.len() as u32);
            slot.put_u32(crc32fast::hash(value));
            outside.extend_from_slice(value);
            slot
        };
        let mut save = Save { entries: Vec::new(), sum: self.last_save()?.sum };
        for (key, value) in changes {
            let (old, slot) = (self.db.get(&key)?, value.map(|value| slot_for(&value)));
            save.sum =
                save.sum.wrapping_sub(checksum(&key, old.as_deref())).wrapping_add(checksum(&key, slot.as_deref()));
            save.entries.push(Entry { key, slot });
        }
        let slot = slot_for(&save.encode_to_vec());
        self.values.write_all_at(&outside, start)?;
        self.values.sync_data()?;
        self.db.insert(LAST_SAVE, slot)?;
        self.apply(&save)?;
        self.db.flush()?;
        Ok(fs::File::open(self.path.join("db"))?.sync_data()?)
    }

    fn apply(&self, save: &Save) -> Fallible<()> {
        for Entry { key, slot } in &save.entries {
            match slot {
                Some(slot) => self.db.insert(key, &slot[..])?,
                None => self.db.remove(key)?,
            };
        }
        Ok(())
    }
}

fn checksum(key: &[u8], slot: Option<&[u8]>) -> u64 {
    slot.map_or(0, |slot| {
        let mut hasher = crc32fast::Hasher::new();
        hasher.update(key);
        hasher.update(slot);
        u64::from(hasher.finalize()) + (1 << 32)
    })
}

/// Turns a panic into an error.
fn contain<T>(work: impl FnOnce() -> Fallible<T>) -> Result<T, Error> {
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
