//! One channel at run time: a [`Channel`] for the services to hold, and the task behind it that drives the chain.
//!
//! - `supervisor`: opens the chain, and opens it again after a failure.
//! - `driver`: feeds the chain its events and performs its actions. `inbox`: what waits for it.
//! - `window`: flow control for clients' requests. `vetting`: updates that could end the quorum.
//! - `trial`: following a channel that stock orderers run.
//! - `store`: the channel's files. `takeover`: importing a stock orderer's.
//! - `blocks`: reading blocks, and waiting for their bodies. `fresh`: the newest, in memory.
//! - `stored_block`: writing one to a client.
//! - `vigil`: telling of the chain's troubles. `advice`: and of what is doubtful in its config.
//! - `overview`: what an operator sees of it at a glance.
//! - `context`: what all channels share.

pub(crate) mod advice;
mod blocks;
mod context;
mod driver;
mod fresh;
mod inbox;
mod overview;
mod store;
mod stored_block;
mod supervisor;
mod takeover;
mod trial;
mod vetting;
mod vigil;
mod window;

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use chain::{Admitted, Membership, Refusal, Report, Rules, Trouble};
use fabric_protos::common::Status;
use fabric_protos::{Opened, RawEnvelope};
use msp::Verifier;
use parking_lot::Mutex;
use tokio::sync::{oneshot, watch};
use tokio_util::sync::CancellationToken;

pub use self::blocks::{BlockError, BlockId};
pub(crate) use self::blocks::{Cursor, Run};
pub(crate) use self::context::{Context, unix_time};
pub(crate) use self::driver::{Input, Offer};
use self::inbox::Inbox;
pub(crate) use self::inbox::Inboxes;
#[cfg(test)]
pub(crate) use self::inbox::Inputs;
pub use self::overview::{BlockRow, Glance, NodeState};
use self::store::Store;
pub(crate) use self::stored_block::Rest;
pub(crate) use self::window::Receipt;
use crate::concerns::Concerns;
use crate::metrics::ChannelMetrics;

/// A channel that has had work and sealed nothing for this long is unhealthy.
const STALL_LIMIT: Duration = Duration::from_secs(15);
const READER_WARNING_INTERVAL: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Info {
    pub relation: Relation,
    pub status: ChannelStatus,
    pub height: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Relation {
    Consenter,
    Follower,
    /// The channel's config could not be read, or has yet to be.
    Other,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ChannelStatus {
    Active,
    Onboarding,
    Failed,
}

#[derive(Clone)]
pub(crate) enum Phase {
    Opening,
    Importing,
    Running(Inbox),
    /// The chain is down for this reason, and will be opened again.
    Failed(String),
    /// The chain is down until an operator mends it.
    Halted(String),
    Closed,
}

/// What the channel's task publishes. Watchers are also woken when the ledger gains a body.
#[derive(Clone)]
pub(crate) struct State {
    pub phase: Phase,
    /// The last one known, even if the chain is down.
    pub membership: Option<Arc<Membership>>,
    /// Never ahead of `membership`.
    pub height: u64,
    /// Only one that has lasted.
    pub trouble: Option<Trouble>,
}

impl State {
    /// Why the chain is not running.
    pub fn outage(&self) -> Option<&str> {
        match &self.phase {
            Phase::Running(_) => None,
            Phase::Opening => Some("the channel is being opened"),
            Phase::Importing => Some("the stock orderer's ledger is being imported"),
            Phase::Failed(reason) | Phase::Halted(reason) => Some(reason),
            Phase::Closed => Some("the channel is closed"),
        }
    }

    /// The rules by which clients are served. To them, a channel that this node only follows does not exist.
    pub fn rules(&self) -> Result<&Arc<Rules>, NotServed> {
        match &self.membership {
            Some(membership) if membership.consenter && !membership.onboarding => Ok(&membership.rules),
            Some(_) => Err(NotServed::Absent),
            None => Err(NotServed::Down),
        }
    }

    fn unavailable(&self) -> Refusal {
        // The reason names paths on this host, so it is for the log and the health check only.
        let info = match self.phase {
            Phase::Opening | Phase::Importing | Phase::Closed => self.outage(),
            _ => None,
        };
        let info = info.unwrap_or("this node cannot write or order the channel at present: its log says why");
        Refusal { status: Status::ServiceUnavailable, info: info.into() }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum NotServed {
    Absent,
    Down,
}

/// A request, and the rules that admitted it.
#[derive(Clone)]
pub(crate) struct Candidate {
    pub request: Admitted,
    pub rules: Arc<Rules>,
}

pub struct Channel {
    name: String,
    context: Arc<Context>,
    pub(crate) metrics: Arc<ChannelMetrics>,
    pub(crate) concerns: Concerns,
    store: Store,
    fresh: fresh::Tap,
    state: watch::Sender<State>,
    report: Mutex<Report>,
    next_warning_of_a_reader: Mutex<Duration>,
    closing: CancellationToken,
}

impl Channel {
    /// Starts the task that opens and runs the channel in `directory`.
    pub(crate) fn start(name: &str, directory: PathBuf, context: Arc<Context>) -> Arc<Self> {
        let channel = Arc::new(Self {
            name: name.into(),
            metrics: context.metrics.channel(name),
            context,
            concerns: Concerns::new(),
            store: Store::new(directory),
            fresh: Default::default(),
            state: watch::Sender::new(State { phase: Phase::Opening, membership: None, height: 0, trouble: None }),
            report: Mutex::default(),
            next_warning_of_a_reader: Mutex::default(),
            closing: CancellationToken::new(),
        });
        tokio::spawn(supervisor::run(channel.clone()));
        channel
    }

    /// Waits until the channel runs, imports or has failed.
    pub(crate) async fn settled(&self) -> State {
        let _ = self.watch().wait_for(|state| !matches!(state.phase, Phase::Opening)).await;
        self.state()
    }

    /// Stops the channel, and returns once none of its files is in use.
    pub(crate) async fn close(&self) {
        self.closing.cancel();
        let _ = self.watch().wait_for(|state| matches!(state.phase, Phase::Closed)).await;
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn info(&self) -> Info {
        let state = self.state.borrow();
        let relation = match &state.membership {
            Some(membership) if membership.consenter => Relation::Consenter,
            Some(_) => Relation::Follower,
            None => Relation::Other,
        };
        let status = match (&state.phase, &state.membership) {
            (Phase::Failed(_) | Phase::Halted(_) | Phase::Closed, _) => ChannelStatus::Failed,
            (Phase::Running(_), Some(membership)) if !membership.onboarding => ChannelStatus::Active,
            _ => ChannelStatus::Onboarding,
        };
        Info { relation, status, height: state.height }
    }

    /// As of the chain's last turn.
    pub fn report(&self) -> Report {
        self.report.lock().clone()
    }

    /// Whether another consenter needs this one to go on, in order to vote again.
    pub fn is_awaited(&self) -> bool {
        self.state.borrow().outage().is_none() && self.report.lock().is_awaited
    }

    /// The oldest block that this node keeps, apart from config blocks.
    pub fn floor(&self) -> u64 {
        self.store.floor()
    }

    /// The number of blocks whose body this node does not hold.
    pub fn missing_bodies(&self) -> u64 {
        self.store.missing_bodies()
    }

    pub fn health(&self) -> Result<(), String> {
        let state = self.state.borrow();
        if let (Phase::Opening | Phase::Failed(_) | Phase::Halted(_), Some(reason)) = (&state.phase, state.outage()) {
            return Err(reason.into());
        }
        // Like one that cannot write, such a node refuses all work, and so would never show as stalled.
        if let Some(fault) = state.rules().ok().and_then(|rules| rules.host().fault()) {
            return Err(format!("this node cannot sign: {fault}"));
        }
        match self.report.lock().stalled_since.map(|since| self.context.now().saturating_sub(since)) {
            Some(stalled) if stalled > STALL_LIMIT => {
                let cause = state.trouble.as_ref().map(|trouble| format!(": {}", trouble.reason)).unwrap_or_default();
                Err(format!("there is work, and no block has been sealed for {} s{cause}", stalled.as_secs()))
            }
            _ => Ok(()),
        }
    }

    /// What keeps this node from doing its job, even while the channel has no work that would show it.
    pub fn trouble(&self) -> Option<String> {
        self.state.borrow().trouble.as_ref().map(|trouble| trouble.reason.clone())
    }

    /// Warns, now and then, of a reader that asks for a block beyond the chain that any node has.
    pub(crate) fn note_reader_ahead(&self, client: SocketAddr, block: u64) {
        let height = self.report.lock().cluster_height;
        if block > height && self.may_warn_of_a_reader() {
            tracing::warn!(
                channel = self.name,
                %client,
                "A reader asks for block {block}, past the channel's height of {height}. If it is a peer, the orderers \
                 were restored from a backup that is older than its ledger, and their next block puts it on a fork"
            );
        }
    }

    /// Warns, now and then, of a reader that asks for a pruned block.
    pub(crate) fn note_reader_behind(&self, client: SocketAddr, block: u64) {
        if self.may_warn_of_a_reader() {
            tracing::warn!(
                channel = self.name,
                %client,
                "A reader asks for block {block}, which is pruned: this node keeps blocks from {} on. A peer must \
                 turn to an orderer that keeps more, or join from a snapshot",
                self.floor()
            );
        }
    }

    fn may_warn_of_a_reader(&self) -> bool {
        let (now, mut next_warning) = (self.context.now(), self.next_warning_of_a_reader.lock());
        let is_due = now >= *next_warning;
        if is_due {
            *next_warning = now + READER_WARNING_INTERVAL;
        }
        is_due
    }

    /// Handles one envelope as Broadcast does.
    pub async fn submit(self: &Arc<Self>, envelope: RawEnvelope) -> Result<(), Refusal> {
        loop {
            let (channel, envelope) = (self.clone(), envelope.clone());
            let check = self.context.workers.for_client(move || {
                let opened = envelope.open().map_err(bad_request)?;
                channel.admit(envelope, &opened, &mut Verifier::at_once())
            });
            let Candidate { request, rules } = check.await.ok_or_else(check_failed)??;
            match self.enqueue(rules, [request].into()).await {
                Receipt { refusal: Some(refusal), .. } => return Err(refusal),
                Receipt { accepted: 0, .. } => {}
                Receipt { .. } => return Ok(()),
            }
        }
    }

    /// Broadcast's checks of an envelope for this channel. It verifies a signature, so call it on a worker.
    pub(crate) fn admit(
        &self,
        envelope: RawEnvelope,
        opened: &Opened,
        verifier: &mut Verifier,
    ) -> Result<Candidate, Refusal> {
        let rules = match self.rules() {
            Ok(rules) => rules,
            Err(NotServed::Absent) => return Err(no_such_channel()),
            Err(NotServed::Down) => return Err(self.state.borrow().unavailable()),
        };
        let verdict = rules.admit(envelope, opened, self.context.expiry_clock(), verifier);
        if verdict.as_ref().err().is_none_or(|refusal| refusal.status == Status::Forbidden) {
            self.metrics.admission_signatures.inc();
        }
        Ok(Candidate { request: verdict?, rules })
    }

    /// Hands requests to the chain, in order and as the window allows. None is taken once `rules` are out of date.
    pub(crate) async fn enqueue(&self, rules: Arc<Rules>, requests: VecDeque<Admitted>) -> Receipt {
        let (reply, receipt) = oneshot::channel();
        self.send(Input::Offer(Offer { rules, requests, reply }));
        receipt.await.unwrap_or_else(|_| Receipt { accepted: 0, refusal: Some(self.state.borrow().unavailable()) })
    }

    /// Passes an input to the driver, or drops it if the chain is down.
    pub(crate) fn send(&self, input: Input) {
        if let Phase::Running(inbox) = &self.state.borrow().phase {
            let _ = inbox.send(input);
        }
    }

    pub(crate) fn rules(&self) -> Result<Arc<Rules>, NotServed> {
        self.state.borrow().rules().cloned()
    }

    pub(crate) fn state(&self) -> State {
        self.state.borrow().clone()
    }

    pub(crate) fn watch(&self) -> watch::Receiver<State> {
        self.state.subscribe()
    }

    fn enter(&self, phase: Phase) {
        self.state.send_modify(|state| (state.phase, state.trouble) = (phase, None));
    }
}

pub(crate) fn bad_request(cause: impl ToString) -> Refusal {
    Refusal { status: Status::BadRequest, info: cause.to_string() }
}

pub(crate) fn no_such_channel() -> Refusal {
    bad_request("channel does not exist")
}

pub(crate) fn check_failed() -> Refusal {
    Refusal { status: Status::InternalServerError, info: "the node failed while checking the envelope".into() }
}
