//! Blocks that come whole, in Fabric's own form: a genesis block, and those of a stock orderer's or a peer's ledger.

use bytes::Bytes;
use channel_config::{ChannelConfig, ConfigError, Shape};
use fabric_protos::common::{Block, BlockMetadataIndex};
use fabric_protos::{Digest, Malformed, RawEnvelope, block, sha256};
use ledger::{Reader, Sealed};

use crate::era::BlockId;
use crate::seal::{Annex, RESUMABLE, origin_of, slot_of};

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
pub enum Source {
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
    let mut metadata = block.metadata.ok_or(Malformed::Missing("block metadata"))?;
    for added_by_a_peer in [BlockMetadataIndex::TransactionsFilter, BlockMetadataIndex::CommitHash] {
        metadata.metadata.get_mut(added_by_a_peer as usize).into_iter().for_each(Bytes::clear);
    }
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

/// The block that began the era which follows block `number`: the last config block, or a stock orderer's last block.
pub(crate) fn era_origin(ledger: &Reader, number: u64) -> Result<BlockId, BadBlock> {
    let config = ledger.config_blocks()?.into_iter().rfind(|&config| config <= number).unwrap_or(0);
    let is_mirs = |number| head(ledger, number).map(|(_, sealed)| is_mirs(&sealed));
    let (mut origin, mut newest) = (config.max(ledger.floor()), number);
    if origin > config && is_mirs(origin)? {
        let noted = postcard::from_bytes::<BlockId>(&ledger.floor_note()?).ok().filter(|noted| noted.number > config);
        return noted.map_or_else(|| Ok(head(ledger, config)?.0), Ok);
    }
    // Under one config, a stock orderer's blocks all come before Mir's.
    while origin < newest {
        let middle = newest - (newest - origin) / 2;
        if is_mirs(middle)? { newest = middle - 1 } else { origin = middle }
    }
    Ok(head(ledger, origin)?.0)
}

pub(crate) fn config_at(ledger: &Reader, number: u64) -> Result<ChannelConfig, BadBlock> {
    load_config(&config_of(&head(ledger, number)?.1).ok_or(BadBlock::NoConfig(number))?)
}

/// Verifies a chain in Fabric's own form block by block, under the config of each block's time.
pub struct Importer {
    tip: Option<(BlockId, ChannelConfig)>,
    source: Source,
}

impl Importer {
    /// Begins at the genesis block.
    pub fn new(source: Source) -> Self {
        Self { tip: None, source }
    }

    /// Goes on from the ledger's last block.
    pub fn resume(ledger: &Reader, source: Source) -> Result<Self, BadBlock> {
        let Some(last) = ledger.height().checked_sub(1) else { return Ok(Self::new(source)) };
        Ok(Self { tip: Some((head(ledger, last)?.0, last_config(ledger)?.1)), source })
    }

    /// The config after the last block so far.
    pub fn config(&self) -> Option<&ChannelConfig> {
        self.tip.as_ref().map(|(_, config)| config)
    }

    pub fn into_config(self) -> Option<ChannelConfig> {
        self.tip.map(|(_, config)| config)
    }

    /// Checks the next block, and returns what to write: the block, its data hash and its body.
    pub fn check(&mut self, block: Block, unix_time: i64) -> Result<(Sealed, Digest, Vec<Bytes>), BadBlock> {
        let mut checked = check(block, self.tip.as_ref().map(|(id, config)| (*id, config)), self.source)?;
        if checked.config.as_ref().is_some_and(ChannelConfig::is_system_channel) {
            return Err(ConfigError::SystemChannel.into());
        }
        let config = checked.config.or_else(|| self.tip.take().map(|(_, config)| config));
        self.tip = config.map(|config| (checked.id, config));
        Annex::stamp(&mut checked.sealed, unix_time);
        Ok((checked.sealed, checked.body, checked.envelopes))
    }
}

/// A config block's transaction, which is kept with the block as well as in its body.
pub fn config_of(block: &Sealed) -> Option<Bytes> {
    Annex::of(block)?.config
}

/// Whether Mir ordered this block.
pub fn is_mirs(block: &Sealed) -> bool {
    slot_of(block).is_some()
}

/// Whether a stock orderer with no log of its own can carry on from a ledger that ends in this block.
pub fn is_resumable(block: &Sealed, shape: Shape) -> bool {
    match origin_of(block) {
        Some((_, form)) => form == RESUMABLE,
        // On a block of its own, Raft takes itself for a newcomer, and waits for a leader that never comes.
        None => shape == Shape::Bft || block.header.number == 0,
    }
}
