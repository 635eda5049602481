//! Reading and emptying one file that its log has moved on from.

use super::frame::{FILE_HEADER, FRAME_HEADER, Header};
use super::{FileId, Files, Item, Place, Position, Tally, scan};
use crate::Error;

/// An emptied file keeps its name and its header, since a gap in the sequence is reported as a loss.
pub const EMPTIED_LENGTH: u64 = FILE_HEADER;

/// The most that a record adds to its file: its own frame and, if it is alone in its group, an end frame and a mark.
pub fn footprint(place: Place) -> u64 {
    u64::from(place.length) + 3 * FRAME_HEADER + size_of::<Tally>() as u64
}

/// Visits every sound record of a closed file, and all damage in it.
pub fn scan_closed(files: &Files, file: FileId, visit: impl FnMut(Item) -> Result<(), Error>) -> Result<(), Error> {
    let before_next = Position { file: FileId { sequence: file.sequence + 1, salt: 0 }, offset: 0 };
    scan(files, Position { file, offset: 0 }, before_next, visit)
}

/// The log's tally when this file was begun. `None` if its first frame is damaged.
pub fn opening_tally(files: &Files, file: FileId) -> Result<Option<Tally>, Error> {
    let frame = files.open(file)?.read(FILE_HEADER, FRAME_HEADER)?;
    Ok(Header::decode(&frame, Position { file, offset: FILE_HEADER }).map(|header| header.tally))
}

/// Cuts all of a closed file's frames, durably. That takes no room, and frees it even while readers have the file open.
pub fn empty(files: &Files, file: FileId) -> Result<(), Error> {
    let file = files.create(file)?;
    file.truncate(EMPTIED_LENGTH)?;
    file.sync()
}
