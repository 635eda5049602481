//! A directory of the real file system.

use std::fs::{self, TryLockError};
use std::hash::{BuildHasher, RandomState};
use std::io::{self, ErrorKind, IoSlice};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use super::{Disk, File};

pub struct Directory {
    path: PathBuf,
}

impl Directory {
    /// Opens a directory. It and its parents are created, durably, if need be.
    pub fn open(path: impl AsRef<Path>) -> io::Result<Directory> {
        let path = std::path::absolute(path)?;
        let missing = path.ancestors().take_while(|ancestor| !ancestor.exists()).count();
        fs::create_dir_all(&path)?;
        // The parent is synced in any case: whoever made the directory may have been killed before doing so.
        for parent in path.ancestors().skip(1).take(missing.max(1)) {
            fs::File::open(parent)?.sync_all()?;
        }
        Ok(Directory { path })
    }

    /// Opens a directory without changing anything.
    pub fn existing(path: impl AsRef<Path>) -> io::Result<Directory> {
        fs::read_dir(&path)?;
        Ok(Directory { path: path.as_ref().to_owned() })
    }
}

impl Disk for Directory {
    fn path(&self) -> &Path {
        &self.path
    }

    fn list(&self) -> io::Result<Vec<(String, u64)>> {
        let mut files = Vec::new();
        for entry in fs::read_dir(&self.path)? {
            let entry = entry?;
            match (entry.file_name().into_string(), fs::metadata(entry.path())) {
                (Ok(name), Ok(metadata)) if metadata.is_file() => files.push((name, metadata.len())),
                // A journal may delete a file while the ledger lists their directory.
                (_, Err(error)) if error.kind() != ErrorKind::NotFound => return Err(error),
                _ => {}
            }
        }
        Ok(files)
    }

    fn open(&self, name: &str) -> io::Result<Box<dyn File>> {
        Ok(Box::new(fs::File::open(self.path.join(name))?))
    }

    fn create(&self, name: &str) -> io::Result<Box<dyn File>> {
        Ok(Box::new(
            fs::File::options().read(true).write(true).create(true).truncate(false).open(self.path.join(name))?,
        ))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        fs::remove_file(self.path.join(name))
    }

    fn sync_dir(&self) -> io::Result<()> {
        fs::File::open(&self.path)?.sync_all()
    }

    fn lock(&self) -> io::Result<Box<dyn Send + Sync>> {
        let directory = fs::File::open(&self.path)?;
        match directory.try_lock() {
            Err(TryLockError::WouldBlock) => Err(io::Error::new(ErrorKind::WouldBlock, "another node is using it")),
            Err(TryLockError::Error(error)) => {
                tracing::warn!("cannot lock {:?}, so take care that only one node uses it: {error}", self.path);
                Ok(Box::new(()))
            }
            Ok(()) => Ok(Box::new(directory)),
        }
    }

    fn salt(&self) -> u64 {
        // The standard hasher is keyed from the operating system's randomness, differently each time.
        RandomState::new().hash_one(())
    }
}

impl File for fs::File {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.read_exact_at(buffer, offset)
    }

    fn write_at(&self, mut offset: u64, mut parts: &mut [IoSlice<'_>]) -> io::Result<()> {
        IoSlice::advance_slices(&mut parts, 0);
        while !parts.is_empty() {
            match rustix::io::pwritev(self, parts, offset).map_err(io::Error::from) {
                Ok(0) => return Err(ErrorKind::WriteZero.into()),
                Ok(written) => {
                    IoSlice::advance_slices(&mut parts, written);
                    offset += written as u64;
                }
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    #[cfg(target_os = "linux")]
    fn write_uncached(&self, offset: u64, parts: &mut [IoSlice<'_>]) -> io::Result<()> {
        match super::direct::write(self, offset, parts) {
            // The file system has no direct writes, or none of this alignment.
            Err(error) if error.kind() == ErrorKind::InvalidInput => File::write_at(self, offset, parts),
            written => written,
        }
    }

    fn truncate(&self, length: u64) -> io::Result<()> {
        self.set_len(length)
    }

    fn sync(&self) -> io::Result<()> {
        self.sync_data()
    }

    #[cfg(target_os = "linux")]
    fn uncache(&self, bytes: std::ops::Range<u64>) {
        if let Some(length) = std::num::NonZero::new(bytes.end.saturating_sub(bytes.start)) {
            let _ = rustix::fs::fadvise(self, bytes.start, Some(length), rustix::fs::Advice::DontNeed);
        }
    }
}
