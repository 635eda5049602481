//! What clients have sent, and what they have been promised.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use chain::Ticket;
use channel_config::ChannelConfig;
use fabric_protos::common::HeaderType;
use fabric_protos::{Digest, RawEnvelope};

use crate::log::short;

struct Request {
    envelope: RawEnvelope,
    /// The oldest config that admitted it.
    sequence: u64,
    block: Option<u64>,
}

struct Submission {
    node: usize,
    id: Digest,
    is_answered: bool,
}

#[derive(Default)]
pub(crate) struct Requests {
    sent: HashMap<Digest, Request>,
    /// Those not yet retired, of chains that are open.
    tickets: BTreeMap<Ticket, Submission>,
    /// The nodes that have acknowledged each request that is in no block.
    promises: BTreeMap<Digest, Vec<usize>>,
}

impl Requests {
    /// Notes that a client has signed this, whether or not a node has it.
    pub fn issue(&mut self, id: Digest, envelope: &RawEnvelope, sequence: u64) {
        let request = self.sent.entry(id).or_insert(Request { envelope: envelope.clone(), sequence, block: None });
        request.sequence = request.sequence.min(sequence);
    }

    pub fn submit(&mut self, node: usize, ticket: Ticket, id: Digest, envelope: &RawEnvelope, sequence: u64) {
        self.issue(id, envelope, sequence);
        self.tickets.insert(ticket, Submission { node, id, is_answered: false });
    }

    pub fn answer(&mut self, ticket: Ticket, is_success: bool) {
        let submission = self.tickets.get_mut(&ticket).filter(|it| !it.is_answered);
        let submission = submission.unwrap_or_else(|| panic!("a ticket is answered twice: {}", ticket.0));
        submission.is_answered = true;
        if is_success && self.sent[&submission.id].block.is_none() {
            self.promises.entry(submission.id).or_default().push(submission.node);
        }
    }

    pub fn retire(&mut self, ticket: Ticket) {
        let was_due = self.tickets.remove(&ticket).is_some_and(|it| it.is_answered);
        assert!(was_due, "a ticket is retired twice, or before its answer: {}", ticket.0);
    }

    pub fn forget_tickets(&mut self, node: usize) {
        self.tickets.retain(|_, submission| submission.node != node);
    }

    pub fn open_tickets(&self) -> impl Iterator<Item = (Ticket, usize)> {
        self.tickets.iter().map(|(&ticket, submission)| (ticket, submission.node))
    }

    pub fn block_of(&self, id: &Digest) -> Option<u64> {
        self.sent.get(id)?.block
    }

    pub fn envelope(&self, id: &Digest) -> Option<&RawEnvelope> {
        self.sent.get(id).map(|request| &request.envelope)
    }

    /// `config` is the one in force before the block.
    pub(super) fn order(&mut self, id: &Digest, number: u64, is_config: bool, config: &ChannelConfig) {
        let Some(request) = self.sent.get_mut(id) else {
            panic!("P1, validity: block {number} holds {}, which no client sent", short(id));
        };
        if let Some(earlier) = request.block.replace(number) {
            panic!("P3, no duplication: {} is in the blocks {earlier} and {number}", short(id));
        }
        let is_valid = is_update(&request.envelope) == is_config
            && is_valid(&request.envelope, config)
            && (is_config || !config.in_maintenance());
        assert!(is_valid, "P1, validity: block {number} holds {}, which {config:?} refuses", short(id));
        self.promises.remove(id);
    }

    pub(super) fn unkept_promise(
        &self,
        configs: &[Arc<ChannelConfig>],
        is_bound: impl Fn(usize) -> bool,
    ) -> Option<Digest> {
        let stayed_valid = |id: &Digest| {
            let Request { envelope, sequence, .. } = &self.sent[id];
            configs[*sequence as usize + 1..].iter().all(|config| is_valid(envelope, config))
        };
        let binding = self.promises.iter().filter(|(_, nodes)| nodes.iter().any(|&node| is_bound(node)));
        binding.map(|(&id, _)| id).find(stayed_valid)
    }
}

fn is_update(envelope: &RawEnvelope) -> bool {
    envelope.open().is_ok_and(|opened| opened.channel_header.r#type == i32::from(HeaderType::ConfigUpdate))
}

/// Maintenance mode only makes a transaction wait.
fn is_valid(envelope: &RawEnvelope, config: &ChannelConfig) -> bool {
    if is_update(envelope) {
        return config.propose(envelope).is_ok();
    }
    let signer = envelope.open().and_then(|opened| opened.signer());
    signer.is_ok_and(|signer| config.msps().identity(&signer.creator).is_ok())
}
