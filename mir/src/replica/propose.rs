//! When a leader cuts a batch.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use super::{Cut, Output, Replica};
use crate::message::{Message, Standing};
use crate::proof::Claim;
use crate::slot::Accepted;
use crate::summary::Summary;
use crate::types::{Epoch, RequestId, Slot, Time};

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
    /// Some leader has proposed for this slot, so the earlier ones must be filled.
    pub latest: Option<Slot>,
    /// When the batch timer will let a partial batch go.
    pub wake_at: Option<Time>,
    /// The requests of this node's undelivered batches.
    pub cuts: BTreeMap<Slot, Vec<RequestId>>,
    /// Batches proposed before a restart lie before this slot. Their requests are back in the queue, and must not
    /// be proposed a second time.
    pub resumes_at: Slot,
    /// No partial batch is cut before this time, unless another leader's proposal forces it.
    rests_until: Time,
    /// When the last few batches with requests were delivered.
    blocks: VecDeque<Time>,
    /// The epoch and the rotation for which the queue is lined up.
    buckets: Option<(Epoch, Slot)>,
}

impl Pace {
    pub fn note_block(&mut self, now: Time) {
        self.blocks.truncate(CROWD.0 - 1);
        self.blocks.push_front(now);
    }

    fn is_crowded(&self, now: Time) -> bool {
        self.blocks.get(CROWD.0 - 1).is_some_and(|&at| now.saturating_sub(at) < CROWD.1)
    }
}

impl Replica {
    /// Proposes the batch of an [`Output::Cut`]. The body's write must precede this call's records. An empty summary
    /// gives up the batch, and its requests return to the queue.
    pub fn propose(&mut self, cut: Cut, summary: Summary) {
        let claim = Claim { slot: cut.slot, epoch: cut.epoch, digest: summary.digest() };
        if !self.may_vote(claim.epoch, claim.slot) {
            return;
        }
        let state = self.slots.entry(claim.slot).or_default();
        state.accepted = Some(Accepted { digest: claim.digest, at: self.now, announced: true });
        state.keep(summary.clone());
        self.note_accepted(claim.slot);
        if let Some(vote) = self.sign_vote(claim, true) {
            self.broadcast(Message::Propose { summary, vote });
        }
    }

    /// How far past the first undelivered slot a leader proposes.
    pub(super) fn pipeline(&self) -> u64 {
        (PIPELINE_ROUNDS * self.config.round()).max(PIPELINE_SLOTS)
    }

    /// Hands the queue this node's new buckets, and with that resurrects what it cut for an epoch that is over.
    pub(super) fn follow_buckets(&mut self) {
        let buckets = Some((self.config.epoch, self.config.rotation(self.next, &self.params).start));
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
        let rotation = self.config.rotation(self.next, &self.params);
        if !self.votes_now() || self.closed || self.next < rotation.start.max(self.stable.slot()) {
            return;
        }
        let round = self.config.round();
        // A leader that has used its last slot of the rotation waits for the rotation to end, so end it.
        let needed = match self.pace.latest {
            Some(latest) if latest + round >= rotation.end => rotation.end,
            latest => latest.unwrap_or_default(),
        };
        let end = (self.next + self.pipeline()).min(rotation.end).min(self.high_watermark());
        let mine = |slot: &Slot| self.config.leader_of_slot(*slot, &self.params) == Some(self.me);
        let Some(first) = self.next.until(end).find(mine) else { return };
        for slot in first.until(end).step_by(round as usize) {
            let proposed =
                self.slots.get(&slot).is_some_and(|state| state.accepted.is_some() || state.decided.is_some());
            if proposed || self.pace.cuts.contains_key(&slot) {
                continue;
            }
            let resumed = self.next >= self.pace.resumes_at;
            let full = resumed && self.queue.has_full_batch(&self.params);
            let rushed = !self.queue.has_some() && self.awaits_muted();
            if !(slot < needed || full || rushed || (slot == first && (!resumed || self.partial_batch_is_due()))) {
                return;
            }
            let ids = if resumed { self.queue.cut(&self.params) } else { Vec::new() };
            let cut = Cut { epoch: self.config.epoch, slot };
            if ids.is_empty() {
                self.propose(cut, Summary::empty());
            } else {
                self.pace.rests_until = self.now.saturating_add(self.rest_after(ids.len()));
                self.pace.cuts.insert(slot, ids.clone());
                self.outputs.push(Output::Cut(cut, ids));
            }
        }
    }

    /// The batch timer; or longer, if there are many leaders and the load is enough to fill the wait.
    fn rest_after(&self, requests: usize) -> Duration {
        let leaders = self.config.leaders.len();
        let blocks = if self.pace.is_crowded(self.now) { leaders } else { leaders.min(requests) } as u32;
        let stretched = (self.timeout.usual_commit().min(2 * BLOCK_INTERVAL) * blocks).min(LONGEST_STRETCH);
        (BLOCK_INTERVAL * blocks).max(stretched).min(self.params.epoch_timeout / 4).max(self.params.batch_timer)
    }

    /// The timer runs from the previous batch, so a lone request goes at once and batches grow with the load.
    fn partial_batch_is_due(&mut self) -> bool {
        if self.needs_slots() || self.awaits_readmission() {
            return true;
        }
        let due = self.pace.rests_until;
        self.pace.wake_at = Some(due).filter(|&due| self.queue.has_some() && due > self.now);
        self.queue.has_some() && due <= self.now
    }

    /// Whether slots must pass even if they are empty: to rotate an overdue request's bucket, or for a wiped node.
    pub(super) fn needs_slots(&self) -> bool {
        self.overdue().next().is_some() || self.awaits_muted()
    }

    /// Until a wiped node may vote again, one more fault stops the channel. So its slots are run at full depth.
    fn awaits_muted(&self) -> bool {
        let muted = |standing| matches!(standing, Some(Standing::Muted(until)) if until > self.stable.slot());
        self.roster.iter().any(|(node, peer)| muted(peer.standing()) && !self.is_silent(node))
    }
}
