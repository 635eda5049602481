//! A map in sled that changes atomically and durably, and is checked when it is opened.
//!
//! sled 0.34 alone gives none of that. It does not fsync; it keeps large values in memory far beyond its cache size; its
//! batches take a lock that all databases of the process share; and damage can make it lose keys without a word.

use std::collections::BTreeMap;
use std::error::Error as StdError;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::time::Duration;
use std::{fs, thread};

use bytes::{Buf, BufMut, Bytes};
use prost::Message;

/// New values by key; `None` removes a key.
pub type Changes = BTreeMap<Vec<u8>, Option<Bytes>>;
pub type Fallible<T> = Result<T, Box<dyn StdError + Send + Sync>>;

const CACHE_BYTES: u64 = 1 << 20;
const SEGMENT_BYTES: usize = 128 << 10;
/// Longer values lie in the file `values`, and sled holds their offset, length and checksum.
const MAX_INLINE: usize = 64;
const INLINE: u8 = 0;
const OUTSIDE: u8 = 1;
/// Sorts before all of the catalog's keys.
const LAST_SAVE: &[u8] = &[0];
const LOCK_TRIES: u32 = 50;
const LOCK_PAUSE: Duration = Duration::from_millis(20);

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

pub struct Database {
    path: PathBuf,
    db: sled::Db,
    values: fs::File,
}

impl Database {
    /// Opens or creates a database, and checks that sled has every entry that was saved.
    ///
    /// That reads every short value, so `visit` is shown those, with their keys.
    pub fn open(path: PathBuf, mut visit: impl FnMut(&[u8], &[u8])) -> Fallible<Database> {
        fs::create_dir_all(&path)?;
        // Without a periodic flush there is no thread for each database, and an idle one never wakes.
        let config = sled::Config::new().path(&path).cache_capacity(CACHE_BYTES).flush_every_ms(None);
        let config = config.segment_size(SEGMENT_BYTES);
        // sled's own threads may hold its file lock for a moment after it is closed.
        let mut tries = 1;
        let db = loop {
            match config.open() {
                Err(error) if tries < LOCK_TRIES && error.to_string().contains("acquire lock") => {
                    thread::sleep(LOCK_PAUSE)
                }
                result => break result?,
            }
            tries += 1;
        };
        let values =
            fs::File::options().read(true).write(true).create(true).truncate(false).open(path.join("values"))?;
        let this = Database { path, db, values };
        let last = this.last_save()?;
        this.apply(&last)?;
        let mut sum = 0u64;
        for entry in this.db.range([1u8]..) {
            let (key, slot) = entry?;
            sum = sum.wrapping_add(checksum(&key, Some(&slot)));
            if let [INLINE, value @ ..] = &slot[..] {
                visit(&key, value);
            }
        }
        if sum == last.sum { Ok(this) } else { Err("entries are missing or altered".into()) }
    }

    /// Tells one content from another.
    pub fn sum(&self) -> Fallible<u64> {
        Ok(self.last_save()?.sum)
    }

    pub fn range(&self, from: &[u8], to: &[u8], limit: usize) -> Fallible<Vec<(Vec<u8>, Bytes)>> {
        let mut entries = Vec::new();
        for entry in self.db.range(from..to).take(limit) {
            let (key, slot) = entry?;
            entries.push((key.to_vec(), self.load(&slot)?));
        }
        Ok(entries)
    }

    /// Visits every entry, in the order of the keys.
    pub fn for_each(&self, mut visit: impl FnMut(&[u8], Bytes) -> Fallible<()>) -> Fallible<()> {
        self.db.range([1u8]..).try_for_each(|entry| {
            let (key, slot) = entry?;
            visit(&key, self.load(&slot)?)
        })
    }

    fn last_save(&self) -> Fallible<Save> {
        Ok(Save::decode(self.get(LAST_SAVE)?.unwrap_or_default())?)
    }

    pub fn get(&self, key: &[u8]) -> Fallible<Option<Bytes>> {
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

    /// Tells the new sum.
    pub fn save(&self, changes: Changes) -> Fallible<u64> {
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
        let mut save = Save { entries: Vec::new(), sum: self.sum()? };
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
        fs::File::open(self.path.join("db"))?.sync_data()?;
        Ok(save.sum)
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
