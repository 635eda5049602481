//! One reader or one node that abuses the cluster port gains nothing, and does not slow the channel down.
//!
//! - `access`: who may use the port, and for what.
//! - `flood`: a reader that sends all it can.
//! - `straggler`: a leader that is slow on purpose.

mod access;
mod flood;
mod straggler;

use chain::Message;
use commands::client::Address;
use commands::client::load::{self, Pace, Pattern, Workload};
use fabric_protos::{RawEnvelope, sha256};
use network_tests::{Channel, block_on};

fn forward(envelope: &RawEnvelope) -> Message {
    let (ids, envelopes) = (vec![sha256(envelope.payload())], vec![envelope.bytes().clone()]);
    Message::Lto(lto::Message::Forward { ids, envelopes })
}

/// Has the nodes at these addresses order `count` transactions, each once, and prints how fast they did.
fn measure(title: &str, channel: &Channel, addresses: &[Address], count: usize) {
    let workload = Workload::sign(vec![channel.user.clone()], count, 1500, || {});
    let pace = Pace { pattern: Pattern::Spread, window: 100, rate: None };
    let figures = block_on(load::run(addresses, &channel.transport, &workload, pace, |_| {})).unwrap();
    assert!(figures.failure.is_none() && figures.ordered == count && figures.repeated == 0, "{figures:?}");
    println!("{title}: {:.0} tx/s, median latency {:.0} ms", figures.tx_per_s, figures.p50_ms);
}
