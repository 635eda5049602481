//! Reading one record in little memory: once to check it, and once more piece by piece.

use std::collections::VecDeque;

use bytes::Bytes;
use fabric_protos::Digest;

use super::frame::{self, FRAME_HEADER, Header};
use super::{Opened, Place};
use crate::Error;

pub const PIECE_BYTES: usize = 32 << 10;

/// What is left to read of a record that has passed its checksum.
pub struct Pieces {
    pub(crate) place: Place,
    /// What the record begins with, by which it is found again if it moves.
    pub(crate) prefix: Digest,
    offset: u64,
    /// Of each piece, so that damage since the first reading is not served either.
    checksums: VecDeque<u32>,
}

impl Pieces {
    /// The payload after `prefix`. `None` if the record does not begin so, or fails its checksum.
    pub(crate) fn check(file: &Opened, place: Place, prefix: &Digest) -> Result<Option<Pieces>, Error> {
        let head = file.read(place.at.offset, FRAME_HEADER + prefix.len() as u64)?;
        let is_expected = |header: &Header| header.length == place.length && head.ends_with(prefix);
        let Some(header) = Header::decode(&head, place.at).filter(is_expected) else { return Ok(None) };

        let offset = place.at.offset + head.len() as u64;
        let mut pieces = Pieces { place, prefix: *prefix, offset, checksums: VecDeque::new() };
        let mut whole = crc32fast::Hasher::new_with_initial(frame::checksum(place.at, &[prefix]));
        for offset in (pieces.offset..pieces.end()).step_by(PIECE_BYTES) {
            let piece = pieces.read(file, offset)?;
            whole.update(&piece);
            pieces.checksums.push_back(crc32fast::hash(&piece));
        }
        Ok((whole.finalize() == header.checksum).then_some(pieces))
    }

    /// How many bytes are left.
    pub fn remaining(&self) -> usize {
        self.end().saturating_sub(self.offset) as usize
    }

    /// `None` if the piece has changed, or there is none.
    pub(crate) fn next(&mut self, file: &Opened) -> Result<Option<Bytes>, Error> {
        let piece = self.read(file, self.offset)?;
        let sound = self.checksums.pop_front_if(|checksum| *checksum == crc32fast::hash(&piece));
        Ok(sound.map(|_| {
            self.offset += piece.len() as u64;
            piece.into()
        }))
    }

    /// Carries on in a copy of the record. The pieces' checksums hold there too.
    pub(crate) fn follow(&mut self, copy: Place) {
        self.offset = copy.at.offset + (self.offset - self.place.at.offset);
        self.place = copy;
    }

    fn read(&self, file: &Opened, offset: u64) -> Result<Vec<u8>, Error> {
        file.read(offset, self.end().saturating_sub(offset).min(PIECE_BYTES as u64))
    }

    fn end(&self) -> u64 {
        self.place.at.offset + FRAME_HEADER + u64::from(self.place.length)
    }
}
