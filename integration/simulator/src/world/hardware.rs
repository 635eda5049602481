//! What machines and links cost, for runs that measure throughput. Without a [`Hardware`], size and work are free.

use std::collections::BTreeMap;
use std::time::Duration;

use chain::{Cost, Lane, Message};
use fabric_protos::Digest;

use super::Arrival;
use crate::Time;

/// On modelled hardware a chain takes its votes, and is polled, only at multiples of this. One poll and one visit
/// to a node's memory then serve hundreds of messages, which is what makes 100 nodes affordable.
const TICK: Duration = Duration::from_millis(10);

pub(super) fn next_tick(time: Time) -> Time {
    TICK * time.as_nanos().div_ceil(TICK.as_nanos()) as u32
}

/// Every node's. Rates are in bytes a second.
#[derive(Clone, Copy, Debug)]
pub struct Hardware {
    /// Of the node's one link, in each direction.
    pub bandwidth: f64,
    pub disk_rate: f64,
    /// Of one core.
    pub hash_rate: f64,
    pub signature_time: Duration,
    /// One runs the chain, and the others its jobs and admission.
    pub cores: usize,
    /// The delay from one seat to another.
    pub latency: fn(usize, usize) -> Duration,
    /// Each real transaction stands for this many requests, which travel together.
    pub bundle: usize,
    /// How many modelled bytes each byte of a real transaction stands for.
    pub inflation: f64,
}

/// Something that serves one thing at a time, in order.
#[derive(Clone, Copy, Default)]
pub(crate) struct Line {
    free_at: Time,
}

impl Line {
    /// Returns how long from now the work is done.
    pub fn serve(&mut self, now: Time, work: Duration) -> Duration {
        self.free_at = self.free_at.max(now) + work;
        self.free_at - now
    }
}

/// One node's hardware, and how busy it is.
pub(crate) struct Machine {
    hardware: Hardware,
    workers: Line,
    disk: Line,
    votes_out: Line,
    bodies_out: Line,
    inbound: Line,
    /// The votes on their way here, by the tick at which they are taken.
    pub(super) mail: BTreeMap<Time, Vec<Arrival>>,
    pub sent_bytes: u64,
}

impl Hardware {
    /// A message's modelled size on the wire.
    pub(super) fn weigh(&self, message: &Message) -> usize {
        use lto::Message::{Copies, Forward, Offer, Parts, Want};
        let real_bytes = |envelopes: &[bytes::Bytes]| envelopes.iter().map(|it| it.len()).sum();
        let (ids, bytes) = match message {
            Message::Mir {
                message: mir::Message::Propose { summary, .. } | mir::Message::Summary { summary, .. },
                ..
            } => (summary.ids().len(), 0),
            Message::Blocks { blocks, .. } => (blocks.iter().map(|block| block.summary.ids().len()).sum(), 0),
            Message::Lto(Offer(ids) | Want(ids)) => (ids.len(), 0),
            Message::Lto(Forward { ids, envelopes } | Copies { ids, envelopes }) => (ids.len(), real_bytes(envelopes)),
            Message::Lto(Parts { envelopes, .. }) => (0, real_bytes(envelopes)),
            _ => (0, 0),
        };
        message.weight() - bytes + self.inflate(bytes) as usize + ids * (self.bundle - 1) * size_of::<Digest>()
    }

    pub(super) fn inflate(&self, real_bytes: usize) -> f64 {
        real_bytes as f64 * self.inflation
    }
}

/// Each method takes on some work, and returns how long from now it is done.
impl Machine {
    pub fn new(hardware: Hardware) -> Self {
        let [workers, disk, votes_out, bodies_out, inbound] = Default::default();
        Self { hardware, workers, disk, votes_out, bodies_out, inbound, mail: BTreeMap::new(), sent_bytes: 0 }
    }

    /// The workers share all work evenly. Requests are verified 64 to a job, and a body is hashed by one core.
    pub fn work(&mut self, now: Time, cost: Cost) -> Duration {
        let Hardware { signature_time, bundle, cores, hash_rate, .. } = self.hardware;
        let signatures = (cost.signatures * bundle) as u32;
        let work =
            signature_time * signatures + Duration::from_secs_f64(self.hardware.inflate(cost.hashed_bytes) / hash_rate);
        self.workers.serve(now, work / (cores as u32 - 1)).max(work / signatures.div_ceil(64).max(1))
    }

    pub fn write(&mut self, now: Time, real_bytes: usize) -> Duration {
        self.disk.serve(now, Duration::from_secs_f64(self.hardware.inflate(real_bytes) / self.hardware.disk_rate))
    }

    /// Votes have a connection of their own: they take their share of the link, and never wait for bodies.
    pub fn send(&mut self, now: Time, lane: Lane, bytes: usize) -> Duration {
        self.sent_bytes += bytes as u64;
        let time = self.on_wire(bytes);
        let after_bodies = self.bodies_out.serve(now, time);
        if lane == Lane::Votes { self.votes_out.serve(now, time) } else { after_bodies }
    }

    /// For bytes that have arrived by now, if nothing else was coming in.
    pub fn receive(&mut self, now: Time, lane: Lane, bytes: usize) -> Duration {
        let time = self.on_wire(bytes);
        let wait = self.inbound.serve(now.saturating_sub(time), time).saturating_sub(time);
        if lane == Lane::Votes { Duration::ZERO } else { wait }
    }

    fn on_wire(&self, bytes: usize) -> Duration {
        Duration::from_secs_f64(bytes as f64 / self.hardware.bandwidth)
    }
}
