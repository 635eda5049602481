//! Signed statements, and the sets of them that prove something.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::params::{Committee, Params};
use crate::summary::Summary;
use crate::types::{Digest, Epoch, NodeId, Signature, Slot};

/// Room for RSA-8192. Signatures are stored before they are verified, so their size needs a bound of its own.
pub(crate) const MAX_SIGNATURE: usize = 1024;

/// The committee's keys. An implementation binds each signature to its era.
pub trait Keys: Send + Sync {
    fn sign(&self, statement: &[u8]) -> Signature;
    fn verify(&self, signer: NodeId, statement: &[u8], signature: &[u8]) -> bool;
}

/// Names one batch in one slot of one epoch.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Claim {
    pub slot: Slot,
    pub epoch: Epoch,
    pub digest: Digest,
}

impl Claim {
    fn bytes(&self) -> Vec<u8> {
        [&self.slot.0.to_be_bytes()[..], &self.epoch.0.to_be_bytes(), &self.digest].concat()
    }

    fn statement(&self, checked: bool) -> Vec<u8> {
        [&b"prepare"[..], &self.bytes(), &[checked.into()]].concat()
    }
}

/// A PREPARE.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Vote {
    pub claim: Claim,
    /// The voter holds the body and found it valid, or an earlier epoch's certificate proved that others do.
    pub checked: bool,
    pub signature: Signature,
}

impl Vote {
    pub fn sign(claim: Claim, checked: bool, keys: &dyn Keys) -> Self {
        Self { claim, checked, signature: keys.sign(&claim.statement(checked)) }
    }

    pub(crate) fn is_by(&self, node: NodeId, keys: &dyn Keys) -> bool {
        keys.verify(node, &self.claim.statement(self.checked), &self.signature)
    }
}

/// Proves a batch prepared: a quorum accepted it, and at least one correct node holds it and has checked it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Certificate {
    pub claim: Claim,
    /// Each voter's `checked` flag and signature.
    pub votes: BTreeMap<NodeId, (bool, Signature)>,
}

impl Certificate {
    pub(crate) fn votes(&self) -> impl Iterator<Item = (NodeId, Vote)> {
        let vote = |(checked, signature): &(bool, Signature)| Vote {
            claim: self.claim,
            checked: *checked,
            signature: signature.clone(),
        };
        self.votes.iter().map(move |(&node, signed)| (node, vote(signed)))
    }

    pub(crate) fn has_enough_votes(&self, committee: Committee) -> bool {
        self.votes.len() >= committee.quorum()
            && self.votes.values().filter(|(checked, _)| *checked).count() >= committee.holders()
    }

    pub(crate) fn is_valid(&self, committee: Committee, keys: &dyn Keys) -> bool {
        self.has_enough_votes(committee)
            && self.votes().all(|(node, vote)| committee.contains(node) && vote.is_by(node, keys))
    }
}

/// Says that every slot before `slot` is delivered and on the signer's disk, with `state` as the result.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Checkpoint {
    pub slot: Slot,
    pub state: Digest,
}

impl Checkpoint {
    pub fn statement(&self) -> Vec<u8> {
        [&b"checkpoint"[..], &self.slot.0.to_be_bytes(), &self.state].concat()
    }
}

/// A checkpoint that a quorum signed. The default, at slot 0, needs no signatures.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Stable {
    pub checkpoint: Checkpoint,
    pub signatures: BTreeMap<NodeId, Signature>,
}

impl Stable {
    pub(crate) fn slot(&self) -> Slot {
        self.checkpoint.slot
    }

    pub(crate) fn is_valid(&self, committee: Committee, keys: &dyn Keys) -> bool {
        let statement = self.checkpoint.statement();
        let genuine = |(&node, signature): (&NodeId, &Signature)| {
            committee.contains(node) && keys.verify(node, &statement, signature)
        };
        self.signatures.len() >= committee.quorum() && self.signatures.iter().all(genuine)
    }
}

/// A node's account of what it prepared, given as it leaves for `epoch`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct EpochChange {
    pub epoch: Epoch,
    pub stable: Slot,
    /// The newest certificate of each slot from `stable` on, in slot order.
    pub prepared: Vec<Claim>,
    pub signature: Signature,
}

impl EpochChange {
    pub fn sign(epoch: Epoch, stable: Slot, prepared: Vec<Claim>, keys: &dyn Keys) -> Self {
        let unsigned = Self { epoch, stable, prepared, signature: Signature::new() };
        Self { signature: keys.sign(&unsigned.statement()), ..unsigned }
    }

    fn statement(&self) -> Vec<u8> {
        let mut statement = [&b"epoch-change"[..], &self.epoch.0.to_be_bytes(), &self.stable.0.to_be_bytes()].concat();
        statement.extend(self.prepared.iter().flat_map(Claim::bytes));
        statement
    }

    pub(crate) fn is_by(&self, node: NodeId, params: &Params, keys: &dyn Keys) -> bool {
        let window = self.stable..self.stable + params.window();
        params.committee.contains(node)
            && self.prepared.is_sorted_by(|a, b| a.slot < b.slot)
            && self.prepared.iter().all(|claim| window.contains(&claim.slot) && claim.epoch < self.epoch)
            && keys.verify(node, &self.statement(), &self.signature)
    }
}

/// Backs the claims of EPOCH-CHANGE messages. It is apart from what they sign, so that a NEW-EPOCH needs one
/// certificate for each slot rather than one for each slot and node.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Evidence {
    pub stable: Stable,
    pub certificates: Vec<Certificate>,
}

/// Shows that an ungracious epoch carries over whatever may have been committed.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Justification {
    pub changes: BTreeMap<NodeId, EpochChange>,
    pub evidence: Evidence,
}

/// The newest claim for each slot from `start` on.
pub(crate) fn select<'a>(changes: impl Iterator<Item = &'a EpochChange>, start: Slot) -> Vec<Claim> {
    let mut newest = BTreeMap::new();
    for &claim in changes.flat_map(|change| &change.prepared).filter(|claim| claim.slot >= start) {
        newest.entry(claim.slot).and_modify(|kept: &mut Claim| *kept = claim.max(*kept)).or_insert(claim);
    }
    newest.into_values().collect()
}

/// The digest of each slot from `start` to the last certificate's, with empty batches in the gaps.
pub(crate) fn carried(start: Slot, certificates: &[Certificate]) -> Vec<Digest> {
    let mut digests = Vec::new();
    for Certificate { claim, .. } in certificates {
        digests.resize(claim.slot.since(start) as usize, Summary::empty().digest());
        digests.push(claim.digest);
    }
    digests
}

#[cfg(test)]
mod tests {
    use super::*;

    fn change(stable: u64, prepared: &[(u64, u64, u8)]) -> EpochChange {
        let claim = |&(slot, epoch, byte)| Claim { slot: Slot(slot), epoch: Epoch(epoch), digest: [byte; 32] };
        let prepared = prepared.iter().map(claim).collect();
        EpochChange { epoch: Epoch(9), stable: Slot(stable), prepared, signature: Signature::new() }
    }

    #[test]
    fn the_newest_certificate_of_each_slot_is_carried_and_gaps_are_empty() {
        let changes = [change(0, &[(3, 5, 1), (4, 2, 9)]), change(4, &[(4, 3, 2), (6, 1, 3)]), change(0, &[])];
        let certify = |claim| Certificate { claim, votes: BTreeMap::new() };
        let certificates: Vec<_> = select(changes.iter(), Slot(4)).into_iter().map(certify).collect();
        assert_eq!(carried(Slot(4), &certificates), [[2; 32], Summary::empty().digest(), [3; 32]]);
    }
}
