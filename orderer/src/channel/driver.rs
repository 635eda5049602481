//! Runs one opened chain: takes all the inputs at hand, polls once, and performs the actions.

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context as _;
use chain::{Action, Admitted, Chain, Event, Job, Membership, Opened, Rules, Trouble};
use ledger::Journal;
use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio::task::{JoinHandle, spawn_blocking, yield_now};
use tokio::time::sleep;
use tracing::{Span, info, warn};

use super::inbox::{Inbox, Inputs};
use super::trial::Trial;
use super::vetting::Vetting;
use super::vigil::Vigil;
use super::window::{Load, Receipt, Window};
use super::{Channel, Glance, Phase, advice};
use crate::cluster::{LinkEvent, Links};

/// Hashing this much costs less than handing the job to another thread.
const INLINE_HASH_BYTES: usize = 32 << 10;
/// This much takes about a millisecond. It is hashed on the spot if no input waits for the driver.
const SPOT_HASH_BYTES: usize = 1 << 20;
const ADVICE_INTERVAL: Duration = Duration::from_mins(1);
const LONGEST_SLEEP: Duration = Duration::from_secs(3600);

/// One stream's next requests.
pub struct Offer {
    pub rules: Arc<Rules>,
    pub requests: VecDeque<Admitted>,
    pub reply: oneshot::Sender<Receipt>,
}

pub enum Input {
    Event(Event),
    Offer(Offer),
    /// An offer whose config update has been found to leave a quorum.
    Vetted(Offer),
    Link(LinkEvent),
    Glance(oneshot::Sender<Glance>),
    Stop(Stop),
}

#[derive(Debug, thiserror::Error)]
pub enum Stop {
    #[error("the channel is closing")]
    Closing,
    #[error("{0}")]
    Reopen(&'static str),
    #[error("{0}")]
    Failed(String),
    #[error("{0}")]
    Halted(String),
    #[error("an internal error, which the log shows, stopped the chain")]
    Panicked,
}

pub struct Driver {
    channel: Arc<Channel>,
    chain: Chain,
    /// The rules of the last membership.
    rules: Option<Arc<Rules>>,
    /// The number of the newest config block when the chain was opened.
    opened_at_config: u64,
    inbox: Inbox,
    inputs: Inputs,
    window: Window<Admitted>,
    links: Links,
    vetting: Vetting,
    trial: Option<Trial>,
    vigil: Vigil,
    next_advice: Duration,
    votes: Arc<Mutex<Journal>>,
    intake: Arc<Mutex<Journal>>,
    ledger_write: Option<JoinHandle<()>>,
    intake_write: Option<JoinHandle<()>>,
}

impl Driver {
    pub fn new(channel: Arc<Channel>, Opened { chain, votes, intake }: Opened, last_config: u64) -> Self {
        let (inboxes, inputs) = Inputs::new();
        Self {
            inbox: inboxes.main.clone(),
            links: Links::new(&channel.name, channel.context.clone(), inboxes.clone()),
            window: Window::new(Load { requests: chain::INTAKE_WINDOW_REQUESTS, bytes: chain::INTAKE_WINDOW_BYTES }),
            votes: Arc::new(votes.into()),
            intake: Arc::new(intake.into()),
            rules: None,
            vetting: Vetting::new(channel.context.clone(), inboxes.main.clone()),
            trial: None,
            vigil: Vigil::default(),
            next_advice: Duration::ZERO,
            opened_at_config: last_config,
            ledger_write: None,
            intake_write: None,
            channel,
            chain,
            inputs,
        }
    }

    pub async fn run(&mut self) -> Stop {
        let channel = self.channel.clone();
        let context = &channel.context;
        let mut closing = pin!(channel.closing.cancelled());
        let mut timer = pin!(sleep(LONGEST_SLEEP));
        let mut inputs = Vec::new();
        loop {
            let now = context.now();
            if let Err(stop) = self.turn(now, inputs.drain(..)) {
                return stop;
            }
            if !self.inputs.is_empty() {
                // The tasks that this turn woke carry its votes, and may have no other thread to run on.
                yield_now().await;
            }
            let deadline = self.chain.deadline().clamp(now + Duration::from_micros(100), now + LONGEST_SLEEP);
            if timer.deadline() != context.started + deadline {
                timer.as_mut().reset(context.started + deadline);
            }
            tokio::select! {
                biased;
                () = &mut closing => return Stop::Closing,
                () = self.inputs.take(&mut inputs) => {}
                () = &mut timer => {}
            }
        }
    }

    /// Ends the links, refuses the requests that have no answer, and waits for the writes under way.
    pub async fn finish(self) {
        let writes = {
            let mut driver = self;
            [driver.ledger_write.take(), driver.intake_write.take()]
        };
        for write in writes.into_iter().flatten() {
            let _ = write.await;
        }
    }

    fn turn(&mut self, now: Duration, inputs: impl Iterator<Item = Input>) -> Result<(), Stop> {
        for input in inputs {
            match input {
                Input::Event(event) => self.chain.handle(now, event),
                Input::Offer(offer) | Input::Vetted(offer) if !self.is_current(&offer.rules) => {
                    _ = offer.reply.send(Receipt::default())
                }
                Input::Offer(offer) if self.vetting.concerns(&offer) => self.vetting.start(offer),
                Input::Offer(offer) | Input::Vetted(offer) => self.window.offer(offer.requests, offer.reply),
                Input::Link(event) => self.links.handle(event).into_iter().for_each(|it| self.chain.handle(now, it)),
                Input::Glance(reply) => _ = reply.send(Glance::of(self.chain.overview(now), &self.links)),
                Input::Stop(stop) => return Err(stop),
            }
        }
        self.submit(now);
        loop {
            for action in self.chain.poll(now) {
                self.perform(now, action)?;
            }
            self.links.flush();
            // The actions may have freed places.
            if !self.submit(now) {
                break;
            }
        }
        *self.channel.report.lock() = self.chain.report();
        self.look_around(now)
    }

    /// What is done about once a second.
    fn look_around(&mut self, now: Duration) -> Result<(), Stop> {
        let find = || self.trial.as_ref().and_then(Trial::trouble).or_else(|| trouble(&self.chain, &self.links));
        let Some(trouble) = self.vigil.look(now, find) else { return Ok(()) };
        self.tell_operators(now, trouble);
        self.mind_trial();
        self.channel.fresh.get().inspect(|fresh| fresh.expire(now));
        let keyring = &self.channel.context.keyring;
        match &self.rules {
            Some(rules) if !keyring.would_choose(&**rules.host(), rules.config()) => {
                Err(Stop::Reopen("it goes over to a renewed key"))
            }
            _ => Ok(()),
        }
    }

    /// One Raft signature proves a block to a peer, which is too little for a node that may vote one day. So blocks
    /// are taken on such terms only while a correct consenter runs the stock orderer.
    fn mind_trial(&mut self) {
        let is_wanted = self.channel.state().membership.is_some_and(|membership| {
            let faults = membership.rules.config().consenters().len().saturating_sub(1) / 3;
            (!membership.consenter || membership.onboarding) && self.links.stock_nodes().len() > faults
        });
        self.trial = is_wanted.then(|| self.trial.take().unwrap_or_else(|| Trial::start(self.channel.clone())));
    }

    fn tell_operators(&mut self, now: Duration, trouble: Option<Trouble>) {
        self.channel.state.send_if_modified(|state| std::mem::replace(&mut state.trouble, trouble) != state.trouble);
        if let Some(membership) = self.channel.state().membership.filter(|_| now >= self.next_advice) {
            self.next_advice = now + ADVICE_INTERVAL;
            let (config, context) = (membership.rules.config(), &self.channel.context);
            let mut warnings = advice::on_authorities(config, membership.consenter, context);
            warnings.extend(advice::on_keys(config, context));
            self.channel.concerns.replace(warnings.into_iter().map(Into::into));
        }
    }

    fn is_current(&self, rules: &Arc<Rules>) -> bool {
        self.rules.as_ref().is_some_and(|current| Arc::ptr_eq(current, rules))
    }

    /// Submits the requests that have room, and tells whether there were any.
    fn submit(&mut self, now: Duration) -> bool {
        let mut any = false;
        while let Some((ticket, request)) = self.window.take(now) {
            self.chain.handle(now, Event::Submit { ticket, request });
            any = true;
        }
        any
    }

    fn perform(&mut self, now: Duration, action: Action) -> Result<(), Stop> {
        match action {
            Action::Send { to, message } => self.links.send(&to, &message),
            Action::Run(job) => self.start(job),
            Action::WriteLedger(write) => {
                let (channel, votes) = (self.channel.clone(), self.votes.clone());
                if let Some(fresh) = channel.fresh.get() {
                    fresh.keep(now, &channel.context.fresh_blocks, write.bodies(), write.blocks());
                }
                self.ledger_write = Some(spawn_blocking(self.reporting(move || {
                    let _timer = channel.metrics.ledger_commit_time.start_timer();
                    channel.store.write(write, &mut votes.lock()).context("cannot write the ledger")?;
                    Ok(Event::LedgerSynced)
                })));
            }
            Action::WriteIntake(write) => {
                let intake = self.intake.clone();
                self.intake_write = Some(spawn_blocking(self.reporting(move || {
                    write.run(&mut intake.lock()).context("cannot write the intake log")?;
                    Ok(Event::IntakeSynced)
                })));
            }
            Action::Answer { ticket, verdict } => self.window.answer(ticket, verdict),
            Action::Retire(ticket) => {
                if let Some(since) = self.window.retire(ticket) {
                    self.channel.metrics.commit_latency.observe((now - since).as_secs_f64());
                }
            }
            Action::Cut { waited } => self.channel.metrics.block_fill_time.observe(waited.as_secs_f64()),
            Action::Grew { height } => self.channel.state.send_modify(|state| state.height = height),
            Action::Reconfigured(membership) => self.reconfigure(membership),
            Action::Reopen => return Err(Stop::Reopen("its token signs again")),
            Action::Halt(reason) => return Err(Stop::Halted(reason)),
        }
        Ok(())
    }

    fn start(&self, job: Job) {
        let (waits, cost, channel) = (job.waits(), job.cost(), self.channel.clone());
        let task = self.reporting(move || {
            channel.store.read(|ledger| Event::Done(job.run(ledger))).context("the ledger is closed")
        });
        let hashes_at_most = |bytes| cost.signatures == 0 && cost.hashed_bytes <= bytes;
        if waits {
            spawn_blocking(task);
        } else if hashes_at_most(INLINE_HASH_BYTES) {
            task();
        } else if hashes_at_most(SPOT_HASH_BYTES)
            && self.inputs.is_empty()
            && let Some(_turn) = self.channel.context.spot.turn()
        {
            task();
        } else {
            self.channel.context.workers.for_ordering(task);
        }
    }

    /// Wraps work for another thread, so that the driver hears how it ended, whatever happens.
    fn reporting<F>(&self, work: F) -> impl FnOnce() + Send + use<F>
    where
        F: FnOnce() -> anyhow::Result<Event> + Send,
    {
        let (inbox, span) = (self.inbox.clone(), Span::current());
        move || {
            let _ = inbox.send(match span.in_scope(|| catch_unwind(AssertUnwindSafe(work))) {
                Ok(Ok(event)) => Input::Event(event),
                Ok(Err(error)) => Input::Stop(Stop::Failed(format!("{error:#}"))),
                Err(_) => Input::Stop(Stop::Panicked),
            });
        }
    }

    fn reconfigure(&mut self, membership: Arc<Membership>) {
        if !self.is_current(&membership.rules) {
            self.next_advice = Duration::ZERO;
        }
        let channel = &self.channel;
        announce(channel.state().membership.as_deref(), &membership);
        let roots = membership.configs.iter().flat_map(|config| config.tls_roots()).collect();
        let orderer_roots = membership.configs.iter().flat_map(|config| config.orderer_tls_roots()).collect();
        channel.context.tls.set_channel_roots(&channel.name, roots, orderer_roots);
        channel.context.keyring.set_config(&channel.name, membership.rules.config().clone());
        // A new config comes into force as its block reaches the disk, before any block can follow.
        let is_new = self.rules.is_some();
        let last_config = if is_new { self.chain.report().height.saturating_sub(1) } else { self.opened_at_config };
        self.links.reconfigure(membership.clone(), last_config);

        if membership.rules.config().in_maintenance() {
            // The pending requests wait until maintenance ends, and must not keep out the update that ends it.
            self.window.retire_all();
        }
        let first = self.rules.replace(membership.rules.clone()).is_none();
        channel.state.send_modify(|state| {
            state.membership = Some(membership);
            if first {
                state.height = self.chain.report().height;
                state.phase = Phase::Running(self.inbox.clone());
            }
        });
        // Were the chain to refuse one of these under the new config, its stream's later ones would be in already.
        self.window.hand_back();
    }
}

/// What the chain finds, with what the links know of its cause.
fn trouble(chain: &Chain, links: &Links) -> Option<Trouble> {
    let Some(mut trouble) = chain.trouble() else {
        return links.wrong_address().map(|reason| Trouble { reason, is_adrift: false });
    };
    if let stock @ [_, ..] = &links.stock_nodes()[..] {
        trouble.reason += &format!(". The stock orderer still runs at {}", stock.join(", "));
    } else if let Some(cause) = links.wrong_address() {
        trouble.reason += &format!(". Note that {cause}");
    }
    Some(trouble)
}

/// Logs what is new about this node's place in the channel.
fn announce(old: Option<&Membership>, new: &Membership) {
    let config = new.rules.config();
    if old.is_none_or(|old| (old.consenter, old.onboarding) != (new.consenter, new.onboarding)) {
        let relation = if new.consenter { "a consenter" } else { "a follower" };
        let status = if new.onboarding { "onboarding" } else { "active" };
        info!(consenters = config.consenters().len(), "This node is {relation}, and {status}");
    }
    let known = old.map(|old| advice::on_trust(old.rules.config())).unwrap_or_default();
    for warning in advice::on_trust(config).iter().filter(|warning| !known.contains(warning)) {
        warn!("{warning}");
    }
}
