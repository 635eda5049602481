//! Outgoing connections. Each is kept up by a task of its own for as long as some channel has a use for it.

use std::collections::HashMap;
use std::pin::pin;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::Duration;

use anyhow::{Context as _, anyhow};
use bytes::Bytes;
use chain::{Host, Key};
use channel_config::Consenter;
use fabric_protos::Digest;
use futures_util::Stream;
use http::Response;
use msp::PublicKey;
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};
use tonic::Status;
use tonic::body::Body;
use tracing::{debug, info, warn};

use super::call::{Destination, Line, Unimplemented};
use super::handshake::Greeter;
use super::{AUTHORITY, Counted, PATH, VOTES};
use crate::keyring::Keyring;
use crate::metrics::Metrics;
use crate::proto::{Hello, Piece, piece};
use crate::tls::Tls;

/// There is no back-off: a node that was away for a day is as welcome as one that was away for a second.
const REDIAL: Duration = Duration::from_millis(500);
/// A stock orderer is left in peace for this long, or until Mir runs there and dials this node.
const REDIAL_STOCK: Duration = Duration::from_secs(30);
/// In TLS 1.3 a client's handshake ends before the server has judged its certificate. A refusal comes within this time.
const VERDICT: Duration = Duration::from_secs(1);
/// A ping waits behind whatever the socket holds, which on a connection for bodies may be megabytes.
const VOTES_PING_TIMEOUT: Duration = Duration::from_secs(4);
const BODIES_PING_TIMEOUT: Duration = Duration::from_secs(10);
/// Nodes start one after another, so trouble is worth a warning only once it has lasted this long.
pub const PATIENCE: Duration = Duration::from_secs(10);

/// A host, a port, and the hashes of three keys: the TLS key that is expected there, and the two that this node proves.
type Address = (String, u16, [Digest; 3]);

pub struct Dialer {
    keyring: Arc<Keyring>,
    metrics: Arc<Metrics>,
    body_connections: usize,
    nodes: Mutex<HashMap<Address, Weak<Node>>>,
}

/// The connections to one node.
pub struct Node {
    /// As `host:port`.
    pub name: String,
    greeter: Greeter,
    connections: Vec<Arc<Connection>>,
    _tasks: JoinSet<()>,
}

#[derive(Default)]
struct Connection {
    up: watch::Sender<Option<Line>>,
    redial: Notify,
    /// The other end has turned out to be a stock orderer.
    hang_up: Notify,
    /// Since then, no dial has failed.
    runs_stock: AtomicBool,
    /// Why it was last down.
    failure: Mutex<Option<String>>,
}

impl Dialer {
    pub fn new(keyring: Arc<Keyring>, metrics: Arc<Metrics>, body_connections: usize) -> Self {
        Self { keyring, metrics, body_connections, nodes: Mutex::default() }
    }

    /// `own` has the keys by which the channel knows this node.
    pub(super) fn node(&self, contact: &Consenter, own: &dyn Host) -> Arc<Node> {
        let (msp_key, tls_key) = (own.public_key(Key::Msp), own.public_key(Key::Tls));
        let keys = [&contact.server_tls_key, msp_key, tls_key].map(PublicKey::id);
        let address = (contact.host.clone(), contact.port, keys);
        let mut nodes = self.nodes.lock();
        if let Some(node) = nodes.get(&address).and_then(Weak::upgrade) {
            return node;
        }
        let name = format!("{}:{}", contact.host, contact.port);
        let connections: Vec<Arc<Connection>> = (0..=self.body_connections).map(|_| Arc::default()).collect();
        let mut tasks = JoinSet::new();
        for (number, connection) in connections.iter().enumerate() {
            let destination = Destination {
                host: contact.host.clone(),
                port: contact.port,
                pinned: vec![contact.server_tls_key.clone()],
                ping_timeout: Some(if number == VOTES { VOTES_PING_TIMEOUT } else { BODIES_PING_TIMEOUT }),
            };
            let (tls, metrics, own_key) = (self.keyring.tls.clone(), self.metrics.clone(), tls_key.clone());
            let target = Target { tls, metrics, name: name.clone(), destination, own_key, number };
            tasks.spawn(target.keep_up(connection.clone()));
        }
        let greeter = Greeter::new(self.keyring.clone(), msp_key.clone(), tls_key.clone());
        let node = Arc::new(Node { name, greeter, connections, _tasks: tasks });
        nodes.retain(|_, node| node.strong_count() > 0);
        nodes.insert(address, Arc::downgrade(&node));
        node
    }
}

impl Node {
    pub fn connections(&self) -> usize {
        self.connections.len()
    }

    /// The TLS key that answers at the node's address, if any does.
    pub fn answering_key(&self) -> Option<PublicKey> {
        self.connections[VOTES].up.borrow().as_ref().map(|line| line.key.clone())
    }

    /// Whether a stock orderer answered when the node was last asked for a link.
    pub fn runs_stock(&self) -> bool {
        self.connections[VOTES].runs_stock.load(Relaxed)
    }

    /// Why the connection for votes is down, if it is.
    pub fn failure(&self) -> Option<String> {
        let votes = &self.connections[VOTES];
        votes.failure.lock().clone().filter(|_| votes.up.borrow().is_none())
    }

    /// Cuts short the pause of each connection that is down.
    pub fn redial(&self) {
        self.connections.iter().for_each(|connection| connection.redial.notify_waiters());
    }

    /// Waits for a connection to be up, and opens a link on it that sends `frames`. Gives what the link receives.
    pub async fn link(
        &self,
        channel: &str,
        number: usize,
        frames: impl Stream<Item = Result<Bytes, Status>> + Send + 'static,
    ) -> anyhow::Result<Response<Body>> {
        let connection = &self.connections[number];
        let is_up = |line: &Option<Line>| line.as_ref().is_some_and(|line| !line.is_closed());
        let mut line = connection.up.subscribe().wait_for(is_up).await?.clone().context("the connection is down")?;
        let hello = Hello { channel: channel.into(), connection: number as u32, ..self.greeter.hello().await? };
        let first = Piece { kind: Some(piece::Kind::Hello(hello)) };
        let linked = timeout(PATIENCE, line.call(AUTHORITY, PATH, &first, frames)).await.context("no answer came")?;
        let runs_stock = linked.as_ref().is_err_and(anyhow::Error::is::<Unimplemented>);
        connection.runs_stock.store(runs_stock, Relaxed);
        if runs_stock {
            connection.hang_up.notify_waiters();
        }
        linked
    }
}

struct Target {
    tls: Arc<Tls>,
    metrics: Arc<Metrics>,
    name: String,
    destination: Destination,
    own_key: PublicKey,
    number: usize,
}

impl Target {
    async fn keep_up(self, connection: Arc<Connection>) {
        // One connection speaks for all of a node's.
        let (node, speaks) = (&self.name, self.number == VOTES);
        let (mut down_since, mut warned) = (Instant::now(), false);
        loop {
            let redial = connection.redial.notified();
            let ended = tokio::select! {
                ended = self.connect(&connection) => ended.map(|()| REDIAL),
                () = connection.hang_up.notified() => Ok(REDIAL_STOCK),
            };
            connection.up.send_replace(None);
            connection.runs_stock.fetch_and(ended.is_ok(), Relaxed);
            *connection.failure.lock() = Some(match &ended {
                Ok(_) => "the connection was lost".to_owned(),
                Err(error) => format!("cannot connect: {error:#}"),
            });
            match ended {
                Ok(pause) => {
                    let _ = timeout(pause, connection.redial.notified()).await;
                    (down_since, warned) = (Instant::now(), false);
                    continue;
                }
                Err(error) if speaks && !warned && down_since.elapsed() > PATIENCE => {
                    warn!(%node, "Cannot connect, and will keep trying: {error:#}");
                    warned = true;
                }
                Err(error) => debug!(%node, "Cannot connect: {error:#}"),
            }
            let _ = timeout(REDIAL, redial).await;
        }
    }

    /// Runs one connection to its end. It is an error if the other node did not accept it.
    async fn connect(&self, connection: &Connection) -> anyhow::Result<()> {
        let own = self.tls.cluster_client().of_key(&self.own_key).context("this node has given up that TLS key")?;
        let (line, running) = self.destination.dial(&self.tls, own).await?;
        let (node, speaks) = (&self.name, self.number == VOTES);
        let _counted = Counted::new(&self.metrics.cluster_egress_connections);
        connection.up.send_replace(Some(line));
        let mut running = pin!(running);
        if let Ok(ended) = timeout(VERDICT, &mut running).await {
            connection.up.send_replace(None);
            // The other node may have dialed meanwhile, and two nodes must not hurry each other for ever.
            sleep(REDIAL).await;
            let cause = ended.err().unwrap_or_else(|| anyhow!("its log says why"));
            return Err(cause.context("the other node hangs up at once, and may not trust this one's TLS certificate"));
        }
        if speaks {
            info!(%node, "Connected");
        }
        let reason = running.await.err().map(|error| format!("{error:#}"));
        if speaks {
            info!(%node, reason, "Lost the connection");
        }
        Ok(())
    }
}
