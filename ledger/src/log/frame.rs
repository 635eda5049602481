//! The bytes of a file's header and of a frame. Numbers are big-endian.

use bytes::{Buf, BufMut};

use super::Position;

pub const VERSION: u32 = 1;
const MAGIC: &[u8; 8] = b"MIR-LOG\n";
pub const FILE_HEADER: u64 = 16;
pub const FRAME_HEADER: u64 = 52;
/// Protobuf's own limit on a message, and so on a block.
pub const MAX_PAYLOAD: usize = i32::MAX as usize;

/// The magic, the version and their checksum. Every later version must start like this too.
pub fn file_header(version: u32) -> Vec<u8> {
    let mut bytes = MAGIC.to_vec();
    bytes.put_u32(version);
    bytes.put_u32(crc32fast::hash(&bytes));
    bytes
}

/// The version in a file's header, or `None` if the header is damaged.
pub fn file_version(header: &[u8]) -> Option<u32> {
    let version = header.get(MAGIC.len()..)?.try_get_u32().ok()?;
    (header == file_header(version)).then_some(version)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// Follows a sync, and starts a file.
    Mark = 1,
    /// Closes a group. Its payload is the new tally.
    End = 2,
    /// Closes a file once the next one exists, so that the loss of that one is noticed.
    Continued = 3,
    Journal = 4,
    Block = 5,
    Body = 6,
    Floor = 7,
}

impl Kind {
    const ALL: [Kind; 7] =
        [Kind::Mark, Kind::End, Kind::Continued, Kind::Journal, Kind::Block, Kind::Body, Kind::Floor];
}

/// What a log's owner must know whichever records are lost. Every frame repeats it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    /// How many records a journal, or blocks a ledger, has ever had.
    pub count: u64,
    /// A journal's records, or a ledger's files, below this number are cut.
    pub floor: u64,
}

impl Tally {
    pub fn encode(self) -> Vec<u8> {
        [self.count.to_be_bytes(), self.floor.to_be_bytes()].concat()
    }

    pub fn decode(bytes: &mut &[u8]) -> Option<Tally> {
        Some(Tally { count: bytes.try_get_u64().ok()?, floor: bytes.try_get_u64().ok()? })
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Header {
    /// How much of the file was synced when this frame was written.
    pub synced: u64,
    /// The tally as of `synced`.
    pub tally: Tally,
    /// How many records of its group come before this one.
    pub index: u32,
    pub kind: Kind,
    pub length: u32,
    pub checksum: u32,
}

impl Header {
    pub fn encode(&self, at: Position) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(FRAME_HEADER as usize);
        bytes.put_slice(&stamp(at));
        bytes.put_u64(self.synced);
        bytes.put_slice(&self.tally.encode());
        for field in [self.index, self.kind as u32, self.length, self.checksum] {
            bytes.put_u32(field);
        }
        bytes.put_u32(crc32fast::hash(&bytes));
        bytes
    }

    /// The header that `bytes` start with, if it was written at this very position.
    #[inline]
    pub fn decode(bytes: &[u8], at: Position) -> Option<Header> {
        if bytes.first_chunk() != Some(&stamp(at)) {
            return None;
        }
        let (fields, checksum) = bytes.get(..FRAME_HEADER as usize)?.split_last_chunk()?;
        if crc32fast::hash(fields) != u32::from_be_bytes(*checksum) {
            return None;
        }
        let mut fields = fields.get(8..)?;
        let (synced, tally) = (fields.try_get_u64().ok()?, Tally::decode(&mut fields)?);
        let mut next = || fields.try_get_u32().ok();
        let (index, kind, length, checksum) = (next()?, next()?, next()?, next()?);
        let kind = Kind::ALL.into_iter().find(|known| *known as u32 == kind)?;
        (synced <= at.offset).then_some(Header { synced, tally, index, kind, length, checksum })
    }

    pub fn frame_length(&self) -> u64 {
        FRAME_HEADER + u64::from(self.length)
    }
}

/// A frame's first bytes. Clients do not know the salt, so their payloads cannot pass for frames, and a frame that is
/// copied elsewhere is none either.
#[inline]
fn stamp(at: Position) -> [u8; 8] {
    (at.file.salt ^ at.offset).to_be_bytes()
}

pub fn checksum(at: Position, payload: &[impl AsRef<[u8]>]) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(&stamp(at));
    payload.iter().for_each(|part| hasher.update(part.as_ref()));
    hasher.finalize()
}
