//! Light Total Order: Mir orders summaries, and this crate gets the bodies to the few nodes that need them.
//!
//! [`Lto`] is a state machine with no I/O. It treats a request as opaque bytes, and leaves hashing and validation
//! to its caller. Nodes are named by the caller's type `P`, since bodies outlive the era that ordered them.
//!
//! - `message`: what nodes exchange, and what the caller is asked to do.
//! - `pool`: the requests that this node holds, and how much each other node may add.
//! - `forward`: getting a request to its leader. `spread`: and to the others who will store it.
//! - `copies`: requests that are sent ahead to the nodes that will only store them.
//! - `habits`: learning how clients send.
//! - `admit`: validating what other nodes forward, within what each has earned.
//! - `gauge`: measuring the yardstick that all timeouts follow.
//! - `duty`: who checks a batch at once, and who stands in.
//! - `assembly`: rebuilding one body from the pool and from other nodes.
//! - `bodies`: which bodies are being rebuilt, and why.
//! - `serve`: answering other nodes' fetches.

mod admit;
mod assembly;
mod bodies;
mod copies;
mod duty;
mod forward;
mod gauge;
mod habits;
mod message;
mod pool;
mod serve;
mod spread;

use std::time::Duration;

use bytes::Bytes;
use mir::{Digest, Kind, Refused, Replica, Request, RequestId, Time};

pub use duty::designated_checkers;
pub use message::{Exam, Fetch, Finding, Message, Output, Question};
pub use pool::{WINDOW_BYTES, WINDOW_REQUESTS};

/// What a node's name must offer.
pub trait Peer: Copy + Ord {}

impl<P: Copy + Ord> Peer for P {}

/// Local settings.
#[derive(Clone, Copy, Debug)]
pub struct Options {
    /// Check every batch, as if each node were a designated checker.
    pub check_all: bool,
    /// Fetch the body of a delivered batch even if nobody asks for it.
    pub keep_all: bool,
    pub stand_in_timeout: Duration,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Counters {
    pub stand_ins: u64,
    /// Bodies fetched by [`Lto::fetch`].
    pub fetched: u64,
}

/// One node's requests and bodies on one channel.
///
/// Give it the time, then whatever has happened. Then [`poll`](Self::poll) it, before the replica: a body's
/// [`Output::Store`] must reach the disk no later than the vote that says "checked".
pub struct Lto<P> {
    me: P,
    options: Options,
    now: Time,
    /// The present era's consenters, by `NodeId`.
    committee: Vec<P>,
    /// The size to allow time for, when a body's own is not known.
    largest_body: u64,
    pool: pool::Pool<P>,
    forwarder: forward::Forwarder<P>,
    habits: habits::Habits<P>,
    admissions: admit::Admissions<P>,
    copies: copies::Copies<P>,
    excess: spread::Excess,
    /// The other consenters that keep every body, and want copies.
    keepers: Vec<P>,
    gauge: gauge::Gauge<P>,
    duties: duty::Duties,
    bodies: bodies::Bodies<P>,
    server: serve::Server<P>,
    congested: bool,
    counters: Counters,
    outputs: Vec<Output<P>>,
}

impl<P: Peer> Lto<P> {
    pub fn new(me: P, options: Options) -> Self {
        Self {
            me,
            options,
            now: Time::ZERO,
            committee: Vec::new(),
            largest_body: 0,
            pool: Default::default(),
            forwarder: Default::default(),
            habits: Default::default(),
            admissions: Default::default(),
            copies: Default::default(),
            excess: Default::default(),
            keepers: Vec::new(),
            gauge: Default::default(),
            duties: Default::default(),
            bodies: Default::default(),
            server: Default::default(),
            congested: false,
            counters: Counters::default(),
            outputs: Vec::new(),
        }
    }

    pub fn set_time(&mut self, now: Time) {
        self.now = now;
    }

    /// Begins an era. No verdict of the old config holds, so the pool is emptied; this node's own clients' requests
    /// are returned, to be judged again.
    pub fn begin_era(&mut self, me: P, committee: Vec<P>, largest_body: u64) -> Vec<(RequestId, Bytes)> {
        (self.me, self.committee, self.largest_body) = (me, committee, largest_body);
        self.duties = Default::default();
        self.gauge.set_nodes(self.committee.iter().copied().filter(|&node| node != me));
        self.drop_waiting_admissions();
        self.copies.clear();
        self.bodies.forget_verdicts();
        self.pool.drain()
    }

    pub fn set_keepers(&mut self, keepers: Vec<P>) {
        self.keepers = keepers;
    }

    /// Takes a valid request that is not yet delivered, from a client (`None`) or from another node.
    pub fn add(&mut self, request: Request, envelope: Bytes, from: Option<P>) {
        let held_from = self.pool.get(&request.id).map(|entry| entry.from);
        if let Some((None, Some(sender)) | (Some(sender), None)) = held_from.map(|held_from| (held_from, from)) {
            self.forwarder.note_needless(sender);
        }
        if from.is_some() && request.kind == Kind::Ordinary {
            self.bodies.supply(&request.id, &envelope);
        }
        if self.pool.add(request, envelope, from) {
            self.forwarder.schedule(self.now, request.id, self.habits.others_have_them());
        }
    }

    /// The bodies of requests that this node's replica has cut into a batch.
    pub fn envelopes(&self, ids: &[RequestId]) -> Option<Vec<Bytes>> {
        ids.iter().map(|id| self.pool.get(id).map(|entry| entry.envelope.clone())).collect()
    }

    /// `is_wanted` says whether this node has a use for a request that is not in its pool. The caller decides
    /// who may offer and forward requests.
    pub fn receive(
        &mut self,
        from: P,
        message: Message,
        is_wanted: impl Fn(&RequestId) -> bool,
    ) -> Result<(), Refused> {
        match message {
            Message::Offer(ids) => self.on_offer(from, ids, is_wanted),
            Message::Want(ids) => self.on_want(from, &ids),
            Message::Forward { ids, envelopes } => self.on_forward(from, ids, envelopes, is_wanted),
            Message::Copies { ids, envelopes } => self.on_copies(from, ids, envelopes, is_wanted),
            Message::Needless(count) => {
                self.habits.note_needless(self.me, from, count as usize, self.committee.len().saturating_sub(1))
            }
            Message::Fetch(fetch) => self.on_fetch(from, fetch),
            Message::Parts { fetch, envelopes } => self.on_parts(from, &fetch, envelopes),
        }
    }

    /// Does what has become due. While the disk is `congested`, no more bodies are sent for.
    pub fn poll(&mut self, mut replica: Option<&mut Replica>, congested: bool) -> Vec<Output<P>> {
        self.pass_on(replica.as_deref());
        self.start_admissions();
        if let Some(replica) = &mut replica {
            if replica.is_busy() {
                self.measure(replica);
            }
            self.do_duties(replica);
        } else {
            self.duties.pause();
        }
        self.congested = congested;
        if !congested {
            self.advance_assemblies();
        }
        self.start_reads();
        std::mem::take(&mut self.outputs)
    }

    pub fn deadline(&self) -> Option<Time> {
        let bodies = self.bodies.deadline().filter(|_| !self.congested);
        let requests = [self.forwarder.deadline(), self.admissions.deadline()];
        requests.into_iter().chain([self.duties.deadline(), bodies, self.server.deadline()]).flatten().min()
    }

    /// How many valid requests the pool holds that other nodes forwarded.
    pub fn forwarded(&self) -> usize {
        self.pool.forwarded().saturating_sub(self.admissions.len())
    }

    /// Whether clients have lately brought each request to the other nodes as well as here.
    pub fn gateways_reach_all(&self) -> bool {
        self.habits.others_have_them()
    }

    pub fn counters(&self) -> Counters {
        self.counters
    }

    /// Stores a body that is known to be right, and keeps it at hand for those about to ask.
    pub fn store(&mut self, body: Digest, envelopes: Vec<Bytes>) {
        self.bodies.note_stored(self.now, body);
        self.server.cache(self.now, body, envelopes.clone());
        self.outputs.push(Output::Store { body, envelopes });
    }

    fn send(&mut self, to: P, message: Message) {
        self.excess.note_sent(message::size_of(message.envelopes()));
        self.outputs.push(Output::Send(to, message));
    }
}

#[cfg(test)]
mod tests;
