//! `ledger verify`: checks a stopped node's ledger, and changes nothing.

use std::path::Path;

use anyhow::ensure;
use fabric_protos::common::BlockHeader;
use fabric_protos::{Digest, block};
use ledger::stock;

use super::{Ledgers, Stopped};
use crate::cli::output::{self, BAD, GOOD, paint, printable, progress, say};
use crate::client::Verifier;

const EXAMPLES: &str = "\
It also checks the block files of a stock orderer, if there are any.

Examples:
  mir-orderer ledger verify /var/hyperledger/production/orderer
  mir-orderer ledger verify data --channel demo";

/// Check every checksum, hash and block signature, from the genesis block on
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Verify {
    #[command(flatten)]
    ledgers: Ledgers,
}

/// A chain that has passed so far.
#[derive(Default)]
struct Sound {
    verifier: Verifier,
    tip: Digest,
    floor: u64,
    missing_bodies: u64,
}

impl Verify {
    pub fn run(self) -> anyhow::Result<()> {
        let (location, wanted) = (&self.ledgers.location, |channel: &String| self.ledgers.includes(channel));
        let own = location::channels(location)?.into_iter().filter(wanted);
        let own = own.map(|channel| (channel.clone(), verify_own(location, &channel)));
        let stock = stock::channels(location)?.into_iter().filter(wanted);
        let stock = stock.map(|channel| (format!("{channel} (stock files)"), verify_stock(location, &channel)));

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
        ensure!(ledgers > 0, self.ledgers.nothing_found());
        ensure!(failed == 0, "{failed} of {ledgers} ledgers failed");
        Ok(())
    }
}

fn verify_own(location: &Path, channel: &str) -> anyhow::Result<Sound> {
    let stopped = Stopped::scan(location, channel)?;
    let scan = &stopped.scan;
    scan.damage().iter().for_each(output::note);

    let mut sound = Sound { floor: scan.floor(), ..Sound::default() };
    for block in progress(&format!("{channel}: blocks"), scan.height() - scan.floor()).wrap_iter(scan.blocks()) {
        let (sealed, body) = block?;
        if sealed.header.number <= scan.floor() {
            sound.verifier.skip_to(&sealed.header);
        }
        // A config block that has lost its body still has its config.
        let entries = body.as_ref().map(|body| body.entries()).or_else(|| Some(vec![chain::config_of(&sealed)?]));
        if sound.verifier.check_stored(&sealed, entries.as_deref())?.is_empty() && sealed.header.number > 0 {
            let number = sealed.header.number;
            output::note(format_args!("block {number} has no valid signature, so peers need another node's copy"));
        }
        sound.advance(&sealed.header, body.is_some());
    }
    stopped.check_none_is_lost()?;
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
        let floor = if self.floor > 0 { format!(", pruned below block {}", self.floor) } else { String::new() };
        match self.missing_bodies {
            _ if height == 0 => "no blocks yet".to_owned(),
            0 => format!("height {height}, newest hash {tip}{floor}"),
            missing => {
                format!("height {height}, newest hash {tip}{floor}, {missing} blocks held without their transactions")
            }
        }
    }
}
