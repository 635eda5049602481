//! The protocol. This file holds the state and the interface; each of the others holds one phase.
//!
//! - `propose`: when a leader cuts a batch.
//! - `agree`: PRE-PREPARE, PREPARE and COMMIT.
//! - `deliver`: from decided slots to an order without duplicates.
//! - `checkpoint`: stable checkpoints and the watermarks.
//! - `suspect`: when to give up on an epoch, and whom to blame.
//! - `epoch_change`: EPOCH-CHANGE, NEW-EPOCH, and the reliable broadcast of the configuration.
//! - `resend`: heartbeats, and making up for lost messages.
//! - `recover`: the vote log, and the rule for a node that has lost it.

mod agree;
mod checkpoint;
mod deliver;
mod epoch_change;
mod propose;
mod recover;
mod resend;
mod suspect;
#[cfg(test)]
pub(crate) mod tests;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use crate::epoch::EpochConfig;
use crate::message::{Message, Record, Standing};
use crate::params::Params;
use crate::proof::{Claim, Keys, Stable};
use crate::queue::{Queue, Request};
use crate::roster::Roster;
use crate::slot::SlotState;
use crate::summary::Summary;
use crate::timeout::Timeout;
use crate::types::{Epoch, NodeId, RequestId, Slot, Time};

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
    /// These requests have waited too long. Get them to every node.
    Overdue(Vec<RequestId>),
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

#[derive(Clone, Copy, Debug, Default)]
pub struct Counters {
    pub gracious: u64,
    pub ungracious: u64,
    /// Non-empty batches that ungracious changes carried over.
    pub carried: u64,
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
    /// The epoch entered last.
    config: Arc<EpochConfig>,
    /// This node has promised to cast no vote in an epoch before this one.
    target: Epoch,
    stable: Stable,
    /// The first undelivered slot.
    next: Slot,
    /// The era's last batch is delivered. The replica goes on voting, for those that have yet to deliver it.
    closed: bool,
    slots: BTreeMap<Slot, SlotState>,
    /// The slot after the last proposal that this node accepted in this epoch.
    accepted: Slot,
    queue: Queue,
    roster: Roster,
    timeout: Timeout,
    pace: propose::Pace,
    watch: suspect::Watch,
    change: epoch_change::Change,
    checkpoints: checkpoint::Checkpoints,
    inquiry: recover::Inquiry,
    delivered_at: Time,
    ticked_at: Time,
    counters: Counters,
    outputs: Vec<Output>,
}

impl Replica {
    /// Resumes before slot `next`, from the records of this era's vote log. With no records the node asks the
    /// others whether it has voted before; a caller that knows better passes a [`Record::Standing`].
    pub fn new(params: Params, me: NodeId, keys: Arc<dyn Keys>, next: Slot, log: Vec<Record>, now: Time) -> Self {
        let mut replica = Self {
            me,
            keys,
            now,
            standing: Standing::Asking,
            config: Arc::new(EpochConfig::first(&params)),
            target: Epoch(0),
            stable: Stable::default(),
            next,
            closed: false,
            slots: BTreeMap::new(),
            accepted: Slot(0),
            queue: Queue::default(),
            roster: Roster::new(params.committee, now),
            timeout: Timeout::new(params.epoch_timeout),
            pace: Default::default(),
            watch: Default::default(),
            change: Default::default(),
            checkpoints: Default::default(),
            inquiry: Default::default(),
            delivered_at: now,
            ticked_at: now,
            counters: Counters::default(),
            outputs: Vec::new(),
            params,
        };
        replica.recover(log);
        replica
    }

    pub fn set_time(&mut self, now: Time) {
        self.now = now;
    }

    /// Adds a valid request whose body the caller holds, and that is not delivered.
    pub fn add_request(&mut self, request: Request) {
        self.queue.add(self.now, request, self.leader_of(&request.id) == self.me);
    }

    /// `from` is authenticated. Nothing else about the message is trusted.
    pub fn receive(&mut self, from: NodeId, message: Message) {
        if !self.params.committee.contains(from) {
            return;
        }
        self.roster[from].heard = self.now;
        match message {
            Message::Propose { summary, vote } => self.on_propose(from, summary, vote),
            Message::Prepare(vote) => self.on_prepare(from, vote),
            Message::Commit(claim) => self.on_commit(from, claim),
            Message::Decided { first, digests } => self.on_decided(from, first, &digests),
            Message::NeedSummary { slot, digest } => self.on_need_summary(from, slot, digest),
            Message::Summary { slot, summary } => self.on_summary(slot, summary),
            Message::Checkpoint { checkpoint, signature } => self.on_checkpoint(from, checkpoint, signature),
            Message::Stable(stable) => self.on_stable(stable),
            Message::Suspect(epoch) => self.on_suspect(from, epoch),
            Message::EpochChange { change, evidence, blamed } => self.on_epoch_change(from, change, evidence, blamed),
            Message::NewEpoch { config, justification } => self.on_new_epoch(from, config, justification),
            Message::Echo(config) => self.on_echo(from, config),
            Message::Ready(config) => self.on_ready(from, config),
            Message::Testimony(vote) => self.on_testimony(from, vote),
        }
    }

    /// Does what has become due, and hands over all outputs so far.
    pub fn poll(&mut self) -> Vec<Output> {
        self.change_graciously();
        self.announce_proposals();
        if self.now >= self.ticked_at + TICK {
            self.watch_progress();
            self.fetch_summaries();
            self.ticked_at = self.now;
        }
        self.cut_batches();
        std::mem::take(&mut self.outputs)
    }

    pub fn deadline(&self) -> Option<Time> {
        let tick = self.is_busy().then_some(self.ticked_at + TICK);
        tick.into_iter().chain(self.pace.wake_at).min()
    }

    /// Whether anything is under way. An idle replica needs only slow heartbeats.
    pub fn is_busy(&self) -> bool {
        !self.queue.is_empty() || self.expects_progress() || self.standing == Standing::Asking
    }

    /// The leader to which a request should go now.
    pub fn leader_of(&self, id: &RequestId) -> NodeId {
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
        self.target == self.config.epoch
    }

    /// How long this node now waits for progress before it suspects the epoch.
    pub fn timeout(&self) -> Duration {
        self.timeout.get()
    }

    pub fn counters(&self) -> Counters {
        self.counters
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
