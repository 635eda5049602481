//! What is counted for one channel as it happens.

use std::sync::OnceLock;
use std::time::Duration;

use fabric_protos::common::{HeaderType, Status};
use prometheus::core::Metric;
use prometheus::proto::MetricFamily;
use prometheus::{Histogram, IntCounter};
use serde::Serialize;

use super::set::Set;

/// Fabric's header types, and one more for every other number.
const TYPES: usize = HeaderType::ChaincodePackage as usize + 2;
const STATUSES: [Status; 7] = [
    Status::Unknown,
    Status::Success,
    Status::BadRequest,
    Status::Forbidden,
    Status::NotFound,
    Status::InternalServerError,
    Status::ServiceUnavailable,
];

/// Recording takes no lock and looks nothing up.
pub struct ChannelMetrics {
    name: String,
    set: Set,
    broadcasts: [[OnceLock<Broadcasts>; STATUSES.len()]; TYPES],
    pub deliver_requests_received: IntCounter,
    pub deliver_blocks_sent: IntCounter,
    deliver_requests_succeeded: IntCounter,
    deliver_requests_failed: IntCounter,
    /// Client signatures verified at admission.
    pub admission_signatures: IntCounter,
    pub cluster_sent_bytes: IntCounter,
    pub cluster_received_bytes: IntCounter,
    /// Seconds from a request's admission until its block is sealed on this node.
    pub commit_latency: Histogram,
    /// Seconds that a ledger write takes, with its sync.
    pub ledger_commit_time: Histogram,
    /// Seconds that the first request of each of this node's batches had waited here when the batch was cut.
    pub block_fill_time: Histogram,
}

/// The commit latencies so far, in seconds.
#[derive(Debug, Default, Serialize)]
pub struct Latency {
    count: u64,
    sum: f64,
    /// Each bound, and how many were no longer.
    buckets: Vec<(f64, u64)>,
}

/// The envelopes of one type that got one status.
struct Broadcasts {
    set: Set,
    processed: IntCounter,
    validate: Histogram,
    enqueue: Histogram,
}

impl ChannelMetrics {
    pub(super) fn new(name: &str) -> Self {
        let mut set = Set::new(&[("channel", name)]);
        let blocks = [("filtered", "false"), ("data_type", "block")];
        let mut completed = |success| {
            let labels = [blocks[0], blocks[1], ("success", success)];
            set.counter("deliver_requests_completed", "Deliver requests that have ended.", &labels)
        };
        Self {
            name: name.to_owned(),
            broadcasts: Default::default(),
            deliver_requests_succeeded: completed("true"),
            deliver_requests_failed: completed("false"),
            deliver_requests_received: set.counter("deliver_requests_received", "Deliver requests received.", &blocks),
            deliver_blocks_sent: set.counter("deliver_blocks_sent", "Blocks sent by Deliver.", &blocks),
            admission_signatures: set.counter(SIGNATURES, SIGNATURES_HELP, &[("stage", "admission")]),
            cluster_sent_bytes: set.counter("mir_cluster_sent_bytes_total", "Bytes sent to other nodes.", &[]),
            cluster_received_bytes: set.counter("mir_cluster_received_bytes_total", "Bytes from other nodes.", &[]),
            commit_latency: set.histogram("mir_commit_latency_seconds", "Time from admission to a sealed block."),
            ledger_commit_time: set.histogram("ledger_blockstorage_commit_time", "Seconds to write and sync blocks."),
            block_fill_time: set.histogram("blockcutter_block_fill_duration", "Seconds until a batch was cut."),
            set,
        }
    }

    /// Records one Broadcast reply. The type is `None` if the header did not parse, and so is `enqueue` if the
    /// envelope was refused before it reached consensus.
    pub fn broadcast(&self, header_type: Option<i32>, status: Status, validate: Duration, enqueue: Option<Duration>) {
        let header_type = header_type.and_then(|number| HeaderType::try_from(number).ok());
        let row = header_type.map_or(TYPES - 1, |known| (known as usize).min(TYPES - 1));
        let column = STATUSES.iter().position(|known| *known == status).unwrap_or(0);
        let series = self.broadcasts[row][column].get_or_init(|| {
            let header_type = header_type.map_or("unknown", |known| known.as_str_name());
            let status = STATUSES[column].as_str_name();
            let mut set = Set::new(&[("channel", &self.name), ("type", header_type), ("status", status)]);
            Broadcasts {
                processed: set.counter("broadcast_processed_count", "Envelopes that Broadcast answered.", &[]),
                validate: set.histogram("broadcast_validate_duration", "Seconds to check an envelope."),
                enqueue: set
                    .histogram("broadcast_enqueue_duration", "Seconds from an envelope's check until it is synced."),
                set,
            }
        });
        series.processed.inc();
        series.validate.observe(validate.as_secs_f64());
        if let Some(enqueue) = enqueue {
            series.enqueue.observe(enqueue.as_secs_f64());
        }
    }

    pub fn latency(&self) -> Latency {
        let metric = self.commit_latency.metric();
        let histogram = metric.get_histogram();
        let buckets = histogram.get_bucket().iter().map(|it| (it.upper_bound(), it.cumulative_count())).collect();
        Latency { count: histogram.get_sample_count(), sum: histogram.get_sample_sum(), buckets }
    }

    pub fn deliver_completed(&self, success: bool) {
        if success { &self.deliver_requests_succeeded } else { &self.deliver_requests_failed }.inc();
    }

    pub(super) fn collect(&self) -> impl Iterator<Item = MetricFamily> {
        self.set.collect().chain(self.collect_broadcasts())
    }

    pub(super) fn collect_broadcasts(&self) -> impl Iterator<Item = MetricFamily> {
        self.broadcasts.iter().flatten().filter_map(OnceLock::get).flat_map(|series| series.set.collect())
    }
}

pub(super) const SIGNATURES: &str = "mir_client_signatures_verified_total";
pub(super) const SIGNATURES_HELP: &str = "Client signatures verified, at admission or in other nodes' batches.";
