//! Decodes the tree's messages, after a pass over the bytes that builds nothing.
//!
//! That pass enforces the limits, and finds the few encodings that Go reads differently from the `protobuf` crate.
//! Go keeps an unknown field's very bytes and merges a message field that occurs twice; the crate keeps the unknown
//! field's value and lets the last message win. No library writes bytes on which the two differ, but an update made
//! by hand could, and the config that we computed from it would then panic every peer.

use std::collections::BTreeMap;

use bytes::Bytes;
use fabric_protos::Malformed;
use prost::encoding::{self, DecodeContext, WireType};

use crate::error::WireError;
use crate::tree::{Config, ConfigEnvelope, ConfigUpdate, ConfigUpdateEnvelope};

/// The most bytes in an update, and in the config that results. An organization takes 5 to 10 kB.
pub const MAX_CONFIG_BYTES: usize = 16 << 20;
/// The most levels of groups. Fabric uses four.
pub const MAX_DEPTH: usize = 16;
/// The most groups, values, policies and unknown fields in a config or an update. An organization has about eight.
pub const MAX_ELEMENTS: usize = 32_768;

/// A message that arrives as bytes of its own.
pub trait Root: protobuf::Message {
    const KIND: Kind;
}

impl Root for ConfigEnvelope {
    const KIND: Kind = Kind::ConfigEnvelope;
}

impl Root for Config {
    const KIND: Kind = Kind::Config;
}

impl Root for ConfigUpdateEnvelope {
    const KIND: Kind = Kind::UpdateEnvelope;
}

impl Root for ConfigUpdate {
    const KIND: Kind = Kind::Update;
}

/// Decodes a message to just what Go would, or refuses it.
pub fn decode<M: Root>(bytes: &[u8]) -> Result<M, WireError> {
    let (message, irregularity) = decode_leniently(bytes)?;
    irregularity.map_or(Ok(message), Err)
}

/// Decodes a message that is past refusing. An error beside it says why Go may hold something slightly different.
pub fn decode_leniently<M: Root>(bytes: &[u8]) -> Result<(M, Option<WireError>), WireError> {
    let irregularity = screen(M::KIND, bytes)?;
    Ok((M::parse_from_bytes(bytes).map_err(undecodable)?, irregularity))
}

/// Checks that a config that we computed is within the limits.
pub fn check_limits(config: &Config) -> Result<(), WireError> {
    let bytes = encode(config);
    check_size(&bytes)?;
    screen(Config::KIND, &bytes).map(drop)
}

pub fn check_size(bytes: &[u8]) -> Result<(), WireError> {
    if bytes.len() > MAX_CONFIG_BYTES { Err(WireError::TooLarge(bytes.len())) } else { Ok(()) }
}

pub fn encode(message: &impl protobuf::Message) -> Bytes {
    message.write_to_bytes().expect("a message without required fields and far below 2 GB always encodes").into()
}

/// Decodes one of the messages whose unknown fields do not matter.
pub fn parse<M: prost::Message + Default>(what: &'static str, bytes: &[u8]) -> Result<M, Malformed> {
    M::decode(bytes).map_err(|cause| Malformed::Undecodable { what, cause })
}

fn undecodable(cause: impl ToString) -> WireError {
    WireError::Undecodable(cause.to_string())
}

/// The messages of `proto/tree.proto`.
#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    ConfigEnvelope,
    Config,
    UpdateEnvelope,
    Update,
    Group,
    Value,
    ConfigPolicy,
    Policy,
    /// An entry of a map from names to messages.
    Entry(&'static Kind),
    /// Two strings or byte strings.
    Pair,
    /// The last update, which `RawEnvelope` reads.
    Envelope,
}

enum Field {
    Scalar,
    Single(Kind),
    Repeated(Kind),
    Unknown,
}

impl Kind {
    fn field(self, number: u32, wire_type: WireType) -> Field {
        use Field::{Repeated, Scalar, Single};
        use Kind::*;
        use WireType::{LengthDelimited, Varint};
        match (self, number, wire_type) {
            (Config | Group | Value | ConfigPolicy | Policy, 1, Varint) => Scalar,
            (UpdateEnvelope | Update | Entry(_) | Pair, 1, LengthDelimited)
            | (Value | Policy | Pair, 2, LengthDelimited)
            | (Value | ConfigPolicy, 3, LengthDelimited)
            | (Group, 5, LengthDelimited) => Scalar,
            (ConfigEnvelope, 1, LengthDelimited) => Single(Config),
            (ConfigEnvelope, 2, LengthDelimited) => Single(Envelope),
            (Config, 2, LengthDelimited) | (Update, 2 | 3, LengthDelimited) => Single(Group),
            (ConfigPolicy, 2, LengthDelimited) => Single(Policy),
            (Entry(&value), 2, LengthDelimited) => Single(value),
            (UpdateEnvelope, 2, LengthDelimited) | (Update, 5, LengthDelimited) => Repeated(Pair),
            (Group, 2, LengthDelimited) => Repeated(Entry(&Group)),
            (Group, 3, LengthDelimited) => Repeated(Entry(&Value)),
            (Group, 4, LengthDelimited) => Repeated(Entry(&ConfigPolicy)),
            _ => Field::Unknown,
        }
    }
}

fn screen(kind: Kind, bytes: &[u8]) -> Result<Option<WireError>, WireError> {
    let mut screen = Screen::default();
    screen.message(kind, bytes, 0)?;
    Ok(screen.irregularity.map(WireError::Irregular))
}

#[derive(Default)]
struct Screen {
    elements: usize,
    irregularity: Option<&'static str>,
}

impl Screen {
    fn message(&mut self, kind: Kind, mut rest: &[u8], groups_above: usize) -> Result<(), WireError> {
        let depth = groups_above + usize::from(kind == Kind::Group);
        if depth > MAX_DEPTH {
            return Err(WireError::TooDeep);
        }
        let mut singles_seen = 0u8;
        let mut unknown_types = BTreeMap::new();
        while kind != Kind::Envelope && !rest.is_empty() {
            let (number, wire_type) = encoding::decode_key(&mut rest).map_err(undecodable)?;
            let start = rest;
            encoding::skip_field(wire_type, number, &mut rest, DecodeContext::default()).map_err(undecodable)?;
            let value = &start[..start.len() - rest.len()];
            match kind.field(number, wire_type) {
                Field::Scalar => {}
                Field::Single(inner) => {
                    if singles_seen & (1 << number) != 0 {
                        self.count_element()?;
                        self.irregularity = Some("a message field that is given twice");
                    }
                    singles_seen |= 1 << number;
                    self.message(inner, split_varint(value)?.1, depth)?;
                }
                Field::Repeated(inner) => {
                    self.count_element()?;
                    self.message(inner, split_varint(value)?.1, depth)?;
                }
                Field::Unknown => {
                    self.count_element()?;
                    if *unknown_types.entry(number).or_insert(wire_type) != wire_type {
                        self.irregularity = Some("an unknown field with two wire types");
                    }
                    self.unknown_field(wire_type, value)?;
                }
            }
        }
        Ok(())
    }

    fn unknown_field(&mut self, wire_type: WireType, value: &[u8]) -> Result<(), WireError> {
        match wire_type {
            WireType::StartGroup | WireType::EndGroup => self.irregularity = Some("an unknown field of the group type"),
            WireType::Varint | WireType::LengthDelimited => {
                let (varint, rest) = split_varint(value)?;
                if encoding::encoded_len_varint(varint) + rest.len() != value.len() {
                    self.irregularity = Some("an unknown field with a padded varint");
                }
            }
            WireType::ThirtyTwoBit | WireType::SixtyFourBit => {}
        }
        Ok(())
    }

    fn count_element(&mut self) -> Result<(), WireError> {
        self.elements += 1;
        if self.elements > MAX_ELEMENTS { Err(WireError::TooManyElements) } else { Ok(()) }
    }
}

fn split_varint(mut bytes: &[u8]) -> Result<(u64, &[u8]), WireError> {
    let varint = encoding::decode_varint(&mut bytes).map_err(undecodable)?;
    Ok((varint, bytes))
}
