//! A block's hashes, well-formedness and metadata, as peers compute and check them.

use bytes::Bytes;
use prost::Message;

use crate::common::{
    BlockHeader, BlockMetadata, BlockMetadataIndex, HeaderType, LastConfig, Metadata, MetadataSignature,
    OrdererBlockMetadata,
};
use crate::envelope::Fields;
use crate::{Digest, Malformed, RawEnvelope, decode, sha256, sha256_of_parts};

/// The form of a header that is hashed and signed: a DER sequence of its three fields.
pub fn header_bytes(header: &BlockHeader) -> Vec<u8> {
    yasna::construct_der(|writer| {
        writer.write_sequence(|fields| {
            fields.next().write_u64(header.number);
            fields.next().write_bytes(&header.previous_hash);
            fields.next().write_bytes(&header.data_hash);
        });
    })
}

/// The block's hash, which the next block holds as `previous_hash`.
pub fn header_hash(header: &BlockHeader) -> Digest {
    sha256(&header_bytes(header))
}

/// Does not cover where one entry ends and the next begins: [`check_data`] pins that down.
pub fn data_hash(entries: &[Bytes]) -> Digest {
    sha256_of_parts(entries)
}

/// Whether the entries are a single CONFIG envelope.
pub fn is_config(entries: &[Bytes]) -> bool {
    let [entry] = entries else { return false };
    let opened = RawEnvelope::parse(entry.clone()).and_then(|envelope| envelope.open());
    opened.is_ok_and(|opened| opened.channel_header.r#type == HeaderType::Config as i32)
}

/// A peer's rule for a block's entries: a lone config, or signed envelopes that each equal their re-serialization.
pub fn check_data(entries: &[Bytes]) -> Result<(), Malformed> {
    if entries.is_empty() {
        return Err(Malformed::EmptyBlock);
    }
    let first_bad = entries.iter().enumerate().find_map(|(index, entry)| Some((index, entry_problem(entry)?)));
    match first_bad {
        Some((index, problem)) if !is_config(entries) => Err(Malformed::Entry { index, problem }),
        _ => Ok(()),
    }
}

fn entry_problem(entry: &[u8]) -> Option<&'static str> {
    match Fields::read(entry) {
        Err(_) => Some("is not an envelope"),
        Ok(fields) if fields.payload.is_empty() => Some("has no payload"),
        Ok(fields) if fields.signature.is_empty() => Some("has no signature"),
        Ok(fields) if !fields.round_trips => Some("is not in canonical form"),
        Ok(_) => None,
    }
}

/// The orderers' signatures, and the value that they cover beside the header.
pub fn signatures(metadata: &BlockMetadata) -> Result<Metadata, Malformed> {
    entry(metadata, BlockMetadataIndex::Signatures, "block's signature metadata")
}

/// The number of the newest config block at or before this block.
pub fn last_config(metadata: &BlockMetadata) -> Result<u64, Malformed> {
    const WHAT: &str = "block's last-config index";
    let signed = signatures(metadata)?.value;
    let last_config = if signed.is_empty() {
        // Orderers before Fabric 1.4.1 kept the index only in an entry of its own.
        decode::<LastConfig>(WHAT, &entry(metadata, BlockMetadataIndex::LastConfig, WHAT)?.value)?
    } else {
        decode::<OrdererBlockMetadata>(WHAT, &signed)?.last_config.ok_or(Malformed::Missing(WHAT))?
    };
    Ok(last_config.index)
}

fn entry(metadata: &BlockMetadata, index: BlockMetadataIndex, what: &'static str) -> Result<Metadata, Malformed> {
    decode(what, metadata.metadata.get(index as usize).ok_or(Malformed::Missing(what))?)
}

/// All five entries. An orderer fills two, and leaves the rest to peers.
pub fn metadata(signatures: &Metadata, last_config: u64) -> BlockMetadata {
    let last_config = Metadata { value: LastConfig { index: last_config }.encode_to_vec().into(), signatures: vec![] };
    let mut metadata = vec![signatures.encode_to_vec().into(), last_config.encode_to_vec().into()];
    metadata.resize(BlockMetadataIndex::CommitHash as usize + 1, Bytes::new());
    BlockMetadata { metadata }
}

/// What a block signature covers. The identifier header counts only where there is no signature header.
pub fn signed_bytes(value: &[u8], signature: &MetadataSignature, header: &BlockHeader) -> Vec<u8> {
    let signer =
        if signature.signature_header.is_empty() { &signature.identifier_header } else { &signature.signature_header };
    [value, signer, &header_bytes(header)].concat()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::common::ChannelHeader;

    #[test]
    fn header_numbers_are_minimal_and_never_negative() {
        let bytes = |number| header_bytes(&BlockHeader { number, previous_hash: Bytes::new(), data_hash: "h".into() });
        assert_eq!(bytes(0), b"\x30\x08\x02\x01\x00\x04\x00\x04\x01h");
        assert_eq!(bytes(128), b"\x30\x09\x02\x02\x00\x80\x04\x00\x04\x01h");
        assert_eq!(bytes(u64::MAX), b"\x30\x10\x02\x09\x00\xff\xff\xff\xff\xff\xff\xff\xff\x04\x00\x04\x01h");
    }

    #[test]
    fn the_data_hash_is_that_of_the_entries_joined() {
        let digest = data_hash(&["a".into(), "bc".into()]);
        assert_eq!((digest, &digest[..4]), (sha256(b"abc"), &[0xba, 0x78, 0x16, 0xbf][..]));
    }

    #[test]
    fn entries_are_judged_as_a_peer_judges_them() {
        let cases: [(&[u8], _); 8] = [
            (b"\x0a\x01p\x12\x01s", None),
            (b"\x0a\x01p\x12\x01s\x1a\x81\x00u", None),
            (b"\x0a\x01p\x12\x01s\x9a\x00\x01u", Some("is not in canonical form")),
            (b"\x1a\x01u\x0a\x01p\x12\x01s", Some("is not in canonical form")),
            (b"\x0a\x01p\x12\x01s\x0a\x01p\x12\x01s", Some("is not in canonical form")),
            (b"\x0a\x01p", Some("has no signature")),
            (b"\x12\x01s", Some("has no payload")),
            (b"\x0a\x01p\x12\x02s", Some("is not an envelope")),
        ];
        for (entry, problem) in cases {
            let verdict = check_data(&[cases[0].0.into(), entry.into()]);
            assert_eq!(verdict.err(), problem.map(|problem| Malformed::Entry { index: 1, problem }));
        }
        assert_eq!(check_data(&[]), Err(Malformed::EmptyBlock));
    }

    #[test]
    fn only_a_lone_config_may_be_unsigned() {
        let header = ChannelHeader { r#type: HeaderType::Config as i32, ..Default::default() };
        let config = RawEnvelope::new(&crate::payload(&header, &Default::default(), Bytes::new()), b"");
        let twice = [config.bytes().clone(), config.bytes().clone()];
        assert!(is_config(&twice[..1]) && check_data(&twice[..1]).is_ok());
        assert!(!is_config(&twice) && check_data(&twice).is_err());
    }

    #[test]
    fn the_signed_last_config_wins_over_the_old_entry() {
        let signed = OrdererBlockMetadata { last_config: Some(LastConfig { index: 0 }), ..Default::default() };
        let signed = Metadata { value: signed.encode_to_vec().into(), signatures: vec![] };
        assert_eq!(metadata(&signed, 7).metadata.len(), 5);
        assert_eq!(last_config(&metadata(&signed, 7)), Ok(0));
        assert_eq!(last_config(&metadata(&Metadata::default(), 7)), Ok(7));
        assert!(last_config(&BlockMetadata::default()).is_err());
    }
}
