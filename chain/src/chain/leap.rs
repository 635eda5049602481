//! Getting past blocks that the others have pruned: from landmark to landmark, and then back over the request ids that
//! a voter must remember. Whatever is taken has come alike from f+1 contacts.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bytes::Bytes;
use fabric_protos::{Digest, sha256_of_parts};
use ledger::BlockIds;
use mir::{Refused, Time, require};

use super::Chain;
use super::gossip::Heard;
use super::pipeline::Unsynced;
use crate::era::BlockId;
use crate::interface::KeyId;
use crate::landmark::{Landmark, PAGE_IDS};
use crate::message::{Message, Question};
use crate::rules::Rules;
use crate::seal::slot_of;
use crate::seen::Seen;

/// A late answer still counts, for as long as the question is the same.
const ROUND: Duration = Duration::from_secs(2);

/// A chase goes on for as long as the node gains this many blocks on the others' floor in each lap.
const CHASE_LAP: Duration = Duration::from_secs(60);
const LEAST_GAIN: u64 = 1000;

/// Fetching blocks that most nodes have pruned, from those that have not.
#[derive(Clone, Copy)]
pub(super) struct Chase {
    /// When this lap began, and how far the others' floor was ahead then.
    since: Time,
    gap: u64,
    is_lost: bool,
}

/// One question, put to the contacts until enough of them agree.
#[derive(Default)]
pub(super) struct Canvass {
    question: Option<Question>,
    /// Those that have been asked and have not answered. Nothing else is looked at.
    awaited: BTreeSet<KeyId>,
    answers: BTreeMap<KeyId, Digest>,
    next_round: Time,
    /// Rounds without agreement, since there was last nothing to ask. After one, all contacts are asked at once.
    failures: u32,
}

impl Canvass {
    pub fn deadline(&self) -> Option<Time> {
        self.question.map(|_| self.next_round)
    }

    /// Counts an answer, and tells how many are like it.
    fn tally(&mut self, from: KeyId, digest: Digest) -> usize {
        self.answers.insert(from, digest);
        self.answers.values().filter(|other| **other == digest).count()
    }
}

impl Chain {
    /// Whether this node's next block is out of reach. A leap is for good, so a node that keeps everything makes one
    /// only if no other can have that block, or its chase is lost.
    pub(super) fn must_leap(&self) -> bool {
        let next = self.pipeline.sealed_height();
        let lacks_it = |heard: &Heard| heard.height <= next || heard.holdings.is_some_and(|it| it.floor > next);
        let is_gone =
            || self.gossip.heard().filter(|(_, heard)| lacks_it(heard)).count() == self.gossip.contacts().count();
        self.era.is_some()
            && self.common_floor() > next
            && (self.options.retention.prunes() || self.chase.is_some_and(|chase| chase.is_lost) || is_gone())
    }

    /// A node that has kept everything may be down for good, or faulty and hand out one block at a time.
    fn judge_chase(&mut self) {
        let (now, gap) = (self.now, self.common_floor().saturating_sub(self.pipeline.sealed_height()));
        self.chase = match self.chase {
            _ if gap == 0 => None,
            Some(chase) if chase.is_lost || now < chase.since + CHASE_LAP => Some(chase),
            earlier => Some(Chase {
                since: now,
                gap,
                is_lost: earlier.is_some_and(|it| it.gap.saturating_sub(gap) < LEAST_GAIN),
            }),
        };
    }

    fn open_question(&self) -> Option<Question> {
        let Some(era) = self.era.as_ref().filter(|_| self.must_leap()) else {
            return self.seen.lack().map(|(ids, end)| Question::Ids { end, wanted: ids.min(PAGE_IDS) as u32 });
        };
        // Floors move, and some are lies. So after each failure this node settles for half as many blocks.
        let (floor, newest) = (self.common_floor(), self.cluster_height().saturating_sub(1));
        let halvings = self.canvass.failures.saturating_sub(1).min(u64::BITS - 1);
        let target = floor.max(newest - (newest.saturating_sub(floor) >> halvings));
        Some(Question::Landmark { after_config: era.last_config, target })
    }

    pub(super) fn canvass(&mut self) {
        self.judge_chase();
        if self.canvass.question.is_some() && self.now < self.canvass.next_round {
            return;
        }
        let earlier = self.canvass.question.take();
        self.canvass.failures += u32::from(earlier.is_some());
        let Some(question) = self.open_question() else { return self.canvass = Canvass::default() };
        if self.pipeline.is_changing_era() {
            return;
        }
        if earlier != Some(question) {
            self.canvass.answers.clear();
        }
        let able = self.gossip.heard().filter(|(_, heard)| heard.holdings.is_some()).map(|(key, _)| key);
        let to: Vec<_> = able.take(if self.canvass.failures == 0 { self.faults() + 1 } else { usize::MAX }).collect();
        (self.canvass.question, self.canvass.next_round) = (Some(question), self.now + ROUND);
        self.canvass.awaited = to.iter().copied().collect();
        to.into_iter().for_each(|contact| self.send(contact, Message::Question(question)));
    }

    pub(super) fn on_answer(
        &mut self,
        from: KeyId,
        question: Question,
        origin: Option<BlockId>,
        parts: &[Bytes],
    ) -> Result<(), Refused> {
        require(self.canvass.question == Some(question) && self.canvass.awaited.remove(&from), "it was not asked for")?;
        let faults = self.faults();
        match question {
            Question::Landmark { after_config, target } => {
                let era =
                    self.era.as_ref().filter(|era| era.last_config == after_config).ok_or("the config has changed")?;
                let landmark = Landmark::check(era, target, origin, parts)?;
                if self.canvass.tally(from, landmark.digest()) > faults {
                    self.canvass.question = None;
                    self.leap(landmark);
                }
            }
            Question::Ids { end, .. } => {
                let ids = parts.first().and_then(|part| BlockIds::decode(part));
                let ids =
                    ids.filter(|ids| ids.first() < end && ids.end() == end).ok_or("the sender has no such ids")?;
                if self.canvass.tally(from, sha256_of_parts(&parts[..1])) > faults {
                    self.canvass.question = None;
                    self.remember(ids);
                }
            }
        }
        Ok(())
    }

    fn leap(&mut self, Landmark { id, origin, sealed, config }: Landmark) {
        let is_ahead = self.pipeline.unsynced.is_empty() && id.number >= self.pipeline.height();
        if !is_ahead || !self.must_leap() || !self.agrees_with_join_block(id) {
            return;
        }
        tracing::info!(from = self.pipeline.height(), to = id.number, "Skips blocks that the other nodes have pruned");
        self.counters.leaps += 1;
        self.suspend_replica();
        self.pipeline.unsealed.clear();
        self.seen = Seen::new(self.options.scale.remembered, id.number);
        self.seen.extend(&sealed.ids);
        self.pruning.floor = id.number;
        self.store.leap(origin);
        let rules = config.map(|(body, envelope, config)| {
            self.store.add_body(body, vec![envelope]);
            Rules::new(config, self.rules().host().clone())
        });
        let (slot, ids) = (slot_of(&sealed), sealed.ids.clone());
        self.pipeline.unsynced.push_back(Unsynced { id, slot, ids, rules, leap: Some(origin) });
        self.store.add_block(sealed, self.rules().host().unix_time());
    }

    fn remember(&mut self, older: BlockIds) {
        if self.seen.lack().is_none_or(|(_, end)| end != older.end()) {
            return;
        }
        self.seen.prepend(&older);
        let acknowledged: Vec<_> = older.ids().iter().copied().filter(|id| self.intake.contains(id)).collect();
        acknowledged.iter().for_each(|id| self.intake.remove(id, &mut self.actions));
        self.store.remember(older);
    }
}
