//! Writing a log, and making it whole again after a crash or a failed write.

use std::iter;

use bytes::Bytes;

use super::cached::Cached;
use super::frame::{self, FILE_HEADER, FRAME_HEADER, Header, MAX_PAYLOAD, VERSION};
use super::read::Tail;
use super::{FileId, Files, Kind, Opened, Place, Position, Tally, survey};
use crate::Error;

static ZEROS: [u8; 256 << 10] = [0; 256 << 10];
/// Groups over this length fill new blocks anyway, and padding would only double what they write.
const SMALL_GROUP: u64 = 32 << 10;
/// The padding is at most one part in this many of what the file has gained since its last large group.
const PADDING_SHARE: u64 = 8;
/// Writing past the page cache takes one more trip to the disk, which only a group of this length repays.
const LARGE_GROUP: u64 = 128 << 10;
const MAX_PROBE: u64 = 16 << 20;

#[derive(Clone, Copy)]
pub struct Tuning {
    /// The length at which the log moves on to a new file.
    pub file_limit: u64,
    /// Whether to write zeros ahead of small groups. A sync that does not lengthen the file has no metadata to write.
    pub pad: bool,
    /// How many of the newest bytes are worth keeping in the page cache.
    pub cached: u64,
    /// What to add to the tally's count when the newest file is lost.
    pub skip_if_lost: u64,
}

pub struct Record {
    pub kind: Kind,
    pub parts: Vec<Bytes>,
}

/// The one writer of a log. Between calls its newest file is whole groups up to `synced`, then a mark.
pub struct Log {
    files: Files,
    tuning: Tuning,
    file: Opened,
    synced: u64,
    tally: Tally,
    /// The file's length with its padding.
    padded: u64,
    /// The end of the file's last large group. The next such group would only write over any padding.
    last_large: u64,
    cached: Cached,
    /// How much has been written since anything was read. Once that would fill the cache, caching is of no use.
    unread: u64,
    /// Set while nothing after `synced` can be trusted.
    suspect: bool,
    /// A next file that could not be finished.
    stillborn: Option<FileId>,
    /// The length of the latest group that was tried, which is the room that trying again takes.
    attempted: u64,
}

impl Log {
    /// Opens or creates a log, and cuts what a crash tore. All that it then holds is durable.
    pub fn open(files: Files, tuning: Tuning) -> Result<Log, Error> {
        let survey = survey(&files)?;
        if let Some(id) = survey.stillborn {
            files.remove(id)?;
        }
        let mut tally = survey.tail.map(|tail| tail.tally).unwrap_or_default();
        if let Some(damage) = &survey.lost {
            tracing::error!("{damage}; the newest records are lost");
            tally.count = tally.count.saturating_add(tuning.skip_if_lost);
        }
        let (file, synced, resumed) = match survey.tail.filter(|_| survey.lost.is_none()) {
            Some(tail) => (resume(&files, tail)?, tail.end.offset, true),
            None => {
                let id = FileId { sequence: survey.next_sequence, salt: files.disk.salt() };
                (start(&files, id, tally)?, FILE_HEADER, false)
            }
        };
        let padded = synced + FRAME_HEADER;
        let mut log = Log {
            files,
            tuning,
            file,
            synced,
            tally,
            padded,
            last_large: 0,
            cached: Cached::default(),
            unread: tuning.cached,
            suspect: false,
            stillborn: None,
            attempted: 0,
        };
        if resumed {
            // A log on a full disk can still be read; the next write tries again.
            log.repair().unwrap_or_else(|error| tracing::warn!("{error}"));
        }
        Ok(log)
    }

    pub fn tally(&self) -> Tally {
        self.tally
    }

    /// The end of the last group.
    pub fn end(&self) -> Position {
        self.at(self.synced)
    }

    pub fn note_read(&mut self) {
        self.unread = 0;
    }

    /// Adds a group and a new tally: all of it, durably, or (after an error or a crash) perhaps none.
    pub fn append(&mut self, records: &[Record], tally: Tally) -> Result<Vec<Place>, Error> {
        if self.suspect {
            self.repair()?;
        }
        let written = self.roll_if_full().and_then(|()| self.write_group(records, tally));
        if written.is_err() {
            // At once, lest a restart find the group. A failure here is met again by the next call.
            let _ = self.repair();
        }
        written
    }

    /// Succeeds if the disk has room for the group that failed, and syncs it.
    pub fn probe(&mut self) -> Result<(), Error> {
        self.repair()?;
        let length = self.attempted.min(MAX_PROBE) as usize;
        let zeros = iter::repeat_n(&ZEROS[..], length / ZEROS.len()).chain([&ZEROS[..length % ZEROS.len()]]);
        let probed = self.file.write(self.synced + FRAME_HEADER, zeros).and_then(|()| self.file.sync());
        self.repair().and(probed)
    }

    /// Makes sure that a restart finds no group that failed, and finds the mark that vouches for the last one.
    pub fn settle(&mut self) -> Result<(), Error> {
        self.repair()
    }

    fn at(&self, offset: u64) -> Position {
        Position { file: self.file.id, offset }
    }

    /// Cuts all that follows the last group, and writes its mark anew: a failed sync may have dropped it.
    fn repair(&mut self) -> Result<(), Error> {
        self.suspect = true;
        self.padded = self.synced + FRAME_HEADER;
        self.file.truncate(self.padded)?;
        self.write_note(Kind::Mark, self.synced)?;
        self.file.sync()?;
        if let Some(id) = self.stillborn {
            self.files.remove(id)?;
            self.files.sync_dir()?;
        }
        (self.suspect, self.stillborn) = (false, None);
        Ok(())
    }

    fn roll_if_full(&mut self) -> Result<(), Error> {
        if self.synced == FILE_HEADER || self.synced < self.files.disk.file_limit(self.tuning.file_limit) {
            return Ok(());
        }
        self.repair()?;
        let id = FileId { sequence: self.file.id.sequence + 1, salt: self.files.disk.salt() };
        self.stillborn = Some(id);
        let next = start(&self.files, id, self.tally)?;
        self.write_note(Kind::Continued, self.synced + FRAME_HEADER)?;
        self.file.sync()?;
        self.cached.roll(self.file.id, self.synced);
        (self.file, self.synced, self.padded, self.stillborn) = (next, FILE_HEADER, FILE_HEADER + FRAME_HEADER, None);
        self.last_large = 0;
        Ok(())
    }

    fn write_group(&mut self, records: &[Record], tally: Tally) -> Result<Vec<Place>, Error> {
        let closing = Record { kind: Kind::End, parts: vec![tally.encode().into()] };
        let group = || records.iter().chain([&closing]);
        let start = self.synced + FRAME_HEADER;
        let (mut end, mut headers, mut places) = (start, Vec::new(), Vec::new());
        for (index, Record { kind, parts }) in (0..).zip(group()) {
            let length = parts.iter().map(Bytes::len).sum();
            if length > MAX_PAYLOAD {
                return Err(Error::TooLarge { length, limit: MAX_PAYLOAD });
            }
            let (at, length) = (self.at(end), length as u32);
            let checksum = frame::checksum(at, parts);
            let header = Header { synced: self.synced, tally: self.tally, index, kind: *kind, length, checksum };
            headers.push(header.encode(at));
            places.push(Place { at, length });
            end += header.frame_length();
        }
        places.pop();
        self.attempted = end - start;

        let frames = headers.iter().zip(group());
        let parts =
            frames.flat_map(|(header, record)| iter::once(&header[..]).chain(record.parts.iter().map(|p| &p[..])));
        if self.attempted >= LARGE_GROUP && self.unread >= self.tuning.cached {
            self.file.write_uncached(start, parts)?;
        } else {
            self.file.write(start, parts)?;
        }
        self.unread += self.attempted;
        if self.attempted >= LARGE_GROUP {
            self.last_large = end;
        }
        if self.tuning.pad && self.attempted <= SMALL_GROUP && end + FRAME_HEADER > self.padded {
            // In step with the file, so that an idle log stays small. Padding is only for speed, so it may fail.
            let zeros = &ZEROS[..ZEROS.len().min((end.saturating_sub(self.last_large) / PADDING_SHARE) as usize)];
            self.padded = end + zeros.len() as u64;
            let _ = self.file.write(end, [zeros]);
        }
        self.file.sync()?;

        (self.synced, self.tally) = (end, tally);
        self.suspect = self.write_note(Kind::Mark, end).is_err();
        for (id, bytes) in self.cached.take_before(self.file.id, end.saturating_sub(self.tuning.cached)) {
            // The previous file may have been pruned since.
            let _ = self.files.open(id).map(|file| file.uncache(bytes));
        }
        Ok(places)
    }

    fn write_note(&self, kind: Kind, offset: u64) -> Result<(), Error> {
        self.file.write(offset, [&note(kind, self.at(offset), self.synced, self.tally)[..]])
    }
}

/// A frame without a payload.
fn note(kind: Kind, at: Position, synced: u64, tally: Tally) -> Vec<u8> {
    Header { synced, tally, index: 0, kind, length: 0, checksum: frame::checksum(at, &[b""]) }.encode(at)
}

fn start(files: &Files, id: FileId, tally: Tally) -> Result<Opened, Error> {
    let file = files.create(id)?;
    let mark = note(Kind::Mark, Position { file: id, offset: FILE_HEADER }, FILE_HEADER, tally);
    file.write(0, [&frame::file_header(VERSION)[..], &mark])?;
    file.sync()?;
    files.sync_dir()?;
    Ok(file)
}

/// Makes durable what an earlier process left and no frame vouches for. Syncing is not enough: if that process saw a
/// sync fail, the pages are readable yet clean. So they are written again, in place.
fn resume(files: &Files, tail: Tail) -> Result<Opened, Error> {
    let file = files.create(tail.end.file)?;
    let header = frame::file_header(VERSION);
    let damaged = file.read(0, FILE_HEADER)? != header;
    if damaged && tail.vouched > FILE_HEADER {
        tracing::warn!("{}", files.damage(file.id, 0, "the file's header fails its checksum, and is written again"));
    }
    if damaged || tail.vouched == FILE_HEADER {
        file.write(0, [&header[..]])?;
    }
    if tail.vouched < tail.end.offset {
        let mark = Position { file: file.id, offset: tail.vouched };
        file.write(tail.vouched, [&note(Kind::Mark, mark, tail.vouched, tail.vouched_tally)[..]])?;
        for offset in (tail.vouched + FRAME_HEADER..tail.end.offset).step_by(ZEROS.len()) {
            file.write(offset, [&file.read(offset, (tail.end.offset - offset).min(ZEROS.len() as u64))?[..]])?;
        }
    }
    if tail.vouched < tail.end.offset || tail.vouched == FILE_HEADER {
        file.sync()?;
    }
    files.sync_dir()?;
    Ok(file)
}
