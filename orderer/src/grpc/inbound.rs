//! Reads gRPC messages from an HTTP/2 stream.
//!
//! tonic's own reader allocates whatever length a caller claims, keeps its largest buffer for the life of the stream,
//! and returns slices of a buffer that many messages share. Here each message gets a buffer of its own, which grows as
//! its bytes arrive, so what a node keeps is what it has counted.

use std::future::poll_fn;
use std::mem;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::{Buf, Bytes};
use hyper::body::Body as _;
use tokio::time::{Sleep, sleep};
use tonic::Status;
use tonic::body::Body;

use super::budget::Share;
use crate::concerns;

/// A flag for compression and a length.
pub const PREFIX_BYTES: usize = 5;
/// A message up to this size may use the budget's reserve, and is always read if it comes in one frame. A larger one
/// needs room in the budget, and must keep arriving.
const SMALL_BYTES: usize = 64 << 10;
/// How long a large message may take over its next [`SMALL_BYTES`].
const STALL_TIMEOUT: Duration = Duration::from_secs(30);

pub struct Inbound {
    body: Body,
    /// What is left of the last HTTP/2 frame.
    frame: Bytes,
    prefix: [u8; PREFIX_BYTES],
    prefix_read: usize,
    message: Vec<u8>,
    stall: Option<Pin<Box<Sleep>>>,
    /// The longest message to accept.
    pub limit: usize,
    /// The setting that raises it, if one does.
    pub limit_setting: Option<&'static str>,
    /// Is charged the length of each message. The stream's owner releases it.
    pub share: Share,
}

impl Inbound {
    pub fn new(body: Body, limit: usize, share: Share) -> Self {
        let (frame, message) = (Bytes::new(), Vec::new());
        Self {
            body,
            frame,
            prefix: [0; PREFIX_BYTES],
            prefix_read: 0,
            message,
            stall: None,
            limit,
            limit_setting: None,
            share,
        }
    }

    /// The next message, released from the budget at once.
    pub async fn next(&mut self) -> Result<Option<Bytes>, Status> {
        let message = poll_fn(|cx| self.poll_next(cx)).await;
        self.share.release(usize::MAX);
        message
    }

    /// The next message, or `None` at the stream's end.
    pub fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Result<Option<Bytes>, Status>> {
        loop {
            if let Some(message) = self.consume()? {
                return Poll::Ready(Ok(Some(message)));
            }
            match Pin::new(&mut self.body).poll_frame(cx) {
                Poll::Ready(Some(frame)) => self.frame = frame?.into_data().unwrap_or_default(),
                Poll::Ready(None) if self.prefix_read == 0 => return Poll::Ready(Ok(None)),
                Poll::Ready(None) => return Poll::Ready(Err(Status::internal("the stream ended inside a message"))),
                Poll::Pending if self.message.capacity() <= SMALL_BYTES => return Poll::Pending,
                Poll::Pending => {
                    ready!(self.stall.get_or_insert_with(|| Box::pin(sleep(STALL_TIMEOUT))).as_mut().poll(cx));
                    return Poll::Ready(Err(Status::deadline_exceeded("the rest of a large message did not arrive")));
                }
            }
        }
    }

    /// Uses the frame at hand, up to the end of a message.
    fn consume(&mut self) -> Result<Option<Bytes>, Status> {
        let count = self.frame.len().min(PREFIX_BYTES - self.prefix_read);
        self.frame.copy_to_slice(&mut self.prefix[self.prefix_read..self.prefix_read + count]);
        self.prefix_read += count;
        if self.prefix_read < PREFIX_BYTES {
            return Ok(None);
        }
        let [compressed, length @ ..] = self.prefix;
        let (length, limit) = (u32::from_be_bytes(length) as usize, self.limit);
        if compressed != 0 {
            return Err(Status::unimplemented("compressed messages are not supported"));
        }
        if length > limit {
            self.limit_setting.into_iter().for_each(concerns::note_refusal);
            let way_out = self.limit_setting.map(|setting| format!(", which {setting} raises")).unwrap_or_default();
            return Err(Status::resource_exhausted(format!(
                "a message of {length} bytes exceeds the limit of {limit}{way_out}"
            )));
        }

        let before = self.message.len();
        let filled = length.min(before + self.frame.len());
        if filled > self.message.capacity() {
            let capacity = length.min(SMALL_BYTES.max(filled.saturating_mul(4)));
            let fits = self.share.take(capacity - self.message.capacity());
            if !fits && (length > SMALL_BYTES || (filled < length && self.share.is_exhausted())) {
                return Err(Status::resource_exhausted("the node holds too many messages: try again later"));
            }
            self.message.reserve_exact(capacity - before);
        }
        self.message.extend_from_slice(&self.frame[..filled - before]);
        self.frame.advance(filled - before);
        if self.frame.is_empty() {
            // Even an empty slice would keep the connection's read buffer alive.
            self.frame = Bytes::new();
        }
        if filled == length || filled / SMALL_BYTES > before / SMALL_BYTES {
            self.stall = None;
        }
        if filled < length {
            return Ok(None);
        }
        self.prefix_read = 0;
        Ok(Some(mem::take(&mut self.message).into()))
    }
}

#[cfg(test)]
pub mod tests {
    use futures_util::stream;
    use tonic::Code;

    use super::*;
    use crate::grpc::budget::{Budget, RESERVE_BYTES};
    use crate::grpc::outbound::{self, Frames};

    /// A stream that carries `wire` in frames of `frame_size` bytes.
    pub fn inbound(wire: &[u8], frame_size: usize, limit: usize, share: Share) -> Inbound {
        let frames: Vec<_> = wire.chunks(frame_size).map(|frame| Ok(Bytes::copy_from_slice(frame))).collect();
        Inbound::new(outbound::request_body(stream::iter(frames)), limit, share)
    }

    fn wire(messages: &[Bytes]) -> Vec<u8> {
        let mut frames = Frames::default();
        for message in messages {
            frames.begin(message.len());
            frames.put(message);
        }
        frames.collect::<Vec<_>>().concat()
    }

    #[tokio::test]
    async fn messages_come_out_whole_however_they_are_framed() {
        let messages: Vec<Bytes> = [0, 1, 3500, 0, 300_000, 7].map(|size| (0..size).map(|i| i as u8).collect()).into();
        for frame_size in [1, 4, 5, 6, 16_384, 1 << 20] {
            let mut inbound = inbound(&wire(&messages), frame_size, 300_000, Budget::of(300_000).share());
            for message in &messages {
                assert_eq!(inbound.next().await.unwrap().as_ref(), Some(message));
            }
            assert_eq!(inbound.next().await.unwrap(), None);
        }
    }

    #[tokio::test]
    async fn a_bad_prefix_or_a_cut_message_is_an_error() {
        let cases: [(&[u8], Code); 4] = [
            (b"\x00\xff\xff\xff\xff", Code::ResourceExhausted),
            (b"\x01\x00\x00\x00\x01x", Code::Unimplemented),
            (b"\x00\x00\x00\x00\x02x", Code::Internal),
            (b"\x00\x00", Code::Internal),
        ];
        for (wire, code) in cases {
            assert_eq!(inbound(wire, 100, 1000, Budget::of(0).share()).next().await.unwrap_err().code(), code);
        }
    }

    #[tokio::test]
    async fn a_claimed_length_costs_little_until_its_bytes_arrive() {
        let mut inbound = inbound(b"\x00\x06\x00\x00\x00x", 100, usize::MAX, Budget::of(usize::MAX).share());
        assert!(poll_fn(|cx| inbound.poll_next(cx)).await.is_err());
        assert_eq!(inbound.share.held(), SMALL_BYTES);
    }

    #[tokio::test]
    async fn a_full_budget_refuses_only_large_messages_and_only_while_it_is_full() {
        let budget = Budget::of(1 << 20);
        let read = async |size| {
            inbound(&wire(&[vec![0; size].into()]), 16_384, usize::MAX, budget.share()).next().await.is_ok()
        };
        let mut other = budget.share();
        other.take(1 << 20);
        assert!(read(SMALL_BYTES).await);
        assert!(!read(SMALL_BYTES + 1).await);
        drop(other);
        assert!(read(1 << 20).await);
    }

    #[tokio::test]
    async fn unfinished_small_messages_are_bounded_too_and_keep_out_no_whole_one() {
        let budget = Budget::of(0);
        let mut unfinished = budget.share();
        unfinished.take(RESERVE_BYTES);
        let read = async |frame_size| {
            inbound(&wire(&[vec![0; 3500].into()]), frame_size, usize::MAX, budget.share()).next().await.is_ok()
        };
        assert!(read(16_384).await && !read(1000).await);
    }
}
