//! Prometheus metrics, under Fabric's names where Fabric has them.
//!
//! - `channel`: what is counted for a channel as it happens.
//! - `method`: the same for a gRPC method.
//! - `snapshot`, `process`: what is read at the time of a scrape.
//! - `set`: series that come and go together.

mod channel;
mod method;
mod process;
mod set;
mod snapshot;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use prometheus::core::AtomicI64;
use prometheus::{IntCounter, IntGauge, TextEncoder};

pub use channel::{ChannelMetrics, Latency};
pub use method::MethodMetrics;
use set::Set;
pub use snapshot::Snapshot;

use crate::tls::OwnCertificate;

pub const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";
/// No channel can have this name.
const UNKNOWN_CHANNEL: &str = "(unknown)";

pub struct Metrics {
    set: Set,
    channels: Mutex<BTreeMap<String, Arc<ChannelMetrics>>>,
    methods: Mutex<BTreeMap<&'static str, Arc<MethodMetrics>>>,
    /// Since 1970.
    started: Duration,
    /// Stands for every name that is no channel of this node, so that clients cannot make new series.
    pub unknown_channel: Arc<ChannelMetrics>,
    pub deliver_streams_opened: IntCounter,
    pub deliver_streams_closed: IntCounter,
    pub cluster_dropped_messages: IntCounter,
    pub cluster_ingress_streams: IntGauge,
    pub cluster_egress_connections: IntGauge,
    pub grpc_connections_opened: IntCounter,
    pub grpc_connections_closed: IntCounter,
    pub refused_connections: IntCounter,
}

impl Metrics {
    pub fn new() -> Arc<Self> {
        let mut set = Set::default();
        let version = [("version", env!("CARGO_PKG_VERSION"))];
        set.gauge::<AtomicI64>("fabric_version", "The version of this orderer.", &version).set(1);
        let cluster_ingress_streams = set.gauge("cluster_comm_ingress_stream_count", "Streams from other nodes.", &[]);
        let cluster_egress_connections =
            set.gauge("cluster_comm_egress_tls_connection_count", "Connections to other nodes.", &[]);
        let mut counter = |name, help| set.counter(name, help, &[]);
        Arc::new(Self {
            channels: Mutex::default(),
            methods: Mutex::default(),
            started: crate::channel::unix_time(),
            unknown_channel: Arc::new(ChannelMetrics::new(UNKNOWN_CHANNEL)),
            deliver_streams_opened: counter("deliver_streams_opened", "Deliver streams opened."),
            deliver_streams_closed: counter("deliver_streams_closed", "Deliver streams closed."),
            cluster_dropped_messages: counter("cluster_comm_msg_dropped_count", "Messages dropped at a full queue."),
            cluster_ingress_streams,
            cluster_egress_connections,
            grpc_connections_opened: counter("grpc_comm_conn_opened", "gRPC connections opened."),
            grpc_connections_closed: counter("grpc_comm_conn_closed", "gRPC connections closed."),
            refused_connections: counter("mir_refused_connections_total", "Connections refused at a full listener."),
            set,
        })
    }

    /// The series of a channel that this node has joined. Never call it with a name that only a client gave.
    pub fn channel(&self, name: &str) -> Arc<ChannelMetrics> {
        self.channels.lock().entry(name.to_owned()).or_insert_with(|| Arc::new(ChannelMetrics::new(name))).clone()
    }

    /// The series of the gRPC method with this path.
    pub fn method(&self, path: &'static str) -> Arc<MethodMetrics> {
        self.methods.lock().entry(path).or_insert_with(|| Arc::new(MethodMetrics::new(path))).clone()
    }

    pub fn forget_channel(&self, name: &str) {
        self.channels.lock().remove(name);
    }

    /// Every series, in Prometheus's text format.
    pub fn render(
        &self,
        snapshots: &[Snapshot],
        certificates: &[OwnCertificate],
        unix_time: i64,
    ) -> anyhow::Result<String> {
        let channels: Vec<_> = self.channels.lock().values().cloned().collect();
        let methods: Vec<_> = self.methods.lock().values().cloned().collect();
        let mut read = vec![snapshot::expiry_series(certificates, unix_time), process::series(self.started)];
        read.extend(snapshots.iter().map(Snapshot::series));
        let parts = (self.set.collect())
            .chain(self.unknown_channel.collect_broadcasts())
            .chain(channels.iter().flat_map(|channel| channel.collect()))
            .chain(methods.iter().flat_map(|method| method.collect()))
            .chain(read.iter().flat_map(Set::collect));

        let mut families = BTreeMap::new();
        for mut part in parts {
            match families.entry(part.name().to_owned()) {
                Entry::Vacant(family) => _ = family.insert(part),
                Entry::Occupied(mut family) => family.get_mut().mut_metric().extend(part.take_metric()),
            }
        }
        Ok(TextEncoder::new().encode_to_string(&families.into_values().collect::<Vec<_>>())?)
    }
}
