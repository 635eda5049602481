//! Envelopes on the hot path: one buffer, and slices of it.

use std::fmt;

use bytes::{BufMut, Bytes};
use prost::encoding::{self, DecodeContext, WireType};
use prost::{DecodeError, Message};

use crate::common::{ChannelHeader, Header, Payload, SignatureHeader};
use crate::{Malformed, decode};

const PAYLOAD: u32 = 1;
const SIGNATURE: u32 = 2;

/// An envelope in canonical serialization, with its parts as slices of that one buffer. Cloning is cheap.
#[derive(Clone, PartialEq, Eq)]
pub struct RawEnvelope {
    bytes: Bytes,
    payload: Bytes,
    signature: Bytes,
}

impl RawEnvelope {
    /// Keeps the buffer if it is canonical, and serializes the envelope afresh if not.
    ///
    /// Unknown fields are dropped: no signature covers them, and no size limit counts them.
    pub fn parse(bytes: Bytes) -> Result<Self, Malformed> {
        let fields = Fields::read(&bytes).map_err(|cause| Malformed::Undecodable { what: "envelope", cause })?;
        if fields.round_trips && !fields.has_unknown {
            let (payload, signature) = (bytes.slice_ref(fields.payload), bytes.slice_ref(fields.signature));
            Ok(Self { bytes, payload, signature })
        } else {
            Ok(Self::new(fields.payload, fields.signature))
        }
    }

    pub fn new(payload: &[u8], signature: &[u8]) -> Self {
        let mut buffer = Vec::with_capacity(field_size(payload) + field_size(signature));
        let [payload, signature] = [(PAYLOAD, payload), (SIGNATURE, signature)].map(|(number, value)| {
            if !value.is_empty() {
                encoding::encode_key(number, WireType::LengthDelimited, &mut buffer);
                encoding::encode_varint(value.len() as u64, &mut buffer);
                buffer.put_slice(value);
            }
            buffer.len() - value.len()..buffer.len()
        });
        let bytes = Bytes::from(buffer);
        Self { payload: bytes.slice(payload), signature: bytes.slice(signature), bytes }
    }

    /// The serialized envelope, as it stands in a block.
    pub fn bytes(&self) -> &Bytes {
        &self.bytes
    }

    pub fn payload(&self) -> &Bytes {
        &self.payload
    }

    pub fn signature(&self) -> &Bytes {
        &self.signature
    }

    /// Reads the payload as far as its channel header, which must be there.
    pub fn open(&self) -> Result<Opened, Malformed> {
        let payload: Payload = decode("payload", &self.payload)?;
        let header = payload.header.ok_or(Malformed::Missing("payload's header"))?;
        if header.channel_header.is_empty() {
            return Err(Malformed::Missing("channel header"));
        }
        Ok(Opened {
            channel_header: decode("channel header", &header.channel_header)?,
            signature_header: header.signature_header,
            data: payload.data,
        })
    }
}

impl fmt::Debug for RawEnvelope {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "RawEnvelope({} bytes)", self.bytes.len())
    }
}

/// An envelope's payload, taken apart.
#[derive(Clone, Debug, PartialEq)]
pub struct Opened {
    pub channel_header: ChannelHeader,
    /// Still serialized, since a bad one is reported only after other checks.
    pub signature_header: Bytes,
    pub data: Bytes,
}

impl Opened {
    pub fn signer(&self) -> Result<SignatureHeader, Malformed> {
        decode("signature header", &self.signature_header)
    }
}

/// Serializes the payload of a new envelope.
pub fn payload(channel_header: &ChannelHeader, signature_header: &SignatureHeader, data: Bytes) -> Bytes {
    let header = Header {
        channel_header: channel_header.encode_to_vec().into(),
        signature_header: signature_header.encode_to_vec().into(),
    };
    Payload { header: Some(header), data }.encode_to_vec().into()
}

/// The size of a canonical payload or signature field.
fn field_size(value: &[u8]) -> usize {
    if value.is_empty() { 0 } else { 1 + prost::length_delimiter_len(value.len()) + value.len() }
}

/// A serialized envelope as Go's protobuf reads it.
pub(crate) struct Fields<'a> {
    pub payload: &'a [u8],
    pub signature: &'a [u8],
    has_unknown: bool,
    /// Whether Go would write these very bytes back: known fields once and in order, then the unknown ones.
    pub round_trips: bool,
}

impl<'a> Fields<'a> {
    pub fn read(mut rest: &'a [u8]) -> Result<Self, DecodeError> {
        let mut fields = Fields { payload: &[], signature: &[], has_unknown: false, round_trips: true };
        let mut last_known = 0;
        while !rest.is_empty() {
            let before = rest.len();
            let (number, wire_type) = encoding::decode_key(&mut rest)?;
            let mut value = rest;
            encoding::skip_field(wire_type, number, &mut rest, DecodeContext::default())?;
            if !matches!((number, wire_type), (PAYLOAD | SIGNATURE, WireType::LengthDelimited)) {
                fields.has_unknown = true;
                fields.round_trips &= before - value.len() == encoding::key_len(number);
                continue;
            }
            encoding::decode_varint(&mut value)?;
            let value = &value[..value.len() - rest.len()];
            fields.round_trips &=
                number > last_known && !fields.has_unknown && before - rest.len() == field_size(value);
            last_known = number;
            *(if number == PAYLOAD { &mut fields.payload } else { &mut fields.signature }) = value;
        }
        Ok(fields)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::common::Envelope;

    #[test]
    fn a_canonical_envelope_is_opened_without_a_copy() {
        let header = ChannelHeader { channel_id: "orders".into(), ..Default::default() };
        let signer = SignatureHeader { creator: "me".into(), nonce: "once".into() };
        let wire = RawEnvelope::new(&payload(&header, &signer, vec![7; 3000].into()), b"signature").bytes().clone();
        let envelope = RawEnvelope::parse(wire.clone()).unwrap();
        let opened = envelope.open().unwrap();
        assert_eq!((&opened.channel_header, opened.signer().unwrap()), (&header, signer.clone()));
        for part in [envelope.bytes(), envelope.signature(), &opened.data, &opened.signer().unwrap().creator] {
            assert!(wire.as_ptr_range().contains(&part.as_ptr()));
        }
    }

    #[test]
    fn every_spelling_of_an_envelope_becomes_the_canonical_one() {
        let spellings: [&[u8]; 7] = [
            b"\x12\x01s\x0a\x01p",
            b"\x0a\x01x\x0a\x01p\x12\x01s",
            b"\x0a\x81\x00p\x12\x01s",
            b"\x8a\x00\x01p\x12\x01s",
            b"\x0a\x00\x0a\x01p\x12\x01s",
            b"\x0a\x01p\x12\x01s\x1a\x01u",
            b"\x08\x05\x0a\x01p\x12\x01s",
        ];
        for spelling in spellings {
            assert_eq!(RawEnvelope::parse(spelling.into()).unwrap().bytes(), &b"\x0a\x01p\x12\x01s"[..]);
        }
    }

    #[test]
    fn whatever_prost_reads_is_read_alike() {
        const ALPHABET: [u8; 8] = [0x00, 0x01, 0x02, 0x0a, 0x12, 0x1b, 0x1c, 0x81];
        for length in 0..=5 {
            for choice in 0..1usize << (3 * length) {
                let wire: Bytes = (0..length).map(|place| ALPHABET[(choice >> (3 * place)) & 7]).collect();
                let ours = RawEnvelope::parse(wire.clone());
                if let Ok(theirs) = Envelope::decode(wire) {
                    let ours = ours.unwrap();
                    assert_eq!((ours.payload(), ours.signature()), (&theirs.payload, &theirs.signature));
                    assert_eq!(ours.bytes(), &theirs.encode_to_vec());
                }
            }
        }
    }

    #[test]
    fn a_missing_or_broken_part_is_named() {
        let error = |payload: &[u8]| RawEnvelope::new(payload, b"s").open().unwrap_err().to_string();
        assert_eq!(error(b""), "the payload's header is missing");
        assert_eq!(error(b"\x0a\x00"), "the channel header is missing");
        assert!(error(b"\x0a\x05").starts_with("the payload does not parse"));
        assert!(error(b"\x0a\x05\x0a\x03\x22\x01\xff").starts_with("the channel header does not parse"));
        assert!(RawEnvelope::parse(b"\x0a\x05p"[..].into()).is_err());
    }
}
