//! Deliver: each request on a stream gets its blocks and then a status, and any status but SUCCESS ends the stream.

use std::future::poll_fn;
use std::net::SocketAddr;
use std::ops::ControlFlow;
use std::sync::Arc;

use chain::{Refusal, Rules};
use channel_config::Shape;
use fabric_protos::RawEnvelope;
use fabric_protos::common::Status;
use fabric_protos::orderer::seek_info::{SeekBehavior, SeekContentType, SeekErrorResponse};
use fabric_protos::orderer::seek_position::Type;
use fabric_protos::orderer::{DeliverResponse, SeekInfo, deliver_response};
use http::Response;
use prost::Message;
use tokio::sync::watch;
use tonic::body::Body;
use tracing::{debug, warn};

use super::access::{Access, REQUEST_BYTES, not_found, refuse};
use super::inbound::Inbound;
use super::outbound::{self, Frames, Session, field_size};
use super::readers::{REQUESTS_PER_IDENTITY, Seat};
use super::{Services, parse_envelope, seek};
use crate::channel::{BlockError, Channel, Cursor, NotServed, Phase, Rest, Run, State, bad_request};
use crate::concerns;
use crate::tls::Caller;

/// Of `DeliverResponse`.
const BLOCK_FIELD: u32 = 2;

pub(super) async fn serve(
    services: Arc<Services>,
    caller: Caller,
    body: Body,
) -> Result<Response<Body>, tonic::Status> {
    services.metrics.deliver_streams_opened.inc();
    let inbound = services.inbound(body, REQUEST_BYTES);
    Ok(outbound::serve(Deliver { services, caller, inbound, request: None, counted: None }).await)
}

struct Deliver {
    services: Arc<Services>,
    caller: Caller,
    inbound: Inbound,
    request: Option<Request>,
    /// The channel whose metrics have counted the request under way.
    counted: Option<Arc<Channel>>,
}

/// A request that has passed every check.
struct Request {
    access: Access,
    client: SocketAddr,
    seek: SeekInfo,
    has_read: bool,
    cursor: Cursor,
    /// Of a block that has been begun.
    rest: Option<Rest>,
    changes: watch::Receiver<State>,
    _seat: Seat,
}

impl Session for Deliver {
    async fn advance(&mut self, out: &mut Frames) -> Result<ControlFlow<()>, tonic::Status> {
        let outcome = match &mut self.request {
            Some(request) => request.send_blocks(&self.services, out).await?,
            None => {
                // It is kept, and so stays charged, until it is complete.
                let Some(message) = poll_fn(|cx| self.inbound.poll_next(cx)).await? else {
                    return Ok(ControlFlow::Break(()));
                };
                self.begin(parse_envelope(message)?).await.map(|request| self.request = Some(request))
            }
        };
        let status = match outcome {
            Ok(()) if self.request.as_ref().is_some_and(Request::has_more) => {
                return Ok(ControlFlow::Continue(()));
            }
            Ok(()) => Status::Success,
            Err(Refusal { status, info }) => {
                let (client, channel) = (self.caller.address, self.counted.as_ref().map(|channel| channel.name()));
                // Clients poll for channels and blocks that are yet to come.
                if status == Status::NotFound {
                    debug!(%client, channel, reason = %info, "Deliver found nothing");
                } else {
                    warn!(%client, channel, status = status.as_str_name(), reason = %info, "Refused to deliver");
                }
                status
            }
        };
        self.complete(status == Status::Success);
        out.message(&DeliverResponse { r#type: Some(deliver_response::Type::Status(status.into())) });
        Ok(if status == Status::Success { ControlFlow::Continue(()) } else { ControlFlow::Break(()) })
    }
}

impl Deliver {
    async fn begin(&mut self, envelope: RawEnvelope) -> Result<Request, Refusal> {
        let mut access = Access::request(&self.services, &self.caller, envelope)?;
        let channel = access.channel.clone();
        let state = channel.state();
        let rules = match state.rules() {
            Err(NotServed::Absent) => return Err(not_found()),
            _ => rules(&state)?,
        };
        channel.metrics.deliver_requests_received.inc();
        self.counted = Some(channel.clone());

        let seek = SeekInfo::decode(access.data.clone())
            .map_err(|cause| bad_request(format!("the SeekInfo does not parse: {cause}")))?;
        access.authorize(&self.services, rules).await?;
        let too_many = || unavailable(format!("the identity has {REQUESTS_PER_IDENTITY} requests under way"));
        let _seat = self.services.readers.seat(access.identity()).ok_or_else(too_many)?;
        let height = channel.state().height;
        if let Some(Type::Specified(start)) = seek.start.as_ref().and_then(|start| start.r#type) {
            channel.note_reader_ahead(self.caller.address, start.number);
        }
        let numbers = seek::resolve(&seek, channel.floor(), height)
            .map_err(|status| refuse(status, format!("cannot seek {seek:?} at height {height}")))?;
        let headers_only = seek.content_type() == SeekContentType::HeaderWithSig;
        let (changes, cursor) = (channel.watch(), Cursor::new(channel, numbers, headers_only));
        Ok(Request { access, client: self.caller.address, seek, has_read: false, cursor, rest: None, changes, _seat })
    }

    fn complete(&mut self, success: bool) {
        self.request = None;
        self.inbound.share.release(usize::MAX);
        if let Some(channel) = self.counted.take() {
            channel.metrics.deliver_completed(success);
        }
    }
}

impl Drop for Deliver {
    fn drop(&mut self) {
        self.complete(false);
        self.services.metrics.deliver_streams_closed.inc();
    }
}

impl Request {
    fn has_more(&self) -> bool {
        self.rest.is_some() || !self.cursor.numbers.is_empty()
    }

    /// Writes blocks, or a piece of one. The outer error fails the call, and the inner one is a status for the client.
    async fn send_blocks(
        &mut self,
        services: &Services,
        out: &mut Frames,
    ) -> Result<Result<(), Refusal>, tonic::Status> {
        if let Some(rest) = self.rest.take() {
            // No status can be sent in the middle of a message.
            self.rest = self.access.channel.write_piece(rest, out).await.map_err(|cause| {
                warn!(channel = self.access.channel.name(), "Cannot deliver: {cause}");
                tonic::Status::unavailable("the node cannot read the rest of the block")
            })?;
            return Ok(Ok(()));
        }
        let read = async {
            self.wait_for_block().await?;
            let run = self.read().await?;
            let state = self.access.channel.state();
            self.access.authorize(services, rules(&state)?).await.map(|()| run)
        };
        let run = match read.await {
            Ok(run) => run,
            Err(refusal) => return Ok(Err(refusal)),
        };
        let limit = services.settings.general.max_send_msg_size.min(u32::MAX as usize);
        for block in run.blocks {
            let size = field_size(BLOCK_FIELD, block.size());
            if size > limit {
                let message = format!("a block of {size} bytes exceeds General.MaxSendMsgSize, which is {limit}");
                warn!(channel = self.access.channel.name(), "Cannot deliver: {message}");
                concerns::note_refusal("General.MaxSendMsgSize");
                return Err(tonic::Status::resource_exhausted(message));
            }
            out.begin(size);
            out.field(BLOCK_FIELD, block.size());
            self.rest = block.write(out);
            self.access.channel.metrics.deliver_blocks_sent.inc();
        }
        out.charge(run.share);
        Ok(Ok(()))
    }

    async fn read(&mut self) -> Result<Run, Refusal> {
        let from_oldest = matches!(self.seek.start.as_ref().and_then(|start| start.r#type), Some(Type::Oldest(_)));
        loop {
            let (read, channel) = (self.cursor.read().await, &self.access.channel);
            match read {
                // The floor has risen since the request came.
                Err(BlockError::Pruned(number)) if from_oldest && !self.has_read && number < channel.floor() => {
                    let numbers = seek::resolve(&self.seek, channel.floor(), channel.state().height);
                    self.cursor.numbers = numbers.map_err(|status| refuse(status, "those blocks are pruned"))?;
                }
                Err(cause @ BlockError::Pruned(number)) => {
                    channel.note_reader_behind(self.client, number);
                    return Err(refuse(Status::NotFound, cause));
                }
                read => {
                    self.has_read = true;
                    return read.map_err(unavailable);
                }
            }
        }
    }

    async fn wait_for_block(&mut self) -> Result<(), Refusal> {
        let number = *self.cursor.numbers.start();
        loop {
            {
                let state = self.changes.borrow_and_update();
                let shape = rules(&state)?.config().shape();
                if number < state.height {
                    return Ok(());
                }
                if self.seek.behavior() == SeekBehavior::FailIfNotReady {
                    return Err(refuse(Status::NotFound, format!("block {number} does not exist yet")));
                }
                // A node that cannot write or follow serves what it has, and then sends its peers on to another. Peers
                // of a BFT channel watch all nodes, and move on by themselves.
                let adrift = state.trouble.as_ref().filter(|trouble| trouble.is_adrift && shape == Shape::Raft);
                let outage = state.outage().or(adrift.map(|trouble| &*trouble.reason));
                if let (Some(outage), SeekErrorResponse::Strict) = (outage, self.seek.error_response()) {
                    return Err(unavailable(outage));
                }
            }
            self.changes.changed().await.map_err(unavailable)?;
        }
    }
}

/// The rules in force, for as long as this node serves the channel.
fn rules(state: &State) -> Result<&Arc<Rules>, Refusal> {
    match state.rules() {
        Ok(rules) if !matches!(state.phase, Phase::Closed | Phase::Halted(_)) => Ok(rules),
        _ => Err(unavailable(state.outage().unwrap_or("this node is no longer a consenter"))),
    }
}

fn unavailable(reason: impl ToString) -> Refusal {
    refuse(Status::ServiceUnavailable, reason)
}
