//! A log's files and their names: `<log>-<sequence>-<salt>.v<version>`.
//!
//! The name holds all that reading a file takes, so that a damaged header costs nothing.

use std::io::IoSlice;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use super::Position;
use super::frame::VERSION;
use crate::{Damage, Disk, Error, File};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct FileId {
    pub sequence: u64,
    pub salt: u64,
}

#[derive(Clone)]
pub struct Files {
    pub disk: Arc<dyn Disk>,
    log: Arc<str>,
}

impl Files {
    pub fn new(disk: Arc<dyn Disk>, log: &str) -> Files {
        Files { disk, log: log.into() }
    }

    /// The log's files and their lengths, oldest first.
    pub fn list(&self) -> Result<Vec<(FileId, u64)>, Error> {
        let mut files = Vec::new();
        for (name, length) in self.disk.list().map_err(Error::io("list", self.disk.path()))? {
            let Some((stem, version)) = name.rsplit_once(".v") else { continue };
            let Some(id) = stem.strip_prefix(&*self.log).and_then(|rest| rest.strip_prefix('-')) else { continue };
            match (version.parse(), parse_id(id)) {
                (Ok(VERSION), Some(id)) if self.name(id) == name => files.push((id, length)),
                (Ok(VERSION) | Err(_), _) => {}
                (Ok(version), _) => return Err(Error::Version { path: self.disk.path().join(name), version }),
            }
        }
        files.sort();
        Ok(files)
    }

    /// The start of the oldest file.
    pub fn start(&self) -> Result<Position, Error> {
        Ok(Position { file: self.list()?.first().map(|(id, _)| *id).unwrap_or_default(), offset: 0 })
    }

    pub fn open(&self, id: FileId) -> Result<Opened, Error> {
        let file = self.disk.open(&self.name(id)).map_err(Error::io("open", self.path(id)))?;
        Ok(Opened { id, path: self.path(id), file })
    }

    pub fn create(&self, id: FileId) -> Result<Opened, Error> {
        let file = self.disk.create(&self.name(id)).map_err(Error::io("write", self.path(id)))?;
        Ok(Opened { id, path: self.path(id), file })
    }

    /// Removes a file, if it is there.
    pub fn remove(&self, id: FileId) -> Result<(), Error> {
        match self.disk.remove(&self.name(id)) {
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => Ok(()),
            result => result.map_err(Error::io("remove", self.path(id))),
        }
    }

    pub fn sync_dir(&self) -> Result<(), Error> {
        self.disk.sync_dir().map_err(Error::io("sync", self.disk.path()))
    }

    pub fn damage(&self, id: FileId, offset: u64, what: &'static str) -> Damage {
        Damage { path: self.path(id), offset, what }
    }

    pub fn path(&self, id: FileId) -> PathBuf {
        self.disk.path().join(self.name(id))
    }

    pub fn name(&self, id: FileId) -> String {
        format!("{}-{:08}-{:016x}.v{VERSION}", self.log, id.sequence, id.salt)
    }
}

fn parse_id(text: &str) -> Option<FileId> {
    let (sequence, salt) = text.split_once('-')?;
    Some(FileId { sequence: sequence.parse::<u32>().ok()?.into(), salt: u64::from_str_radix(salt, 16).ok()? })
}

/// An open file whose errors name it.
pub struct Opened {
    pub id: FileId,
    pub path: PathBuf,
    file: Box<dyn File>,
}

impl Opened {
    pub fn read(&self, offset: u64, length: u64) -> Result<Vec<u8>, Error> {
        let mut bytes = vec![0; length as usize];
        self.file.read_at(offset, &mut bytes).map_err(Error::io("read", &self.path))?;
        Ok(bytes)
    }

    pub fn write<'a>(&self, offset: u64, parts: impl IntoIterator<Item = &'a [u8]>) -> Result<(), Error> {
        let mut parts: Vec<_> = parts.into_iter().map(IoSlice::new).collect();
        self.file.write_at(offset, &mut parts).map_err(Error::io("write", &self.path))
    }

    pub fn write_uncached<'a>(&self, offset: u64, parts: impl IntoIterator<Item = &'a [u8]>) -> Result<(), Error> {
        let mut parts: Vec<_> = parts.into_iter().map(IoSlice::new).collect();
        self.file.write_uncached(offset, &mut parts).map_err(Error::io("write", &self.path))
    }

    pub fn truncate(&self, length: u64) -> Result<(), Error> {
        self.file.truncate(length).map_err(Error::io("truncate", &self.path))
    }

    pub fn sync(&self) -> Result<(), Error> {
        self.file.sync().map_err(Error::io("sync", &self.path))
    }

    pub fn uncache(&self, bytes: Range<u64>) {
        self.file.uncache(bytes);
    }
}
