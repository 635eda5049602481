//! `ledger verify`: checks a stopped node's ledger, and changes nothing.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, ensure};
use fabric_protos::common::BlockHeader;
use fabric_protos::{Digest, block};
use ledger::{Directory, Disk, Scan, stock};

use super::output::{self, BAD, GOOD, paint, printable, progress, say};
use super::target;
use crate::client::Verifier;

const EXAMPLES: &str = "\
It also checks the block files of a stock orderer, if there are any.

Examples:
  mir-orderer ledger verify /var/hyperledger/production/orderer
  mir-orderer ledger verify data --channel demo";

#[derive(clap::Subcommand)]
pub enum Command {
    /// Check every checksum, hash and block signature, from the genesis block on
    #[command(after_help = EXAMPLES)]
    Verify {
        /// The node's FileLedger.Location
        location: PathBuf,
        /// Only this channel
        #[arg(short, long, value_name = "NAME", value_parser = target::channel)]
        channel: Option<String>,
    },
}

/// A chain that has passed so far.
#[derive(Default)]
struct Sound {
    verifier: Verifier,
    tip: Digest,
    missing_bodies: u64,
}

impl Command {
    pub fn run(self) -> anyhow::Result<()> {
        let Self::Verify { location, channel: only } = self;
        let wanted = |channel: &String| only.as_ref().is_none_or(|only| only == channel);
        let own = own_channels(&location.join("mir"))?.into_iter().filter(wanted).map(|channel| {
            let outcome = verify_own(&location.join("mir").join(&channel), &channel);
            (channel, outcome)
        });
        let stock = stock::channels(&location)?.into_iter().filter(wanted);
        let stock = stock.map(|channel| (format!("{channel} (stock files)"), verify_stock(&location, &channel)));

        let (mut ledgers, mut failed) = (0, 0);
        for (name, outcome) in own.chain(stock) {
            ledgers += 1;
            let verdict = match outcome {
                Ok(sound) => format!("{}, {}", paint(GOOD, "ok"), sound.summary()),
                Err(error) => {
                    failed += 1;
                    format!("{}, {}", paint(BAD, "failed"), printable(format_args!("{error:#}")))
                }
            };
            // The exit code carries the verdict even if nobody reads this.
            let _ = say!("{}: {verdict}", printable(name));
        }
        let sought = only.map_or_else(|| "any channel".to_owned(), |name| format!("the channel {name}"));
        ensure!(ledgers > 0, "{} holds no ledger of {sought}; name a node's FileLedger.Location", location.display());
        ensure!(failed == 0, "{failed} of {ledgers} ledgers failed");
        Ok(())
    }
}

fn own_channels(folder: &Path) -> anyhow::Result<Vec<String>> {
    let entries = match std::fs::read_dir(folder).and_then(Iterator::collect::<Result<Vec<_>, _>>) {
        Err(error) if error.kind() == ErrorKind::NotFound => Vec::new(),
        entries => entries.with_context(|| format!("cannot list {}", folder.display()))?,
    };
    let folders = entries.iter().filter(|entry| entry.path().is_dir());
    let mut names: Vec<_> = folders.filter_map(|entry| target::channel(entry.file_name().to_str()?).ok()).collect();
    names.sort();
    Ok(names)
}

fn verify_own(folder: &Path, channel: &str) -> anyhow::Result<Sound> {
    let disk = Directory::existing(folder).with_context(|| format!("cannot read {}", folder.display()))?;
    let _lock = disk.lock().context("stop the node first, or verify a copy of its ledger")?;
    let bar = progress(&format!("{channel}: bytes"), 0);
    let scan = Scan::run(Arc::new(disk), |done, total| {
        bar.set_length(total);
        bar.set_position(done);
    })?;
    drop(bar);
    scan.damage().iter().for_each(output::note);

    let mut sound = Sound::default();
    for block in progress(&format!("{channel}: blocks"), scan.height()).wrap_iter(scan.blocks()) {
        let (sealed, body) = block?;
        sound.verifier.check(&sealed.header, &sealed.metadata, body.as_ref().map(|body| body.entries()).as_deref())?;
        sound.advance(&sealed.header, body.is_some());
    }
    let (height, proven) = (scan.height(), scan.proven_height());
    ensure!(height >= proven, "block {height} of {proven} is lost; once started, the node fetches it again");
    // Damaged records stay in their files after they have been fetched again, and then they do no harm.
    let (damaged, missing) = (scan.damage().len(), sound.missing_bodies);
    ensure!(damaged == 0 || missing == 0, "{damaged} places are damaged, and {missing} blocks lack their transactions");
    Ok(sound)
}

fn verify_stock(location: &Path, channel: &str) -> anyhow::Result<Sound> {
    let mut blocks = stock::Blocks::open(location, channel, 0)?;
    let bar = progress(&format!("{channel}: bytes"), blocks.total_bytes());
    let mut sound = Sound::default();
    while let Some(block) = blocks.next().transpose()? {
        let (header, data) = (block.header.unwrap_or_default(), block.data.unwrap_or_default());
        sound.verifier.check(&header, &block.metadata.unwrap_or_default(), Some(&data.data))?;
        sound.advance(&header, true);
        bar.set_position(blocks.done_bytes());
    }
    Ok(sound)
}

impl Sound {
    fn advance(&mut self, header: &BlockHeader, has_body: bool) {
        self.tip = block::header_hash(header);
        self.missing_bodies += u64::from(!has_body);
    }

    fn summary(&self) -> String {
        let (height, tip) = (self.verifier.next_number(), hex::encode(self.tip));
        match self.missing_bodies {
            _ if height == 0 => "no blocks yet".to_owned(),
            0 => format!("height {height}, newest hash {tip}"),
            missing => format!("height {height}, newest hash {tip}, {missing} blocks held without their transactions"),
        }
    }
}
