//! Heartbeats: how far each node has come. Catch-up and every resend start from them.

use std::collections::BTreeMap;
use std::time::Duration;

use mir::{Committee, NodeId, Standing, Tail, Time};

use super::Chain;
use crate::abilities::Abilities;
use crate::interface::{Action, KeyId};
use crate::message::{Heartbeat, Holdings, Message};

const BUSY_INTERVAL: Duration = Duration::from_millis(250);
/// A follower learns of new blocks only by asking.
const FOLLOWER_INTERVAL: Duration = Duration::from_millis(500);
pub(super) const IDLE_INTERVAL: Duration = Duration::from_secs(5);
/// Heartbeats stay frequent for this long after the work, so that everyone hears how it ended.
const LINGER: Duration = Duration::from_secs(1);
/// A node whose height has not changed for this long may have missed a share.
pub(super) const STALL: Duration = Duration::from_millis(400);

/// What a contact last said.
#[derive(Clone, Copy)]
pub(super) struct Heard {
    pub height: u64,
    /// An earlier release does not tell.
    pub holdings: Option<Holdings>,
    pub at: Time,
    votes: bool,
    stalled_since: Time,
    /// It has as many blocks as this node, and yet is in another era.
    is_on_another_chain: bool,
}

#[derive(Default)]
pub(super) struct Gossip {
    contacts: BTreeMap<KeyId, Option<Heard>>,
    /// When each of the previous era's consenters last called. They may hold bodies that no contact has yet.
    removed: BTreeMap<KeyId, Time>,
    has_heard_of_pruning: bool,
    sent_at: Time,
    /// When this node last sent all others a vote or a heartbeat.
    spoke_at: Time,
    busy_until: Time,
    /// A heartbeat is due at once; and whether it asks for replies.
    announcement: Option<bool>,
}

impl Gossip {
    pub fn set_contacts(&mut self, keys: impl Iterator<Item = KeyId>) {
        self.contacts = keys.map(|key| (key, self.contacts.get(&key).copied().flatten())).collect();
        self.removed.clear();
        self.announce(true);
    }

    pub fn contacts(&self) -> impl Iterator<Item = KeyId> {
        self.contacts.keys().copied()
    }

    pub fn knows(&self, key: KeyId) -> bool {
        self.contacts.contains_key(&key)
    }

    pub fn heard(&self) -> impl Iterator<Item = (KeyId, Heard)> {
        self.contacts.iter().filter_map(|(&key, heard)| Some((key, (*heard)?)))
    }

    pub fn heard_lately(&self, now: Time) -> impl Iterator<Item = Heard> {
        self.heard().map(|(_, heard)| heard).filter(move |heard| now < heard.at + 2 * IDLE_INTERVAL)
    }

    pub fn heights(&self) -> impl Iterator<Item = u64> {
        self.heard().map(|(_, heard)| heard.height)
    }

    /// The present and the just removed consenters that have shown signs of life.
    pub fn alive(&self, now: Time) -> Vec<KeyId> {
        let heard =
            self.heard().map(|(key, heard)| (key, heard.at)).chain(self.removed.iter().map(|(&key, &at)| (key, at)));
        heard.filter(|(_, at)| now < *at + 2 * IDLE_INTERVAL).map(|(key, _)| key).collect()
    }

    /// The contacts that have missed two heartbeats, or never sent one.
    pub fn unheard(&self, now: Time) -> Vec<KeyId> {
        let alive = self.alive(now);
        self.contacts().filter(|contact| !alive.contains(contact)).collect()
    }

    pub fn on_another_chain(&self) -> Vec<KeyId> {
        self.heard().filter(|(_, heard)| heard.is_on_another_chain).map(|(key, _)| key).collect()
    }

    /// Until then, no turn need compare floors.
    pub fn has_heard_of_pruning(&self) -> bool {
        self.has_heard_of_pruning
    }

    pub fn note_vote(&mut self, now: Time) {
        self.spoke_at = now;
    }

    pub fn announce(&mut self, wants_reply: bool) {
        self.announcement = Some(wants_reply || self.announcement == Some(true));
    }
}

impl Chain {
    fn is_busy(&self) -> bool {
        self.has_work() || self.history.taking_over || self.replica.as_ref().is_some_and(|replica| replica.is_busy())
    }

    fn heartbeat(&self, wants_reply: bool) -> Message {
        let mir =
            self.era.as_ref().zip(self.replica.as_ref()).map(|(era, replica)| (era.origin.hash, replica.status()));
        let abilities = Tail(Some(Abilities::of(&self.options, self.store.format())));
        Message::Heartbeat(Heartbeat {
            height: self.pipeline.height(),
            mir,
            busy: self.is_busy(),
            wants_reply,
            abilities,
            holdings: Tail(Some(self.holdings())),
        })
    }

    fn heartbeat_interval(&self) -> Duration {
        if self.now < self.gossip.busy_until || self.backfill.is_busy() {
            BUSY_INTERVAL.min(self.options.epoch_timeout / 8)
        } else if self.replica.is_none() {
            FOLLOWER_INTERVAL
        } else {
            IDLE_INTERVAL
        }
    }

    /// A vote is a sign of life too. So while votes flow, a heartbeat that is due waits to share the packets of the next.
    pub(super) fn next_heartbeat(&self) -> Time {
        let (Gossip { sent_at, spoke_at, .. }, interval) = (&self.gossip, self.heartbeat_interval());
        if *spoke_at >= *sent_at + interval { *spoke_at } else { *spoke_at + interval }
    }

    pub(super) fn beat(&mut self) {
        if self.is_busy() {
            self.gossip.busy_until = self.now + LINGER;
        }
        let announcement = self.gossip.announcement.take();
        if announcement.is_some() || self.now >= self.next_heartbeat() {
            (self.gossip.sent_at, self.gossip.spoke_at) = (self.now, self.now);
            self.send_to_all(self.heartbeat(announcement == Some(true) || self.may_be_outsider()));
            let measures = self.replica.is_some() && self.now < self.gossip.busy_until;
            if let Some((to, probe)) = measures.then(|| self.lto.probes()).flatten() {
                self.actions.push(Action::Send { to, message: Message::Lto(probe) });
            }
        }
    }

    /// The consenters send heartbeats only to each other. A follower must ask, and so must a node that has yet to
    /// learn of its removal.
    fn may_be_outsider(&self) -> bool {
        let silence = if self.now < self.gossip.busy_until { LINGER } else { 2 * IDLE_INTERVAL };
        let heard = self.gossip.heard().filter(|(_, heard)| self.now < heard.at + silence).count();
        self.replica.is_none() || heard + self.faults() < self.gossip.contacts.len()
    }

    pub(super) fn on_connected(&mut self, contact: KeyId) {
        if let Some((node, replica)) = self.era.as_ref().and_then(|era| era.node(contact)).zip(self.replica.as_mut()) {
            replica.reconnected(node);
        }
        self.lto.reconnected(contact);
        self.send(contact, self.heartbeat(true));
    }

    pub(super) fn on_heartbeat(&mut self, from: KeyId, voter: Option<NodeId>, heartbeat: Heartbeat) {
        let Heartbeat { height, mir, busy, wants_reply, abilities, holdings: Tail(holdings) } = heartbeat;
        if voter.is_some() {
            self.announced.note(from, abilities.0.unwrap_or_default());
            self.lto.set_keepers(self.announced.able(Abilities::COPIES));
        }
        if wants_reply {
            self.send(from, self.heartbeat(false));
        }
        self.note_height(from, height);
        let in_my_era = mir.filter(|(hash, _)| self.era.as_ref().is_some_and(|era| era.origin.hash == *hash));
        voter.filter(|_| in_my_era.is_some()).into_iter().for_each(|voter| self.note_running(voter));
        let Some(heard) = self.gossip.contacts.get_mut(&from) else {
            return self.gossip.removed.extend(self.history.removed.contains(&from).then_some((from, self.now)));
        };
        let stalled_since = heard.filter(|heard| heard.height == height).map_or(self.now, |heard| heard.stalled_since);
        let stalled = self.now >= stalled_since + STALL;
        let is_on_another_chain = mir.is_some() && in_my_era.is_none() && height == self.pipeline.height();
        let votes = mir.is_some_and(|(_, status)| status.standing == Standing::Voting);
        let stalled_since = if stalled { self.now } else { stalled_since };
        *heard = Some(Heard { height, holdings, at: self.now, votes, stalled_since, is_on_another_chain });
        self.gossip.has_heard_of_pruning |= holdings.is_some_and(|it| it.floor > 0);
        self.compare_tips();

        let (Some((_, status)), Some(voter), Some(replica)) = (in_my_era, voter, &mut self.replica) else { return };
        // A node drops the offers that reach it before its replica runs.
        if !replica.has_heard_from(voter) {
            self.lto.reconnected(from);
        }
        replica.receive_status(voter, status);
        if busy {
            self.gossip.busy_until = self.now + LINGER;
        }
        if stalled {
            self.resend_shares(from, height);
        }
    }

    /// A consenter that does not vote sends heartbeats often, so one that has stopped is soon not waited for.
    pub(super) fn is_awaited(&self) -> bool {
        let is_returning = |heard: Heard| !heard.votes && self.now < heard.at + LINGER;
        let voters = || self.gossip.heard_lately(self.now).filter(|heard| heard.votes).count() + 1;
        self.gossip.heard_lately(self.now).any(is_returning)
            && self.replica.as_ref().is_some_and(|replica| {
                replica.status().standing == Standing::Voting && voters() == replica.params().committee.quorum()
            })
    }

    /// The greatest height that some correct node has reached, as far as this one knows.
    pub(super) fn cluster_height(&self) -> u64 {
        let own = self.pipeline.height();
        let mut ahead: Vec<_> = self.gossip.heights().filter(|&height| height > own).collect();
        ahead.sort_unstable();
        ahead.into_iter().nth_back(self.faults()).unwrap_or(own)
    }

    /// How many of the contacts may be Byzantine.
    pub(super) fn faults(&self) -> usize {
        Committee::new(self.membership.rules.config().consenters().len()).map_or(0, Committee::faults)
    }
}
