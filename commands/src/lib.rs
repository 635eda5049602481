//! The operator's commands. They know a node only by its ports and its files, so most work on a stock orderer too.
//!
//! | Module | Job |
//! |---|---|
//! | `cli` | Each command's flags, help and output |
//! | [`client`] | A client of any Fabric ordering service |
//! | `config` | Edits a channel's config, and puts configs and updates into words |
//! | [`scaffold`] | Writes a whole network's files |
//! | `input` | Reads the files that a user names |
//!
//! The binary's entry point, in `orderer/`, joins [`Command`] with the commands that need the node itself.

mod cli;
pub mod client;
mod config;
mod input;
mod proto;
pub mod scaffold;

pub use cli::{Command, output};
