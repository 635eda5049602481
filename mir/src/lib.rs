//! Mir-BFT: total order for opaque batch summaries, with every node leading at once.
//!
//! A [`Replica`] is one node's part in one era. It has no socket, disk, thread or clock, and never sees a request's
//! bytes. Its documentation says how to drive it; `docs/protocol.md` says why it is safe.
//!
//! - `types`, `summary`, `params`: the vocabulary, and the numbers that follow from the size of the committee.
//! - `message`, `proof`: what is sent, what is logged, and what makes a signed claim believable.
//! - `epoch`: an epoch's configuration, and with it who leads which slot and which bucket.
//! - `queue`: pending requests, served to each client in turn.
//! - `slot`: the votes on one slot.
//! - `roster`, `timeout`: the evidence against other nodes, and how long to wait for them.
//! - `replica`: the protocol, one phase to a file.

mod epoch;
mod message;
mod params;
mod proof;
mod queue;
mod replica;
mod roster;
mod slot;
mod summary;
mod timeout;
mod types;

pub use epoch::EpochConfig;
pub use message::{Message, Record, Standing, Status};
pub use params::{Committee, Params};
pub use proof::{Certificate, Checkpoint, Claim, EpochChange, Evidence, Justification, Keys, Stable, Vote};
pub use queue::Request;
pub use replica::{Counters, Cut, Delivery, Output, Proposal, Replica, To};
pub use summary::{Kind, Summary};
pub use timeout::{Samples, transfer_time};
pub use types::{Digest, Epoch, NodeId, RequestId, Signature, Slot, Time};
