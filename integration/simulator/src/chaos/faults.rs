//! The faults of the network and the machines, and their ends.

use chain::{Backfill, Message};
use rand::Rng as _;
use rand::seq::IndexedRandom;

use super::{Cue, Run, up_to};
use crate::{Fate, Feat, Trust, Weather, ms, pick};

#[derive(Clone, Copy, Debug)]
pub(super) enum Fault {
    Weather,
    Partition,
    /// Random links fail, each in one direction.
    BrokenLinks,
    /// Some nodes miss all messages of one kind, which leaves slots prepared, decided or sealed at a few nodes only.
    DeafSpot,
    Freeze,
    Crash,
    /// A node crashes with a write under way, and is back before anyone suspects it.
    Blink,
    Blackout,
    FullDisk,
    FailedSyncs,
    SlowDisk,
    SlowWorkers,
    FailedToken,
    Rot,
    Wipe,
    /// A node is wiped, and as soon as it has recovered, another.
    WipesInTurn,
}

impl Fault {
    pub const ALL: [Self; 16] = {
        use Fault::*;
        [
            Weather,
            Partition,
            BrokenLinks,
            DeafSpot,
            Freeze,
            Crash,
            Blink,
            Blackout,
            FullDisk,
            FailedSyncs,
            SlowDisk,
            SlowWorkers,
            FailedToken,
            Rot,
            Wipe,
            WipesInTurn,
        ]
    };
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Remedy {
    Calm,
    Reconnect,
    Unfilter,
    Mend(usize),
}

type Kind = (&'static str, fn(&Message) -> bool);

const KINDS: [Kind; 9] = {
    use mir::Message::*;
    [
        ("proposals", |it| matches!(it, Message::Mir { message: Propose { .. }, .. })),
        ("PREPAREs", |it| matches!(it, Message::Mir { message: Prepare(_), .. })),
        ("COMMITs", |it| matches!(it, Message::Mir { message: Commit(_), .. })),
        ("decisions", |it| matches!(it, Message::Mir { message: Commit(_) | Decided { .. }, .. })),
        ("checkpoints", |it| matches!(it, Message::Mir { message: Checkpoint { .. } | Stable(_), .. })),
        ("new epochs", |it| matches!(it, Message::Mir { message: NewEpoch { .. } | Ready(_) | Commit(_), .. })),
        ("shares", |it| matches!(it, Message::Share { .. })),
        ("bodies", |it| matches!(it, Message::Lto(_))),
        ("heartbeats", |it| matches!(it, Message::Heartbeat(_))),
    ]
};

impl Run {
    pub(super) fn cause_fault(&mut self) {
        let Some(&fault) = self.faults.choose(&mut self.rng) else { return };
        let timeout = self.world.setup.options.epoch_timeout;
        let (node, mut lasts) = (self.any_node(), timeout.mul_f64(pick(&mut self.rng, &[0.3, 2.0, 4.0, 8.0])));
        let mut remedy = Remedy::Mend(node);
        match fault {
            Fault::Weather => {
                remedy = Remedy::Calm;
                self.world.set_weather(Weather {
                    loss: pick(&mut self.rng, &[0.0, 0.02, 0.1, 0.4]),
                    duplication: pick(&mut self.rng, &[0.0, 0.1]),
                    delays: pick(&mut self.rng, &[0.0, 0.05, 0.3, 1.0]),
                    longest_delay: timeout.mul_f64(pick(&mut self.rng, &[0.05, 0.5, 3.0])),
                });
            }
            Fault::Partition => {
                remedy = Remedy::Reconnect;
                let group = if self.rng.random() { vec![node] } else { self.some_nodes(0.5) };
                tracing::info!("{group:?} are cut off");
                self.world.isolate(&group);
            }
            Fault::BrokenLinks => {
                remedy = Remedy::Reconnect;
                let cut: Vec<_> = (0..self.world.nodes.len()).map(|_| self.some_nodes(0.25)).collect();
                tracing::info!("Each node cannot reach these: {cut:?}");
                self.world.cut(|from, to| cut[from].contains(&to));
            }
            Fault::DeafSpot => {
                remedy = Remedy::Unfilter;
                let ((name, matches), deaf) = (pick(&mut self.rng, &KINDS), self.some_nodes(0.7));
                tracing::info!("{deaf:?} miss all {name}");
                self.world
                    .filter(move |_, to, it| if deaf.contains(&to) && matches(it) { Fate::Drop } else { Fate::Pass });
            }
            Fault::Freeze => self.world.freeze(node),
            Fault::Crash => self.world.crash(node),
            Fault::Blink => {
                lasts = ms(30);
                self.crash_while_writing(node);
            }
            Fault::Blackout => {
                for node in 0..self.world.nodes.len() {
                    self.world.crash(node);
                    self.cue(lasts / 4, Cue::Remedy(Remedy::Mend(node)));
                }
            }
            Fault::FullDisk => self.world.fill_disk(node, self.rng.random_range(0..4000)),
            Fault::FailedSyncs => self.world.fail_syncs(node, self.rng.random_range(1..4)),
            Fault::SlowDisk => self.world.slow_disk(node, up_to(&mut self.rng, timeout / 2)),
            Fault::SlowWorkers => self.world.slow_workers(node, up_to(&mut self.rng, timeout)),
            Fault::FailedToken => self.world.fail_token(node),
            Fault::WipesInTurn => return self.wipe_in_turn(),
            Fault::Rot | Fault::Wipe => {
                let Some(&node) = self.doomed.choose(&mut self.rng) else { return };
                (remedy, lasts) = (Remedy::Mend(node), lasts / 4);
                if let Fault::Wipe = fault {
                    self.world.wipe(node);
                } else {
                    self.world.rot(node, pick(&mut self.rng, &["segment", "segment", "votes", "intake"]));
                    if self.rng.random() {
                        self.world.crash(node);
                    }
                }
            }
        }
        self.cue(lasts, Cue::Remedy(remedy));
    }

    /// Whatever else ails the cluster goes on meanwhile.
    fn wipe_in_turn(&mut self) {
        let Some(&first) = self.doomed.first().filter(|&&node| !self.world.nodes[node].has_rotted) else { return };
        // Without the backfill a wiped node never gets its bodies back, and the next may hold the last copy.
        self.world.options(first).backfill = Backfill::Always;
        self.world.wipe(first);
        self.world.start(first);
        let patience = 6 * self.world.setup.options.epoch_timeout;
        let second = self.rng.random_range(0..self.world.setup.nodes);
        let is_spare = self.world.nodes[second].trust != Trust::Byzantine && !self.doomed.contains(&second);
        if is_spare && self.world.run_until(patience, |world| world.has_recovered(first)) {
            self.world.oracle.reached[Feat::Rewipes] += 1;
            self.doomed[0] = second;
            self.world.wipe(second);
            self.world.start(second);
        }
    }

    fn crash_while_writing(&mut self, node: usize) {
        self.send_requests();
        let mut skipped = self.rng.random_range(0..12);
        for _ in 0..100 {
            self.world.run_for(self.world.setup.sync_time / 3);
            skipped -= i32::from(self.world.is_writing(node));
            if skipped < 0 {
                break;
            }
        }
        self.world.crash(node);
    }

    pub(super) fn apply(&mut self, remedy: Remedy) {
        tracing::info!("{remedy:?}");
        match remedy {
            Remedy::Calm => self.world.set_weather(Weather::default()),
            Remedy::Reconnect => self.world.cut(|_, _| false),
            Remedy::Unfilter => self.world.remove_filter(),
            Remedy::Mend(node) => self.world.mend(node),
        }
    }
}
