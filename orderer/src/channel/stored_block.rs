//! Writes a block to a client's stream, in pieces where that spares memory.

use std::sync::Arc;

use bytes::Bytes;
use ledger::Pieces;

use crate::grpc::budget::Share;
use crate::grpc::outbound::{FRAME_BYTES, Frames, field_size};

// Of `Block`.
const HEADER_FIELD: u32 = 1;
const DATA_FIELD: u32 = 2;
const METADATA_FIELD: u32 = 3;
/// Of `BlockData`.
const ENTRY_FIELD: u32 = 1;

/// A block, as the serialized values of its three fields.
pub struct StoredBlock {
    pub(super) header: Bytes,
    pub(super) data: Data,
    pub(super) metadata: Bytes,
}

pub(super) enum Data {
    LeftOut,
    Whole(Bytes),
    OnDisk(Pieces),
    InMemory(Entries),
}

/// A block's envelopes, as far as they are still to be written.
pub struct Entries {
    envelopes: Arc<[Bytes]>,
    next: usize,
    /// Is charged the size of them all, since they all stay in memory while the client does not read.
    share: Share,
}

/// What is still to be written of a block: the rest of its data, and its metadata.
pub enum Rest {
    OnDisk(Pieces, Bytes),
    InMemory(Entries, Bytes),
}

impl StoredBlock {
    pub fn size(&self) -> usize {
        let data = self.data.size().map_or(0, |size| field_size(DATA_FIELD, size));
        field_size(HEADER_FIELD, self.header.len()) + data + field_size(METADATA_FIELD, self.metadata.len())
    }

    /// Writes the block, or its beginning. Any rest is for [`Channel::write_piece`](super::Channel::write_piece).
    #[must_use]
    pub fn write(self, out: &mut Frames) -> Option<Rest> {
        out.put_field(HEADER_FIELD, &self.header);
        if let Some(size) = self.data.size() {
            out.field(DATA_FIELD, size);
        }
        match self.data {
            Data::LeftOut => {}
            Data::Whole(data) => out.put(&data),
            Data::OnDisk(pieces) => return Some(Rest::OnDisk(pieces, self.metadata)),
            Data::InMemory(entries) => return entries.write(self.metadata, out),
        }
        out.put_field(METADATA_FIELD, &self.metadata);
        None
    }
}

impl Data {
    fn size(&self) -> Option<usize> {
        match self {
            Self::LeftOut => None,
            Self::Whole(data) => Some(data.len()),
            Self::OnDisk(pieces) => Some(pieces.remaining()),
            Self::InMemory(entries) => Some(entries.share.held()),
        }
    }
}

impl Entries {
    /// `None` if the share's budget has no room for them.
    pub(super) fn new(envelopes: Arc<[Bytes]>, mut share: Share) -> Option<Self> {
        share.try_take(envelopes.iter().map(entry_size).sum()).then_some(Self { envelopes, next: 0, share })
    }

    /// Writes one frame's worth, or one larger envelope, and gives what is left.
    pub(super) fn write(mut self, metadata: Bytes, out: &mut Frames) -> Option<Rest> {
        out.reserve(self.share.held().min(FRAME_BYTES));
        let mut written = 0;
        while let Some(envelope) = self.envelopes.get(self.next) {
            if written > 0 && written + entry_size(envelope) > FRAME_BYTES {
                return Some(Rest::InMemory(self, metadata));
            }
            out.put_field(ENTRY_FIELD, envelope);
            (self.next, written) = (self.next + 1, written + entry_size(envelope));
        }
        out.put_field(METADATA_FIELD, &metadata);
        out.charge(self.share);
        None
    }
}

impl Rest {
    /// Ends the block if the piece just written was its last.
    pub(super) fn after_piece(pieces: Pieces, metadata: Bytes, out: &mut Frames) -> Option<Self> {
        if pieces.remaining() > 0 {
            return Some(Self::OnDisk(pieces, metadata));
        }
        out.put_field(METADATA_FIELD, &metadata);
        None
    }
}

fn entry_size(envelope: &Bytes) -> usize {
    field_size(ENTRY_FIELD, envelope.len())
}

#[cfg(test)]
mod tests {
    use fabric_protos::common::{Block, BlockData, BlockHeader, BlockMetadata};
    use prost::Message;

    use super::*;
    use crate::grpc::budget::Budget;

    #[test]
    fn a_block_from_memory_is_the_serialized_block_and_is_charged_until_it_has_left() {
        for sizes in [&[1][..], &[3500; 100], &[0, 1 << 20, 9, 40_000, 40_000], &[1 << 20]] {
            let data = BlockData { data: sizes.iter().map(|&size| vec![size as u8; size].into()).collect() };
            let header = BlockHeader { number: 7, ..Default::default() };
            let metadata = BlockMetadata { metadata: vec!["seal".into()] };
            let budget = Budget::of(data.encoded_len());
            let entries = || Entries::new(data.data[..].into(), budget.share());
            let stored = StoredBlock {
                header: header.encode_to_vec().into(),
                data: Data::InMemory(entries().unwrap()),
                metadata: metadata.encode_to_vec().into(),
            };

            let (size, mut out) = (stored.size(), Frames::default());
            let (mut rest, mut frames) = (stored.write(&mut out), Vec::from_iter(&mut out));
            while let Some(Rest::InMemory(entries, metadata)) = rest {
                rest = entries.write(metadata, &mut out);
                frames.extend(&mut out);
            }
            let block = Block { header: Some(header), data: Some(data.clone()), metadata: Some(metadata) };
            assert!(frames.concat() == block.encode_to_vec() && size == block.encoded_len());
            assert!(frames.iter().all(|frame| frame.len() < 64 << 10 || sizes.contains(&frame.len())));
            assert!(entries().is_none());
            drop(frames);
            assert!(entries().is_some());
        }
    }
}
