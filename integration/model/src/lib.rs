//! The safety rules of the protocol at n = 4, checked exhaustively. `docs/model.md` says why each abstraction is sound.
//!
//! - `votes`: a model of slots, epochs, restarts, and how long a wiped node abstains.
//! - `rolls`: a model of who may vote at once, as a new node.
//! - `seals`: a model of blocks that are signed before they are delivered.
//! - `types`: slots, epochs and batches.
//! - `check`: runs a model, and judges the result.
//! - `cases`: the bounds, and the rules that are weakened on purpose.

pub mod cases;
mod check;
mod rolls;
mod seals;
mod types;
mod votes;

pub use check::{Case, Report};

type NodeId = usize;

const NODES: usize = 4;
const QUORUM: usize = 3;

fn name(node: NodeId) -> char {
    ['A', 'B', 'C', 'D'][node]
}

fn others(node: NodeId) -> impl Iterator<Item = NodeId> + Clone {
    (0..NODES).filter(move |&other| other != node)
}
