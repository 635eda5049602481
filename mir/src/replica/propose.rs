//! When a leader cuts a batch.

use std::collections::BTreeMap;
use std::time::Duration;

use super::{Cut, Output, Replica};
use crate::message::Message;
use crate::proof::Claim;
use crate::summary::Summary;
use crate::types::{RequestId, Slot, Time};

/// How many rounds of slots may be undelivered at once. More would fill a longer link, but a request that is in
/// the pipeline no longer yields to another client's.
const PIPELINE_ROUNDS: u64 = 8;
/// A lone leader needs this many slots in flight to fill a wide-area link.
const PIPELINE_SLOTS: u64 = 32;
/// Peers pay for each block, so several leaders together cut partial batches no closer than this.
const BLOCK_INTERVAL: Duration = Duration::from_millis(40);
/// A block costs each node some work for every other node. With this much time for each, the cost of a lone leader's
/// partial batches does not grow with the channel.
const BLOCK_INTERVAL_PER_NODE: Duration = Duration::from_millis(8);
/// Among several leaders: one batch that waits for its round, one whose body travels, and one to keep the link busy.
const PARTIAL_BATCHES_UNDER_WAY: usize = 3;
/// On full links, those are at most one part in this many of the shortest timeout apart.
const SPACING_PARTS: u32 = 3;
/// A batch that takes this many times as long as the fastest is waiting in a queue. More batches would only add to it.
const CONGESTED_FACTOR: u32 = 3;
/// An overloaded lone leader may always cut one part in this many of a full batch.
const CAUTIOUS_PARTS: u64 = 32;
/// On short links, a full batch takes many times as long as a small one, and yet holds up no wide epoch.
const HARMLESS_DELAY: Duration = Duration::from_millis(50);

#[derive(Default)]
pub(super) struct Pace {
    /// When the batch timer will let a partial batch go.
    wake_at: Option<Time>,
    /// This node's undelivered batches: when each was cut, and its requests.
    cuts: BTreeMap<Slot, (Time, Vec<RequestId>)>,
    /// Batches proposed before a restart lie before this slot. Their requests are back in the queue, and must not
    /// be proposed a second time.
    resumes_at: Slot,
    /// The least time in which one of this node's batches was decided in this epoch.
    fastest: Option<Duration>,
    /// The size of its largest batch since one last met a queue.
    flowed_bytes: u64,
}

impl Pace {
    pub fn deadline(&self) -> Option<Time> {
        self.wake_at
    }

    pub fn begin_epoch(&mut self) {
        (self.resumes_at, self.fastest, self.flowed_bytes) = (Slot(0), None, 0);
    }

    pub fn begin_rotation(&mut self) {
        self.cuts.clear();
    }

    pub fn note_batch_before_restart(&mut self, slot: Slot) {
        self.resumes_at = self.resumes_at.max(slot + 1);
    }

    pub fn note_decided(&mut self, now: Time, slot: Slot, bytes: u64) {
        if let Some((cut_at, _)) = self.cuts.get(&slot) {
            let took = now.saturating_sub(*cut_at);
            let fastest = self.fastest.map_or(took, |fastest| fastest.min(took));
            self.fastest = Some(fastest);
            let has_flowed = took <= (fastest * CONGESTED_FACTOR).max(HARMLESS_DELAY);
            self.flowed_bytes = if has_flowed { self.flowed_bytes.max(bytes) } else { 0 };
        }
    }

    /// Forgets the batches before `next`, and gives their requests.
    pub fn retire_cuts(&mut self, next: Slot) -> impl Iterator<Item = RequestId> {
        self.cuts.extract_if(..next, |_, _| true).flat_map(|(_, (_, ids))| ids)
    }

    /// Whether the batches in flight are only on their way, and not in a queue.
    fn flows(&self, now: Time) -> bool {
        let earliest = self.cuts.values().next().map(|(cut_at, _)| now.saturating_sub(*cut_at));
        earliest.zip(self.fastest).is_none_or(|(waited, fastest)| waited <= fastest * CONGESTED_FACTOR)
    }
}

/// Why a leader proposes for a slot now.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Occasion {
    FullBatch,
    /// Another leader's batch waits behind this slot.
    LaterBatch,
    BatchTimer,
    Overdue,
    /// Slots are being run. That is no reason to make more blocks, so the batch is empty.
    Run,
}

impl Replica {
    /// Proposes the batch of an [`Output::Cut`]. The body's write must precede this call's records. An empty summary
    /// gives up the batch, and its requests return to the queue.
    pub fn propose(&mut self, cut: Cut, summary: Summary) {
        let claim = Claim { slot: cut.slot, epoch: cut.epoch, digest: summary.digest() };
        if !self.may_vote(claim.epoch, claim.slot) {
            return;
        }
        self.accept(claim.slot, summary.clone(), true);
        if let Some(vote) = self.sign_vote(claim, true) {
            self.broadcast(Message::Propose { summary, vote });
        }
    }

    /// How long this node has held the oldest of these requests.
    pub fn longest_wait(&self, ids: &[RequestId]) -> Duration {
        let earliest = ids.iter().filter_map(|id| self.queue.arrival(id)).min();
        self.now.saturating_sub(earliest.unwrap_or(self.now))
    }

    /// How far past the first undelivered slot a leader proposes.
    pub(super) fn pipeline(&self) -> u64 {
        (PIPELINE_ROUNDS * self.config.round()).max(PIPELINE_SLOTS)
    }

    /// The batches that this node has accepted for the slots of the pipeline.
    pub(super) fn open_batches(&self) -> impl Iterator<Item = Summary> {
        let open = self.slots.range(self.next..self.next + self.pipeline());
        open.filter_map(|(_, state)| state.summary(state.accepted?.digest))
    }

    pub(super) fn cut_batches(&mut self) {
        self.pace.wake_at = None;
        // Whatever an earlier rotation or epoch proposed from these buckets must be delivered first.
        let rotation = self.rotation();
        if !self.votes_now() || self.closed || self.next < rotation.start.max(self.stable.slot()) {
            return;
        }
        // A long link takes more than one pipeline to fill.
        let depth = if self.pace.flows(self.now) && self.pace.fastest.is_some() { 2 } else { 1 };
        let end = (self.next + depth * self.pipeline()).min(rotation.end).min(self.high_watermark());
        let mine = |slot: &Slot| self.config.leader_of_slot(*slot, &self.params) == Some(self.me);
        let Some(first) = self.next.until(end).find(mine) else { return };
        for slot in first.until(end).step_by(self.config.round() as usize) {
            let proposed =
                self.slots.get(&slot).is_some_and(|state| state.accepted.is_some() || state.decided.is_some());
            if proposed || self.pace.cuts.contains_key(&slot) {
                continue;
            }
            let Some(occasion) = self.occasion_to_cut(slot, first) else {
                let due = self.timer.due(self.queue.line(), self.rest());
                self.pace.wake_at = Some(due).filter(|&due| self.has_requests() && due > self.now);
                return;
            };
            let takes_requests = occasion != Occasion::Run && self.has_requests();
            let ids =
                if takes_requests { self.queue.cut(self.params.batch_count, self.most_bytes()) } else { Vec::new() };
            tracing::trace!(slot = slot.0, ?occasion, requests = ids.len(), "Cuts a batch");
            let cut = Cut { epoch: self.config.epoch, slot };
            if ids.is_empty() {
                self.propose(cut, Summary::empty());
            } else {
                match occasion {
                    Occasion::FullBatch => self.timer.restart(self.now, self.rest()),
                    _ => self.start_timer(ids.len()),
                }
                self.pace.cuts.insert(slot, (self.now, ids.clone()));
                self.outputs.push(Output::Cut(cut, ids));
            }
        }
    }

    /// A lone leader may have to send its batch to every other node, and a wide epoch would wait for that. So where
    /// one may soon be needed, a batch is at most twice the largest that has flowed, and small again if one has not.
    fn most_bytes(&self) -> u64 {
        let full = self.params.batch_bytes;
        let has_long_links = self.yardstick.best_round_trip > HARMLESS_DELAY;
        if self.is_overloaded() || (has_long_links && self.risks_a_jam()) {
            self.pace.flowed_bytes.saturating_mul(2).clamp(full / CAUTIOUS_PARTS, full)
        } else {
            full
        }
    }

    fn has_requests(&self) -> bool {
        self.next >= self.pace.resumes_at && self.queue.has_some()
    }

    /// `first` is this node's first undelivered slot.
    fn occasion_to_cut(&self, slot: Slot, first: Slot) -> Option<Occasion> {
        let is_run = self.demand.is_urgent(slot) || (slot == first && slot < self.demand.shared());
        // A partial batch waits for earlier ones, so batches grow with the load. A lone leader's need not, or a long
        // link would slow the timer.
        let is_next_batch = slot == first
            || (self.config.is_lone() && self.pace.flows(self.now))
            || (self.pace.cuts.len() < PARTIAL_BATCHES_UNDER_WAY && self.is_last_cut_far_ahead());
        let is_full = self.has_requests() && self.queue.has_full_batch(&self.params);
        // A leader that learns of decisions late must still fill the slots that others wait for, or it is blamed.
        if slot >= (self.next + self.pipeline()).max(self.needed()) && !is_full {
            None
        } else if self.is_overloaded() && !self.pace.cuts.is_empty() {
            // Whatever it takes on now would stay on its own link, when the others could share it.
            None
        } else if is_full {
            Some(Occasion::FullBatch)
        } else if slot < self.needed() {
            Some(Occasion::LaterBatch)
        } else if self.has_requests() && (is_next_batch || is_run) && self.timer_lets_go() {
            Some(Occasion::BatchTimer)
        } else if self.has_requests() && is_next_batch && self.has_overdue() {
            Some(Occasion::Overdue)
        } else {
            is_run.then_some(Occasion::Run)
        }
    }

    /// On full links a batch would only queue behind the last, and each slot costs votes and brings a rotation nearer.
    /// The yardstick shows how long those queues are.
    fn is_last_cut_far_ahead(&self) -> bool {
        let spacing = self.yardstick.round_trip.min(self.params.epoch_timeout / SPACING_PARTS);
        let last = self.pace.cuts.values().next_back().filter(|_| !self.config.is_lone() && self.is_loaded());
        last.is_none_or(|(cut_at, _)| self.now >= *cut_at + spacing)
    }

    /// Among several leaders, a batch that went early would make the others cut theirs. In a burst, it would fill a lone
    /// leader's link sooner, before the others can share the work.
    fn timer_lets_go(&self) -> bool {
        let (line, length) = (self.queue.line(), self.rest());
        let may_be_early = self.config.is_lone() && !self.risks_a_jam();
        self.now >= self.timer.due(line, length) || (may_be_early && self.timer.lets_go_early(line, length))
    }

    /// Notes a partial batch of this node's, or any batch of another that leads alone.
    pub(super) fn start_timer(&mut self, requests: usize) {
        if self.config.is_lone() {
            self.timer.run_on(self.now, self.rest(), requests);
        } else {
            self.timer.restart(self.now, self.rest());
        }
    }

    /// The length of the batch timer.
    pub(super) fn rest(&self) -> Duration {
        let least = if self.config.is_lone() {
            BLOCK_INTERVAL_PER_NODE * self.params.committee.size() as u32
        } else {
            BLOCK_INTERVAL * self.config.round() as u32
        };
        least.min(self.params.epoch_timeout / 4).max(self.params.batch_timer)
    }
}
