//! The numbers that a replica runs by.

use std::time::Duration;

use crate::types::{Epoch, NodeId};

/// Half of a lone leader's pipeline.
const MOST_BATCHES_BELOW_A_BACKLOG: usize = 16;

/// The nodes of an era, and the thresholds that follow from their number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Committee(u16);

impl Committee {
    /// `None` for no nodes, or more than a [`NodeId`] can name.
    pub fn new(size: usize) -> Option<Self> {
        u16::try_from(size).ok().filter(|&size| size > 0).map(Self)
    }

    pub fn size(self) -> usize {
        self.0.into()
    }

    /// f: how many may be Byzantine.
    pub fn faults(self) -> usize {
        (self.size() - 1) / 3
    }

    /// Q: any two sets this large share a correct node.
    pub fn quorum(self) -> usize {
        (self.size() + self.faults() + 1).div_ceil(2)
    }

    /// R: how many must hold and check a body. Every quorum includes one of them.
    pub fn holders(self) -> usize {
        self.size() - self.quorum() + 1
    }

    pub fn contains(self, node: NodeId) -> bool {
        node.0 < self.0
    }

    pub fn nodes(self) -> impl Iterator<Item = NodeId> {
        (0..self.0).map(NodeId)
    }

    /// All nodes around the ring, beginning with `first`.
    pub fn ring_from(self, first: NodeId) -> impl Iterator<Item = NodeId> + Clone {
        (first.0..self.0).chain(0..first.0).map(NodeId)
    }

    pub fn primary(self, epoch: Epoch) -> NodeId {
        NodeId((epoch.0 % u64::from(self.0)) as u16)
    }
}

/// The last four fields are local; all nodes of an era must agree on the others.
#[derive(Clone, Debug)]
pub struct Params {
    pub committee: Committee,
    /// The most requests in a batch.
    pub batch_count: usize,
    /// The most bytes in a batch of several requests.
    pub batch_bytes: u64,
    /// The most bytes in a batch of one request.
    pub request_bytes: u64,
    pub batch_timer: Duration,
    pub checkpoint_period: u64,
    /// Fewer pending requests than this are no backlog, though they fill several batches.
    pub least_backlog: usize,
    pub max_leaders: Option<usize>,
    /// Whether this node agrees to one leader at a time while the load is low.
    pub lone_leader: bool,
    /// The floor of the adaptive timeout.
    pub epoch_timeout: Duration,
}

impl Params {
    /// Slots between checkpoints: at least a round, so that idle leaders never keep a busy one at the watermark.
    pub fn period(&self) -> u64 {
        self.checkpoint_period.max(self.committee.size() as u64)
    }

    /// How far past the stable checkpoint a node votes.
    pub fn window(&self) -> u64 {
        2 * self.period()
    }

    /// How far past its stable checkpoint a wiped node keeps silent. `docs/safety.md` says what each window is for.
    pub(crate) fn silence(&self) -> u64 {
        4 * self.window()
    }

    /// Slots between bucket rotations, and the length of an ephemeral epoch, such as a lone leader's term.
    pub(crate) fn rotation(&self) -> u64 {
        match self.committee.size() as u64 {
            ..=16 => self.window(),
            n => 16 * n,
        }
    }

    /// How many backlogs so much pending work amounts to. One is more than a batch, and enough to fill a link or a
    /// core. Where batches are tiny, a few are in flight at any load, and a lone leader runs out of slots first.
    pub(crate) fn backlogs(&self, requests: usize, bytes: u64) -> u64 {
        let by_count = requests.saturating_sub(1) as u64 / self.just_below_a_backlog(self.batch_count as u64);
        let by_size = if requests > 1 { bytes.saturating_sub(1) / self.backlog_bytes() } else { 0 };
        by_count.max(by_size)
    }

    /// More pending bytes than this are a backlog.
    pub fn backlog_bytes(&self) -> u64 {
        self.just_below_a_backlog(self.batch_bytes)
    }

    fn just_below_a_backlog(&self, in_a_batch: u64) -> u64 {
        let batches = (self.least_backlog / self.batch_count.max(1)).clamp(1, MOST_BATCHES_BELOW_A_BACKLOG) as u64;
        in_a_batch.saturating_mul(batches).max(1)
    }

    /// An epoch with this many leaders has no end.
    pub(crate) fn stable_leaders(&self) -> usize {
        self.max_leaders.unwrap_or(usize::MAX).clamp(1, self.committee.size())
    }

    /// A faulty primary must not be able to keep the lead among its friends.
    pub(crate) fn fewest_leaders(&self) -> usize {
        self.stable_leaders().min(self.committee.quorum())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn thresholds_hold_for_every_size() {
        for committee in (1..=100).filter_map(Committee::new) {
            let (n, f, q, r) = (committee.size(), committee.faults(), committee.quorum(), committee.holders());
            assert!(2 * q - n > f, "two quorums of {n} share a correct node");
            assert!(q <= n - f, "the correct nodes of {n} are a quorum");
            assert!(f < r && r <= q, "a certificate of {n} has room for a correct holder");
        }
    }

    #[test]
    fn the_quorum_is_fabrics() {
        let quorums = [1, 2, 3, 4, 5, 6, 7, 10].map(|n| Committee::new(n).unwrap().quorum());
        assert_eq!(quorums, [1, 2, 2, 3, 4, 4, 5, 7]);
    }
}
