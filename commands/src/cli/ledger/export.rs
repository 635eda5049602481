//! `ledger export`: writes a stock orderer's ledger folder from a stopped node's.

use std::collections::HashMap;
use std::fs::{self, File};
use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};
use bytes::Bytes;
use channel_config::{ChannelConfig, Shape};
use fabric_protos::common::{Block, HeaderType};
use fabric_protos::{Digest, RawEnvelope};
use ledger::{Scan, stock};
use prost::Message;

use super::{Ledgers, Stopped, check_holds_only};
use crate::cli::output::{note, progress, say};
use crate::client::Verifier;

const STAGING: &str = "_partial";

const EXAMPLES: &str = "\
Put each channel in maintenance mode, stop all nodes, and export each. Start the stock orderer with DIR as its
FileLedger.Location, and with an empty Consensus.WALDir and SnapDir. Then end maintenance.

Examples:
  mir-orderer ledger export /var/hyperledger/production/orderer --to /var/hyperledger/production/stock";

/// Write a stopped node's ledger as a stock orderer's, to go back to that
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Export {
    #[command(flatten)]
    ledgers: Ledgers,
    /// The stock orderer's FileLedger.Location: empty, or an earlier export of other channels
    #[arg(long, value_name = "DIR")]
    to: PathBuf,
    /// Export although acknowledged transactions are in no block, and save them in DIR/unordered
    #[arg(long)]
    save_unordered: bool,
}

impl Export {
    /// Exports all channels or none, since a stock orderer that lacked one would not say so.
    pub fn run(self) -> anyhow::Result<()> {
        let channels = self.ledgers.channels()?;
        check_holds_only(&self.to, &["chains", "unordered", STAGING], "an export that no orderer has run on")?;
        let chains = self.to.join("chains");
        if let Some(taken) = channels.iter().map(|channel| chains.join(channel)).find(|folder| folder.exists()) {
            bail!("{} exists already; choose another folder", taken.display());
        }
        let staging = self.to.join(STAGING);
        _ = fs::remove_dir_all(&staging);
        fs::create_dir_all(&staging).with_context(|| format!("cannot create {}", staging.display()))?;
        let export = |channel: &String| self.export(channel, &staging.join(channel)).with_context(|| channel.clone());
        let exported = channels.iter().map(export).collect::<Result<Vec<_>, _>>().and_then(|heights| {
            publish(&staging, &chains, &channels).with_context(|| format!("cannot write {}", chains.display()))?;
            Ok(heights)
        });
        _ = fs::remove_dir_all(&staging);
        for (channel, height) in channels.iter().zip(exported?) {
            _ = say!("{channel}: exported {height} blocks");
        }
        note("Start the stock orderer on this folder, with an empty Consensus.WALDir and SnapDir");
        Ok(())
    }

    fn export(&self, channel: &str, folder: &Path) -> anyhow::Result<u64> {
        let stopped = Stopped::scan(&self.ledgers.location, channel)?;
        let scan = &stopped.scan;
        ensure!(scan.floor() == 0, "it is pruned below block {}, and a stock orderer needs every block", scan.floor());
        stopped.check_none_is_lost()?;
        self.check_is_onboarded(channel, scan.height())?;
        let config = resumable_config(scan)?;
        let mut unordered = chain::acknowledged(stopped.disk.clone())?;
        let (mut verifier, mut writer) = (Verifier::default(), stock::Writer::create(folder)?);
        for block in progress(&format!("{channel}: blocks"), scan.height()).wrap_iter(scan.blocks()) {
            let (sealed, body) = block?;
            let entries = body.map(|body| body.entries()).with_context(|| {
                let number = sealed.header.number;
                format!(
                    "block {number} lacks its transactions. Run the node with Mir.Backfill: always until it has all"
                )
            })?;
            verifier.check_stored(&sealed, Some(&entries))?;
            writer.add(&sealed.header, &entries, &sealed.metadata)?;
            sealed.ids.iter().for_each(|id| _ = unordered.remove(id));
        }
        unordered.retain(|_, envelope| !is_outdated(envelope, &config));
        self.account_for(channel, &unordered)?;
        writer.finish()?;
        Ok(scan.height())
    }

    fn check_is_onboarded(&self, channel: &str, height: u64) -> anyhow::Result<()> {
        let (origin, _) = location::origin::inspect(&location::directory(&self.ledgers.location, channel))?;
        let joined_at = Block::decode(origin.join_block)?.header.map_or(0, |header| header.number);
        ensure!(!origin.importing && joined_at < height, "it is incomplete: run the node until it has the whole chain");
        Ok(())
    }

    fn account_for(&self, channel: &str, unordered: &HashMap<Digest, Bytes>) -> anyhow::Result<()> {
        if unordered.is_empty() {
            return Ok(());
        }
        ensure!(
            self.save_unordered,
            "this node has acknowledged {} transactions that are in no block, and would be left behind. Start the nodes, \
             end maintenance, stop the clients, wait until `status` shows none pending, and begin again. Or pass \
             --save-unordered",
            unordered.len()
        );
        let folder = self.to.join("unordered").join(channel);
        let save = || {
            fs::create_dir_all(&folder)?;
            unordered.iter().try_for_each(|(id, envelope)| fs::write(folder.join(hex::encode(id) + ".tx"), envelope))
        };
        save().with_context(|| format!("cannot write to {}", folder.display()))?;
        note(format_args!("{channel}: {} envelopes in {} are still to be ordered", unordered.len(), folder.display()));
        Ok(())
    }
}

/// The config in force, if a stock orderer could go on under it.
fn resumable_config(scan: &Scan) -> anyhow::Result<ChannelConfig> {
    let (tip, last_config) = scan.tip()?.zip(scan.last_config()?).context("it has no blocks")?;
    let envelope = chain::config_of(&last_config).context("its last config block holds no config")?;
    let config = ChannelConfig::from_envelope(&RawEnvelope::parse(envelope)?)?;
    ensure!(
        chain::is_resumable(&tip, config.shape()),
        "a stock orderer could not resume on its last block. Once every consenter runs this release, put the channel in \
         maintenance mode, or if it is in that mode update its config once more; stop the node when it has that block"
    );
    ensure!(
        config.shape() == Shape::Bft || config.one_signature_validates_blocks(),
        "its BlockValidation policy needs several signatures, and stock Raft puts one on a block, so peers would refuse \
         its blocks. Set the policy to ANY Writers first, which maintenance mode allows"
    );
    Ok(config)
}

/// A config update that has lost to a rival would never have been ordered.
fn is_outdated(envelope: &Bytes, config: &ChannelConfig) -> bool {
    RawEnvelope::parse(envelope.clone()).is_ok_and(|envelope| {
        let is_update = envelope.open().is_ok_and(|it| it.channel_header.r#type == HeaderType::ConfigUpdate as i32);
        is_update && config.propose(&envelope).is_err()
    })
}

fn publish(staging: &Path, chains: &Path, channels: &[String]) -> std::io::Result<()> {
    fs::create_dir_all(chains)?;
    channels.iter().try_for_each(|channel| fs::rename(staging.join(channel), chains.join(channel)))?;
    chains.ancestors().take(2).try_for_each(|folder| File::open(folder)?.sync_all())
}
