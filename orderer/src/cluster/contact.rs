//! The links that one channel keeps up to one node.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use chain::KeyId;
use tokio::sync::Notify;
use tokio::task::JoinSet;
use tokio::time::{Instant, timeout};
use tracing::{Instrument, debug, warn};

use super::dialer::{Node, PATIENCE};
use super::outbox::Outbox;
use super::receiver::{self, Receiver};
use super::{LinkEvent, VOTES};
use crate::channel::Input;

const RELINK: Duration = Duration::from_secs(1);

/// Dropping it ends the links.
pub struct Contact {
    pub node: Arc<Node>,
    /// By connection.
    pub outboxes: BTreeMap<usize, Outbox>,
    shared: Arc<Shared>,
    _tasks: JoinSet<()>,
}

struct Shared {
    channel: Arc<str>,
    key: KeyId,
    receiver: Receiver,
    relink: Notify,
}

impl Contact {
    pub fn dial(channel: &Arc<str>, key: KeyId, node: Arc<Node>, receiver: Receiver) -> Self {
        let shared = Arc::new(Shared { channel: channel.clone(), key, receiver, relink: Notify::new() });
        let mut tasks = JoinSet::new();
        for connection in 0..node.connections() {
            tasks.spawn(shared.clone().keep_up(node.clone(), connection).in_current_span());
        }
        Self { node, outboxes: BTreeMap::new(), shared, _tasks: tasks }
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
            let relink = self.relink.notified();
            let (outbox, frames) = Outbox::new(self.receiver.metrics.cluster_sent_bytes.clone());
            match node.link(&self.channel, connection, frames).await {
                Ok(body) => {
                    let up =
                        LinkEvent::Dialed { contact: self.key, node: node.clone(), connection, outbox: outbox.clone() };
                    let _ = self.receiver.inboxes.main.send(Input::Link(up));
                    self.receiver.run(connection, &mut receiver::inbound(body, 0)).await;
                    (refused_since, warned) = (None, false);
                    drop(outbox);
                    // Calls from before this link ended must not count, or two nodes could hurry each other for ever.
                    let _ = timeout(RELINK, self.relink.notified()).await;
                }
                Err(error) => {
                    let lasted = refused_since.get_or_insert_with(Instant::now).elapsed();
                    if connection == VOTES && !warned && lasted > PATIENCE {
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
