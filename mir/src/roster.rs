//! What this node knows of each of the others.

use std::ops::{Index, IndexMut};
use std::time::Duration;

use crate::message::{Standing, Status};
use crate::params::Committee;
use crate::proof::Vote;
use crate::types::{Epoch, NodeId, Slot, Time};

/// A correct node sends a proof for each epoch or checkpoint, and repeats it only a few times a second.
const PROOFS_IN_A_BURST: u32 = 8;
const PROOF_INTERVAL: Duration = Duration::from_millis(25);

const FIRST_PAUSE: Duration = Duration::from_secs(5);
/// The pause doubles up to 320 s.
const MAX_STRIKES: u32 = 7;
/// Strikes are forgotten this long after the last pause.
const PARDON: Duration = Duration::from_secs(600);

/// A pause that doubles with each recent strike.
#[derive(Clone, Copy, Default)]
pub(crate) struct Backoff {
    until: Time,
    strikes: u32,
}

impl Backoff {
    pub fn start(&mut self, now: Time, is_strike: bool) {
        let earlier = if now > self.until + PARDON { 0 } else { self.strikes };
        self.strikes = (earlier + u32::from(is_strike)).min(MAX_STRIKES);
        self.until = now + FIRST_PAUSE * (1 << self.strikes.saturating_sub(1));
    }

    /// The strikes stand.
    pub fn cut_short(&mut self, now: Time) {
        self.until = self.until.min(now);
    }

    pub fn until(&self) -> Time {
        self.until
    }

    pub fn is_over(&self, now: Time) -> bool {
        now >= self.until
    }
}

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
    /// How long it must sit out after losing the lead.
    pub bench: Backoff,
    /// How long until this node runs empty slots on its word again.
    pub ration: Backoff,
    /// It has missed votes, and is told each decision before this slot.
    pub told_until: Slot,
    /// The same the other way round.
    pub tells_until: Slot,
    /// When its proofs so far would have been due, had they come at the steady rate.
    proofs_due: Time,
}

impl Peer {
    pub fn standing(&self) -> Option<Standing> {
        self.status.map(|status| status.standing)
    }

    /// Counts a message that is costly to verify, unless the node has sent too many.
    pub fn admit_proof(&mut self, now: Time) -> bool {
        let is_due = self.proofs_due < now + PROOF_INTERVAL * PROOFS_IN_A_BURST;
        if is_due {
            self.proofs_due = self.proofs_due.max(now) + PROOF_INTERVAL;
        }
        is_due
    }

    pub fn note_vote(&mut self, vote: &Vote) {
        if self.newest_vote.as_ref().is_none_or(|newest| newest.claim < vote.claim) {
            self.newest_vote = Some(vote.clone());
        }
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

    /// The highest value that at least `count` nodes reach.
    pub fn reached_by<T: Ord + Copy>(&self, count: usize, value: impl Fn(NodeId, &Peer) -> T) -> T {
        let mut values: Vec<_> = self.iter().map(|(node, peer)| value(node, peer)).collect();
        *values.select_nth_unstable(self.0.len() - count).1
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
