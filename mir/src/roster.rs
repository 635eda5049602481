//! What this node has seen of the others: the evidence on which leaders are removed and re-admitted.

use std::ops::{Index, IndexMut};
use std::time::Duration;

use crate::message::{Standing, Status};
use crate::params::Committee;
use crate::proof::Vote;
use crate::types::{Epoch, NodeId, Time};

/// A removed leader sits out this long, doubled for each recent offence.
const BENCH: Duration = Duration::from_secs(5);
const MAX_OFFENCES: u32 = 7;
/// Offences are forgotten this long after the last time on the bench.
const PARDON: Duration = Duration::from_secs(600);
/// A leader may keep the others waiting for one part in this many of the time.
const TOLERATED_SHARE: u32 = 4;

#[derive(Default)]
pub(crate) struct Peer {
    pub heard: Time,
    pub wish: Epoch,
    /// Shown to the node if it comes back without its vote log.
    pub newest_vote: Option<Vote>,
    /// Its last heartbeat on the present link.
    pub status: Option<Status>,
    /// Since when its heartbeats have shown no progress, and it has been sent nothing again.
    pub stalled_since: Time,
    /// Whether it was near this node's own position at its last heartbeat.
    pub caught_up: bool,
    pub benched_until: Time,
    offences: u32,
    /// How long its slots have held up decided ones, beyond the tolerated share; and as of when.
    delay: (Duration, Time),
}

impl Peer {
    pub fn standing(&self) -> Option<Standing> {
        self.status.map(|status| status.standing)
    }

    pub fn note_vote(&mut self, vote: &Vote) {
        if self.newest_vote.as_ref().is_none_or(|newest| newest.claim < vote.claim) {
            self.newest_vote = Some(vote.clone());
        }
    }

    pub fn delay(&self, now: Time) -> Duration {
        self.delay.0.saturating_sub(now.saturating_sub(self.delay.1) / TOLERATED_SHARE)
    }

    pub fn add_delay(&mut self, now: Time, delay: Duration) {
        self.delay = (self.delay(now) + delay, now);
    }

    /// `offences` is zero when the primary removed it and this node saw no reason.
    pub fn bench(&mut self, now: Time, offences: u32) {
        let earlier = if now > self.benched_until + PARDON { 0 } else { self.offences };
        self.offences = (earlier + offences).min(MAX_OFFENCES);
        self.benched_until = now + BENCH * (1 << self.offences.saturating_sub(1));
        self.delay = (Duration::ZERO, now);
    }
}

pub(crate) struct Roster(Vec<Peer>);

impl Roster {
    pub fn new(committee: Committee, now: Time) -> Self {
        Self(committee.nodes().map(|_| Peer { heard: now, ..Peer::default() }).collect())
    }

    pub fn iter(&self) -> impl Iterator<Item = (NodeId, &Peer)> {
        (0..).map(NodeId).zip(&self.0)
    }

    /// The highest epoch that at least `count` nodes wish for.
    pub fn wish_of(&self, count: usize) -> Epoch {
        let mut wishes: Vec<_> = self.0.iter().map(|peer| peer.wish).collect();
        wishes.sort_unstable();
        wishes[wishes.len() - count]
    }

    /// A leader that has cost more than `limit`, and far more than the typical one: under load all are slow.
    pub fn straggler(&self, now: Time, leaders: &[NodeId], limit: Duration) -> Option<NodeId> {
        let mut delays: Vec<_> = leaders.iter().map(|&leader| (self[leader].delay(now), leader)).collect();
        delays.sort_unstable();
        let (&(worst, leader), &(typical, _)) = (delays.last()?, delays.get((delays.len() - 1) / 2)?);
        (worst > limit && worst > 4 * typical).then_some(leader)
    }
}

impl Index<NodeId> for Roster {
    type Output = Peer;

    fn index(&self, node: NodeId) -> &Peer {
        &self.0[node.index()]
    }
}

impl IndexMut<NodeId> for Roster {
    fn index_mut(&mut self, node: NodeId) -> &mut Peer {
        &mut self.0[node.index()]
    }
}
