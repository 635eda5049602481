//! Accepts a link. Until its caller is admitted, it costs one small message and one signature check.

use std::iter;
use std::sync::Arc;
use std::time::Duration;

use chain::{Membership, PROTOCOL_VERSION};
use futures_util::{StreamExt, stream};
use http::{HeaderValue, Response};
use msp::PublicKey;
use prost::Message;
use tokio::sync::Semaphore;
use tokio::time::timeout;
use tonic::Status;
use tonic::body::Body;
use tracing::debug;

use super::handshake::Proven;
use super::outbox::Outbox;
use super::standing::{Denial, Standing};
use super::{LinkEvent, MAX_CONNECTIONS, PATH, abridge, probe, receiver};
use crate::channel::Input;
use crate::grpc::{Methods, outbound};
use crate::proto::{Piece, piece};
use crate::registry::Registry;
use crate::tls::Caller;

const HELLO_BYTES: usize = 32 << 10;
const HELLO_TIMEOUT: Duration = Duration::from_secs(10);
/// Anyone can send a hello, so only this many of a kind wait for a worker or a driver, ahead of clients and votes.
const HANDSHAKES: usize = 16;

struct Service {
    registry: Arc<Registry>,
    /// For callers that show a consenter's TLS key, so that strangers cannot keep them waiting.
    consenter_turns: Arc<Semaphore>,
    other_turns: Arc<Semaphore>,
}

impl Service {
    fn turns(&self, tls_key: &PublicKey, membership: &Membership) -> Arc<Semaphore> {
        let is_listed = membership.contacts.iter().any(|contact| contact.client_tls_key == *tls_key);
        if is_listed { &self.consenter_turns } else { &self.other_turns }.clone()
    }
}

/// Adds the cluster service.
pub fn add_to(methods: Methods, registry: Arc<Registry>) -> Methods {
    let turns = || Arc::new(Semaphore::new(HANDSHAKES));
    let service = Arc::new(Service { registry, consenter_turns: turns(), other_turns: turns() });
    let methods = methods.with(probe::PATH, service.registry.context().keyring.clone(), probe::answer);
    methods.with(PATH, service, |service, caller, body| async move {
        let accepted = accept(&service, &caller, body).await;
        // Nodes join a channel one after another, so this is ordinary. The caller warns if it goes on.
        accepted.inspect_err(|status| debug!(caller = %caller.address, reason = %status.message(), "Refused a link"))
    })
}

async fn accept(service: &Service, caller: &Caller, body: Body) -> Result<Response<Body>, Status> {
    let tls_key = caller.certificate.as_deref().and_then(|der| PublicKey::of_certificate_der(der).ok());
    let tls_key = tls_key.ok_or_else(|| Status::unauthenticated("a link needs a TLS client certificate"))?;
    let mut inbound = receiver::inbound(body, HELLO_BYTES);
    let first =
        timeout(HELLO_TIMEOUT, inbound.next()).await.map_err(|_| Status::deadline_exceeded("no hello came"))??;
    let Some(piece::Kind::Hello(hello)) = first.and_then(|first| Piece::decode(first).ok()?.kind) else {
        return Err(Status::invalid_argument("a link begins with a hello"));
    };
    let (version, connection) = (hello.protocol_version, hello.connection as usize);
    if version != PROTOCOL_VERSION {
        let reason = format!("the caller speaks protocol version {version}, and this node {PROTOCOL_VERSION}");
        return Err(Status::failed_precondition(reason));
    }
    if connection > MAX_CONNECTIONS {
        return Err(Status::invalid_argument(format!("a node may use {MAX_CONNECTIONS} connections for bodies")));
    }

    let (registry, context) = (&service.registry, service.registry.context());
    let channel = registry.get(&hello.channel).ok_or_else(|| Status::not_found("it has not joined the channel"))?;
    let state = channel.state();
    let down = || Status::unavailable("the channel is not running there");
    let membership = state.membership.clone().filter(|_| state.outage().is_none()).ok_or_else(down)?;
    let turn = service.turns(&tls_key, &membership).acquire_owned().await.map_err(|_| down())?;
    let date = context.expiry_clock();
    // The check holds the turn, so that hanging up does not free it while a worker is busy.
    let check = context.workers.for_client(move || {
        let caller = Proven::verify(&hello, &tls_key).map_err(Status::unauthenticated)?;
        let standing = Standing::of(&caller, &membership, date)?;
        Ok::<_, Status>((turn, caller, standing, membership))
    });
    let (turn, caller, standing, admitted_by) = check.await.ok_or_else(down)??;

    let (outbox, frames) = Outbox::new(channel.metrics.cluster_sent_bytes.clone());
    let inbound = Box::new(inbound);
    channel.send(Input::Link(LinkEvent::Accepted { turn, caller, standing, admitted_by, connection, inbound, outbox }));
    let last_words = stream::iter(iter::from_fn(move || standing.has_expired().then(|| Err(Denial::Expired.into()))));
    let mut response = outbound::response(frames.chain(last_words.take(1)));
    response.headers_mut().insert(abridge::HEADER, HeaderValue::from_static("1"));
    Ok(response)
}
