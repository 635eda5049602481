//! Reads a link's messages into its channel's inbox.

use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use chain::{Message, Packet, Sender};
use prost::Message as _;
use tokio::sync::Semaphore;
use tonic::body::Body;
use tonic::{Code, Status};
use tracing::{debug, warn};

use super::LinkEvent;
use crate::channel::{Inbox, Input};
use crate::grpc::budget::Budget;
use crate::grpc::inbound::{Inbound, PREFIX_BYTES};
use crate::metrics::ChannelMetrics;
use crate::proto::{Piece, piece};

/// What a head or a part costs beyond its bytes, so that empty ones are not free.
pub const PIECE_OVERHEAD: usize = 32;
/// A link is not read while this much of it waits for the driver, or one larger message.
const WAITING_BYTES: usize = 2 << 20;
/// What a message counts for at least, which bounds how many of one link are ahead of another link's.
const MESSAGE_BYTES: usize = 8 << 10;

/// Clients' use of memory must not hold links up, so they are no part of that budget.
pub fn inbound(body: Body, limit: usize) -> Inbound {
    Inbound::new(body, limit, Budget::of(usize::MAX).share())
}

pub struct Receiver {
    pub from: Sender,
    pub inbox: Inbox,
    /// The largest packet. It follows the channel's config.
    pub limit: Arc<AtomicUsize>,
    pub metrics: Arc<ChannelMetrics>,
}

impl Receiver {
    /// Returns when the link has ended or must end.
    pub async fn run(&self, inbound: &mut Inbound) {
        match self.forward(inbound).await {
            Err(status) if matches!(status.code(), Code::InvalidArgument | Code::ResourceExhausted) => {
                warn!(from = ?self.from, reason = %status.message(), "Closed a link that broke the protocol");
            }
            ended => debug!(from = ?self.from, ?ended, "A link ended"),
        }
    }

    async fn forward(&self, inbound: &mut Inbound) -> Result<(), Status> {
        let room = Arc::new(Semaphore::new(WAITING_BYTES));
        while let Some((packet, size)) = read_packet(inbound, || self.limit.load(Relaxed)).await? {
            self.metrics.cluster_received_bytes.inc_by(size as u64);
            let charge = size.clamp(MESSAGE_BYTES, WAITING_BYTES) as u32;
            let Ok(place) = room.clone().acquire_many_owned(charge).await else { break };
            inbound.share.release(usize::MAX);
            let message = Message::decode(packet).map_err(|error| Status::invalid_argument(error.to_string()))?;
            if self.inbox.send(Input::Link(LinkEvent::Message { from: self.from, message, place })).is_err() {
                break;
            }
        }
        Ok(())
    }
}

/// The next packet and its size on the wire, or `None` at the link's end. It stays charged to `inbound`'s share.
pub async fn read_packet(inbound: &mut Inbound, limit: impl Fn() -> usize) -> Result<Option<(Packet, usize)>, Status> {
    let mut size = 0;
    let head = match read_piece(inbound, limit(), &mut size).await? {
        Some(piece::Kind::Head(head)) => head,
        Some(_) => return Err(Status::invalid_argument("a packet begins with a head")),
        None => return Ok(None),
    };
    let mut parts = Vec::new();
    for _ in 0..head.parts {
        // Its place in `parts`, and the bookkeeping of its buffer.
        inbound.share.take(4 * PIECE_OVERHEAD);
        match read_piece(inbound, limit().saturating_sub(parts.len() * PIECE_OVERHEAD), &mut size).await? {
            Some(_) if inbound.share.is_exhausted() => {
                return Err(Status::resource_exhausted("the caller has too many unfinished packets"));
            }
            Some(piece::Kind::Part(part)) => parts.push(part),
            Some(_) => return Err(Status::invalid_argument("a packet lacks a part")),
            None => return Ok(None),
        }
    }
    Ok(Some((Packet { head: head.message, parts }, size)))
}

/// Adds a piece to a packet that has `size` bytes so far.
async fn read_piece(inbound: &mut Inbound, limit: usize, size: &mut usize) -> Result<Option<piece::Kind>, Status> {
    inbound.limit = limit.saturating_sub(*size);
    let Some(message) = poll_fn(|cx| inbound.poll_next(cx)).await? else { return Ok(None) };
    *size += PREFIX_BYTES + message.len();
    let kind = Piece::decode(message).ok().and_then(|piece| piece.kind);
    kind.map(Some).ok_or_else(|| Status::invalid_argument("a piece does not parse"))
}
