//! What nodes send each other. Variants and fields are encoded by position: add at the end, and change none.

use bytes::Bytes;
use fabric_protos::Digest;
use mir::{Epoch, NodeId, Slot, Summary, Tail};
use serde::{Deserialize, Serialize};

use crate::abilities::Abilities;
use crate::era::BlockId;
use crate::seal::{Form, Share};

/// Nodes compare this when they connect.
pub const PROTOCOL_VERSION: u32 = 1;

/// Decoding can inflate a head several times over. The largest real one is a NEW-EPOCH, at 3 MB for 100 nodes.
const MAX_HEAD: usize = 8 << 20;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Message {
    Heartbeat(Heartbeat),
    Mir {
        era: Digest,
        message: mir::Message,
    },
    Share {
        number: u64,
        share: Share,
        /// The epoch that the signed metadata names.
        epoch: Tail<Epoch>,
    },
    Lto(lto::Message),
    NeedBlocks {
        first: u64,
    },
    /// Sealed blocks without their bodies. Only the last can be a config block, and `config` is then its body.
    Blocks {
        first: u64,
        blocks: Vec<Transfer>,
        #[serde(skip)]
        config: Vec<Bytes>,
        /// For each block, the epoch that its seal names. Left out if none does.
        epochs: Tail<Vec<Option<Epoch>>>,
    },
    /// Whole serialized blocks, whose ids nothing but the body vouches for: those that Mir did not order, and those
    /// that the sender has no shares of.
    StockBlocks {
        #[serde(skip)]
        blocks: Vec<Bytes>,
    },
    /// Only for a node whose heartbeats tell its holdings.
    Question(Question),
    /// Without parts if the sender cannot tell.
    Answer {
        question: Question,
        /// For a landmark: the block that began its era.
        origin: Option<BlockId>,
        /// A landmark's serialized block, with data only if it is a config block, and its ids. Or else `BlockIds`.
        #[serde(skip)]
        parts: Vec<Bytes>,
    },
}

/// What a node must learn of blocks that the others have pruned.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Question {
    /// The first config block after that one, or else the target.
    Landmark { after_config: u64, target: u64 },
    /// The request ids of the blocks before block `end`.
    Ids { end: u64, wanted: u32 },
}

/// Enough of a block's hash to tell two chains apart, when nobody gains by making them look alike.
pub type HashPrefix = [u8; 8];

/// Which blocks a node can serve, and which it still wants.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Holdings {
    pub floor: u64,
    /// It wants no body of a block before this one.
    pub content_below: u64,
    /// How the hash of its newest block begins.
    pub tip: HashPrefix,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Heartbeat {
    pub height: u64,
    /// The sender's era and its place in it, if it takes part.
    pub mir: Option<(Digest, mir::Status)>,
    /// The sender has work, and wants frequent heartbeats.
    pub busy: bool,
    pub wants_reply: bool,
    pub abilities: Tail<Abilities>,
    /// Only ever sent along with the abilities.
    pub holdings: Tail<Holdings>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Transfer {
    pub slot: Slot,
    pub summary: Summary,
    pub shares: Vec<(NodeId, Share)>,
}

/// Votes have a connection of their own, so that they never queue behind bodies.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Lane {
    Votes,
    Bodies,
}

/// A message on the wire. Envelopes travel beside the head, so that they are not copied into it.
#[derive(Clone, Debug)]
pub struct Packet {
    pub head: Bytes,
    pub parts: Vec<Bytes>,
}

#[derive(Debug, thiserror::Error)]
pub enum BadPacket {
    #[error("a message's head has {0} bytes, and the limit is {MAX_HEAD}")]
    TooLarge(usize),
    #[error("a message does not parse: {0}")]
    Undecodable(#[from] postcard::Error),
}

/// Matches the envelopes of each kind of message that has any.
macro_rules! with_parts {
    ($parts:pat) => {
        Message::Lto(lto::Message::Forward { envelopes: $parts, .. } | lto::Message::Parts { envelopes: $parts, .. })
            | Message::Lto(lto::Message::Copies { envelopes: $parts, .. })
            | Message::Blocks { config: $parts, .. }
            | Message::StockBlocks { blocks: $parts }
            | Message::Answer { parts: $parts, .. }
    };
}

impl Message {
    pub(crate) fn share(number: u64, form: Form, share: Share) -> Self {
        Self::Share { number, share, epoch: Tail(form) }
    }

    pub fn lane(&self) -> Lane {
        if matches!(self, with_parts!(_)) { Lane::Bodies } else { Lane::Votes }
    }

    /// Its name, for the log.
    pub(crate) fn kind(&self) -> &'static str {
        match self {
            Self::Heartbeat(_) => "heartbeat",
            Self::Mir { message, .. } => message.kind(),
            Self::Share { .. } => "block signature",
            Self::Lto(lto::Message::Offer(_)) => "offer",
            Self::Lto(lto::Message::Want(_)) => "answer to an offer",
            Self::Lto(lto::Message::Forward { .. }) => "forwarded requests",
            Self::Lto(lto::Message::Copies { .. }) => "copies of requests",
            Self::Lto(lto::Message::Needless(_)) => "answer to forwarded requests",
            Self::Lto(lto::Message::Fetch(_)) => "request for a body",
            Self::Lto(lto::Message::Parts { .. }) => "body",
            Self::NeedBlocks { .. } => "request for blocks",
            Self::Blocks { .. } | Self::StockBlocks { .. } => "blocks",
            Self::Question(_) => "question about pruned blocks",
            Self::Answer { .. } => "answer about pruned blocks",
        }
    }

    pub fn encode(&self) -> Packet {
        Packet { head: crate::store::encode(self), parts: self.parts().to_vec() }
    }

    pub fn decode(packet: Packet) -> Result<Self, BadPacket> {
        if packet.head.len() > MAX_HEAD {
            return Err(BadPacket::TooLarge(packet.head.len()));
        }
        let mut message = postcard::from_bytes(&packet.head)?;
        if let with_parts!(parts) = &mut message {
            *parts = packet.parts;
        }
        Ok(message)
    }

    /// About its size on the wire.
    pub fn weight(&self) -> usize {
        let head = postcard::serialize_with_flavor(self, postcard::ser_flavors::Size::default()).unwrap_or(0);
        head + self.parts().iter().map(Bytes::len).sum::<usize>()
    }

    fn parts(&self) -> &[Bytes] {
        if let with_parts!(parts) = self { parts } else { &[] }
    }
}
