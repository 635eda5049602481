//! Answers other nodes' fetches: from memory for a body that is fresh, and otherwise from disk.

use std::collections::VecDeque;
use std::time::Duration;

use bytes::Bytes;
use mir::{Digest, Refused, Time, require};

use crate::message::{Fetch, Message, Output, size_of};
use crate::{Lto, Peer};

const CACHE_BYTES: usize = 16 << 20;
/// While nobody fetches, as when gateways bring every node everything, memory that is reused soon is worth more: it is
/// still in the processor's caches.
const UNASKED_CACHE_BYTES: usize = 512 << 10;
/// Checkers and keepers ask within a round of the protocol.
pub(crate) const CACHE_TIME: Duration = Duration::from_secs(2);
const CONCURRENT_READS: usize = 4;
/// Of those, the reads for nodes that are no consenters. They start only when no consenter waits.
const READS_FOR_OUTSIDERS: usize = 2;
const WAITING_PER_NODE: usize = 64;
const WAITING: usize = 1024;
/// No batch has more requests.
const MAX_POSITIONS: usize = 1 << 16;

pub(crate) struct Server<P> {
    /// Each with the time at which it is dropped.
    cache: VecDeque<(Time, Digest, Vec<Bytes>)>,
    cached_bytes: usize,
    /// Until when the last fetch justifies the whole cache.
    asked_until: Time,
    waiting: VecDeque<(P, Fetch)>,
    reading: usize,
}

impl<P> Default for Server<P> {
    fn default() -> Self {
        Self { cache: VecDeque::new(), cached_bytes: 0, asked_until: Time::ZERO, waiting: VecDeque::new(), reading: 0 }
    }
}

impl<P> Server<P> {
    pub fn cache(&mut self, now: Time, body: Digest, envelopes: Vec<Bytes>) {
        self.cached_bytes += size_of(&envelopes);
        self.cache.push_back((now + CACHE_TIME, body, envelopes));
    }

    /// Late by design: an exact wake-up for each body would cost more than the memory.
    pub fn deadline(&self) -> Option<Time> {
        self.cache.back().map(|(until, ..)| *until)
    }

    /// The newest body may not be on disk yet, and so has the whole cache in any case.
    fn room(&self, now: Time) -> usize {
        if now < self.asked_until || self.cache.len() == 1 { CACHE_BYTES } else { UNASKED_CACHE_BYTES }
    }

    fn evict(&mut self, now: Time) {
        loop {
            let is_full = self.cached_bytes > self.room(now);
            let Some((.., gone)) = self.cache.pop_front_if(|(until, ..)| is_full || *until <= now) else { break };
            self.cached_bytes -= size_of(&gone);
        }
    }
}

impl<P: Peer> Lto<P> {
    /// A body that was stored a moment ago.
    pub fn cached(&self, body: Digest) -> Option<&[Bytes]> {
        self.server.cache.iter().rev().find(|(_, cached, _)| *cached == body).map(|(.., envelopes)| &envelopes[..])
    }

    pub(crate) fn on_fetch(&mut self, from: P, fetch: Fetch) -> Result<(), Refused> {
        let is_consenter = self.committee.contains(&from);
        require(fetch.positions.len() <= MAX_POSITIONS, "it asks for more envelopes than a batch has")?;
        require(fetch.positions.is_sorted_by(|a, b| a < b), "the positions do not ascend")?;
        if fetch.is_probe() && fetch.positions.is_empty() && is_consenter {
            self.outputs.push(Output::SendSynced(from, answer(fetch, &[])));
            return Ok(());
        }
        self.server.asked_until = self.now + CACHE_TIME;
        if let Some(envelopes) = self.cached(fetch.body) {
            self.serve(from, answer(fetch, envelopes));
        } else {
            let waiting = &mut self.server.waiting;
            let theirs = waiting.iter().filter(|(node, _)| *node == from).count();
            require(theirs < WAITING_PER_NODE && (waiting.len() < WAITING || is_consenter), "too many fetches wait")?;
            waiting.push_back((from, fetch));
        }
        Ok(())
    }

    pub(crate) fn start_reads(&mut self) {
        self.server.evict(self.now);
        while self.server.reading < CONCURRENT_READS {
            let Server { waiting, reading, .. } = &mut self.server;
            let consenters_first = waiting.iter().position(|(node, _)| self.committee.contains(node));
            let next = consenters_first.or((*reading < READS_FOR_OUTSIDERS).then_some(0));
            let Some((to, fetch)) = next.and_then(|index| waiting.remove(index)) else { break };
            *reading += 1;
            self.outputs.push(Output::Read { to, fetch });
        }
    }

    /// Answers an [`Output::Read`], with no envelopes if the body is not on disk.
    pub fn read(&mut self, to: P, fetch: Fetch, envelopes: &[Bytes]) {
        self.server.reading = self.server.reading.saturating_sub(1);
        self.serve(to, answer(fetch, envelopes));
    }

    fn serve(&mut self, to: P, answer: Message) {
        // Only so does a lone leader learn that no gateway brings its own requests to the others.
        if self.habits.lone_leader == Some(self.me) && self.committee.contains(&to) {
            self.habits.note_wanted(answer.envelopes().len());
        }
        self.send(to, answer);
    }
}

fn answer(fetch: Fetch, body: &[Bytes]) -> Message {
    let picked = fetch.positions.iter().filter_map(|&position| body.get(position as usize).cloned());
    let envelopes = if fetch.positions.is_empty() { body.to_vec() } else { picked.collect() };
    Message::Parts { fetch, envelopes }
}
