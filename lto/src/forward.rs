//! The paper's client's work: getting each request to its bucket's leader. Ids go first, since a peer's gateway
//! has usually sent the request to the leader too.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use bytes::Bytes;
use mir::{Replica, RequestId, Time};

use crate::message::{Message, Output, size_of};
use crate::pool::WINDOW_REQUESTS;
use crate::{Lto, Peer};

/// How long to wait for a client that sends to every node, before asking or telling another node.
pub(crate) const PATIENCE: Duration = Duration::from_millis(100);
/// How often a node that is no consenter, and so knows no leaders, offers its requests to all.
const OUTSIDER_INTERVAL: Duration = Duration::from_secs(1);
const FORWARD_BYTES: usize = 1 << 20;
/// Validation is split into jobs of this many requests, so that all cores can share it.
pub(crate) const JOB_REQUESTS: usize = 64;

/// The share that one kind of event has had lately in another.
#[derive(Default)]
struct Share {
    part: f32,
    whole: f32,
}

impl Share {
    fn add_whole(&mut self, count: usize) {
        let fading = 0.99_f32.powi(count.min(100) as i32);
        (self.part, self.whole) = (self.part * fading, (self.whole + count as f32) * fading);
    }

    fn exceeds(&self, share: f32) -> bool {
        self.part > share * self.whole
    }
}

#[derive(Default)]
pub(crate) struct Forwarder {
    /// Requests to offer, each with the time at which to do it.
    due: VecDeque<(Time, RequestId)>,
    sweep_at: Option<Time>,
    rotation: u64,
    /// Requests that clients sent here, among those ordered.
    submitted: Share,
    /// Requests that their leader asked for, among those that this node had for other leaders.
    wanted: Share,
}

impl Forwarder {
    /// Whether clients have lately been sending everything here, so that a missing request is likely on its way.
    pub fn clients_send_here(&self) -> bool {
        self.submitted.exceeds(0.7)
    }

    pub fn note_ordered(&mut self, count: usize) {
        self.submitted.add_whole(count);
    }

    pub fn schedule(&mut self, now: Time, id: RequestId) {
        let leader_has_it = self.clients_send_here() && !self.wanted.exceeds(0.6);
        // Those that wait fall due together, or each would leave in a message of its own.
        let at = match self.due.back() {
            _ if !leader_has_it => now,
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
    pub fn submitted(&mut self, id: &RequestId, envelope: &Bytes) {
        self.forwarder.submitted.part += 1.0;
        self.bodies.supply(id, envelope);
    }

    /// Offers this node's requests again: the buckets have other leaders, or offers may have been lost.
    pub fn offer_again(&mut self) {
        self.forwarder.rotation += 1;
        self.forwarder.sweep_at = Some(self.now);
    }

    pub fn offer_to_all(&mut self, ids: Vec<RequestId>) {
        let others = self.committee.iter().filter(|&&node| node != self.me);
        self.outputs.extend(others.map(|&node| Output::Send(node, Message::Offer(ids.clone()))));
    }

    /// Spares these requests an offer: their leader has them.
    pub fn note_proposed(&mut self, ids: &[RequestId]) {
        for id in ids {
            if let Some(entry) = self.pool.get_mut(id) {
                entry.proposed_in = Some(self.forwarder.rotation);
            }
        }
    }

    pub(crate) fn send_offers(&mut self, replica: Option<&Replica>) {
        let mut ids = Vec::new();
        let mut for_others = 0;
        while let Some((_, id)) = self.forwarder.due.pop_front_if(|(at, _)| *at <= self.now) {
            for_others +=
                usize::from(replica.is_some_and(|replica| self.committee[replica.leader_of(&id).index()] != self.me));
            ids.push(id);
        }
        self.forwarder.wanted.add_whole(for_others);
        if self.forwarder.sweep_at.take_if(|at| *at <= self.now).is_some() {
            ids = self.pool.own().iter().map(|entry| entry.request.id).collect();
            let waiting: hashbrown::HashSet<_> = self.forwarder.due.iter().map(|(_, id)| id).collect();
            ids.retain(|id| !waiting.contains(id));
        }
        ids.retain(|id| self.pool.get(id).is_some_and(|entry| entry.proposed_in != Some(self.forwarder.rotation)));
        if ids.is_empty() {
            return;
        }
        let Some(replica) = replica else {
            self.forwarder.sweep_at.get_or_insert(self.now + OUTSIDER_INTERVAL);
            return self.offer_to_all(ids);
        };
        let mut offers = BTreeMap::<P, Vec<RequestId>>::new();
        for id in ids {
            offers.entry(self.committee[replica.leader_of(&id).index()]).or_default().push(id);
        }
        offers.remove(&self.me);
        offers.into_iter().for_each(|(leader, ids)| self.send(leader, Message::Offer(ids)));
    }

    fn has_room_for(&self, source: P) -> bool {
        self.pool.has_room(source, self.committee.contains(&source))
    }

    pub(crate) fn on_offer(&mut self, from: P, mut ids: Vec<RequestId>, is_wanted: impl Fn(&RequestId) -> bool) {
        ids.truncate(2 * WINDOW_REQUESTS);
        ids.retain(|id| self.pool.get(id).is_none() && is_wanted(id));
        if !ids.is_empty() && self.has_room_for(from) {
            self.send(from, Message::Want(ids));
        }
    }

    pub(crate) fn on_want(&mut self, from: P, wanted: &[RequestId]) {
        let (mut ids, mut envelopes, mut bytes) = (Vec::new(), Vec::new(), 0);
        for id in wanted.iter().take(2 * WINDOW_REQUESTS) {
            let Some(entry) = self.pool.get(id) else { continue };
            if bytes + entry.envelope.len() > FORWARD_BYTES && !ids.is_empty() {
                let full =
                    Message::Forward { ids: std::mem::take(&mut ids), envelopes: std::mem::take(&mut envelopes) };
                self.outputs.push(Output::Send(from, full));
                bytes = 0;
            }
            self.forwarder.wanted.part += 1.0;
            bytes += entry.envelope.len();
            ids.push(*id);
            envelopes.push(entry.envelope.clone());
        }
        if !ids.is_empty() {
            self.send(from, Message::Forward { ids, envelopes });
        }
    }

    pub(crate) fn on_forward(
        &mut self,
        from: P,
        ids: &[RequestId],
        sent: Vec<Bytes>,
        is_wanted: impl Fn(&RequestId) -> bool,
    ) {
        let is_new = |id: &RequestId| self.pool.get(id).is_none() && is_wanted(id);
        let new: Vec<_> = ids.iter().zip(sent).filter(|(id, _)| is_new(id)).map(|(_, envelope)| envelope).collect();
        for envelopes in new.chunks(JOB_REQUESTS) {
            if self.has_room_for(from) {
                self.pool.reserve(from, envelopes.len(), size_of(envelopes));
                self.outputs.push(Output::Admit { from, envelopes: envelopes.to_vec() });
            }
        }
    }

    /// Says that an [`Output::Admit`] of these envelopes is done.
    pub fn admitted(&mut self, from: P, envelopes: &[Bytes]) {
        self.pool.release(from, envelopes.len(), size_of(envelopes));
    }
}
