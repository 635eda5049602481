//! The changes that the commands make, each with all that must change with it and nothing more: an element that is
//! written needs the signatures of whoever governs it.
//!
//! - `consenters`: adding, removing and replacing a node; `endpoints` and `block_validation` follow it.
//! - `organizations`: the Orderer group's members, and revocation lists.
//! - `migration`: the steps from `etcdraft` to `BFT`.

mod block_validation;
mod consenters;
mod endpoints;
mod migration;
mod organizations;

use std::path::Path;

use anyhow::{Context, bail, ensure};
use bytes::Bytes;
use channel_config::ChannelConfig;
use channel_config::author::{Draft, Pending};
use fabric_protos::RawEnvelope;
use fabric_protos::orderer::BatchSize;

pub use self::endpoints::OldEndpoint;
use super::describe::risks;
use crate::input;

/// An update in the making.
pub struct Edit<'a> {
    pub config: &'a ChannelConfig,
    pub draft: Draft,
    /// What the operator should know, or do next.
    pub advice: Vec<String>,
}

impl<'a> Edit<'a> {
    pub fn of(config: &'a ChannelConfig) -> Self {
        Self { config, draft: Draft::of(config), advice: Vec::new() }
    }

    pub fn update(&self) -> anyhow::Result<Pending> {
        let update = self.draft.update();
        ensure!(update.write_set.is_some(), "the channel is like that already, so there is nothing to update");
        Ok(Pending::new(&update))
    }

    /// Refuses to lower the limit on transactions so far that no update could raise it again.
    pub fn set_batch_size(&mut self, size: BatchSize) -> anyhow::Result<()> {
        self.draft.set_batch_size(size);
        match risks::lack_of_room(&self.so_far()?) {
            Some(cause) if size.absolute_max_bytes < self.config.batch_size().absolute_max_bytes => bail!(cause),
            _ => Ok(()),
        }
    }

    /// The config with the edits so far, such as a new organization.
    fn so_far(&self) -> anyhow::Result<ChannelConfig> {
        let entries = self.draft.genesis_block(Default::default()).data.unwrap_or_default().data;
        Ok(ChannelConfig::from_envelope(&RawEnvelope::parse(entries.concat().into())?)?)
    }

    fn advise(&mut self, text: impl ToString) {
        self.advice.push(text.to_string());
    }
}

/// The first certificate of a file, and nothing else: the same file may hold a private key.
pub fn read_certificate(file: &Path) -> anyhow::Result<Bytes> {
    let chain = msp::certificates(&input::read(file, input::MAX_TEXT_BYTES)?);
    Ok(to_pem("CERTIFICATE", &chain.with_context(|| format!("cannot use {}", file.display()))?[0]))
}

/// As Go writes it.
fn to_pem(label: &str, der: &[u8]) -> Bytes {
    let style = pem::EncodeConfig::new().set_line_ending(pem::LineEnding::LF);
    pem::encode_config(&pem::Pem::new(label, der), style).into()
}
