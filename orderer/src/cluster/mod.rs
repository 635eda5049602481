//! The transport between ordering nodes: our own gRPC service (`proto/cluster.proto`) over mutual TLS.
//!
//! A *link* is one stream, for one channel and lane. A node dials links to each of a channel's contacts and sends on
//! those; it sends on a link that another node dialed only when it has none of its own to that node. An *outsider*
//! is a caller that is not one of the channel's present consenters.
//!
//! - `dialer`: connections, which all channels share. `call`: making one, and calls on it.
//! - `probe`: whether the consenters that a config update names are there.
//! - `handshake`: how a caller proves its keys. `standing`: what that entitles it to. `service`: accepting a link.
//! - `links`: one channel's links, and which of them takes a message. `contact` dials them; `callers` dialed them.
//! - `outbox`, `receiver`: the two directions of a link. `abridge`: leaving out certificates that it has carried.
//! - `room`: how much of a sender's may wait for the driver. `ration`: how fast outsiders are read.

mod abridge;
pub(crate) mod call;
mod callers;
mod contact;
mod dialer;
mod handshake;
mod links;
mod outbox;
mod probe;
mod ration;
mod receiver;
mod room;
mod service;
mod standing;

use prometheus::IntGauge;

pub(crate) use self::dialer::Dialer;
pub(crate) use self::links::{LinkEvent, LinkState, Links};
pub(crate) use self::probe::vet;
pub(crate) use self::receiver::inbound;
pub use self::service::add_to;

const PATH: &str = "/mir.Cluster/Link";
/// TLS has settled who is at the other end, so this is a formality.
const AUTHORITY: &str = "cluster";

/// The most connections for bodies between two nodes.
pub(crate) const MAX_CONNECTIONS: usize = 16;

/// The number of the connection that carries votes. The others carry bodies.
const VOTES: usize = 0;

/// Holds a gauge one higher for as long as it lives.
struct Counted(IntGauge);

impl Counted {
    fn new(gauge: &IntGauge) -> Self {
        gauge.inc();
        Self(gauge.clone())
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        self.0.dec();
    }
}
