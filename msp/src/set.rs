//! The organizations of one channel.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use bytes::Bytes;
use fabric_protos::msp::SerializedIdentity;
use prost::Message;

use crate::{Identity, IdentityError, Msp};

#[derive(Clone, Debug, Default)]
pub struct MspSet {
    by_id: BTreeMap<String, Arc<Msp>>,
    has_idemix: bool,
}

/// A signature that has not been checked yet.
#[derive(Clone, Copy, Debug)]
pub struct Signed<'a> {
    /// A serialized `SerializedIdentity`.
    pub identity: &'a [u8],
    pub message: &'a [u8],
    pub signature: &'a [u8],
}

impl MspSet {
    pub fn new(msps: impl IntoIterator<Item = Arc<Msp>>) -> Self {
        let by_id: BTreeMap<_, _> = msps.into_iter().map(|msp| (msp.id().to_owned(), msp)).collect();
        Self { has_idemix: by_id.values().any(|msp| msp.is_idemix()), by_id }
    }

    pub fn contains(&self, msp_id: &str) -> bool {
        self.by_id.contains_key(msp_id)
    }

    pub fn get(&self, msp_id: &str) -> Option<&Arc<Msp>> {
        self.by_id.get(msp_id)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Arc<Msp>> {
        self.by_id.values()
    }

    /// Reads a `SerializedIdentity` that holds a certificate, as a node's does. Cheap for one that was seen lately. The
    /// result may still be invalid.
    pub fn identity(&self, serialized: &[u8]) -> Result<Arc<Identity>, IdentityError> {
        match self.open(serialized)? {
            (msp, _) if msp.is_idemix() => Err(IdentityError::Idemix(msp.id().to_owned())),
            (msp, id_bytes) => msp.identity(&id_bytes),
        }
    }

    /// The same for a client's, which may be an Idemix identity. A new one of those takes milliseconds.
    pub fn client(&self, serialized: &[u8]) -> Result<Arc<Identity>, IdentityError> {
        let (msp, id_bytes) = self.open(serialized)?;
        msp.identity(&id_bytes)
    }

    /// Whether this is a certificate that was seen lately, so that [`Self::identity`] has no chain to verify.
    pub fn has_judged(&self, serialized: &[u8]) -> bool {
        self.open(serialized).is_ok_and(|(msp, id_bytes)| msp.has_judged_certificate(&id_bytes))
    }

    pub fn has_idemix(&self) -> bool {
        self.has_idemix
    }

    /// Whether a `SerializedIdentity` names an Idemix organization. Nothing is verified.
    pub fn names_idemix(&self, serialized: &[u8]) -> bool {
        self.has_idemix() && self.open(serialized).is_ok_and(|(msp, _)| msp.is_idemix())
    }

    fn open(&self, serialized: &[u8]) -> Result<(&Msp, Bytes), IdentityError> {
        let identity = SerializedIdentity::decode(serialized).map_err(|_| IdentityError::Malformed)?;
        match self.get(&identity.mspid) {
            Some(msp) => Ok((msp, identity.id_bytes)),
            None => Err(IdentityError::UnknownMsp(identity.mspid)),
        }
    }

    /// The distinct clients whose signatures verify, in order: what a policy is evaluated on.
    pub fn signers(&self, signatures: &[Signed<'_>]) -> Vec<Arc<Identity>> {
        let mut accepted = HashSet::new();
        let signer = |signed: &Signed<'_>| {
            let identity = self.client(signed.identity).ok()?;
            let counts = !accepted.contains(&identity.id()) && identity.verify(signed.message, None, signed.signature);
            (counts && accepted.insert(identity.id())).then_some(identity)
        };
        signatures.iter().filter_map(signer).collect()
    }
}
