//! Throughput over a wide-area network, after the evaluation in the Mir-BFT paper. `docs/scaling.md` explains the model.
//!
//! - `globe`: where the nodes are.
//! - `plot`: the results beside the paper's.

mod globe;
mod plot;

use std::time::Duration;

use chain::{Backfill, INTAKE_WINDOW_BYTES, INTAKE_WINDOW_REQUESTS, Options};
use fabric_protos::orderer::BatchSize;

pub use plot::{svg, table};

use crate::cast::Client;
use crate::oracle::quorum;
use crate::{Feat, Hardware, Setup, World, ms, secs};

pub const SIZES: [usize; 4] = [4, 16, 49, 100];
pub const REQUEST_BYTES: [usize; 2] = [500, 3500];
/// 1 Gbit/s.
const BANDWIDTH: f64 = 125e6;
const BATCH_BYTES: usize = 2_000_000;
/// How many real transactions make a full batch. More would be finer, and would not fit in memory at 100 nodes.
const BUNDLES_PER_BATCH: usize = 16;
/// Clients keep as many requests outstanding as the links could carry in this time.
const BACKLOG: Duration = secs(4);
/// But no more than fill this many batches, which is all that the watermarks let be in flight.
const BACKLOG_BATCHES: usize = 256;
/// The backlog turns over once to warm up. Whole turns are measured, since blocks come in waves.
const FEWEST_TURNS: usize = 2;
const SHORTEST_MEASUREMENT: Duration = secs(6);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    /// One leader, and every node checks every batch.
    Pbft,
    /// All lead, and every node checks every batch.
    Mir,
    /// All lead, and R nodes hold and check each batch.
    Light,
}

impl Protocol {
    pub const ALL: [Self; 3] = [Self::Pbft, Self::Mir, Self::Light];

    pub fn name(self) -> &'static str {
        ["PBFT", "Mir", "Mir with LTO and SVS"][self as usize]
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Case {
    pub protocol: Protocol,
    pub nodes: usize,
    pub request_bytes: usize,
}

#[derive(Clone, Copy, Debug)]
pub struct Figure {
    pub case: Case,
    /// Requests a second.
    pub throughput: f64,
    /// Bytes sent between nodes for each byte ordered.
    pub copies: f64,
    pub stand_ins: u64,
    pub epoch_changes: u64,
}

impl Case {
    pub fn all() -> impl Iterator<Item = Self> {
        let of = |request_bytes, protocol| SIZES.map(|nodes| Self { protocol, nodes, request_bytes });
        REQUEST_BYTES.into_iter().flat_map(move |bytes| Protocol::ALL.into_iter().flat_map(move |it| of(bytes, it)))
    }

    /// The paper's figure in requests a second, where it gives a number.
    fn paper(self) -> Option<f64> {
        let thousands = match (self.request_bytes, self.protocol) {
            (3500, Protocol::Pbft) => [11.0, 1.9, 0.38, 0.25].map(Some),
            (3500, Protocol::Mir) => [28.0, 14.0, 7.4, 7.0].map(Some),
            (3500, Protocol::Light) => [40.0, 32.0, 18.0, 12.0].map(Some),
            (500, Protocol::Mir) => [Some(70.2), Some(53.0), None, Some(31.7)],
            _ => [None; 4],
        };
        Some(thousands[SIZES.iter().position(|&size| size == self.nodes)?]? * 1000.0)
    }

    fn bundle(self) -> usize {
        BATCH_BYTES / BUNDLES_PER_BATCH / self.request_bytes
    }

    /// The requests a second at which the busiest link is full of bodies.
    fn link_limit(self) -> f64 {
        let (n, others) = (self.nodes as f64, self.nodes as f64 - 1.0);
        let holders = (self.nodes - quorum(self.nodes) + 1) as f64;
        let copies_per_node = match self.protocol {
            // The leader sends it to all but the node that its client called.
            Protocol::Pbft => others * others / n,
            Protocol::Mir => 1.0,
            // It reaches the holders, and the node that its client called if that is none of them.
            Protocol::Light => (holders + 1.0 - holders / n) / n,
        };
        BANDWIDTH / (copies_per_node * self.request_bytes as f64)
    }

    /// In real transactions. A node takes no more from its clients than its intake window.
    fn outstanding(self) -> usize {
        let window = INTAKE_WINDOW_REQUESTS.min(INTAKE_WINDOW_BYTES / self.request_bytes);
        let requests = ((self.link_limit() * BACKLOG.as_secs_f64()) as usize).min(self.nodes * window);
        requests.div_ceil(self.bundle()).min(BACKLOG_BATCHES * BUNDLES_PER_BATCH)
    }

    fn setup(self) -> Setup {
        let real_bytes = Client::Alice.transaction(0, 0).bytes().len();
        let hardware = Hardware {
            bandwidth: BANDWIDTH,
            disk_rate: 500e6,
            hash_rate: 200e6,
            signature_time: Duration::from_micros(90),
            cores: 32,
            latency: globe::latency,
            bundle: self.bundle(),
            inflation: (self.bundle() * self.request_bytes) as f64 / real_bytes as f64,
        };
        let base = Setup::of(self.nodes);
        Setup {
            batch_size: BatchSize { max_message_count: BUNDLES_PER_BATCH as u32, ..base.batch_size },
            batch_timer: match self.nodes {
                ..49 => ms(500),
                49..100 => secs(1),
                _ => secs(2),
            },
            options: Options {
                backfill: Backfill::OnDemand,
                max_leaders: (self.protocol == Protocol::Pbft).then_some(1),
                narrow: false,
                check_all: self.protocol != Protocol::Light,
                epoch_timeout: secs(20),
                stand_in_timeout: secs(5),
                ..Options::default()
            },
            hardware: Some(hardware),
            encodes: false,
            file_limit: Some(1 << 20),
            step_limit: u64::MAX,
            ..base
        }
    }

    pub fn measure(self) -> Figure {
        let (mut world, outstanding) = (World::new(self.setup()), self.outstanding());
        // Time to connect, and to narrow the first epoch down to one leader.
        world.run_for(secs(6));
        let (before, mut load) = (world.reached(), crate::Saturation::new(outstanding));
        load.run(&mut world, |_, ordered| ordered >= outstanding);
        let (began, first, sent) = (world.now(), load.ordered(), world.sent_bytes());
        let mut turns = 0;
        while turns < FEWEST_TURNS || world.now() < began + SHORTEST_MEASUREMENT {
            turns += 1;
            load.run(&mut world, |_, ordered| ordered >= first + turns * outstanding);
        }
        let (requests, time) = (((load.ordered() - first) * self.bundle()) as f64, world.now() - began);
        let after = world.reached();
        Figure {
            case: self,
            throughput: requests / time.as_secs_f64(),

            copies: (world.sent_bytes() - sent) as f64 / (requests * self.request_bytes as f64),
            stand_ins: after[Feat::StandIns],
            epoch_changes: (after[Feat::Ungracious] - before[Feat::Ungracious]) / self.nodes as u64,
        }
    }
}
