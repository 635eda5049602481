//! Raising the ledger's floor, as far as the other nodes allow.
//!
//! A block goes only once a quorum has a later one, so f+1 correct nodes can always show a newcomer where to begin.
//! It also stays while a consenter that is heard lacks it or its body. That claim is limited, or a faulty node could
//! fill every disk; a node that falls further behind leaps.

use std::time::Duration;

use mir::Time;

use super::Chain;
use crate::interface::Backfill;
use crate::job::Task;
use crate::message::Holdings;
use crate::retention::{Plan, Scales, Survey};

/// A write frees one segment at most, so this allows 256 MiB a second.
const WHILE_PRUNING: Duration = Duration::from_millis(250);
const OTHERWISE: Duration = Duration::from_secs(1);

pub(super) struct Pruning {
    /// As on disk, or a moment ahead of it.
    pub floor: u64,
    scales: Scales,
    /// `None` while a job or a write is under way.
    due: Option<Time>,
    is_busy: bool,
}

impl Pruning {
    pub fn new(floor: u64) -> Self {
        Self { floor, scales: Scales::default(), due: Some(Time::ZERO), is_busy: false }
    }

    pub fn note_written(&mut self, now: Time) {
        self.due = Some(now + WHILE_PRUNING);
    }
}

impl Chain {
    pub(super) fn holdings(&self) -> Holdings {
        let wants_bodies = self.options.backfill == Backfill::Always || self.removal_needs_bodies();
        let content_below = if wants_bodies { self.backfill.whole_below() } else { self.pipeline.height() };
        Holdings { floor: self.pruning.floor, content_below, tip: self.own_tip() }
    }

    /// A consenter of an earlier release could not leap, so all must have announced format 3.
    fn may_prune(&self) -> bool {
        let is_whole = self.pipeline.height() >= self.history.proven_height.max(1) && self.history.join.is_none();
        (self.options.retention.prunes() || self.pruning.floor > 0)
            && is_whole
            && (self.store.format() >= 3 || !self.membership.consenter)
    }

    /// An idle chain looks whenever it is polled anyway.
    pub(super) fn pruning_deadline(&self) -> Option<Time> {
        self.pruning.due.filter(|_| self.pruning.is_busy && self.may_prune())
    }

    pub(super) fn plan_pruning(&mut self) {
        if !self.may_prune() || self.pruning.due.take_if(|due| *due <= self.now).is_none() {
            return;
        }
        // Nobody relies on a follower.
        let (limit, laggard) = if self.membership.consenter { self.claims_of_others() } else { (u64::MAX, u64::MAX) };
        self.run(Task::PlanPruning(Survey {
            retention: self.options.retention,
            unix_time: self.rules().host().unix_time(),
            laggard_bytes: self.options.scale.laggard_bytes,
            scales: self.pruning.scales,
            limit,
            laggard,
            obtainable_from: self.lowest_floor(),
        }));
    }

    /// The newest block that a quorum has, and the oldest that any consenter which is heard still wants.
    fn claims_of_others(&self) -> (u64, u64) {
        let mut heights: Vec<_> = self.gossip.heights().chain([self.pipeline.height()]).collect();
        heights.sort_unstable();
        let quorum = channel_config::quorum(self.membership.rules.config().consenters().len());
        let limit = heights.into_iter().nth_back(quorum - 1).unwrap_or(0).saturating_sub(1);
        let wanted =
            self.gossip.heard_lately(self.now).map(|it| it.holdings.map_or(0, |it| it.content_below).min(it.height));
        (limit, wanted.min().unwrap_or(u64::MAX))
    }

    pub(super) fn on_pruning_planned(&mut self, plan: Plan) {
        (self.pruning.scales, self.pruning.is_busy) = (plan.scales, plan.prune.is_some() || plan.is_partial);
        match plan.prune {
            Some((floor, origin)) => {
                self.pruning.floor = self.pruning.floor.max(floor);
                self.store.prune(floor, origin);
            }
            None => self.pruning.due = Some(self.now + if plan.is_partial { Duration::ZERO } else { OTHERWISE }),
        }
    }

    /// Below this block, no contact that is heard has an ordinary body.
    pub(super) fn lowest_floor(&self) -> u64 {
        let floors = self.gossip.heard_lately(self.now).map(|heard| heard.holdings.map_or(0, |it| it.floor));
        floors.min().unwrap_or(0).min(self.common_floor())
    }

    /// The highest floor that some correct contact has. Below it, that node no longer vouches for any body.
    pub(super) fn common_floor(&self) -> u64 {
        if !self.gossip.has_heard_of_pruning() {
            return 0;
        }
        let mut floors: Vec<_> = self.gossip.heard().filter_map(|(_, heard)| Some(heard.holdings?.floor)).collect();
        floors.sort_unstable();
        floors.into_iter().nth_back(self.faults()).unwrap_or(0)
    }
}
