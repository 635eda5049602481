//! Finds the handler of a gRPC call. A gateway makes a call for each transaction, so this is on the hot path.

use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use http::{Request, Response};
use tonic::Status;
use tonic::body::Body;
use tower::ServiceExt;

use crate::tls::Caller;

/// A probe names a service. tonic allocates whatever length it claims, up to this.
const PROBE_BYTES: usize = 1 << 10;

type Answer = BoxFuture<'static, Result<Response<Body>, Status>>;
type Handler = Box<dyn Fn(Caller, Request<Body>) -> Answer + Send + Sync>;

/// One port's methods, by path.
#[derive(Default)]
pub struct Methods(Vec<(&'static str, Handler)>);

impl Methods {
    pub fn with<S, F>(mut self, path: &'static str, state: Arc<S>, serve: fn(Arc<S>, Caller, Body) -> F) -> Self
    where
        S: Send + Sync + 'static,
        F: Future<Output = Result<Response<Body>, Status>> + Send + 'static,
    {
        self.0.push((path, Box::new(move |caller, request| serve(state.clone(), caller, request.into_body()).boxed())));
        self
    }

    /// Adds gRPC's health service. A probe may ask about the server as a whole, or name the service that it wants.
    pub async fn with_health(mut self) -> Self {
        let (reporter, health) = tonic_health::server::health_reporter();
        for service in ["orderer.AtomicBroadcast", "grpc.health.v1.Health"] {
            reporter.set_service_status(service, tonic_health::ServingStatus::Serving).await;
        }
        let health = health.max_decoding_message_size(PROBE_BYTES);
        for path in ["/grpc.health.v1.Health/Check", "/grpc.health.v1.Health/Watch"] {
            let health = health.clone();
            let serve = move |_, request| health.clone().oneshot(request).map(|Ok(response)| Ok(response)).boxed();
            self.0.push((path, Box::new(serve)));
        }
        self
    }

    pub fn paths(&self) -> impl Iterator<Item = &'static str> {
        self.0.iter().map(|(path, _)| *path)
    }

    pub fn call(&self, caller: Caller, request: Request<Body>) -> Answer {
        match self.0.iter().find(|(path, _)| *path == request.uri().path()) {
            Some((_, handler)) => handler(caller, request),
            None => async { Err(Status::unimplemented("this port has no such method")) }.boxed(),
        }
    }
}
