//! A channel's config as its operators meet it. Nothing here touches the network or the terminal.
//!
//! - `document`: config blocks and update files.
//! - `edit`: the changes that the commands make, each with all that must change with it.
//! - `describe`: configs, their differences and their weak points, in words.
//!
//! The two never meet: an update is described from its bytes, whichever program wrote it.

pub mod describe;
mod document;
pub mod edit;
#[cfg(test)]
mod tests;

pub use document::{Document, Snapshot, stamp};
