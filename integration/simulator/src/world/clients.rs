//! Submitting requests.

use chain::{Event, Ticket};
use fabric_protos::{Digest, RawEnvelope};

use super::World;
use crate::cast::{Client, id_of};
use crate::{Time, log};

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
        let request = match membership.rules.admit(envelope.clone(), &opened, None) {
            Ok(request) => request,
            Err(refusal) => {
                tracing::debug!("n{node} refuses a request: {refusal}");
                return false;
            }
        };
        let (sequence, ticket) = (membership.rules.config().sequence(), Ticket(self.unique()));
        tracing::trace!(ticket = ticket.0, "n{node} is sent request {}", log::short(&request.id()));
        self.oracle.requests.submit(node, ticket, request.id(), envelope, sequence);
        self.hear(node, Event::Submit { ticket, request });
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
