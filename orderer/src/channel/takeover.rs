//! Imports a stock orderer's block files, and later checks that they still end where the import did.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context as _, ensure};
use chain::{ImportSource, Importer};
use fabric_protos::block::header_hash;
use fabric_protos::common::Block;
use ledger::{Ledger, stock};
use prost::Message;
use tracing::info;

use super::{Channel, Phase};
use crate::proto::{Origin, StockTip};
use crate::registry::origin;

/// One sync covers this much of the stock files.
const WRITE_BYTES: usize = 16 << 20;
const PROGRESS_INTERVAL: Duration = Duration::from_secs(2);

/// Trying again would not help.
#[derive(Debug, thiserror::Error)]
#[error("cannot take over from the stock orderer: {0}")]
pub struct Refused(String);

/// Finishes the import that `record` calls for, or checks the one that it records.
pub fn reconcile(channel: &Channel, record: &mut Origin, ledger: &mut Ledger) -> anyhow::Result<()> {
    let files = StockFiles { location: &channel.context.settings.file_ledger.location, channel: &channel.name };
    if let Some(tip) = &record.imported {
        return files.check_unchanged(tip);
    }
    if !record.importing {
        return Ok(());
    }
    channel.enter(Phase::Importing);
    import(&files, ledger, || channel.closing.is_cancelled())?;
    let tip = tip_of(ledger)?;
    let join_number = Block::decode(record.join_block.clone())?.header.map(|header| header.number);
    if join_number.is_some_and(|number| number < tip.height) {
        record.join_block.clear();
    }
    (record.importing, record.imported) = (false, Some(tip));
    origin::write(&channel.store.directory, record)
}

fn import(files: &StockFiles<'_>, ledger: &mut Ledger, is_cancelled: impl Fn() -> bool) -> anyhow::Result<()> {
    let tip = tip_of(ledger)?;
    let mut source = files.blocks_after(&tip)?;
    let mut importer = Importer::resume(&ledger.reader(), ImportSource::OwnLedger)?;
    info!(from_block = tip.height, bytes = source.total_bytes(), "Importing the stock orderer's ledger");
    let (mut bodies, mut blocks, mut bytes, mut logged) = (Vec::new(), Vec::new(), 0, Instant::now());
    while let Some(block) = source.next() {
        ensure!(!is_cancelled(), "the import was interrupted");
        let block = block.map_err(refuse_damage)?;
        bytes += block.encoded_len();
        let number = block.header.as_ref().map_or(0, |header| header.number);
        let invalid = |cause| Refused(format!("block {number} in {} is invalid: {cause}", files.folder()));
        let (sealed, data_hash, entries) =
            importer.check(block, super::unix_time().as_secs().cast_signed()).map_err(invalid)?;
        blocks.push(sealed);
        bodies.push((data_hash, entries));
        let is_due = logged.elapsed() >= PROGRESS_INTERVAL;
        if bytes >= WRITE_BYTES || is_due {
            ledger.write(&bodies, &blocks).context("cannot write the ledger")?;
            (bodies, blocks, bytes) = (Vec::new(), Vec::new(), 0);
        }
        if is_due {
            info!(blocks = number + 1, "Imported {}%", source.done_bytes() * 100 / source.total_bytes().max(1));
            logged = Instant::now();
        }
    }
    ledger.write(&bodies, &blocks).context("cannot write the ledger")?;
    info!(blocks = ledger.reader().height(), "Imported the stock orderer's ledger, and left its files as they were");
    Ok(())
}

fn tip_of(ledger: &Ledger) -> anyhow::Result<StockTip> {
    let reader = ledger.reader();
    let newest = reader.height().checked_sub(1).map(|number| reader.head(number)).transpose()?.flatten();
    let header_hash = newest.map(|block| header_hash(&block.header).to_vec()).unwrap_or_default().into();
    Ok(StockTip { height: reader.height(), header_hash })
}

fn refuse_damage(error: ledger::Error) -> anyhow::Error {
    match error {
        ledger::Error::Io { .. } => error.into(),
        damage => Refused(damage.to_string()).into(),
    }
}

struct StockFiles<'a> {
    location: &'a Path,
    channel: &'a str,
}

impl StockFiles<'_> {
    fn folder(&self) -> String {
        self.location.join("chains").join(self.channel).display().to_string()
    }

    /// The blocks that follow `tip`, which the files must hold.
    fn blocks_after(&self, tip: &StockTip) -> anyhow::Result<stock::Blocks> {
        let mut blocks = stock::Blocks::open(self.location, self.channel, tip.height.saturating_sub(1))?;
        if let Some(number) = tip.height.checked_sub(1) {
            let header = blocks.next().transpose().map_err(refuse_damage)?.and_then(|block| block.header);
            if header.is_none_or(|header| tip.header_hash != header_hash(&header)[..]) {
                return Err(self.changed(&format!("no longer holds the block {number} that was imported from it")));
            }
        }
        Ok(blocks)
    }

    /// The operator may delete the files. But if a stock orderer has written to them, there are two chains.
    fn check_unchanged(&self, tip: &StockTip) -> anyhow::Result<()> {
        if stock::Blocks::open(self.location, self.channel, 0)?.total_bytes() > 0
            && self.blocks_after(tip)?.next().is_some()
        {
            return Err(self.changed(&format!("has grown beyond the {} blocks that were imported from it", tip.height)));
        }
        Ok(())
    }

    fn changed(&self, how: &str) -> anyhow::Error {
        let (stock, own) = (self.folder(), self.location.join("mir").join(self.channel));
        let mend = format!(
            "Stop the node, and move away the one that is not the network's chain: {} to import afresh, or {stock} to \
             carry on",
            own.display()
        );
        Refused(format!("{stock} {how}. {mend}")).into()
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use fabric_protos::common::BlockHeader;

    use super::*;

    /// Writes blocks that are empty but for a one-byte data hash, and gives their tip.
    fn write(location: &Path, data_hashes: &[u8]) -> StockTip {
        let records = (0..).zip(data_hashes).flat_map(|(number, &hash)| [6, number, 1, hash, 0, 0, 0]);
        fs::create_dir_all(location.join("chains/orders")).unwrap();
        fs::write(location.join("chains/orders/blockfile_000000"), records.collect::<Vec<u8>>()).unwrap();
        let (height, data_hash) = (data_hashes.len() as u64, vec![*data_hashes.last().unwrap()].into());
        let header = BlockHeader { number: height - 1, data_hash, ..Default::default() };
        StockTip { height, header_hash: header_hash(&header).to_vec().into() }
    }

    #[test]
    fn stock_files_may_stay_or_go_but_not_grow_or_diverge() {
        let location = tempfile::tempdir().unwrap();
        let files = StockFiles { location: location.path(), channel: "orders" };
        let tip = write(location.path(), &[1, 2, 3]);
        files.check_unchanged(&tip).unwrap();
        for (changed, complaint) in [(&[1, 2, 3, 4][..], "has grown"), (&[1, 2, 9], "no longer"), (&[1], "no longer")] {
            write(location.path(), changed);
            let error = files.check_unchanged(&tip).unwrap_err();
            assert!(error.is::<Refused>() && error.to_string().contains(complaint), "{error}");
        }
        fs::remove_dir_all(location.path().join("chains")).unwrap();
        files.check_unchanged(&tip).unwrap();
    }
}
