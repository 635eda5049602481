//! HTTP/2 for gRPC, and HTTP/1.1 for the admin and operations ports, on one connection.

use std::convert::Infallible;
use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use http::{Request, Response};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::server::conn::{http1, http2};
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use tokio::task::yield_now;
use tonic::Status;
use tonic::body::Body;
use tower::ServiceExt;

use super::listener::{Connection, Listener};
use super::streams::{Open, Streams};
use crate::grpc::Methods;
use crate::grpc::meter::{Call, Metered};
use crate::metrics::Metrics;
use crate::settings::Keepalive;
use crate::tls::Caller;

/// A gateway has one stream open for each transaction in flight. Past this, gRPC clients wait for a free one.
const MAX_STREAMS: u32 = 4096;
/// The most that a connection can make this node buffer unread.
const CONNECTION_WINDOW_BYTES: u32 = 16 << 20;
/// A fraction of the connection's, so that a stream that is being held back does not stall the others.
const STREAM_WINDOW_BYTES: u32 = 2 << 20;
/// A stream whose client does not read is not asked for more once this much waits.
const SEND_BUFFER_BYTES: usize = 32 << 10;
const MAX_FRAME_BYTES: u32 = 256 << 10;
const MAX_HEADER_BYTES: u32 = 16 << 10;
/// h2 counts these over a connection's whole life, and a correct client causes one whenever its data crosses the end
/// of a stream on the wire. The bound stays, since it is all that limits resets queued for a client that never reads.
const MAX_ERROR_RESETS: usize = 100_000;
/// How long an HTTP/1.1 client may take to send a request's headers, idle time included.
const HEADER_TIMEOUT: Duration = Duration::from_secs(30);

pub async fn serve_grpc(listener: Listener, methods: Methods, keepalive: Keepalive, metrics: Arc<Metrics>) {
    let mut http2 = http2::Builder::new(TokioExecutor::new());
    http2
        .timer(TokioTimer::new())
        .keep_alive_interval(keepalive.server_interval)
        .keep_alive_timeout(keepalive.server_timeout)
        .max_concurrent_streams(MAX_STREAMS)
        // A gateway cancels its slowest streams once a quorum has answered, maybe before this node has seen them.
        .max_pending_accept_reset_streams(4 * MAX_STREAMS as usize)
        .max_local_error_reset_streams(MAX_ERROR_RESETS)
        .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
        .initial_stream_window_size(STREAM_WINDOW_BYTES)
        .max_send_buf_size(SEND_BUFFER_BYTES)
        .max_frame_size(MAX_FRAME_BYTES)
        .max_header_list_size(MAX_HEADER_BYTES)
        .auto_date_header(false);
    let meters: Arc<[_]> = methods.paths().map(|path| (path, metrics.method(path))).collect();
    let (methods, streams) = (Arc::new(methods), Streams::default());
    let serve = move |Connection { io, caller }| {
        let (address, methods, metrics, streams) =
            (caller.address, methods.clone(), metrics.clone(), streams.for_connection());
        let (counted, meters) = (streams.clone(), meters.clone());
        let service = service_fn(move |request: Request<Incoming>| {
            let meter = meters.iter().find(|(path, _)| *path == request.uri().path());
            let call = meter.map(|(_, method)| Call::begin(method.clone()));
            let request = request.map(|body| Body::new(Metered::request(call.as_ref(), body)));
            let response = respond(counted.open().map(|stream| (stream, methods.call(caller.clone(), request))));
            response.map(|Ok(response)| Ok::<_, Infallible>(Metered::response(call, response)))
        });
        let connection = after_its_streams(http2.serve_connection(TokioIo::new(io), service).boxed(), streams);
        async move {
            metrics.grpc_connections_opened.inc();
            if let Err(error) = connection.await {
                tracing::debug!("The gRPC connection from {address} ended: {error:?}");
            }
            metrics.grpc_connections_closed.inc();
        }
    };
    listener.serve(serve).await;
}

/// Runs a connection, each time behind the tasks that are ready. One sync answers many of a gateway's streams, and
/// Tokio runs the task that was woken last first, so each answer would leave in a TLS record and a packet of its own.
fn after_its_streams<T>(mut connection: BoxFuture<'static, T>, streams: Streams) -> impl Future<Output = T> {
    let mut has_yielded = false;
    poll_fn(move |cx| {
        has_yielded = !has_yielded && streams.on_connection() > 1 && pin!(yield_now()).poll(cx).is_pending();
        if has_yielded { Poll::Pending } else { connection.poll_unpin(cx) }
    })
}

/// The stream counts as open until its response has ended.
async fn respond(
    call: Option<(Open, impl Future<Output = Result<Response<Body>, Status>>)>,
) -> Result<Response<impl hyper::body::Body<Data = Bytes, Error = Status> + Unpin>, Infallible> {
    let (stream, answer) = match call {
        Some((stream, answer)) => (Some(stream), answer.await),
        None => (None, Err(Status::resource_exhausted("the node has too many open streams: try again later"))),
    };
    let keep_open = move |status| {
        let _stream = &stream;
        status
    };
    Ok(answer.unwrap_or_else(Status::into_http).map(|body| body.map_err(keep_open)))
}

pub async fn serve_http(listener: Listener, router: axum::Router) {
    let mut http1 = http1::Builder::new();
    http1.timer(TokioTimer::new()).header_read_timeout(HEADER_TIMEOUT).title_case_headers(true);
    let serve = move |Connection { io, caller }| {
        let (address, router) = (caller.address, router.clone());
        let service = service_fn(move |request| router.clone().oneshot(made_by(&caller, request)));
        let connection = http1.serve_connection(TokioIo::new(io), service);
        async move {
            if let Err(error) = connection.await {
                tracing::debug!("The HTTP connection from {address} ended: {error}");
            }
        }
    };
    listener.serve(serve).await;
}

fn made_by(caller: &Caller, mut request: Request<Incoming>) -> Request<Incoming> {
    request.extensions_mut().insert(caller.clone());
    request
}

#[cfg(test)]
mod tests {
    use tokio::net::TcpStream;
    use tonic_health::pb::HealthCheckRequest;
    use tonic_health::pb::health_check_response::ServingStatus;
    use tonic_health::pb::health_client::HealthClient;

    use super::super::listener::tests::{NEVER, loopback};
    use super::*;

    async fn health_server() -> std::net::SocketAddr {
        let listener = loopback(0, 1, NEVER).await.unwrap();
        let address = listener.address().unwrap();
        let keepalive = Keepalive { server_interval: NEVER, server_timeout: NEVER };
        tokio::spawn(serve_grpc(listener, Methods::default().with_health().await, keepalive, Metrics::new()));
        address
    }

    #[tokio::test(flavor = "multi_thread", worker_threads = 1)]
    async fn the_answers_that_are_ready_together_leave_together() {
        let streams = Streams::default();
        let open: Vec<_> = (0..20).map(|_| streams.open()).collect();
        let (answers, mut queued) = tokio::sync::mpsc::unbounded_channel();
        let connection = async move {
            // Only once it waits for them.
            tokio::spawn(async move {
                for stream in open {
                    let answers = answers.clone();
                    tokio::spawn(async move { answers.send(stream) });
                }
            });
            queued.recv_many(&mut Vec::new(), usize::MAX).await
        };
        assert_eq!(tokio::spawn(after_its_streams(connection.boxed(), streams)).await.unwrap(), 20);
    }

    #[tokio::test]
    async fn a_health_probe_may_name_the_service() {
        let endpoint = tonic::transport::Endpoint::from_shared(format!("http://{}", health_server().await)).unwrap();
        let client = HealthClient::new(endpoint.connect().await.unwrap());
        let check = async |service: &str| {
            let reply = client.clone().check(HealthCheckRequest { service: service.into() }).await;
            reply.map(|reply| reply.into_inner().status()).map_err(|status| status.code())
        };
        assert_eq!(check("").await, Ok(ServingStatus::Serving));
        assert_eq!(check("orderer.AtomicBroadcast").await, Ok(ServingStatus::Serving));
        assert_eq!(check("protos.Endorser").await, Err(tonic::Code::NotFound));
    }

    #[tokio::test]
    async fn a_connection_survives_thousands_of_streams_that_are_cancelled_early_or_late() {
        let socket = TcpStream::connect(health_server().await).await.unwrap();
        socket.set_nodelay(true).unwrap();
        let (client, connection) = h2::client::handshake(socket).await.unwrap();
        tokio::spawn(connection);
        let watch = async || {
            let request = Request::post("http://node/grpc.health.v1.Health/Watch").body(()).unwrap();
            let (response, mut stream) = client.clone().ready().await.unwrap().send_request(request, false).unwrap();
            stream.send_data(Bytes::from_static(&[0; 5]), true).unwrap();
            (response, stream)
        };
        for _ in 0..10 {
            let mut burst = Vec::new();
            for _ in 0..500 {
                burst.push(watch().await);
            }
            // These are cancelled as they are sent, and the last after its reply.
            burst.iter_mut().for_each(|(_, stream)| stream.send_reset(h2::Reason::CANCEL));
            let mut reply = watch().await.0.await.unwrap().into_body();
            assert_eq!(reply.data().await.unwrap().unwrap()[..], [0, 0, 0, 0, 2, 8, 1], "SERVING");
        }
    }
}
