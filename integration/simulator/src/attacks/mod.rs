//! What one hostile member costs a channel, beside what it would cost if it were simply dead.
//!
//! - `plans`: the attacks.

mod plans;

use std::collections::BTreeSet;
use std::fmt::Write;
use std::time::Duration;

use chain::Options;
use fabric_protos::Digest;

pub use plans::Attack;

use crate::{Setup, Time, World, ms, secs};

/// The channel has this long to deal with an attack before it is measured.
const GRACE: Duration = secs(10);
const STEP: Duration = ms(10);
/// Saturating clients keep this many requests outstanding for each node, in batches of 10.
const OUTSTANDING: usize = 100;
/// A light load is one request in this many steps.
const LIGHT: u32 = 10;

/// A cluster with the default settings and the real constants, and how long it is measured.
#[derive(Clone, Copy, Debug)]
pub struct Trial {
    pub nodes: usize,
    /// Each link's delay is between half of this and all of it.
    pub latency: Duration,
    pub length: Duration,
}

#[derive(Clone, Debug)]
pub struct Cost {
    /// Transactions a second, at saturation.
    pub throughput: f64,
    /// The median, at a light load.
    pub latency: Duration,
    /// Blocks made under that load.
    pub blocks: u64,
    /// Of the busiest correct node, once that load has ended.
    pub idle_syncs_a_second: f64,
    /// The largest ledger of a correct node after that.
    pub ledger_bytes: u64,
    /// At saturation, from the attack's start.
    pub epoch_changes: u64,
    /// The correct nodes that ever lost the lead.
    pub deposed: BTreeSet<usize>,
}

/// A world under attack.
struct Siege {
    world: World,
    attack: Attack,
    attacker: usize,
    correct: Vec<usize>,
    steps: u32,
    deposed: BTreeSet<usize>,
    /// The leaders that were seen last, and the ungracious changes until then.
    reign: (Vec<u32>, u64),
}

impl Siege {
    fn begin(trial: Trial, attack: Attack) -> Self {
        let mut world = World::new(Setup {
            options: Options::default(),
            latency: trial.latency,
            signature_time: Duration::from_micros(50),
            encodes: false,
            step_limit: u64::MAX,
            ..Setup::of(trial.nodes)
        });
        world.run_for(secs(1));
        let attacker = attack.begin(&mut world);
        let correct = (0..trial.nodes).filter(|&node| node != plans::TRAITOR).collect();
        Self { world, attack, attacker, correct, steps: 0, deposed: BTreeSet::new(), reign: Default::default() }
    }

    /// Lets `clients` act before each step. They are told which node's turn it is.
    fn run(&mut self, length: Duration, mut clients: impl FnMut(&mut World, u32)) {
        for _ in 0..length.div_duration_f64(STEP) as u32 {
            self.attack.press(&mut self.world, self.attacker, self.steps);
            clients(&mut self.world, self.steps);
            self.world.run_for(STEP);
            self.steps += 1;
            self.note_leaders();
        }
    }

    /// A node is deposed if it is missing among several leaders, or if its term as the lone one is cut short.
    fn note_leaders(&mut self) {
        let Some(report) = self.world.report(0).filter(|report| !report.leaders.is_empty()) else { return };
        let (leaders, changes) = (report.leaders, report.counters.ungracious_epoch_changes);
        let is_deposed = |id: u32| match leaders.len() {
            1 => self.reign.0 == [id] && changes > self.reign.1,
            _ => !leaders.contains(&id),
        };
        self.deposed.extend(self.correct.iter().filter(|&&node| is_deposed(node as u32 + 1)));
        self.reign = (leaders, changes);
    }

    fn most(&self, of: impl Fn(&World, usize) -> u64) -> u64 {
        self.correct.iter().map(|&node| of(&self.world, node)).max().unwrap_or(0)
    }
}

impl Trial {
    pub fn measure(self, attack: Attack) -> Cost {
        let (throughput, saturated) = self.saturate(attack);
        let changes = |world: &World, node| world.report(node).map_or(0, |it| it.counters.ungracious_epoch_changes);
        let (epoch_changes, mut deposed) = (saturated.most(changes), saturated.deposed);

        let (mut siege, mut sent) = (Siege::begin(self, attack), Vec::new());
        let mut trickle = |world: &mut World, step: u32| {
            if step.is_multiple_of(LIGHT) {
                sent.push((world.submit(self.correct_node((step / LIGHT) as usize)), world.now()));
            }
        };
        siege.run(GRACE, &mut trickle);
        let (measured_from, height) = (siege.world.now(), siege.world.height());
        siege.run(self.length, &mut trickle);
        let blocks = siege.world.height() - height;
        siege.run(secs(2), |_, _| {});
        let syncs: Vec<_> = (0..self.nodes).map(|node| siege.world.syncs(node)).collect();
        siege.run(self.length, |_, _| {});
        let idle_syncs = siege.most(|world, node| world.syncs(node) - syncs[node]);
        sent.retain(|(_, at)| *at >= measured_from);
        deposed.extend(&siege.deposed);
        Cost {
            throughput,
            latency: median_wait(&siege.world, &sent),
            blocks,
            idle_syncs_a_second: idle_syncs as f64 / self.length.as_secs_f64(),
            ledger_bytes: siege.most(World::ledger_bytes),
            epoch_changes,
            deposed,
        }
    }

    /// Each in turn.
    fn correct_node(self, turn: usize) -> usize {
        (plans::TRAITOR + 1 + turn % (self.nodes - 1)) % self.nodes
    }

    fn saturate(self, attack: Attack) -> (f64, Siege) {
        let (mut siege, mut outstanding) = (Siege::begin(self, attack), Vec::<Digest>::new());
        let mut sent = 0;
        let mut run = |siege: &mut Siege, length| {
            siege.run(length, |world, _| {
                outstanding.retain(|id| world.ordered(id).is_none());
                while outstanding.len() < OUTSTANDING * self.nodes {
                    outstanding.push(world.submit(self.correct_node(sent)));
                    sent += 1;
                }
            });
            sent
        };
        let before = run(&mut siege, GRACE);
        let ordered = run(&mut siege, self.length) - before;
        (ordered as f64 / self.length.as_secs_f64(), siege)
    }
}

/// A request that is in no block has waited until now.
fn median_wait(world: &World, sent: &[(Digest, Time)]) -> Duration {
    let wait = |(id, at): &(Digest, Time)| world.ordered(id).map_or(world.now(), |(_, done)| done) - *at;
    let mut waits: Vec<_> = sent.iter().map(wait).collect();
    waits.sort();
    waits[waits.len() / 2]
}

/// Dead first, as the others are compared with it.
pub fn catalogue() -> Vec<Attack> {
    use Attack::*;
    let mut attacks = vec![Dead, FloodingReader, FloodingConsenter, SlowerBodies, FalseMute, Paced(ms(450))];
    attacks.extend([20, 40, 80].map(|delay| Straggling(ms(delay))));
    attacks.extend([
        LateChecker(ms(240)),
        ShunsALeader,
        BrokenLink,
        OrphanBodies,
        MutedForEver,
        MutedAgainAndAgain,
        Censor,
        Equivocator,
        ForwardsToAllButTheLeader,
        ForwardsToTheLeaderAlone,
    ]);
    attacks
}

/// A Markdown table of one trial's costs. The first is the dead node's.
pub fn table(costs: &[(Attack, Cost)]) -> String {
    let mut table = String::from(
        "| The attacker | tx/s | Of dead | Median | Of dead | Blocks | Epoch changes | Correct nodes deposed | Idle syncs a second | Ledger |\n|---|---|---|---|---|---|---|---|---|---|\n",
    );
    for (attack, cost) in costs {
        let dead = &costs[0].1;
        _ = writeln!(
            table,
            "| {} | {:.0} | {:.0}% | {} ms | {:.1}× | {} | {} | {} | {:.0} | {} kB |",
            attack.describe(),
            cost.throughput,
            100.0 * cost.throughput / dead.throughput,
            cost.latency.as_millis(),
            cost.latency.div_duration_f64(dead.latency),
            cost.blocks,
            cost.epoch_changes,
            cost.deposed.len(),
            cost.idle_syncs_a_second,
            cost.ledger_bytes / 1000,
        );
    }
    table
}
