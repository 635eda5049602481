//! Mir-BFT: total order for opaque batch summaries, with as many leaders as the load needs.
//!
//! A [`Replica`] is one node's part in one era. It has no socket, disk, thread or clock, and never sees a request's
//! bytes. Its documentation says how to drive it; `docs/safety.md` says why it is safe.
//!
//! - `types`, `summary`, `params`: the vocabulary, and the numbers that follow from the size of the committee.
//! - `message`, `tail`, `proof`: what is sent, what is logged, and what makes a signed claim believable.
//! - `notice`: what the operator is told.
//! - `epoch`: an epoch's configuration, and with it who leads which slot and which bucket.
//! - `queue`: pending requests, served to each client in turn.
//! - `slot`: the votes on one slot.
//! - `roll`: how a new node is told from a wiped one.
//! - `yardstick`, `accounts`, `roster`: how long things may take, who has taken longer, and what else is known of them.
//! - `load`: whether there is more work than suits one leader.
//! - `replica`: the protocol, one phase to a file.

mod accounts;
mod epoch;
mod load;
mod message;
mod notice;
mod params;
mod proof;
mod queue;
mod replica;
mod roll;
mod roster;
mod slot;
mod summary;
mod tail;
mod types;
mod yardstick;

pub use epoch::EpochConfig;
pub use message::{Message, Record, Standing, Status};
pub use notice::{Notice, Reason, Refused, require};
pub use params::{Committee, Params};
pub use proof::{Certificate, Checkpoint, Claim, EpochChange, Evidence, Justification, Keys, Stable, Vote};
pub use queue::Request;
pub use replica::{Cut, Delivery, Output, Proposal, Replica, To};
pub use roll::{Incarnation, Roll, Witness};
pub use summary::{Kind, Summary};
pub use tail::Tail;
pub use types::{Digest, Epoch, NodeId, RequestId, Signature, Slot, Time};
pub use yardstick::{Samples, Yardstick};
