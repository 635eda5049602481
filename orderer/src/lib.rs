//! A Byzantine fault tolerant ordering node for Hyperledger Fabric: the sockets, threads and disks around the `chain`
//! crate's state machine, and the command line.
//!
//! | Module | Job |
//! |---|---|
//! | `cli` | The commands |
//! | `node` | Start-up, listeners and shutdown |
//! | `settings` | `orderer.yaml` and the `ORDERER_*` variables |
//! | `registry` | The node's channels: opening, joining and removing |
//! | `channel` | Drives one channel's chain |
//! | `workers` | The threads that hash and check signatures |
//! | `grpc` | Broadcast, Deliver and Inspect |
//! | `cluster` | Traffic between ordering nodes |
//! | `http` | The admin and operations ports |
//! | `tls`, `metrics`, `logging` | What all of these share |
//! | `client` | A client of any Fabric ordering service |
//! | `scaffold` | Writes a whole network's files |
//!
//! Only [`main`] is a stable interface. `client` and `scaffold` are public for this workspace's tests.

mod channel;
mod cli;
#[doc(hidden)]
pub mod client;
mod cluster;
mod grpc;
mod http;
mod logging;
mod metrics;
mod node;
mod proto;
mod registry;
#[doc(hidden)]
pub mod scaffold;
mod settings;
mod tls;
mod workers;

pub use cli::main;

const VERSION: &str = env!("CARGO_PKG_VERSION");
/// `make build` sets it.
const COMMIT: &str = match option_env!("MIR_COMMIT") {
    Some(commit) => commit,
    None => "development build",
};
