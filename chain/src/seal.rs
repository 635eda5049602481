//! From a delivered batch to a block that a peer accepts.
//!
//! All of a block but its signatures follows from the batch, its slot and the block before. So nodes sign without
//! talking first, and a node that catches up needs only the summary and the shares.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use channel_config::Shape;
use fabric_protos::common::{
    BlockHeader, IdentifierHeader, LastConfig, Metadata, MetadataSignature, OrdererBlockMetadata, SignatureHeader,
};
use fabric_protos::{Digest, block, sha256_of_parts};
use ledger::Sealed;
use mir::{Keys, Kind, NodeId, Slot, Summary};
use msp::Identity;
use prost::Message;
use serde::{Deserialize, Serialize};

use crate::era::{BlockId, Era};
use crate::host::Key;
use crate::message::Transfer;
use crate::rules::NONCE;

/// Opens the `consenter_metadata` of Mir's blocks: a name that is no stock orderer's, and the format's version.
const MARK: &[u8] = b"MIR\x01";
/// Shares are kept before they can be verified, so their size needs a bound of its own.
const MAX_SHARE: usize = 32 << 10;

/// One consenter's signature on a block.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Share {
    pub signature: Bytes,
    /// Where the config does not give consenters an MSP identity: the identity that signed, and a signature by the
    /// consenter's vote key. Otherwise both are empty.
    pub creator: Bytes,
    pub endorsement: Bytes,
}

impl Share {
    pub(crate) fn is_of_sane_size(&self) -> bool {
        self.signature.len() + self.creator.len() + self.endorsement.len() <= MAX_SHARE
    }
}

/// What the ledger keeps for the chain beside a block, in `Sealed::extra`.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Annex {
    /// A config block's transaction. Without it the node could not even find the nodes to repair it from.
    pub config: Option<Bytes>,
    /// The body's size, as in the summary.
    pub size: u64,
    /// The signer and the endorsement of each signature in the block's metadata.
    pub signers: Vec<(NodeId, Bytes)>,
}

impl Annex {
    pub fn of_config(config: Option<Bytes>) -> Self {
        Self { config, ..Self::default() }
    }

    pub fn of(sealed: &Sealed) -> Option<Self> {
        postcard::from_bytes(&sealed.extra).ok()
    }

    pub fn encode(&self) -> Bytes {
        crate::store::encode(self)
    }
}

/// The slot of a block that Mir ordered; `None` for any other.
pub(crate) fn slot_of(sealed: &Sealed) -> Option<Slot> {
    let value = OrdererBlockMetadata::decode(block::signatures(&sealed.metadata).ok()?.value).ok()?;
    let slot = value.consenter_metadata.strip_prefix(MARK)?.first_chunk()?;
    Some(Slot(u64::from_be_bytes(*slot)))
}

/// Takes a block that Mir ordered apart again, for a node that catches up.
pub(crate) fn transfer(sealed: Sealed) -> Option<(Transfer, Option<Bytes>)> {
    let (slot, annex) = (slot_of(&sealed)?, Annex::of(&sealed)?);
    let signatures = block::signatures(&sealed.metadata).ok()?.signatures;
    let shares = annex.signers.into_iter().zip(signatures).map(|((node, endorsement), signed)| {
        let creator = SignatureHeader::decode(signed.signature_header).unwrap_or_default().creator;
        (node, Share { signature: signed.signature, creator, endorsement })
    });
    let kind = if sealed.is_config { Kind::Config } else { Kind::Ordinary };
    let summary = Summary::new(kind, sealed.ids, sealed.header.data_hash[..].try_into().ok()?, annex.size);
    Some((Transfer { slot, summary, shares: shares.collect() }, annex.config))
}

/// A block that is gathering signatures.
pub(crate) struct Seal {
    pub id: BlockId,
    pub slot: Slot,
    pub summary: Summary,
    header: BlockHeader,
    last_config: u64,
    /// The metadata that all sign. It holds no epoch, since nodes may commit one batch in different epochs.
    value: Bytes,
    /// Each with its signer, if that is an identity of the channel's.
    verified: BTreeMap<NodeId, (Share, Option<Arc<Identity>>)>,
    complete: bool,
}

impl Seal {
    pub fn new(era: &Era, previous: BlockId, slot: Slot, summary: Summary) -> Self {
        let number = previous.number + 1;
        let header = BlockHeader {
            number,
            previous_hash: Bytes::copy_from_slice(&previous.hash),
            data_hash: Bytes::copy_from_slice(&summary.body()),
        };
        let last_config = if summary.kind() == Kind::Config { number } else { era.last_config };
        let value = OrdererBlockMetadata {
            last_config: Some(LastConfig { index: last_config }),
            consenter_metadata: [MARK, &slot.0.to_be_bytes(), &summary.digest()].concat().into(),
        };
        let id = BlockId { number, hash: block::header_hash(&header) };
        let value = value.encode_to_vec().into();
        Self { id, slot, summary, header, last_config, value, verified: BTreeMap::new(), complete: false }
    }

    /// Whether a quorum has signed, and a peer would accept their signatures.
    pub fn is_complete(&self) -> bool {
        self.complete
    }

    pub fn signers(&self) -> impl ExactSizeIterator<Item = NodeId> {
        self.verified.keys().copied()
    }

    pub fn share_of(&self, node: NodeId) -> Option<&Share> {
        self.verified.get(&node).map(|(share, _)| share)
    }

    pub fn sign(&mut self, era: &Era, me: NodeId) -> Share {
        let host = era.rules.host();
        let mut share = Share { signature: Bytes::new(), creator: Bytes::new(), endorsement: Bytes::new() };
        if !is_identified(era) {
            share.creator = host.identity().clone();
            share.endorsement = era.keys.sign(&self.endorsed());
        }
        share.signature = host.sign(Key::Msp, &self.signed_bytes(era, me, &share));
        self.accept(era, me, share.clone());
        share
    }

    /// Adds a share if it is genuine. Nothing is verified once the seal is complete.
    pub fn add(&mut self, era: &Era, node: NodeId, share: Share) {
        let Some(consenter) = era.config().consenters().get(node.index()) else { return };
        if self.complete || self.verified.contains_key(&node) || !share.is_of_sane_size() {
            return;
        }
        let (host, signed) = (era.rules.host(), self.signed_bytes(era, node, &share));
        let genuine = if is_identified(era) {
            share.endorsement.is_empty() && host.verify_vote(&consenter.vote_key, &signed, &share.signature)
        } else {
            era.keys.verify(node, &self.endorsed(), &share.endorsement)
                && signer(era, node, &share).is_some_and(|it| host.verify(&it, &signed, None, &share.signature))
        };
        if genuine {
            self.accept(era, node, share);
        } else {
            tracing::debug!(block = self.id.number, signer = consenter.id, "Refused a block signature: it is false");
        }
    }

    fn accept(&mut self, era: &Era, node: NodeId, share: Share) {
        // The order of signatures can decide a policy, so a list that satisfies it is left as it is.
        if self.complete {
            return;
        }
        let identity = signer(era, node, &share);
        self.verified.insert(node, (share, identity));
        if era.committee().is_some_and(|committee| self.verified.len() >= committee.quorum()) {
            let mut signers: Vec<Arc<Identity>> = Vec::new();
            for identity in self.verified.values().filter_map(|(_, identity)| identity.as_ref()) {
                if signers.iter().all(|earlier| earlier.id() != identity.id()) {
                    signers.push(identity.clone());
                }
            }
            self.complete = era.config().block_validation().is_some_and(|policy| policy.satisfied_by(&signers));
        }
    }

    /// The block, without its body.
    pub fn sealed(&self, era: &Era, config: Option<Bytes>) -> Sealed {
        let signatures = self.verified.iter().map(|(&node, (share, _))| self.entry(era, node, share)).collect();
        let signers = self.verified.iter().map(|(&node, (share, _))| (node, share.endorsement.clone())).collect();
        Sealed {
            header: self.header.clone(),
            metadata: block::metadata(&Metadata { value: self.value.clone(), signatures }, self.last_config),
            ids: self.summary.ids().to_vec(),
            is_config: self.summary.kind() == Kind::Config,
            extra: Annex { config, size: self.summary.size(), signers }.encode(),
        }
    }

    /// A share in Fabric's form. Nobody examines the nonce, so the block's hash serves.
    fn entry(&self, era: &Era, node: NodeId, share: &Share) -> MetadataSignature {
        let nonce = Bytes::copy_from_slice(&self.id.hash[..NONCE]);
        let mut entry = MetadataSignature { signature: share.signature.clone(), ..MetadataSignature::default() };
        if is_identified(era) {
            let identifier = era.config().consenters()[node.index()].id;
            entry.identifier_header = IdentifierHeader { identifier, nonce }.encode_to_vec().into();
        } else {
            entry.signature_header = SignatureHeader { creator: share.creator.clone(), nonce }.encode_to_vec().into();
        }
        entry
    }

    fn signed_bytes(&self, era: &Era, node: NodeId, share: &Share) -> Vec<u8> {
        block::signed_bytes(&self.value, &self.entry(era, node, share), &self.header)
    }

    fn endorsed(&self) -> Vec<u8> {
        let digest: Digest = sha256_of_parts([&self.id.hash[..], &self.value]);
        [&b"seal"[..], &digest].concat()
    }
}

/// Whether signatures name a consenter of the config, rather than carry an identity of their own.
pub(crate) fn is_identified(era: &Era) -> bool {
    era.config().shape() == Shape::Bft && era.config().identifier_signatures()
}

fn signer(era: &Era, node: NodeId, share: &Share) -> Option<Arc<Identity>> {
    let listed = era.config().consenters().get(node.index())?.identity.as_ref().filter(|_| is_identified(era));
    era.config().msps().identity(listed.unwrap_or(&share.creator)).ok()
}
