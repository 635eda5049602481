//! What the product promises, shown with real processes. Needs no Fabric binary.

mod channels;
mod cli;
mod clients;
mod concerns;
mod faults;
mod governance;
mod hostile;
mod idemix;
mod limits;
mod link;
mod membership;
mod monitoring;
mod operations;
mod page;
mod pruning;
mod raw;
mod reconfiguration;
mod relay;
mod released_ledger;
mod rescue;
mod storage;
mod takeover;
mod tokens;
mod troubles;
mod upgrade;
mod web;

use anyhow::ensure;
use commands::client::Error;
use network_tests::{Node, eventually};

/// The status and the text of a refusal.
#[track_caller]
fn refusal<T: std::fmt::Debug>(outcome: Result<T, Error>) -> (i32, String) {
    match outcome {
        Err(Error::Refused { status, info, .. }) => (status, info),
        other => panic!("expected a refusal, and got {other:?}"),
    }
}

/// Waits until both the log and the health route have these words.
#[track_caller]
fn await_complaint(node: &Node, words: &str) {
    eventually(&format!("node {} to say {words:?}", node.id()), || {
        let (_, page) = node.operations("/healthz/channels");
        ensure!(page.contains(words) && node.log().contains(words), "{page}");
        Ok(())
    });
}

#[track_caller]
fn await_log(node: &Node, words: &str) {
    eventually(&format!("node {} to log {words:?}", node.id()), || {
        ensure!(node.log().contains(words));
        Ok(())
    });
}
