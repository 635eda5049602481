//! An epoch's configuration, and the division of slots and buckets that follows from it.

use std::collections::BTreeSet;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::params::Params;
use crate::types::{Digest, Epoch, NodeId, RequestId, Slot};

const BUCKETS_PER_LEADER: u64 = 2;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct EpochConfig {
    pub epoch: Epoch,
    pub start: Slot,
    /// The batches that earlier epochs may have committed, one for each slot from `start` on.
    pub carried: Vec<Digest>,
    /// They take the slots after the carried ones in turn. The primary is first.
    pub leaders: Vec<NodeId>,
    /// Where the primary's buckets begin: at its oldest request.
    pub preferred_bucket: u64,
    /// An ephemeral epoch ends after one rotation, so that it can be followed by one with more or other leaders.
    pub ephemeral: bool,
}

impl EpochConfig {
    /// An era's first epoch, which needs no agreement.
    pub(crate) fn first(params: &Params) -> Self {
        Self {
            epoch: Epoch(0),
            start: Slot(0),
            carried: Vec::new(),
            leaders: params.committee.nodes().collect(),
            preferred_bucket: 0,
            ephemeral: false,
        }
    }

    /// Whether this node would run it. The other methods may assume so.
    pub(crate) fn is_acceptable(&self, params: &Params) -> bool {
        let fewest = if self.ephemeral { params.fewest_leaders() } else { params.stable_leaders() };
        let is_term = self.is_lone() && self.ephemeral && params.lone_leader;
        self.is_well_formed(params) && (self.leaders.len() >= fewest || is_term)
    }

    pub(crate) fn is_well_formed(&self, params: &Params) -> bool {
        let distinct: BTreeSet<_> = self.leaders.iter().filter(|&&node| params.committee.contains(node)).collect();
        distinct.len() == self.leaders.len()
            && self.leaders.first() == Some(&params.committee.primary(self.epoch))
            && self.preferred_bucket < self.buckets()
            && self.carried.len() as u64 <= params.window()
    }

    /// The first slot that is open to a new proposal.
    pub fn fresh(&self) -> Slot {
        self.start + self.carried.len() as u64
    }

    /// The slot after the last one.
    pub(crate) fn end(&self, params: &Params) -> Slot {
        self.fresh() + if self.ephemeral { params.rotation() } else { u64::MAX }
    }

    pub fn is_lone(&self) -> bool {
        self.leaders.len() == 1
    }

    pub(crate) fn round(&self) -> u64 {
        self.leaders.len() as u64
    }

    /// `None` for a slot that is carried, or outside the epoch.
    pub fn leader_of_slot(&self, slot: Slot, params: &Params) -> Option<NodeId> {
        let open = self.fresh()..self.end(params);
        open.contains(&slot).then(|| self.leaders[(slot.since(open.start) % self.round()) as usize])
    }

    /// The slots around `slot` in which the buckets stay with the same leaders.
    pub(crate) fn rotation(&self, slot: Slot, params: &Params) -> Range<Slot> {
        if self.ephemeral || self.is_lone() {
            return self.fresh()..self.end(params);
        }
        let start = self.fresh() + slot.since(self.fresh()) / params.rotation() * params.rotation();
        start..start + params.rotation()
    }

    /// Who may propose this request in the rotation of `slot`. A bucket passes to its leader's successor, which
    /// has checked that leader's batches and so has the best chance of holding its requests.
    pub fn leader_of_request(&self, id: &RequestId, slot: Slot, params: &Params) -> NodeId {
        let rotations = self.rotation(slot, params).start.since(self.fresh()) / params.rotation();
        let bucket = (self.bucket(id) + self.buckets() - self.preferred_bucket) % self.buckets();
        self.leaders[((bucket / BUCKETS_PER_LEADER + rotations) % self.round()) as usize]
    }

    fn buckets(&self) -> u64 {
        BUCKETS_PER_LEADER * self.round()
    }

    pub(crate) fn bucket(&self, id: &RequestId) -> u64 {
        (u64::from(u32::from_be_bytes([id[0], id[1], id[2], id[3]])) * self.buckets()) >> 32
    }

    /// Whether `next` starts where this epoch ends, with nothing to carry, as after a gracious change.
    pub(crate) fn is_followed_by(&self, next: &Self, params: &Params) -> bool {
        next.start == self.end(params) && next.carried.is_empty()
    }

    /// The epoch of the gracious change: the next whose primary is a leader, and so known to work. A lone leader may
    /// name an earlier one instead, to pass the lead on.
    pub(crate) fn successor(&self, params: &Params) -> Epoch {
        let led = |&epoch: &Epoch| self.leaders.contains(&params.committee.primary(epoch));
        self.epoch.successors().find(led).unwrap_or(self.epoch)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::replica::tests::params;

    #[test]
    fn a_request_meets_every_leader_in_one_round_of_rotations() {
        let params = params(7);
        let config = EpochConfig::first(&params);
        for byte in 0..=255 {
            let leader = |turn| config.leader_of_request(&[byte; 32], Slot(turn * params.rotation()), &params);
            assert_eq!((0..7).map(leader).collect::<BTreeSet<_>>().len(), 7);
        }
    }

    #[test]
    fn the_primary_begins_with_its_preferred_bucket() {
        let params = params(4);
        let mut config = EpochConfig::first(&params);
        for byte in 0..=255 {
            config.preferred_bucket = config.bucket(&[byte; 32]);
            assert_eq!(config.leader_of_request(&[byte; 32], Slot(0), &params), NodeId(0));
        }
    }

    #[test]
    fn a_primary_cannot_keep_the_lead_to_itself() {
        let params = Params { lone_leader: true, ..params(4) };
        let led_by = |count, ephemeral| {
            let leaders = (0..count).map(NodeId).collect();
            EpochConfig { leaders, ephemeral, ..EpochConfig::first(&params) }.is_acceptable(&params)
        };
        assert!(led_by(1, true) && led_by(3, true) && led_by(4, false));
        assert!(!led_by(0, true) && !led_by(1, false) && !led_by(2, true) && !led_by(3, false) && !led_by(5, false));
    }
}
