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

use anyhow::{Context, ensure};
use bytes::Bytes;
use channel_config::ChannelConfig;
use channel_config::author::{Draft, Pending};

pub use self::endpoints::OldEndpoint;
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
