//! The ids of the chain's newest transactions. The set is exact, and its edge follows from the chain alone, so all
//! nodes agree on what is a repeat.

use std::collections::VecDeque;
use std::hash::BuildHasher;

use hashbrown::{DefaultHashBuilder, HashTable};
use ledger::BlockIds;
use mir::RequestId;

/// Each id is held once, in `ring`. The table adds about 10 bytes to its 32.
pub(crate) struct Seen {
    capacity: usize,
    /// The oldest block whose ids it was given.
    from_block: u64,
    /// In chain order. A stock orderer's chain may hold an id twice.
    ring: VecDeque<RequestId>,
    /// Places count up and wrap around; this is the place of the ring's front.
    first: u32,
    places: HashTable<u32>,
    /// Randomly keyed, since clients choose their ids.
    hasher: DefaultHashBuilder,
    /// How many at the ring's back are of blocks that are not on disk yet.
    unsynced: usize,
}

impl Seen {
    /// Begins with no ids, before block `from_block`.
    pub fn new(capacity: usize, from_block: u64) -> Self {
        let (ring, first, places, hasher, unsynced) = Default::default();
        Self { capacity, from_block, ring, first, places, hasher, unsynced }
    }

    /// How many ids of older blocks it takes to tell a repeat, and the block that they must end before.
    pub fn lack(&self) -> Option<(usize, u64)> {
        let room = self.capacity - self.ring.len();
        (room > 0 && self.from_block > 0).then_some((room, self.from_block))
    }

    /// Takes the ids of the blocks just before those that it has, as far as it has room.
    pub fn prepend(&mut self, older: &BlockIds) {
        self.from_block = older.first();
        for &id in older.ids().iter().rev().take(self.capacity - self.ring.len()) {
            self.ring.push_front(id);
            self.first = self.first.wrapping_sub(1);
            self.index(0);
        }
    }

    pub fn contains(&self, id: &RequestId) -> bool {
        self.find(id).is_some()
    }

    pub fn is_on_disk(&self, id: &RequestId) -> bool {
        self.find(id).is_some_and(|index| index + self.unsynced < self.ring.len())
    }

    pub fn extend(&mut self, ids: &[RequestId]) {
        for &id in ids {
            if let Some(oldest) = (self.ring.len() >= self.capacity).then(|| self.ring.pop_front()).flatten() {
                if let Ok(entry) = self.places.find_entry(self.hasher.hash_one(oldest), |&place| place == self.first) {
                    entry.remove();
                }
                self.first = self.first.wrapping_add(1);
            }
            self.ring.push_back(id);
            self.index(self.ring.len() - 1);
        }
        self.unsynced += ids.len();
    }

    pub fn note_synced(&mut self, count: usize) {
        self.unsynced = self.unsynced.saturating_sub(count);
    }

    fn index(&mut self, index: usize) {
        let hash = |place: &u32| self.hasher.hash_one(self.ring[place.wrapping_sub(self.first) as usize]);
        let place = self.first.wrapping_add(index as u32);
        self.places.insert_unique(hash(&place), place, hash);
    }

    fn find(&self, id: &RequestId) -> Option<usize> {
        let index = |place: &u32| place.wrapping_sub(self.first) as usize;
        self.places.find(self.hasher.hash_one(*id), |place| self.ring[index(place)] == *id).map(index)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn remembered(seen: &Seen) -> Vec<u8> {
        (0..10).filter(|&byte| seen.contains(&[byte; 32])).collect()
    }

    #[test]
    fn exactly_the_newest_ids_are_remembered_also_when_places_wrap() {
        let mut seen = Seen { first: u32::MAX - 2, ..Seen::new(3, 0) };
        seen.extend(&[1, 2, 3, 4, 2].map(|byte| [byte; 32]));
        assert_eq!(remembered(&seen), [2, 3, 4]);
        seen.extend(&[[5; 32], [6; 32]]);
        assert_eq!(remembered(&seen), [2, 5, 6]);
    }

    #[test]
    fn older_ids_fill_the_room_that_is_left_and_are_the_first_to_go() {
        let header = [&5u64.to_be_bytes()[..], &1u32.to_be_bytes(), &3u32.to_be_bytes()].concat();
        let older = BlockIds::decode(&[&header[..], &[1; 32], &[2; 32], &[3; 32]].concat()).unwrap();
        let mut seen = Seen::new(3, 6);
        seen.extend(&[[4; 32]]);
        assert_eq!(seen.lack(), Some((2, 6)));
        seen.prepend(&older);
        assert_eq!((remembered(&seen), seen.lack()), (vec![2, 3, 4], None));
        seen.extend(&[[5; 32]]);
        assert_eq!(remembered(&seen), [3, 4, 5]);
    }

    #[test]
    fn a_delivered_id_is_not_on_disk_until_its_block_is_synced() {
        let mut seen = Seen::new(9, 0);
        seen.extend(&[[1; 32]]);
        seen.note_synced(1);
        seen.extend(&[[2; 32], [3; 32]]);
        seen.note_synced(1);
        assert_eq!([1, 2, 3].map(|byte| seen.is_on_disk(&[byte; 32])), [true, true, false]);
    }
}
