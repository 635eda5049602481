//! Counts gRPC calls and their messages as they pass, so that no handler has to.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Instant;

use bytes::Bytes;
use http::{HeaderMap, Response};
use hyper::body::{Body, Frame, SizeHint};
use tonic::Code;

use super::inbound::PREFIX_BYTES;
use crate::metrics::MethodMetrics;

/// A call under way. It counts as ended when it is dropped.
pub struct Call {
    method: Arc<MethodMetrics>,
    began: Instant,
    /// What a call ends with if its client leaves before the status is sent.
    code: Code,
}

impl Call {
    pub fn begin(method: Arc<MethodMetrics>) -> Self {
        method.calls.inc();
        Self { method, began: Instant::now(), code: Code::Cancelled }
    }

    fn note_status(&mut self, headers: &HeaderMap) {
        if let Some(status) = headers.get("grpc-status") {
            self.code = Code::from_bytes(status.as_bytes());
        }
    }
}

impl Drop for Call {
    fn drop(&mut self) {
        self.method.ended(self.code, self.began.elapsed());
    }
}

/// One direction of a call. A call to an unknown path has no method, and is not counted.
pub struct Metered<B> {
    body: B,
    boundaries: Boundaries,
    side: Option<Side>,
}

enum Side {
    Request(Arc<MethodMetrics>),
    Response(Call),
}

impl<B> Metered<B> {
    pub fn request(call: Option<&Call>, body: B) -> Self {
        Self { body, boundaries: Boundaries::default(), side: call.map(|call| Side::Request(call.method.clone())) }
    }

    pub fn response(mut call: Option<Call>, response: Response<B>) -> Response<Self> {
        // A call that fails at once has its status in the headers.
        call.iter_mut().for_each(|call| call.note_status(response.headers()));
        response.map(|body| Self { body, boundaries: Boundaries::default(), side: call.map(Side::Response) })
    }

    fn note(&mut self, frame: &Frame<Bytes>) {
        if let (Some(Side::Response(call)), Some(trailers)) = (&mut self.side, frame.trailers_ref()) {
            call.note_status(trailers);
        }
        let counter = match &self.side {
            Some(Side::Request(method)) => method.messages.as_ref().map(|messages| &messages.received),
            Some(Side::Response(call)) => call.method.messages.as_ref().map(|messages| &messages.sent),
            None => None,
        };
        if let Some((counter, data)) = counter.zip(frame.data_ref()) {
            counter.inc_by(self.boundaries.count_ends(data));
        }
    }
}

impl<B: Body<Data = Bytes> + Unpin> Body for Metered<B> {
    type Data = Bytes;
    type Error = B::Error;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, B::Error>>> {
        let frame = ready!(Pin::new(&mut self.body).poll_frame(cx));
        if let Some(Ok(frame)) = &frame {
            self.note(frame);
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

/// Finds where messages end, by their length prefixes. It reads nothing else of them.
#[derive(Default)]
struct Boundaries {
    prefix_read: usize,
    /// What is left of the message, once its prefix is read.
    length: u32,
}

impl Boundaries {
    fn count_ends(&mut self, mut data: &[u8]) -> u64 {
        let mut ends = 0;
        while let Some((&byte, rest)) = data.split_first() {
            if self.prefix_read < PREFIX_BYTES {
                // The first byte is a flag, and the four after it shift it out.
                (self.prefix_read, self.length, data) =
                    (self.prefix_read + 1, self.length << 8 | u32::from(byte), rest);
            } else {
                let skipped = data.len().min(self.length as usize);
                (self.length, data) = (self.length - skipped as u32, &data[skipped..]);
            }
            if self.prefix_read == PREFIX_BYTES && self.length == 0 {
                (self.prefix_read, ends) = (0, ends + 1);
            }
        }
        ends
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn whole_messages_are_counted_however_they_are_framed() {
        let message = |length: u32| [&[1][..], &length.to_be_bytes(), &vec![0; length as usize]].concat();
        let mut wire = [0, 1, 300, 0, 70_000, 9].map(message).concat();
        wire.pop();
        for frame_size in [1, 4, 5, 6, 16_384, wire.len()] {
            let mut boundaries = Boundaries::default();
            assert_eq!(wire.chunks(frame_size).map(|frame| boundaries.count_ends(frame)).sum::<u64>(), 5);
        }
    }
}
