//! A client of any Fabric ordering service, for the operator commands and for tests with real processes.
//!
//! - `transport`: addresses, TCP and TLS.
//! - `author`: an identity that signs transactions and Deliver requests for one channel.
//! - `orderer`: Broadcast, Deliver and Inspect on one node.
//! - `verifier`: checks a chain, block by block, under its evolving config.
//! - `reader`: Deliver through a verifier.
//! - `http`: the admin and operations ports.
//! - [`load`]: the load generator.

mod author;
mod http;
pub mod load;
mod orderer;
mod reader;
mod transport;
mod verifier;

use std::time::Duration;

use fabric_protos::common::Status;

pub(crate) use self::author::random;
pub use self::author::{Author, Transaction};
pub use self::http::{Http, Joined, Reply};
pub use self::orderer::{Blocks, Orderer, Pipeline, Position, Seek};
pub use self::reader::{Checked, Reader};
pub use self::transport::{Address, TlsFiles, Transport};
pub use self::verifier::{Flaw, Verifier};
pub use crate::proto::NodeStatus;

/// Why a node did not do as it was asked.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot reach {address}: {cause}")]
    Unreachable { address: Address, cause: String },
    #[error("TLS with {address} failed: {cause}")]
    Tls { address: Address, cause: String },
    #[error("{address} gave no answer within {patience:?}")]
    Silent { address: Address, patience: Duration },
    #[error("the call to {address} failed: {cause}")]
    Broken { address: Address, cause: String },
    #[error("{address} answered {}: {info}", status_name(*.status))]
    Refused { address: Address, status: i32, info: String },
    #[error("{address} served a bad chain: {flaw}")]
    Flawed { address: Address, flaw: Flaw },
    #[error("the token did not sign: {0}")]
    Unsigned(String),
}

impl Error {
    /// Whether the same request may succeed later: the node is down, starting or overloaded.
    pub fn is_transient(&self) -> bool {
        match self {
            Self::Unreachable { .. } | Self::Silent { .. } | Self::Broken { .. } => true,
            Self::Refused { status, .. } => *status == Status::ServiceUnavailable as i32,
            Self::Tls { .. } | Self::Flawed { .. } | Self::Unsigned(_) => false,
        }
    }

    pub fn is_not_found(&self) -> bool {
        matches!(self, Self::Refused { status, .. } if *status == Status::NotFound as i32)
    }

    fn broken(address: &Address, error: &(dyn std::error::Error + 'static)) -> Self {
        let (address, root) = (address.clone(), root_cause(error));
        // Under TLS 1.3, a server refuses a client's certificate only after the client's handshake has succeeded.
        match root.downcast_ref::<std::io::Error>().and_then(|io| io.get_ref()?.downcast_ref::<rustls::Error>()) {
            Some(tls) => Self::Tls { address, cause: tls.to_string() },
            None => Self::Broken { address, cause: root.to_string() },
        }
    }
}

/// Repeats `attempt` while it fails in a way that may pass. Gives its last failure once `patience` has run out.
pub async fn persist<T, F>(patience: Duration, mut attempt: impl FnMut() -> F) -> Result<T, Error>
where
    F: Future<Output = Result<T, Error>>,
{
    const PAUSE: Duration = Duration::from_millis(100);
    let start = std::time::Instant::now();
    loop {
        match attempt().await {
            Err(error) if error.is_transient() && start.elapsed() < patience => tokio::time::sleep(PAUSE).await,
            outcome => return outcome,
        }
    }
}

fn status_name(status: i32) -> String {
    Status::try_from(status).map_or_else(|_| status.to_string(), |known| format!("{status} {}", known.as_str_name()))
}

/// The layers above the first cause only say "transport error" in their own words.
fn root_cause<'a>(mut error: &'a (dyn std::error::Error + 'static)) -> &'a (dyn std::error::Error + 'static) {
    while let Some(cause) = error.source() {
        error = cause;
    }
    error
}
