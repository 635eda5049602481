//! Measures the [`Yardstick`]: how long it takes to reach a quorum, and how fast bodies come from one.
//!
//! A probe is a fetch of a body that nobody has. It arrives among the votes, waits for the recipient's disk as a
//! vote would, and is answered among the bodies, so it meets every queue that a checked vote depends on.

use std::cmp::Reverse;
use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use mir::{Committee, Digest, NodeId, Replica, Samples, Time, Yardstick};

use crate::message::{Fetch, Message};
use crate::{Lto, Peer};

const PROBE_INTERVAL: Duration = Duration::from_millis(500);
/// A link is judged by the worst of this many probes, so that jitter counts as delay.
const PROBES_KEPT: usize = 4;
/// No body has this hash.
const NO_BODY: Digest = [0; 32];
/// The time of a smaller transfer says more about the distance than about the rate.
const TELLING_BYTES: usize = 1 << 20;
const SLOWEST_RATE: u64 = 100_000;
/// A node is distant if a round trip to it takes twice the yardstick, and at least this long.
const LEAST_DISTANCE: Duration = Duration::from_millis(50);

/// What is known of the way to one node and back. The node can make it look as bad as it likes.
#[derive(Default)]
struct Link {
    round_trips: VecDeque<Duration>,
    /// When the first probe since its last answer was sent.
    unanswered_since: Option<Time>,
    rate: Option<u64>,
    /// The round trip as last read, if a queue on a full link explains it.
    queue: Duration,
}

impl Link {
    /// A queue that has just built up shows in the wait, long before an answer gets through it.
    fn round_trip(&self, now: Time) -> Duration {
        let waiting = self.unanswered_since.map(|since| now.saturating_sub(since));
        self.round_trips.iter().copied().chain(waiting).max().unwrap_or_default()
    }

    fn best_round_trip(&self, now: Time) -> Duration {
        self.round_trips.iter().copied().min().unwrap_or_else(|| self.round_trip(now))
    }
}

pub(crate) struct Gauge<P> {
    links: BTreeMap<P, Link>,
    /// How long this node's own workers take over a body, and its own disk over a write.
    exams: Samples,
    writes: Samples,
    next_probe_at: Time,
    next_reading_at: Time,
    reading: Yardstick,
}

impl<P> Default for Gauge<P> {
    fn default() -> Self {
        let (links, exams, writes, next_probe_at, next_reading_at, reading) = Default::default();
        Self { links, exams, writes, next_probe_at, next_reading_at, reading }
    }
}

impl<P: Peer> Gauge<P> {
    pub fn set_nodes(&mut self, others: impl Iterator<Item = P>) {
        self.links = others.map(|node| (node, self.links.remove(&node).unwrap_or_default())).collect();
    }

    /// How long a source has to answer a fetch. Where links are slow or full, asking a second source would
    /// only add to them.
    pub fn answer_timeout(&self, source: P, least: Duration) -> Duration {
        let queue = self.links.get(&source).map_or(Duration::ZERO, |link| link.queue);
        self.reading.round_trip.max(queue).saturating_mul(3).clamp(least, least.saturating_mul(8))
    }

    /// What a node's last answer took, or its next has taken so far. On full links that is its queue.
    pub fn present_round_trip(&self, now: Time, node: P) -> Option<Duration> {
        let link = self.links.get(&node)?;
        link.round_trips.front().copied().max(link.unanswered_since.map(|since| now.saturating_sub(since)))
    }

    /// Those sent while the link was down say nothing of it now.
    pub fn forget_probes(&mut self, node: P) {
        self.links.entry(node).and_modify(|link| link.unanswered_since = None);
    }

    pub fn note_exam(&mut self, took: Duration) {
        self.exams.add(took);
    }

    pub fn note_transfer(&mut self, from: P, bytes: usize, took: Duration) {
        if let Some(link) = self.links.get_mut(&from).filter(|_| bytes >= TELLING_BYTES) {
            link.rate = Some((bytes as f64 / took.as_secs_f64()) as u64);
        }
    }

    pub fn note_answer(&mut self, now: Time, from: P, probe: &Fetch) {
        let sent = Time::from_micros(probe.key.first_chunk().map_or(0, |micros| u64::from_be_bytes(*micros)));
        if let Some(link) = self.links.get_mut(&from) {
            link.round_trips.truncate(PROBES_KEPT - 1);
            link.round_trips.push_front(now.saturating_sub(sent));
            link.unanswered_since = None;
        }
    }

    fn read(&self, now: Time) -> Yardstick {
        let slowness = self.of_quorum(|link| Reverse(link.rate.unwrap_or(u64::MAX)));
        let writes = self.writes.median();
        Yardstick {
            round_trip: self.of_quorum(|link| link.round_trip(now)).unwrap_or_default() + self.exams.median() + writes,
            best_round_trip: self.of_quorum(|link| link.best_round_trip(now)).unwrap_or_default() + writes,
            rate: slowness.map_or(u64::MAX, |Reverse(rate)| rate).clamp(SLOWEST_RATE, Yardstick::FASTEST_RATE),
        }
    }

    /// With this node, the best Q−1 links make a quorum. The f others cannot change what the last of them shows.
    fn of_quorum<T: Ord>(&self, cost: impl Fn(&Link) -> T) -> Option<T> {
        let last = Committee::new(self.links.len() + 1)?.quorum().checked_sub(2)?;
        let mut costs: Vec<_> = self.links.values().map(cost).collect();
        costs.sort_unstable();
        costs.into_iter().nth(last)
    }
}

impl Fetch {
    pub fn is_probe(&self) -> bool {
        self.body == NO_BODY
    }
}

impl<P: Peer> Lto<P> {
    /// Says how long a write to the ledger and the vote log took.
    pub fn note_write(&mut self, took: Duration) {
        self.gauge.writes.add(took);
    }

    pub(crate) fn yardstick(&self) -> Yardstick {
        self.gauge.reading
    }

    /// The probes that are due. Call this with each heartbeat while there is work, so that they share its packets
    /// and an idle channel costs nothing.
    pub fn probes(&mut self) -> Option<(Vec<P>, Message)> {
        if self.now < self.gauge.next_probe_at {
            return None;
        }
        self.gauge.next_probe_at = self.now + PROBE_INTERVAL;
        self.gauge.links.values_mut().for_each(|link| _ = link.unanswered_since.get_or_insert(self.now));
        let mut key = Digest::default();
        key[..8].copy_from_slice(&(self.now.as_micros() as u64).to_be_bytes());
        let probe = Fetch { key, body: NO_BODY, positions: Vec::new() };
        Some((self.gauge.links.keys().copied().collect(), Message::Fetch(probe)))
    }

    pub(crate) fn measure(&mut self, replica: &mut Replica) {
        if self.now >= self.gauge.next_reading_at {
            self.gauge.next_reading_at = self.now + PROBE_INTERVAL / 10;
            self.gauge.reading = self.gauge.read(self.now);
            for (id, node) in replica.params().committee.nodes().zip(&self.committee) {
                let Some(link) = self.gauge.links.get_mut(node) else { continue };
                let is_queue = replica.is_loaded() && !replica.is_silent(id);
                link.queue = if is_queue { link.round_trip(self.now) } else { Duration::ZERO };
            }
            let limit = (2 * self.gauge.reading.round_trip).max(LEAST_DISTANCE);
            let is_distant = |node| self.gauge.links.get(node).is_some_and(|link| link.round_trip(self.now) > limit);
            replica
                .set_distant((0..).zip(&self.committee).filter(|(_, node)| is_distant(node)).map(|(id, _)| NodeId(id)));
        }
        replica.set_yardstick(self.gauge.reading);
        replica.set_sends_bodies(!self.habits.others_surely_have_them());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each of the other nodes answers one probe after so many milliseconds, or never.
    fn round_trip(answers: &[Option<u64>]) -> u128 {
        let mut gauge = Gauge::default();
        gauge.set_nodes(0..answers.len());
        for (node, answer) in answers.iter().enumerate() {
            gauge.links.get_mut(&node).unwrap().unanswered_since = Some(Time::ZERO);
            let probe = Fetch { key: [0; 32], body: NO_BODY, positions: Vec::new() };
            answer.inspect(|&millis| gauge.note_answer(Time::from_millis(millis), node, &probe));
        }
        gauge.read(Time::from_secs(9)).round_trip.as_millis()
    }

    #[test]
    fn f_nodes_cannot_stretch_the_yardstick_and_more_can() {
        assert_eq!(round_trip(&[Some(10), None, Some(20)]), 20);
        assert_eq!(round_trip(&[Some(10), Some(5000), None, Some(30), Some(20), Some(40)]), 40);
        assert_eq!(round_trip(&[Some(10), None, Some(700)]), 700);
        assert_eq!(round_trip(&[Some(10), None, None]), 9000);
    }

    #[test]
    fn a_probe_that_was_lost_with_its_link_is_not_waited_for() {
        let mut gauge = Gauge::default();
        gauge.set_nodes(0..3);
        gauge.links.values_mut().for_each(|link| link.unanswered_since = Some(Time::ZERO));
        let readings = [0, 1].map(|node| {
            gauge.forget_probes(node);
            gauge.read(Time::from_secs(9)).round_trip.as_secs()
        });
        assert_eq!(readings, [9, 0]);
    }

    #[test]
    fn a_queue_lengthens_the_wait_for_its_own_node_and_not_without_end() {
        let (mut gauge, secs) = (Gauge::default(), Duration::from_secs);
        gauge.set_nodes(0..3);
        gauge.links.values_mut().zip([0, 2, 60]).for_each(|(link, queue)| link.queue = secs(queue));
        assert_eq!([0, 1, 2].map(|node| gauge.answer_timeout(node, secs(1))), [1, 6, 8].map(secs));
    }

    #[test]
    fn the_rate_falls_only_when_bodies_are_slow_from_more_than_f_nodes() {
        let mut gauge = Gauge::default();
        gauge.set_nodes(0..3);
        let rates = [0, 1].map(|node| {
            gauge.note_transfer(node, 2_000_000, Duration::from_secs(1));
            gauge.read(Time::ZERO).rate
        });
        assert_eq!(rates, [Yardstick::FASTEST_RATE, 2_000_000]);
    }
}
