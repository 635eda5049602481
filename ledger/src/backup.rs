//! Copies a channel's logs while a node writes them.
//!
//! Whatever leaves an old file has been written to a newer one before. So a sweep from the oldest file to the newest,
//! which looks for the end only when it gets there, misses nothing. Files are staged, and one rename commits them all,
//! so an earlier copy stays whole until the new one is.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::io::{self, ErrorKind, Read};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::UNIX_EPOCH;

use crate::log::{self, EMPTIED_LENGTH, FileId, Files};
use crate::reader::unless_gone;
use crate::{Directory, Disk, Error, recent, record};

const STAGING: &str = "_partial";
/// What the staging folder becomes once it is complete.
const READY: &str = "_ready";
/// Holds the [`identity`] of the folder that was copied last.
const SOURCE: &str = "_source";

/// Makes `target` a copy of the ledger in `source` and of the journals named, and tells how many bytes were new.
/// `progress` is told the bytes done and the bytes in all.
pub fn back_up(source: &Path, target: &Path, journals: &[&str], progress: impl FnMut(u64, u64)) -> Result<u64, Error> {
    let from: Arc<dyn Disk> = Arc::new(Directory::existing(source).map_err(Error::io("read", source))?);
    let to: Arc<dyn Disk> = Arc::new(Directory::open(target).map_err(Error::io("create", target))?);
    let _lock = to.lock().map_err(Error::io("lock", target))?;
    finish(target)?;
    let (identity, note) = (identity(source)?, target.join(SOURCE));
    let is_same_folder = fs::read_to_string(&note).is_ok_and(|noted| noted == identity);
    check_lineage(&record::segments(from.clone()), &record::segments(to.clone()), is_same_folder)?;
    if !is_same_folder {
        fs::write(&note, identity).map_err(Error::io("write", &note))?;
    }
    // A request leaves its journal for a block, and an id leaves its block for the recent ones.
    let logs = |disk: &Arc<dyn Disk>| -> Vec<Files> {
        let journals = journals.iter().map(|name| Files::new(disk.clone(), name));
        journals.chain([record::segments(disk.clone()), recent::files(disk.clone())]).collect()
    };
    let total = from.list().map_err(Error::io("list", source))?.into_iter().map(|(_, length)| length).sum();
    let mut sweep = Sweep { staging: Staging::new(target.join(STAGING))?, done: 0, copied: 0, total, progress };
    let pairs = logs(&from).into_iter().zip(logs(&to));
    let swept = pairs.map(|(from, to)| Ok((sweep.run(&from, &to)?, to))).collect::<Result<Vec<_>, Error>>()?;

    let commit = || {
        File::open(&sweep.staging.0)?.sync_all()?;
        fs::rename(&sweep.staging.0, target.join(READY))?;
        to.sync_dir()
    };
    commit().map_err(Error::io("write", target))?;
    finish(target)?;
    for (files, to) in &swept {
        to.list()?.into_iter().filter(|(id, _)| !files.contains(id)).try_for_each(|(id, _)| to.remove(id))?;
        to.sync_dir()?;
    }
    Ok(sweep.copied)
}

/// Puts the files of a complete copy in place, if a backup was interrupted while it did that. Hold the folder's lock.
pub(crate) fn finish(folder: &Path) -> Result<(), Error> {
    let ready = folder.join(READY);
    let finish = || {
        for entry in fs::read_dir(&ready)?.collect::<io::Result<Vec<_>>>()? {
            fs::rename(entry.path(), folder.join(entry.file_name()))?;
        }
        File::open(folder)?.sync_all()?;
        fs::remove_dir(&ready)
    };
    if ready.is_dir() { finish().map_err(Error::io("finish the backup in", folder)) } else { Ok(()) }
}

/// Refuses to replace a copy of another ledger, or one that has what the source has lost.
fn check_lineage(source: &Files, copy: &Files, is_same_folder: bool) -> Result<(), Error> {
    let (copied, files) = (copy.list()?, source.list()?.into_iter().collect::<BTreeMap<_, _>>());
    let Some((newest, _)) = copied.last() else { return Ok(()) };
    let floor = unless_gone(log::survey(source).map(Some))?.and_then(|it| it.tail).map_or(0, |it| it.tally.floor);
    // Once all that they had in common is pruned, only the folder says that they are one ledger.
    let is_outgrown = is_same_folder && newest.sequence < floor;
    if !is_outgrown && !copied.iter().any(|(id, _)| files.contains_key(id)) {
        return Err(Error::ForeignCopy { path: copy.disk.path().to_owned() });
    }
    let is_kept = |(id, length): &&(FileId, u64)| match files.get(id) {
        Some(now) => now >= length || *now == EMPTIED_LENGTH,
        None => id.sequence < floor,
    };
    copied.iter().find(|it| !is_kept(it)).map_or(Ok(()), |(id, _)| Err(Error::CopyHasMore { path: copy.path(*id) }))
}

/// Tells a folder from every other, even from an earlier one at the same path.
fn identity(folder: &Path) -> Result<String, Error> {
    let metadata = fs::metadata(folder).map_err(Error::io("read", folder))?;
    let born = metadata.created().ok().and_then(|time| time.duration_since(UNIX_EPOCH).ok());
    Ok(format!("{} {}\n", metadata.ino(), born.unwrap_or_default().as_nanos()))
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

struct Sweep<P> {
    staging: Staging,
    done: u64,
    copied: u64,
    total: u64,
    progress: P,
}

impl<P: FnMut(u64, u64)> Sweep<P> {
    /// Gives the files that the copy must have.
    fn run(&mut self, source: &Files, target: &Files) -> Result<BTreeSet<FileId>, Error> {
        let earlier: BTreeMap<_, _> = target.list()?.into_iter().collect();
        let mut copies = BTreeSet::new();
        loop {
            let Some(survey) = unless_gone(log::survey(source).map(Some))? else {
                // A file may go, but not the whole folder.
                source.list()?;
                continue;
            };
            let Some(end) = survey.tail.map(|tail| tail.end) else { return Ok(copies) };
            let is_due = |(id, _): &(FileId, u64)| *id < end.file && !copies.contains(id);
            let closed: Vec<_> = source.list()?.into_iter().filter(is_due).collect();
            let due = if closed.is_empty() { vec![(end.file, end.offset)] } else { closed };
            for (id, length) in due {
                let is_new = earlier.get(&id) != Some(&length);
                // A file that shrinks or goes meanwhile is looked at again in the next round.
                if is_new && !self.stage(source, id, length)? {
                    break;
                }
                copies.insert(id);
                self.done += length;
                (self.progress)(self.done, self.total.max(self.done));
            }
            if copies.contains(&end.file) {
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
        if bytes != length {
            fs::remove_file(&to).map_err(Error::io("remove", &to))?;
        }
        Ok(bytes == length)
    }
}
