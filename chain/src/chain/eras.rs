//! Starting an era, and deciding whether and when this node votes in it.

use std::collections::BTreeSet;
use std::sync::Arc;

use channel_config::Consenter;
use mir::{NodeId, Record, Replica, Standing, Tail};

use super::Chain;
use crate::abilities::Abilities;
use crate::era::{BlockId, Era, own_key, own_vote_key, vote_keys};
use crate::host::Key;
use crate::interface::{Action, KeyId, Membership};
use crate::job::Task;
use crate::rules::Rules;
use crate::store::VoteLog;

/// What this node's past says about its fitness to vote.
pub(super) struct History {
    /// The join block and its config, until the ledger has reached it.
    pub join: Option<(BlockId, Arc<Rules>)>,
    /// The ledger is a stock orderer's, and another consenter's may be longer.
    pub taking_over: bool,
    /// The log of the last era in which this node took part, while no replica runs.
    pub vote_log: Option<VoteLog>,
    /// The ledger had this height before damage cut it back.
    pub proven_height: u64,
    /// The previous era's consenters. They may hold bodies that no other node has yet.
    pub removed: Vec<KeyId>,
    /// The consenters of all earlier eras. They may still have requests to hand over.
    pub former: BTreeSet<KeyId>,
    /// While onboarding: the consenters that are still in the era being replayed.
    pub stranded: BTreeSet<NodeId>,
    /// So many are that they may need this node's votes to get to its join block.
    pub is_needed: bool,
}

/// While onboarding, the join block says who the consenters are. Those of the era being replayed may be long gone,
/// and are dialed only if they need this node.
pub(super) fn membership(rules: &Arc<Rules>, era: Option<&Era>, history: &History) -> Arc<Membership> {
    let (config, me) = (rules.config(), own_key(rules));
    let replayed = era.map(|era| era.rules.config()).filter(|_| history.join.is_some());
    let stranded = era.filter(|_| history.is_needed);
    let others = |rules: &Rules| {
        let is_other = |it: &&Consenter| KeyId(it.vote_key.id()) != own_key(rules);
        rules.config().consenters().iter().filter(is_other).cloned().collect::<Vec<_>>()
    };
    let mut contacts = others(rules);
    for consenter in stranded.map(|era| others(&era.rules)).unwrap_or_default() {
        if contacts.iter().all(|contact| contact.vote_key != consenter.vote_key) {
            contacts.push(consenter);
        }
    }
    Arc::new(Membership {
        consenter: vote_keys(config).contains(&me),
        was_consenter: history.join.is_none() && history.former.contains(&me),
        onboarding: history.join.is_some(),
        rules: rules.clone(),
        contacts,
        configs: [config].into_iter().chain(replayed).cloned().collect(),
        known: [vote_keys(config), history.removed.clone(), stranded.map(|era| era.nodes.clone()).unwrap_or_default()]
            .concat(),
    })
}

impl Chain {
    /// Begins the era that follows a block on disk. `rules` is its config, if it is a config block.
    pub(super) fn begin_era(&mut self, origin: BlockId, rules: Option<Arc<Rules>>) {
        self.leave_era();
        let old = self.era.take();
        self.era = match (rules, old) {
            (Some(rules), old) => {
                tracing::info!(block = origin.number, sequence = rules.config().sequence(), "A new config is in force");
                self.history.removed = old.map(|old| old.nodes).unwrap_or_default();
                self.history.former.extend(&self.history.removed);
                Some(Era::new(origin, origin.number, rules))
            }
            (None, old) => old.map(|old| Era::new(origin, old.last_config, old.rules)),
        };
        (self.history.stranded, self.history.is_needed) = Default::default();
        self.history.join.take_if(|(join, _)| join.number <= origin.number);
        self.reconfigure();
    }

    /// Notes that a consenter's replica runs in this node's era.
    ///
    /// A join block may come from a faulty node, which alone has sealed the blocks before it. If this node is a
    /// consenter of their era too, the others cannot seal them without it.
    pub(super) fn note_running(&mut self, consenter: NodeId) {
        let Some(era) = self.era.as_ref().filter(|era| self.history.join.is_some() && era.me().is_some()) else {
            return;
        };
        self.history.stranded.insert(consenter);
        let is_certain = era.committee().is_some_and(|committee| self.history.stranded.len() > committee.faults());
        if is_certain && !self.history.is_needed {
            tracing::info!("Other consenters have yet to reach this node's join block, so it helps them there");
            self.history.is_needed = true;
            self.reconfigure();
        }
    }

    /// Stops the replica. Its votes mean nothing in the next era.
    pub(super) fn leave_era(&mut self) {
        self.counters = self.counters();
        self.foresight = Default::default();
        self.diary.leave_era();
        if let (Some(_), Some(era)) = (self.replica.take(), &self.era) {
            self.history.vote_log = Some(VoteLog { era: era.origin, records: Vec::new() });
        }
    }

    /// Stops the replica, which goes on later as it would after a restart.
    pub(super) fn suspend_replica(&mut self) {
        if let Some(records) = self.replica.as_ref().map(Replica::snapshot) {
            self.leave_era();
            self.history.vote_log.iter_mut().for_each(|log| log.records.clone_from(&records));
        }
    }

    /// Enters format 3 once every consenter has announced it, or f+1 say that they have seen so.
    pub(super) fn review_format(&mut self) {
        if self.store.format() < 3 && self.options.format >= 3 && self.membership.consenter {
            let census = self.announced.census(Abilities::FORMAT_3);
            let is_vouched = self.announced.census(Abilities::IN_FORMAT_3).able > self.faults();
            if (census.unable + census.unheard == 0 && !self.membership.onboarding) || is_vouched {
                self.store.note_format(3);
            }
        }
        if self.store.format() >= 3 {
            self.rules().enter_format_3();
        }
    }

    /// Whether this node's votes are to be signed by a delegate that the token has yet to certify.
    fn lacks_delegate(&self) -> bool {
        let lacks = |era: &Era| {
            let votes_by_token = era.rules.host().is_remote() && own_vote_key(&era.rules) == Key::Msp;
            votes_by_token && era.me().is_some() && !era.keys.has_delegate()
        };
        self.store.format() >= 3 && self.era.as_ref().is_some_and(lacks)
    }

    pub(super) fn mind_token(&mut self) {
        if self.rules().host().fault().is_some() {
            self.suspend_replica();
        } else if self.replica.is_none() && self.pipeline.unsealed.iter().any(|block| !block.seal.is_complete()) {
            // The others may need this node's votes to deliver that block, and a replica begins only from the disk.
            self.halted = true;
            self.actions.push(Action::Reopen);
        } else if let Some(era) = self.era.as_ref().filter(|_| self.lacks_delegate() && !self.is_appointing) {
            self.is_appointing = true;
            self.run(Task::AppointDelegate(era.keys.clone()));
        }
    }

    pub(super) fn reconfigure(&mut self) {
        let joining = self.history.join.as_ref().map(|(_, rules)| rules);
        let Some(rules) = joining.or(self.era.as_ref().map(|era| &era.rules)).cloned() else { return };
        self.membership = membership(&rules, self.era.as_ref(), &self.history);
        if self.store.format() >= 3 {
            rules.enter_format_3();
        }
        self.actions.push(Action::Reconfigured(self.membership.clone()));
        self.gossip.set_contacts(self.membership.contacts.iter().map(|it| KeyId(it.vote_key.id())));
        self.announced.set_nodes(self.gossip.contacts());
        self.refill_pool();
    }

    /// Starts the replica as soon as nothing speaks against it.
    pub(super) fn join_in(&mut self) {
        if self.history.taking_over && (self.pipeline.has_mir_blocks() || self.has_longest_chain()) {
            tracing::info!(
                height = self.pipeline.height(),
                "The takeover is complete: no consenter has a longer stock chain"
            );
            self.history.taking_over = false;
        }
        if self.replica.is_some() || self.impediment().is_some() {
            return;
        }
        let Some(era) = &self.era else { return };
        let Some((me, params)) = era.me().zip(era.params(&self.options)) else { return };
        let log = self.history.vote_log.take().filter(|log| log.era == era.origin);
        let mut log = log.map(|log| log.records).unwrap_or_default();
        if self.options.force_vote {
            tracing::warn!("Mir.ForceVote is set, so this node votes even if it may contradict itself. Unset it again");
            log.push(Record::Standing(Standing::Voting, Tail(None)));
        }
        let (keys, next) = (era.keys.clone(), self.pipeline.next_slot());
        let replica = Replica::new(params, me, keys, next, log, self.incarnation, self.now);
        self.store.replace_records(era.origin, replica.snapshot());
        (self.replica, self.life) = (Some(replica), self.life + 1);
        self.gossip.announce(true);
        self.refill_pool();
    }

    /// Why a consenter runs no replica.
    pub(super) fn impediment(&self) -> Option<&'static str> {
        let History { join, taking_over, vote_log, proven_height, is_needed, .. } = &self.history;
        let once_reached = vote_log.as_ref().map_or(0, |log| log.era.number + 1).max(*proven_height);
        if join.is_some() && !is_needed {
            Some("it has yet to reach its join block")
        } else if *taking_over {
            Some("it waits for every consenter's ledger height to finish the takeover; see Mir.ForceTakeover")
        } else if self.pipeline.height() < once_reached && !self.options.force_vote {
            Some("its ledger has lost blocks, which it must fetch again")
        } else if self.seen.lack().is_some() && !self.options.force_vote {
            Some(
                "it fetches the ids of recent transactions, without which it could not tell a repeat; see Mir.ForceVote",
            )
        } else if self.rules().host().fault().is_some() || (self.replica.is_none() && self.lacks_delegate()) {
            Some("it waits for its token")
        } else if self.replica.is_none() && !self.pipeline.is_empty() {
            Some("it is catching up")
        } else {
            None
        }
    }

    /// A block that one stock node wrote may have reached a peer, so every node must be heard.
    fn has_longest_chain(&self) -> bool {
        let heights: Vec<_> = self.gossip.heights().collect();
        let quorum = self.era.as_ref().and_then(Era::committee).map_or(1, |committee| committee.quorum());
        let needed = if self.options.force_takeover { quorum - 1 } else { self.membership.contacts.len() };
        let no_longer = heights.iter().filter(|&&height| height <= self.pipeline.height()).count();
        self.pipeline.is_empty() && no_longer >= needed && (no_longer == heights.len() || self.contacts_are_fruitless())
    }
}
