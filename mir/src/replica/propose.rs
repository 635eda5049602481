//! When a leader cuts a batch.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::time::Duration;

use super::{Cut, Output, Replica};
use crate::message::Message;
use crate::proof::Claim;
use crate::summary::Summary;
use crate::types::{Epoch, RequestId, Slot, Time};
use crate::yardstick::Samples;

/// How many rounds of slots may be undelivered at once. More would fill a longer link, but a request that is in
/// the pipeline no longer yields to another client's.
const PIPELINE_ROUNDS: u64 = 8;
/// A lone leader needs this many slots in flight to fill a wide-area link.
const PIPELINE_SLOTS: u64 = 32;
/// Peers pay for each block, so at moderate load the leaders together cut partial batches at about this interval.
const BLOCK_INTERVAL: Duration = Duration::from_millis(25);
/// Slow commits show busy nodes, which gain from larger batches. They stretch the interval at most twofold, and a
/// leader's wait to at most this.
const LONGEST_STRETCH: Duration = Duration::from_millis(200);
/// This many blocks in this time are too many for peers, however few requests each leader has.
const CROWD: (usize, Duration) = (16, Duration::from_millis(250));

#[derive(Default)]
pub(super) struct Pace {
    /// When the batch timer will let a partial batch go.
    wake_at: Option<Time>,
    /// This node's undelivered batches: when each was cut, and its requests.
    cuts: BTreeMap<Slot, (Time, Vec<RequestId>)>,
    /// Batches proposed before a restart lie before this slot. Their requests are back in the queue, and must not
    /// be proposed a second time.
    resumes_at: Slot,
    /// No partial batch is cut before this time, unless another leader's batch forces it.
    rests_until: Time,
    /// When the last few batches with requests were delivered.
    blocks: VecDeque<Time>,
    /// How long this node's own batches take to be decided.
    commits: Samples,
    /// The epoch and the rotation for which the queue is lined up.
    buckets: Option<(Epoch, Slot)>,
}

impl Pace {
    pub fn deadline(&self) -> Option<Time> {
        self.wake_at
    }

    pub fn begin_epoch(&mut self) {
        self.resumes_at = Slot(0);
    }

    pub fn note_batch_before_restart(&mut self, slot: Slot) {
        self.resumes_at = self.resumes_at.max(slot + 1);
    }

    pub fn note_decided(&mut self, now: Time, slot: Slot) {
        if let Some((cut_at, _)) = self.cuts.get(&slot) {
            self.commits.add(now.saturating_sub(*cut_at));
        }
    }

    pub fn note_block(&mut self, now: Time) {
        self.blocks.truncate(CROWD.0 - 1);
        self.blocks.push_front(now);
    }

    /// Forgets the batches before `next`, and gives their requests.
    pub fn retire_cuts(&mut self, next: Slot) -> impl Iterator<Item = RequestId> {
        self.cuts.extract_if(..next, |_, _| true).flat_map(|(_, (_, ids))| ids)
    }

    fn is_crowded(&self, now: Time) -> bool {
        self.blocks.get(CROWD.0 - 1).is_some_and(|&at| now.saturating_sub(at) < CROWD.1)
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

    /// How far past the first undelivered slot a leader proposes.
    pub(super) fn pipeline(&self) -> u64 {
        (PIPELINE_ROUNDS * self.config.round()).max(PIPELINE_SLOTS)
    }

    /// The rotation that the first undelivered slot is in.
    pub(super) fn rotation(&self) -> Range<Slot> {
        self.config.rotation(self.next, &self.params)
    }

    /// Hands the queue this node's new buckets, and with that resurrects what it cut for an epoch that is over.
    pub(super) fn follow_buckets(&mut self) {
        let buckets = Some((self.config.epoch, self.rotation().start));
        if self.pace.buckets != buckets {
            self.pace.buckets = buckets;
            self.pace.cuts.clear();
            self.queue.reassign(|id| self.config.leader_of_request(id, self.next, &self.params) == self.me);
            self.outputs.push(Output::Rotated);
        }
    }

    pub(super) fn cut_batches(&mut self) {
        self.pace.wake_at = None;
        // Whatever an earlier rotation or epoch proposed from these buckets must be delivered first.
        let rotation = self.rotation();
        if !self.votes_now() || self.closed || self.next < rotation.start.max(self.stable.slot()) {
            return;
        }
        let end = (self.next + self.pipeline()).min(rotation.end).min(self.high_watermark());
        let mine = |slot: &Slot| self.config.leader_of_slot(*slot, &self.params) == Some(self.me);
        let Some(first) = self.next.until(end).find(mine) else { return };
        for slot in first.until(end).step_by(self.config.round() as usize) {
            let proposed =
                self.slots.get(&slot).is_some_and(|state| state.accepted.is_some() || state.decided.is_some());
            if proposed || self.pace.cuts.contains_key(&slot) {
                continue;
            }
            let Some(occasion) = self.occasion_to_cut(slot, first) else {
                let rests_until = self.pace.rests_until;
                self.pace.wake_at = Some(rests_until).filter(|&until| self.has_requests() && until > self.now);
                return;
            };
            let takes_requests = occasion != Occasion::Run && self.has_requests();
            let ids = if takes_requests { self.queue.cut(&self.params) } else { Vec::new() };
            tracing::trace!(slot = slot.0, ?occasion, requests = ids.len(), "Cuts a batch");
            let cut = Cut { epoch: self.config.epoch, slot };
            if ids.is_empty() {
                self.propose(cut, Summary::empty());
            } else {
                self.pace.rests_until = self.now.saturating_add(self.rest_after(ids.len()));
                self.pace.cuts.insert(slot, (self.now, ids.clone()));
                self.outputs.push(Output::Cut(cut, ids));
            }
        }
    }

    fn has_requests(&self) -> bool {
        self.next >= self.pace.resumes_at && self.queue.has_some()
    }

    /// `first` is this node's first undelivered slot.
    fn occasion_to_cut(&self, slot: Slot, first: Slot) -> Option<Occasion> {
        let is_run = self.demand.is_urgent(slot) || (slot == first && slot < self.demand.shared());
        // A partial batch waits for the one before it, so batches grow with the load. Empty slots that nobody wants
        // delivered, left over from a run, must not be waited for.
        let is_next_batch = slot == first || (self.pace.cuts.is_empty() && first >= self.wanted());
        if self.has_requests() && self.queue.has_full_batch(&self.params) {
            Some(Occasion::FullBatch)
        } else if slot < self.needed() {
            Some(Occasion::LaterBatch)
        } else if self.has_requests() && (is_next_batch || is_run) && self.now >= self.pace.rests_until {
            Some(Occasion::BatchTimer)
        } else if self.has_requests() && is_next_batch && self.overdue().next().is_some() {
            Some(Occasion::Overdue)
        } else {
            is_run.then_some(Occasion::Run)
        }
    }

    /// The batch timer; or longer, if there are many leaders and the load is enough to fill the wait.
    fn rest_after(&self, requests: usize) -> Duration {
        let leaders = self.config.leaders.len();
        let blocks = if self.pace.is_crowded(self.now) { leaders } else { leaders.min(requests) } as u32;
        let stretched = (self.pace.commits.median().min(2 * BLOCK_INTERVAL) * blocks).min(LONGEST_STRETCH);
        (BLOCK_INTERVAL * blocks).max(stretched).min(self.params.epoch_timeout / 4).max(self.params.batch_timer)
    }
}
