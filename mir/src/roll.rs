//! How a new node is told from one that has lost its disk.
//!
//! Neither has a vote log. So each node draws a random [`Incarnation`] when it begins an era, and the others note
//! the first that they hear from it. A node that comes back empty has another, and finds too few to vouch for it.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::params::Committee;
use crate::types::{NodeId, Slot};

/// Names one vote log of one node. A restart keeps it, and a wipe does not.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Incarnation(pub u64);

/// The incarnations that one node vouches for in an era. It is logged before it is shown.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Roll {
    own: Incarnation,
    /// The first that each other node gave.
    heard: BTreeMap<NodeId, Incarnation>,
    /// Its keeper may have lost an earlier roll, and so cannot know that an incarnation is a node's first.
    is_closed: bool,
}

/// What a node tells another of their past.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Witness {
    pub roll: Roll,
    /// The recipient's newest incarnation, which shows that this was said after the recipient began. Only a node that
    /// votes gives it: any other could still be wiped, pass as new, and forget the recipient.
    pub answers: Option<Incarnation>,
    pub stable: Slot,
}

impl Roll {
    pub fn new(own: Incarnation) -> Self {
        Self { own, heard: BTreeMap::new(), is_closed: false }
    }

    pub(crate) fn own(&self) -> Incarnation {
        self.own
    }

    pub(crate) fn is_of(&self, committee: Committee) -> bool {
        self.heard.keys().all(|&node| committee.contains(node))
    }

    /// Says whether the roll has changed.
    pub(crate) fn note(&mut self, node: NodeId, incarnation: Incarnation) -> bool {
        let is_news = !self.is_closed && !self.heard.contains_key(&node);
        self.heard.extend(is_news.then_some((node, incarnation)));
        is_news
    }

    pub(crate) fn close(&mut self) {
        self.is_closed = true;
    }

    pub(crate) fn is_closed(&self) -> bool {
        self.is_closed
    }

    pub(crate) fn vouches_for(&self, node: NodeId, incarnation: Incarnation) -> bool {
        self.heard.get(&node) == Some(&incarnation)
    }

    /// Whether it will never vouch for this incarnation.
    pub(crate) fn rules_out(&self, node: NodeId, incarnation: Incarnation) -> bool {
        self.heard.get(&node).map_or(self.is_closed, |&first| first != incarnation)
    }
}

/// Whether `me` is in a *core*: a set in which each member is vouched for by Q−1 others. No node can be in a core
/// under two incarnations, since their vouchers would share a correct node.
///
/// Q−1 vouchers for `me` alone would not do. One that few have heard of could be wiped, pass as new, and forget
/// whom it vouched for. A node that keeps no roll (`None`, an older release) is taken at its word.
pub(crate) fn is_in_core(me: NodeId, mut members: Vec<(NodeId, Option<&Roll>)>, committee: Committee) -> bool {
    let is_backed = |members: &[(NodeId, Option<&Roll>)], (node, roll): (NodeId, Option<&Roll>)| {
        let Some(Roll { own, .. }) = roll else { return true };
        let others = members.iter().filter(|(other, _)| *other != node);
        others.filter(|(_, theirs)| theirs.is_none_or(|it| it.vouches_for(node, *own))).count() + 1
            >= committee.quorum()
    };
    while let Some(index) = members.iter().position(|&member| !is_backed(&members, member)) {
        if members.swap_remove(index).0 == me {
            return false;
        }
    }
    true
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Node `n` is incarnation `n`, and has heard these.
    fn is_node_0_in_core(heard: &[&[(u16, u64)]]) -> bool {
        let roll = |(node, heard): (u64, &&[(u16, u64)])| {
            let mut roll = Roll::new(Incarnation(node));
            heard.iter().for_each(|&(other, first)| _ = roll.note(NodeId(other), Incarnation(first)));
            roll
        };
        let rolls: Vec<_> = (0..).zip(heard).map(roll).collect();
        is_in_core(NodeId(0), (0..).map(NodeId).zip(rolls.iter().map(Some)).collect(), Committee::new(4).unwrap())
    }

    #[test]
    fn a_quorum_of_nodes_that_know_each_other_is_a_core() {
        assert!(is_node_0_in_core(&[&[(1, 1), (2, 2)], &[(0, 0), (2, 2)], &[(0, 0), (1, 1)], &[(0, 9)]]));
    }

    #[test]
    fn only_the_first_incarnation_is_vouched_for() {
        assert!(!is_node_0_in_core(&[&[(1, 1), (2, 2)], &[(0, 9), (0, 0), (2, 2)], &[(0, 0), (1, 1)]]));
    }

    #[test]
    fn a_voucher_that_too_few_have_heard_of_does_not_count() {
        assert!(!is_node_0_in_core(&[&[(1, 1), (2, 2)], &[(0, 0)], &[(0, 0), (1, 1)]]));
    }
}
