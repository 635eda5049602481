//! Checksummed records in a run of files. The ledger's segments and the journals are all logs.
//!
//! Records are written in groups, each closed by an `End` frame and made durable by one sync. Every frame says how much
//! of its file was synced when it was written, and a `Mark` frame that says only this follows each sync. So bad bytes
//! that a later frame vouches for are damage, and any others are a write that a crash interrupted.

mod append;
mod cached;
mod closed;
mod files;
mod frame;
mod pieces;
mod read;

pub use append::{Log, Record, Tuning};
pub use closed::{EMPTIED_LENGTH, empty, footprint, opening_tally, scan_closed};
pub use files::{FileId, Files, Opened};
pub use frame::{Kind, Tally};
pub use pieces::{PIECE_BYTES, Pieces};
pub use read::{Entry, Item, read, scan, survey};

/// A point in a log.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Position {
    pub file: FileId,
    pub offset: u64,
}

/// Where a record's frame starts, and the length of its payload.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Place {
    pub at: Position,
    pub length: u32,
}
