//! One channel on one node: Mir, Light Total Order, Fabric's rules and the ledger, joined into a [`Chain`].
//!
//! The chain has no socket, thread or clock, and touches the disk only when it is opened or imported. [`Event`]s go in and
//! [`Action`]s come out, so the node's driver and the simulator run the same code.
//!
//! - `interface`, `host`: what a driver sees, and what it provides. [`limits`]: what it lets wait.
//! - `rules`: what a config admits. An envelope becomes [`Admitted`] only here.
//! - `peer_safety`: the transactions that would stop a stock peer.
//! - `era`: the consenters and keys between two config blocks. `vote_keys`: signing and verifying its votes.
//! - `seal`: from a delivered batch to a block that a peer accepts. `foresight`: the blocks that can be signed early.
//! - `stock`: blocks that Mir did not order: the genesis block, and a stock orderer's. `import`: their files.
//! - `retention`: where the floor should be. `landmark`: what stands in for the blocks below it.
//! - `seen`: the ids of recent transactions.
//! - `intake`, `store`: the two write queues, and what waits for them.
//! - `job`: hashing, verifying and reading, for worker threads.
//! - `message`: what nodes send each other. `abilities`: which additions to that each of them knows.
//! - `chain`: the state machine.

mod abilities;
mod chain;
mod era;
mod foresight;
mod host;
mod import;
mod intake;
mod interface;
mod job;
mod landmark;
pub mod limits;
mod message;
mod peer_safety;
mod retention;
mod rules;
mod seal;
mod seen;
mod stock;
mod store;
#[cfg(test)]
mod tests;
mod vote_keys;

pub use abilities::Abilities;
pub use chain::{Chain, EpochChange, NodeOverview, OpenError, Opened, Overview};
pub use era::BlockId;
pub use host::{Host, Key};
pub use import::{Import, ImportError, Imported};
pub use intake::{IntakeWrite, JOURNAL as INTAKE_JOURNAL, acknowledged};
pub use interface::{
    Action, Backfill, ByReason, Counters, Event, KeyId, Membership, NEWEST_FORMAT, Options, Origin, Report, Scale,
    Sender, Ticket, Trouble,
};
pub use job::{Cost, Job, Outcome};
pub use lto::{WINDOW_BYTES as INTAKE_WINDOW_BYTES, WINDOW_REQUESTS as INTAKE_WINDOW_REQUESTS};
pub use message::{BadPacket, Heartbeat, Holdings, Lane, Message, PROTOCOL_VERSION, Packet, Question, Transfer};
pub use mir::{Incarnation, Reason};
pub use retention::Retention;
pub use rules::{Admitted, Refusal, Rules};
pub use seal::Share;
pub use stock::{BadBlock, Importer, Source as ImportSource, config_of, is_mirs, is_resumable};
pub use store::{JOURNAL as VOTE_JOURNAL, LedgerWrite};
pub use vote_keys::EraKeys;
