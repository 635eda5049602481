//! Reads a link's messages into its channel's inbox.

use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use chain::limits::MESSAGE_BYTES;
use chain::{Message, Packet, Sender};
use prost::Message as _;
use tonic::body::Body;
use tonic::{Code, Status};
use tracing::{debug, warn};

use super::LinkEvent;
use super::abridge::Restorer;
use super::ration::Ration;
use super::room::Rooms;
use crate::channel::{Inboxes, Input};
use crate::grpc::budget::Budget;
use crate::grpc::inbound::{Inbound, PREFIX_BYTES};
use crate::metrics::ChannelMetrics;
use crate::proto::{Piece, piece};

/// What a head or a part costs beyond its bytes, so that empty ones are not free.
pub const PIECE_OVERHEAD: usize = 32;

/// Clients' use of memory must not hold links up, so they are no part of that budget.
pub fn inbound(body: Body, limit: usize) -> Inbound {
    Inbound::new(body, limit, Budget::of(usize::MAX).share())
}

/// What holds a sender back. All of its links share it.
pub enum Gate {
    Consenter(Rooms),
    Outsider(Arc<Ration>),
}

pub struct Receiver {
    pub from: Sender,
    pub gate: Gate,
    pub inboxes: Inboxes,
    /// The largest packet. It follows the channel's config.
    pub limit: Arc<AtomicUsize>,
    pub metrics: Arc<ChannelMetrics>,
}

impl Receiver {
    /// Returns when the link has ended or must end.
    pub async fn run(&self, connection: usize, inbound: &mut Inbound) {
        match self.forward(connection, inbound).await {
            Err(status) if matches!(status.code(), Code::InvalidArgument | Code::ResourceExhausted) => {
                warn!(from = ?self.from, reason = %status.message(), "Closed a link that broke the protocol");
            }
            ended => debug!(from = ?self.from, ?ended, "A link ended"),
        }
    }

    async fn forward(&self, connection: usize, inbound: &mut Inbound) -> Result<(), Status> {
        let mut restorer = Restorer::default();
        while let Some((packet, size)) = read_packet(inbound, &mut restorer, || self.limit.load(Relaxed)).await? {
            self.metrics.cluster_received_bytes.inc_by(size.sent as u64);
            let weight = (size.held + packet.parts.len() * PIECE_OVERHEAD).max(MESSAGE_BYTES);
            let place = match &self.gate {
                Gate::Consenter(rooms) => rooms.of(connection).enter(weight).await,
                Gate::Outsider(ration) => {
                    ration.pay(weight).await;
                    ration.room.enter(weight).await
                }
            };
            inbound.share.release(usize::MAX);
            let message = Message::decode(packet).map_err(|error| Status::invalid_argument(error.to_string()))?;
            let (inbox, ration) = match &self.gate {
                Gate::Consenter(_) => (&self.inboxes.main, None),
                Gate::Outsider(ration) => (&self.inboxes.outsiders, Some(ration.clone())),
            };
            if inbox.send(Input::Link(LinkEvent::Message { from: self.from, message, place, ration })).is_err() {
                break;
            }
        }
        Ok(())
    }
}

/// A packet's bytes.
#[derive(Default)]
pub struct Size {
    pub sent: usize,
    /// With the certificates that were left out.
    pub held: usize,
}

/// The next packet, or `None` at the link's end. It stays charged to `inbound`'s share.
pub async fn read_packet(
    inbound: &mut Inbound,
    restorer: &mut Restorer,
    limit: impl Fn() -> usize,
) -> Result<Option<(Packet, Size)>, Status> {
    let mut size = Size::default();
    let head = match read_piece(inbound, restorer, limit(), &mut size).await? {
        Some(piece::Kind::Head(head)) => head,
        Some(_) => return Err(Status::invalid_argument("a packet begins with a head")),
        None => return Ok(None),
    };
    let mut parts = Vec::new();
    for _ in 0..head.parts {
        // Its place in `parts`, and the bookkeeping of its buffer.
        inbound.share.take(4 * PIECE_OVERHEAD);
        match read_piece(inbound, restorer, limit().saturating_sub(parts.len() * PIECE_OVERHEAD), &mut size).await? {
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

/// Adds a piece to a packet that has `size` so far. An abridged part comes back whole.
async fn read_piece(
    inbound: &mut Inbound,
    restorer: &mut Restorer,
    limit: usize,
    size: &mut Size,
) -> Result<Option<piece::Kind>, Status> {
    inbound.limit = limit.saturating_sub(size.held);
    let Some(message) = poll_fn(|cx| inbound.poll_next(cx)).await? else { return Ok(None) };
    let length = message.len();
    size.sent += PREFIX_BYTES + length;
    size.held += PREFIX_BYTES + length;
    match Piece::decode(message).ok().and_then(|piece| piece.kind) {
        // A part is a slice of its piece. It would keep the padding in memory, where no quota counts it.
        Some(piece::Kind::Part(part)) if part.len() + PIECE_OVERHEAD < length => {
            Err(Status::invalid_argument("a piece holds more than its part"))
        }
        Some(piece::Kind::Abridged(abridged)) => {
            let part =
                restorer.restore(&abridged).ok_or_else(|| Status::invalid_argument("a part is wrongly abridged"))?;
            if part.len() > inbound.limit {
                return Err(Status::resource_exhausted("an abridged part makes its packet too large"));
            }
            let growth = part.len().saturating_sub(length);
            size.held += growth;
            inbound.share.take(growth);
            Ok(Some(piece::Kind::Part(part)))
        }
        Some(kind) => Ok(Some(kind)),
        None => Err(Status::invalid_argument("a piece does not parse")),
    }
}

#[cfg(test)]
mod tests {
    use chain::KeyId;
    use futures_util::future::join_all;
    use futures_util::{FutureExt, stream};
    use tokio::task::unconstrained;

    use super::*;
    use crate::channel::Inputs;
    use crate::cluster::MAX_CONNECTIONS;
    use crate::cluster::outbox::Outbox;
    use crate::grpc::outbound::{Frames, request_body};
    use crate::metrics::Metrics;
    use crate::proto::Head;

    #[tokio::test]
    async fn a_part_cannot_keep_much_more_than_its_own_bytes_in_memory() {
        for (padding, is_read) in [(0, true), (1000, false)] {
            let (mut frames, part) = (Frames::default(), Piece { kind: Some(piece::Kind::Part("x".into())) });
            frames.message(&Piece { kind: Some(piece::Kind::Head(Head { parts: 1, message: "head".into() })) });
            // Of a field that is repeated, the last counts.
            let padded = Piece { kind: Some(piece::Kind::Part(vec![0; padding].into())) };
            let piece = [padded.encode_to_vec(), part.encode_to_vec()].concat();
            frames.begin(piece.len());
            frames.put(&piece.into());
            let mut inbound = inbound(request_body(stream::iter(frames.map(Ok))), 0);
            assert_eq!(read_packet(&mut inbound, &mut Restorer::default(), || usize::MAX).await.is_ok(), is_read);
        }
    }

    #[tokio::test]
    async fn a_consenter_has_few_messages_waiting_however_many_links_it_floods() {
        let ((inboxes, mut inputs), metrics) = (Inputs::new(), Metrics::new().channel("demo"));
        let (from, gate) = (Sender::Dialed(KeyId([0; 32])), Gate::Consenter(Rooms::default()));
        let receiver = &Receiver { from, gate, inboxes, limit: Arc::new(usize::MAX.into()), metrics };
        let flood = |connection: usize| async move {
            let (outbox, frames) = Outbox::new(receiver.metrics.cluster_sent_bytes.clone());
            let packet = Message::NeedBlocks { first: connection as u64 }.encode();
            assert!((0..1000).all(|_| outbox.push(&packet, usize::MAX)));
            receiver.run(connection, &mut inbound(request_body(frames), 0)).await;
        };
        // The votes come last, and still find room.
        assert!(unconstrained(join_all((0..=MAX_CONNECTIONS).rev().map(flood))).now_or_never().is_none());

        let mut turn = Vec::new();
        inputs.take(&mut turn).await;
        let is_vote = |input: &&Input| {
            matches!(input, Input::Link(LinkEvent::Message { message: Message::NeedBlocks { first: 0 }, .. }))
        };
        assert_eq!((turn.len(), turn.iter().filter(is_vote).count()), (128, 64));
    }
}
