//! The paper's client's work: getting each request to its bucket's leader. Ids go first, since a peer's gateway
//! has usually sent the request to the leader too.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use bytes::Bytes;
use mir::{NodeId, Refused, Replica, RequestId, Time, require};

use crate::message::{Message, Output};
use crate::pool::WINDOW_REQUESTS;
use crate::{Lto, Peer};

/// How long to wait for a client that sends to every node, before asking or telling another node.
pub(crate) const PATIENCE: Duration = Duration::from_millis(100);
/// How often a node that is no consenter, and so knows no leaders, offers its requests to all.
const OUTSIDER_INTERVAL: Duration = Duration::from_secs(1);
const FORWARD_BYTES: usize = 1 << 20;
/// A ratio is over roughly the last hundred requests.
const FADING: f32 = 0.99;
/// Clients that send every node this much of what is ordered are gateways, whatever the odd one does.
const MOSTLY_SUBMITTED: f32 = 0.7;
/// Leaders that ask for this much of what they are offered are not served by those gateways.
const MOSTLY_WANTED: f32 = 0.6;

/// The part that one kind of event has had lately in another.
#[derive(Default)]
struct Ratio {
    part: f32,
    whole: f32,
}

impl Ratio {
    fn add_whole(&mut self, count: usize) {
        let fading = FADING.powi(count.min(100) as i32);
        (self.part, self.whole) = (self.part * fading, (self.whole + count as f32) * fading);
    }

    fn exceeds(&self, ratio: f32) -> bool {
        self.part > ratio * self.whole
    }
}

#[derive(Default)]
pub(crate) struct Forwarder {
    /// Requests to offer, each with the time at which to do it.
    due: VecDeque<(Time, RequestId)>,
    sweep_at: Option<Time>,
    rotation: u64,
    /// Requests that clients sent here, among those ordered.
    submitted: Ratio,
    /// Requests that their leader asked for, among those that this node had for other leaders.
    wanted: Ratio,
}

impl Forwarder {
    /// Whether clients have lately been sending everything here, so that a missing request is likely on its way.
    pub fn clients_send_here(&self) -> bool {
        self.submitted.exceeds(MOSTLY_SUBMITTED)
    }

    pub fn note_ordered(&mut self, count: usize) {
        self.submitted.add_whole(count);
    }

    pub fn schedule(&mut self, now: Time, id: RequestId) {
        let leader_has_it = self.clients_send_here() && !self.wanted.exceeds(MOSTLY_WANTED);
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
        let mut offers = BTreeMap::<NodeId, Vec<RequestId>>::new();
        for id in ids {
            offers.entry(replica.leader_of(&id)).or_default().push(id);
        }
        for (leader, ids) in offers {
            match self.committee[leader.index()] {
                me if me == self.me => {}
                // Its answer to an offer would be lost too, if only the way back is broken.
                unheard if replica.is_silent(leader) && !self.forwarder.clients_send_here() => {
                    self.forward(unheard, &ids)
                }
                other => self.send(other, Message::Offer(ids)),
            }
        }
    }

    pub(crate) fn on_offer(
        &mut self,
        from: P,
        mut ids: Vec<RequestId>,
        is_wanted: impl Fn(&RequestId) -> bool,
    ) -> Result<(), Refused> {
        require(self.pool.has_room(from), "the pool holds all that it will of the sender's requests")?;
        ids.truncate(2 * WINDOW_REQUESTS);
        ids.retain(|id| self.pool.get(id).is_none() && is_wanted(id));
        if !ids.is_empty() {
            self.send(from, Message::Want(ids));
        }
        Ok(())
    }

    pub(crate) fn on_want(&mut self, from: P, wanted: &[RequestId]) -> Result<(), Refused> {
        require(self.committee.contains(&from), "requests are offered only to consenters")?;
        self.forward(from, wanted);
        Ok(())
    }

    fn forward(&mut self, to: P, wanted: &[RequestId]) {
        let (mut ids, mut envelopes, mut bytes) = (Vec::new(), Vec::new(), 0);
        for id in wanted.iter().take(2 * WINDOW_REQUESTS) {
            let Some(entry) = self.pool.get(id) else { continue };
            if bytes + entry.envelope.len() > FORWARD_BYTES && !ids.is_empty() {
                let full =
                    Message::Forward { ids: std::mem::take(&mut ids), envelopes: std::mem::take(&mut envelopes) };
                self.outputs.push(Output::Send(to, full));
                bytes = 0;
            }
            self.forwarder.wanted.part += 1.0;
            bytes += entry.envelope.len();
            ids.push(*id);
            envelopes.push(entry.envelope.clone());
        }
        if !ids.is_empty() {
            self.send(to, Message::Forward { ids, envelopes });
        }
    }
}
