//! The nodes, what they have sent, and what quorums have established.

use std::hash::{Hash, Hasher};

use crate::types::{Batch, Claim, Epoch, Slot};
use crate::{NODES, QUORUM};

/// The most that any case can exhaust.
const MAX_EPOCHS: usize = 5;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Config {
    pub start: Slot,
    /// What it carries for the watched slot.
    pub carried: Option<Batch>,
    /// The slot after the last one, if the epoch is ephemeral.
    pub end: Option<Slot>,
    /// Stands for all else in which two configurations can differ.
    pub leaders: u8,
}

/// What an EPOCH-CHANGE says of the watched slot.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Account {
    Unprepared,
    Prepared(Claim),
    BehindCheckpoint,
}

/// Every claim is for the watched slot.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Message {
    Prepare(Claim),
    Commit(Claim),
    /// A COMMIT for the first undecided slot, which is not watched.
    Pass(Epoch),
    /// A node signs it anew as its stable checkpoint moves. So it stands for one message for each checkpoint up to
    /// the newest, or up to `wiped_at`, which was the newest when the signer was wiped.
    EpochChange {
        epoch: Epoch,
        account: Account,
        wiped_at: Option<Slot>,
    },
    Echo(Epoch, Config),
    /// A READY for the second configuration of the contested epoch that a quorum has echoed.
    RivalReady,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Standing {
    #[default]
    Voting,
    Muted(Slot),
    /// Has sent every message that it can sign.
    Byzantine,
}

/// Each field but `sent` stands for one kind of `Record` in the vote log.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Node {
    pub standing: Standing,
    pub stable: Slot,
    pub entered: Epoch,
    pub left: Epoch,
    pub echoed: Epoch,
    /// Its PREPARE for the watched slot, in the epoch that it entered last.
    pub vote: Option<Batch>,
    pub certificate: Option<Claim>,
    /// Sorted, and from all its incarnations. Any of these may reach any node at any time, or never.
    pub sent: Vec<Message>,
}

/// What holds for the network as a whole. No node need know it.
#[derive(Clone, Debug, Default, PartialEq, Hash)]
pub struct Facts {
    /// The first undecided slot, and so the newest checkpoint that can be stable.
    pub frontier: Slot,
    pub watched: Option<Slot>,
    /// The epoch in which two configurations may compete. One is enough to find the first that has two.
    pub contested: Option<Epoch>,
    /// For each batch, whether the watched slot is decided with it.
    pub decided: [bool; 2],
    /// Whether an epoch began for which no quorum had sent EPOCH-CHANGE.
    pub gracious: bool,
    pub wipes: u8,
    /// For each batch, a bit for each epoch in which a quorum sent PREPARE.
    certified: [u8; 2],
    /// For each epoch, the first configuration that a quorum echoed.
    pub configs: [Option<Config>; MAX_EPOCHS],
}

#[derive(Clone, Debug, PartialEq)]
pub struct State {
    pub nodes: [Node; NODES],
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

impl Node {
    pub fn is_byzantine(&self) -> bool {
        self.standing == Standing::Byzantine
    }

    /// `Replica::target`: it has promised to cast no vote in an epoch before this one.
    pub fn target(&self) -> Epoch {
        self.entered.max(self.left).max(self.echoed)
    }

    /// `Replica::is_active`.
    pub fn is_active(&self) -> bool {
        self.target() == self.entered
    }

    pub fn send(&mut self, message: Message) {
        if let Err(place) = self.sent.binary_search(&message) {
            self.sent.insert(place, message);
        }
    }

    pub fn has_sent(&self, wanted: impl Fn(Message) -> bool) -> bool {
        self.sent.iter().any(|&message| wanted(message))
    }
}

impl Facts {
    pub fn config(&self, epoch: Epoch) -> Option<Config> {
        self.configs[usize::from(epoch)]
    }

    /// Whether the epoch has its configuration, and no rival is followed.
    pub fn is_agreed(&self, epoch: Epoch) -> bool {
        self.config(epoch).is_some() && self.contested != Some(epoch)
    }

    pub fn is_certified(&self, epoch: Epoch, batch: Batch) -> bool {
        self.certified[batch as usize] & (1 << epoch) != 0
    }

    pub fn has_certificates(&self) -> bool {
        self.certified != [0; 2]
    }

    pub fn certify(&mut self, Claim { epoch, batch }: Claim) {
        self.certified[batch as usize] |= 1 << epoch;
    }

    pub fn is_past_watched(&self, checkpoint: Slot) -> bool {
        self.watched.is_some_and(|watched| checkpoint > watched)
    }
}

impl State {
    pub fn new(first: Config, contested: Option<Epoch>) -> Self {
        let mut facts = Facts { contested, ..Facts::default() };
        facts.configs[0] = Some(first);
        Self { nodes: Default::default(), facts }
    }

    pub fn messages(&self) -> impl Iterator<Item = Message> {
        self.nodes.iter().flat_map(|node| node.sent.iter().copied())
    }

    /// How many nodes have sent such a message. A Byzantine one always has.
    pub fn senders(&self, wanted: impl Fn(Message) -> bool) -> usize {
        self.nodes.iter().filter(|node| node.is_byzantine() || node.has_sent(&wanted)).count()
    }

    pub fn has_quorum(&self, message: Message) -> bool {
        self.senders(|sent| sent == message) >= QUORUM
    }

    pub fn has_byzantine_node(&self) -> bool {
        self.nodes.iter().any(Node::is_byzantine)
    }

    pub fn has_muted_node(&self) -> bool {
        self.nodes.iter().any(|node| matches!(node.standing, Standing::Muted(_)))
    }

    pub fn drop_messages(&mut self, unwanted: impl Fn(Message) -> bool) {
        self.nodes.iter_mut().for_each(|node| node.sent.retain(|&message| !unwanted(message)));
    }
}
