//! Outgoing connections. Each is kept up by a task of its own for as long as some channel has a use for it.

use std::collections::HashMap;
use std::pin::pin;
use std::sync::{Arc, Weak};
use std::time::Duration;

use anyhow::{Context as _, anyhow};
use bytes::Bytes;
use channel_config::Consenter;
use fabric_protos::Digest;
use futures_util::{Stream, StreamExt, stream};
use http::header::{CONTENT_TYPE, TE};
use http::{Request, StatusCode};
use hyper::client::conn::http2::{Builder, SendRequest};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use msp::{PublicKey, Signer};
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};
use tonic::Status;
use tonic::body::Body;
use tracing::{debug, info, warn};

use super::{Counted, PATH, VOTES, handshake};
use crate::grpc::outbound::{self, Frames, GRPC};
use crate::metrics::Metrics;
use crate::proto::{Hello, Piece, piece};
use crate::tls::Tls;

/// There is no back-off: a node that was away for a day is as welcome as one that was away for a second.
const REDIAL: Duration = Duration::from_millis(500);
/// In TLS 1.3 a client's handshake ends before the server has judged its certificate. A refusal comes within this time.
const VERDICT: Duration = Duration::from_secs(1);
/// A connection that has been silent this long is pinged.
const PING_INTERVAL: Duration = Duration::from_secs(2);
/// A ping waits behind whatever the socket holds, which on a connection for bodies may be megabytes.
const VOTES_PING_TIMEOUT: Duration = Duration::from_secs(4);
const BODIES_PING_TIMEOUT: Duration = Duration::from_secs(10);
const STREAM_WINDOW: u32 = 4 << 20;
const CONNECTION_WINDOW: u32 = 32 << 20;
const FRAME_BYTES: u32 = 256 << 10;
/// Nodes start one after another, so trouble is worth a warning only once it has lasted this long.
pub const PATIENCE: Duration = Duration::from_secs(10);

/// A host, a port, and the hash of the TLS key that is expected there.
type Address = (String, u16, Digest);

pub struct Dialer {
    tls: Arc<Tls>,
    metrics: Arc<Metrics>,
    hello: Hello,
    body_connections: usize,
    nodes: Mutex<HashMap<Address, Weak<Node>>>,
}

/// The connections to one node.
pub struct Node {
    /// As `host:port`.
    pub name: String,
    hello: Hello,
    connections: Vec<Arc<Connection>>,
    _tasks: JoinSet<()>,
}

#[derive(Default)]
struct Connection {
    up: watch::Sender<Option<SendRequest<Body>>>,
    redial: Notify,
}

impl Dialer {
    pub fn new(signer: &Signer, tls: Arc<Tls>, metrics: Arc<Metrics>, body_connections: usize) -> Self {
        let hello = handshake::hello(signer, tls.cluster_key().public_key());
        Self { tls, metrics, hello, body_connections, nodes: Mutex::default() }
    }

    pub(super) fn node(&self, contact: &Consenter) -> Arc<Node> {
        let address = (contact.host.clone(), contact.port, contact.server_tls_key.id());
        let mut nodes = self.nodes.lock();
        if let Some(node) = nodes.get(&address).and_then(Weak::upgrade) {
            return node;
        }
        let name = format!("{}:{}", contact.host, contact.port);
        let connections: Vec<Arc<Connection>> = (0..=self.body_connections).map(|_| Arc::default()).collect();
        let mut tasks = JoinSet::new();
        for (number, connection) in connections.iter().enumerate() {
            let (host, port, key) = (contact.host.clone(), contact.port, contact.server_tls_key.clone());
            let (tls, metrics) = (self.tls.clone(), self.metrics.clone());
            let target = Target { tls, metrics, name: name.clone(), host, port, key, number };
            tasks.spawn(target.keep_up(connection.clone()));
        }
        let node = Arc::new(Node { name, hello: self.hello.clone(), connections, _tasks: tasks });
        nodes.retain(|_, node| node.strong_count() > 0);
        nodes.insert(address, Arc::downgrade(&node));
        node
    }
}

impl Node {
    pub fn connections(&self) -> usize {
        self.connections.len()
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
    ) -> anyhow::Result<Body> {
        let mut up = self.connections[number].up.subscribe();
        let is_up = |sender: &Option<SendRequest<Body>>| sender.as_ref().is_some_and(|sender| !sender.is_closed());
        let mut sender = up.wait_for(is_up).await?.clone().context("the connection is down")?;

        let hello = Hello { channel: channel.into(), connection: number as u32, ..self.hello.clone() };
        let mut first = Frames::default();
        first.message(&Piece { kind: Some(piece::Kind::Hello(hello)) });
        let body = outbound::request_body(stream::iter(first.map(Ok)).chain(frames));
        // TLS has settled who is at the other end, so the authority is a formality.
        let request = Request::post(format!("https://cluster{PATH}")).header(CONTENT_TYPE, GRPC).header(TE, "trailers");
        let response =
            timeout(PATIENCE, sender.send_request(request.body(body)?)).await.context("no answer came")??;
        match Status::from_header_map(response.headers()) {
            Some(status) if status.code() == tonic::Code::Unimplemented => Err(anyhow!("it does not run Mir")),
            Some(status) => Err(anyhow!("{}", status.message())),
            None if response.status() != StatusCode::OK => Err(anyhow!("HTTP status {}", response.status())),
            None => Ok(Body::new(response.into_body())),
        }
    }
}

struct Target {
    tls: Arc<Tls>,
    metrics: Arc<Metrics>,
    name: String,
    host: String,
    port: u16,
    key: PublicKey,
    number: usize,
}

impl Target {
    async fn keep_up(self, connection: Arc<Connection>) {
        // One connection speaks for all of a node's.
        let (node, speaks) = (&self.name, self.number == VOTES);
        let (mut down_since, mut warned) = (Instant::now(), false);
        loop {
            let redial = connection.redial.notified();
            match self.connect(&connection).await {
                Ok(()) => {
                    (down_since, warned) = (Instant::now(), false);
                    let _ = timeout(REDIAL, connection.redial.notified()).await;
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
        let (sender, running) = self.dial().await?;
        let (node, speaks) = (&self.name, self.number == VOTES);
        let _counted = Counted::new(&self.metrics.cluster_egress_connections);
        connection.up.send_replace(Some(sender));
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
        connection.up.send_replace(None);
        if speaks {
            info!(%node, reason, "Lost the connection");
        }
        Ok(())
    }

    /// A connection, and the future that runs it to its end.
    async fn dial(&self) -> anyhow::Result<(SendRequest<Body>, impl Future<Output = anyhow::Result<()>>)> {
        let stream = self.tls.dial(&self.host, self.port, &self.key).await?;
        let (sender, running) = Builder::new(TokioExecutor::new())
            .timer(TokioTimer::new())
            .keep_alive_interval(PING_INTERVAL)
            .keep_alive_timeout(if self.number == VOTES { VOTES_PING_TIMEOUT } else { BODIES_PING_TIMEOUT })
            .keep_alive_while_idle(true)
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .max_frame_size(FRAME_BYTES)
            .handshake(TokioIo::new(stream))
            .await?;
        Ok((sender, async { Ok(running.await?) }))
    }
}
