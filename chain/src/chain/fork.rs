//! Finding out that this node is on a fork, as after a restore from a newer backup than the others had.
//!
//! A shorter chain shows by the next block that the others send. A longer one shows by the tips in their heartbeats.

use std::collections::BTreeSet;
use std::time::Duration;

use fabric_protos::Digest;
use ledger::Reader;
use mir::{NodeId, Time};

use super::Chain;
use crate::era::Era;
use crate::job::Task;
use crate::message::HashPrefix;
use crate::stock;

const READ_INTERVAL: Duration = Duration::from_secs(1);

/// The number and hash of another node's newest block.
pub(crate) type Tip = (u64, HashPrefix);

#[derive(Default)]
pub(super) struct Fork {
    /// A block's number, and the consenters whose block of that number does not continue this node's chain.
    dissent: (u64, BTreeSet<NodeId>),
    next_read: Time,
}

impl Chain {
    pub(super) fn own_tip(&self) -> HashPrefix {
        self.pipeline.recent_hash(self.pipeline.height().saturating_sub(1)).map(prefix).unwrap_or_default()
    }

    /// A consenter has sent a next block that is sealed, and does not follow from this node's. Of f+1 such
    /// consenters one is correct, and a correct node's block always continues the channel's chain.
    pub(super) fn note_dissent(&mut self, voter: NodeId, number: u64) {
        if self.fork.dissent.0 != number {
            self.fork.dissent = (number, BTreeSet::new());
        }
        self.fork.dissent.1.insert(voter);
        if self.era.as_ref().and_then(Era::committee).is_some_and(|it| self.fork.dissent.1.len() > it.faults()) {
            self.halt_on_fork(number);
        }
    }

    /// Looks the others' tips up in the ledger, unless memory confirms enough of them. Nodes that differ only in
    /// their genesis blocks have served nothing yet, and that is a mere trouble.
    pub(super) fn compare_tips(&mut self) {
        let tips = self.gossip.heard().filter_map(|(_, it)| Some((it.height.checked_sub(1)?, it.holdings?.tip)));
        let is_in_doubt = |&(number, hash): &Tip| {
            (1..self.pipeline.height()).contains(&number) && self.pipeline.recent_hash(number).map(prefix) != Some(hash)
        };
        let doubtful: Vec<_> = tips.filter(is_in_doubt).collect();
        if self.now >= self.fork.next_read && self.leaves_no_quorum(doubtful.len()) {
            self.fork.next_read = self.now + READ_INTERVAL;
            self.run(Task::FindForeign(doubtful));
        }
    }

    pub(super) fn on_foreign_tips(&mut self, numbers: &[u64]) {
        if let Some(&number) = numbers.iter().min().filter(|_| self.leaves_no_quorum(numbers.len())) {
            self.halt_on_fork(number);
        }
    }

    /// So many include a correct one, and this node's chain could not go on without them.
    fn leaves_no_quorum(&self, dissenters: usize) -> bool {
        let nodes = self.membership.rules.config().consenters().len();
        dissenters > nodes.saturating_sub(channel_config::quorum(nodes))
    }

    fn halt_on_fork(&mut self, number: u64) {
        self.halt(format!(
            "this node is on a fork: the other consenters' block {number} is of another chain. It may have been \
             restored from a newer backup than they were. Keep a copy of its ledger, remove the channel here, and join \
             it again"
        ));
    }
}

/// The numbers of those that the ledger has another block for.
pub(crate) fn find_foreign(ledger: &Reader, tips: &[Tip]) -> Vec<u64> {
    let is_foreign =
        |(number, hash): &&Tip| stock::head(ledger, *number).is_ok_and(|(own, _)| prefix(own.hash) != *hash);
    tips.iter().filter(is_foreign).map(|(number, _)| *number).collect()
}

fn prefix(hash: Digest) -> HashPrefix {
    std::array::from_fn(|index| hash[index])
}
