//! Numbered records that are replayed at start and cut from the front: the intake log and the vote log.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;

use crate::log::{self, FileId, Files, Item, Kind, Log, Record, Tally, Tuning};
use crate::{Disk, Error};

/// A lost file's record numbers are unknown, so more are skipped than a file holds. The gap keeps the loss on record.
const TUNING: Tuning = Tuning { file_limit: 16 << 20, pad: true, cached: 0, skip_if_lost: 1 << 20 };

/// Records are numbered 0, 1, 2 … for ever; damage leaves gaps, and never shifts a number.
pub struct Journal {
    files: Files,
    log: Log,
    /// For each file, the number after its last record.
    ends: BTreeMap<FileId, u64>,
}

/// What opening a journal found.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Found {
    /// Synced records were lost. Every opening says so, until the journal is cut past them.
    pub damaged: bool,
}

impl Journal {
    /// Opens or creates the journal `name`, and replays in order the records that are not cut. All of them are durable.
    pub fn open(
        disk: Arc<dyn Disk>,
        name: &str,
        mut replay: impl FnMut(u64, Bytes),
    ) -> Result<(Journal, Found), Error> {
        let files = Files::new(disk, name);
        let log = Log::open(files.clone(), TUNING)?;
        let Tally { count, floor } = log.tally();
        let mut ends: BTreeMap<_, _> = files.list()?.into_iter().map(|(id, _)| (id, 0)).collect();
        let (mut expected, mut replayed) = (floor, 0);
        log::scan(&files, files.start()?, log.end(), |item| {
            match item {
                Item::Record(entry) if (expected..count).contains(&entry.number) => {
                    (expected, replayed) = (entry.number + 1, replayed + 1);
                    ends.insert(entry.place.at.file, expected);
                    replay(entry.number, entry.payload);
                }
                Item::Record(_) => {}
                Item::Damage(damage) => tracing::warn!("{damage}"),
            }
            Ok(())
        })?;
        let damaged = replayed < count.saturating_sub(floor);
        if damaged {
            tracing::error!("the journal {name:?} in {:?} has lost records", files.disk.path());
        }
        let mut journal = Journal { files, log, ends };
        journal.remove_cut_files();
        Ok((journal, Found { damaged }))
    }

    /// Replays a journal that no process has open, and changes nothing.
    pub fn read(disk: Arc<dyn Disk>, name: &str, mut replay: impl FnMut(Bytes)) -> Result<(), Error> {
        let files = Files::new(disk, name);
        let Some(tail) = log::survey(&files)?.tail else { return Ok(()) };
        log::scan(&files, files.start()?, tail.end, |item| {
            match item {
                Item::Record(entry) if entry.number >= tail.tally.floor => replay(entry.payload),
                _ => {}
            }
            Ok(())
        })
    }

    /// The number that the next record gets.
    pub fn next(&self) -> u64 {
        self.log.tally().count
    }

    /// Appends records, each of them its parts joined, and cuts those numbered below `keep_from`, with one sync.
    ///
    /// A crash keeps all of a call or none of it. After an error, drop the journal and open it again.
    pub fn write(&mut self, records: &[Vec<Bytes>], keep_from: u64) -> Result<(), Error> {
        let before = self.log.tally();
        let count = before.count.saturating_add(records.len() as u64);
        let tally = Tally { count, floor: keep_from.min(count).max(before.floor) };
        if tally == before {
            return Ok(());
        }
        let records: Vec<_> =
            records.iter().map(|parts| Record { kind: Kind::Journal, parts: parts.clone() }).collect();
        self.log.append(&records, tally)?;
        self.ends.insert(self.log.end().file, count);
        self.remove_cut_files();
        Ok(())
    }

    /// A file that a crash brings back is harmless, so the directory is not synced.
    fn remove_cut_files(&mut self) {
        while let Some(oldest) = self.ends.first_entry()
            && *oldest.get() <= self.log.tally().floor
            && *oldest.key() != self.log.end().file
        {
            let (id, _) = oldest.remove_entry();
            self.files.remove(id).unwrap_or_else(|error| tracing::warn!("{error}"));
        }
    }
}
