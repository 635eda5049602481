//! The clients, well-behaved and not.

use std::time::Duration;

use fabric_protos::RawEnvelope;
use rand::Rng as _;
use rand::seq::IndexedRandom;

use super::Run;
use crate::cast::Client;
use crate::{Rng, pick};

#[derive(Clone, Copy, Debug)]
enum Pattern {
    /// Each request goes to one node, and always the same.
    OneNode,
    Spread,
    /// Each request goes to every node, as from a peer's gateway.
    Gateway,
    /// One payload goes to each node under another signature.
    ManySignatures,
    /// An earlier request is sent again, ordered or not.
    Repeat,
    Flood,
}

pub(super) struct Load {
    pub interval: Duration,
    patterns: Vec<Pattern>,
    sent: Vec<(Client, RawEnvelope)>,
}

impl Load {
    pub fn new(rng: &mut Rng, length: Duration) -> Self {
        use Pattern::*;
        let mut patterns = vec![pick(rng, &[OneNode, Spread, Spread, Gateway]); 8];
        patterns.extend([Spread, Gateway, ManySignatures, Repeat, Flood].into_iter().filter(|_| rng.random_bool(0.4)));
        Self { interval: length / pick(rng, &[5, 10, 20, 35]), patterns, sent: Vec::new() }
    }
}

impl std::fmt::Debug for Load {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Clients send every {:?}: {:?}", self.interval, self.patterns)
    }
}

impl Run {
    pub(super) fn send_requests(&mut self) {
        let pattern = pick(&mut self.rng, &self.load.patterns);
        let (count, client) = match pattern {
            Pattern::Flood => (20, Client::Mallory),
            _ => (
                pick(&mut self.rng, &[1, 1, 1, 2, 4]),
                pick(&mut self.rng, &[Client::Alice, Client::Bob, Client::Guest]),
            ),
        };
        let (all, one) = (0..self.world.nodes.len(), self.any_node());
        for _ in 0..count {
            let padding = pick(&mut self.rng, &[0, 0, 0, 0, 0, 200, 2000]);
            let envelope = self.world.transaction(client, padding);
            match pattern {
                Pattern::OneNode => _ = self.world.broadcast(0, &envelope),
                Pattern::Spread | Pattern::Flood => _ = self.world.broadcast(one, &envelope),
                Pattern::Gateway => all.clone().for_each(|node| _ = self.world.broadcast(node, &envelope)),
                Pattern::ManySignatures => {
                    all.clone()
                        .for_each(|node| _ = self.world.broadcast(node, &client.sign(envelope.payload(), node as u8)));
                }
                Pattern::Repeat => {
                    if let Some((client, earlier)) = self.load.sent.choose(&mut self.rng) {
                        self.world.broadcast(one, &client.sign(earlier.payload(), self.rng.random_range(0..2)));
                    }
                }
            }
            self.load.sent.push((client, envelope));
        }
    }
}
