//! How this channel's clients send: each request to one node, or through a gateway to all. That decides whether a
//! request is worth sending on. A wrong guess costs traffic or a round trip, and corrects itself.

use std::collections::BTreeMap;

use mir::Refused;

use crate::Peer;

/// A ratio is over roughly the last hundred events.
const FADING: f32 = 0.99;
/// Fewer events than this show no habit.
const TELLING: f32 = 20.0;
/// Clients that send every node this much of what is ordered are gateways, whatever the odd one does.
const MOSTLY_SUBMITTED: f32 = 0.7;
/// Leaders that lack this much of what this node has for them are not served by those gateways.
const MOSTLY_WANTED: f32 = 0.6;
/// How much is sent unasked from one delivery to the next, while a gateway may be making it needless.
const TRIAL_BYTES: usize = 256 << 10;
/// How many of its latest requests a lone leader lets one node call needless.
const MOST_UNCONFIRMED: usize = 64;

/// The part that one kind of event has had lately in another.
#[derive(Default)]
struct Ratio {
    part: f32,
    whole: f32,
}

impl Ratio {
    fn add_part(&mut self, count: f32) {
        self.part = (self.part + count).max(0.0);
    }

    fn add_whole(&mut self, count: usize) {
        let fading = FADING.powi(count.min(100) as i32);
        (self.part, self.whole) = (self.part * fading, (self.whole + count as f32) * fading);
    }

    fn exceeds(&self, ratio: f32) -> bool {
        self.part > ratio * self.whole
    }

    fn is_telling(&self) -> bool {
        self.whole >= TELLING
    }
}

pub(crate) struct Habits<P> {
    /// The leader, while there is only one.
    pub lone_leader: Option<P>,
    /// Requests that clients sent here, among those ordered. A burst shows in it at once.
    submitted: Ratio,
    /// The same, counted only at delivery. That is exact, but late.
    own: Ratio,
    /// Requests that others lacked, among those that this node had for them.
    wanted: Ratio,
    trial_bytes: usize,
    /// How many of the requests sent to each node it has not called needless.
    unconfirmed: BTreeMap<P, usize>,
}

impl<P> Default for Habits<P> {
    fn default() -> Self {
        let (lone_leader, submitted, own, wanted, trial_bytes, unconfirmed) = Default::default();
        Self { lone_leader, submitted, own, wanted, trial_bytes, unconfirmed }
    }
}

impl<P: Peer> Habits<P> {
    /// Whether clients have lately been sending everything here, so that a missing request is likely on its way.
    pub fn clients_send_here(&self) -> bool {
        self.submitted.exceeds(MOSTLY_SUBMITTED)
    }

    pub fn others_have_them(&self) -> bool {
        let may_tell = if self.lone_leader.is_some() { self.wanted.is_telling() } else { self.gateways_call_here() };
        may_tell && !self.wanted.exceeds(MOSTLY_WANTED)
    }

    /// The same, once deliveries have shown it. A burst at one node looks like a gateway's at first.
    pub fn others_surely_have_them(&self) -> bool {
        self.own.is_telling() && self.gateways_call_here() && self.others_have_them()
    }

    /// Whether to send requests of this size without asking. Among several leaders, only the answers to offers tell a
    /// gateway from a client that always calls this node. A lone leader also says what it did not need.
    pub fn may_send_unasked(&mut self, bytes: usize) -> bool {
        self.trial_bytes = self.trial_bytes.saturating_add(bytes);
        let may_try = self.lone_leader.is_some() && self.trial_bytes <= TRIAL_BYTES;
        let suspects_gateway =
            if self.lone_leader.is_some() { self.clients_send_here() } else { self.gateways_call_here() };
        !self.others_have_them() && (may_try || !suspects_gateway)
    }

    /// As `clients_send_here`, once deliveries have shown it. A burst at one node is no gateway.
    pub fn gateways_call_here(&self) -> bool {
        if self.own.is_telling() { self.own.exceeds(MOSTLY_SUBMITTED) } else { self.clients_send_here() }
    }

    pub fn note_submitted(&mut self, is_ordered: bool) {
        self.submitted.add_part(1.0);
        self.own.add_part(f32::from(is_ordered));
    }

    pub fn note_ordered(&mut self, count: usize, own: usize) {
        self.trial_bytes = 0;
        self.submitted.add_whole(count);
        self.own.add_part(own as f32);
        self.own.add_whole(count);
    }

    /// This node has so many more requests for others.
    pub fn note_due(&mut self, count: usize) {
        self.wanted.add_whole(count);
    }

    /// Others have asked for so many, or are sent them unasked and will say if that was needless.
    pub fn note_wanted(&mut self, count: usize) {
        self.wanted.add_part(count as f32);
    }

    pub fn note_sent(&mut self, to: P, count: usize) {
        let unconfirmed = self.unconfirmed.entry(to).or_default();
        *unconfirmed = (*unconfirmed + count).min(MOST_UNCONFIRMED);
    }

    /// `others` is the number of other consenters.
    pub fn note_needless(&mut self, me: P, from: P, count: usize, others: usize) -> Result<(), Refused> {
        if self.lone_leader == Some(from) {
            self.wanted.add_part(-(count as f32));
            return Ok(());
        }
        // Each node speaks for its own copies alone, so f of them cannot keep the leader from sending any.
        let sent = self.unconfirmed.get_mut(&from).filter(|_| self.lone_leader == Some(me));
        let sent = sent.ok_or("neither the sender nor this node leads alone")?;
        let confirmed = count.min(*sent);
        *sent -= confirmed;
        self.wanted.add_part(-(confirmed as f32) / others.max(1) as f32);
        Ok(())
    }
}
