//! A bounded, concurrent memory of what was computed from a string of bytes.

use std::hash::{BuildHasher, Hash};

use hashbrown::{DefaultHashBuilder, HashTable};
use parking_lot::RwLock;

/// Keyed by the bytes themselves within a scope, so a hit costs one fast hash and one comparison, and a shared lock
/// on one shard.
///
/// A shard has two generations. Entries go into the young one; when that is full it becomes the old one, and the old
/// one is dropped. An entry that is used while old becomes young again.
pub struct Cache<Scope, Value> {
    hasher: DefaultHashBuilder,
    shards: Box<[Shard<Scope, Value>]>,
    per_generation: Limits,
}

#[derive(Clone, Copy)]
pub struct Limits {
    pub entries: usize,
    /// Counts keys. A value must be no larger than a small multiple of its key.
    pub bytes: usize,
}

/// Aligned so that no two locks share a cache line.
#[repr(align(128))]
struct Shard<Scope, Value>(RwLock<Generations<Scope, Value>>);

struct Generations<Scope, Value> {
    young: HashTable<Entry<Scope, Value>>,
    young_bytes: usize,
    old: HashTable<Entry<Scope, Value>>,
}

struct Entry<Scope, Value> {
    hash: u64,
    scope: Scope,
    key: Box<[u8]>,
    value: Value,
}

impl<Scope: Copy + Eq + Hash, Value: Clone> Cache<Scope, Value> {
    pub fn new(shards: usize, total: Limits) -> Self {
        let empty = || Generations { young: HashTable::new(), young_bytes: 0, old: HashTable::new() };
        Self {
            hasher: DefaultHashBuilder::default(),
            shards: (0..shards).map(|_| Shard(RwLock::new(empty()))).collect(),
            per_generation: Limits { entries: total.entries / shards / 2, bytes: total.bytes / shards / 2 },
        }
    }

    pub fn contains(&self, scope: Scope, key: &[u8]) -> bool {
        self.get_or_compute(scope, key, || Err(())).is_ok()
    }

    /// Computes outside any lock. Failures are not remembered.
    pub fn get_or_compute<E>(
        &self,
        scope: Scope,
        key: &[u8],
        compute: impl FnOnce() -> Result<Value, E>,
    ) -> Result<Value, E> {
        let hash = self.hasher.hash_one((scope, key));
        // The tables use the lowest and the highest bits.
        let shard = &self.shards[(hash >> 32) as usize % self.shards.len()].0;
        let matches = |entry: &Entry<Scope, Value>| entry.scope == scope && *entry.key == *key;
        let aged = {
            let generations = shard.read();
            if let Some(entry) = generations.young.find(hash, matches) {
                return Ok(entry.value.clone());
            }
            generations.old.find(hash, matches).map(|entry| entry.value.clone())
        };
        let value = aged.map_or_else(compute, Ok)?;
        if key.len() > self.per_generation.bytes {
            return Ok(value);
        }

        let mut generations = shard.write();
        if let Some(entry) = generations.young.find(hash, matches) {
            return Ok(entry.value.clone());
        }
        let mut dropped = HashTable::new();
        if generations.young.len() >= self.per_generation.entries
            || generations.young_bytes + key.len() > self.per_generation.bytes
        {
            let young = std::mem::take(&mut generations.young);
            dropped = std::mem::replace(&mut generations.old, young);
            generations.young_bytes = 0;
        }
        generations.young_bytes += key.len();
        let entry = Entry { hash, scope, key: key.into(), value: value.clone() };
        generations.young.insert_unique(hash, entry, |entry| entry.hash);
        // Readers need not wait while a generation is freed.
        drop(generations);
        drop(dropped);
        Ok(value)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Whether the key was there already.
    fn hit(cache: &Cache<u8, ()>, scope: u8, key: &[u8]) -> bool {
        let mut hit = true;
        let miss = || {
            hit = false;
            Ok::<_, ()>(())
        };
        cache.get_or_compute(scope, key, miss).unwrap();
        hit
    }

    #[test]
    fn a_flood_stays_within_the_limits_and_spares_what_is_in_use() {
        for key_length in [4, 400, 40_000] {
            let cache = Cache::new(4, Limits { entries: 64, bytes: 16_000 });
            hit(&cache, 0, b"hot");
            for number in 0..1000u32 {
                assert!(!hit(&cache, 0, &number.to_be_bytes().repeat(key_length / 4)));
                assert!(hit(&cache, 0, b"hot"));
            }
            let shards: Vec<_> = cache.shards.iter().map(|shard| shard.0.read()).collect();
            let held: Vec<_> = shards.iter().flat_map(|shard| shard.young.iter().chain(&shard.old)).collect();
            assert!(held.len() <= 64 && held.iter().map(|entry| entry.key.len()).sum::<usize>() <= 16_000);
        }
    }

    #[test]
    fn scopes_do_not_share_entries() {
        let cache = Cache::new(1, Limits { entries: 64, bytes: 1000 });
        assert_eq!([0, 1, 0, 1].map(|scope| hit(&cache, scope, b"key")), [false, false, true, true]);
    }
}
