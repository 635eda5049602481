//! A Byzantine fault tolerant ordering node for Hyperledger Fabric: the sockets, threads and disks around the `chain`
//! crate's state machine.
//!
//! | Module | Job |
//! |---|---|
//! | `entry` | The command line. No other module uses the `commands` crate |
//! | `node` | Start-up, listeners and shutdown |
//! | `settings` | `orderer.yaml` and the `ORDERER_*` variables |
//! | `registry` | The node's channels: opening, joining and removing |
//! | `channel` | Drives one channel's chain |
//! | `keyring`, `held` | The node's keys, their renewal, and which one a channel gets |
//! | `workers` | The threads that hash and check signatures |
//! | `grpc` | Broadcast, Deliver and Inspect |
//! | `cluster` | Traffic between ordering nodes |
//! | `http` | The admin and operations ports |
//! | `concerns` | What an operator should mend before it stops anything |
//! | `tls`, `metrics`, `logging` | What all of these share |

mod channel;
mod cluster;
mod concerns;
mod entry;
mod grpc;
mod held;
mod http;
mod keyring;
mod logging;
mod metrics;
mod node;
mod proto;
mod registry;
mod settings;
mod spot;
mod tls;
mod workers;

pub use entry::main;

const VERSION: &str = env!("CARGO_PKG_VERSION");
/// `make build` sets it.
const COMMIT: &str = match option_env!("MIR_COMMIT") {
    Some(commit) => commit,
    None => "development build",
};
