//! Brings a channel's ledger into line with the block files that a stock orderer has left in the same location.
//!
//! One rule covers a takeover, a swap after a trial and a return from the stock orderer: where the files go on from
//! the ledger's last block, the rest is imported; where they are of another chain, the channel stops.

use std::path::Path;
use std::time::{Duration, Instant};

use chain::{Import, ImportError, ImportSource, Imported, Importer};
use fabric_protos::block::header_hash;
use fabric_protos::common::Block;
use ledger::{Ledger, stock};
use location::{Origin, StockTip, origin};
use prost::Message;
use tracing::info;

use super::{Channel, Phase, unix_time};

const PROGRESS_INTERVAL: Duration = Duration::from_secs(2);

/// Trying again would not help.
#[derive(Debug, thiserror::Error)]
#[error("cannot take over from the stock orderer: {0}")]
pub struct Refused(String);

pub fn reconcile(channel: &Channel, record: &mut Origin, ledger: &mut Ledger) -> anyhow::Result<()> {
    let files = StockFiles { location: &channel.context.settings.file_ledger.location, channel: &channel.name };
    if !files.are_new(record)? {
        return Ok(());
    }
    channel.enter(Phase::Importing);
    info!(from_block = ledger.reader().height(), "Importing the stock orderer's ledger");
    let mut logged = Instant::now();
    files.import(record, ledger, |done| {
        if logged.elapsed() >= PROGRESS_INTERVAL {
            info!(blocks = done.blocks, "Imported {}%", done.done_bytes * 100 / done.total_bytes.max(1));
            logged = Instant::now();
        }
        !channel.closing.is_cancelled()
    })?;
    info!(blocks = ledger.reader().height(), "Imported the stock orderer's ledger, and left its files as they were");
    origin::write(&channel.store.directory, record)
}

struct StockFiles<'a> {
    location: &'a Path,
    channel: &'a str,
}

impl StockFiles<'_> {
    /// It takes one read. The operator may delete the files, and those of a channel that was removed mean nothing.
    fn are_new(&self, record: &Origin) -> anyhow::Result<bool> {
        let files = stock::Blocks::open(self.location, self.channel, 0)?;
        Ok(match &record.imported {
            _ if record.importing => true,
            _ if files.total_bytes() == 0 => false,
            Some(tip) => tip.fingerprint != files.fingerprint()?[..],
            None => !location::is_stock_removed(self.location, self.channel)?,
        })
    }

    fn import(
        &self,
        record: &mut Origin,
        ledger: &mut Ledger,
        go_on: impl FnMut(&Imported) -> bool,
    ) -> anyhow::Result<()> {
        let fingerprint = stock::Blocks::open(self.location, self.channel, 0)?.fingerprint()?.to_vec().into();
        let (folder, unix_time) =
            (self.location.join("chains").join(self.channel), unix_time().as_secs().cast_signed());
        let import = Import { folder: &folder, channel: self.channel, source: ImportSource::OwnLedger, unix_time };
        let height = import.run(ledger, go_on).map_err(|error| self.explain(error))?.files_height;

        let last = height.checked_sub(1).map(|number| ledger.reader().head(number)).transpose()?;
        let header_hash = match (last, &record.imported) {
            (Some(Some(block)), _) => header_hash(&block.header).to_vec().into(),
            // The ledger has pruned that block, and can no longer tell whether the files grew along its own chain.
            (Some(None), Some(tip)) if tip.height < height => {
                return Err(self.explain(ImportError::Diverges(height - 1)));
            }
            (_, earlier) => earlier.as_ref().map(|tip| tip.header_hash.clone()).unwrap_or_default(),
        };
        let join_number = Block::decode(record.join_block.clone())?.header.map(|header| header.number);
        if join_number.is_some_and(|number| number < ledger.reader().height()) {
            record.join_block.clear();
        }
        let config = Importer::resume(&ledger.reader(), ImportSource::OwnLedger)?.into_config();
        if let Some(Err(cause)) = config.filter(|_| record.join_block.is_empty()).map(|it| it.check_consenters()) {
            return Err(Refused(format!("{cause}. Mend the channel's config under the stock orderer")).into());
        }
        (record.importing, record.imported) = (false, Some(StockTip { height, header_hash, fingerprint }));
        Ok(())
    }

    fn explain(&self, error: ImportError) -> anyhow::Error {
        let stock = self.location.join("chains").join(self.channel);
        let (stock, own) = (stock.display(), location::directory(self.location, self.channel));
        match error {
            ImportError::Files(ledger::Error::Io { .. }) | ImportError::Ledger(_) | ImportError::Interrupted => {
                error.into()
            }
            ImportError::Diverges(_) => Refused(format!(
                "{stock}: {error}. Stop the node, and move away the one that is not the network's chain: {} to import \
                 afresh, or {stock} to carry on",
                own.display()
            ))
            .into(),
            _ => Refused(format!("{stock}: {error}")).into(),
        }
    }
}
