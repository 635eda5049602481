//! Fabric's wire types and block hashing.
//!
//! - [`common`], [`orderer`], [`msp`], [`etcdraft`], [`smartbft`], [`peer`], [`idemix`]: messages, generated from
//!   `proto/`.
//! - `envelope`: [`RawEnvelope`], a transaction that is read without being copied.
//! - [`block`]: a block's hashes, well-formedness and metadata.
//! - `duration`: durations as configs spell them.
//!
//! prost is stricter than Go in one way: it refuses a known field that has the wrong wire type, which Go sets aside
//! as unknown. No protobuf library writes such a field, and the difference only ever makes this node refuse a
//! transaction, never order one that a peer cannot read. The outer `Envelope` is read exactly as Go reads it,
//! because blocks that a stock orderer made are judged by it.

pub mod block;
mod duration;
mod envelope;

pub use common::Timestamp;
pub use duration::{BadDuration, parse_duration};
pub use envelope::{Opened, RawEnvelope, payload};

/// Envelopes, blocks, policies and channel-wide config values.
pub mod common {
    include!(concat!(env!("OUT_DIR"), "/common.rs"));
}

/// Broadcast, Deliver and the Orderer group's config values.
pub mod orderer {
    include!(concat!(env!("OUT_DIR"), "/orderer.rs"));
}

/// Identities and the definitions of organizations.
pub mod msp {
    include!(concat!(env!("OUT_DIR"), "/msp.rs"));
}

/// The consensus metadata of `etcdraft` channels.
pub mod etcdraft {
    include!(concat!(env!("OUT_DIR"), "/etcdraft.rs"));
}

/// The consensus metadata of `BFT` channels.
pub mod smartbft {
    include!(concat!(env!("OUT_DIR"), "/smartbft.rs"));
}

/// The Application group's config values, and the outline of an endorser transaction.
pub mod peer {
    include!(concat!(env!("OUT_DIR"), "/peer.rs"));
}

/// The keys, identities and signatures of Idemix organizations.
pub mod idemix {
    include!(concat!(env!("OUT_DIR"), "/idemix.rs"));
}

/// A SHA-256 hash.
pub type Digest = [u8; 32];

pub fn sha256(data: &[u8]) -> Digest {
    sha256_of_parts([data])
}

/// The hash of the parts joined, without joining them.
pub fn sha256_of_parts(parts: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Digest {
    let mut context = aws_lc_rs::digest::Context::new(&aws_lc_rs::digest::SHA256);
    for part in parts {
        context.update(part.as_ref());
    }
    let mut digest = Digest::default();
    digest.copy_from_slice(context.finish().as_ref());
    digest
}

/// Bytes that are not the message they should be.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Malformed {
    #[error("the {what} does not parse: {cause}")]
    Undecodable { what: &'static str, cause: prost::DecodeError },
    #[error("the {0} is missing")]
    Missing(&'static str),
    #[error("the block has no transactions")]
    EmptyBlock,
    #[error("transaction {index} of the block {problem}")]
    Entry { index: usize, problem: &'static str },
}

/// Decodes a message whose `bytes` fields then share the buffer.
fn decode<M: prost::Message + Default>(what: &'static str, bytes: &bytes::Bytes) -> Result<M, Malformed> {
    M::decode(bytes.clone()).map_err(|cause| Malformed::Undecodable { what, cause })
}
