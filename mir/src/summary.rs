//! What nodes agree on in place of a batch's body.

use std::fmt;
use std::sync::{Arc, LazyLock};

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::types::{Digest, RequestId, sha256};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Kind {
    Ordinary,
    /// One request that travels alone.
    Config,
}

/// A batch without its body. Cloning is cheap.
#[derive(Clone)]
pub struct Summary(Arc<(Contents, Digest)>);

#[derive(Serialize, Deserialize)]
struct Contents {
    kind: Kind,
    ids: Vec<RequestId>,
    body: Digest,
    size: u64,
}

impl Summary {
    /// `body` is the hash of the body, and `size` its length in bytes.
    pub fn new(kind: Kind, ids: Vec<RequestId>, body: Digest, size: u64) -> Self {
        let hashed = [&[kind as u8][..], &size.to_be_bytes(), &body, ids.as_flattened()].concat();
        Self(Arc::new((Contents { kind, ids, body, size }, sha256(&hashed))))
    }

    /// The batch that fills a slot and orders nothing.
    pub fn empty() -> Self {
        static EMPTY: LazyLock<Summary> = LazyLock::new(|| Summary::new(Kind::Ordinary, Vec::new(), [0; 32], 0));
        EMPTY.clone()
    }

    pub fn kind(&self) -> Kind {
        self.0.0.kind
    }

    pub fn ids(&self) -> &[RequestId] {
        &self.0.0.ids
    }

    pub fn body(&self) -> Digest {
        self.0.0.body
    }

    pub fn size(&self) -> u64 {
        self.0.0.size
    }

    /// What votes are cast on.
    pub fn digest(&self) -> Digest {
        self.0.1
    }

    pub fn is_empty(&self) -> bool {
        self.ids().is_empty()
    }
}

impl fmt::Debug for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}({} requests, {:02x?})", self.kind(), self.ids().len(), &self.digest()[..3])
    }
}

impl Serialize for Summary {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.0.0.serialize(serializer)
    }
}

/// The digest is computed, never received.
impl<'de> Deserialize<'de> for Summary {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Contents::deserialize(deserializer).map(|Contents { kind, ids, body, size }| Self::new(kind, ids, body, size))
    }
}
