//! Extends a ledger from Fabric's block files: a stock orderer's, or a peer's.

use std::path::Path;

use fabric_protos::block::{data_hash, header_hash};
use fabric_protos::common::Block;
use ledger::{Ledger, Reader, stock};
use prost::Message;

use crate::stock::{BadBlock, Importer, Source};

/// One sync covers this much of the files, or this many blocks.
const WRITE_BYTES: usize = 16 << 20;
const WRITE_BLOCKS: usize = 8192;

#[derive(Debug, thiserror::Error)]
pub enum ImportError {
    #[error("its block {0} is not the ledger's block {0}, so they are of two chains")]
    Diverges(u64),
    #[error("its blocks begin at {first}, and the ledger needs block {needed} next")]
    Gap { first: u64, needed: u64 },
    #[error("its block {0} is invalid: {1}")]
    Invalid(u64, BadBlock),
    #[error("its block {0} is of the channel {1:?}")]
    OtherChannel(u64, String),
    #[error("{0}")]
    Files(ledger::Error),
    #[error("cannot use the ledger: {0}")]
    Ledger(#[from] ledger::Error),
    #[error("the import was interrupted")]
    Interrupted,
}

pub struct Import<'a> {
    pub folder: &'a Path,
    pub channel: &'a str,
    pub source: Source,
    pub unix_time: i64,
}

/// What an import has done so far.
#[derive(Clone, Copy, Debug, Default)]
pub struct Imported {
    pub blocks: u64,
    /// Of blocks that the ledger had without them.
    pub bodies: u64,
    /// The height of the files, once they have been read to their end.
    pub files_height: u64,
    pub done_bytes: u64,
    pub total_bytes: u64,
}

impl Import<'_> {
    /// Verifies and adds the blocks and bodies that the ledger lacks. The files may also end below its height. What
    /// was added before an error stays. `go_on` is asked after each block.
    pub fn run(&self, ledger: &mut Ledger, mut go_on: impl FnMut(&Imported) -> bool) -> Result<Imported, ImportError> {
        let reader = ledger.reader();
        let (height, mut files) = (reader.height(), self.open(&reader)?);
        let mut importer =
            Importer::resume(&reader, self.source).map_err(|cause| ImportError::Invalid(height, cause))?;
        let mut done = Imported { total_bytes: files.total_bytes(), ..Imported::default() };
        let (mut bodies, mut blocks, mut bytes) = (Vec::new(), Vec::new(), 0);
        while let Some(block) = files.next().transpose().map_err(ImportError::Files)? {
            let number = files.next_number() - 1;
            bytes += block.encoded_len();
            if number < height {
                let (hash, entries) = (compare(&reader, number, &block)?, block.data.unwrap_or_default().data);
                if let Some(hash) = hash.filter(|hash| !reader.holds(hash) && data_hash(&entries) == *hash) {
                    bodies.push((hash, entries));
                    done.bodies += 1;
                }
            } else {
                let checked = importer.check(block, self.unix_time);
                let (sealed, hash, entries) = checked.map_err(|cause| ImportError::Invalid(number, cause))?;
                if let Some(other) = importer.config().map(|it| it.channel_id()).filter(|name| *name != self.channel) {
                    return Err(ImportError::OtherChannel(number, other.to_owned()));
                }
                blocks.push(sealed);
                bodies.push((hash, entries));
                done.blocks += 1;
            }
            if bytes >= WRITE_BYTES || blocks.len() >= WRITE_BLOCKS {
                ledger.write(&bodies, &blocks)?;
                (bodies, blocks, bytes) = (Vec::new(), Vec::new(), 0);
            }
            done.done_bytes = files.done_bytes();
            if !go_on(&done) {
                return Err(ImportError::Interrupted);
            }
        }
        done.files_height = files.next_number();
        if let Some(last) = done.files_height.checked_sub(1).filter(|last| last + 1 < height) {
            let block = stock::Blocks::in_folder(self.folder, last).and_then(|mut files| files.next().transpose());
            compare(&reader, last, &block.map_err(ImportError::Files)?.unwrap_or_default())?;
        }
        ledger.write(&bodies, &blocks)?;
        Ok(done)
    }

    /// From the ledger's last block, or from the first whose body it lacks.
    fn open(&self, ledger: &Reader) -> Result<stock::Blocks, ImportError> {
        let open = |from| stock::Blocks::in_folder(self.folder, from).map_err(ImportError::Files);
        let (first, needed) = (open(0)?.first_number().map_err(ImportError::Files)?.unwrap_or(0), ledger.height());
        if first > needed {
            return Err(ImportError::Gap { first, needed });
        }
        let lacking = ledger.missing(first, 1)?.first().map_or(u64::MAX, |(number, _)| *number);
        open(lacking.min(needed.saturating_sub(1)).max(first))
    }
}

/// Gives the block's data hash, unless the ledger has pruned it.
fn compare(ledger: &Reader, number: u64, block: &Block) -> Result<Option<fabric_protos::Digest>, ImportError> {
    let Some(own) = ledger.head(number)? else { return Ok(None) };
    if block.header.as_ref().map(header_hash) != Some(header_hash(&own.header)) {
        return Err(ImportError::Diverges(number));
    }
    Ok(own.header.data_hash[..].try_into().ok())
}
