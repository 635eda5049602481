//! What is counted for one gRPC method.

use std::sync::OnceLock;
use std::time::Duration;

use prometheus::proto::MetricFamily;
use prometheus::{Histogram, IntCounter};
use tonic::Code;

use super::set::Set;

/// By number, as Go spells them.
const CODES: [&str; 17] = [
    "OK",
    "Canceled",
    "Unknown",
    "InvalidArgument",
    "DeadlineExceeded",
    "NotFound",
    "AlreadyExists",
    "PermissionDenied",
    "ResourceExhausted",
    "FailedPrecondition",
    "Aborted",
    "OutOfRange",
    "Unimplemented",
    "Internal",
    "Unavailable",
    "DataLoss",
    "Unauthenticated",
];

/// The methods that take one message and give one. All others stream.
const UNARY_METHODS: [&str; 3] = ["/grpc.health.v1.Health/Check", "/mir.Cluster/Holds", "/mir.Inspect/Status"];

struct Names {
    received: &'static str,
    completed: &'static str,
    duration: &'static str,
}

const UNARY: Names = Names {
    received: "grpc_server_unary_requests_received",
    completed: "grpc_server_unary_requests_completed",
    duration: "grpc_server_unary_request_duration",
};
const STREAM: Names = Names {
    received: "grpc_server_stream_requests_received",
    completed: "grpc_server_stream_requests_completed",
    duration: "grpc_server_stream_request_duration",
};

/// Recording takes no lock and looks nothing up.
pub struct MethodMetrics {
    names: &'static Names,
    service: String,
    method: &'static str,
    set: Set,
    pub calls: IntCounter,
    /// `None` for a unary method.
    pub messages: Option<Messages>,
    ends: [OnceLock<Ends>; CODES.len()],
}

pub struct Messages {
    pub received: IntCounter,
    pub sent: IntCounter,
}

/// The calls that ended with one code.
struct Ends {
    set: Set,
    count: IntCounter,
    duration: Histogram,
}

impl MethodMetrics {
    pub(super) fn new(path: &'static str) -> Self {
        let (service, method) = path.trim_start_matches('/').split_once('/').unwrap_or_default();
        let (service, is_unary) = (service.replace('.', "_"), UNARY_METHODS.contains(&path));
        let names = if is_unary { &UNARY } else { &STREAM };
        let mut set = Set::new(&[("service", &service), ("method", method)]);
        let calls = set.counter(names.received, "Calls that have begun.", &[]);
        let messages = (!is_unary).then(|| Messages {
            received: set.counter("grpc_server_stream_messages_received", "Messages received on streams.", &[]),
            sent: set.counter("grpc_server_stream_messages_sent", "Messages sent on streams.", &[]),
        });
        Self { names, service, method, set, calls, messages, ends: Default::default() }
    }

    pub fn ended(&self, code: Code, duration: Duration) {
        let ends = self.ends[code as usize].get_or_init(|| {
            let labels = [("service", &self.service[..]), ("method", self.method), ("code", CODES[code as usize])];
            let mut set = Set::new(&labels);
            let count = set.counter(self.names.completed, "Calls that have ended.", &[]);
            Ends { count, duration: set.histogram(self.names.duration, "Seconds that a call lasted."), set }
        });
        ends.count.inc();
        ends.duration.observe(duration.as_secs_f64());
    }

    pub(super) fn collect(&self) -> impl Iterator<Item = MetricFamily> {
        self.set.collect().chain(self.ends.iter().filter_map(OnceLock::get).flat_map(|ends| ends.set.collect()))
    }
}
