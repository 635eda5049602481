//! The one chain that all nodes must write.

use std::collections::BTreeSet;

use bytes::Bytes;
use channel_config::ChannelConfig;
use fabric_protos::common::{BlockHeader, IdentifierHeader, MetadataSignature, SignatureHeader};
use fabric_protos::{Digest, RawEnvelope, block};
use ledger::{Body, Sealed};
use prost::Message;

use super::{Oracle, quorum, votes};
use crate::cast::{self, id_of};
use crate::{Feat, Time};

/// A block, as the first node to write it had it.
pub(crate) struct Known {
    pub hash: Digest,
    pub body: Digest,
    pub ids: Vec<Digest>,
    pub at: Time,
    /// The sequence number of the config in force after it, and the block that brought that config.
    pub sequence: usize,
    pub last_config: u64,
    /// The body, once one node's has been checked.
    contents: Option<Bytes>,
}

impl Known {
    /// The body's size, once it has been read.
    pub fn bytes(&self) -> u64 {
        self.contents.as_ref().map_or(0, |contents| contents.len() as u64)
    }

    pub fn genesis(header: &BlockHeader) -> Self {
        let (hash, body) = (block::header_hash(header), header.data_hash[..].try_into().unwrap_or_default());
        Self { hash, body, ids: Vec::new(), at: Time::ZERO, sequence: 0, last_config: 0, contents: None }
    }
}

impl Oracle {
    pub fn see_block(&mut self, now: Time, node: usize, sealed: Sealed) {
        let number = sealed.header.number;
        if number as usize == self.blocks.len() {
            self.extend(now, &sealed);
        }
        let known = &self.blocks[number as usize];
        let is_same = known.hash == block::header_hash(&sealed.header) && known.ids == sealed.ids;
        assert!(is_same, "P2, agreement: n{node} has another block {number}");
        let last_config = block::last_config(&sealed.metadata);
        assert!(last_config == Ok(known.last_config), "a block names the wrong config: block {number} on n{node}");
        if let Some(previous) = number.checked_sub(1) {
            let config = &self.configs[self.blocks[previous as usize].sequence];
            assert!(is_sealed(&sealed, config), "a block lacks a quorum of signatures: block {number} on n{node}");
        }
    }

    fn extend(&mut self, now: Time, sealed: &Sealed) {
        let (number, previous) = (sealed.header.number, &self.blocks[self.blocks.len() - 1]);
        assert!(sealed.header.previous_hash == previous.hash[..], "P2, agreement: block {number} is of a fork");
        let (config, count) = (&self.configs[previous.sequence], sealed.ids.len());
        let most = if sealed.is_config { 1 } else { config.batch_size().max_message_count as usize };
        assert!((1..=most).contains(&count), "a block breaks BatchSize: block {number} has {count} transactions");
        sealed.ids.iter().for_each(|id| self.requests.order(id, number, sealed.is_config, config));
        let known = Known {
            ids: sealed.ids.clone(),
            at: now,
            sequence: previous.sequence + usize::from(sealed.is_config),
            last_config: if sealed.is_config { number } else { previous.last_config },
            ..Known::genesis(&sealed.header)
        };
        if sealed.is_config {
            self.eras.insert(known.hash, votes::Era::new(known.sequence));
        }
        self.blocks.push(known);
        self.check_vouched(number);
        self.reached[Feat::Blocks] += 1;
        self.reached[Feat::Transactions] += count as u64;
    }

    pub fn see_body(&mut self, number: u64, body: Body) {
        let known = &self.blocks[number as usize];
        if let Some(contents) = &known.contents {
            return assert!(contents == body.encoded(), "P2, agreement: nodes serve different blocks {number}");
        }
        let entries = body.entries();
        let is_whole = block::data_hash(&entries) == known.body && block::check_data(&entries).is_ok();
        assert!(is_whole, "a node serves a wrong body: block {number}");
        if number > 0 {
            let config = &self.configs[self.blocks[number as usize - 1].sequence];
            let ids: Option<Vec<_>> =
                entries.iter().map(|it| request_in(it, known.last_config == number, config)).collect();
            assert!(ids.as_ref() == Some(&known.ids), "P1, validity: block {number} is not what its clients signed");
            let bytes: usize = entries.iter().map(Bytes::len).sum();
            let fits = entries.len() == 1 || bytes <= config.batch_size().preferred_max_bytes as usize;
            assert!(fits, "a block breaks BatchSize: block {number} has {bytes} bytes");
        }
        self.blocks[number as usize].contents = Some(body.encoded().clone());
    }
}

/// The id of a block's entry, if its creator signed it and, for a config, if a peer would compute the same.
fn request_in(entry: &Bytes, is_config: bool, config: &ChannelConfig) -> Option<Digest> {
    let envelope = RawEnvelope::parse(entry.clone()).ok()?;
    let opened = envelope.open().ok()?;
    let creator = config.msps().identity(&opened.signer().ok()?.creator).ok()?;
    if !cast::verify(creator.public_key()?, envelope.payload(), envelope.signature()) {
        return None;
    }
    Some(id_of(&if is_config { config.verify(&opened.data).ok()?.last_update } else { envelope }))
}

/// As a peer judges a block, and with a quorum whatever the policy says.
fn is_sealed(sealed: &Sealed, config: &ChannelConfig) -> bool {
    let Ok(metadata) = block::signatures(&sealed.metadata) else { return false };
    let signer = |signature: &MetadataSignature| {
        let identity = if signature.signature_header.is_empty() {
            let id = IdentifierHeader::decode(signature.identifier_header.clone()).ok()?.identifier;
            config.consenters().iter().find(|consenter| consenter.id == id)?.identity.clone()?
        } else {
            SignatureHeader::decode(signature.signature_header.clone()).ok()?.creator
        };
        let identity = config.msps().identity(&identity).ok()?;
        let signed = block::signed_bytes(&metadata.value, signature, &sealed.header);
        cast::verify(identity.public_key()?, &signed, &signature.signature).then_some(identity)
    };
    let mut distinct = BTreeSet::new();
    let signers: Vec<_> = metadata.signatures.iter().filter_map(signer).filter(|it| distinct.insert(it.id())).collect();
    signers.len() >= quorum(config.consenters().len())
        && config.block_validation().is_some_and(|policy| policy.satisfied_by(&signers))
}
