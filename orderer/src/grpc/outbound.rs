//! Writes gRPC messages to an HTTP/2 stream, without the copy of each message that tonic's own writer makes.

use std::collections::VecDeque;
use std::mem;
use std::ops::ControlFlow;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::{BufMut, Bytes};
use futures_util::{Stream, StreamExt, stream};
use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderValue, Response};
use hyper::body::Frame;
use prost::Message;
use prost::encoding::{WireType, encode_key, encode_varint, key_len};
use tonic::Status;
use tonic::body::Body;

use super::budget::Share;
use super::inbound::PREFIX_BYTES;

pub const GRPC: HeaderValue = HeaderValue::from_static("application/grpc");

/// Each HTTP/2 frame costs a system call, which is dearer than copying this much.
const COPIED_BYTES: usize = 32 << 10;
/// Envelopes are joined into frames of this size. A frame is made only when the stream has room for it, so it is still
/// in the processor's cache when it is encrypted. With its headers it fits the 64 KiB that rustls writes at once.
pub const FRAME_BYTES: usize = 63 << 10;

/// Messages on their way out, as an iterator of frames. Small pieces share a frame, and large ones go as they are.
#[derive(Default)]
pub struct Frames {
    full: VecDeque<Bytes>,
    open: Vec<u8>,
}

impl Frames {
    pub fn reserve(&mut self, bytes: usize) {
        self.open.reserve(bytes);
    }

    pub fn message(&mut self, message: &impl Message) {
        let length = message.encoded_len();
        self.reserve(PREFIX_BYTES + length);
        self.begin(length);
        message.encode_raw(&mut self.open);
    }

    /// Begins a message of `length` bytes, which the caller has checked against a limit below 4 GB.
    pub fn begin(&mut self, length: usize) {
        self.open.put_u8(0);
        self.open.put_u32(length as u32);
    }

    /// Begins a length-delimited field.
    pub fn field(&mut self, number: u32, length: usize) {
        encode_key(number, WireType::LengthDelimited, &mut self.open);
        encode_varint(length as u64, &mut self.open);
    }

    pub fn put_field(&mut self, number: u32, value: &Bytes) {
        self.field(number, value.len());
        self.put(value);
    }

    pub fn copies(piece: &Bytes) -> bool {
        piece.len() <= COPIED_BYTES
    }

    pub fn put(&mut self, piece: &Bytes) {
        if Self::copies(piece) {
            return self.open.put_slice(piece);
        }
        if !self.open.is_empty() {
            self.full.push_back(mem::take(&mut self.open).into());
        }
        self.full.push_back(piece.clone());
    }

    /// Keeps `share` until all the frames so far have left the node, or are dropped with their stream.
    pub fn charge(&mut self, share: Share) {
        let share = Arc::new(share);
        self.full = self.by_ref().map(|frame| Bytes::from_owner(Charged { frame, _share: share.clone() })).collect();
    }
}

struct Charged {
    frame: Bytes,
    _share: Arc<Share>,
}

impl AsRef<[u8]> for Charged {
    fn as_ref(&self) -> &[u8] {
        &self.frame
    }
}

impl Iterator for Frames {
    type Item = Bytes;

    fn next(&mut self) -> Option<Bytes> {
        self.full.pop_front().or_else(|| (!self.open.is_empty()).then(|| mem::take(&mut self.open).into()))
    }
}

/// The size of a length-delimited field whose value has `length` bytes.
pub fn field_size(number: u32, length: usize) -> usize {
    key_len(number) + prost::length_delimiter_len(length) + length
}

/// A response that ends with the stream's first error, or else with OK. The stream is polled only as fast as the
/// client reads.
pub fn response(frames: impl Stream<Item = Result<Bytes, Status>> + Send + 'static) -> Response<Body> {
    let mut response = Response::new(Body::new(Outbound { frames: Some(Box::pin(frames)), trailers: true }));
    response.headers_mut().insert(CONTENT_TYPE, GRPC);
    response
}

/// The server's side of a streaming call.
pub trait Session: Send + 'static {
    /// Waits until there is something to say, and writes it. `Break` ends the call with OK.
    fn advance(&mut self, out: &mut Frames) -> impl Future<Output = Result<ControlFlow<()>, Status>> + Send;
}

/// Answers a call. The session needs no task of its own, and stands still while the client does not read.
pub fn serve(session: impl Session) -> impl Future<Output = Response<Body>> {
    // Boxed, or each future around it would have room for a copy, and move it at every step.
    let session = Box::new(session);
    // A session is dropped as it ends, with whatever it has not read: the client may never take the last words.
    let frames = stream::unfold((Ok(Some(session)), Frames::default()), |(mut state, mut out)| async move {
        loop {
            if let Some(frame) = out.next() {
                return Some((Ok(frame), (state, out)));
            }
            match &mut state {
                Ok(Some(session)) => match session.advance(&mut out).await {
                    Ok(ControlFlow::Continue(())) => {}
                    ended => state = ended.map(|_| None).map_err(Box::new),
                },
                Ok(None) => return None,
                Err(status) => return Some((Err(Status::clone(status)), (Ok(None), out))),
            }
        }
    });
    // Holding the headers back lets a whole short call leave in one write.
    let mut frames = Box::pin(frames.peekable());
    async move {
        frames.as_mut().peek().await;
        response(frames)
    }
}

pub fn request_body(frames: impl Stream<Item = Result<Bytes, Status>> + Send + 'static) -> Body {
    Body::new(Outbound { frames: Some(Box::pin(frames)), trailers: false })
}

struct Outbound<S> {
    frames: Option<Pin<Box<S>>>,
    trailers: bool,
}

impl<S: Stream<Item = Result<Bytes, Status>>> hyper::body::Body for Outbound<S> {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, Status>>> {
        let Some(frames) = &mut self.frames else { return Poll::Ready(None) };
        let status = match ready!(frames.as_mut().poll_next(cx)) {
            Some(Ok(frame)) => return Poll::Ready(Some(Ok(Frame::data(frame)))),
            Some(Err(status)) => status,
            None => Status::ok(""),
        };
        self.frames = None;
        let mut trailers = HeaderMap::new();
        Poll::Ready(self.trailers.then(|| status.add_header(&mut trailers).map(|()| Frame::trailers(trailers))))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::grpc::budget::Budget;

    #[test]
    fn small_pieces_share_a_frame_and_a_large_one_is_not_copied() {
        let (small, large) = (Bytes::from_static(b"ab"), Bytes::from(vec![7; COPIED_BYTES + 1]));
        let mut frames = Frames::default();
        for piece in [&small, &small, &large, &small] {
            frames.put(piece);
        }
        let frames: Vec<_> = frames.collect();
        assert_eq!(frames, [&b"abab"[..], &large, b"ab"]);
        assert_eq!(frames[1].as_ptr(), large.as_ptr());
    }

    #[test]
    fn a_charge_lasts_as_long_as_any_byte_of_its_frames() {
        let (budget, mut frames) = (Budget::of(10), Frames::default());
        let mut share = budget.share();
        share.take(10);
        frames.put(&Bytes::from_static(b"block"));
        frames.charge(share);
        let unsent = frames.next().unwrap().slice(4..);
        assert!(!budget.share().try_take(1));
        drop(unsent);
        assert!(budget.share().try_take(10));
    }

    #[tokio::test]
    async fn a_session_that_has_ended_is_dropped_though_the_client_does_not_read() {
        struct Refusing(Arc<()>);
        impl Session for Refusing {
            async fn advance(&mut self, out: &mut Frames) -> Result<ControlFlow<()>, Status> {
                out.begin(Arc::strong_count(&self.0));
                Ok(ControlFlow::Break(()))
            }
        }
        let alive = Arc::new(());
        let _unread = serve(Refusing(alive.clone())).await;
        assert_eq!(Arc::strong_count(&alive), 1);
    }
}
