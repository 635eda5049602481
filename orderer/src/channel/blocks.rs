//! Reads blocks for clients. A block whose body this node lacks is waited for, and never skipped.

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use chain::Event;
use fabric_protos::Digest;
use ledger::Reader;
use prost::Message;
use tokio::task::spawn_blocking;
use tokio::time::{Instant, timeout};

use super::{Channel, Input, Phase};
use crate::grpc::outbound::{Frames, field_size};

/// One trip to a blocking thread reads blocks until it has this many, or this many bytes. It is also what a client
/// that stops reading holds.
const READ_BLOCKS: usize = 64;
const READ_BYTES: usize = 256 << 10;
/// Missing bodies among this many coming blocks are fetched ahead.
const READ_AHEAD: usize = 32;
const DEMAND_INTERVAL: Duration = Duration::from_secs(1);
const BODY_TIMEOUT: Duration = Duration::from_secs(15);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BlockId {
    Oldest,
    Newest,
    Config,
    Number(u64),
}

#[derive(Debug, thiserror::Error)]
pub enum BlockError {
    #[error("channel does not exist")]
    NotServed,
    #[error("block {0} does not exist")]
    NotFound(u64),
    #[error("no node has supplied the body of block {0}")]
    NoBody(u64),
    #[error("the ledger is closed")]
    Closed,
    #[error("cannot read the ledger: {0}")]
    Ledger(#[from] ledger::Error),
}

/// A block, as the serialized values of its three fields.
pub struct StoredBlock([Option<Bytes>; 3]);

impl StoredBlock {
    fn fields(&self) -> impl Iterator<Item = (u32, &Bytes)> {
        (1..).zip(&self.0).filter_map(|(number, value)| Some((number, value.as_ref()?)))
    }

    pub fn size(&self) -> usize {
        self.fields().map(|(number, value)| field_size(number, value.len())).sum()
    }

    pub fn write(&self, out: &mut Frames) {
        for (number, value) in self.fields() {
            out.field(number, value.len());
            out.put(value);
        }
    }
}

/// A place in a range of blocks.
pub struct Cursor {
    channel: Arc<Channel>,
    pub numbers: RangeInclusive<u64>,
    /// Leaves out the data of all but config blocks.
    headers_only: bool,
    demanded: Option<(Vec<Digest>, Instant)>,
}

impl Cursor {
    pub fn new(channel: Arc<Channel>, numbers: RangeInclusive<u64>, headers_only: bool) -> Self {
        Self { channel, numbers, headers_only, demanded: None }
    }

    /// The next blocks, at least one. The first must be below the channel's height.
    pub async fn read(&mut self) -> Result<Vec<StoredBlock>, BlockError> {
        let (first, began) = (*self.numbers.start(), Instant::now());
        let mut changes = self.channel.watch();
        loop {
            let state = changes.borrow_and_update().clone();
            if first >= state.height {
                return Err(BlockError::NotFound(first));
            }
            let (numbers, headers_only) = (first..=(state.height - 1).min(*self.numbers.end()), self.headers_only);
            let (blocks, missing) = self.channel.read(move |ledger| read(ledger, numbers, headers_only)).await?;
            self.demand(missing);
            if let Some(last) = blocks.len().checked_sub(1) {
                self.numbers.nth(last);
                return Ok(blocks);
            }
            if began.elapsed() >= BODY_TIMEOUT || !matches!(state.phase, Phase::Running(_)) {
                return Err(BlockError::NoBody(first));
            }
            let _ = timeout(DEMAND_INTERVAL, changes.changed()).await;
        }
    }

    fn demand(&mut self, missing: Vec<Digest>) {
        let is_news = |(last, at): &(Vec<Digest>, Instant)| *last != missing || at.elapsed() >= DEMAND_INTERVAL;
        if !missing.is_empty() && self.demanded.as_ref().is_none_or(is_news) {
            self.channel.send(Input::Event(Event::Demand(missing.clone())));
            self.demanded = Some((missing, Instant::now()));
        }
    }
}

/// The first of these blocks, up to one that lacks its body; and the data hashes of the bodies to fetch next.
fn read(
    ledger: &Reader,
    numbers: RangeInclusive<u64>,
    headers_only: bool,
) -> Result<(Vec<StoredBlock>, Vec<Digest>), BlockError> {
    let (mut blocks, mut missing, mut bytes) = (Vec::new(), Vec::new(), 0);
    for number in numbers.clone().take(READ_BLOCKS) {
        let head = ledger.head(number)?.ok_or(BlockError::NotFound(number))?;
        let mut data = None;
        if head.is_config || !headers_only {
            let hash = Digest::try_from(&head.header.data_hash[..]).map_err(|_| BlockError::NoBody(number))?;
            let Some(body) = ledger.body(&hash)? else {
                missing.push(hash);
                break;
            };
            data = Some(body.encoded().clone());
        }
        let [header, metadata] = [head.header.encode_to_vec(), head.metadata.encode_to_vec()].map(Bytes::from);
        let block = StoredBlock([Some(header), data, Some(metadata)]);
        bytes += block.size();
        blocks.push(block);
        if bytes >= READ_BYTES {
            break;
        }
    }
    if !headers_only && ledger.missing_count() > 0 {
        let next = numbers.start() + (blocks.len() + missing.len()) as u64;
        let soon = |(number, _): &(u64, Digest)| numbers.contains(number) && *number < next + READ_AHEAD as u64;
        missing.extend(ledger.missing(next, READ_AHEAD)?.into_iter().take_while(soon).map(|(_, hash)| hash));
    }
    Ok((blocks, missing))
}

impl Channel {
    /// A serialized block, if this node serves the channel.
    pub async fn block(self: &Arc<Self>, id: BlockId) -> Result<Bytes, BlockError> {
        let state = self.state();
        state.rules().map_err(|_| BlockError::NotServed)?;
        let number = match id {
            BlockId::Oldest => 0,
            BlockId::Newest => state.height.saturating_sub(1),
            BlockId::Number(number) => number,
            BlockId::Config => {
                let numbers = self.read(|ledger| Ok(ledger.config_blocks()?)).await?;
                numbers.into_iter().rfind(|&number| number < state.height).unwrap_or(0)
            }
        };
        let mut out = Frames::default();
        Cursor::new(self.clone(), number..=number, false).read().await?.iter().for_each(|block| block.write(&mut out));
        Ok(out.collect::<Vec<_>>().concat().into())
    }

    async fn read<T: Send + 'static>(
        self: &Arc<Self>,
        read: impl FnOnce(&Reader) -> Result<T, BlockError> + Send + 'static,
    ) -> Result<T, BlockError> {
        let channel = self.clone();
        spawn_blocking(move || channel.store.read(read)).await.ok().flatten().ok_or(BlockError::Closed)?
    }
}
