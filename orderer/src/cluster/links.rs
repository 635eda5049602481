//! One channel's links. They belong to the channel's driver and end with its chain, so other nodes see a chain that
//! was opened again just as they see a node that restarted.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Waker;

use chain::{Event, KeyId, Lane, Membership, Message, Sender};
use tokio::sync::OwnedSemaphorePermit;
use tokio::task::JoinSet;
use tracing::Instrument;

use super::callers::{Accepted, Callers};
use super::contact::Contact;
use super::dialer::{Dialer, Node};
use super::handshake::Proven;
use super::outbox::Outbox;
use super::receiver::Receiver;
use super::{Counted, VOTES};
use crate::channel::Inbox;
use crate::grpc::inbound::Inbound;
use crate::metrics::{ChannelMetrics, Metrics};

/// What may wait to leave on one link, to a consenter and to a mere reader.
const OUTBOX_BYTES: usize = 32 << 20;
const READER_OUTBOX_BYTES: usize = 8 << 20;
/// A consenter's packet may hold a block, even an old one from a more generous config. The limit is raised for a
/// config whose blocks are larger still.
const PACKET_BYTES: usize = 128 << 20;
/// A reader asks for blocks, and a former consenter may still be handing over its requests.
const READER_PACKET_BYTES: usize = 4 << 20;

pub enum LinkEvent {
    /// `place` is the message's share of what its link may have waiting.
    Message {
        from: Sender,
        message: Message,
        place: OwnedSemaphorePermit,
    },
    /// A link to a contact is up. `node` tells it from one to the contact's former address.
    Dialed {
        contact: KeyId,
        node: Arc<Node>,
        connection: usize,
        outbox: Outbox,
    },
    Accepted {
        caller: Proven,
        admitted_by: Arc<Membership>,
        connection: usize,
        inbound: Box<Inbound>,
        outbox: Outbox,
    },
}

pub struct Links {
    channel: Arc<str>,
    metrics: Arc<Metrics>,
    channel_metrics: Arc<ChannelMetrics>,
    inbox: Inbox,
    membership: Option<Arc<Membership>>,
    packet_limit: Arc<AtomicUsize>,
    contacts: HashMap<KeyId, Contact>,
    callers: Callers,
    /// Spreads bodies over connections that are equally idle.
    rotation: usize,
    unflushed: Vec<Waker>,
}

impl Links {
    pub fn new(channel: &str, metrics: Arc<Metrics>, inbox: Inbox) -> Self {
        Self {
            channel: channel.into(),
            channel_metrics: metrics.channel(channel),
            metrics,
            inbox,
            membership: None,
            packet_limit: Arc::new(PACKET_BYTES.into()),
            contacts: HashMap::new(),
            callers: Callers::default(),
            rotation: 0,
            unflushed: Vec::new(),
        }
    }

    /// Dials the new contacts, and ends the links of those who no longer belong.
    pub fn reconfigure(&mut self, dialer: &Dialer, membership: Arc<Membership>) {
        let block_bytes = membership.rules.config().batch_size().absolute_max_bytes;
        self.packet_limit.fetch_max(block_bytes.saturating_add(block_bytes / 4) as usize, Relaxed);

        let mut former = std::mem::take(&mut self.contacts);
        for consenter in &membership.contacts {
            let (key, node) = (KeyId(consenter.vote_key.id()), dialer.node(consenter));
            let kept = former.remove(&key).filter(|contact| Arc::ptr_eq(&contact.node, &node));
            let contact = kept.unwrap_or_else(|| {
                let receiver = self.receiver(Sender::Dialed(key), self.packet_limit.clone());
                Contact::dial(&self.channel, key, node, receiver)
            });
            self.contacts.insert(key, contact);
        }
        // A caller whose standing has changed dials again, and so gets the limits that go with it.
        self.callers.retain(|link| link.known_as == link.caller.known_as(&membership));
        self.callers.retain(|link| link.caller.is_admitted(&membership));
        self.membership = Some(membership);
    }

    /// What the chain must hear of this, if anything.
    pub fn handle(&mut self, event: LinkEvent) -> Option<Event> {
        match event {
            LinkEvent::Message { from, message, place } => {
                drop(place);
                Some(Event::Message { from, message })
            }
            LinkEvent::Dialed { contact: key, node, connection, outbox } => {
                let contact = self.contacts.get_mut(&key).filter(|contact| Arc::ptr_eq(&contact.node, &node))?;
                contact.outboxes.insert(connection, outbox);
                Some(Event::Connected(key))
            }
            LinkEvent::Accepted { caller, admitted_by, connection, inbound, outbox } => {
                let membership = self.membership.as_ref()?;
                if Arc::ptr_eq(membership, &admitted_by) || caller.is_admitted(membership) {
                    let known_as = caller.known_as(membership);
                    let budget = self.callers.budget(&caller, known_as, 2 * self.limit_for(known_as).load(Relaxed));
                    self.accept(
                        Accepted { caller, known_as, connection, outbox, budget, task: JoinSet::new() },
                        inbound,
                    );
                }
                None
            }
        }
    }

    /// Queues a message for each node that has a link with room. It leaves at the next [`Links::flush`].
    pub fn send(&mut self, to: &[KeyId], message: &Message) {
        let votes = matches!(message.lane(), Lane::Votes);
        let mut packet = None;
        self.rotation = self.rotation.wrapping_add(usize::from(!votes));
        for &key in to {
            let Some((outbox, limit)) = self.route(key, votes) else { continue };
            if !outbox.push(packet.get_or_insert_with(|| message.encode()), limit) {
                self.metrics.cluster_dropped_messages.inc();
            }
            let waker = outbox.take_waker();
            self.unflushed.extend(waker);
        }
    }

    pub fn flush(&mut self) {
        self.unflushed.drain(..).for_each(Waker::wake);
    }

    /// The least busy link of a lane to a node, and how much may wait on it.
    fn route(&self, key: KeyId, votes: bool) -> Option<(&Outbox, usize)> {
        let dialed = self.contacts.get(&key).into_iter().flat_map(|contact| &contact.outboxes);
        let dialed = dialed.map(|(&connection, outbox)| (connection, outbox, OUTBOX_BYTES));
        let accepted = self.callers.of(key).map(|link| {
            (link.connection, &link.outbox, if link.known_as.is_some() { OUTBOX_BYTES } else { READER_OUTBOX_BYTES })
        });
        least_busy(dialed, votes, self.rotation).or_else(|| least_busy(accepted, votes, self.rotation))
    }

    fn receiver(&self, from: Sender, limit: Arc<AtomicUsize>) -> Receiver {
        Receiver { from, limit, inbox: self.inbox.clone(), metrics: self.channel_metrics.clone() }
    }

    fn limit_for(&self, known_as: Option<KeyId>) -> Arc<AtomicUsize> {
        known_as.map_or_else(|| Arc::new(READER_PACKET_BYTES.into()), |_| self.packet_limit.clone())
    }

    fn accept(&mut self, mut link: Accepted, mut inbound: Box<Inbound>) {
        link.known_as.and_then(|key| self.contacts.get(&key)).inspect(|contact| contact.hurry());
        let from = Sender::Caller { msp_key: link.caller.msp_key, tls_key: link.caller.tls_key };
        let (receiver, outbox) = (self.receiver(from, self.limit_for(link.known_as)), link.outbox.clone());
        inbound.share = link.budget.share();
        let counted = Counted::new(&self.metrics.cluster_ingress_streams);
        let receive = async move {
            receiver.run(&mut inbound).await;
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
