//! The bodies that are being rebuilt: to check a batch, to keep a delivered one, or to fill a gap in the ledger.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use bytes::Bytes;
use hashbrown::HashMap;
use mir::{Delivery, Digest, Kind, NodeId, Refused, RequestId, Summary, Time};

use crate::assembly::{Assembly, Part, Provenance, Purpose, Stage};
use crate::forward::PATIENCE;
use crate::message::{Fetch, Finding, Message, Output, size_of};
use crate::serve::CACHE_TIME;
use crate::{Lto, Peer};

/// How long a source has to answer at least, on top of the time for the transfer.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(1);

/// A request that came with its batch's proposal is in the pool within this time.
const TO_VALIDATE: Duration = Duration::from_millis(5);
/// A source that failed is asked last for this many of its timeouts, so one that stretches them gains nothing.
const DISTRUSTED_TIMEOUTS: u32 = 10;
/// The pause before a check asks all its sources again.
const RETRY: Duration = Duration::from_millis(200);
/// With more than this under way, a delivered batch's body is left to the backfill.
const KEEPING_BYTES: u64 = 48 << 20;
/// More than the batches that can be stored and not yet delivered.
const REMEMBERED_STORES: usize = 1024;

pub(crate) struct Bodies<P> {
    /// By the summary's digest, or for a sealed block by the body's hash.
    assemblies: BTreeMap<Digest, Assembly<P>>,
    /// Gaps that a client or another node may fill before a fetch does: the assembly's key, and the position.
    awaited: HashMap<RequestId, (Digest, usize)>,
    /// The newest first, each with the time.
    stored: VecDeque<(Digest, Time)>,
    distrusted: BTreeMap<P, Time>,
    serial: u64,
    /// Spreads fetches over the sources.
    turn: usize,
}

impl<P> Default for Bodies<P> {
    fn default() -> Self {
        let (assemblies, awaited, stored, distrusted) = Default::default();
        Self { assemblies, awaited, stored, distrusted, serial: 0, turn: 0 }
    }
}

impl<P: Peer> Bodies<P> {
    pub fn note_stored(&mut self, now: Time, body: Digest) {
        self.stored.truncate(REMEMBERED_STORES - 1);
        self.stored.push_front((body, now));
    }

    fn stored_at(&self, body: Digest) -> Option<Time> {
        self.stored.iter().find(|(stored, _)| *stored == body).map(|(_, at)| *at)
    }

    pub fn supply(&mut self, id: &RequestId, envelope: &Bytes) {
        if let Some((key, position)) = self.awaited.remove(id)
            && let Some(assembly) = self.assemblies.get_mut(&key)
        {
            assembly.put(position, Part::valid(envelope));
        }
    }

    /// A batch that was decided without this node's check is still worth the parts gathered, until its delivery.
    pub fn end_checks(&mut self, ended: impl Fn(Digest) -> bool) {
        for assembly in self.assemblies.values_mut().filter(|assembly| assembly.purpose == Purpose::Check) {
            if ended(assembly.key) {
                assembly.purpose = Purpose::KeepIfHere;
            }
        }
    }

    /// Parts and exams that were judged by one config must not count towards a check under the next.
    pub fn forget_verdicts(&mut self) {
        for assembly in self.assemblies.values_mut() {
            assembly.purpose = if assembly.purpose == Purpose::Check { Purpose::KeepIfHere } else { assembly.purpose };
            assembly.is_stale = true;
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        let until = |assembly: &Assembly<P>| match assembly.stage {
            Stage::Gathering { until, .. } => Some(until),
            Stage::Examining { .. } => None,
        };
        self.assemblies.values().filter_map(until).min()
    }

    fn stop_awaiting(awaited: &mut HashMap<RequestId, (Digest, usize)>, assembly: &Assembly<P>) {
        let ids = assembly.summary.iter().flat_map(Summary::ids).zip(&assembly.parts);
        for (id, _) in ids.filter(|(_, part)| part.is_none()) {
            awaited.remove(id);
        }
    }
}

/// Spreads the fetches of a body over its holders. The order depends only on distances in the ring, so when all nodes
/// lead, all serve equally much. Chance would leave some links idle while others have a queue.
fn in_asking_order(holders: &[NodeId], me: usize, nodes: usize) -> Vec<NodeId> {
    let distance = |holder: &NodeId| (holder.index() + nodes - me) % nodes;
    let mut order = holders.to_vec();
    order.sort_unstable_by_key(distance);
    order.rotate_left(holders.iter().map(distance).min().map_or(0, |nearest| nearest % holders.len()));
    order
}

impl<P: Peer> Lto<P> {
    /// Takes a delivered batch's requests out of the pool, and stores its body if the settings say so.
    pub fn delivered(&mut self, delivery: &Delivery) {
        let Delivery { summary, holders, .. } = delivery;
        let own = summary.ids().iter().filter(|id| self.pool.get(id).is_some_and(|entry| entry.from.is_none()));
        self.habits.note_ordered(summary.ids().len(), own.count());
        let me = self.committee.iter().position(|&node| node == self.me).unwrap_or(0);
        self.keep(summary, in_asking_order(holders, me, self.committee.len()).into_iter());
        self.forget(summary.ids());
    }

    /// Stores a batch's body if the settings say so, asking the `likely` holders first.
    pub(crate) fn keep(&mut self, summary: &Summary, likely: impl Iterator<Item = NodeId>) {
        if summary.kind() != Kind::Ordinary || self.bodies.stored_at(summary.body()).is_some() {
            return;
        }
        let under_way = self.bodies.assemblies.values().filter(|assembly| assembly.purpose < Purpose::Check);
        let is_known = self.bodies.assemblies.contains_key(&summary.digest());
        if is_known || under_way.map(Assembly::size).sum::<u64>() < KEEPING_BYTES {
            let purpose = if self.options.keep_all { Purpose::Keep } else { Purpose::KeepIfHere };
            self.rebuild(summary.clone(), purpose, self.sources(likely), true);
        }
    }

    /// Drops requests that have been ordered.
    pub fn forget(&mut self, ids: &[RequestId]) {
        for id in ids {
            self.pool.remove(id);
            self.copies.remove(id);
        }
    }

    /// Gets a body that is known to be right, asking each of `sources` at most once, in turns that differ from call
    /// to call. Success shows as an [`Output::Store`].
    pub fn fetch(&mut self, body: Digest, sources: &[P]) {
        // Whoever finds a body missing may have looked before its write was done.
        if self.bodies.stored_at(body).is_some_and(|at| self.now < at + CACHE_TIME) {
            return;
        }
        if let Some(assembly) = self.bodies.assemblies.values_mut().find(|assembly| assembly.body == body) {
            // A faulty leader's proposal can name any body, so a check is not relied on to fetch it.
            if assembly.purpose != Purpose::Check {
                assembly.purpose = Purpose::Keep;
                return;
            }
        }
        self.bodies.turn += 1;
        let mut sources = VecDeque::from(sources.to_vec());
        sources.rotate_left(self.bodies.turn % sources.len().max(1));
        sources.make_contiguous().sort_by_key(|&source| (source != self.me, self.is_distrusted(source)));
        let assembly = Assembly::new(self.now, body, None, Purpose::Keep, Vec::new(), sources);
        self.bodies.assemblies.entry(body).or_insert(assembly);
    }

    /// How many calls of [`fetch`](Self::fetch) are under way.
    pub fn fetching(&self) -> usize {
        self.bodies.assemblies.values().filter(|assembly| assembly.summary.is_none()).count()
    }

    pub(crate) fn is_distrusted(&self, source: P) -> bool {
        self.bodies.distrusted.get(&source).is_some_and(|&until| until > self.now)
    }

    /// The likely holders, and then everyone else.
    pub(crate) fn sources(&self, likely: impl Iterator<Item = NodeId>) -> VecDeque<P> {
        let mut sources: Vec<P> = likely.filter_map(|node| self.committee.get(node.index()).copied()).collect();
        sources.sort_by_key(|&source| self.is_distrusted(source));
        let others: Vec<_> = self.committee.iter().filter(|node| !sources.contains(node)).collect();
        sources.dedup();
        sources.iter().chain(others).copied().filter(|&source| source != self.me).collect()
    }

    /// How long a missing envelope may still be on its way: from a gateway, or from the node that acknowledged it.
    fn patience(&self) -> Duration {
        if self.habits.gateways_call_here() {
            PATIENCE
        } else if self.habits.lone_leader.is_some() {
            // The wait is fixed at its start, and after lost probes the yardstick can be hours for a moment.
            (self.yardstick().round_trip / 4).clamp(TO_VALIDATE, PATIENCE)
        } else {
            Duration::ZERO
        }
    }

    /// `may_wait` for what is missing to come by itself, if that is likely.
    pub(crate) fn rebuild(&mut self, summary: Summary, purpose: Purpose, sources: VecDeque<P>, may_wait: bool) {
        let (key, body) = (summary.digest(), summary.body());
        if let Some(assembly) = self.bodies.assemblies.get_mut(&key).filter(|assembly| !assembly.is_stale) {
            (assembly.purpose, assembly.sources) = (assembly.purpose.max(purpose), sources);
            return;
        }
        // The pool holds a config update as the client sent it, and the body as the leader wrapped it.
        let ordinary = summary.kind() == Kind::Ordinary;
        let local = |id| self.pool.get(id).filter(|entry| ordinary && entry.request.kind == Kind::Ordinary);
        let part = |id| {
            local(id).map(|entry| Part::valid(&entry.envelope)).or_else(|| self.copies.part(id).filter(|_| ordinary))
        };
        let parts: Vec<_> = match self.cached(body).filter(|held| held.len() == summary.ids().len()) {
            // A stand-in may have kept the body already, unverified.
            Some(held) => {
                held.iter().map(|it| Some(Part { envelope: it.clone(), provenance: Provenance::Fetch })).collect()
            }
            None => summary.ids().iter().map(part).collect(),
        };
        if let Some(stale) = self.bodies.assemblies.get(&key) {
            Bodies::stop_awaiting(&mut self.bodies.awaited, stale);
        }
        let patience = if may_wait && ordinary { self.patience() } else { Duration::ZERO };
        if ordinary {
            let gaps = summary.ids().iter().zip(&parts).enumerate().filter(|(_, (_, part))| part.is_none());
            self.bodies.awaited.extend(gaps.map(|(position, (id, _))| (*id, (key, position))));
        }
        let assembly = Assembly::new(self.now + patience, body, Some(summary), purpose, parts, sources);
        self.bodies.assemblies.insert(key, assembly);
    }

    pub(crate) fn least_answer_timeout(&self) -> Duration {
        ANSWER_TIMEOUT.max(self.options.stand_in_timeout.saturating_mul(4))
    }

    pub(crate) fn advance_assemblies(&mut self) {
        if self.bodies.assemblies.is_empty() {
            return;
        }
        let (least, yardstick) = (self.least_answer_timeout(), self.yardstick());
        let timeout = |source| self.gauge.answer_timeout(source, least);
        let Bodies { assemblies, awaited, distrusted, serial, .. } = &mut self.bodies;
        distrusted.retain(|_, until| *until > self.now);

        assemblies.retain(|_, assembly| {
            let Stage::Gathering { until, asked } = assembly.stage else { return true };
            if assembly.is_whole() {
                *serial += 1;
                self.outputs.extend(assembly.examine(self.now, *serial).into_iter().map(Output::Examine));
                return true;
            }
            if until > self.now {
                return true;
            }
            if let Some(&(source, at)) = assembly.asked.iter().find(|(source, _)| Some(*source) == asked) {
                // The timeout may have grown meanwhile, with the very queue that the answer is in.
                let until = at + timeout(source) + yardstick.transfer(assembly.size());
                if until > self.now {
                    assembly.stage = Stage::Gathering { until, asked };
                    return true;
                }
                distrusted.insert(source, self.now + timeout(source) * DISTRUSTED_TIMEOUTS);
            }
            match (assembly.purpose, assembly.sources.pop_front()) {
                (Purpose::KeepIfHere, _) | (Purpose::Keep, None) => {
                    Bodies::stop_awaiting(awaited, assembly);
                    return false;
                }
                (Purpose::Check, None) => {
                    assembly.sources.extend(self.committee.iter().filter(|&&node| node != self.me));
                    assembly.stage = Stage::Gathering { until: self.now + RETRY, asked: None };
                }
                (_, Some(source)) => {
                    // A late answer still counts, so only the last source need be given time for the largest body.
                    let size = assembly
                        .summary
                        .as_ref()
                        .map_or(if assembly.sources.is_empty() { self.largest_body } else { 0 }, Summary::size);
                    assembly.stage = Stage::Gathering {
                        until: self.now + timeout(source) + yardstick.transfer(size),
                        asked: Some(source),
                    };
                    assembly.asked.retain(|&(earlier, _)| earlier != source);
                    assembly.asked.push((source, self.now));
                    self.outputs.push(Output::Send(source, Message::Fetch(assembly.fetch())));
                }
            }
            true
        });
    }

    pub(crate) fn on_parts(&mut self, from: P, fetch: &Fetch, envelopes: Vec<Bytes>) -> Result<(), Refused> {
        if fetch.is_probe() && !self.bodies.assemblies.contains_key(&fetch.key) {
            self.gauge.note_answer(self.now, from, fetch);
            return Ok(());
        }
        let assembly = self.bodies.assemblies.get_mut(&fetch.key).ok_or("the body is not wanted")?;
        let Stage::Gathering { asked, .. } = assembly.stage else { return Err("the body is whole already") };
        let index = assembly.asked.iter().position(|&(source, _)| source == from).ok_or("the sender was not asked")?;
        let (_, asked_at) = assembly.asked.swap_remove(index);
        self.gauge.note_transfer(from, size_of(&envelopes), self.now.saturating_sub(asked_at));
        Bodies::stop_awaiting(&mut self.bodies.awaited, assembly);
        let is_whole = assembly.is_whole() || assembly.complete(from, fetch, envelopes);
        if is_whole || asked == Some(from) {
            assembly.stage = Stage::Gathering { until: self.now, asked: None };
        }
        mir::require(is_whole, "the sender lacks the body, or sent other parts than were asked for")
    }

    pub fn examined(&mut self, finding: Finding) {
        let Some(assembly) = self.bodies.assemblies.values_mut().find_map(|it| it.note(finding).then_some(it)) else {
            return;
        };
        let Stage::Examining { since, checks, wrong_body, invalid, .. } = assembly.stage else { return };
        self.gauge.note_exam(self.now.saturating_sub(since));
        if wrong_body {
            let liar = assembly.start_over(self.now);
            return self
                .bodies
                .distrusted
                .extend(liar.map(|liar| (liar, self.now + ANSWER_TIMEOUT * DISTRUSTED_TIMEOUTS)));
        }
        if assembly.purpose == Purpose::Check && !checks {
            // The check was asked for after this exam began.
            assembly.stage = Stage::Gathering { until: self.now, asked: None };
            return;
        }
        assembly.liars().for_each(|liar| self.copies.ban(liar, self.now));
        let (key, body, envelopes) = (assembly.key, assembly.body, assembly.envelopes());
        if assembly.purpose == Purpose::Check {
            self.duties.verdicts.push((key, !invalid));
        }
        self.counters.fetched += u64::from(assembly.summary.is_none());
        self.bodies.assemblies.remove(&key);
        if !invalid {
            self.store(body, envelopes);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn when_all_lead_all_are_asked_equally_often() {
        let (nodes, mut asked) = (7, [0; 7]);
        for leader in 0..nodes {
            let holders = [0, 1, 2].map(|step| NodeId(((leader + step) % nodes) as u16));
            for keeper in (3..nodes).map(|step| (leader + step) % nodes) {
                asked[in_asking_order(&holders, keeper, nodes)[0].index()] += 1;
            }
        }
        assert_eq!(asked, [4; 7]);
    }
}
