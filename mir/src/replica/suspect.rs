//! When to give up on an epoch.
//!
//! Suspicion is a wish for a later epoch. It is echoed once f+1 share it and acted on once a quorum does, so a node
//! that suspects alone keeps working, and nodes that leave do so together. A correct node suspects only over delays
//! that it has seen itself, never over what another node says. Only a lone leader is taken at its word, in `width`.

use std::collections::BTreeMap;
use std::time::Duration;

use hashbrown::HashSet;

use super::{Output, Replica};
use crate::message::{Message, Standing};
use crate::notice::{Notice, Reason};
use crate::queue::Request;
use crate::summary::{Kind, Summary};
use crate::types::{Epoch, NodeId, Slot, Time};

/// One overdue request is enough to move every node, so under overload the others need not be spread as well.
const OVERDUE_SPREAD: usize = 4;
/// To reach the leader, and to wait there until its previous batch is checked and delivered.
const YARDSTICKS_TO_PROPOSE: u32 = 8;
/// The same in rounds: one in which the request travels, one in which it waits, and the one that it is proposed in.
const ROUNDS_TO_PROPOSE: u64 = 3;
/// A leader's batches may have been cut before a request came, but not this many.
const BATCHES_OF_A_CENSOR: u64 = 8;
/// A node that others are ahead of more likely has a problem of its own, and waits this many timeouts.
const LAGGARD_PATIENCE: u32 = 4;

#[derive(Default)]
pub(super) struct Watch {
    /// Since when progress has been expected and none has come.
    waiting_since: Option<Time>,
    /// Those at fault in this epoch, and in the attempts to replace it.
    blamed: BTreeMap<NodeId, Reason>,
    /// Why this node first suspected the epoch.
    reason: Option<Reason>,
    /// The caller waits for other nodes to deliver what this one has.
    awaits_others: bool,
    spread_at: Time,
    oldest_overdue: Option<Overdue>,
}

/// A request that this node has offered to all.
struct Overdue {
    request: Request,
    /// By then the offer has got it to every leader.
    known_from: Time,
    /// How many batches since then had room for it, by the leader that had it in its buckets.
    passed_over: BTreeMap<NodeId, u64>,
}

impl Watch {
    pub fn begin_epoch(&mut self, is_next_term: bool) {
        let Self { awaits_others, spread_at, .. } = *self;
        let oldest_overdue = self.oldest_overdue.take().filter(|_| is_next_term);
        *self = Self { awaits_others, spread_at, oldest_overdue, ..Self::default() };
    }

    pub fn note_progress(&mut self) {
        self.waiting_since = None;
    }

    pub fn waiting_since(&self) -> Option<Time> {
        self.waiting_since
    }

    pub fn blame_of(&self, node: NodeId) -> Option<Reason> {
        self.blamed.get(&node).copied()
    }

    pub fn blamed(&self) -> Vec<NodeId> {
        self.blamed.keys().copied().collect()
    }

    pub fn reason(&self) -> Reason {
        self.reason.or(self.blamed.values().next().copied()).unwrap_or(Reason::Others)
    }
}

impl Replica {
    /// Says whether the caller is held up until a quorum delivers what this node has delivered.
    pub fn await_others(&mut self, waiting: bool) {
        self.watch.awaits_others = waiting;
    }

    /// Holds a fault against a node. That alone raises no suspicion: a leader may have shown a bad batch to this
    /// node only, to get a second wish for an epoch change in which too few accuse it.
    pub fn blame(&mut self, node: NodeId, reason: Reason) {
        if !self.has_cheated(node) && self.watch.blamed.insert(node, reason) != Some(reason) {
            self.outputs.push(Output::Notice(Notice::Blamed { node, reason }));
        }
    }

    /// Whether this leader has done in this epoch what no correct one does, however slow it is.
    pub(super) fn has_cheated(&self, leader: NodeId) -> bool {
        matches!(self.watch.blame_of(leader), Some(Reason::InvalidBatch | Reason::Equivocation | Reason::Repeat))
    }

    /// Whether a request waits that a working leader would have proposed by now.
    pub(super) fn has_overdue(&self) -> bool {
        self.watch.oldest_overdue.as_ref().is_some_and(|it| self.queue.contains(&it.request.id))
    }

    fn overdue_after(&self) -> Duration {
        // On full links a request waits in one queue after another, which the yardstick shows only once.
        let usual = (self.yardstick.round_trip * YARDSTICKS_TO_PROPOSE).clamp(self.timeout() / 2, 2 * self.timeout());
        self.params.batch_timer.saturating_add(usual)
    }

    /// The oldest few.
    fn find_overdue(&self) -> Vec<Request> {
        let limit = self.overdue_after();
        let old = self.queue.by_age().take_while(|(_, since)| self.now.saturating_sub(*since) > limit);
        // While batches are under way, a slow round is the load's doing or is on its leader's account. Empty slots
        // would speed nothing up.
        let (rounds, start) = (ROUNDS_TO_PROPOSE * self.config.round(), self.rotation().start);
        let had_its_turn = |request: &Request| {
            self.next >= self.needed().max(start).min(self.queue.first_chance(&request.id).max(start) + rounds)
        };
        let mut old = old.map(|(request, _)| request).take_while(had_its_turn).peekable();
        if self.closed || old.peek().is_none() {
            return Vec::new();
        }
        let batches: Vec<_> = self.open_batches().collect();
        let proposed: HashSet<_> = batches.iter().flat_map(Summary::ids).collect();
        old.filter(|it| !proposed.contains(&it.id)).take(OVERDUE_SPREAD).collect()
    }

    /// Whether every correct node knows that something must happen, so that a delay is someone's fault.
    pub(super) fn expects_progress(&self) -> bool {
        let ordering = self.next < self.demand.agreed().max(self.config.fresh())
            || self.overtakers.since().is_some()
            || self.lone_leader_has_work()
            || self.next >= self.config.end(&self.params)
            || self.slots.get(&self.next).is_some_and(|state| state.decided.is_some());
        !self.is_active() || self.watch.awaits_others || (ordering && !self.closed)
    }

    pub(super) fn note_delivery(&mut self, slot: Slot, summary: &Summary) {
        let full = summary.ids().len() >= self.params.batch_count || 2 * summary.size() > self.params.batch_bytes;
        if let Some(overdue) = self.watch.oldest_overdue.as_mut().filter(|it| !full && self.now > it.known_from) {
            let leader = self.config.leader_of_request(&overdue.request.id, slot, &self.params);
            let is_theirs = self.config.leader_of_slot(slot, &self.params) == Some(leader);
            *overdue.passed_over.entry(leader).or_default() += u64::from(is_theirs);
        }
        if slot >= self.config.fresh() && (slot.since(self.config.fresh()) + 1).is_multiple_of(2 * self.config.round())
        {
            self.timeout.succeed();
        }
    }

    /// Starts or stops the wait for progress.
    pub(super) fn time_progress(&mut self) {
        // After a gap this long, it was this node that stood still.
        let paused = self.now.saturating_sub(self.ticked_at) > self.timeout() / 2;
        let since = self.watch.waiting_since.filter(|_| !paused).unwrap_or(self.now);
        self.watch.waiting_since = self.expects_progress().then_some(since);
    }

    pub(super) fn watch_progress(&mut self) {
        self.watch_overdue();
        self.accounts.level(&self.config.leaders);
        if let Some(debtor) = self.debtor(self.timeout()).filter(|_| self.is_active()) {
            self.suspect(Some(debtor), self.diagnose(debtor));
        }
        if self.waited() > self.patience() || self.awaits_the_dead(self.longest_silence() / 2) {
            let awaited = self.awaited();
            self.suspect(awaited, awaited.map_or(Reason::Stalled, |node| self.diagnose(node)));
        }
    }

    /// Whether the awaited node has been late for this long, and gives no sign of life. No timeout is owed to it.
    fn awaits_the_dead(&self, late_for: Duration) -> bool {
        let is_late = self.waited() > late_for && self.late_from().is_some_and(|from| self.now > from);
        is_late && !self.is_behind() && self.awaited().is_some_and(|node| self.is_silent(node))
    }

    fn waited(&self) -> Duration {
        self.watch.waiting_since.map_or(Duration::ZERO, |since| self.now.saturating_sub(since))
    }

    fn watch_overdue(&mut self) {
        let overdue = self.find_overdue();
        let Some(&request) = overdue.first() else {
            self.watch.oldest_overdue = None;
            return;
        };
        if self.now >= self.watch.spread_at {
            self.watch.spread_at = self.now + self.params.epoch_timeout / 2;
            self.outputs.push(Output::Overdue(overdue.iter().map(|it| it.id).collect()));
        }
        let leader = self.leader_of(&request.id);
        let earlier = self.watch.oldest_overdue.take().filter(|it| it.request.id == request.id);
        let known_from = self.now + self.overdue_after();
        let oldest = earlier.unwrap_or(Overdue { request, known_from, passed_over: BTreeMap::new() });
        let is_censored = oldest.passed_over.get(&leader).is_some_and(|&count| count >= BATCHES_OF_A_CENSOR);
        self.watch.oldest_overdue = Some(oldest);
        if is_censored && self.is_active() && !self.is_behind() {
            // A correct leader may hold a config update back.
            self.suspect(Some(leader).filter(|_| request.kind == Kind::Ordinary), Reason::Censorship);
        }
    }

    /// Only the awaited batch's size counts, or a leader could buy time by announcing a large one for later.
    fn patience(&self) -> Duration {
        let factor = if self.is_behind() { LAGGARD_PATIENCE } else { 1 };
        self.timeout().saturating_mul(factor) + self.yardstick.transfer(self.size_of_batch(self.next))
    }

    /// Wishes for the next epoch whose primary is worth waiting for, unless this node has such a wish already.
    pub(super) fn suspect(&mut self, node: Option<NodeId>, reason: Reason) {
        let (committee, earlier) = (self.params.committee, self.roster[self.me].wish);
        // A wish for another width may be old, and its primary the very node that is at fault now.
        let is_first_trouble = !reason.is_load() && self.watch.reason.is_some_and(Reason::is_load);
        if earlier > self.target() && !is_first_trouble {
            return;
        }
        node.into_iter().for_each(|node| _ = self.watch.blamed.insert(node, reason));
        let mut passed_over = self.shunned();
        if self.prefers_lone_leader() {
            passed_over.extend(self.distant.iter().take(committee.size() - committee.quorum()));
        }
        let promising = |&epoch: &Epoch| !passed_over.contains(&committee.primary(epoch));
        if let Some(wish) = self.target().max(Epoch(earlier.0.saturating_sub(1))).successors().find(promising) {
            self.watch.reason = self.watch.reason.filter(|_| !is_first_trouble).or(Some(reason));
            self.outputs.push(Output::Notice(Notice::Suspected { wish, node, reason }));
            self.wish(wish);
            self.weigh_wishes();
        }
    }

    fn wish(&mut self, epoch: Epoch) {
        if epoch > self.roster[self.me].wish {
            self.roster[self.me].wish = epoch;
            self.broadcast(Message::Suspect(epoch));
        }
    }

    pub(super) fn on_suspect(&mut self, from: NodeId, epoch: Epoch) {
        if epoch > self.roster[from].wish {
            self.roster[from].wish = epoch;
            self.weigh_wishes();
        }
    }

    pub(super) fn weigh_wishes(&mut self) {
        let committee = self.params.committee;
        self.wish(self.roster.reached_by(committee.faults() + 1, |_, peer| peer.wish));
        let agreed = self.roster.reached_by(committee.quorum(), |_, peer| peer.wish);
        if self.standing != Standing::Voting || !self.may_leave_for(agreed) {
            return;
        }
        // Others' limits were passed first. What this node was about to conclude is evidence all the same.
        let stalled = self.waited() > self.timeout() / 2;
        let is_at_fault = (stalled && !self.is_overloaded()) || self.awaits_the_dead(self.longest_silence() / 4);
        for node in self.awaited().filter(|_| is_at_fault).into_iter().chain(self.debtor(self.timeout() / 2)) {
            self.blame(node, self.diagnose(node));
        }
        if stalled {
            self.timeout.fail();
        }
        self.leave_for(agreed);
    }
}
