//! Holding a lone leader to account. With no other leader to overtake it, it is timed by the requests themselves.

use std::time::Duration;

use hashbrown::HashSet;

use super::judge::YARDSTICKS_IN_A_MOVE;
use super::{Output, Replica};
use crate::queue::Request;
use crate::summary::{Kind, Summary};
use crate::types::{RequestId, Slot, Time};

/// Below this, a delay is the operating system's doing and not the leader's.
const LEAST_YARDSTICK: Duration = Duration::from_millis(10);
/// A proposal takes half a yardstick to come. After this many, the request's sender may have left the leader out.
/// An offer, its answer, the request and the proposal then take two more, which is just within a move.
const YARDSTICKS_TO_A_REMINDER: f32 = 0.75;

/// What the leader owes. It is empty in an epoch with several leaders.
#[derive(Default)]
pub(super) struct Turnaround {
    /// When the epoch began here.
    began: Time,
    /// When the first of an unbroken run of terms began. No leader owes anything from before.
    owed_from: Time,
    /// The undelivered batches, each with the time at which it came, the earliest first.
    batches: Vec<(Slot, Summary, Time)>,
    /// The requests in those.
    proposed: HashSet<RequestId>,
    /// The leader has been reminded of the requests that came until then.
    reminded: Option<Time>,
    /// The oldest request that is not proposed; and when the oldest came of which there was no reminder yet.
    oldest: Option<(Request, Time)>,
    oldest_unreminded: Option<Time>,
    /// Those two must be looked for again.
    is_stale: bool,
}

impl Turnaround {
    pub fn begin_epoch(&mut self, now: Time, is_next_term: bool) {
        let owed_from = if is_next_term { self.owed_from } else { now };
        *self = Self { began: now, owed_from, is_stale: true, ..Self::default() };
    }

    pub fn began(&self) -> Time {
        self.began
    }

    pub fn owed_from(&self) -> Time {
        self.owed_from
    }

    pub fn note_request(&mut self) {
        self.is_stale |= self.oldest_unreminded.is_none();
    }

    pub fn note_batch(&mut self, now: Time, slot: Slot, summary: &Summary) {
        self.proposed.extend(summary.ids());
        self.batches.push((slot, summary.clone(), now));
        self.is_stale = true;
    }

    pub fn advance(&mut self, next: Slot) {
        for (_, summary, _) in self.batches.extract_if(.., |(slot, ..)| *slot < next) {
            summary.ids().iter().for_each(|id| _ = self.proposed.remove(id));
        }
        self.is_stale = true;
    }
}

impl Replica {
    /// Whether the lone leader has a batch to get decided, or a request to propose by now.
    pub(super) fn lone_leader_has_work(&self) -> bool {
        let Turnaround { batches, oldest, .. } = &self.turnaround;
        !batches.is_empty() || oldest.is_some_and(|(_, came)| self.owed_at(came) <= self.now)
    }

    /// When the lone leader begins to be late. A backlog is no fault of its own: more leaders are the cure for that.
    pub(super) fn lone_leader_late_from(&self) -> Option<Time> {
        let Turnaround { batches, oldest, .. } = &self.turnaround;
        let allowed = |bytes| self.lone_yardstick() * YARDSTICKS_IN_A_MOVE + 2 * self.yardstick.transfer(bytes);
        let to_propose = oldest.map(|(request, came)| self.owed_at(came) + allowed(request.size));
        let to_decide = batches.first().map(|(_, batch, came)| *came + allowed(batch.size()));
        to_propose.into_iter().chain(to_decide).min().filter(|_| !self.has_backlog())
    }

    pub(super) fn next_reminder(&self) -> Option<Time> {
        let came = self.turnaround.oldest_unreminded?;
        (self.is_active() && !self.has_backlog()).then(|| self.reminder_due(came))
    }

    /// Makes sure that the leader has each request for which it is about to be blamed.
    pub(super) fn remind_lone_leader(&mut self) {
        if !self.config.is_lone() || self.config.leaders[0] == self.me {
            return;
        }
        self.find_oldest();
        if self.next_reminder().is_some_and(|at| at <= self.now) {
            let due: Vec<_> = self.unreminded().take_while(|(_, came)| self.reminder_due(*came) <= self.now).collect();
            self.turnaround.reminded = due.last().map(|(_, came)| *came).or(self.turnaround.reminded);
            self.outputs.push(Output::Remind(due.into_iter().map(|(request, _)| request.id).collect()));
            self.turnaround.is_stale = true;
            self.find_oldest();
        }
    }

    fn find_oldest(&mut self) {
        if std::mem::take(&mut self.turnaround.is_stale) {
            let (oldest, unreminded) = (self.unproposed().next(), self.unreminded().next());
            (self.turnaround.oldest, self.turnaround.oldest_unreminded) = (oldest, unreminded.map(|(_, came)| came));
        }
    }

    /// A config update is left out, since a correct leader may hold one back. It can still become overdue.
    fn unproposed(&self) -> impl Iterator<Item = (Request, Time)> {
        let is_owed =
            |request: &Request| request.kind == Kind::Ordinary && !self.turnaround.proposed.contains(&request.id);
        self.queue.by_age().filter(move |(request, _)| is_owed(request)).take_while(|_| !self.closed)
    }

    fn unreminded(&self) -> impl Iterator<Item = (Request, Time)> {
        self.unproposed().skip_while(|(_, came)| Some(*came) <= self.turnaround.reminded)
    }

    /// When the batch timer lets the leader cut a request that came here at this time, and at most so many timers later.
    fn cut_due(&self, came: Time, timers: u32) -> Time {
        let came = came.max(self.turnaround.owed_from);
        self.timer.ends_at().clamp(came, came.saturating_add(self.rest().saturating_mul(timers)))
    }

    /// A reminder may reach the leader just after a batch, and the request must then wait for a second timer.
    fn owed_at(&self, came: Time) -> Time {
        self.cut_due(came, 2)
    }

    fn reminder_due(&self, came: Time) -> Time {
        self.cut_due(came, 1) + self.lone_yardstick().mul_f32(YARDSTICKS_TO_A_REMINDER)
    }

    fn lone_yardstick(&self) -> Duration {
        self.yardstick.round_trip.max(LEAST_YARDSTICK)
    }
}
