//! Noticing a full link in a narrow epoch, long before a batch of requests is pending.
//!
//! There one node sends each request to all others, and a batch of those can take a slow link seconds. By then the
//! leader would be deposed, and the next would meet the same queue. So requests count as a *jam* once they are both
//! many and slow. Distance and slow disks alone make none, since they stretch even the best round trip.

use super::Replica;
use super::judge::YARDSTICKS_IN_A_MOVE;
use crate::summary::Kind;
use crate::types::Time;

/// A jam takes at least one part in this many of a backlog's bytes, counted once for each node that needs them.
const BACKLOG_PARTS: u64 = 4;
/// A wait of less than one part in this many of the shortest timeout is none, however near the nodes are.
const TIMEOUT_PARTS: u32 = 8;

impl Replica {
    /// Says whether requests cross the links between nodes. They need not where gateways bring them to all.
    pub fn set_sends_bodies(&mut self, sends_bodies: bool) {
        self.sends_bodies = sends_bodies;
    }

    /// Whether this node should put no more on its link than it must.
    pub fn has_jam(&self) -> bool {
        self.count_jams(Time::ZERO) > 0
    }

    /// A jam is a backlog only to the lone leader. To the others it looks the same as a leader that straggles.
    pub(super) fn backlogs_of_a_jam(&self) -> u64 {
        let leads_alone = self.config.is_lone() && self.config.leaders[0] == self.me;
        if leads_alone { self.count_jams(self.turnaround.owed_from()) } else { 0 }
    }

    /// Whether a lone leader has a burst to send, which is a jam if its link turns out to be slow.
    pub(super) fn risks_a_jam(&self) -> bool {
        self.config.is_lone() && self.params.stable_leaders() > 1 && self.bytes_to_send() > self.params.backlog_bytes()
    }

    /// The pending requests, once for each other node.
    fn bytes_to_send(&self) -> u64 {
        let copies = if self.sends_bodies { self.params.committee.size() as u64 - 1 } else { 0 };
        self.queue.bytes().saturating_mul(copies)
    }

    /// How many times over the pending requests are both many and slow, with no wait counted before `from`.
    fn count_jams(&self, from: Time) -> u64 {
        let oldest = self.queue.by_age().find(|(request, _)| request.kind == Kind::Ordinary);
        let Some((_, came)) = oldest else { return 0 };
        let waited = self.now.saturating_sub(came.max(from)).saturating_sub(self.rest());
        let usual = self.yardstick.best_round_trip * YARDSTICKS_IN_A_MOVE;
        let slow = waited.div_duration_f32(usual.max(self.params.epoch_timeout / TIMEOUT_PARTS)) as u64;
        slow.min(self.bytes_to_send().saturating_mul(BACKLOG_PARTS) / self.params.backlog_bytes())
    }
}
