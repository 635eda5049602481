//! gRPC calls to another orderer.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context as _, anyhow};
use bytes::Bytes;
use futures_util::{Stream, StreamExt, stream};
use http::header::{CONTENT_TYPE, TE};
use http::{Request, Response, StatusCode};
use hyper::client::conn::http2::{Builder, SendRequest};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use msp::PublicKey;
use tonic::Status;
use tonic::body::Body;

use crate::grpc::outbound::{self, Frames, GRPC};
use crate::tls::{Credentials, Tls};

/// A connection that has been silent this long is pinged.
const PING_INTERVAL: Duration = Duration::from_secs(2);
const STREAM_WINDOW: u32 = 4 << 20;
const CONNECTION_WINDOW: u32 = 32 << 20;
const FRAME_BYTES: u32 = 256 << 10;
/// The rest waits in the outbox, as packets that are not yet copied.
const SEND_BUFFER_BYTES: usize = 256 << 10;

#[derive(Debug, thiserror::Error)]
#[error("it does not run Mir")]
pub struct Unimplemented;

pub struct Destination {
    pub host: String,
    pub port: u16,
    /// Keys that need no authority to vouch for them.
    pub pinned: Vec<PublicKey>,
    /// How long a ping may go unanswered. A stock orderer hangs up on frequent pings, and `None` sends none.
    pub ping_timeout: Option<Duration>,
}

#[derive(Clone)]
pub struct Line {
    sender: SendRequest<Body>,
    /// The TLS key that the other end has proven.
    pub key: PublicKey,
}

impl Destination {
    /// A connection, and the future that runs it to its end.
    pub async fn dial(
        &self,
        tls: &Tls,
        own: Arc<Credentials>,
    ) -> anyhow::Result<(Line, impl Future<Output = anyhow::Result<()>> + use<>)> {
        let stream = tls.dial(&self.host, self.port, &self.pinned, own).await?;
        let leaf = stream.get_ref().1.peer_certificates().and_then(<[_]>::first).context("it shows no certificate")?;
        let key = PublicKey::of_certificate_der(leaf)?;
        let (sender, running) = Builder::new(TokioExecutor::new())
            .timer(TokioTimer::new())
            .keep_alive_interval(self.ping_timeout.map(|_| PING_INTERVAL))
            .keep_alive_timeout(self.ping_timeout.unwrap_or_default())
            .keep_alive_while_idle(true)
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .max_frame_size(FRAME_BYTES)
            .max_send_buf_size(SEND_BUFFER_BYTES)
            .handshake(TokioIo::new(stream))
            .await?;
        Ok((Line { sender, key }, async { Ok(running.await?) }))
    }
}

impl Line {
    pub fn is_closed(&self) -> bool {
        self.sender.is_closed()
    }

    /// Sends `first` and then `rest`, and gives what comes back.
    pub async fn call(
        &mut self,
        authority: &str,
        path: &str,
        first: &impl prost::Message,
        rest: impl Stream<Item = Result<Bytes, Status>> + Send + 'static,
    ) -> anyhow::Result<Response<Body>> {
        let mut frames = Frames::default();
        frames.message(first);
        let body = outbound::request_body(stream::iter(frames.map(Ok)).chain(rest));
        let request = Request::post(format!("https://{authority}{path}"));
        let request = request.header(CONTENT_TYPE, GRPC).header(TE, "trailers").body(body)?;
        let response = self.sender.send_request(request).await?;
        match Status::from_header_map(response.headers()) {
            Some(status) if status.code() == tonic::Code::Unimplemented => Err(Unimplemented.into()),
            Some(status) => Err(anyhow!("{}", status.message())),
            None if response.status() != StatusCode::OK => Err(anyhow!("HTTP status {}", response.status())),
            None => Ok(response.map(Body::new)),
        }
    }
}
