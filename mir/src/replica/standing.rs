//! Whether a node may vote. It begins each era not knowing if it has voted in it before, and has two ways on:
//!
//! - A quorum vouches that this is its first incarnation. It has then cast no vote, and may at once.
//! - It keeps silent until all that an earlier incarnation can have said is behind a stable checkpoint.

use std::collections::BTreeMap;

use super::{Output, Replica};
use crate::message::{Message, Record, Standing};
use crate::notice::{Refused, require};
use crate::proof::Vote;
use crate::roll::{Roll, Witness, is_in_core};
use crate::tail::Tail;
use crate::types::{NodeId, Slot};

/// What the others have said.
#[derive(Default)]
pub(super) struct Inquiry {
    /// Each one's newest roll; `None` from a release that keeps none.
    rolls: BTreeMap<NodeId, Option<Roll>>,
    /// Each one's stable checkpoint when it first answered this incarnation.
    answers: BTreeMap<NodeId, Slot>,
    /// This node's own roll has changed, and is neither logged nor shown yet.
    has_news: bool,
    is_unreviewed: bool,
}

impl Replica {
    pub(super) fn standing_record(&self) -> Record {
        Record::Standing(self.standing, Tail(Some(self.roll.clone())))
    }

    /// Whether some node may be waiting for the rolls. It needs the others to know each other, too.
    pub(super) fn anyone_abstains(&self) -> bool {
        self.params.committee.nodes().any(|node| self.abstains(node) && !self.is_silent(node))
    }

    pub(super) fn testify(&mut self, to: NodeId) {
        self.log_roll();
        let theirs = self.inquiry.rolls.get(&to).and_then(Option::as_ref);
        let answers = theirs.map(Roll::own).filter(|_| self.standing == Standing::Voting);
        let witness = Witness { roll: self.roll.clone(), answers, stable: self.stable.slot() };
        self.send(to, Message::Testimony(self.roster[to].newest_vote.clone(), Tail(Some(Box::new(witness)))));
    }

    /// Logs the roll and shows it to everyone, if it has changed.
    fn log_roll(&mut self) {
        if std::mem::take(&mut self.inquiry.has_news) {
            self.record(self.standing_record());
            let me = self.me;
            self.params.committee.nodes().filter(|&node| node != me).for_each(|node| self.testify(node));
        }
    }

    pub(super) fn on_testimony(
        &mut self,
        from: NodeId,
        vote: Option<Vote>,
        witness: Option<Box<Witness>>,
    ) -> Result<(), Refused> {
        require(from != self.me, "a node cannot testify for itself")?;
        require(witness.as_ref().is_none_or(|it| it.roll.is_of(self.params.committee)), "the roll names a stranger")?;
        let answer = match &witness {
            Some(witness) => (witness.answers == Some(self.roll.own())).then_some(witness.stable),
            None => self.roster[from].status.filter(|it| it.standing == Standing::Voting).map(|status| status.stable),
        };
        if let Some(stable) = answer {
            self.inquiry.answers.entry(from).or_insert(stable);
        }
        let roll = witness.map(|witness| witness.roll);
        self.inquiry.has_news |= roll.as_ref().is_some_and(|roll| self.roll.note(from, roll.own()));
        self.inquiry.rolls.insert(from, roll);
        let is_in_doubt = self.standing != Standing::Voting && !self.roll.is_closed();
        if is_in_doubt && vote.is_some_and(|vote| vote.is_by(self.me, &*self.keys)) {
            self.roll.close();
            self.inquiry.has_news = true;
        }
        self.inquiry.is_unreviewed = true;
        Ok(())
    }

    /// Acts on all the testimony since the last poll at once.
    pub(super) fn weigh_testimony(&mut self) {
        self.log_roll();
        if std::mem::take(&mut self.inquiry.is_unreviewed) {
            self.review_standing();
        }
    }

    pub(super) fn review_standing(&mut self) {
        match self.standing {
            Standing::Voting => return,
            _ if self.is_first_incarnation() => self.standing = Standing::Voting,
            Standing::Asking if self.is_doubted() && self.knows_how_far_others_are() => {
                tracing::warn!(
                    "This node may have voted before and lost its vote log. It follows the chain, and votes again \
                     shortly. If there is no quorum without it, start it once with Mir.ForceVote"
                );
                self.standing = Standing::Muted(self.stable.slot() + self.params.silence());
            }
            Standing::Muted(until) if self.stable.slot() >= until => {
                tracing::info!("This node votes again");
                self.roll.close();
                self.standing = Standing::Voting;
            }
            _ => return,
        }
        self.record(self.standing_record());
        self.outputs.push(Output::Heartbeat);
        self.weigh_wishes();
        self.resume_voting();
    }

    fn is_first_incarnation(&self) -> bool {
        let others = self.inquiry.rolls.iter().map(|(&node, roll)| (node, roll.as_ref()));
        let members = [(self.me, Some(&self.roll))].into_iter().chain(others).collect();
        !self.roll.is_closed() && is_in_core(self.me, members, self.params.committee)
    }

    fn is_doubted(&self) -> bool {
        let rules_out = |roll: &Roll| roll.rules_out(self.me, self.roll.own());
        self.roll.is_closed() || self.inquiry.rolls.values().flatten().any(rules_out)
    }

    /// A node that lies about its checkpoint is simply not counted: this node takes checkpoints only with proof.
    fn knows_how_far_others_are(&self) -> bool {
        let reached = self.inquiry.answers.values().filter(|&&stable| stable <= self.stable.slot());
        reached.count() + 1 >= self.params.committee.quorum()
    }
}
