//! The packets that wait to leave on one link.

use std::collections::VecDeque;
use std::iter;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};

use bytes::Bytes;
use chain::Packet;
use futures_util::{Stream, stream};
use parking_lot::Mutex;
use prometheus::IntCounter;
use tonic::Status;

use super::abridge::Abridger;
use super::receiver::PIECE_OVERHEAD;
use crate::grpc::outbound::{FRAME_BYTES, Frames, field_size};
use crate::proto::{Head, Piece, piece};

/// Of `Piece`.
const PART_FIELD: u32 = 3;

/// The sending end. Dropping it, or any clone of it, ends the stream.
#[derive(Clone)]
pub struct Outbox(Arc<Mutex<Queue>>);

#[derive(Default)]
struct Queue {
    packets: VecDeque<Packet>,
    bytes: usize,
    closed: bool,
    abridges: bool,
    waker: Option<Waker>,
}

impl Queue {
    fn close(&mut self) -> Option<Waker> {
        std::mem::replace(self, Self { closed: true, ..Self::default() }).waker
    }
}

fn size(packet: &Packet) -> usize {
    iter::once(&packet.head).chain(&packet.parts).map(|piece| piece.len() + PIECE_OVERHEAD).sum()
}

impl Outbox {
    /// An outbox, and the frames that it yields, whose bytes are counted in `sent`.
    pub fn new(sent: IntCounter) -> (Self, impl Stream<Item = Result<Bytes, Status>> + Send + use<>) {
        let queue = Arc::<Mutex<Queue>>::default();
        let (pieces, abridger, frames) = Default::default();
        let mut drain = Drain { queue: queue.clone(), pieces, abridger, frames, sent };
        (Self(queue), stream::poll_fn(move |cx| drain.poll(cx).map(|frame| frame.map(Ok))))
    }

    /// Says that the other end restores abridged parts.
    pub fn abridge(&self) {
        self.0.lock().abridges = true;
    }

    /// The bytes that wait, or `None` if the stream has ended.
    pub fn backlog(&self) -> Option<usize> {
        let queue = self.0.lock();
        (!queue.closed).then_some(queue.bytes)
    }

    /// Queues a packet of any size, unless `limit` bytes wait already, and tells whether it did.
    pub fn push(&self, packet: &Packet, limit: usize) -> bool {
        let mut queue = self.0.lock();
        let has_room = !queue.closed && queue.bytes < limit;
        if has_room {
            queue.bytes += size(packet);
            queue.packets.push_back(packet.clone());
        }
        has_room
    }

    /// What wakes the stream, if it sleeps. Waking it only after a turn's last push lets the packets share a frame.
    pub fn take_waker(&self) -> Option<Waker> {
        self.0.lock().waker.take()
    }
}

impl Drop for Outbox {
    fn drop(&mut self) {
        let waker = self.0.lock().close();
        waker.into_iter().for_each(Waker::wake);
    }
}

struct Drain {
    queue: Arc<Mutex<Queue>>,
    /// Taken from the queue, and not yet in a frame.
    pieces: VecDeque<piece::Kind>,
    abridger: Option<Abridger>,
    frames: Frames,
    sent: IntCounter,
}

impl Drain {
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Option<Bytes>> {
        loop {
            if let Some(frame) = self.frames.next() {
                self.sent.inc_by(frame.len() as u64);
                return Poll::Ready(Some(frame));
            }
            if self.pieces.is_empty() && ready!(self.take_packets(cx)).is_none() {
                return Poll::Ready(None);
            }
            self.fill_frame();
        }
    }

    /// Gives `None` if the stream has ended.
    fn take_packets(&mut self, cx: &mut Context<'_>) -> Poll<Option<()>> {
        let (mut queue, mut bytes) = (self.queue.lock(), 0);
        if queue.closed {
            return Poll::Ready(None);
        }
        if queue.abridges {
            self.abridger.get_or_insert_default();
        }
        while bytes < FRAME_BYTES
            && let Some(packet) = queue.packets.pop_front()
        {
            bytes += size(&packet);
            self.pieces.push_back(piece::Kind::Head(Head { parts: packet.parts.len() as u32, message: packet.head }));
            self.pieces.extend(packet.parts.into_iter().map(piece::Kind::Part));
        }
        queue.bytes -= bytes;
        if self.pieces.is_empty() {
            queue.waker = Some(cx.waker().clone());
            return Poll::Pending;
        }
        Poll::Ready(Some(()))
    }

    fn fill_frame(&mut self) {
        let (mut count, mut bytes) = (0, 0);
        for size in self.pieces.iter().map(copied_size) {
            if count > 0 && bytes + size > FRAME_BYTES {
                break;
            }
            (count, bytes) = (count + 1, bytes + size);
        }
        self.frames.reserve(bytes);
        for piece in self.pieces.drain(..count) {
            let abridged = match (&piece, &mut self.abridger) {
                // A large part goes without a copy, which saves more than its certificates would.
                (piece::Kind::Part(part), Some(abridger)) if Frames::copies(part) => abridger.abridge(part),
                _ => None,
            };
            write(abridged.map_or(piece, piece::Kind::Abridged), &mut self.frames);
        }
    }
}

impl Drop for Drain {
    fn drop(&mut self) {
        self.queue.lock().close();
    }
}

/// About what [`write`] copies.
fn copied_size(piece: &piece::Kind) -> usize {
    PIECE_OVERHEAD
        + if matches!(piece, piece::Kind::Part(part) if !Frames::copies(part)) { 0 } else { piece.encoded_len() }
}

fn write(piece: piece::Kind, out: &mut Frames) {
    if let piece::Kind::Part(part) = &piece {
        out.begin(field_size(PART_FIELD, part.len()));
        out.put_field(PART_FIELD, part);
    } else {
        out.message(&Piece { kind: Some(piece) });
    }
}

#[cfg(test)]
mod tests {
    use futures_util::{FutureExt, StreamExt};

    use super::*;
    use crate::cluster::abridge::Restorer;
    use crate::cluster::abridge::tests::certificate;
    use crate::cluster::receiver::{inbound, read_packet};
    use crate::grpc::budget::{Budget, RESERVE_BYTES};
    use crate::grpc::outbound::request_body;

    fn counter() -> IntCounter {
        IntCounter::new("sent", "Bytes sent.").unwrap()
    }

    fn packet(head: &'static str, parts: &[usize]) -> Packet {
        Packet { head: head.into(), parts: parts.iter().map(|&size| vec![size as u8; size].into()).collect() }
    }

    #[tokio::test]
    async fn packets_arrive_as_they_were_sent() {
        let packets = [packet("vote", &[]), packet("", &[0, 3500, 1 << 20, 1]), packet("last", &[9])];
        let (outbox, frames) = Outbox::new(counter());
        assert!(packets.iter().all(|packet| outbox.push(packet, usize::MAX)));
        let mut inbound = inbound(request_body(frames), 0);
        for sent in packets {
            let (received, _) = read_packet(&mut inbound, &mut Restorer::default(), || 2 << 20).await.unwrap().unwrap();
            assert_eq!((received.head, received.parts), (sent.head, sent.parts));
        }
        drop(outbox);
        assert!(read_packet(&mut inbound, &mut Restorer::default(), || 2 << 20).await.unwrap().is_none());
    }

    #[tokio::test]
    async fn a_packet_cannot_pass_the_limit_in_many_parts_or_in_empty_ones() {
        for parts in [&[1001][..], &[400; 3], &[0; 100]] {
            let (outbox, frames) = Outbox::new(counter());
            outbox.push(&packet("head", parts), usize::MAX);
            assert!(
                read_packet(&mut inbound(request_body(frames), 0), &mut Restorer::default(), || 1000).await.is_err(),
                "{parts:?}"
            );
        }
    }

    #[tokio::test]
    async fn empty_parts_count_against_the_callers_budget() {
        let (outbox, frames) = Outbox::new(counter());
        outbox.push(&packet("head", &[0; 100]), usize::MAX);
        let mut inbound = inbound(request_body(frames), 0);
        inbound.share = Budget::of(1000).share();
        inbound.share.take(RESERVE_BYTES);
        assert!(read_packet(&mut inbound, &mut Restorer::default(), || usize::MAX).await.is_err());
    }

    #[tokio::test]
    async fn large_parts_with_certificates_are_not_copied_into_one_huge_frame() {
        let part = Bytes::from(certificate(1, 800) + &"x".repeat(40_000));
        let (outbox, frames) = Outbox::new(counter());
        outbox.abridge();
        outbox.push(&Packet { head: "head".into(), parts: vec![part; 100] }, usize::MAX);
        let lengths: Vec<_> = frames.take(1).map(|frame| frame.unwrap().len()).collect().await;
        assert!(lengths[0] <= FRAME_BYTES, "{lengths:?}");
    }

    #[tokio::test]
    async fn abridged_parts_count_in_full_against_the_limit_and_the_budget() {
        let part = Bytes::from(certificate(1, 800) + &"x".repeat(200));
        let packet = Packet { head: "head".into(), parts: vec![part.clone(); 100] };
        for (limit, is_read) in [(120 * part.len(), true), (99 * part.len(), false)] {
            let (outbox, frames) = Outbox::new(counter());
            outbox.abridge();
            outbox.push(&packet, usize::MAX);
            let mut inbound = inbound(request_body(frames), 0);
            let read = read_packet(&mut inbound, &mut Restorer::default(), || limit).await;
            assert_eq!(read.is_ok(), is_read);
            if let Ok(Some((received, size))) = read {
                assert_eq!(received.parts, packet.parts);
                assert!(size.sent < 25 * part.len() && size.held.min(inbound.share.held()) >= 100 * part.len());
            }
        }
    }

    #[test]
    fn waiting_packets_share_one_frame() {
        let sent = counter();
        let (outbox, mut frames) = Outbox::new(sent.clone());
        assert!((0..100).all(|_| outbox.push(&packet("vote", &[]), usize::MAX)));
        let frame = frames.next().now_or_never().unwrap().unwrap().unwrap();
        assert_eq!((outbox.backlog(), sent.get()), (Some(0), frame.len() as u64));
        assert!(frames.next().now_or_never().is_none());
    }

    #[test]
    fn a_body_is_copied_one_frame_at_a_time() {
        let (outbox, mut frames) = Outbox::new(counter());
        outbox.push(&packet("body", &[3500; 500]), usize::MAX);
        let sizes: Vec<_> = iter::from_fn(|| frames.next().now_or_never()?).map(|it| it.unwrap().len()).collect();
        assert!(sizes.len() < 30 && sizes.iter().all(|&size| size <= FRAME_BYTES), "{sizes:?}");
    }

    #[test]
    fn a_full_outbox_drops_packets_but_an_oversized_one_passes() {
        let (outbox, frames) = Outbox::new(counter());
        let large = packet("large", &[5000]);
        let taken = [&large, &large, &packet("small", &[])].map(|packet| outbox.push(packet, 1000));
        assert_eq!(taken, [true, false, false]);
        assert_eq!(outbox.backlog(), Some(size(&large)));
        drop(frames);
        assert_eq!(outbox.backlog(), None);
    }
}
