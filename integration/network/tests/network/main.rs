//! What the product promises, shown with real processes. Needs no Fabric binary.

mod channels;
mod cli;
mod clients;
mod faults;
mod hostile;
mod limits;
mod link;
mod membership;
mod operations;
mod raw;
mod relay;
mod storage;
mod troubles;
mod upgrade;

use commands::client::Error;

/// The status and the text of a refusal.
#[track_caller]
fn refusal<T: std::fmt::Debug>(outcome: Result<T, Error>) -> (i32, String) {
    match outcome {
        Err(Error::Refused { status, info, .. }) => (status, info),
        other => panic!("expected a refusal, and got {other:?}"),
    }
}
