//! Node 2 of 4, with the test playing the others.

use std::collections::BTreeMap;

use super::*;
use crate::proof::{Certificate, EpochChange, Evidence, Justification};

pub const ME: u16 = 2;
pub const OTHERS: [u16; 3] = [0, 1, 3];

pub struct Stage {
    pub node: Replica,
    /// Its vote log.
    pub log: Vec<Record>,
    /// What it has sent since it started.
    pub sent: Vec<Message>,
    pub proposals: Vec<Proposal>,
}

impl Stage {
    pub fn new() -> Self {
        Self::from_log(vec![VOTING])
    }

    pub fn from_log(log: Vec<Record>) -> Self {
        let mut stage = Self { node: replica(4, ME, log.clone()), log, sent: Vec::new(), proposals: Vec::new() };
        stage.poll();
        stage
    }

    pub fn in_epoch(config: EpochConfig) -> Self {
        Self::from_log(vec![VOTING, Record::Entered(Arc::new(config))])
    }

    /// The node after a restart: from its records as they were written, and from a snapshot.
    pub fn restarts(&self) -> [Self; 2] {
        [self.log.clone(), self.node.snapshot()].map(Self::from_log)
    }

    pub fn poll(&mut self) {
        for output in self.node.poll() {
            match output {
                Output::Record(record) => self.log.push(record),
                Output::Snapshot(records) => self.log = records,
                Output::Send(_, message) => self.sent.push(message),
                Output::Proposed(proposal) => self.proposals.push(proposal),
                _ => {}
            }
        }
    }

    pub fn hear(&mut self, from: u16, message: Message) {
        _ = self.node.receive(NodeId(from), message);
        self.poll();
    }

    pub fn hear_each(&mut self, nodes: &[u16], message: impl Fn(u16) -> Message) {
        nodes.iter().for_each(|&node| self.hear(node, message(node)));
    }

    /// Proposes a batch as `leader`, and says whether the node votes for it.
    pub fn votes_for(&mut self, leader: u16, claim: Claim, summary: Summary) -> bool {
        self.hear(leader, Message::Propose { summary, vote: vote(leader, claim) });
        self.node.vote(claim, true);
        self.poll();
        self.has_voted(claim)
    }

    pub fn prepare(&mut self, claim: Claim) {
        self.hear_each(&OTHERS, |node| Message::Prepare(vote(node, claim)));
    }

    pub fn decide(&mut self, claim: Claim) {
        self.hear_each(&OTHERS, |_| Message::Commit(claim));
    }

    /// Delivers empty batches up to this slot.
    pub fn run_to(&mut self, end: Slot) {
        self.node.skip_to(end, &[]);
        self.poll();
    }

    pub fn leave_for(&mut self, epoch: u64) {
        self.hear_each(&OTHERS, |_| Message::Suspect(Epoch(epoch)));
    }

    pub fn enter(&mut self, config: &EpochConfig) {
        self.hear_each(&OTHERS, |_| Message::Ready(Arc::new(config.clone())));
    }

    pub fn has_voted(&self, claim: Claim) -> bool {
        self.sent.iter().any(|it| matches!(it, Message::Prepare(vote) if vote.claim == claim))
    }

    pub fn has_committed(&self, claim: Claim) -> bool {
        self.sent.iter().any(|it| matches!(it, Message::Commit(sent) if *sent == claim))
    }

    pub fn has_echoed(&self, config: &EpochConfig) -> bool {
        self.sent.iter().any(|it| matches!(it, Message::Echo(sent) if **sent == *config))
    }

    pub fn is_decided(&self, slot: Slot) -> bool {
        self.node.slots.get(&slot).is_some_and(|state| state.decided.is_some())
    }
}

/// With a byte below 64 it is from the buckets of an epoch's primary.
pub fn batch(byte: u8) -> Summary {
    Summary::new(Kind::Ordinary, vec![[byte; 32]], [byte; 32], 1)
}

pub fn claim(slot: u64, epoch: u64, summary: &Summary) -> Claim {
    Claim { slot: Slot(slot), epoch: Epoch(epoch), digest: summary.digest() }
}

pub fn keys(node: u16) -> impl Keys {
    NamedKeys(NodeId(node))
}

pub fn vote(node: u16, claim: Claim) -> Vote {
    Vote::sign(claim, true, &keys(node))
}

pub fn certificate(claim: Claim) -> Certificate {
    Certificate { claim, votes: OTHERS.map(|node| (NodeId(node), (true, vote(node, claim).signature))).into() }
}

pub fn stable(slot: u64) -> Stable {
    let checkpoint = Checkpoint { slot: Slot(slot), state: [9; 32] };
    Stable {
        checkpoint,
        signatures: OTHERS.map(|node| (NodeId(node), keys(node).sign(&checkpoint.statement()))).into(),
    }
}

/// An epoch without an end, in which all lead.
pub fn config(epoch: u64, start: u64, carried: &[&Summary]) -> EpochConfig {
    let committee = params(4).committee;
    EpochConfig {
        epoch: Epoch(epoch),
        start: Slot(start),
        carried: carried.iter().map(|summary| summary.digest()).collect(),
        leaders: committee.ring_from(committee.primary(Epoch(epoch))).collect(),
        preferred_bucket: 0,
        ephemeral: false,
    }
}

pub fn change(node: u16, epoch: u64, stable: u64, prepared: &[Claim]) -> EpochChange {
    EpochChange::sign(Epoch(epoch), Slot(stable), prepared.to_vec(), &keys(node))
}

/// The others leave for an epoch. Node 0 has prepared these claims, and the rest nothing.
pub fn justification(epoch: u64, prepared: &[Claim]) -> Justification {
    let account = |node| (NodeId(node), change(node, epoch, 0, if node == 0 { prepared } else { &[] }));
    let certificates = prepared.iter().copied().map(certificate).collect();
    Justification {
        changes: BTreeMap::from(OTHERS.map(account)),
        evidence: Evidence { stable: Stable::default(), certificates },
    }
}

pub fn new_epoch(config: &EpochConfig, justification: Option<Justification>) -> Message {
    Message::NewEpoch { config: Arc::new(config.clone()), justification: justification.map(Arc::new) }
}
