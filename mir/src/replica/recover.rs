//! Restarting from the vote log.

use super::Replica;
use crate::message::{Record, Standing};
use crate::slot::Accepted;
use crate::summary::Summary;
use crate::tail::Tail;
use crate::types::{Epoch, Slot};

impl Replica {
    /// The records that make up this node's promises as they stand.
    pub fn snapshot(&self) -> Vec<Record> {
        let mut records = vec![Record::Stable(self.stable.clone()), Record::Entered(self.config.clone())];
        records.extend(self.change.records());
        for (&slot, state) in self.slots.range(self.stable.slot()..) {
            if let Some(vote) = &state.own_vote {
                records.extend(state.summaries.iter().map(|summary| Record::Summary(slot, summary.clone())));
                records.push(Record::Voted(vote.clone()));
            }
            records.extend(state.certificate.clone().map(Record::Prepared));
        }
        records.push(self.standing_record());
        records
    }

    pub(super) fn recover(&mut self, log: Vec<Record>) {
        log.into_iter().for_each(|record| self.replay(record));
        self.prune();
        for slot in self.slots.keys().copied().collect::<Vec<_>>() {
            self.restore(slot);
        }
        if self.config.epoch > Epoch(0) && !self.config.is_lone() {
            self.load.assume_high(self.now);
        }
        self.resume_epoch_change();
        self.follow_buckets();
        self.review_standing();
        self.resume_voting();
    }

    /// A crash can leave the start of a snapshot behind the records that it was to replace, so nothing goes back.
    fn replay(&mut self, record: Record) {
        match record {
            Record::Standing(standing, Tail(roll)) => {
                self.standing = standing;
                match roll {
                    Some(roll) => self.roll = roll,
                    // A release that kept no roll was muted only by the sight of its own vote.
                    None if matches!(standing, Standing::Muted(_)) => self.roll.close(),
                    None => {}
                }
            }
            Record::Stable(stable) if stable.slot() > self.stable.slot() => self.stable = stable,
            Record::Entered(config) if config.epoch > self.config.epoch && config.is_well_formed(&self.params) => {
                self.adopt(config);
            }
            Record::Stable(_) | Record::Entered(_) => {}
            Record::Left(epoch) => self.change.note_left(epoch),
            Record::Echoed(config) => self.change.note_echoed(config),
            Record::Summary(slot, summary) => self.slots.entry(slot).or_default().keep(summary),
            Record::Voted(vote) => {
                let state = self.slots.entry(vote.claim.slot).or_default();
                state.own_vote = Some(vote);
            }
            Record::Prepared(certificate) => {
                let state = self.slots.entry(certificate.claim.slot).or_default();
                state.certificate = Some(certificate);
            }
        }
    }

    /// Counts this node's logged votes again, and pins the slot to the batch that it voted for.
    fn restore(&mut self, slot: Slot) {
        let Some(state) = self.slots.get_mut(&slot) else { return };
        if let Some(certificate) = state.certificate.clone() {
            state.add_commit(self.me, certificate.claim);
            for (node, vote) in certificate.votes().filter(|(node, _)| self.params.committee.contains(*node)) {
                self.roster[node].note_vote(&vote);
                state.add_vote(node, vote, true);
            }
        }
        if let Some(vote) = state.own_vote_in(self.config.epoch).cloned() {
            // A vote without "checked" is put to the caller again, which may have to stand in.
            state.accepted = Some(Accepted { digest: vote.claim.digest, announced: vote.checked });
            let has_requests = vote.claim.digest != Summary::empty().digest();
            state.add_vote(self.me, vote, true);
            if has_requests {
                self.demand.note_batch(slot);
                if self.config.leader_of_slot(slot, &self.params) == Some(self.me) {
                    self.pace.note_batch_before_restart(slot);
                }
            }
        }
        self.try_decide(slot);
    }
}
