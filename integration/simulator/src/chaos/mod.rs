//! What one seed does: it picks a cluster, torments it for a while, heals it, and demands that it settle.
//!
//! A seed turns on only some kinds of fault, since all at once would mostly show a cluster that stands still.
//!
//! - `faults`: the network and the machines.
//! - `load`: the clients.
//! - `plots`: Byzantine nodes, and config changes.

mod faults;
mod load;
mod plots;

use std::collections::BTreeMap;
use std::time::Duration;

use chain::{Backfill, Options, Retention, Scale};
use channel_config::Shape;
use fabric_protos::orderer::BatchSize;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{Rng as _, SeedableRng};

use crate::oracle::tolerated;
use crate::{Rng, Setup, Time, World, ms, pick};
use faults::{Fault, Remedy};
use load::Load;

/// Small clusters are cheap, and four is the least that tolerates a fault.
const SIZES: [(usize, u32); 10] = [(1, 4), (2, 6), (3, 8), (4, 60), (5, 9), (6, 4), (7, 8), (8, 1), (9, 1), (10, 1)];

/// The next thing to do.
enum Cue {
    Load,
    Fault,
    Remedy(Remedy),
    Govern,
}

pub struct Run {
    pub world: World,
    rng: Rng,
    cues: BTreeMap<(Time, u64), Cue>,
    /// The length of the chaotic phase.
    length: Duration,
    faults: Vec<Fault>,
    fault_interval: Duration,
    load: Load,
    /// How many nodes are Byzantine or doomed. No config makes f smaller than this.
    faulty: usize,
    /// The nodes whose disks may lose data.
    doomed: Vec<usize>,
    traitors: Vec<usize>,
    /// The time between config updates, if there are any.
    reign: Option<Duration>,
}

fn up_to(rng: &mut Rng, most: Duration) -> Duration {
    most.mul_f64(rng.random())
}

fn setup(seed: u64, rng: &mut Rng) -> Setup {
    let nodes = SIZES.choose_weighted(rng, |(_, weight)| *weight).expect("the weights are sound").0;
    let epoch_timeout = ms(pick(rng, &[500, 1000, 1000, 2000]));
    let checkpoint_period = if rng.random_ratio(1, 40) { 128 } else { pick(rng, &[2, 4, 4, 8, 8, 16]) };
    Setup {
        seed: seed.rotate_left(32),
        nodes,
        shape: pick(rng, &[Shape::Bft, Shape::Raft]),
        counts_signatures: rng.random(),
        batch_size: BatchSize {
            max_message_count: pick(rng, &[1, 2, 3, 5, 10, 500]),
            absolute_max_bytes: 1 << 20,
            preferred_max_bytes: pick(rng, &[2500, 6000, 1 << 19]),
        },
        batch_timer: ms(pick(rng, &[2, 50, 50, 300])),
        options: Options {
            max_leaders: rng.random_ratio(1, 8).then(|| rng.random_range(1..=nodes.div_ceil(2))),
            narrow: rng.random_ratio(3, 4),
            check_all: rng.random_ratio(1, 10),
            epoch_timeout,
            stand_in_timeout: epoch_timeout / 8,
            scale: Scale { checkpoint_period, least_backlog: pick(rng, &[1, 8, 128]), ..Scale::default() },
            ..Options::default()
        },
        latency: ms(pick(rng, &[2, 10, 20, 40])),
        sync_time: ms(pick(rng, &[1, 5, 10, 30])),
        signature_time: Duration::from_micros(pick(rng, &[0, 0, 100, 500])),
        encodes: rng.random_ratio(1, 3),
        file_limit: rng.random_ratio(1, 3).then(|| pick(rng, &[4 << 10, 32 << 10])),
        step_limit: 3_000_000,
        hardware: None,
    }
}

/// Gives most nodes tight limits, those that join later too.
fn prune(world: &mut World, rng: &mut Rng) {
    let laggard_bytes = pick(rng, &[0, 20_000, 1 << 30]);
    let mut draw = |options: &mut Options| {
        options.scale.laggard_bytes = laggard_bytes;
        options.retention = match rng.random_range(0..8) {
            0 => Retention::default(),
            1..3 => Retention { bytes: Some(pick(rng, &[1, 30_000])), ..Retention::default() },
            _ => Retention { blocks: Some(pick(rng, &[1, 3, 10])), ..Retention::default() },
        };
    };
    draw(&mut world.setup.options);
    (0..world.setup.nodes).for_each(|node| draw(world.options(node)));
}

impl Run {
    pub fn new(seed: u64) -> Self {
        let mut rng = Rng::seed_from_u64(seed);
        let mut world = World::new(setup(seed, &mut rng));
        let (nodes, timeout) = (world.setup.nodes, world.setup.options.epoch_timeout);
        let on_demand = pick(&mut rng, &[0.0, 0.5, 1.0]);
        for node in 0..nodes {
            world.options(node).backfill =
                if rng.random_bool(on_demand) { Backfill::OnDemand } else { Backfill::Always };
        }
        if rng.random_ratio(1, 4) {
            prune(&mut world, &mut rng);
        }
        if rng.random_ratio(1, 8) {
            (0..nodes).filter(|_| rng.random()).for_each(|node| world.give_token(node));
        }
        // As in the middle of an upgrade.
        if rng.random_ratio(1, 8) {
            let options = world.options(rng.random_range(0..nodes));
            (options.format, options.narrow) = (1, options.narrow && rng.random());
        }
        let mut doomed: Vec<_> = (0..nodes).collect();
        doomed.shuffle(&mut rng);
        let faulty = tolerated(nodes).saturating_sub(usize::from(rng.random_ratio(1, 6)));
        doomed.truncate(faulty);
        let traitors = doomed.extract_if(.., |_| rng.random_bool(0.6)).collect();
        let length = timeout * rng.random_range(4..12);
        let share = pick(&mut rng, &[0.15, 0.3, 0.6]);
        Self {
            faults: Fault::ALL.into_iter().filter(|_| rng.random_bool(share)).collect(),
            fault_interval: length / pick(&mut rng, &[2, 5, 10, 20]),
            load: Load::new(&mut rng, length),
            reign: rng.random_ratio(1, 4).then(|| length / pick(&mut rng, &[2, 4, 7])),
            cues: BTreeMap::new(),
            faulty,
            traitors,
            world,
            rng,
            length,
            doomed,
        }
    }

    /// Panics if a promise is broken.
    pub fn play(&mut self) {
        tracing::info!("{:?}", self.world.setup);
        tracing::info!(length = ?self.length, faults = ?self.faults, doomed = ?self.doomed, "{:?}", self.load);
        self.traitors.clone().into_iter().for_each(|node| self.corrupt(node));
        if self.rng.random_ratio(1, 10) {
            self.add_hostile_reader();
        }
        if let Some(reign) = self.reign {
            self.cue(reign, Cue::Govern);
        }
        self.cue(self.load.interval, Cue::Load);
        self.cue(self.fault_interval, Cue::Fault);
        while let Some(((at, _), cue)) = self.cues.pop_first().filter(|((at, _), _)| *at < self.length) {
            self.world.run_for(at.saturating_sub(self.world.now()));
            match cue {
                Cue::Load => {
                    self.send_requests();
                    self.cue(2 * self.load.interval, Cue::Load);
                }
                Cue::Fault => {
                    self.cause_fault();
                    self.cue(2 * self.fault_interval, Cue::Fault);
                }
                Cue::Govern => {
                    self.govern();
                    self.cue(2 * self.reign.unwrap_or(self.length), Cue::Govern);
                }
                Cue::Remedy(remedy) => self.apply(remedy),
            }
        }
        self.world.settle();
    }

    /// Does something at a random time within `most`.
    fn cue(&mut self, most: Duration, cue: Cue) {
        let at = self.world.now() + up_to(&mut self.rng, most);
        self.cues.insert((at, self.world.unique()), cue);
    }

    fn any_node(&mut self) -> usize {
        self.rng.random_range(0..self.world.nodes.len())
    }

    /// Each node with this chance.
    fn some_nodes(&mut self, chance: f64) -> Vec<usize> {
        (0..self.world.nodes.len()).filter(|_| self.rng.random_bool(chance)).collect()
    }
}
