//! Config blocks and update files, in the forms that Fabric's tools read and write.

use std::path::Path;

use anyhow::{Context, bail, ensure};
use bytes::Bytes;
use channel_config::ChannelConfig;
use channel_config::author::{Pending, Stamp};
use fabric_protos::common::Block;
use fabric_protos::{RawEnvelope, block};
use prost::Message;

use crate::client::random;
use crate::input;

/// A config block holds a config and the update that made it.
const MAX_FILE_BYTES: usize = 4 * channel_config::MAX_CONFIG_BYTES;

/// A config, with its block.
pub struct Snapshot {
    pub number: u64,
    pub block: Block,
    pub config: ChannelConfig,
    envelope: RawEnvelope,
}

impl Snapshot {
    pub fn of(block: Block) -> anyhow::Result<Self> {
        let header = block.header.as_ref().context("the block has no header")?;
        let (number, entries) = (header.number, block.data.as_ref().map_or(&[][..], |data| &data.data));
        let ([entry], true) = (entries, block::is_config(entries)) else { bail!("block {number} is no config block") };
        ensure!(header.data_hash == block::data_hash(entries)[..], "block {number} does not match its data hash");
        let envelope = RawEnvelope::parse(entry.clone())?;
        let config =
            ChannelConfig::from_envelope(&envelope).with_context(|| format!("block {number} does not load"))?;
        Ok(Self { number, block, config, envelope })
    }

    /// Whether this is the config that `update` made.
    pub fn comes_from(&self, update: &Pending) -> bool {
        let last = || Pending::open(&channel_config::last_update(&self.envelope.open().ok()?.data).ok()??).ok();
        last().is_some_and(|last| last.update_bytes() == update.update_bytes())
    }
}

/// What a file turns out to hold.
pub enum Document {
    Config(Box<Snapshot>),
    Update(Pending),
}

impl Document {
    pub fn read(file: &Path) -> anyhow::Result<Self> {
        let bytes = input::read(file, MAX_FILE_BYTES)?;
        Self::parse(bytes.into()).with_context(|| format!("cannot use {}", file.display()))
    }

    fn parse(bytes: Bytes) -> anyhow::Result<Self> {
        ensure!(!bytes.is_empty(), "it is empty");
        if let Some(envelope) = RawEnvelope::parse(bytes.clone()).ok().filter(|envelope| envelope.open().is_ok()) {
            return Ok(Self::Update(Pending::open(&envelope)?));
        }
        if let Some(block) = Block::decode(bytes.clone()).ok().filter(|it| it.header.is_some() && it.data.is_some()) {
            return Ok(Self::Config(Snapshot::of(block)?.into()));
        }
        Pending::bare(&bytes).map(Self::Update).context("it is neither a block nor a config update, or is cut short")
    }

    pub fn read_config(file: &Path) -> anyhow::Result<Snapshot> {
        match Self::read(file)? {
            Self::Config(snapshot) => Ok(*snapshot),
            Self::Update(_) => bail!("{} is an update, not a config block; `config diff` shows it", file.display()),
        }
    }

    pub fn read_update(file: &Path) -> anyhow::Result<Pending> {
        match Self::read(file)? {
            Self::Update(update) => Ok(update),
            Self::Config(_) => bail!("{} is a config block, not an update", file.display()),
        }
    }
}

pub fn stamp() -> Stamp {
    Stamp { nonce: random(), unix_time: time::OffsetDateTime::now_utc().unix_timestamp() }
}
