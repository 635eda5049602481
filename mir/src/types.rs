//! The protocol's nouns.

use std::fmt;
use std::ops::Add;
use std::time::Duration;

use serde::{Deserialize, Serialize};

/// A SHA-256 hash.
pub type Digest = [u8; 32];

/// The hash of a request's payload. It picks the bucket.
pub type RequestId = Digest;

pub type Signature = bytes::Bytes;

/// Monotonic time since any fixed moment.
pub type Time = Duration;

/// A node's position in the committee.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct NodeId(pub u16);

impl NodeId {
    pub fn index(self) -> usize {
        self.0.into()
    }
}

/// A batch's place in the order: the paper's sequence number.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Slot(pub u64);

impl Slot {
    /// How many slots this one is past `earlier`; zero if it is not.
    pub fn since(self, earlier: Slot) -> u64 {
        self.0.saturating_sub(earlier.0)
    }

    /// The slots from this one up to, but not including, `end`.
    pub fn until(self, end: Slot) -> impl Iterator<Item = Slot> {
        (self.0..end.0).map(Slot)
    }
}

/// Saturates, since slots come from other nodes.
impl Add<u64> for Slot {
    type Output = Slot;

    fn add(self, slots: u64) -> Slot {
        Slot(self.0.saturating_add(slots))
    }
}

/// A stretch of slots with one set of leaders.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Epoch(pub u64);

impl Epoch {
    pub(crate) fn successors(self) -> impl Iterator<Item = Epoch> {
        (self.0.saturating_add(1)..u64::MAX).map(Epoch)
    }
}

impl fmt::Display for Epoch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

pub(crate) fn sha256(data: &[u8]) -> Digest {
    let mut digest = Digest::default();
    digest.copy_from_slice(aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA256, data).as_ref());
    digest
}
