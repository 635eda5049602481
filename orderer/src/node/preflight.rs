//! What a start in place of a stock orderer would find. It only reads, so the stock orderer may be running.

use std::path::Path;

use anyhow::{Context, Result, bail};
use chain::{ImportSource, Importer, Key};
use channel_config::{ChannelConfig, Consenter, Shape, quorum};
use fabric_protos::common::Block;
use ledger::stock;
use rustix::fs::{Access, access, statvfs};

use super::{expiry, identity};
use crate::channel::{advice, unix_time};
use crate::keyring::Keyring;
use crate::settings::Settings;

pub enum Finding {
    /// The node would not start, or a channel would not run.
    Blocks(String),
    /// Something would work differently.
    Changes(String),
    Fine(String),
}

/// `progress` is told a channel's name, the bytes of it that have been verified, and the bytes in all.
pub fn preflight(mut tell: impl FnMut(Finding), mut progress: impl FnMut(&str, u64, u64)) {
    let settings = match Settings::load() {
        Ok(settings) => settings,
        Err(cause) => return tell(Finding::Blocks(format!("{cause:#}"))),
    };
    tell(Finding::Fine(format!("the settings in {} are read", settings.file.display())));
    settings.warnings.iter().for_each(|warning| tell(Finding::Changes(warning.clone())));
    let keyring = identity::load(&settings).inspect_err(|cause| tell(Finding::Blocks(format!("{cause:#}")))).ok();
    if let Some(keyring) = &keyring {
        check_certificates(&settings, keyring, &mut tell);
    }
    let location = &settings.file_ledger.location;
    let channels = check_location(location, &mut tell).unwrap_or_else(|cause| {
        tell(Finding::Blocks(format!("{cause:#}")));
        Vec::new()
    });
    for name in channels {
        match verify(location, &name, |done, total| progress(&name, done, total)) {
            Err(cause) => tell(Finding::Blocks(format!("{name}: {cause:#}"))),
            Ok((height, config)) => {
                tell(Finding::Fine(format!("{name}: its {height} blocks verify")));
                let own = keyring.as_ref().and_then(|keyring| keyring.host().for_config(&config));
                let standing = own.map(|own| standing(&config, &*own));
                for finding in standing.into_iter().chain(judge(&config)) {
                    tell(finding.about(&name));
                }
            }
        }
    }
}

impl Finding {
    fn about(mut self, channel: &str) -> Self {
        let (Self::Blocks(text) | Self::Changes(text) | Self::Fine(text)) = &mut self;
        text.insert_str(0, &format!("{channel}: "));
        self
    }
}

fn check_certificates(settings: &Settings, keyring: &Keyring, tell: &mut impl FnMut(Finding)) {
    let (general, now) = (&settings.general, unix_time().as_secs().cast_signed());
    for certificate in identity::certificates(settings, keyring) {
        let threshold = general.cluster.cert_expiration_warning_threshold;
        match expiry::refuse_expired(std::slice::from_ref(&certificate), now) {
            Err(cause) if !general.authentication.no_expiration_checks => tell(Finding::Blocks(cause.to_string())),
            _ => {
                expiry::concern(&certificate, threshold, now).into_iter().for_each(|it| tell(Finding::Changes(it.text)))
            }
        }
    }
}

/// Gives the channels that a start would take over.
fn check_location(location: &Path, tell: &mut impl FnMut(Finding)) -> Result<Vec<String>> {
    let about = format!("FileLedger.Location ({})", location.display());
    let (mut channels, mut bytes) = (Vec::new(), 0);
    for name in stock::channels(location)?.into_iter().chain(stock::pending_joins(location)?) {
        if !channels.contains(&name) && !location::is_stock_removed(location, &name)? {
            if !location::directory(location, &name).exists() {
                bytes += stock::Blocks::open(location, &name, 0)?.total_bytes();
            }
            channels.push(name);
        }
    }
    if channels.is_empty() {
        bail!("{about} holds no stock orderer's channel. Run this with the stock node's own settings and variables");
    }
    if let Err(cause) = access(location, Access::WRITE_OK) {
        tell(Finding::Blocks(format!("this user cannot write to {about}: {cause}")));
    }
    let disk = statvfs(location).with_context(|| format!("cannot measure the disk of {about}"))?;
    let (free, needed) = (disk.f_bavail.saturating_mul(disk.f_frsize) >> 20, bytes.div_ceil(1 << 20));
    let text = format!("the import copies about {needed} MB, and the disk has {free} MB free");
    tell(if needed + needed / 10 < free { Finding::Fine(text) } else { Finding::Blocks(text) });
    Ok(channels)
}

/// Checks the chain as the import would, and gives its height and the config that the node would run under.
fn verify(location: &Path, name: &str, mut progress: impl FnMut(u64, u64)) -> Result<(u64, ChannelConfig)> {
    let (mut importer, mut blocks) = (Importer::new(ImportSource::OwnLedger), stock::Blocks::open(location, name, 0)?);
    while let Some(block) = blocks.next().transpose()? {
        let number = blocks.next_number() - 1;
        importer.check(block, 0).with_context(|| format!("block {number} cannot be imported"))?;
        progress(blocks.done_bytes(), blocks.total_bytes());
    }
    let height = blocks.next_number();
    let is_ahead = |block: &Block| block.header.as_ref().is_some_and(|header| header.number >= height);
    let config = match stock::join_block(location, name).ok().filter(is_ahead) {
        Some(block) => ChannelConfig::from_join_block(&block)?,
        None => importer.into_config().context("it has no blocks")?,
    };
    config.check_consenters()?;
    Ok((height, config))
}

fn standing(config: &ChannelConfig, own: &dyn chain::Host) -> Finding {
    let is_lone_raft = config.shape() == Shape::Raft && config.consenters().len() == 1;
    let roles = [Key::Msp, Key::Tls].into_iter().chain(is_lone_raft.then_some(Key::TlsServer));
    let find = |is_own: &dyn Fn(&Consenter) -> bool| config.consenters().iter().find(|it| is_own(it));
    if let Some(me) = find(&|it| roles.clone().any(|role| it.vote_key == *own.public_key(role))) {
        return match config.msps().identity(&own.identity()).map(|identity| identity.validity().is_ok()) {
            Ok(true) => Finding::Fine(format!("this node is consenter {}", me.id)),
            _ => Finding::Blocks("it does not accept this node's identity: check General.LocalMSPID and its CA".into()),
        };
    }
    match find(&|it| it.server_tls_key == *own.public_key(Key::TlsServer)) {
        Some(twin) => Finding::Blocks(format!(
            "consenter {} has this node's server certificate, but the config lists another key for its votes: the \
             client certificate's on etcdraft, or the identity's on BFT. Update the config first",
            twin.id
        )),
        None => Finding::Changes("this node is no consenter, and will follow the channel".into()),
    }
}

fn judge(config: &ChannelConfig) -> Vec<Finding> {
    let nodes = config.consenters().len();
    let mut changes = advice::on_trust(config);
    if nodes > 1 {
        changes.push(format!(
            "Mir and the stock orderer do not order together. Swap all {nodes} consenters: ordering resumes when each \
             has started, and then needs {} of them",
            quorum(nodes)
        ));
    }
    changes.into_iter().map(Finding::Changes).collect()
}
