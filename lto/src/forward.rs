//! The paper's client's work: getting each request to its leader.
//!
//! A request is sent at once where that is likely to be of use. Its id is offered first where it is not: when a peer's
//! gateway has probably sent it to the leader too, when it is large, and when it may have been sent before.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use bytes::Bytes;
use mir::{NodeId, Refused, Replica, RequestId, Summary, Time, require};

use crate::message::{Message, Output};
use crate::pool::WINDOW_REQUESTS;
use crate::{Lto, Peer};

/// How long to wait for a client that sends to every node, before asking or telling another node.
pub(crate) const PATIENCE: Duration = Duration::from_millis(100);
/// How often a node that is no consenter, and so knows no leaders, offers its requests to all.
const OUTSIDER_INTERVAL: Duration = Duration::from_secs(1);
const FORWARD_BYTES: usize = 256 << 10;
/// A larger request takes long enough to send that it is worth a round trip to ask first.
const UNASKED_BYTES: usize = 256 << 10;

pub(crate) struct Forwarder<P> {
    /// Requests to pass on, each with the time at which to do it.
    due: VecDeque<(Time, RequestId)>,
    sweep_at: Option<Time>,
    /// Requests that another node has just asked for.
    asked: Vec<RequestId>,
    rotation: u64,
    /// How many requests a client and another node have both sent here, by that node.
    needless: BTreeMap<P, u32>,
}

impl<P> Default for Forwarder<P> {
    fn default() -> Self {
        Self { due: VecDeque::new(), sweep_at: None, asked: Vec::new(), rotation: 0, needless: BTreeMap::new() }
    }
}

impl<P: Peer> Forwarder<P> {
    pub fn note_needless(&mut self, sender: P) {
        *self.needless.entry(sender).or_default() += 1;
    }

    pub fn schedule(&mut self, now: Time, id: RequestId, may_wait: bool) {
        // Those that wait fall due together, or each would leave in a message of its own.
        let at = match self.due.back() {
            _ if !may_wait => now,
            Some(&(last, _)) if last >= now + PATIENCE => last,
            _ => now + 2 * PATIENCE,
        };
        self.due.insert(self.due.partition_point(|(earlier, _)| *earlier <= at), (at, id));
    }

    pub fn deadline(&self) -> Option<Time> {
        self.due.front().map(|(at, _)| *at).into_iter().chain(self.sweep_at).min()
    }
}

impl<P: Peer> Lto<P> {
    /// Says that a client sent this valid request, whether or not it is delivered already.
    pub fn submitted(&mut self, id: &RequestId, envelope: &Bytes, is_ordered: bool) {
        self.habits.note_submitted(is_ordered);
        self.bodies.supply(id, envelope);
    }

    /// Says that what was sent to this node may have been lost.
    pub fn reconnected(&mut self, node: P) {
        self.pool.forget_sent(node);
        self.gauge.forget_probes(node);
        self.offer_again();
    }

    /// Offers this node's requests again, since the buckets have other leaders.
    pub fn offer_again(&mut self) {
        self.forwarder.rotation += 1;
        self.forwarder.sweep_at = Some(self.now);
    }

    /// Passes on now those of these requests that are this node's own: they will have another leader.
    pub fn pass_on_again(&mut self, ids: &[RequestId]) {
        if self.habits.others_have_them() {
            return;
        }
        for id in ids {
            if let Some(entry) = self.pool.get_mut(id).filter(|it| it.from.is_none() && it.placed_in.is_some()) {
                entry.placed_in = None;
                self.forwarder.schedule(self.now, *id, false);
            }
        }
    }

    pub fn offer_to_all(&mut self, ids: Vec<RequestId>) {
        let others = self.committee.iter().filter(|&&node| node != self.me);
        self.outputs.extend(others.map(|&node| Output::Send(node, Message::Offer(ids.clone()))));
    }

    /// Says that a batch is proposed, by this node or by another.
    pub fn note_batch(&mut self, summary: &Summary) {
        self.note_placed(summary.ids());
        self.excess.note_batch(summary.size(), self.keepers.len(), self.committee.len());
    }

    /// Spares these requests an offer: their leader has them.
    fn note_placed(&mut self, ids: &[RequestId]) {
        for id in ids {
            if let Some(entry) = self.pool.get_mut(id) {
                entry.placed_in = Some(self.forwarder.rotation);
            }
        }
    }

    /// Offers the lone leader those of these requests that it has not been sent.
    pub fn remind(&mut self, mut ids: Vec<RequestId>) {
        ids.retain(|id| self.is_unplaced(id));
        if let Some(leader) = self.habits.lone_leader.filter(|_| !ids.is_empty()) {
            self.note_placed(&ids);
            self.send(leader, Message::Offer(ids));
        }
    }

    fn is_unplaced(&self, id: &RequestId) -> bool {
        self.pool.get(id).is_some_and(|entry| entry.placed_in != Some(self.forwarder.rotation))
    }

    pub(crate) fn pass_on(&mut self, replica: Option<&Replica>) {
        let lone = replica.map(Replica::config).filter(|config| config.is_lone());
        self.habits.lone_leader = lone.map(|config| self.committee[config.leaders[0].index()]);
        self.report_needless(replica);
        let (mut new, mut again, due) = self.take_due(replica);
        let asked = std::mem::take(&mut self.forwarder.asked);
        let Some(replica) = replica else {
            again.append(&mut new);
            if !again.is_empty() {
                self.forwarder.sweep_at.get_or_insert(self.now + OUTSIDER_INTERVAL);
                self.offer_to_all(again);
            }
            return;
        };
        let bytes = new.iter().filter_map(|id| self.pool.get(id)).map(|entry| entry.envelope.len()).sum();
        let is_of_use = self.habits.may_send_unasked(bytes);
        self.habits.note_due(due);
        if !is_of_use {
            again.append(&mut new);
        }
        for (leader, ids) in by_leader(replica, new.clone()) {
            self.push(self.committee[leader.index()], ids);
        }
        // If no gateway brings this node's requests to the leaders, it brings them to nobody else either.
        new.extend(asked.into_iter().filter(|_| !self.habits.others_have_them()));
        self.spread(replica, new);
        for (leader, ids) in by_leader(replica, again) {
            match self.committee[leader.index()] {
                me if me == self.me => {}
                // Its answer to an offer would be lost too, if only the way back is broken.
                unheard if replica.is_silent(leader) && is_of_use => self.push(unheard, ids),
                other => self.send(other, Message::Offer(ids)),
            }
        }
    }

    /// A node that sends unasked would never learn that a gateway does its work.
    fn report_needless(&mut self, replica: Option<&Replica>) {
        for (sender, count) in std::mem::take(&mut self.forwarder.needless) {
            let concerns_leader = self.habits.lone_leader.is_some_and(|it| it == self.me || it == sender);
            if concerns_leader && replica.is_some_and(Replica::may_narrow) && self.committee.contains(&sender) {
                self.send(sender, Message::Needless(count));
            }
        }
    }

    /// The requests to pass on now: for the first time, and once more. And how many have fallen due for others,
    /// whether or not they still need to go.
    fn take_due(&mut self, replica: Option<&Replica>) -> (Vec<RequestId>, Vec<RequestId>, usize) {
        let (mut new, mut again) = (Vec::new(), Vec::new());
        while let Some((_, id)) = self.forwarder.due.pop_front_if(|(at, _)| *at <= self.now) {
            new.push(id);
        }
        let has_to_travel = |id: &&RequestId| {
            replica.is_some_and(|it| it.config().is_lone() || self.committee[it.destination(id).index()] != self.me)
        };
        let due = new.iter().filter(has_to_travel).count();
        if self.forwarder.sweep_at.take_if(|at| *at <= self.now).is_some() {
            let first_time: hashbrown::HashSet<_> = self.forwarder.due.iter().map(|(_, id)| id).chain(&new).collect();
            again.extend(self.pool.own().iter().map(|entry| entry.request.id).filter(|id| !first_time.contains(id)));
        }
        [&mut new, &mut again].into_iter().for_each(|ids| ids.retain(|id| self.is_unplaced(id)));
        (new, again, due)
    }

    /// Sends requests to their leader unasked, and offers it the large ones.
    fn push(&mut self, leader: P, mut ids: Vec<RequestId>) {
        let large: Vec<_> = ids.extract_if(.., |id| self.is_large(id)).collect();
        if leader != self.me || self.habits.lone_leader.is_some() {
            self.habits.note_wanted(ids.len());
        }
        if leader != self.me {
            let unsent = ids.iter().filter(|id| !self.is_on_its_way(id, leader));
            self.forward(leader, &unsent.copied().collect::<Vec<_>>());
            self.outputs.extend((!large.is_empty()).then_some(Output::Send(leader, Message::Offer(large))));
        }
        self.note_placed(&ids);
    }

    pub(crate) fn is_large(&self, id: &RequestId) -> bool {
        self.pool.get(id).is_some_and(|entry| entry.envelope.len() > UNASKED_BYTES)
    }

    pub(crate) fn on_offer(
        &mut self,
        from: P,
        mut ids: Vec<RequestId>,
        is_wanted: impl Fn(&RequestId) -> bool,
    ) -> Result<(), Refused> {
        require(self.pool.quotas.has_room(from), "the pool holds all that it will of the sender's requests")?;
        ids.truncate(2 * WINDOW_REQUESTS);
        ids.retain(|id| self.pool.get(id).is_none() && !self.admissions.has(&from, id) && is_wanted(id));
        if !ids.is_empty() {
            self.send(from, Message::Want(ids));
        }
        Ok(())
    }

    pub(crate) fn on_want(&mut self, from: P, wanted: &[RequestId]) -> Result<(), Refused> {
        require(self.committee.contains(&from), "requests are offered only to consenters")?;
        // An offer overtakes the envelopes that wait for the link.
        let held = wanted
            .iter()
            .take(2 * WINDOW_REQUESTS)
            .filter(|id| self.pool.get(id).is_some() && !self.is_on_its_way(id, from));
        let held: Vec<_> = held.copied().collect();
        self.habits.note_wanted(held.len());
        self.forward(from, &held);
        self.forwarder.asked.extend(held);
        Ok(())
    }

    fn is_on_its_way(&self, id: &RequestId, to: P) -> bool {
        let sent_at = self.pool.get(id).and_then(|entry| entry.sent_at(to));
        sent_at.is_some_and(|at| self.now < at + self.gauge.answer_timeout(to, self.least_answer_timeout()))
    }

    pub(crate) fn forward(&mut self, to: P, wanted: &[RequestId]) {
        wanted.iter().for_each(|id| self.pool.note_sent(id, to, self.now));
        self.send_envelopes(to, wanted, |ids, envelopes| Message::Forward { ids, envelopes });
    }

    pub(crate) fn send_envelopes(
        &mut self,
        to: P,
        wanted: &[RequestId],
        message: fn(Vec<RequestId>, Vec<Bytes>) -> Message,
    ) {
        let (mut ids, mut envelopes, mut bytes) = (Vec::new(), Vec::new(), 0);
        for id in wanted {
            let Some(envelope) = self.pool.get(id).map(|entry| entry.envelope.clone()) else { continue };
            if bytes + envelope.len() > FORWARD_BYTES && !ids.is_empty() {
                self.send(to, message(std::mem::take(&mut ids), std::mem::take(&mut envelopes)));
                bytes = 0;
            }
            bytes += envelope.len();
            ids.push(*id);
            envelopes.push(envelope);
        }
        if !ids.is_empty() {
            self.send(to, message(ids, envelopes));
        }
    }
}

pub(crate) fn by_leader(replica: &Replica, ids: Vec<RequestId>) -> BTreeMap<NodeId, Vec<RequestId>> {
    let mut groups = BTreeMap::<_, Vec<_>>::new();
    ids.into_iter().for_each(|id| groups.entry(replica.destination(&id)).or_default().push(id));
    groups
}
