//! Copies a channel's logs while a node writes them.
//!
//! Whatever leaves an old file has been written to a newer one before. So a sweep from the oldest file to the newest,
//! which looks for the end only when it gets there, misses nothing. Files are staged and then renamed, so an earlier
//! copy stays whole until the new one is.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, ErrorKind, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::log::{self, EMPTIED_LENGTH, FileId, Files};
use crate::reader::unless_gone;
use crate::{Directory, Disk, Error, recent, record};

const STAGING: &str = "_partial";

/// Makes `target` a copy of the ledger in `source` and of the journals named, and tells how many bytes were new.
/// `progress` is told the bytes done and the bytes in all.
pub fn back_up(source: &Path, target: &Path, journals: &[&str], progress: impl FnMut(u64, u64)) -> Result<u64, Error> {
    let from: Arc<dyn Disk> = Arc::new(Directory::existing(source).map_err(Error::io("read", source))?);
    let to: Arc<dyn Disk> = Arc::new(Directory::open(target).map_err(Error::io("create", target))?);
    let _lock = to.lock().map_err(Error::io("lock", target))?;
    check_lineage(&record::segments(from.clone()), &record::segments(to.clone()))?;
    // A request leaves its journal for a block, and an id leaves its block for the recent ones.
    let logs = |disk: &Arc<dyn Disk>| -> Vec<Files> {
        let journals = journals.iter().map(|name| Files::new(disk.clone(), name));
        journals.chain([record::segments(disk.clone()), recent::files(disk.clone())]).collect()
    };
    let total = from.list().map_err(Error::io("list", source))?.into_iter().map(|(_, length)| length).sum();
    let mut sweep = Sweep { staging: Staging::new(target.join(STAGING))?, done: 0, copied: 0, total, progress };
    let pairs = logs(&from).into_iter().zip(logs(&to));
    let swept = pairs.map(|(from, to)| Ok((sweep.run(&from, &to)?, to))).collect::<Result<Vec<_>, Error>>()?;

    // What is emptied or gone goes last, once its records are in place elsewhere.
    for is_emptied in [false, true] {
        for (files, to) in swept.iter().rev() {
            let staged = files.iter().filter(|(_, it)| it.is_staged && (it.length <= EMPTIED_LENGTH) == is_emptied);
            for (&id, _) in staged {
                fs::rename(sweep.staging.0.join(to.name(id)), to.path(id)).map_err(Error::io("write", to.path(id)))?;
            }
            to.sync_dir()?;
        }
    }
    for (files, to) in &swept {
        to.list()?.into_iter().filter(|(id, _)| !files.contains_key(id)).try_for_each(|(id, _)| to.remove(id))?;
        to.sync_dir()?;
    }
    Ok(sweep.copied)
}

/// The newest file of an earlier copy must be one of the source's, or older than all of them.
fn check_lineage(source: &Files, copy: &Files) -> Result<(), Error> {
    let files = source.list()?;
    let Some((newest, length)) = copy.list()?.pop() else { return Ok(()) };
    let is_pruned = files.first().is_some_and(|(oldest, _)| oldest.sequence > newest.sequence);
    let has_grown_into = |&(file, now): &(FileId, u64)| file == newest && (now >= length || now <= EMPTIED_LENGTH);
    if is_pruned || files.iter().any(has_grown_into) {
        return Ok(());
    }
    Err(Error::ForeignCopy { path: copy.disk.path().to_owned() })
}

/// A folder that is removed when it is dropped, so that a failure leaves the disk no fuller.
struct Staging(PathBuf);

impl Staging {
    fn new(path: PathBuf) -> Result<Staging, Error> {
        drop(Staging(path.clone()));
        fs::create_dir(&path).map_err(Error::io("create", &path))?;
        Ok(Staging(path))
    }
}

impl Drop for Staging {
    fn drop(&mut self) {
        let _ = fs::remove_dir_all(&self.0);
    }
}

struct Copy {
    length: u64,
    /// Otherwise the earlier copy has it.
    is_staged: bool,
}

struct Sweep<P> {
    staging: Staging,
    done: u64,
    copied: u64,
    total: u64,
    progress: P,
}

impl<P: FnMut(u64, u64)> Sweep<P> {
    fn run(&mut self, source: &Files, target: &Files) -> Result<BTreeMap<FileId, Copy>, Error> {
        let earlier: BTreeMap<_, _> = target.list()?.into_iter().collect();
        let mut copies = BTreeMap::new();
        loop {
            let Some(survey) = unless_gone(log::survey(source).map(Some))? else {
                // A file may go, but not the whole folder.
                source.list()?;
                continue;
            };
            let Some(end) = survey.tail.map(|tail| tail.end) else { return Ok(copies) };
            let is_due = |(id, _): &(FileId, u64)| *id < end.file && !copies.contains_key(id);
            let closed: Vec<_> = source.list()?.into_iter().filter(is_due).collect();
            let due = if closed.is_empty() { vec![(end.file, end.offset)] } else { closed };
            for (id, length) in due {
                let is_staged = earlier.get(&id) != Some(&length);
                // A file that shrinks or goes meanwhile is looked at again in the next round.
                if is_staged && !self.stage(source, id, length)? {
                    break;
                }
                copies.insert(id, Copy { length, is_staged });
                self.done += length;
                (self.progress)(self.done, self.total.max(self.done));
            }
            if copies.contains_key(&end.file) {
                return Ok(copies);
            }
        }
    }

    /// Tells whether the file still had that many bytes.
    fn stage(&mut self, source: &Files, id: FileId, length: u64) -> Result<bool, Error> {
        let (from, to) = (source.path(id), self.staging.0.join(source.name(id)));
        let original = match File::open(&from) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(false),
            opened => opened.map_err(Error::io("read", &from))?,
        };
        let copy = || {
            let mut file = File::create(&to)?;
            let bytes = io::copy(&mut original.take(length), &mut file)?;
            file.sync_all().map(|()| bytes)
        };
        let bytes = copy().map_err(Error::io("copy to", &to))?;
        self.copied += bytes;
        Ok(bytes == length)
    }
}
