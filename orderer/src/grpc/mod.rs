//! The gRPC services for clients.
//!
//! - `broadcast`, with `throttle`; `deliver`, with `seek`; [`inspect`].
//! - `access`: who may read a channel.
//! - `inbound`, `outbound`, `budget`: gRPC messages in and out of HTTP/2 streams, in bounded memory.

mod access;
mod broadcast;
pub(crate) mod budget;
mod deliver;
pub(crate) mod inbound;
pub mod inspect;
pub(crate) mod outbound;
mod seek;
mod throttle;

use std::convert::Infallible;
use std::sync::Arc;

use bytes::Bytes;
use fabric_protos::RawEnvelope;
use http::{Request, Response};
use tonic::Status;
use tonic::body::Body;
use tonic::service::Routes;

use self::budget::Budget;
use self::inbound::Inbound;
use self::throttle::Throttle;
use crate::metrics::Metrics;
use crate::registry::Registry;
use crate::settings::Settings;
use crate::tls::Caller;

const BROADCAST: &str = "/orderer.AtomicBroadcast/Broadcast";
const DELIVER: &str = "/orderer.AtomicBroadcast/Deliver";

/// What the services share.
struct Services {
    registry: Arc<Registry>,
    settings: Arc<Settings>,
    metrics: Arc<Metrics>,
    budget: Arc<Budget>,
    throttle: Option<Throttle>,
}

impl Services {
    fn inbound(&self, body: Body, limit: usize) -> Inbound {
        Inbound::new(body, limit.min(self.settings.general.max_recv_msg_size), self.budget.share())
    }
}

/// Broadcast, Deliver and Inspect.
pub fn routes(registry: Arc<Registry>, settings: Arc<Settings>, metrics: Arc<Metrics>) -> Routes {
    let general = &settings.general;
    let budget = Budget::new(general.max_recv_msg_size);
    let throttle = Throttle::new(general.throttling.rate.into(), general.throttling.inactivity_timeout);
    let services = Arc::new(Services { registry, settings, metrics, budget, throttle });
    let routes = route(Routes::default(), BROADCAST, services.clone(), broadcast::serve);
    let routes = route(routes, DELIVER, services.clone(), deliver::serve);
    route(routes, inspect::PATH, services, inspect::serve)
}

/// Adds one method.
pub(crate) fn route<S, F>(routes: Routes, path: &str, state: Arc<S>, serve: fn(Arc<S>, Caller, Body) -> F) -> Routes
where
    S: Send + Sync + 'static,
    F: Future<Output = Result<Response<Body>, Status>> + Send + 'static,
{
    let service = tower::service_fn(move |mut request: Request<axum::body::Body>| {
        let caller = request.extensions_mut().remove::<Caller>();
        let call = caller.map(|caller| serve(state.clone(), caller, Body::new(request.into_body())));
        async {
            let response = match call {
                Some(call) => call.await,
                None => Err(Status::internal("the listener did not say who calls")),
            };
            Ok::<_, Infallible>(response.unwrap_or_else(Status::into_http))
        }
    });
    routes.into_axum_router().route_service(path, service).into()
}

/// As in Fabric, a message that is no envelope at all fails the call itself.
fn parse_envelope(message: Bytes) -> Result<RawEnvelope, Status> {
    RawEnvelope::parse(message).map_err(|malformed| Status::internal(malformed.to_string()))
}
