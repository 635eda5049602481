//! What a block, a body and the floor look like in a segment.

use std::sync::Arc;

use bytes::{Buf, Bytes};
use fabric_protos::Digest;
use fabric_protos::common::{BlockData, BlockHeader, BlockMetadata};
use prost::Message;

use crate::Disk;
use crate::log::{Entry, Files, Kind, Record};

const DIGEST: usize = size_of::<Digest>();

/// The log that holds a ledger's blocks and bodies.
pub fn segments(disk: Arc<dyn Disk>) -> Files {
    Files::new(disk, "segment")
}

/// A sealed block without its body.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Sealed {
    pub header: BlockHeader,
    pub metadata: BlockMetadata,
    /// Of the block's requests.
    pub ids: Vec<Digest>,
    /// Whether [`crate::Reader::config_blocks`] lists it.
    pub is_config: bool,
    /// The chain's own: whatever else it keeps beside a block.
    pub extra: Bytes,
}

/// All of a [`Sealed`] but its ids.
#[derive(Message)]
struct Head {
    #[prost(message, required, tag = "1")]
    header: BlockHeader,
    #[prost(message, required, tag = "2")]
    metadata: BlockMetadata,
    #[prost(bool, tag = "3")]
    is_config: bool,
    #[prost(bytes = "bytes", tag = "4")]
    extra: Bytes,
}

/// A block in its two stored parts, with what the catalog files it under.
pub struct StoredBlock {
    pub number: u64,
    pub data_hash: Digest,
    pub is_config: bool,
    pub head: Bytes,
    pub ids: Bytes,
}

impl StoredBlock {
    /// `None` if the block's data hash is no SHA-256 digest.
    pub fn new(block: &Sealed) -> Option<StoredBlock> {
        let Sealed { header, metadata, ids, is_config, extra } = block;
        let head =
            Head { header: header.clone(), metadata: metadata.clone(), is_config: *is_config, extra: extra.clone() };
        StoredBlock::of(&head, head.encode_to_vec().into(), ids.concat().into())
    }

    pub fn decode(mut payload: Bytes) -> Option<StoredBlock> {
        let length = payload.try_get_u32().ok().map(|length| length as usize).filter(|l| *l <= payload.len())?;
        let head = payload.split_to(length);
        StoredBlock::of(&Head::decode(head.clone()).ok()?, head, payload)
    }

    fn of(Head { header, is_config, .. }: &Head, head: Bytes, ids: Bytes) -> Option<StoredBlock> {
        let data_hash = header.data_hash[..].try_into().ok()?;
        Some(StoredBlock { number: header.number, data_hash, is_config: *is_config, head, ids })
    }

    pub fn record(&self) -> Record {
        let length = Bytes::copy_from_slice(&(self.head.len() as u32).to_be_bytes());
        Record { kind: Kind::Block, parts: vec![length, self.head.clone(), self.ids.clone()] }
    }
}

impl Sealed {
    pub(crate) fn decode(head: Bytes, ids: &[u8]) -> Option<Sealed> {
        let Head { header, metadata, is_config, extra } = Head::decode(head).ok()?;
        let (ids, []) = ids.as_chunks() else { return None };
        Some(Sealed { header, metadata, ids: ids.to_vec(), is_config, extra })
    }
}

/// A block's envelopes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Body {
    encoded: Bytes,
}

impl Body {
    /// A serialized `BlockData`, as it was read.
    pub fn encoded(&self) -> &Bytes {
        &self.encoded
    }

    /// The envelopes, as slices of [`Body::encoded`].
    pub fn entries(&self) -> Vec<Bytes> {
        BlockData::decode(self.encoded.clone()).unwrap_or_default().data
    }

    /// The data hash, then a serialized `BlockData` whose envelopes stay in the buffers that they came in.
    pub(crate) fn record(data_hash: &Digest, entries: &[Bytes]) -> Record {
        let mut prefixes = bytes::BytesMut::with_capacity(entries.len() * 4);
        let mut parts = Vec::with_capacity(1 + 2 * entries.len());
        parts.push(Bytes::copy_from_slice(data_hash));
        for entry in entries {
            prost::encoding::encode_key(1, prost::encoding::WireType::LengthDelimited, &mut prefixes);
            prost::encoding::encode_varint(entry.len() as u64, &mut prefixes);
            parts.extend([prefixes.split().freeze(), entry.clone()]);
        }
        Record { kind: Kind::Body, parts }
    }

    pub(crate) fn decode(payload: Bytes) -> Option<(Digest, Body)> {
        Some((*payload.first_chunk()?, Body { encoded: payload.slice(DIGEST..) }))
    }
}

/// Where a pruned ledger begins. Of the blocks below it, only the config blocks are kept.
#[derive(Clone, PartialEq, Message)]
pub struct Floor {
    #[prost(uint64, tag = "1")]
    pub number: u64,
    /// How many config blocks lie below, so that the loss of one shows.
    #[prost(uint64, tag = "2")]
    pub configs: u64,
    /// The chain's own: what else it must remember of the blocks that are gone.
    #[prost(bytes = "bytes", tag = "3")]
    pub note: Bytes,
}

impl Floor {
    pub(crate) fn record(&self) -> Record {
        Record { kind: Kind::Floor, parts: vec![self.encode_to_vec().into()] }
    }
}

/// What a segment's record holds, short of a body's bytes.
pub enum Content {
    Block(StoredBlock),
    Body(Digest),
    Floor(Floor),
}

impl Content {
    pub fn of(entry: Entry) -> Option<Content> {
        match entry.kind {
            Kind::Block => StoredBlock::decode(entry.payload).map(Content::Block),
            Kind::Body => Body::decode(entry.payload).map(|(data_hash, _)| Content::Body(data_hash)),
            Kind::Floor => Floor::decode(entry.payload).ok().map(Content::Floor),
            _ => None,
        }
    }
}
