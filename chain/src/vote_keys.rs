//! Signing and verifying votes.
//!
//! A token is too slow for votes, so it certifies a *delegate* key for one era. A delegate's signature carries that
//! certification along, since votes are passed on inside certificates, to nodes that have never heard their signer.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use fabric_protos::Digest;
use mir::{NodeId, Signature};
use msp::PublicKey;
use parking_lot::Mutex;

use crate::era::own_vote_key;
use crate::host::Key;
use crate::rules::Rules;

/// Opens a delegate's signature. An ECDSA signature never begins so, and one of Ed25519 is shorter than a point.
const DELEGATED: u8 = 0;
const POINT_BYTES: usize = 65;

/// An era's vote keys. Every signature names the era, so none counts in another, or in another channel of the
/// same name.
pub struct EraKeys {
    era: Digest,
    rules: Arc<Rules>,
    /// What this node's signatures begin with, once it has a delegate.
    own_mandate: OnceLock<Bytes>,
    /// Each consenter's mandate that was verified last.
    mandates: Mutex<BTreeMap<NodeId, (Vec<u8>, PublicKey)>>,
}

impl EraKeys {
    /// `era` is the hash of the block that began it.
    pub fn new(era: Digest, rules: Arc<Rules>) -> Self {
        Self { era, rules, own_mandate: OnceLock::new(), mandates: Mutex::default() }
    }

    pub(crate) fn has_delegate(&self) -> bool {
        self.own_mandate.get().is_some()
    }

    /// Has the MSP key certify the delegate. It blocks, and does nothing if the token fails.
    pub(crate) fn appoint_delegate(&self) {
        let host = self.rules.host();
        let point = host.public_key(Key::Delegate).raw();
        let certification = host.sign(Key::Msp, &self.appointment(point));
        if let Ok(length @ 1..) = u8::try_from(certification.len()) {
            _ = self.own_mandate.set([&[DELEGATED], point, &[length], &certification].concat().into());
        }
    }

    /// The leading zero is no protobuf tag and no TLS padding, so the key's other uses cannot be confused with this.
    fn in_era(&self, statement: &[u8]) -> Vec<u8> {
        [&b"\0mir-orderer vote 1"[..], &self.era, statement].concat()
    }

    fn appointment(&self, point: &[u8]) -> Vec<u8> {
        [&b"\0mir-orderer delegate 1"[..], &self.era, point].concat()
    }

    /// The key that made a delegate's signature, and the signature proper.
    fn delegate<'a>(&self, signer: NodeId, vote_key: &PublicKey, signature: &'a [u8]) -> Option<(PublicKey, &'a [u8])> {
        let (point, rest) = signature.get(1..)?.split_at_checked(POINT_BYTES)?;
        let (certification, proper) = rest.get(1..)?.split_at_checked(rest[0].into())?;
        let mandate = &signature[..signature.len() - proper.len()];
        let mut mandates = self.mandates.lock();
        if mandates.get(&signer).is_none_or(|(known, _)| known != mandate) {
            let is_certified = self.rules.host().verify_vote(vote_key, &self.appointment(point), certification);
            mandates.insert(signer, (mandate.to_vec(), PublicKey::of_p256_point(point).ok().filter(|_| is_certified)?));
        }
        mandates.get(&signer).map(|(_, key)| (key.clone(), proper))
    }
}

impl mir::Keys for EraKeys {
    fn sign(&self, statement: &[u8]) -> Signature {
        let (host, message) = (self.rules.host(), self.in_era(statement));
        match self.own_mandate.get() {
            Some(mandate) => [&mandate[..], &host.sign(Key::Delegate, &message)].concat().into(),
            None => host.sign(own_vote_key(&self.rules), &message),
        }
    }

    fn verify(&self, signer: NodeId, statement: &[u8], signature: &[u8]) -> bool {
        let Some(consenter) = self.rules.config().consenters().get(signer.index()) else { return false };
        let verify =
            |key: &PublicKey, signature| self.rules.host().verify_vote(key, &self.in_era(statement), signature);
        let delegated =
            (signature.first() == Some(&DELEGATED)).then(|| self.delegate(signer, &consenter.vote_key, signature));
        match delegated.flatten() {
            Some((delegate, proper)) => verify(&delegate, proper),
            None => verify(&consenter.vote_key, signature),
        }
    }
}
