//! `ledger backup`: copies a node's ledger while the node runs.

use std::path::{Path, PathBuf};

use anyhow::{bail, ensure};
use indicatif::DecimalBytes;
use location::{Layout, origin};

use super::{Ledgers, check_holds_only, entries};
use crate::cli::output::{note, progress, say};

const EXAMPLES: &str = "\
DIR is empty or holds an earlier copy, and then only what is new is copied. To restore, stop the node and put the copy
in place of its FileLedger.Location. The copy has no vote log, so the node cannot contradict a vote that it cast later.

Examples:
  mir-orderer ledger backup /var/hyperledger/production/orderer --to /backups/orderer1";

/// Copy a node's ledger consistently, whether or not the node is running
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Backup {
    #[command(flatten)]
    ledgers: Ledgers,
    /// Where the copy goes
    #[arg(long, value_name = "DIR")]
    to: PathBuf,
}

impl Backup {
    pub fn run(self) -> anyhow::Result<()> {
        let (channels, source) = (self.ledgers.channels()?, &self.ledgers.location);
        check_target(source, &self.to)?;
        let target = Layout::open(&self.to)?;
        let mut failed = 0;
        for channel in &channels {
            match copy(&location::directory(source, channel), &target, channel) {
                Ok(bytes) => _ = say!("{channel}: copied {}", DecimalBytes(bytes)),
                Err(cause) => {
                    note(format_args!("{channel}: {cause:#}"));
                    failed += 1;
                }
            }
        }
        for gone in &target.channels()? - &location::channels(source)? {
            note(format_args!("{gone}: the node no longer has this channel, and its earlier copy is left as it is"));
        }
        ensure!(
            failed == 0,
            "{failed} of {} channels were not copied; their earlier copies are unharmed",
            channels.len()
        );
        Ok(())
    }
}

fn check_target(source: &Path, target: &Path) -> anyhow::Result<()> {
    check_holds_only(target, &["mir"], "an earlier copy")?;
    let existing = std::path::absolute(target)?.ancestors().find_map(|folder| folder.canonicalize().ok());
    let is_inside = existing.is_some_and(|it| source.join("mir").canonicalize().is_ok_and(|own| it.starts_with(own)));
    ensure!(!is_inside, "{} is inside the ledger; choose another folder", target.display());
    for channel in location::channels(target)? {
        // Newer blocks beside an old vote log would be no safe copy, and the folder may be a node's own.
        let names = entries(&location::directory(target, &channel))?;
        if names.iter().any(|name| name.starts_with(chain::VOTE_JOURNAL) || name == "catalog") {
            bail!("a node has run on {}, so it is no mere copy; choose another folder", target.display());
        }
    }
    Ok(())
}

fn copy(source: &Path, target: &Layout, channel: &str) -> anyhow::Result<u64> {
    let (record, _) = origin::inspect(source)?;
    ensure!(!record.importing, "the node is still importing the stock orderer's files");
    let bar = progress(&format!("{channel}: bytes"), 0);
    let back_up = |folder: &Path| {
        let copied = ledger::back_up(source, folder, &[chain::INTAKE_JOURNAL], |done, total| {
            bar.set_length(total);
            bar.set_position(done);
        })?;
        origin::write(folder, &record).map(|()| copied)
    };
    let folder = target.directory(channel);
    if folder.exists() { back_up(&folder) } else { target.create_with(channel, &record, back_up) }
}
