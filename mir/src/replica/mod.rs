//! The protocol. This file holds the state and the interface; each of the others holds one phase.
//!
//! - `demand`: how far slots must be run, with or without requests.
//! - `propose`: when a leader cuts a batch.
//! - `timer`: when a partial batch may go.
//! - `rotation`: the buckets pass to other leaders.
//! - `agree`: PRE-PREPARE, PREPARE and COMMIT.
//! - `ask`: asking for what was missed.
//! - `deliver`: from decided slots to an order without duplicates.
//! - `checkpoint`: stable checkpoints and the watermarks.
//! - `judge`: whose move it is, how late they are, and who may lead.
//! - `lone`: the same for a leader that has no other to be compared with.
//! - `width`: whether one node leads or all do.
//! - `jam`: when a full link is a reason for all.
//! - `suspect`: when to give up on an epoch.
//! - `epoch_change`: EPOCH-CHANGE, NEW-EPOCH, and the reliable broadcast of the configuration.
//! - `succession`: who leads the next epoch, and the gracious change.
//! - `resend`: heartbeats, and making up for lost messages.
//! - `recover`: the vote log.
//! - `standing`: the rule for a node that may have lost it.
//! - `invariants`: what holds between any two calls.

mod agree;
mod ask;
mod checkpoint;
mod deliver;
mod demand;
mod epoch_change;
mod invariants;
mod jam;
mod judge;
mod lone;
mod propose;
mod recover;
mod resend;
mod rotation;
mod standing;
mod succession;
mod suspect;
#[cfg(test)]
pub(crate) mod tests;
mod timer;
mod width;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use crate::accounts::Accounts;
use crate::epoch::EpochConfig;
use crate::load::Load;
use crate::message::{Message, Record, Standing};
use crate::notice::{Notice, Refused, require};
use crate::params::Params;
use crate::proof::{Claim, Keys, Stable};
use crate::queue::{Queue, Request};
use crate::roll::{Incarnation, Roll};
use crate::roster::Roster;
use crate::slot::SlotState;
use crate::summary::Summary;
use crate::types::{Epoch, NodeId, RequestId, Slot, Time};
use crate::yardstick::{Timeout, Yardstick};

/// How often timers are looked at while there is work.
const TICK: Duration = Duration::from_millis(50);

/// What the caller must do, in this order. **A message leaves only when every earlier record is synced.**
#[derive(Debug)]
pub enum Output {
    /// Append this to the vote log.
    Record(Record),
    /// Replace the vote log with these records.
    Snapshot(Vec<Record>),
    Send(To, Message),
    /// Send everyone [`Replica::status`] now.
    Heartbeat,
    /// Build and store the body of these requests, then call [`Replica::propose`].
    Cut(Cut, Vec<RequestId>),
    /// Call [`Replica::vote`]: at once, or after checking the body.
    Proposed(Proposal),
    /// The buckets have other leaders now.
    Rotated,
    /// No batch of this rotation holds these requests. Get them to their [next leaders](Replica::destination).
    LeftOver(Vec<RequestId>),
    /// These requests have waited too long. Get them to every node.
    Overdue(Vec<RequestId>),
    /// The lone leader should have proposed these requests by now. See that it has them.
    Remind(Vec<RequestId>),
    /// Log and count this.
    Notice(Notice),
}

/// This node may be among the recipients: its own votes count only once they are synced, like anyone's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum To {
    All,
    Node(NodeId),
}

/// A slot that this node has reserved for a batch of its own.
#[derive(Clone, Copy, Debug)]
pub struct Cut {
    epoch: Epoch,
    slot: Slot,
}

/// Another leader's batch, valid as far as its summary shows.
#[derive(Clone, Debug)]
pub struct Proposal {
    pub claim: Claim,
    pub leader: NodeId,
    pub summary: Summary,
}

#[derive(Debug)]
pub struct Delivery {
    pub slot: Slot,
    pub summary: Summary,
    /// The batch repeats a request, and counts as empty.
    pub void: bool,
    /// Nodes that say that they hold the body.
    pub holders: Vec<NodeId>,
}

/// One node's part in ordering one era.
///
/// Give it the time with [`set_time`](Self::set_time), then requests and messages. Take batches from
/// [`deliver`](Self::deliver) and answer [`checkpoint_due`](Self::checkpoint_due). Then [`poll`](Self::poll) and act
/// on the outputs, and do so again by [`deadline`](Self::deadline).
pub struct Replica {
    params: Params,
    me: NodeId,
    keys: Arc<dyn Keys>,
    now: Time,
    standing: Standing,
    roll: Roll,
    /// The epoch entered last.
    config: Arc<EpochConfig>,
    stable: Stable,
    /// The first undelivered slot.
    next: Slot,
    /// The era's last batch is delivered. The replica goes on voting, for those that have yet to deliver it.
    closed: bool,
    slots: BTreeMap<Slot, SlotState>,
    queue: Queue,
    roster: Roster,
    yardstick: Yardstick,
    timeout: Timeout,
    accounts: Accounts,
    overtakers: judge::Overtakers,
    turnaround: lone::Turnaround,
    load: Load,
    may_narrow: bool,
    sends_bodies: bool,
    distant: Vec<NodeId>,
    demand: demand::Demand,
    gaps: ask::Gaps,
    pace: propose::Pace,
    timer: timer::BatchTimer,
    buckets: rotation::Buckets,
    watch: suspect::Watch,
    change: epoch_change::Change,
    checkpoints: checkpoint::Checkpoints,
    inquiry: standing::Inquiry,
    ticked_at: Time,
    /// How many batches with requests ungracious changes have carried over.
    carried_batches: u64,
    outputs: Vec<Output>,
}

impl Replica {
    /// Resumes before slot `next`, from the records of this era's vote log. With no records the node asks the
    /// others whether it has voted before, under the random name `fresh`. Log its [`snapshot`](Self::snapshot) next.
    pub fn new(
        params: Params,
        me: NodeId,
        keys: Arc<dyn Keys>,
        next: Slot,
        log: Vec<Record>,
        fresh: Incarnation,
        now: Time,
    ) -> Self {
        let mut replica = Self {
            me,
            keys,
            now,
            standing: Standing::Asking,
            roll: Roll::new(fresh),
            config: Arc::new(EpochConfig::first(&params)),
            stable: Stable::default(),
            next,
            closed: false,
            slots: BTreeMap::new(),
            queue: Queue::default(),
            roster: Roster::new(params.committee, now),
            yardstick: Yardstick::default(),
            timeout: Timeout::new(params.epoch_timeout),
            accounts: Accounts::new(params.committee),
            overtakers: Default::default(),
            turnaround: Default::default(),
            load: Load::default(),
            may_narrow: false,
            sends_bodies: false,
            distant: Vec::new(),
            demand: Default::default(),
            gaps: Default::default(),
            pace: Default::default(),
            timer: Default::default(),
            buckets: Default::default(),
            watch: Default::default(),
            change: Default::default(),
            checkpoints: Default::default(),
            inquiry: Default::default(),
            ticked_at: now,
            carried_batches: 0,
            outputs: Vec::new(),
            params,
        };
        replica.recover(log);
        replica
    }

    pub fn set_time(&mut self, now: Time) {
        if now > self.now {
            self.keep_accounts(now);
            self.now = now;
        }
    }

    pub fn set_yardstick(&mut self, yardstick: Yardstick) {
        self.yardstick = yardstick;
    }

    /// Adds a valid request whose body the caller holds, and that is not delivered.
    pub fn add_request(&mut self, request: Request) {
        self.queue.add(self.now, self.needed().max(self.next), request, self.leader_of(&request.id) == self.me);
        self.turnaround.note_request();
    }

    /// `from` is authenticated. Nothing else about the message is trusted.
    pub fn receive(&mut self, from: NodeId, message: Message) -> Result<(), Refused> {
        require(self.params.committee.contains(from), "the sender is no consenter")?;
        self.roster[from].heard = self.now;
        let is_proof = matches!(message, Message::Stable(_) | Message::EpochChange { .. } | Message::NewEpoch { .. });
        require(!is_proof || self.roster[from].admit_proof(self.now), "the sender has sent too many proofs to verify")?;
        match message {
            Message::Propose { summary, vote } => self.on_propose(from, summary, vote),
            Message::Prepare(vote) => self.on_prepare(from, vote),
            Message::Commit(claim) => self.on_commit(from, claim),
            Message::Decided { first, digests } => self.on_decided(from, first, &digests),
            Message::NeedSummary { slot, digest } => self.on_need_summary(from, slot, digest),
            Message::Summary { slot, summary } => self.on_summary(from, slot, summary),
            Message::Checkpoint { checkpoint, signature } => self.on_checkpoint(from, checkpoint, signature),
            Message::Stable(stable) => self.on_stable(stable),
            Message::Suspect(epoch) => {
                self.on_suspect(from, epoch);
                Ok(())
            }
            Message::EpochChange { change, evidence, blamed } => self.on_epoch_change(from, change, evidence, blamed),
            Message::NewEpoch { config, justification } => self.on_new_epoch(from, config, justification),
            Message::Echo(config) => self.on_echo(from, config),
            Message::Ready(config) => self.on_ready(from, config),
            Message::Testimony(vote, witness) => self.on_testimony(from, vote, witness.0),
        }
    }

    /// Does what has become due, and hands over all outputs so far.
    pub fn poll(&mut self) -> Vec<Output> {
        self.weigh_testimony();
        self.change_graciously();
        self.announce_proposals();
        self.ask_for_gaps();
        self.remind_lone_leader();
        self.time_progress();
        if self.now >= self.ticked_at + TICK {
            self.review_demand();
            self.watch_progress();
            self.review_width();
            self.fetch_summaries();
            self.ticked_at = self.now;
        }
        self.cut_batches();
        self.report_leftovers();
        std::mem::take(&mut self.outputs)
    }

    pub fn deadline(&self) -> Option<Time> {
        let tick = self.is_busy().then_some(self.ticked_at + TICK);
        tick.into_iter().chain(self.pace.deadline()).chain(self.next_reminder()).min()
    }

    /// Whether anything is under way. An idle replica needs only slow heartbeats.
    pub fn is_busy(&self) -> bool {
        let wants_slots = !self.closed && self.next < self.wanted();
        !self.queue.is_empty() || wants_slots || self.expects_progress() || self.standing != Standing::Voting
    }

    /// The leader that may propose a request now.
    fn leader_of(&self, id: &RequestId) -> NodeId {
        self.config.leader_of_request(id, self.next, &self.params)
    }

    pub fn params(&self) -> &Params {
        &self.params
    }

    /// The epoch entered last.
    pub fn config(&self) -> &EpochConfig {
        &self.config
    }

    /// Whether this node is in that epoch still.
    pub fn is_active(&self) -> bool {
        self.target() == self.config.epoch
    }

    /// How long this node now waits for progress before it suspects the epoch.
    pub fn timeout(&self) -> Duration {
        self.timeout.get(&self.yardstick)
    }

    pub fn carried_batches(&self) -> u64 {
        self.carried_batches
    }

    /// This node casts no vote in an epoch before this one.
    fn target(&self) -> Epoch {
        self.config.epoch.max(self.change.newest_promise())
    }

    fn votes_now(&self) -> bool {
        self.is_active() && self.standing == Standing::Voting
    }

    fn record(&mut self, record: Record) {
        self.outputs.push(Output::Record(record));
    }

    fn broadcast(&mut self, message: Message) {
        self.outputs.push(Output::Send(To::All, message));
    }

    fn send(&mut self, to: NodeId, message: Message) {
        self.outputs.push(Output::Send(To::Node(to), message));
    }
}
