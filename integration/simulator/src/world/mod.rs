//! The simulated cluster. This file holds the clock and the agenda.
//!
//! - `node`: one process and its disk; `driver`: performs its chain's actions; `inbox`: what waits for it.
//! - `network`: who hears a message, and when.
//! - `faults`: what can be done to a node.
//! - `clients`: submitting requests.
//! - `operator`: config changes, and the nodes that they call for.
//! - `hardware`: what size and work cost.
//! - `settle`: what must hold once the faults have ended; `service`: how well it must then serve.

mod clients;
mod driver;
mod faults;
mod hardware;
mod inbox;
mod network;
mod node;
mod operator;
mod service;
mod settle;

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::rc::Rc;
use std::time::Duration;

use chain::{Event, Job, KeyId, Message, Options, Report, Scale};
use channel_config::Shape;
use fabric_protos::common::Block;
use fabric_protos::orderer::BatchSize;
use rand::{Rng as _, SeedableRng};

pub use clients::Saturation;
pub use hardware::Hardware;
pub use network::{Fate, Weather};
pub use node::Trust;
pub use operator::Change;

use crate::cast::{self, Member};
use crate::oracle::Oracle;
use crate::{Reached, Rng, Time, log, ms};
use network::Network;
pub(crate) use node::Node;

/// How often [`World::run_until`] looks at its condition.
const GLANCE: Duration = ms(100);

/// A world's channel and machines at the start.
#[derive(Clone, Debug)]
pub struct Setup {
    pub seed: u64,
    pub nodes: usize,
    pub shape: Shape,
    /// On `etcdraft`, peers demand a quorum of the one organization's signatures, and not any one. Nobody signs early.
    pub counts_signatures: bool,
    pub batch_size: BatchSize,
    pub batch_timer: Duration,
    /// Every node's, unless [`World::options`] changes them.
    pub options: Options,
    /// Each link has a delay of its own, between half of this and all of it. Likewise each sync.
    pub latency: Duration,
    pub sync_time: Duration,
    /// What making or verifying a signature takes: on the chain's thread, or on the one worker beside it.
    pub signature_time: Duration,
    /// Makes size and work take time, and sets the links' delays.
    pub hardware: Option<Hardware>,
    /// Whether messages are encoded and decoded on their way.
    pub encodes: bool,
    /// Makes logs move on to a new file at this length.
    pub file_limit: Option<u64>,
    /// A run that takes more steps is a livelock.
    pub step_limit: u64,
}

impl Setup {
    pub fn of(nodes: usize) -> Self {
        Self {
            seed: 0,
            nodes,
            shape: Shape::Bft,
            counts_signatures: true,
            batch_size: BatchSize { max_message_count: 10, absolute_max_bytes: 1 << 20, preferred_max_bytes: 1 << 16 },
            batch_timer: ms(50),
            options: Options {
                scale: Scale { checkpoint_period: 16, least_backlog: 10, ..Scale::default() },
                ..Options::default()
            },
            latency: ms(10),
            sync_time: ms(2),
            signature_time: Duration::ZERO,
            hardware: None,
            encodes: true,
            file_limit: None,
            step_limit: 20_000_000,
        }
    }

    /// The default settings, the real constants, and batches of 500.
    pub fn real(nodes: usize) -> Self {
        let setup = Self::of(nodes);
        let batch_size = BatchSize { max_message_count: 500, preferred_max_bytes: 1 << 20, ..setup.batch_size };
        Self { options: Options::default(), batch_size, ..setup }
    }

    /// All nodes lead, whatever the load.
    pub fn wide(nodes: usize) -> Self {
        let setup = Self::of(nodes);
        Self { options: Options { narrow: false, ..setup.options }, ..setup }
    }
}

/// A message on its way.
struct Arrival {
    from: usize,
    /// The key under which the recipient dialed the sender, if it comes on that link.
    dialed: Option<KeyId>,
    message: Rc<Message>,
    /// What has yet to pass the recipient's own link.
    bytes: usize,
}

/// Something that will happen to a node.
enum Happening {
    Arrival(Arrival),
    /// Its machine's mail for this tick.
    Mail,
    /// Meant for the chain that has this number among those opened on the node.
    Local {
        life: u32,
        step: Box<Step>,
    },
}

enum Step {
    Open,
    Reopen,
    Hear(Event),
    Finish(Job),
    SyncLedger,
    SyncIntake,
}

/// Nodes are named by their index here. Those of the genesis block come first, in its order.
pub struct World {
    pub setup: Setup,
    pub(crate) rng: Rng,
    pub(crate) nodes: Vec<Node>,
    pub(crate) oracle: Oracle,
    network: Network,
    pub(crate) genesis: Block,
    now: Time,
    /// The time, the order of scheduling, and the place in `happenings`.
    agenda: BinaryHeap<Reverse<(Time, u64, usize)>>,
    happenings: Vec<Option<(usize, Happening)>>,
    vacant: Vec<usize>,
    /// When each node's chain is polled next.
    turns: Vec<Time>,
    /// The source of all unique numbers.
    serial: u64,
    steps: u64,
    history: DefaultHasher,
}

impl World {
    /// The nodes start when time first passes.
    pub fn new(setup: Setup) -> Self {
        let genesis = cast::genesis(&setup);
        let mut world = Self {
            rng: Rng::seed_from_u64(setup.seed),
            nodes: Vec::new(),
            oracle: Oracle::new(&genesis),
            network: Network::default(),
            genesis,
            now: Time::ZERO,
            agenda: BinaryHeap::new(),
            happenings: Vec::new(),
            vacant: Vec::new(),
            turns: Vec::new(),
            serial: 0,
            steps: 0,
            history: DefaultHasher::new(),
            setup,
        };
        for seat in 0..world.setup.nodes {
            world.add_node(Member::get(seat, 0), world.genesis.clone());
        }
        world
    }

    pub fn now(&self) -> Time {
        self.now
    }

    pub fn run_for(&mut self, duration: Duration) {
        let end = self.now + duration;
        loop {
            let (node, &turn) = self.turns.iter().enumerate().min_by_key(|(_, at)| **at).expect("there is a node");
            let next = self.agenda.peek().map_or(Time::MAX, |Reverse((at, ..))| *at);
            if next.min(turn) > end {
                break;
            }
            self.now = next.min(turn);
            self.steps += 1;
            assert!(self.steps < self.setup.step_limit, "the run takes too many steps: it is at {:?}", self.now);
            if next <= turn {
                self.take_happening();
            } else {
                self.begin_step(node);
                self.turn(node);
            }
        }
        self.now = end;
        log::stamp(end, None);
    }

    /// Says whether the condition came true in time.
    pub fn run_until(&mut self, limit: Duration, mut condition: impl FnMut(&mut Self) -> bool) -> bool {
        let (start, end) = (self.now, self.now + limit);
        while !condition(self) {
            if self.now >= end {
                return false;
            }
            self.run_for(GLANCE.max((self.now - start) / 50));
        }
        true
    }

    /// `None` while the node's chain is not open.
    pub fn report(&self, node: usize) -> Option<Report> {
        self.nodes[node].running.as_ref().map(|running| running.chain.report())
    }

    /// What the node's page would show.
    pub fn overview(&self, node: usize) -> Option<chain::Overview> {
        self.nodes[node].running.as_ref().map(|running| running.chain.overview(self.now))
    }

    /// The length of the longest chain that any node has written.
    pub fn height(&self) -> u64 {
        self.oracle.blocks.len() as u64
    }

    /// How many of the node's blocks lack their body.
    pub fn missing_bodies(&self, node: usize) -> u64 {
        self.nodes[node].reader().map_or(0, |reader| reader.missing_count())
    }

    /// The size of the node's blocks and bodies on disk.
    pub fn ledger_bytes(&self, node: usize) -> u64 {
        let files = self.nodes[node].disk.files();
        files.iter().filter(|(name, _)| name.starts_with("segment")).map(|(_, size)| size).sum()
    }

    pub fn syncs(&self, node: usize) -> u64 {
        self.nodes[node].disk.usage().syncs
    }

    /// What all nodes have sent, on modelled hardware.
    pub(crate) fn sent_bytes(&self) -> u64 {
        self.nodes.iter().flat_map(|node| &node.machine).map(|machine| machine.sent_bytes).sum()
    }

    pub fn reached(&self) -> Reached {
        let mut reached = self.oracle.reached.clone();
        (0..self.nodes.len()).filter_map(|node| self.report(node)).for_each(|it| reached.add_counters(&it.counters));
        reached
    }

    /// A hash of the chain, and of who did something when. Runs of one seed agree on it.
    pub fn fingerprint(&self) -> u64 {
        let mut history = self.history.clone();
        self.oracle.blocks.last().map(|block| block.hash).hash(&mut history);
        history.finish()
    }

    /// Each node's state, a line for each.
    pub fn describe(&self) -> String {
        let line = |(index, node): (usize, &Node)| format!("n{index} {:?}: {:?}\n", node.trust, self.report(index));
        self.nodes.iter().enumerate().map(line).collect()
    }

    pub(crate) fn unique(&mut self) -> u64 {
        self.serial += 1;
        self.serial
    }

    /// Between half of `most` and all of it.
    fn about(&mut self, most: Duration) -> Duration {
        let nanos = most.as_nanos() as u64;
        Duration::from_nanos(self.rng.random_range(nanos / 2..=nanos))
    }

    fn schedule(&mut self, delay: Duration, node: usize, happening: Happening) {
        let place = self.vacant.pop().unwrap_or_else(|| {
            self.happenings.push(None);
            self.happenings.len() - 1
        });
        self.happenings[place] = Some((node, happening));
        let order = self.unique();
        self.agenda.push(Reverse((self.now + delay, order, place)));
    }

    fn schedule_step(&mut self, delay: Duration, node: usize, step: Step) {
        self.schedule(delay, node, Happening::Local { life: self.nodes[node].life, step: Box::new(step) });
    }

    fn begin_step(&mut self, node: usize) {
        self.history.write_u64(self.now.as_nanos() as u64 ^ (node as u64) << 56);
        log::stamp(self.now, Some(node));
    }

    fn take_happening(&mut self) {
        let Some(Reverse((.., place))) = self.agenda.pop() else { return };
        let (node, happening) = self.happenings[place].take().expect("the agenda names a happening once");
        self.vacant.push(place);
        self.begin_step(node);
        match happening {
            Happening::Arrival(arrival) => self.arrive(node, arrival),
            Happening::Mail => {
                let mail = self.nodes[node].machine.as_mut().and_then(|machine| machine.mail.remove(&self.now));
                mail.into_iter().flatten().for_each(|arrival| self.arrive(node, arrival));
            }
            Happening::Local { life, step } if life == self.nodes[node].life => self.take_step(node, *step),
            Happening::Local { .. } => {}
        }
    }
}
