//! The blocks that have just been written, for readers that keep up.
//!
//! Such a reader gets a block on the thread that learns of its sync, and the ledger need not keep it in the page cache.
//! Whatever is not here is read from the ledger.

use std::collections::VecDeque;
use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::Bytes;
use fabric_protos::Digest;
use ledger::Sealed;
use parking_lot::Mutex;
use prost::Message;

use crate::grpc::budget::{Budget, Share};

/// A block follows its body, and a reader the block, well within this time.
const KEPT_FOR: Duration = Duration::from_secs(1);
/// What an envelope costs beyond its bytes.
const OVERHEAD: usize = 2 * size_of::<Bytes>();

/// Belongs to a channel's readers, so nothing is kept while there are none.
#[derive(Default)]
pub struct Fresh {
    heads: Mutex<VecDeque<Kept<Head>>>,
    bodies: Mutex<VecDeque<Kept<Body>>>,
}

/// A channel's way to its readers' [`Fresh`].
#[derive(Default)]
pub struct Tap(Mutex<Weak<Fresh>>);

/// The serialized values of a block's fields, and the entries of its data.
pub struct FreshBlock {
    pub header: Bytes,
    pub envelopes: Arc<[Bytes]>,
    pub metadata: Bytes,
}

struct Kept<T> {
    item: T,
    until: Duration,
    _share: Share,
}

struct Head {
    number: u64,
    data_hash: Bytes,
    header: Bytes,
    metadata: Bytes,
}

struct Body {
    data_hash: Digest,
    envelopes: Arc<[Bytes]>,
    is_read: bool,
}

impl Tap {
    pub fn subscribe(&self) -> Arc<Fresh> {
        let mut weak = self.0.lock();
        let fresh = weak.upgrade().unwrap_or_default();
        *weak = Arc::downgrade(&fresh);
        fresh
    }

    /// `None` while nobody reads.
    pub fn get(&self) -> Option<Arc<Fresh>> {
        self.0.lock().upgrade()
    }
}

impl Fresh {
    /// Keeps what is about to be written, as far as the budget allows.
    pub fn keep(&self, now: Duration, budget: &Arc<Budget>, bodies: &[(Digest, Vec<Bytes>)], blocks: &[Sealed]) {
        if !blocks.is_empty() {
            // Memory that is reused soon is still in the processor's caches.
            self.bodies.lock().retain(|body| !body.item.is_read);
        }
        for (data_hash, envelopes) in bodies {
            let bytes = envelopes.iter().map(|envelope| envelope.len() + OVERHEAD).sum();
            let body = Body { data_hash: *data_hash, envelopes: envelopes[..].into(), is_read: false };
            self.bodies.lock().extend(Kept::new(now, budget, bytes, body));
        }
        for Sealed { header, metadata, .. } in blocks {
            let (number, data_hash) = (header.number, header.data_hash.clone());
            let [header, metadata] = [header.encode_to_vec(), metadata.encode_to_vec()].map(Bytes::from);
            let bytes = header.len() + metadata.len();
            self.heads.lock().extend(Kept::new(now, budget, bytes, Head { number, data_hash, header, metadata }));
        }
    }

    pub fn expire(&self, now: Duration) {
        self.heads.lock().retain(|head| head.until > now);
        self.bodies.lock().retain(|body| body.until > now);
    }

    /// The block must be below the channel's height: a later one may be here, and is not synced yet.
    pub fn block(&self, number: u64) -> Option<FreshBlock> {
        let (heads, mut bodies) = (self.heads.lock(), self.bodies.lock());
        let head = heads.iter().rev().map(|kept| &kept.item).find(|head| head.number == number)?;
        let body = bodies.iter_mut().map(|kept| &mut kept.item).find(|body| head.data_hash == body.data_hash[..])?;
        body.is_read = true;
        let (header, envelopes, metadata) = (head.header.clone(), body.envelopes.clone(), head.metadata.clone());
        Some(FreshBlock { header, envelopes, metadata })
    }
}

impl<T> Kept<T> {
    /// `None` if the budget has no room.
    fn new(now: Duration, budget: &Arc<Budget>, bytes: usize, item: T) -> Option<Self> {
        let mut share = budget.share();
        share.try_take(bytes).then(|| Self { item, until: now + KEPT_FOR, _share: share })
    }
}

#[cfg(test)]
mod tests {
    use fabric_protos::common::BlockHeader;

    use super::*;

    const NOW: Duration = Duration::ZERO;

    fn body(number: u8) -> (Digest, Vec<Bytes>) {
        ([number; 32], vec![vec![number; 1000].into()])
    }

    fn block(number: u8) -> Sealed {
        let header = BlockHeader { number: number.into(), data_hash: vec![number; 32].into(), ..Default::default() };
        Sealed { header, ..Default::default() }
    }

    #[test]
    fn a_block_is_whole_once_its_body_has_come_too_in_either_order() {
        let (fresh, budget) = (Fresh::default(), Budget::of(usize::MAX));
        fresh.keep(NOW, &budget, &[body(2)], &[block(1)]);
        assert!(fresh.block(1).is_none() && fresh.block(2).is_none());
        fresh.keep(NOW, &budget, &[body(1)], &[block(2)]);
        for number in [1, 2] {
            let found = fresh.block(number.into()).unwrap();
            assert_eq!(found.header, block(number).header.encode_to_vec());
            assert_eq!(found.envelopes[..], body(number).1);
        }
    }

    #[test]
    fn a_body_serves_all_readers_until_the_next_block_and_waits_longer_only_for_its_first() {
        let (fresh, budget) = (Fresh::default(), Budget::of(usize::MAX));
        fresh.keep(NOW, &budget, &[body(1), body(2)], &[block(1), block(2)]);
        assert!(fresh.block(1).is_some());
        fresh.keep(NOW, &budget, &[body(3)], &[]);
        assert!(fresh.block(1).is_some());
        fresh.keep(NOW, &budget, &[], &[block(3)]);
        assert!(fresh.block(1).is_none() && fresh.block(2).is_some());
        fresh.expire(NOW + KEPT_FOR);
        assert!(fresh.block(3).is_none());
    }

    #[test]
    fn memory_is_bounded_and_is_freed_with_the_last_reader() {
        let (tap, budget) = (Tap::default(), Budget::of(1500));
        let readers = [tap.subscribe(), tap.subscribe()];
        tap.get().unwrap().keep(NOW, &budget, &[body(1), body(2)], &[block(1), block(2)]);
        assert!(readers.iter().all(|fresh| fresh.block(1).is_some() && fresh.block(2).is_none()));
        drop(readers);
        assert!(tap.get().is_none() && budget.share().try_take(1500));
    }
}
