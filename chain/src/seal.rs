//! From a delivered batch to a block that a peer accepts.
//!
//! All of a block but its signatures follows from the batch, its slot, the block before and the [`Form`]. So nodes
//! sign without talking first, and a node that catches up needs only the summary, the form and the shares.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bytes::Bytes;
use channel_config::{ChannelConfig, Shape};
use fabric_protos::common::{
    BlockHeader, BlockMetadata, IdentifierHeader, LastConfig, Metadata, MetadataSignature, OrdererBlockMetadata,
    SignatureHeader,
};
use fabric_protos::{Digest, block, sha256_of_parts};
use ledger::Sealed;
use mir::{Epoch, Keys, Kind, NodeId, Slot, Summary, Tail};
use msp::Identity;
use prost::Message;
use serde::{Deserialize, Serialize};

use crate::era::{BlockId, Era};
use crate::host::{Host, Key};
use crate::message::Transfer;
use crate::rules::NONCE;

/// Opens the `consenter_metadata` of Mir's blocks: a name that is no stock orderer's, and the format's version.
const MARK_1: &[u8] = b"MIR\x01";
const MARK_2: &[u8] = b"MIR\x02";
const MARK_3: &[u8] = b"MIR\x03";
/// Shares are kept before they can be verified, so their size needs a bound of its own.
const MAX_SHARE: usize = 32 << 10;

/// What the signed metadata says besides the slot and the batch: in format 2 an epoch, and in format 1 nothing.
/// Only signatures of one form add up. Metadata is outside a block's hash, so nodes may keep seals of different forms.
pub(crate) type Form = Option<Epoch>;

/// Format 3, on which a stock orderer can resume. It names no epoch, and goes by one that never comes.
pub(crate) const RESUMABLE: Form = Some(Epoch(u64::MAX));

/// SmartBFT reads this as its `ViewMetadata`, and Raft as a `Metadata` without a value. Both skip the last field.
#[derive(Message)]
struct Resumable {
    #[prost(uint64, tag = "2")]
    latest_sequence: u64,
    #[prost(bytes = "vec", tag = "1000")]
    mir: Vec<u8>,
}

/// The oldest format in which a node can read seals of this form.
pub(crate) fn format_of(form: Form) -> u32 {
    1 + u32::from(form.is_some()) + u32::from(form == RESUMABLE)
}

/// Most of a block's metadata is unsigned, so whoever passes a whole block on could pad it.
pub(crate) fn is_of_sane_size(metadata: &BlockMetadata, config: &ChannelConfig) -> bool {
    metadata.encoded_len() <= MAX_SHARE * (config.consenters().len() + 1)
}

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
#[derive(Serialize, Deserialize)]
pub(crate) struct Annex {
    /// A config block's transaction. Without it the node could not even find the nodes to repair it from.
    pub config: Option<Bytes>,
    /// The body's size, as in the summary.
    pub size: u64,
    /// The signer and the endorsement of each signature in the block's metadata. Empty if the block came whole.
    pub signers: Vec<(NodeId, Bytes)>,
    /// When this node stored the block, in Unix time.
    pub stored_at: Tail<i64>,
}

impl Annex {
    pub fn of_config(config: Option<Bytes>) -> Self {
        Self { config, size: 0, signers: Vec::new(), stored_at: Tail(None) }
    }

    /// Sets `stored_at` in a block that lacks it.
    pub fn stamp(sealed: &mut Sealed, unix_time: i64) {
        sealed.extra = [&sealed.extra[..], &crate::store::encode(&unix_time)].concat().into();
    }

    pub fn of(sealed: &Sealed) -> Option<Self> {
        postcard::from_bytes(&sealed.extra).ok()
    }

    pub fn encode(&self) -> Bytes {
        crate::store::encode(self)
    }
}

/// A block's `consenter_metadata`. Format 2 is wrapped in a message, as Fabric's own readers expect.
pub(crate) fn consenter_metadata(number: u64, slot: Slot, summary: &Summary, form: Form) -> Bytes {
    let (slot, digest) = (slot.0.to_be_bytes(), summary.digest());
    let Some(epoch) = form else { return [MARK_1, &slot, &digest].concat().into() };
    if form == RESUMABLE {
        return Resumable { latest_sequence: number, mir: [MARK_3, &slot, &digest].concat() }.encode_to_vec().into();
    }
    let value = [MARK_2, &slot, &digest, &epoch.0.to_be_bytes()].concat().into();
    Metadata { value, signatures: Vec::new() }.encode_to_vec().into()
}

/// The slot and the form of a block that Mir ordered; `None` for any other.
pub(crate) fn origin_of(sealed: &Sealed) -> Option<(Slot, Form)> {
    let value = OrdererBlockMetadata::decode(block::signatures(&sealed.metadata).ok()?.value).ok()?;
    if let Some(fields) = value.consenter_metadata.strip_prefix(MARK_1) {
        return Some((Slot(u64::from_be_bytes(*fields.first_chunk()?)), None));
    }
    if let Some(fields) = Resumable::decode(value.consenter_metadata.clone()).ok()?.mir.strip_prefix(MARK_3) {
        return Some((Slot(u64::from_be_bytes(*fields.first_chunk()?)), RESUMABLE));
    }
    let wrapped = Metadata::decode(value.consenter_metadata).ok()?.value;
    let fields = wrapped.strip_prefix(MARK_2)?;
    let (slot, epoch) = (u64::from_be_bytes(*fields.first_chunk()?), u64::from_be_bytes(*fields.last_chunk()?));
    Some((Slot(slot), Some(Epoch(epoch))))
}

pub(crate) fn slot_of(sealed: &Sealed) -> Option<Slot> {
    origin_of(sealed).map(|(slot, _)| slot)
}

/// Takes a block apart again, for a node that catches up. `None` unless it was made of shares here.
pub(crate) fn transfer(sealed: &Sealed) -> Option<(Transfer, Form, Option<Bytes>)> {
    let ((slot, form), annex) = (origin_of(sealed)?, Annex::of(sealed).filter(|annex| !annex.signers.is_empty())?);
    let signatures = block::signatures(&sealed.metadata).ok()?.signatures;
    let shares = annex.signers.into_iter().zip(signatures).map(|((node, endorsement), signed)| {
        let creator = SignatureHeader::decode(signed.signature_header).unwrap_or_default().creator;
        (node, Share { signature: signed.signature, creator, endorsement })
    });
    let kind = if sealed.is_config { Kind::Config } else { Kind::Ordinary };
    let summary = Summary::new(kind, sealed.ids.clone(), sealed.header.data_hash[..].try_into().ok()?, annex.size);
    Some((Transfer { slot, summary, shares: shares.collect() }, form, annex.config))
}

/// Genuine shares, each with its signer if that is an identity of the channel's.
type Verified = BTreeMap<NodeId, (Share, Option<Arc<Identity>>)>;

/// This node's share of a block, before the MSP key has signed it and after.
pub(crate) struct OwnShare {
    pub block: BlockId,
    pub form: Form,
    pub share: Share,
    /// The signed metadata.
    value: Bytes,
    message: Vec<u8>,
}

impl OwnShare {
    /// Blocks if the key is remote.
    pub fn signed(mut self, host: &dyn Host) -> Self {
        self.share.signature = host.sign(Key::Msp, &self.message);
        self
    }

    pub fn has_failed(&self) -> bool {
        self.share.signature.is_empty()
    }
}

/// A block that is gathering signatures.
pub(crate) struct Seal {
    pub id: BlockId,
    pub slot: Slot,
    pub summary: Summary,
    header: BlockHeader,
    last_config: u64,
    verified: BTreeMap<Form, Verified>,
    /// The form in which the seal is complete.
    complete: Option<Form>,
    /// This node's own shares. They are kept apart, since a complete seal takes no more.
    own: Vec<(Form, Share)>,
    /// The forms in which this node has signed, or is signing.
    begun: Vec<Form>,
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
        let id = BlockId { number, hash: block::header_hash(&header) };
        let (verified, complete, own, begun) = Default::default();
        Self { id, slot, summary, header, last_config, verified, complete, own, begun }
    }

    pub fn follows(&self, previous: BlockId) -> bool {
        self.header.previous_hash == previous.hash[..]
    }

    /// Whether a quorum has signed in one form, and a peer would accept their signatures.
    pub fn is_complete(&self) -> bool {
        self.complete.is_some()
    }

    /// Whether genuine shares have come in several forms, so that none may reach a quorum.
    pub fn is_split(&self) -> bool {
        !self.is_complete() && self.verified.len() > 1
    }

    /// Whether all of these nodes have signed in one form, and that is not enough.
    pub fn is_hopeless(&self, nodes: usize) -> bool {
        !self.is_complete() && self.verified.values().any(|shares| shares.len() == nodes)
    }

    /// Those who have signed in any form.
    pub fn signers(&self) -> BTreeSet<NodeId> {
        self.verified.values().flat_map(BTreeMap::keys).copied().collect()
    }

    pub fn own_shares(&self) -> &[(Form, Share)] {
        &self.own
    }

    pub fn forms_begun(&self) -> &[Form] {
        &self.begun
    }

    /// What to sign in this form, unless this node has begun to.
    pub fn begin_share(&mut self, era: &Era, me: NodeId, form: Form) -> Option<OwnShare> {
        if self.begun.contains(&form) {
            return None;
        }
        self.begun.push(form);
        let value = self.value(form);
        let mut share = Share { signature: Bytes::new(), creator: Bytes::new(), endorsement: Bytes::new() };
        if !is_identified(era) {
            share.creator = era.rules.host().identity();
            share.endorsement = era.keys.sign(&self.endorsed(&value));
        }
        Some(OwnShare { block: self.id, form, message: self.signed_bytes(era, me, &share, &value), share, value })
    }

    /// Takes what [`begin_share`](Self::begin_share) led to, unless that was for another seal of this block.
    pub fn finish_share(&mut self, era: &Era, me: NodeId, own: &OwnShare) {
        let is_held = self.own.iter().any(|(form, _)| *form == own.form);
        if own.block != self.id || own.value != self.value(own.form) || is_held {
            return;
        }
        if own.has_failed() {
            return self.begun.retain(|form| *form != own.form);
        }
        self.own.push((own.form, own.share.clone()));
        self.accept(era, me, own.form, own.share.clone());
    }

    /// Adds a share if it is genuine. Nothing is verified once the seal is complete.
    pub fn add(&mut self, era: &Era, node: NodeId, form: Form, share: Share) {
        let Some(consenter) = era.config().consenters().get(node.index()) else { return };
        let is_known = self.verified.get(&form).is_some_and(|shares| shares.contains_key(&node));
        if self.is_complete() || is_known || !share.is_of_sane_size() {
            return;
        }
        let (host, value) = (era.rules.host(), self.value(form));
        let signed = self.signed_bytes(era, node, &share, &value);
        let genuine = if is_identified(era) {
            share.endorsement.is_empty() && host.verify_vote(&consenter.vote_key, &signed, &share.signature)
        } else {
            era.keys.verify(node, &self.endorsed(&value), &share.endorsement)
                && signer(era, node, &share).is_some_and(|it| host.verify(&it, &signed, None, &share.signature))
        };
        if genuine {
            self.accept(era, node, form, share);
        } else {
            tracing::debug!(block = self.id.number, signer = consenter.id, "Refused a block signature: it is false");
        }
    }

    fn accept(&mut self, era: &Era, node: NodeId, form: Form, share: Share) {
        // The order of signatures can decide a policy, so a list that satisfies it is left as it is.
        if self.is_complete() {
            return;
        }
        let (identity, shares) = (signer(era, node, &share), self.verified.entry(form).or_default());
        shares.insert(node, (share, identity));
        if era.committee().is_some_and(|committee| shares.len() >= committee.quorum()) {
            let mut signers: Vec<Arc<Identity>> = Vec::new();
            for identity in shares.values().filter_map(|(_, identity)| identity.as_ref()) {
                if signers.iter().all(|earlier| earlier.id() != identity.id()) {
                    signers.push(identity.clone());
                }
            }
            let is_accepted = era.config().block_validation().is_some_and(|policy| policy.satisfied_by(&signers));
            self.complete = is_accepted.then_some(form);
        }
    }

    /// The block without its body, and its form. Call this once the seal is complete.
    pub fn sealed(&self, era: &Era, config: Option<Bytes>) -> (Sealed, Form) {
        let form = self.complete.flatten();
        let shares = || self.verified.get(&form).into_iter().flatten();
        let signatures = shares().map(|(&node, (share, _))| self.entry(era, node, share)).collect();
        let signers = shares().map(|(&node, (share, _))| (node, share.endorsement.clone())).collect();
        let sealed = Sealed {
            header: self.header.clone(),
            metadata: block::metadata(&Metadata { value: self.value(form), signatures }, self.last_config),
            ids: self.summary.ids().to_vec(),
            is_config: self.summary.kind() == Kind::Config,
            extra: Annex { size: self.summary.size(), signers, ..Annex::of_config(config) }.encode(),
        };
        (sealed, form)
    }

    /// The metadata that is signed.
    fn value(&self, form: Form) -> Bytes {
        let value = OrdererBlockMetadata {
            last_config: Some(LastConfig { index: self.last_config }),
            consenter_metadata: consenter_metadata(self.id.number, self.slot, &self.summary, form),
        };
        value.encode_to_vec().into()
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

    fn signed_bytes(&self, era: &Era, node: NodeId, share: &Share, value: &[u8]) -> Vec<u8> {
        block::signed_bytes(value, &self.entry(era, node, share), &self.header)
    }

    fn endorsed(&self, value: &[u8]) -> Vec<u8> {
        let digest: Digest = sha256_of_parts([&self.id.hash[..], value]);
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
