//! The state machine. This file holds the state and routes events; each of the others holds one concern.
//!
//! - `open`: restoring the state from disk.
//! - `eras`: starting an era, and this node's part in it.
//! - `inbound`: who may say what.
//! - `submit`: from a client's request to the pool.
//! - `order`: running Mir and LTO.
//! - `notices`: logging and counting what Mir reports.
//! - `removal`: keeping the bodies when a consenter leaves.
//! - `pipeline`: blocks between delivery and the disk.
//! - `signing`: signing them, and gathering the others' signatures.
//! - `gossip`: heartbeats.
//! - `catch_up`: pulling sealed blocks. `whole_blocks`: those that come without shares.
//! - `pruning`: raising the floor. `leap`: getting past the others' floors.
//! - `backfill`: pulling their bodies.
//! - `fork`: finding out that the others have another chain.
//! - `trouble`: why the node is not doing its job. `overview`: the other nodes and the recent past, for people.

mod backfill;
mod catch_up;
mod eras;
pub(crate) mod fork;
mod gossip;
mod inbound;
mod leap;
mod notices;
mod open;
mod order;
mod overview;
mod pipeline;
mod pruning;
mod removal;
mod signing;
mod submit;
mod trouble;
mod whole_blocks;

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;
use fabric_protos::Digest;
use lto::Lto;
use mir::{Incarnation, Replica, RequestId, Standing, Time};

pub use open::{OpenError, Opened};
pub use overview::{EpochChange, NodeOverview, Overview};

use crate::abilities::Announced;
use crate::era::Era;
use crate::foresight::Foresight;
use crate::intake::Intake;
use crate::interface::{Action, Counters, Event, KeyId, Membership, Options, Report};
use crate::job::{Done, Job, Task};
use crate::message::Message;
use crate::rules::Rules;
use crate::seen::Seen;
use crate::store::Store;

/// One channel on one node.
///
/// [`handle`](Self::handle) all the events at hand, then [`poll`](Self::poll) once and perform the actions: that is
/// what groups commits and coalesces messages. Poll again by [`deadline`](Self::deadline).
pub struct Chain {
    options: Options,
    now: Time,
    membership: Arc<Membership>,
    /// `None` while the ledger is empty.
    era: Option<Era>,
    /// `None` unless this node is one of the era's consenters, and its ledger is fit to vote on.
    replica: Option<Replica>,
    /// Counts the replicas that have been started, so that none gets the result of another's job.
    life: u64,
    /// The token has been asked to certify a delegate.
    is_appointing: bool,
    /// This node's name in the eras that it begins.
    incarnation: Incarnation,
    history: eras::History,
    lto: Lto<KeyId>,
    seen: Seen,
    intake: Intake,
    /// Logged requests that wait for maintenance mode to end.
    parked: Vec<(RequestId, Bytes)>,
    removals: removal::Removals,
    store: Store,
    pipeline: pipeline::Pipeline,
    foresight: Foresight,
    gossip: gossip::Gossip,
    announced: Announced,
    catch_up: catch_up::CatchUp,
    backfill: backfill::Backfill,
    fork: fork::Fork,
    pruning: pruning::Pruning,
    canvass: leap::Canvass,
    chase: Option<leap::Chase>,
    /// This node's own votes, on their way back to its replica.
    loopback: VecDeque<(Digest, mir::Message)>,
    stalled_since: Option<Time>,
    halted: bool,
    counters: Counters,
    diary: overview::Diary,
    actions: Vec<Action>,
}

impl Chain {
    pub fn handle(&mut self, now: Time, event: Event) {
        self.set_time(now);
        match event {
            Event::Submit { ticket, request } => self.on_submit(ticket, request),
            _ if self.halted => {}
            Event::Message { from, message } => self.on_message(from, message),
            Event::Connected(contact) => self.on_connected(contact),
            Event::Demand(bodies) => self.on_demand(&bodies),
            Event::Pulled(blocks) => self.on_pulled(blocks),
            Event::Done(outcome) => self.on_done(outcome.0),
            Event::LedgerSynced => self.on_ledger_synced(),
            Event::IntakeSynced => self.intake.note_synced(&mut self.actions),
        }
    }

    /// Does what has become due, and hands over all actions so far.
    pub fn poll(&mut self, now: Time) -> Vec<Action> {
        self.set_time(now);
        if !self.halted {
            self.review_format();
            self.mind_token();
            self.join_in();
            self.pull_blocks();
            self.canvass();
            self.pull_bodies();
            self.plan_pruning();
            self.release_removals();
            self.order();
            self.sign_early();
            self.beat();
            if let Some(mut write) = self.store.start_write(now) {
                write.reclaim_if_due(|| self.needed_bodies());
                self.actions.push(Action::WriteLedger(write));
            }
            self.intake.may_linger = self.lto.gateways_reach_all();
            self.actions.extend(self.intake.start_write(now, self.options.scale.remembered).map(Action::WriteIntake));
            self.stalled_since = self.has_work().then(|| self.stalled_since.unwrap_or(now));
        }
        std::mem::take(&mut self.actions)
    }

    pub fn deadline(&self) -> Time {
        let timers = [
            self.replica.as_ref().and_then(Replica::deadline),
            self.lto.deadline(),
            self.intake.deadline(),
            self.catch_up_deadline(),
            self.canvass.deadline(),
            self.pruning_deadline(),
        ];
        let earliest = timers.into_iter().flatten().fold(self.next_heartbeat(), Time::min);
        if self.halted { self.now + gossip::IDLE_INTERVAL } else { earliest }
    }

    pub fn report(&self) -> Report {
        let mut report = Report {
            height: self.pipeline.height(),
            floor: self.pruning.floor,
            cluster_height: self.cluster_height(),
            consenters: self.membership.rules.config().consenters().len(),
            abstains: self.membership.consenter.then(|| self.impediment()).flatten(),
            pending: self.intake.len() + self.lto.forwarded(),
            signing_format: 1 + u32::from(self.usual_form().is_some()),
            ledger_format: self.store.format(),
            stalled_since: self.stalled_since,
            is_awaited: self.is_awaited(),
            counters: self.counters(),
            ..Report::default()
        };
        if let (Some(era), Some(replica)) = (&self.era, &self.replica) {
            let leaders = if replica.is_active() { &replica.config().leaders[..] } else { &[] };
            report.epoch = replica.config().epoch.0;
            report.leaders = leaders.iter().map(|leader| era.config().consenters()[leader.index()].id).collect();
            report.leads = era.me().is_some_and(|me| leaders.contains(&me));
            report.is_primary = report.leads && leaders.first().copied() == era.me();
            report.abstains = match replica.status().standing {
                Standing::Voting => None,
                Standing::Asking => Some("it waits for a quorum to confirm that it has lost no vote log"),
                Standing::Muted(_) => Some("it lost its vote log, and waits for the votes in it to become irrelevant"),
            };
        }
        report
    }

    /// The first invariant that is broken, if any is. They hold between any two calls; `docs/safety.md` lists them.
    pub fn check_invariants(&self) -> Result<(), &'static str> {
        self.pipeline.check_invariants()?;
        let Some(replica) = &self.replica else { return Ok(()) };
        let is_listed = self.era.as_ref().is_some_and(|era| era.me().is_some());
        mir::require(is_listed, "only a consenter of the era runs a replica")?;
        mir::require(self.pipeline.delivered() <= replica.next_slot(), "every block is of a delivered slot")?;
        replica.check_invariants()
    }

    /// The config that this node orders and checks by.
    fn rules(&self) -> &Arc<Rules> {
        self.era.as_ref().filter(|_| self.history.is_needed).map_or(&self.membership.rules, |era| &era.rules)
    }

    fn counters(&self) -> Counters {
        let lto = self.lto.counters();
        Counters {
            carried_batches: self.counters.carried_batches + self.replica.as_ref().map_or(0, Replica::carried_batches),
            stand_in_checks: lto.stand_ins,
            backfilled_bodies: lto.fetched,
            ..self.counters
        }
    }

    fn has_work(&self) -> bool {
        self.intake.len() > self.parked.len()
            || !self.pipeline.is_empty()
            || self.cluster_height() > self.pipeline.height()
    }

    fn set_time(&mut self, now: Time) {
        self.now = now;
        self.lto.set_time(now);
        if let Some(replica) = &mut self.replica {
            replica.set_time(now);
        }
    }

    fn on_done(&mut self, done: Done) {
        match done {
            Done::Admitted { sequence, source, envelopes, verdicts } => {
                self.on_admitted(sequence, source, envelopes, verdicts)
            }
            Done::Examined(finding) => self.lto.examined(finding),
            Done::Built { life, cut, batch } => self.on_built(life, cut, batch),
            Done::ReadBody { to, fetch, envelopes } => self.lto.read(to, fetch, &envelopes),
            Done::ReadBlocks { to, reply } => self.on_blocks_read(to, reply),
            Done::Missing { first, height, gaps } => self.on_missing(first, height, gaps),
            Done::Foreign(numbers) => self.on_foreign_tips(&numbers),
            Done::Planned(plan) => self.on_pruning_planned(plan),
            Done::Signed { era, own, is_early } => self.on_signed(era, own, is_early),
            Done::Appointed => self.is_appointing = false,
        }
    }

    fn run(&mut self, task: Task) {
        let job = Job(task);
        self.counters.client_signatures += job.cost().signatures as u64;
        self.actions.push(Action::Run(job));
    }

    fn send(&mut self, to: KeyId, message: Message) {
        self.actions.push(Action::Send { to: vec![to], message });
    }

    fn send_to_all(&mut self, message: Message) {
        let to: Vec<_> = self.gossip.contacts().collect();
        if !to.is_empty() {
            self.actions.push(Action::Send { to, message });
        }
    }

    fn halt(&mut self, reason: String) {
        self.halted = true;
        self.actions.push(Action::Halt(reason));
    }
}
