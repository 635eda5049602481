//! Forwarded requests on their way to validation. That work shares the workers with the checks of batches, so a
//! node gets as much of it at a time as its valid requests have earned.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use bytes::Bytes;
use hashbrown::HashSet;
use mir::{Refused, RequestId, Time, require};

use crate::message::{Output, size_of};
use crate::pool::Pool;
use crate::{Lto, Peer};

/// Validation is split into jobs of this many requests, so that all cores can share it.
pub(crate) const JOB_REQUESTS: usize = 64;
/// A node that sent an invalid request waits this long. A correct one does so only across a config change, and offers
/// its valid ones again.
const PENALTY: Duration = Duration::from_secs(1);

#[derive(Default)]
struct Source {
    waiting: VecDeque<(RequestId, Bytes)>,
    /// Those that wait, and those being judged.
    pending: HashSet<RequestId>,
    judging: usize,
    /// Its valid requests since its last invalid one. So many may be judged at once, and one job's more.
    credit: usize,
    paused_until: Time,
}

impl Source {
    fn has_turn(&self) -> bool {
        !self.waiting.is_empty() && self.judging <= self.credit
    }

    fn drop_waiting<P: Peer>(&mut self, from: P, pool: &mut Pool<P>) {
        for (id, envelope) in self.waiting.drain(..) {
            self.pending.remove(&id);
            pool.quotas.release(from, 1, envelope.len());
        }
    }
}

pub(crate) struct Admissions<P>(BTreeMap<P, Source>);

impl<P> Default for Admissions<P> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<P> Admissions<P> {
    /// How many requests wait or are being judged.
    pub fn len(&self) -> usize {
        self.0.values().map(|source| source.pending.len()).sum()
    }

    pub fn has(&self, from: &P, id: &RequestId) -> bool
    where
        P: Peer,
    {
        self.0.get(from).is_some_and(|source| source.pending.contains(id))
    }

    pub fn deadline(&self) -> Option<Time> {
        self.0.values().filter(|source| source.has_turn()).map(|source| source.paused_until).min()
    }
}

impl<P: Peer> Lto<P> {
    pub(crate) fn on_forward(
        &mut self,
        from: P,
        ids: Vec<RequestId>,
        envelopes: Vec<Bytes>,
        is_wanted: impl Fn(&RequestId) -> bool,
    ) -> Result<(), Refused> {
        let source = self.admissions.0.entry(from).or_default();
        for (id, envelope) in ids.into_iter().zip(envelopes) {
            require(self.pool.quotas.has_room(from), "the pool holds all that it will of the sender's requests")?;
            match self.pool.get(&id).map(|entry| entry.from) {
                Some(None) => self.forwarder.note_needless(from),
                None if !is_wanted(&id) => self.forwarder.note_needless(from),
                None if source.pending.insert(id) => {
                    self.pool.quotas.reserve(from, 1, envelope.len());
                    source.waiting.push_back((id, envelope));
                }
                _ => {}
            }
        }
        Ok(())
    }

    pub(crate) fn start_admissions(&mut self) {
        for (&from, source) in &mut self.admissions.0 {
            while source.has_turn() && self.now >= source.paused_until {
                let count = source.waiting.len().min(JOB_REQUESTS);
                let (ids, envelopes) = source.waiting.drain(..count).unzip();
                source.judging += count;
                self.outputs.push(Output::Admit { from, ids, envelopes });
            }
        }
    }

    /// Says that an [`Output::Admit`] is done, and whether each envelope was valid and had the id given for it.
    pub fn admitted(&mut self, from: P, ids: &[RequestId], envelopes: &[Bytes], all_valid: bool) {
        self.pool.quotas.release(from, envelopes.len(), size_of(envelopes));
        let Some(source) = self.admissions.0.get_mut(&from) else { return };
        ids.iter().for_each(|id| _ = source.pending.remove(id));
        source.judging = source.judging.saturating_sub(ids.len());
        if all_valid {
            source.credit = source.credit.saturating_add(ids.len());
        } else {
            (source.credit, source.paused_until) = (0, self.now + PENALTY);
            source.drop_waiting(from, &mut self.pool);
        }
    }

    /// Their senders judge them by the new config, and offer the valid ones again.
    pub(crate) fn drop_waiting_admissions(&mut self) {
        for (&from, source) in &mut self.admissions.0 {
            source.drop_waiting(from, &mut self.pool);
        }
    }
}
