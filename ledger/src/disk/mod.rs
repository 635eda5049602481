//! The little that storage asks of a file system.

#[cfg(target_os = "linux")]
mod direct;
mod directory;
#[cfg(any(test, feature = "memory-disk"))]
pub mod memory;

use std::io::{self, IoSlice};
use std::ops::Range;
use std::path::Path;

pub use directory::Directory;

/// A flat directory of files. A new or removed name is sure to survive a crash only after [`Disk::sync_dir`].
pub trait Disk: Send + Sync {
    /// Where the files are, for messages.
    fn path(&self) -> &Path;
    /// Every file's name and length, in any order.
    fn list(&self) -> io::Result<Vec<(String, u64)>>;
    fn open(&self, name: &str) -> io::Result<Box<dyn File>>;
    /// Opens a file for reading and writing, and creates it if need be.
    fn create(&self, name: &str) -> io::Result<Box<dyn File>>;
    fn remove(&self, name: &str) -> io::Result<()>;
    fn sync_dir(&self) -> io::Result<()>;
    /// Keeps other writers out until the result is dropped.
    fn lock(&self) -> io::Result<Box<dyn Send + Sync>>;
    /// A number that no client can guess.
    fn salt(&self) -> u64;
    /// The length at which a log moves on to a new file. A test's disk lowers it.
    fn file_limit(&self, usual: u64) -> u64 {
        usual
    }
}

/// An open file, with one writer at most. Until [`File::sync`] succeeds, a crash may keep any part of a change.
pub trait File: Send + Sync {
    /// Fills the buffer, or fails with [`io::ErrorKind::UnexpectedEof`].
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()>;
    /// Writes all the parts, one after another.
    fn write_at(&self, offset: u64, parts: &mut [IoSlice<'_>]) -> io::Result<()>;
    /// The same for many bytes that are unlikely to be read, and so need no place in memory.
    fn write_uncached(&self, offset: u64, parts: &mut [IoSlice<'_>]) -> io::Result<()> {
        self.write_at(offset, parts)
    }
    fn truncate(&self, length: u64) -> io::Result<()>;
    /// After a failure, what was unsynced may still be read, yet never reach the disk.
    fn sync(&self) -> io::Result<()>;
    /// A hint that these synced bytes need not stay in memory.
    fn uncache(&self, _bytes: Range<u64>) {}
}
