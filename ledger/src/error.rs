//! What can go wrong, in words for an operator.

use std::io;
use std::path::PathBuf;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot {action} {path:?}: {cause}")]
    Io { action: &'static str, path: PathBuf, cause: io::Error },
    #[error("{path:?} has format version {version}, which this release cannot read: run the release that wrote it")]
    Version { path: PathBuf, version: u32 },
    #[error("{0}")]
    Damaged(Damage),
    #[error("block {number} is damaged in both its segment and the catalog: restart the node to fetch it again")]
    Lost { number: u64 },
    #[error(
        "a block that this pruned ledger rests on is damaged in both its segment and the catalog: restore a backup, or \
         remove the channel and join it again"
    )]
    Baseless,
    #[error("{path:?} holds a copy of another ledger: choose an empty folder")]
    ForeignCopy { path: PathBuf },
    #[error(
        "{path:?} holds more than the node does, which has lost data or was restored: keep it, and choose an empty folder"
    )]
    CopyHasMore { path: PathBuf },
    #[error("block {number} does not extend the chain of height {height}: {reason}")]
    NotNext { number: u64, height: u64, reason: &'static str },
    #[error("a record of {length} bytes is over the limit of {limit}")]
    TooLarge { length: usize, limit: usize },
    #[error("the catalog failed: {0}")]
    Catalog(String),
}

impl Error {
    pub(crate) fn io(action: &'static str, path: impl Into<PathBuf>) -> impl FnOnce(io::Error) -> Error {
        move |cause| Error::Io { action, path: path.into(), cause }
    }
}

/// A place in a file that does not hold what was written there.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{path:?} is damaged at offset {offset}: {what}")]
pub struct Damage {
    pub path: PathBuf,
    pub offset: u64,
    pub what: &'static str,
}
