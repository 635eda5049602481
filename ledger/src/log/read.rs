//! Reading a log without changing it: where it ends, all its records, or one.

use bytes::Bytes;

use super::frame::{self, FILE_HEADER, FRAME_HEADER, Header, VERSION};
use super::{FileId, Files, Kind, Opened, Place, Position, Tally};
use crate::{Damage, Error};

const WINDOW: u64 = 64 << 10;

/// The payload of the record at `place`, in one read; `None` if it fails its checksum.
pub fn read(file: &Opened, place: Place) -> Result<Option<Bytes>, Error> {
    let frame = Bytes::from(file.read(place.at.offset, FRAME_HEADER + u64::from(place.length))?);
    let payload = frame.slice(FRAME_HEADER as usize..);
    let sound = Header::decode(&frame, place.at).is_some_and(|header| {
        header.length == place.length && header.checksum == frame::checksum(place.at, &[&payload])
    });
    Ok(sound.then_some(payload))
}

/// How a log ends.
#[derive(Default)]
pub struct Survey {
    /// Of the newest file that holds a frame.
    pub tail: Option<Tail>,
    /// A newer file whose creation a crash interrupted.
    pub stillborn: Option<FileId>,
    /// Set if a newer file is missing or unreadable, so that the log's true end is unknown.
    pub lost: Option<Damage>,
    pub next_sequence: u64,
}

#[derive(Clone, Copy)]
pub struct Tail {
    /// A frame vouches that the file is synced up to this offset.
    pub vouched: u64,
    pub vouched_tally: Tally,
    /// The end of the last whole group.
    pub end: Position,
    pub tally: Tally,
    continued: bool,
}

impl Survey {
    /// Whether this is only the mark before the last group, which a crash during that group's sync may tear. Opening
    /// the log writes it again.
    pub fn is_torn_mark(&self, files: &Files, damage: &Damage) -> bool {
        self.tail.is_some_and(|tail| damage.offset == tail.vouched && damage.path == files.path(tail.end.file))
    }
}

pub fn survey(files: &Files) -> Result<Survey, Error> {
    let list = files.list()?;
    let mut survey = Survey { next_sequence: list.last().map_or(0, |(id, _)| id.sequence + 1), ..Survey::default() };
    for (age, &(id, length)) in list.iter().rev().enumerate() {
        survey.tail = Cursor::open(files, id, length)?.tail()?;
        if let Some(tail) = survey.tail {
            if tail.continued && survey.lost.is_none() {
                survey.lost = Some(files.damage(id, length, "the file that follows it is missing"));
            }
            break;
        }
        // A file takes no group until its first frame is synced, and its elder is kept until then.
        if age == 0 && length <= FILE_HEADER + FRAME_HEADER && (id.sequence == 0 || list.len() > 1) {
            survey.stillborn = Some(id);
            survey.next_sequence = id.sequence;
        } else {
            survey.lost = Some(files.damage(id, 0, "nothing in it can be read"));
        }
    }
    Ok(survey)
}

pub enum Item {
    Record(Entry),
    Damage(Damage),
}

pub struct Entry {
    pub kind: Kind,
    /// Meaningful in a journal.
    pub number: u64,
    pub place: Place,
    pub payload: Bytes,
}

/// Visits every sound record between two positions, and all damage among them. All before `to` must be whole groups.
pub fn scan(
    files: &Files,
    from: Position,
    to: Position,
    mut visit: impl FnMut(Item) -> Result<(), Error>,
) -> Result<(), Error> {
    let mut expected = from.file.sequence;
    for (id, length) in files.list()?.into_iter().filter(|(id, _)| (from.file..=to.file).contains(id)) {
        let damage = |offset, what| Item::Damage(files.damage(id, offset, what));
        if id.sequence > expected {
            visit(damage(0, "the file before it is missing"))?;
        }
        expected = id.sequence + 1;
        let mut cursor = Cursor::open(files, id, if id == to.file { length.min(to.offset) } else { length })?;
        if !cursor.sound_header {
            visit(damage(0, "the file's header fails its checksum"))?;
        }
        let mut offset = FILE_HEADER.max(if id == from.file { from.offset } else { 0 });
        while let Some((start, header)) = cursor.find(offset)? {
            if start > offset {
                visit(damage(offset, "a record's header fails its checksum"))?;
            }
            match (cursor.payload(start, &header)?, header.kind) {
                (None, _) => visit(damage(start, "a record fails its checksum"))?,
                (Some(_), Kind::Mark | Kind::End | Kind::Continued) => {}
                (Some(payload), kind) => {
                    let place = Place { at: Position { file: id, offset: start }, length: header.length };
                    let number = header.tally.count.saturating_add(header.index.into());
                    visit(Item::Record(Entry { kind, number, place, payload }))?;
                }
            }
            offset = start + header.frame_length();
        }
        // A crash may tear the `Continued` frame of a file that is otherwise whole.
        if cursor.length > offset + if id == to.file { 0 } else { FRAME_HEADER } {
            visit(damage(offset, "the rest of the file holds no record"))?;
        }
    }
    Ok(())
}

/// Walks one file through a window, so that small frames do not cost a read each.
struct Cursor {
    file: Opened,
    length: u64,
    sound_header: bool,
    window: Vec<u8>,
    window_start: u64,
}

impl Cursor {
    fn open(files: &Files, id: FileId, length: u64) -> Result<Cursor, Error> {
        let file = files.open(id)?;
        match frame::file_version(&file.read(0, FILE_HEADER.min(length))?) {
            Some(version) if version != VERSION => Err(Error::Version { path: file.path, version }),
            version => {
                Ok(Cursor { file, length, sound_header: version.is_some(), window: Vec::new(), window_start: 0 })
            }
        }
    }

    fn at(&self, offset: u64) -> Position {
        Position { file: self.file.id, offset }
    }

    fn buffered(&self, offset: u64, length: u64) -> Option<&[u8]> {
        self.window.get(offset.checked_sub(self.window_start)? as usize..)?.get(..length as usize)
    }

    /// The first frame that starts at `offset` or later.
    fn find(&mut self, mut offset: u64) -> Result<Option<(u64, Header)>, Error> {
        while offset + FRAME_HEADER <= self.length {
            if self.buffered(offset, FRAME_HEADER).is_none() {
                self.window = self.file.read(offset, WINDOW.min(self.length - offset))?;
                self.window_start = offset;
            }
            for bytes in self.window[(offset - self.window_start) as usize..].windows(FRAME_HEADER as usize) {
                if let Some(header) = Header::decode(bytes, self.at(offset)) {
                    return Ok(Some((offset, header)));
                }
                offset += 1;
            }
        }
        Ok(None)
    }

    fn payload(&self, start: u64, header: &Header) -> Result<Option<Bytes>, Error> {
        if start + header.frame_length() > self.length {
            return Ok(None);
        }
        let payload = match self.buffered(start + FRAME_HEADER, header.length.into()) {
            Some(bytes) => Bytes::copy_from_slice(bytes),
            None => self.file.read(start + FRAME_HEADER, header.length.into())?.into(),
        };
        Ok((frame::checksum(self.at(start), &[&payload]) == header.checksum).then_some(payload))
    }

    /// Finds the last frame's word on what was synced, and accepts one more group if that is whole.
    fn tail(mut self) -> Result<Option<Tail>, Error> {
        let (mut offset, mut last) = (FILE_HEADER, None);
        while let Some((start, header)) = self.find(offset)? {
            (offset, last) = (start + header.frame_length(), Some(header));
        }
        let Some(Header { synced, tally, kind, .. }) = last else { return Ok(None) };
        let mut tail = Tail {
            vouched: synced,
            vouched_tally: tally,
            end: self.at(synced),
            tally,
            continued: kind == Kind::Continued,
        };

        // The mark between two groups holds no news, so the later group counts even if the mark is torn.
        offset = synced + FRAME_HEADER;
        while let Some((_, header)) = self.find(offset)?.filter(|(start, _)| *start == offset) {
            let Some(payload) = self.payload(offset, &header)? else { break };
            offset += header.frame_length();
            if let Some(tally) = Tally::decode(&mut &payload[..]).filter(|_| header.kind == Kind::End) {
                (tail.end, tail.tally) = (self.at(offset), tally);
            }
        }
        Ok(Some(tail))
    }
}
