//! Submitting requests.

use std::time::Duration;

use chain::{Cost, Event, Lane, Ticket};
use fabric_protos::{Digest, RawEnvelope};

use super::{Step, World};
use crate::cast::{Client, id_of};
use crate::{Feat, Time, log, ms, secs};

/// How often saturating clients look for their requests in blocks.
const PACE: Duration = ms(10);
/// They send at most one part in this many of their requests each time, so the load builds up over a second.
const RAMP: usize = 100;
const LONGEST_STALL: Duration = secs(120);

/// Clients that keep a number of requests outstanding, and send each to the next honest node.
pub struct Saturation {
    outstanding: usize,
    sent: usize,
    ordered: usize,
}

impl Saturation {
    pub fn new(outstanding: usize) -> Self {
        Self { outstanding, sent: 0, ordered: 0 }
    }

    pub fn ordered(&self) -> usize {
        self.ordered
    }

    /// Runs until `is_done`, which is told the time and how many requests are ordered. Nobody else may send any.
    pub fn run(&mut self, world: &mut World, is_done: impl Fn(Time, usize) -> bool) {
        let nodes = world.honest();
        let mut progress_at = world.now;
        while !is_done(world.now, self.ordered) {
            let most = self.sent + self.outstanding.div_ceil(RAMP);
            while self.sent < most.min(self.ordered + self.outstanding) {
                world.submit(nodes[self.sent % nodes.len()]);
                self.sent += 1;
            }
            world.run_for(PACE);
            let ordered = world.oracle.reached[Feat::Transactions] as usize;
            if std::mem::replace(&mut self.ordered, ordered) < ordered {
                progress_at = world.now;
            }
            assert!(world.now < progress_at + LONGEST_STALL, "a loaded cluster stalls: since {progress_at:?}");
        }
    }
}

impl World {
    /// A new transaction, not yet sent to anyone.
    pub fn transaction(&mut self, client: Client, padding: usize) -> RawEnvelope {
        client.transaction(self.unique(), padding)
    }

    /// Sends a new transaction to one node, and returns its id.
    pub fn submit(&mut self, node: usize) -> Digest {
        let envelope = self.transaction(Client::Alice, 0);
        self.broadcast(node, &envelope);
        id_of(&envelope)
    }

    /// Calls Broadcast, and says whether the envelope was admitted. The answer comes later, unless the node crashes.
    pub fn broadcast(&mut self, node: usize, envelope: &RawEnvelope) -> bool {
        let Some(membership) = self.nodes[node].membership() else { return false };
        let opened = envelope.open().expect("clients send well-formed envelopes");
        let request = match membership.rules.admit(envelope.clone(), &opened, None, &mut msp::Verifier::at_once()) {
            Ok(request) => request,
            Err(refusal) => {
                tracing::debug!("n{node} refuses a request: {refusal}");
                return false;
            }
        };
        let (sequence, ticket) = (membership.rules.config().sequence(), Ticket(self.unique()));
        tracing::trace!(ticket = ticket.0, "n{node} is sent request {}", log::short(&request.id()));
        self.oracle.requests.submit(node, ticket, request.id(), envelope, sequence);
        let cost = Cost { hashed_bytes: request.size(), signatures: 1 };
        let event = Event::Submit { ticket, request };
        match self.nodes[node].machine.as_mut().zip(self.setup.hardware) {
            Some((machine, hardware)) => {
                let upload = machine.receive(self.now, Lane::Bodies, hardware.inflate(cost.hashed_bytes) as usize);
                let delay = upload + machine.work(self.now, cost);
                self.schedule_step(delay, node, Step::Hear(event));
            }
            None => self.hear(node, event),
        }
        true
    }

    /// The block that holds a request, and when a node first had it on disk.
    pub fn ordered(&self, id: &Digest) -> Option<(u64, Time)> {
        self.oracle.requests.block_of(id).map(|number| (number, self.oracle.blocks[number as usize].at))
    }

    /// When each block was first on a disk, and how many transactions it has.
    pub fn blocks(&self) -> impl Iterator<Item = (Time, usize)> {
        self.oracle.blocks.iter().map(|block| (block.at, block.ids.len()))
    }
}
