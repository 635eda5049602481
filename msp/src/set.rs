//! The organizations of one channel.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use fabric_protos::msp::SerializedIdentity;
use prost::Message;

use crate::{Identity, IdentityError, Msp};

#[derive(Clone, Debug, Default)]
pub struct MspSet(BTreeMap<String, Arc<Msp>>);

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
        Self(msps.into_iter().map(|msp| (msp.id().to_owned(), msp)).collect())
    }

    pub fn contains(&self, msp_id: &str) -> bool {
        self.0.contains_key(msp_id)
    }

    pub fn get(&self, msp_id: &str) -> Option<&Arc<Msp>> {
        self.0.get(msp_id)
    }

    /// Reads a `SerializedIdentity`. Cheap for one that was seen lately. The result may still be invalid.
    pub fn identity(&self, serialized: &[u8]) -> Result<Arc<Identity>, IdentityError> {
        let identity = SerializedIdentity::decode(serialized).map_err(|_| IdentityError::Malformed)?;
        match self.get(&identity.mspid) {
            Some(msp) => msp.identity(&identity.id_bytes),
            None => Err(IdentityError::UnknownMsp(identity.mspid)),
        }
    }

    /// The distinct identities whose signatures verify, in order: what a policy is evaluated on.
    pub fn signers(&self, signatures: &[Signed<'_>]) -> Vec<Arc<Identity>> {
        let mut accepted = HashSet::new();
        let signer = |signed: &Signed<'_>| {
            let identity = self.identity(signed.identity).ok()?;
            let counts = !accepted.contains(&identity.id()) && identity.verify(signed.message, None, signed.signature);
            (counts && accepted.insert(identity.id())).then_some(identity)
        };
        signatures.iter().filter_map(signer).collect()
    }
}
