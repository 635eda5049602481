//! Restarting from the vote log, and starting without one.

use std::collections::BTreeSet;

use super::{Output, Replica};
use crate::message::{Record, Standing};
use crate::proof::Vote;
use crate::slot::Accepted;
use crate::types::{NodeId, Slot};

/// What the others have said to a node that is [`Standing::Asking`].
#[derive(Default)]
pub(super) struct Inquiry {
    answered: BTreeSet<NodeId>,
    /// The highest slot for which one of them showed this node's own signature.
    proven: Option<Slot>,
}

impl Replica {
    /// The records that make up this node's promises as they stand.
    pub fn snapshot(&self) -> Vec<Record> {
        let mut records = vec![Record::Stable(self.stable.clone()), Record::Entered(self.config.clone())];
        records.push(Record::Left(self.change.left));
        records.extend(self.change.echoed.clone().map(Record::Echoed));
        for (&slot, state) in self.slots.range(self.stable.slot()..) {
            if let Some(vote) = &state.own_vote {
                records.extend(state.summaries.iter().map(|summary| Record::Summary(slot, summary.clone())));
                records.push(Record::Voted(vote.clone()));
            }
            records.extend(state.certificate.clone().map(Record::Prepared));
        }
        records.push(Record::Standing(self.standing));
        records
    }

    pub(super) fn recover(&mut self, log: Vec<Record>) {
        log.into_iter().for_each(|record| self.replay(record));
        self.prune();
        self.roster[self.me].wish = self.change.left;
        self.change.echoes.extend(self.change.echoed.clone().map(|config| (self.me, config)));
        self.change.readies.insert(self.me, self.config.clone());
        for slot in self.slots.keys().copied().collect::<Vec<_>>() {
            self.restore(slot);
        }
        if !self.is_active() && self.change.left == self.target {
            self.send_epoch_change();
        }
        if let Some(echoed) = self.change.echoed.clone() {
            self.on_echo(self.me, echoed);
        }
        self.follow_buckets();
        self.review_standing();
        self.resume_voting();
    }

    /// A crash can leave the start of a snapshot behind the records that it was to replace, so nothing goes back.
    fn replay(&mut self, record: Record) {
        match record {
            Record::Standing(standing) => self.standing = standing,
            Record::Stable(stable) if stable.slot() > self.stable.slot() => self.stable = stable,
            Record::Entered(config) if config.epoch > self.config.epoch && config.is_well_formed(&self.params) => {
                self.adopt(config);
            }
            Record::Stable(_) | Record::Entered(_) => {}
            Record::Left(epoch) => {
                self.change.left = self.change.left.max(epoch);
                self.target = self.target.max(epoch);
            }
            Record::Echoed(config) => {
                self.target = self.target.max(config.epoch);
                self.change.echoed = Some(config);
            }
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
            state.accepted = Some(Accepted { digest: vote.claim.digest, at: self.now, announced: vote.checked });
            state.add_vote(self.me, vote, true);
            self.note_accepted(slot);
            if self.config.leader_of_slot(slot, &self.params) == Some(self.me) {
                self.pace.resumes_at = slot + 1;
            }
        }
        self.try_decide(slot);
    }

    pub(super) fn on_testimony(&mut self, from: NodeId, vote: Option<Vote>) {
        if self.standing == Standing::Asking && from != self.me {
            let own = vote.filter(|vote| vote.is_by(self.me, &*self.keys));
            self.inquiry.proven = self.inquiry.proven.max(own.map(|vote| vote.claim.slot));
            self.inquiry.answered.insert(from);
            self.review_standing();
        }
    }

    /// A wiped node cannot have voted more than a window past a vote of its own that is proven, give or take the
    /// votes that nobody received. Beyond that it has nothing to contradict.
    pub(super) fn review_standing(&mut self) {
        let standing = match self.standing {
            Standing::Asking if self.inquiry.answered.len() + 1 >= self.params.committee.quorum() => {
                self.inquiry.proven.map_or(Standing::Voting, |slot| Standing::Muted(slot + self.params.window()))
            }
            Standing::Muted(until) if self.stable.slot() >= until => Standing::Voting,
            _ => return,
        };
        match (self.standing, standing) {
            (_, Standing::Muted(_)) => tracing::warn!(
                "This node has voted before and lost its vote log. It follows the chain, and votes again shortly. If \
                 there is no quorum without it, start it once with Mir.ForceVote"
            ),
            (Standing::Muted(_), _) => tracing::info!("This node votes again"),
            _ => {}
        }
        self.standing = standing;
        self.record(Record::Standing(standing));
        self.outputs.push(Output::Heartbeat);
        self.review_standing();
        self.weigh_wishes();
        self.resume_voting();
    }
}
