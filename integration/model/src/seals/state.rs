//! The correct nodes, what they have sent, and what quorums have established.

use std::hash::{Hash, Hasher};

use crate::NODES;
use crate::types::{Batch, Claim, Epoch};

pub type Slot = usize;

pub const BYZANTINE: usize = 1;
pub const CORRECT: usize = NODES - BYZANTINE;
pub const MAX_SLOTS: Slot = 2;
const MAX_EPOCHS: usize = 4;

pub type BySlot<T> = [Option<T>; MAX_SLOTS];

/// What a block's hash covers: the batch of each slot up to its own.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Block(pub BySlot<Batch>);

/// `seal::Form`: the epoch that the signed metadata names, if any.
pub type Form = Option<Epoch>;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Config {
    pub carried: BySlot<Batch>,
    /// It ends after the first slot.
    pub ephemeral: bool,
    /// It starts at the second slot.
    pub gracious: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Message {
    Commit(Slot, Claim),
    EpochChange(Epoch, BySlot<Claim>),
    GraciousEcho(Epoch),
    EarlyShare(Form, Block),
}

#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Node {
    /// `Replica::target`. The node votes in it as soon as it has begun.
    pub epoch: Epoch,
    pub certificates: BySlot<Claim>,
    /// Sorted. Any of these may reach any node at any time, or never.
    pub sent: Vec<Message>,
}

/// What holds for the network as a whole.
#[derive(Clone, Debug, Default, PartialEq, Hash)]
pub struct Facts {
    pub configs: [Option<Config>; MAX_EPOCHS],
    /// For each epoch, the batches for which a quorum sent PREPARE.
    pub certified: [BySlot<Batch>; MAX_EPOCHS],
    /// For each slot and batch.
    pub decided: [[bool; 2]; MAX_SLOTS],
    /// Whether early shares alone have sealed the last slot's block in the last epoch.
    pub sealed_early: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub struct State {
    pub nodes: [Node; CORRECT],
    pub facts: Facts,
}

/// No rule names a node, so states that differ only in the order of the nodes count as one.
impl Hash for State {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        let mut nodes = self.nodes.each_ref();
        nodes.sort_unstable();
        (nodes, &self.facts).hash(hasher);
    }
}

impl Block {
    pub fn batches(self) -> impl Iterator<Item = (Slot, Batch)> {
        self.0.into_iter().flatten().enumerate()
    }

    pub fn slot(self) -> Slot {
        self.batches().count() - 1
    }
}

impl Node {
    pub fn send(&mut self, message: Message) {
        if let Err(place) = self.sent.binary_search(&message) {
            self.sent.insert(place, message);
        }
    }
}

impl Facts {
    pub fn config(&self, epoch: Epoch) -> Option<Config> {
        self.configs[usize::from(epoch)]
    }

    pub fn certified(&self, epoch: Epoch, slot: Slot) -> Option<Batch> {
        self.certified[usize::from(epoch)][slot]
    }

    pub fn is_decided(&self, slot: Slot, batch: Batch) -> bool {
        self.decided[slot][batch as usize]
    }

    pub fn has_decision(&self, slot: Slot) -> bool {
        self.decided[slot].contains(&true)
    }

    pub fn has_decided(&self, block: Block) -> bool {
        block.batches().all(|(slot, batch)| self.is_decided(slot, batch))
    }

    pub fn contradicts(&self, block: Block) -> bool {
        block.batches().any(|(slot, batch)| self.is_decided(slot, batch.rival()))
    }
}

impl State {
    pub fn new(first: Config) -> Self {
        let mut facts = Facts::default();
        facts.configs[0] = Some(first);
        Self { nodes: Default::default(), facts }
    }

    pub fn messages(&self) -> impl Iterator<Item = Message> {
        self.nodes.iter().flat_map(|node| node.sent.iter().copied())
    }

    /// How many nodes have sent such a message, the Byzantine one included.
    pub fn senders(&self, wanted: impl Fn(Message) -> bool) -> usize {
        BYZANTINE + self.nodes.iter().filter(|node| node.sent.iter().any(|&message| wanted(message))).count()
    }
}
