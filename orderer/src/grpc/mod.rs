//! The gRPC services for clients.
//!
//! - `broadcast`, with `admission`, `singles` and `throttle`; `deliver`, with `seek` and `readers`; [`inspect`].
//! - `methods`: from a call's path to its handler. `meter`: counting calls. `access`: who may read a channel.
//! - `inbound`, `outbound`, `budget`: gRPC messages in and out of HTTP/2 streams, in bounded memory.

mod access;
mod admission;
mod broadcast;
pub(crate) mod budget;
mod deliver;
pub(crate) mod inbound;
pub mod inspect;
pub(crate) mod meter;
mod methods;
pub(crate) mod outbound;
mod readers;
mod seek;
mod singles;
mod throttle;

use std::sync::Arc;

use bytes::Bytes;
use fabric_protos::RawEnvelope;
use tonic::Status;
use tonic::body::Body;

use self::budget::Budget;
use self::inbound::Inbound;
pub use self::methods::Methods;
use self::readers::Readers;
use self::singles::Singles;
use self::throttle::Throttle;
use crate::metrics::Metrics;
use crate::registry::Registry;
use crate::settings::Settings;

const BROADCAST: &str = "/orderer.AtomicBroadcast/Broadcast";
const DELIVER: &str = "/orderer.AtomicBroadcast/Deliver";

/// What the services share.
struct Services {
    registry: Arc<Registry>,
    settings: Arc<Settings>,
    metrics: Arc<Metrics>,
    budget: Arc<Budget>,
    singles: Arc<Singles>,
    throttle: Option<Throttle>,
    readers: Readers,
}

impl Services {
    fn inbound(&self, body: Body, limit: usize) -> Inbound {
        let configured = self.settings.general.max_recv_msg_size;
        let mut inbound = Inbound::new(body, limit.min(configured), self.budget.share());
        inbound.limit_setting = (configured < limit).then_some("General.MaxRecvMsgSize");
        inbound
    }
}

/// Broadcast, Deliver and Inspect.
pub fn methods(registry: Arc<Registry>, settings: Arc<Settings>, metrics: Arc<Metrics>) -> Methods {
    let general = &settings.general;
    let budget = Budget::new(general.max_recv_msg_size);
    let throttle = Throttle::new(general.throttling.rate.into(), general.throttling.inactivity_timeout);
    let (singles, readers) = (Singles::new(registry.clone()), Readers::default());
    let services = Arc::new(Services { registry, settings, metrics, budget, singles, throttle, readers });
    Methods::default()
        .with(BROADCAST, services.clone(), broadcast::serve)
        .with(DELIVER, services.clone(), deliver::serve)
        .with(inspect::PATH, services, inspect::serve)
}

/// As in Fabric, a message that is no envelope at all fails the call itself.
fn parse_envelope(message: Bytes) -> Result<RawEnvelope, Status> {
    RawEnvelope::parse(message).map_err(|malformed| Status::internal(malformed.to_string()))
}
