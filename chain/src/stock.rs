//! Blocks that Mir did not order: a channel's genesis block, and the blocks of a stock orderer before a takeover.

use bytes::Bytes;
use channel_config::{ChannelConfig, ConfigError, Shape};
use fabric_protos::common::Block;
use fabric_protos::{Digest, Malformed, RawEnvelope, block, sha256};
use ledger::{Reader, Sealed};

use crate::era::BlockId;
use crate::seal::Annex;

#[derive(Debug, thiserror::Error)]
pub enum BadBlock {
    #[error(transparent)]
    Malformed(#[from] Malformed),
    #[error("block {found} stands where block {expected} belongs")]
    OutOfPlace { expected: u64, found: u64 },
    #[error("block {0} does not follow from the block before it")]
    BrokenLink(u64),
    #[error("the transactions of block {0} do not match its data hash")]
    WrongData(u64),
    #[error("the signatures of block {0} do not satisfy BlockValidation: {1}")]
    Unsigned(u64, String),
    #[error("block {0} should be a config block, and holds no config")]
    NoConfig(u64),
    #[error("a config does not load: {0}")]
    Config(#[from] ConfigError),
    #[error(transparent)]
    Ledger(#[from] ledger::Error),
}

/// A block that follows from the one before, and that a peer would accept.
pub(crate) struct Checked {
    pub id: BlockId,
    pub sealed: Sealed,
    pub body: Digest,
    pub envelopes: Vec<Bytes>,
    /// The config that it brings.
    pub config: Option<ChannelConfig>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Source {
    /// The stock orderer that this node replaces.
    OwnLedger,
    Elsewhere,
}

/// `after` is the block before and the config in force; `None` for a genesis block, whose signatures nobody checks.
pub(crate) fn check(
    block: Block,
    after: Option<(BlockId, &ChannelConfig)>,
    source: Source,
) -> Result<Checked, BadBlock> {
    let header = block.header.ok_or(Malformed::Missing("block header"))?;
    let metadata = block.metadata.ok_or(Malformed::Missing("block metadata"))?;
    let envelopes = block.data.map(|data| data.data).filter(|data| !data.is_empty()).ok_or(Malformed::EmptyBlock)?;
    let (number, expected) = (header.number, after.map_or(0, |(previous, _)| previous.number + 1));
    if number != expected {
        return Err(BadBlock::OutOfPlace { expected, found: number });
    }
    let body = block::data_hash(&envelopes);
    if header.data_hash != body[..] {
        return Err(BadBlock::WrongData(number));
    }
    let is_config = block::is_config(&envelopes);
    match after {
        None if !is_config => return Err(BadBlock::NoConfig(number)),
        None => {}
        Some((previous, _)) if header.previous_hash != previous.hash[..] => return Err(BadBlock::BrokenLink(number)),
        Some((_, config)) => match config.verify_block(&header, &metadata) {
            Ok(()) => {}
            // Each Raft node signs its own copy, also with an identity that is revoked by then.
            Err(cause) if source == Source::OwnLedger && config.shape() == Shape::Raft => {
                tracing::warn!(block = number, %cause, "This node's own signature is bad, so peers need another's copy");
            }
            Err(cause) => return Err(BadBlock::Unsigned(number, cause.to_string())),
        },
    }
    let mut requests =
        envelopes.iter().map(|bytes| RawEnvelope::parse(bytes.clone())).collect::<Result<Vec<_>, _>>()?;
    let mut config = None;
    if let Some(wrapper) = requests.pop_if(|_| is_config) {
        config = Some(ChannelConfig::from_envelope(&wrapper)?);
        requests.extend(channel_config::last_update(&wrapper.open()?.data)?);
    }
    let ids = requests.iter().map(|request| sha256(request.payload())).collect();
    let id = BlockId { number, hash: block::header_hash(&header) };
    let extra = Annex::of_config(envelopes.first().filter(|_| is_config).cloned()).encode();
    Ok(Checked { id, sealed: Sealed { header, metadata, ids, is_config, extra }, body, envelopes, config })
}

pub(crate) fn load_config(envelope: &Bytes) -> Result<ChannelConfig, BadBlock> {
    Ok(ChannelConfig::from_envelope(&RawEnvelope::parse(envelope.clone())?)?)
}

/// A block of the ledger that must be there, without its ids.
pub(crate) fn head(ledger: &Reader, number: u64) -> Result<(BlockId, Sealed), BadBlock> {
    let sealed = ledger.head(number)?.ok_or(Malformed::Missing("block that the ledger lists"))?;
    Ok((BlockId { number, hash: block::header_hash(&sealed.header) }, sealed))
}

/// The ledger's last config block, and its config.
pub(crate) fn last_config(ledger: &Reader) -> Result<(u64, ChannelConfig), BadBlock> {
    let number = ledger.config_blocks()?.last().copied().unwrap_or(0);
    Ok((number, config_at(ledger, number)?))
}

pub(crate) fn config_at(ledger: &Reader, number: u64) -> Result<ChannelConfig, BadBlock> {
    let envelope = Annex::of(&head(ledger, number)?.1).and_then(|annex| annex.config);
    load_config(&envelope.ok_or(BadBlock::NoConfig(number))?)
}

/// Verifies a stock orderer's chain block by block, under the config of each block's time.
pub struct Importer {
    tip: Option<(BlockId, ChannelConfig)>,
}

impl Importer {
    /// Goes on from the ledger's last block.
    pub fn resume(ledger: &Reader) -> Result<Self, BadBlock> {
        let Some(last) = ledger.height().checked_sub(1) else { return Ok(Self { tip: None }) };
        Ok(Self { tip: Some((head(ledger, last)?.0, last_config(ledger)?.1)) })
    }

    /// Checks the next block, and returns what to write: the block, its data hash and its body.
    pub fn check(&mut self, block: Block) -> Result<(Sealed, Digest, Vec<Bytes>), BadBlock> {
        let checked = check(block, self.tip.as_ref().map(|(id, config)| (*id, config)), Source::OwnLedger)?;
        if checked.config.as_ref().is_some_and(ChannelConfig::is_system_channel) {
            return Err(ConfigError::SystemChannel.into());
        }
        let config = checked.config.or_else(|| self.tip.take().map(|(_, config)| config));
        self.tip = config.map(|config| (checked.id, config));
        Ok((checked.sealed, checked.body, checked.envelopes))
    }
}
