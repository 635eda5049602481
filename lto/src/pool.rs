//! The requests that this node holds, each valid under the config in force.

use std::collections::BTreeMap;

use bytes::Bytes;
use hashbrown::HashMap;
use mir::{Request, RequestId, Time};

use crate::Peer;

/// How much a node may hold for its own clients. Twice this is what it holds for each other node.
pub const WINDOW_BYTES: usize = 48 << 20;
pub const WINDOW_REQUESTS: usize = 16_384;

pub(crate) struct Entry<P> {
    pub request: Request,
    pub envelope: Bytes,
    /// The node that forwarded it; `None` if a client of this node sent it.
    pub from: Option<P>,
    /// The last rotation in which its leader was sent it, or proposed it.
    pub placed_in: Option<u64>,
    /// This node has sent it to all who will store it.
    pub is_spread: bool,
    /// The nodes to which it was forwarded, and when.
    sent: Vec<(P, Time)>,
    arrival: u64,
}

impl<P: Peer> Entry<P> {
    pub fn sent_at(&self, to: P) -> Option<Time> {
        self.sent.iter().find(|(node, _)| *node == to).map(|&(_, at)| at)
    }
}

#[derive(Clone, Copy, Default)]
struct Usage {
    requests: usize,
    bytes: usize,
}

pub(crate) struct Pool<P> {
    entries: HashMap<RequestId, Entry<P>>,
    /// What each other node has here, or on its way through validation.
    pub quotas: Quotas<P>,
    arrivals: u64,
    /// The entries' sizes, each once for every node to which it was forwarded.
    sent_bytes: u64,
}

impl<P> Default for Pool<P> {
    fn default() -> Self {
        Self { entries: HashMap::new(), quotas: Quotas::default(), arrivals: 0, sent_bytes: 0 }
    }
}

impl<P: Peer> Pool<P> {
    pub fn get(&self, id: &RequestId) -> Option<&Entry<P>> {
        self.entries.get(id)
    }

    pub fn get_mut(&mut self, id: &RequestId) -> Option<&mut Entry<P>> {
        self.entries.get_mut(id)
    }

    /// The newest are the likeliest to be missing, so it looks from the end.
    pub fn has_all(&self, ids: &[RequestId]) -> bool {
        ids.iter().rev().all(|id| self.entries.contains_key(id))
    }

    pub fn forget_sent(&mut self, to: P) {
        for entry in self.entries.values_mut() {
            self.sent_bytes -= entry.request.size * entry.sent.extract_if(.., |(node, _)| *node == to).count() as u64;
        }
    }

    pub fn note_sent(&mut self, id: &RequestId, to: P, now: Time) {
        let Some(entry) = self.entries.get_mut(id) else { return };
        if let Some((_, at)) = entry.sent.iter_mut().find(|(node, _)| *node == to) {
            *at = now;
        } else {
            entry.sent.push((to, now));
            self.sent_bytes += entry.request.size;
        }
    }

    pub fn sent_bytes(&self) -> u64 {
        self.sent_bytes
    }

    pub fn forwarded(&self) -> usize {
        self.quotas.0.values().map(|usage| usage.requests).sum()
    }

    /// Returns whether this node has newly become responsible for forwarding it.
    pub fn add(&mut self, request: Request, envelope: Bytes, from: Option<P>) -> bool {
        if let Some(entry) = self.entries.get_mut(&request.id) {
            let Some(source) = entry.from.take_if(|_| from.is_none()) else { return false };
            let size = entry.envelope.len();
            self.quotas.release(source, 1, size);
            return true;
        }
        if let Some(source) = from {
            self.quotas.reserve(source, 1, envelope.len());
        }
        self.arrivals += 1;
        self.entries.insert(
            request.id,
            Entry {
                request,
                envelope,
                from,
                placed_in: None,
                is_spread: false,
                sent: Vec::new(),
                arrival: self.arrivals,
            },
        );
        from.is_none()
    }

    pub fn remove(&mut self, id: &RequestId) {
        let Some(entry) = self.entries.remove(id) else { return };
        self.sent_bytes -= entry.request.size * entry.sent.len() as u64;
        if let Some(source) = entry.from {
            self.quotas.release(source, 1, entry.envelope.len());
        }
    }

    /// The requests of this node's own clients, the oldest first.
    pub fn own(&self) -> Vec<&Entry<P>> {
        let mut own: Vec<_> = self.entries.values().filter(|entry| entry.from.is_none()).collect();
        own.sort_unstable_by_key(|entry| entry.arrival);
        own
    }

    /// Empties the pool, and returns the requests of this node's own clients.
    pub fn drain(&mut self) -> Vec<(RequestId, Bytes)> {
        let own = self.own().into_iter().map(|entry| (entry.request.id, entry.envelope.clone())).collect();
        self.entries.keys().copied().collect::<Vec<_>>().iter().for_each(|id| self.remove(id));
        own
    }
}

/// How much each other node has made this one hold.
pub(crate) struct Quotas<P>(BTreeMap<P, Usage>);

impl<P> Default for Quotas<P> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<P: Peer> Quotas<P> {
    /// The last request may overshoot, so that one of any valid size gets in.
    pub fn has_room(&self, source: P) -> bool {
        self.0.get(&source).is_none_or(|usage| usage.requests < 2 * WINDOW_REQUESTS && usage.bytes < 2 * WINDOW_BYTES)
    }

    pub fn reserve(&mut self, source: P, requests: usize, bytes: usize) {
        let usage = self.0.entry(source).or_default();
        *usage = Usage { requests: usage.requests + requests, bytes: usage.bytes + bytes };
    }

    pub fn release(&mut self, source: P, requests: usize, bytes: usize) {
        let Usage { requests: held, bytes: size } = self.0.remove(&source).unwrap_or_default();
        if held > requests {
            self.0.insert(source, Usage { requests: held - requests, bytes: size.saturating_sub(bytes) });
        }
    }
}
