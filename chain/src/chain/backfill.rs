//! Pulls the bodies that the ledger lacks: those of blocks ordered or transferred without one, and damaged ones.
//! The ledger knows which they are, so nothing here needs to survive a restart.

use std::collections::VecDeque;
use std::time::Duration;

use fabric_protos::Digest;
use mir::Time;

use super::Chain;
use crate::interface;
use crate::job::{Gaps, MISSING_PAGE, Search, TRANSFER_BLOCKS, Task};

/// How many bodies are fetched at once: by the backfill while there is ordering to do, by the backfill otherwise,
/// and in all when Deliver waits.
const WHILE_ORDERING: usize = 2;
const WHILE_IDLE: usize = 4;
const ON_DEMAND: usize = 12;
/// A delivered batch's body is normally rebuilt within this time, without the backfill.
const SETTLE: Duration = Duration::from_millis(500);
/// Finds the bodies that a reader has found damaged meanwhile.
const PATROL: Duration = Duration::from_secs(10);
/// The longest pause between two tries to salvage bodies.
const LONGEST_SALVAGE_PAUSE: Duration = Duration::from_mins(10);

#[derive(Default)]
pub(super) struct Backfill {
    queue: VecDeque<Digest>,
    look: Look,
    /// The last look found the bodies of all blocks before this one, as far as others keep them.
    whole_below: u64,
    incomplete: bool,
    config_retry_at: Time,
    salvage: Salvage,
}

/// Asking for bodies that most nodes have pruned. A node with a lower floor may have them, or may never have had
/// them, so the pauses grow while the oldest of them does not come.
#[derive(Default)]
struct Salvage {
    /// The present pass over the ledger includes those bodies.
    is_under_way: bool,
    due: Time,
    pause: Duration,
    /// The first of them that the last try found missing.
    oldest: Option<Digest>,
    lowest_floor: u64,
}

impl Salvage {
    /// A node that comes back with a lower floor is asked before it prunes.
    fn note_lowest_floor(&mut self, floor: u64) {
        if floor < self.lowest_floor {
            *self = Self::default();
        }
        self.lowest_floor = floor;
    }

    fn note_oldest(&mut self, now: Time, oldest: Option<Digest>) {
        let was_in_vain = oldest.is_some() && oldest == self.oldest;
        self.pause = if was_in_vain { (2 * self.pause).clamp(SETTLE, LONGEST_SALVAGE_PAUSE) } else { Duration::ZERO };
        (self.due, self.oldest) = (now + self.pause, oldest);
    }
}

/// The next look at the ledger's list of missing bodies.
#[derive(Clone, Copy)]
enum Look {
    Due { at: Time, first: u64 },
    UnderWay,
}

impl Default for Look {
    fn default() -> Self {
        Self::Due { at: Time::ZERO, first: 0 }
    }
}

impl Backfill {
    pub fn whole_below(&self) -> u64 {
        self.whole_below
    }

    /// Whether the chain should be polled often.
    pub fn is_busy(&self) -> bool {
        self.incomplete
    }

    pub fn note_new_blocks(&mut self, now: Time) {
        if let Look::Due { at, .. } = &mut self.look {
            *at = (*at).min(now + SETTLE);
        }
    }

    pub fn look_soon(&mut self, now: Time) {
        if let Look::Due { at, .. } = &mut self.look {
            *at = now;
        }
    }

    pub fn may_retry_config(&mut self, now: Time) -> bool {
        let due = now >= self.config_retry_at;
        if due {
            self.config_retry_at = now + SETTLE / 2;
        }
        due
    }
}

impl Chain {
    pub(super) fn on_demand(&mut self, bodies: &[Digest]) {
        let sources = self.gossip.alive(self.now);
        for &body in bodies {
            if self.lto.fetching() < ON_DEMAND {
                self.lto.fetch(body, &sources);
            }
        }
    }

    pub(super) fn pull_bodies(&mut self) {
        // The floor would pass most of the bodies that a node fetched while it is far behind.
        let is_too_early =
            self.options.retention.prunes() && self.cluster_height() > self.pipeline.height() + TRANSFER_BLOCKS;
        if (self.options.backfill == interface::Backfill::OnDemand || is_too_early) && !self.removal_needs_bodies() {
            self.backfill.queue.clear();
            self.backfill.incomplete = false;
            return;
        }
        let limit = if self.pipeline.is_empty() { WHILE_IDLE } else { WHILE_ORDERING };
        while !self.backfill.queue.is_empty() && self.lto.fetching() < limit {
            if let Some(body) = self.backfill.queue.pop_front() {
                self.lto.fetch(body, &self.gossip.alive(self.now));
            }
        }
        if let Look::Due { at, first } = self.backfill.look
            && at <= self.now
            && self.backfill.queue.is_empty()
        {
            self.backfill.look = Look::UnderWay;
            let (lowest_floor, salvage) = (self.lowest_floor(), &mut self.backfill.salvage);
            salvage.note_lowest_floor(lowest_floor);
            salvage.is_under_way = if first == 0 { self.now >= salvage.due } else { salvage.is_under_way };
            let obtainable_from = if salvage.is_under_way { lowest_floor } else { self.common_floor() };
            self.run(Task::FindMissing(Search { first, obtainable_from, required_from: self.common_floor() }));
        }
    }

    pub(super) fn on_missing(&mut self, first: u64, height: u64, gaps: Option<Gaps>) {
        let is_whole = first == 0 && gaps.as_ref().is_some_and(|gaps| gaps.missing.is_empty());
        self.backfill.whole_below = gaps.as_ref().map_or(0, |gaps| gaps.whole_below);
        let missing = gaps.map(|gaps| gaps.missing).unwrap_or_default();
        if first == 0 && self.backfill.salvage.is_under_way {
            let oldest = missing.first().filter(|(number, _)| *number < self.common_floor());
            self.backfill.salvage.note_oldest(self.now, oldest.map(|&(_, body)| body));
        }
        let pause = if is_whole && height == self.pipeline.height() { PATROL } else { SETTLE };
        self.backfill.look = match missing.last().filter(|_| missing.len() >= MISSING_PAGE) {
            Some((last, _)) => Look::Due { at: self.now, first: last + 1 },
            None => Look::Due { at: self.now + pause, first: 0 },
        };
        self.backfill.incomplete = !is_whole;
        self.backfill.queue = missing.into_iter().map(|(_, body)| body).collect();
    }
}
