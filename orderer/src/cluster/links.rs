//! One channel's links. They belong to the channel's driver and end with its chain, so other nodes see a chain that
//! was opened again just as they see a node that restarted.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Waker;

use chain::limits::OUTBOX_BYTES;
use chain::{Event, KeyId, Lane, Membership, Message, Sender};
use tokio::sync::OwnedSemaphorePermit;
use tokio::task::JoinSet;
use tracing::{Instrument, debug};

use super::callers::{Accepted, Callers};
use super::contact::Contact;
use super::dialer::Node;
use super::handshake::Proven;
use super::outbox::Outbox;
use super::ration::{Ration, Rations};
use super::receiver::{Gate, Receiver};
use super::room::{Place, Rooms};
use super::standing::{Standing, asks_for_data, is_consenter};
use super::{Counted, VOTES};
use crate::channel::{Context, Inboxes};
use crate::grpc::inbound::Inbound;
use crate::metrics::ChannelMetrics;

/// What may wait to leave on one link to a mere reader.
const READER_OUTBOX_BYTES: usize = 8 << 20;
/// A consenter's packet may hold a block, even an old one from a more generous config. The limit is raised for a
/// config whose blocks are larger still.
const PACKET_BYTES: usize = 128 << 20;
/// A reader asks for blocks, and a former consenter may still be handing over its requests.
const READER_PACKET_BYTES: usize = 4 << 20;

pub enum LinkEvent {
    /// Only an outsider's has a `ration`.
    Message { from: Sender, message: Message, place: Place, ration: Option<Arc<Ration>> },
    /// A link to a contact is up. `node` tells it from one to the contact's former address.
    Dialed { contact: KeyId, node: Arc<Node>, connection: usize, outbox: Outbox },
    /// `turn` is its place among the handshakes under way.
    Accepted {
        turn: OwnedSemaphorePermit,
        caller: Proven,
        standing: Standing,
        admitted_by: Arc<Membership>,
        connection: usize,
        inbound: Box<Inbound>,
        outbox: Outbox,
    },
}

/// How this node's votes reach another.
pub struct LinkState {
    /// Whichever of the two has dialed.
    pub is_open: bool,
    /// Why this node's own link to it is down.
    pub failure: Option<String>,
}

pub struct Links {
    channel: Arc<str>,
    context: Arc<Context>,
    channel_metrics: Arc<ChannelMetrics>,
    inboxes: Inboxes,
    membership: Option<Arc<Membership>>,
    /// The number of the ledger's newest config block.
    last_config: u64,
    packet_limit: Arc<AtomicUsize>,
    contacts: HashMap<KeyId, Contact>,
    callers: Callers,
    /// By consenter. They outlast its links, as its waiting messages do.
    rooms: HashMap<KeyId, Rooms>,
    rations: Rations,
    /// Spreads bodies over connections that are equally idle.
    rotation: usize,
    unflushed: Vec<Waker>,
}

impl Links {
    pub fn new(channel: &str, context: Arc<Context>, inboxes: Inboxes) -> Self {
        Self {
            channel: channel.into(),
            channel_metrics: context.metrics.channel(channel),
            context,
            inboxes,
            membership: None,
            last_config: 0,
            packet_limit: Arc::new(PACKET_BYTES.into()),
            contacts: HashMap::new(),
            callers: Callers::default(),
            rooms: HashMap::new(),
            rations: Rations::default(),
            rotation: 0,
            unflushed: Vec::new(),
        }
    }

    /// Dials the new contacts, and ends the links of those who no longer belong.
    pub fn reconfigure(&mut self, membership: Arc<Membership>, last_config: u64) {
        let block_bytes = membership.rules.config().batch_size().absolute_max_bytes;
        self.packet_limit.fetch_max(block_bytes.saturating_add(block_bytes / 4) as usize, Relaxed);

        let mut former = std::mem::take(&mut self.contacts);
        for consenter in &membership.contacts {
            let key = KeyId(consenter.vote_key.id());
            let node = self.context.dialer.node(consenter, &**membership.rules.host());
            let gate = self.consenter_gate(key);
            let receiver = self.receiver(Sender::Dialed(key), gate, self.packet_limit.clone());
            let dial = || Contact::dial(&self.channel, key, node.clone(), receiver);
            let contact = match former.remove(&key) {
                Some(contact) => contact.moved(&node, dial),
                None => dial(),
            };
            self.contacts.insert(key, contact);
        }
        // A caller whose standing has changed dials again, and so gets the limits that go with it.
        let date = self.context.expiry_clock();
        self.callers.retain(|link| Standing::of(&link.caller, &membership, date) == Ok(link.standing));
        self.rooms.retain(|&key, _| is_consenter(key, &membership));
        (self.membership, self.last_config) = (Some(membership), last_config);
    }

    /// What the chain must hear of this, if anything.
    pub fn handle(&mut self, event: LinkEvent) -> Option<Event> {
        match event {
            LinkEvent::Message { from, message, place, ration } => {
                drop(place);
                if ration.is_some()
                    && let Some(reason) = self.reason_to_ignore(from, &message)
                {
                    debug!(?from, reason, "Ignored a request for data");
                    return None;
                }
                Some(Event::Message { from, message })
            }
            LinkEvent::Dialed { contact: key, node, connection, outbox } => {
                if Arc::ptr_eq(&self.contacts.get(&key)?.node, &node) && self.answers_in_place_of(key).is_some() {
                    self.contacts[&key].shun_answering_key();
                    return None;
                }
                self.contacts.get_mut(&key)?.add(&node, connection, outbox).then_some(Event::Connected(key))
            }
            LinkEvent::Accepted { turn: _turn, caller, mut standing, admitted_by, connection, inbound, outbox } => {
                let membership = self.membership.as_ref()?;
                if !Arc::ptr_eq(membership, &admitted_by) {
                    standing = Standing::of(&caller, membership, self.context.expiry_clock()).ok()?;
                }
                let known_as = standing.known_as();
                let budget = self.callers.budget(&caller, known_as, 2 * self.limit_for(known_as).load(Relaxed));
                self.accept(Accepted { caller, standing, connection, outbox, budget, task: JoinSet::new() }, inbound);
                None
            }
        }
    }

    /// The addresses at which a stock orderer answers.
    pub fn stock_nodes(&self) -> Vec<&str> {
        let stock = self.contacts.values().filter(|contact| contact.node.runs_stock());
        let mut names: Vec<_> = stock.map(|contact| &*contact.node.name).collect();
        names.sort_unstable();
        names
    }

    /// An address in the config at which its consenter is not found.
    pub fn wrong_address(&self) -> Option<String> {
        const WAY_OUT: &str = "Correct the address by a config update, or for now with Mir.AddressOverrides";
        let membership = self.membership.as_ref()?;
        membership.contacts.iter().find_map(|expected| {
            let contact = self.contacts.get(&KeyId(expected.vote_key.id()))?;
            let (id, address) = (expected.id, &contact.node.name);
            if let Some(other) = self.answers_in_place_of(KeyId(expected.vote_key.id())) {
                return Some(format!("at {address}, consenter {id}'s address, the key of {other} answers. {WAY_OUT}"));
            }
            let former = contact.former_address()?;
            Some(format!(
                "consenter {id} has yet to answer at {address}, so {former} is used until a restart. {WAY_OUT}"
            ))
        })
    }

    /// The consenter that is found at this contact's address as well as at its own.
    fn answers_in_place_of(&self, contact: KeyId) -> Option<u32> {
        let answering_key = |key: KeyId| self.contacts.get(&key).map(|contact| contact.node.answering_key());
        let (found, consenters) = (answering_key(contact)??, self.membership.as_ref()?.rules.config().consenters());
        let mut owners =
            consenters.iter().filter(|it| it.server_tls_key == found).map(|it| (KeyId(it.vote_key.id()), it.id));
        if owners.clone().any(|(owner, _)| owner == contact) {
            return None;
        }
        // This node is no contact of its own.
        owners
            .find(|(owner, _)| answering_key(*owner).is_none_or(|at_home| at_home.as_ref() == Some(&found)))
            .map(|(_, id)| id)
    }

    /// Why the chain must not hear an outsider's message. It is judged now, since the config may have changed while
    /// it waited.
    fn reason_to_ignore(&self, from: Sender, message: &Message) -> Option<&'static str> {
        let (Sender::Caller { msp_key, .. }, Some(membership)) = (from, &self.membership) else { return None };
        if !asks_for_data(message) {
            return None;
        }
        let mut open = self.callers.of(msp_key).filter(|link| link.outbox.backlog().is_some());
        if !open.any(|link| link.standing.may_ask(message, membership, self.last_config)) {
            return Some("the caller may not read that here");
        }
        // As with Deliver, the disk is read for a caller no faster than the caller reads.
        let has_room = |(outbox, limit): (&Outbox, usize)| outbox.backlog().is_some_and(|backlog| backlog < limit);
        (!self.route(msp_key, false).is_some_and(has_room)).then_some("the caller has no link with room for the answer")
    }

    /// Queues a message for each node that has a link with room. It leaves at the next [`Links::flush`].
    pub fn send(&mut self, to: &[KeyId], message: &Message) {
        let votes = matches!(message.lane(), Lane::Votes);
        let mut packet = None;
        self.rotation = self.rotation.wrapping_add(usize::from(!votes));
        for &key in to {
            let Some((outbox, limit)) = self.route(key, votes) else { continue };
            if !outbox.push(packet.get_or_insert_with(|| message.encode()), limit) {
                self.context.metrics.cluster_dropped_messages.inc();
            }
            let waker = outbox.take_waker();
            self.unflushed.extend(waker);
        }
    }

    pub fn flush(&mut self) {
        self.unflushed.drain(..).for_each(Waker::wake);
    }

    pub fn state(&self, key: KeyId) -> LinkState {
        LinkState {
            is_open: self.route(key, true).is_some(),
            failure: self.contacts.get(&key).and_then(Contact::failure),
        }
    }

    /// The least busy link of a lane to a node, and how much may wait on it.
    fn route(&self, key: KeyId, votes: bool) -> Option<(&Outbox, usize)> {
        let dialed = self.contacts.get(&key).into_iter().flat_map(Contact::outboxes);
        let dialed = dialed.map(|(connection, outbox)| (connection, outbox, OUTBOX_BYTES));
        let accepted = self.callers.of(key).map(|link| {
            let limit = if link.standing.known_as().is_some() { OUTBOX_BYTES } else { READER_OUTBOX_BYTES };
            (link.connection, &link.outbox, limit)
        });
        least_busy(dialed, votes, self.rotation).or_else(|| least_busy(accepted, votes, self.rotation))
    }

    fn receiver(&self, from: Sender, gate: Gate, limit: Arc<AtomicUsize>) -> Receiver {
        Receiver { from, gate, limit, inboxes: self.inboxes.clone(), metrics: self.channel_metrics.clone() }
    }

    fn consenter_gate(&mut self, key: KeyId) -> Gate {
        Gate::Consenter(self.rooms.entry(key).or_default().clone())
    }

    fn limit_for(&self, known_as: Option<KeyId>) -> Arc<AtomicUsize> {
        known_as.map_or_else(|| Arc::new(READER_PACKET_BYTES.into()), |_| self.packet_limit.clone())
    }

    fn accept(&mut self, mut link: Accepted, mut inbound: Box<Inbound>) {
        let (standing, known_as, connection) = (link.standing, link.standing.known_as(), link.connection);
        known_as.and_then(|key| self.contacts.get(&key)).inspect(|contact| contact.hurry());
        let from = Sender::Caller { msp_key: link.caller.msp_key, tls_key: link.caller.tls_key };
        let gate = match standing {
            Standing::Consenter(key) => self.consenter_gate(key),
            _ => Gate::Outsider(self.rations.of(known_as.unwrap_or(link.caller.msp_key))),
        };
        let (receiver, outbox) = (self.receiver(from, gate, self.limit_for(known_as)), link.outbox.clone());
        inbound.share = link.budget.share();
        let counted = Counted::new(&self.context.metrics.cluster_ingress_streams);
        let receive = async move {
            tokio::select! {
                biased;
                () = standing.expiry() => debug!(?from, "A link ended, since its caller's certificate has expired"),
                () = receiver.run(connection, &mut inbound) => {}
            }
            drop((outbox, counted));
        };
        link.task.spawn(receive.in_current_span());
        self.callers.insert(link);
    }
}

fn least_busy<'a>(
    links: impl Iterator<Item = (usize, &'a Outbox, usize)> + Clone,
    votes: bool,
    rotation: usize,
) -> Option<(&'a Outbox, usize)> {
    let lane = links.filter(|(connection, ..)| (*connection == VOTES) == votes);
    let count = lane.clone().count();
    let rotated = lane.cycle().skip(rotation.checked_rem(count)?).take(count);
    let open = rotated.filter_map(|(_, outbox, limit)| Some((outbox.backlog()?, outbox, limit)));
    open.min_by_key(|(backlog, ..)| *backlog).map(|(_, outbox, limit)| (outbox, limit))
}
