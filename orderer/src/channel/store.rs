//! A channel's files. Every call here but `floor` and `missing_bodies` blocks.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Context as _;
use chain::{Chain, LedgerWrite, Opened, Origin};
use fabric_protos::common::Block;
use ledger::{CatalogKind, Directory, Disk, Journal, Ledger, Reader};
use location::origin;
use parking_lot::{Mutex, RwLock};
use prost::Message;

use super::{Channel, takeover};

pub struct Store {
    pub directory: PathBuf,
    writer: Mutex<Option<Writer>>,
    /// Only ever lent, so that a stream which lingers cannot keep the files of a removed channel open.
    reader: RwLock<Option<Reader>>,
}

struct Writer {
    ledger: Ledger,
    disk: Arc<dyn Disk>,
    origin: Origin,
}

impl Store {
    pub fn new(directory: PathBuf) -> Self {
        Self { directory, writer: Mutex::default(), reader: RwLock::default() }
    }

    /// Opens the channel's chain: at first with its files, and later after recovering from whatever stopped it.
    pub fn open_chain(&self, channel: &Channel) -> anyhow::Result<Opened> {
        let mut writer = self.writer.lock();
        let Writer { ledger, disk, origin } = match &mut *writer {
            Some(writer) => {
                writer.ledger.recover().context("cannot write the ledger")?;
                writer
            }
            closed => closed.insert(self.open_files(channel)?),
        };
        let context = &channel.context;
        let (host, options) = (context.keyring.host(), context.settings.mir.options());
        let mut random = [0; 8];
        aws_lc_rs::rand::fill(&mut random).ok().context("the system gives no random bytes")?;
        let incarnation = chain::Incarnation(u64::from_be_bytes(random));
        let opened = Chain::open(ledger, disk, origin, host, options, incarnation, context.now());
        ledger.rest();
        opened.with_context(|| format!("cannot open the chain in {}", self.directory.display()))
    }

    fn open_files(&self, channel: &Channel) -> anyhow::Result<Writer> {
        let cannot_open = || format!("cannot open the ledger in {}", self.directory.display());
        let mut record = origin::read(&self.directory)?;
        let disk: Arc<dyn Disk> = Arc::new(Directory::open(&self.directory).with_context(cannot_open)?);
        let catalog = CatalogKind::Sled(self.directory.join("catalog"));
        let mut ledger = Ledger::open(disk.clone(), catalog).with_context(cannot_open)?;
        takeover::reconcile(channel, &mut record, &mut ledger)?;
        let origin = match record.join_block {
            block if block.is_empty() => Origin::Imported,
            block => Origin::Joined(Block::decode(block).context("the join block does not parse")?),
        };
        *self.reader.write() = Some(ledger.reader());
        Ok(Writer { ledger, disk, origin })
    }

    pub fn write(&self, write: LedgerWrite, votes: &mut Journal) -> anyhow::Result<()> {
        let mut writer = self.writer.lock();
        Ok(write.run(&mut writer.as_mut().context("the ledger is closed")?.ledger, votes)?)
    }

    /// The number of the newest config block, or 0 if the ledger is empty.
    pub fn last_config(&self) -> anyhow::Result<u64> {
        let numbers = self.read(Reader::config_blocks).context("the ledger is closed")?;
        Ok(numbers.context("cannot read the ledger")?.last().copied().unwrap_or(0))
    }

    /// `None` if the ledger is closed.
    pub fn read<T>(&self, read: impl FnOnce(&Reader) -> T) -> Option<T> {
        self.reader.read().as_ref().map(read)
    }

    pub fn floor(&self) -> u64 {
        self.reader.try_read().and_then(|reader| reader.as_ref().map(Reader::floor)).unwrap_or(0)
    }

    pub fn missing_bodies(&self) -> u64 {
        self.reader.try_read().and_then(|reader| reader.as_ref().map(Reader::missing_count)).unwrap_or(0)
    }

    /// Waits for the reads and the write under way.
    pub fn close(&self) {
        *self.reader.write() = None;
        *self.writer.lock() = None;
    }
}
