//! Copies of requests, sent ahead by the node that acknowledged them to the nodes that will only store them.
//!
//! Those need each request once anyway, and getting it from there spares them a fetch and spreads the traffic over all
//! links. No vote waits for a copy, and nobody has verified one: the body's hash shows whether it was right.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use hashbrown::HashMap;
use mir::{Refused, RequestId, Time, require};

use crate::assembly::{Part, Provenance};
use crate::pool::Quotas;
use crate::{Lto, Peer};

/// A wrong copy costs a fetch of the whole body, so its sender is ignored for this long.
const BAN: Duration = Duration::from_secs(60);

pub(crate) struct Copies<P> {
    held: HashMap<RequestId, (P, Bytes)>,
    quotas: Quotas<P>,
    banned_until: BTreeMap<P, Time>,
}

impl<P> Default for Copies<P> {
    fn default() -> Self {
        let (held, quotas, banned_until) = Default::default();
        Self { held, quotas, banned_until }
    }
}

impl<P: Peer> Copies<P> {
    pub fn part(&self, id: &RequestId) -> Option<Part<P>> {
        self.held
            .get(id)
            .map(|(from, envelope)| Part { envelope: envelope.clone(), provenance: Provenance::Copy(*from) })
    }

    pub fn remove(&mut self, id: &RequestId) {
        if let Some((from, envelope)) = self.held.remove(id) {
            self.quotas.release(from, 1, envelope.len());
        }
    }

    pub fn clear(&mut self) {
        (self.held, self.quotas) = Default::default();
    }

    pub fn ban(&mut self, node: P, now: Time) {
        self.banned_until.insert(node, now + BAN);
        self.held.retain(|_, (from, _)| *from != node);
        self.quotas.release(node, usize::MAX, usize::MAX);
    }
}

impl<P: Peer> Lto<P> {
    pub(crate) fn on_copies(
        &mut self,
        from: P,
        ids: Vec<RequestId>,
        envelopes: Vec<Bytes>,
        is_wanted: impl Fn(&RequestId) -> bool,
    ) -> Result<(), Refused> {
        let copies = &mut self.copies;
        require(copies.banned_until.get(&from).is_none_or(|until| self.now >= *until), "the sender sent a wrong copy")?;
        for (id, envelope) in ids.into_iter().zip(envelopes) {
            require(copies.quotas.has_room(from), "this node holds all that it will of the sender's copies")?;
            if is_wanted(&id) && self.pool.get(&id).is_none() && !copies.held.contains_key(&id) {
                copies.quotas.reserve(from, 1, envelope.len());
                copies.held.insert(id, (from, envelope));
            }
        }
        Ok(())
    }
}
