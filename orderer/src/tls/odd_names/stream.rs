//! Masks the odd name in a client's hellos. There are two if the server asks for another key share.

use std::io::{self, IoSlice};
use std::ops::Range;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Bytes, BytesMut};
use tokio::io::{AsyncBufRead, AsyncRead, AsyncWrite, ReadBuf};

use super::{CLIENT_HELLO, take_vector, toggle};

const CHANGE_CIPHER_SPEC: u8 = 20;
const HANDSHAKE: u8 = 22;
/// A hello takes 2 kB and one record, or a few. Past either bound, rustls gets the bytes as they are.
const MAX_HELD_BYTES: usize = 16 << 10;
const MAX_RECORDS: usize = 16;

/// A client's socket.
pub struct Masked<S> {
    socket: S,
    /// What may be the start of a hello.
    held: BytesMut,
    released: Bytes,
    expects_hello: bool,
}

enum Front {
    Incomplete,
    /// Whole records of this length, which another hello may follow.
    Ready(usize),
    NoHello,
}

impl<S> Masked<S> {
    pub fn new(socket: S) -> Self {
        Self { socket, held: BytesMut::new(), released: Bytes::new(), expects_hello: true }
    }

    fn stop_looking(&mut self) {
        self.released = std::mem::take(&mut self.held).freeze();
        self.expects_hello = false;
    }
}

/// Masks the hello at the front of these records, if it is whole.
fn mask_front(records: &mut [u8]) -> Front {
    let (mut fragments, mut hello) = (Vec::<Range<usize>>::new(), Vec::new());
    let mut rest = &*records;
    while take_vector(&mut hello.get(1..).unwrap_or_default(), 3).is_none() {
        let kind = match rest.first() {
            None => return Front::Incomplete,
            Some(&kind @ (HANDSHAKE | CHANGE_CIPHER_SPEC)) if fragments.len() < MAX_RECORDS => kind,
            Some(_) => return Front::NoHello,
        };
        let Some(fragment) = rest.split_off(..3).and_then(|_| take_vector(&mut rest, 2)) else {
            return Front::Incomplete;
        };
        let end = records.len() - rest.len();
        if kind == CHANGE_CIPHER_SPEC {
            return Front::Ready(end);
        }
        fragments.push(end - fragment.len()..end);
        hello.extend_from_slice(fragment);
        if hello.first() != Some(&CLIENT_HELLO) {
            return Front::NoHello;
        }
    }
    let end = records.len() - rest.len();
    for (position, byte) in fragments.into_iter().flatten().zip(toggle(&hello).iter()) {
        records[position] = *byte;
    }
    Front::Ready(end)
}

impl<S: AsyncBufRead + Unpin> AsyncRead for Masked<S> {
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context<'_>, out: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        while this.released.is_empty() {
            if !this.expects_hello {
                return Pin::new(&mut this.socket).poll_read(cx, out);
            }
            match mask_front(&mut this.held) {
                Front::Ready(length) => this.released = this.held.split_to(length).freeze(),
                Front::Incomplete if this.held.len() < MAX_HELD_BYTES => {
                    let arrived = ready!(Pin::new(&mut this.socket).poll_fill_buf(cx))?;
                    this.held.extend_from_slice(arrived);
                    match arrived.len() {
                        0 => this.stop_looking(),
                        length => Pin::new(&mut this.socket).consume(length),
                    }
                }
                Front::Incomplete | Front::NoHello => this.stop_looking(),
            }
        }
        out.put_slice(&this.released.split_to(out.remaining().min(this.released.len())));
        if this.released.is_empty() {
            // Frees the buffer, which a connection would otherwise keep for life.
            this.released = Bytes::new();
        }
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Masked<S> {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, data: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.socket).poll_write(cx, data)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        data: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.socket).poll_write_vectored(cx, data)
    }

    fn is_write_vectored(&self) -> bool {
        self.socket.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_shutdown(cx)
    }
}
