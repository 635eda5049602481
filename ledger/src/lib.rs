//! Blocks and journals on disk. Every call blocks; over a fake [`Disk`] and [`CatalogKind::Memory`] all is deterministic.
//!
//! | Module | Job |
//! |---|---|
//! | `disk` | A flat directory of files: the real one, and one in memory that fails on request |
//! | `log` | Checksummed records in a run of files: group commit, crash recovery, reading past damage |
//! | `journal` | Numbered records that are replayed at start and cut from the front |
//! | `record` | What a block, a body and the floor look like in a segment |
//! | `catalog` | Finds blocks and bodies; kept in sled and in sorted files, and rebuilt from the segments |
//! | `writer`, `reader` | The ledger's two faces |
//! | `recent` | The request ids of the newest blocks, which outlive pruning |
//! | `reclaim` | Frees the room of pruned blocks, and of bodies that no block names |
//! | `backup` | Copies a ledger that is being written |
//! | `scan` | A read-only pass over a ledger, for offline verification |
//! | [`stock`] | The block files of Fabric's own orderer |
//!
//! `docs/storage.md` describes the formats.

mod backup;
mod catalog;
mod disk;
mod error;
mod journal;
mod log;
mod reader;
mod recent;
mod reclaim;
mod record;
mod scan;
pub mod stock;
#[cfg(test)]
mod tests;
mod writer;

pub use backup::back_up;
pub use catalog::CatalogKind;
#[cfg(any(test, feature = "memory-disk"))]
pub use disk::memory::{MemoryDisk, Usage};
pub use disk::{Directory, Disk, File};
pub use error::{Damage, Error};
pub use journal::{Found, Journal};
pub use log::{PIECE_BYTES, Pieces};
pub use reader::Reader;
pub use recent::{BlockIds, REMEMBERED_IDS};
pub use record::{Body, Sealed};
pub use scan::Scan;
pub use writer::Ledger;
