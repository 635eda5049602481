//! What a node that has pruned blocks tells one that lacks them, and how that one checks it.
//!
//! A *landmark* is a block that is taken without the blocks before it: each config block, and then the one to go on
//! from. Its signatures must satisfy the config before it, but its place in the chain rests on f+1 witnesses.

use bytes::Bytes;
use channel_config::ChannelConfig;
use fabric_protos::common::{Block, BlockData};
use fabric_protos::{Digest, block, sha256_of_parts};
use ledger::{Reader, Sealed};
use mir::{Refused, require};
use prost::Message as _;

use crate::era::{BlockId, Era};
use crate::message::{Message, Question};
use crate::seal::{Annex, is_of_sane_size, slot_of};
use crate::stock::{self, BadBlock};
use crate::store::encode;

/// One megabyte.
pub(crate) const PAGE_IDS: usize = 1 << 15;

pub(crate) fn answer(ledger: &Reader, question: Question) -> Message {
    let found = match question {
        Question::Landmark { after_config, target } => read(ledger, after_config, target),
        Question::Ids { end, .. } if end > ledger.height() => Ok((None, Vec::new())),
        Question::Ids { end, wanted } => {
            let ids = ledger.ids_before(end, PAGE_IDS.min(wanted as usize));
            ids.map(|ids| (None, vec![ids.encode()])).map_err(BadBlock::from)
        }
    };
    let (origin, parts) =
        found.inspect_err(|cause| tracing::debug!(%cause, "Cannot answer {question:?}")).unwrap_or_default();
    Message::Answer { question, origin, parts }
}

fn read(ledger: &Reader, after_config: u64, target: u64) -> Result<(Option<BlockId>, Vec<Bytes>), BadBlock> {
    let number =
        ledger.config_blocks()?.into_iter().find(|&config| config > after_config).unwrap_or(target).min(target);
    let Some(sealed) = ledger.sealed(number)? else { return Ok((None, Vec::new())) };
    let data = stock::config_of(&sealed).map(|config| BlockData { data: vec![config] });
    let origin = if sealed.is_config { stock::head(ledger, number)?.0 } else { stock::era_origin(ledger, number)? };
    let block = Block { header: Some(sealed.header), data, metadata: Some(sealed.metadata) };
    Ok((Some(origin), vec![block.encode_to_vec().into(), sealed.ids.concat().into()]))
}

pub(crate) struct Landmark {
    pub id: BlockId,
    /// The block that began the era which follows it.
    pub origin: BlockId,
    pub sealed: Sealed,
    /// A config block's data hash, transaction and config.
    pub config: Option<(Digest, Bytes, ChannelConfig)>,
}

impl Landmark {
    /// `era` is the one that the asking node is in.
    pub fn check(era: &Era, target: u64, origin: Option<BlockId>, parts: &[Bytes]) -> Result<Self, Refused> {
        let (Some(origin), [block, ids]) = (origin, parts) else { return Err("the sender has no such block") };
        let Ok(Block { header: Some(header), data, metadata: Some(metadata) }) = Block::decode(block.clone()) else {
            return Err("the block does not parse");
        };
        require(is_of_sane_size(&metadata, era.config()), "the block's metadata is padded")?;
        let verify = |signer: &_, message: &_, signature: &_| era.rules.host().verify(signer, message, None, signature);
        require(era.config().is_sealed(&header, &metadata, verify), "the block's signatures do not verify")?;
        let id = BlockId { number: header.number, hash: block::header_hash(&header) };
        let config = match data.map(|data| data.data).as_deref() {
            Some(data @ [envelope]) => {
                let (body, config) =
                    (block::data_hash(data), stock::load_config(envelope).or(Err("the config does not load"))?);
                require(header.data_hash == body[..] && id.number <= target, "the config is not of a block asked for")?;
                require(config.sequence() == era.config().sequence() + 1, "the config is not the next one")?;
                Some((body, envelope.clone(), config))
            }
            _ => {
                let is_of_era = block::last_config(&metadata) == Ok(era.last_config);
                require(id.number == target && is_of_era, "the block is not the one asked for")?;
                None
            }
        };
        let extra = Annex::of_config(config.as_ref().map(|(_, envelope, _)| envelope.clone())).encode();
        let sealed = Sealed { header, metadata, ids: ids.as_chunks().0.to_vec(), is_config: config.is_some(), extra };
        Ok(Self { id, origin, sealed, config })
    }

    /// All that witnesses must agree on. Their sets of signatures may differ.
    pub fn digest(&self) -> Digest {
        sha256_of_parts([
            &encode(&(self.id, self.origin, slot_of(&self.sealed), self.sealed.is_config))[..],
            self.sealed.ids.as_flattened(),
        ])
    }
}
