//! Networks of real processes on loopback, for the tests in `tests/` and for the drills.
//!
//! | Module | Job |
//! |---|---|
//! | `network` | A folder that `init` wrote, with its nodes, genesis blocks and config updates |
//! | `node` | One ordering node: its ports and its files |
//! | `renewal` | New certificates for a node |
//! | `token` | A node's key in a PKCS#11 token |
//! | `process` | Programs that are started, killed and frozen, and never outlive their test |
//! | `usage` | Their memory and CPU time |
//! | `channel` | A client that remembers what was acknowledged, and checks the nodes' chains against that |
//! | `consortium` | Admins who change a channel with the commands alone |
//! | `handmade` | Envelopes of any signer and any content |
//! | `load` | A steady flow of transactions in the background |
//!
//! Every call blocks. A broken promise is a panic, which also prints the end of each process's log.

mod channel;
mod consortium;
mod handmade;
mod load;
mod network;
mod node;
mod process;
mod renewal;
mod token;
mod usage;

use std::sync::LazyLock;
use std::time::{Duration, Instant};

pub use channel::Channel;
pub use consortium::Consortium;
pub use handmade::{Pen, within_fields};
pub use load::Load;
pub use network::Network;
pub use node::Node;
pub use process::{Cleanup, Ran, Service, command, node_program, run};
pub use renewal::Key;
pub use token::{Mishap, SoftHsm, Token};
use tokio::runtime::Runtime;
pub use usage::Usage;

/// Only a failing test waits this long, so it can be generous to slow machines.
pub const PATIENCE: Duration = Duration::from_secs(120);

static RUNTIME: LazyLock<Runtime> =
    LazyLock::new(|| tokio::runtime::Builder::new_multi_thread().worker_threads(2).enable_all().build().unwrap());

pub fn block_on<T>(future: impl Future<Output = T>) -> T {
    RUNTIME.block_on(future)
}

/// Repeats `attempt` until it succeeds. Panics with its last error once [`PATIENCE`] has run out.
#[track_caller]
pub fn eventually<T>(what: &str, attempt: impl FnMut() -> anyhow::Result<T>) -> T {
    within(PATIENCE, what, attempt)
}

#[track_caller]
pub fn within<T>(patience: Duration, what: &str, mut attempt: impl FnMut() -> anyhow::Result<T>) -> T {
    let start = Instant::now();
    loop {
        match attempt() {
            Ok(value) => return value,
            Err(error) if start.elapsed() > patience => panic!("waited {patience:?} for {what}: {error:#}"),
            Err(_) => std::thread::sleep(Duration::from_millis(100)),
        }
    }
}
