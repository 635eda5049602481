//! The links that one channel keeps up to one node.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use chain::KeyId;
use msp::PublicKey;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};
use tracing::{Instrument, debug, warn};

use super::call::Unimplemented;
use super::dialer::{Node, PATIENCE};
use super::outbox::Outbox;
use super::receiver::{self, Receiver};
use super::{LinkEvent, VOTES, abridge};
use crate::channel::Input;

const RELINK: Duration = Duration::from_secs(1);

/// Dropping it ends the links.
pub struct Contact {
    pub node: Arc<Node>,
    /// By connection.
    outboxes: BTreeMap<usize, Outbox>,
    /// The links to where the node was. They serve until it answers at its new address, which may be a mistake.
    former: Option<Box<Contact>>,
    shared: Arc<Shared>,
    _tasks: JoinSet<()>,
}

struct Shared {
    channel: Arc<str>,
    key: KeyId,
    receiver: Receiver,
    relink: Notify,
    /// Another consenter's TLS key. While it answers at the address, a link would only displace those to that node.
    shunned: Mutex<Option<PublicKey>>,
    /// Why the node refuses the link for votes, while it does.
    refusal: Mutex<Option<String>>,
}

impl Contact {
    pub fn dial(channel: &Arc<str>, key: KeyId, node: Arc<Node>, receiver: Receiver) -> Self {
        let (relink, shunned, refusal) = Default::default();
        let shared = Arc::new(Shared { channel: channel.clone(), key, receiver, relink, shunned, refusal });
        let mut tasks = JoinSet::new();
        for connection in 0..node.connections() {
            tasks.spawn(shared.clone().keep_up(node.clone(), connection).in_current_span());
        }
        Self { node, outboxes: BTreeMap::new(), former: None, shared, _tasks: tasks }
    }

    /// The same contact at `node`, for which `dial` is called if that is new.
    pub fn moved(mut self, node: &Arc<Node>, dial: impl FnOnce() -> Self) -> Self {
        if Arc::ptr_eq(&self.node, node) {
            return self;
        }
        let working = self.former.take().unwrap_or_else(|| Box::new(self));
        if Arc::ptr_eq(&working.node, node) { *working } else { Self { former: Some(working), ..dial() } }
    }

    /// Takes a link that has come up, and tells whether it is still wanted.
    pub fn add(&mut self, node: &Arc<Node>, connection: usize, outbox: Outbox) -> bool {
        if !Arc::ptr_eq(&self.node, node) {
            return self.former.as_mut().is_some_and(|former| former.add(node, connection, outbox));
        }
        self.outboxes.insert(connection, outbox);
        self.former.take_if(|_| self.outboxes.len() == node.connections());
        true
    }

    /// The links to send on, by connection.
    pub fn outboxes(&self) -> impl Iterator<Item = (usize, &Outbox)> + Clone {
        let former = self.former.iter().flat_map(|former| &former.outboxes);
        let unreplaced = former.filter(|(connection, _)| !self.outboxes.contains_key(connection));
        self.outboxes.iter().chain(unreplaced).map(|(&connection, outbox)| (connection, outbox))
    }

    /// Whether the node has yet to answer at its new address, and where it was.
    pub fn former_address(&self) -> Option<&str> {
        self.former.as_ref().map(|former| &*former.node.name).filter(|name| *name != self.node.name)
    }

    /// Makes no more links for as long as the key that answers now does.
    pub fn shun_answering_key(&self) {
        *self.shared.shunned.lock() = self.node.answering_key();
    }

    /// Why the link for votes is down, if it is and that is known.
    pub fn failure(&self) -> Option<String> {
        if self.node.runs_stock() {
            return Some("it runs the stock orderer".to_owned());
        }
        self.node.failure().or_else(|| self.shared.refusal.lock().clone())
    }

    /// The node has just dialed us, so whatever is down is worth trying at once.
    pub fn hurry(&self) {
        self.node.redial();
        self.shared.relink.notify_waiters();
    }
}

impl Shared {
    async fn keep_up(self: Arc<Self>, node: Arc<Node>, connection: usize) {
        let (mut refused_since, mut warned) = (None, false);
        loop {
            while node.answering_key().is_some_and(|key| Some(key) == *self.shunned.lock()) {
                sleep(RELINK).await;
            }
            let relink = self.relink.notified();
            let (outbox, frames) = Outbox::new(self.receiver.metrics.cluster_sent_bytes.clone());
            let linked = node.link(&self.channel, connection, frames).await;
            if connection == VOTES {
                *self.refusal.lock() = linked.as_ref().err().map(|error| format!("it refuses the link: {error:#}"));
            }
            match linked {
                Ok(response) => {
                    if response.headers().contains_key(abridge::HEADER) {
                        outbox.abridge();
                    }
                    let up =
                        LinkEvent::Dialed { contact: self.key, node: node.clone(), connection, outbox: outbox.clone() };
                    let _ = self.receiver.inboxes.main.send(Input::Link(up));
                    self.receiver.run(connection, &mut receiver::inbound(response.into_body(), 0)).await;
                    (refused_since, warned) = (None, false);
                    drop(outbox);
                    // Calls from before this link ended must not count, or two nodes could hurry each other for ever.
                    let _ = timeout(RELINK, self.relink.notified()).await;
                }
                Err(error) => {
                    let lasted = refused_since.get_or_insert_with(Instant::now).elapsed();
                    if connection == VOTES && !warned && lasted > PATIENCE && !error.is::<Unimplemented>() {
                        warn!(node = %node.name, "Another node refuses this channel's link: {error:#}");
                        warned = true;
                    }
                    debug!(node = %node.name, connection, "No link: {error:#}");
                    drop(outbox);
                    let _ = timeout(RELINK, relink).await;
                }
            }
        }
    }
}
