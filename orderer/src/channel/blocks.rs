//! Reads blocks for clients. A block whose body this node lacks is waited for, and never skipped.

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use chain::Event;
use fabric_protos::Digest;
use ledger::{PIECE_BYTES, Reader};
use prost::Message;
use tokio::task::spawn_blocking;
use tokio::time::{Instant, timeout};

use super::fresh::{Fresh, FreshBlock};
use super::stored_block::{Data, Entries, Rest, StoredBlock};
use super::{Channel, Input, Phase};
use crate::grpc::budget::Share;
use crate::grpc::outbound::Frames;

/// One trip to a blocking thread reads blocks until it has this many, or this many bytes.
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
    #[error("block {0} is pruned")]
    Pruned(u64),
    #[error("no node has supplied the body of block {0}")]
    NoBody(u64),
    #[error("the channel has stopped: {0}")]
    Halted(String),
    #[error("the ledger is closed")]
    Closed,
    #[error("cannot read the ledger: {0}")]
    Ledger(#[from] ledger::Error),
}

/// Consecutive blocks, of which only the last can have a rest, and the memory that they take.
pub struct Run {
    pub blocks: Vec<StoredBlock>,
    pub share: Share,
}

/// A place in a range of blocks.
pub struct Cursor {
    channel: Arc<Channel>,
    pub numbers: RangeInclusive<u64>,
    /// Leaves out the data of all but config blocks.
    headers_only: bool,
    demanded: Option<(Vec<Digest>, Instant)>,
    fresh: Option<Arc<Fresh>>,
}

impl Cursor {
    pub fn new(channel: Arc<Channel>, numbers: RangeInclusive<u64>, headers_only: bool) -> Self {
        let fresh = (!headers_only).then(|| channel.fresh.subscribe());
        Self { channel, numbers, headers_only, demanded: None, fresh }
    }

    /// The next blocks, at least one. The first must be below the channel's height.
    pub async fn read(&mut self) -> Result<Run, BlockError> {
        let (first, began) = (*self.numbers.start(), Instant::now());
        let mut changes = self.channel.watch();
        loop {
            let state = changes.borrow_and_update().clone();
            if first >= state.height {
                return Err(BlockError::NotFound(first));
            }
            if let Some(run) = self.read_fresh(first) {
                self.numbers.next();
                return Ok(run);
            }
            let (numbers, headers_only) = (first..=(state.height - 1).min(*self.numbers.end()), self.headers_only);
            let share = self.channel.context.unread_blocks.share();
            let (run, missing) = self.channel.read(move |ledger| read(ledger, numbers, headers_only, share)).await?;
            self.demand(missing);
            if let Some(last) = run.blocks.len().checked_sub(1) {
                self.numbers.nth(last);
                return Ok(run);
            }
            drop(run);
            if began.elapsed() >= BODY_TIMEOUT || !matches!(state.phase, Phase::Running(_)) {
                return Err(BlockError::NoBody(first));
            }
            let _ = timeout(DEMAND_INTERVAL, changes.changed()).await;
        }
    }

    fn read_fresh(&self, number: u64) -> Option<Run> {
        let FreshBlock { header, envelopes, metadata } = self.fresh.as_ref()?.block(number)?;
        let budget = &self.channel.context.unread_blocks;
        let data = Data::InMemory(Entries::new(envelopes, budget.share())?);
        Some(Run { blocks: vec![StoredBlock { header, data, metadata }], share: budget.share() })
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
///
/// If clients that do not read have used up the budget, nobody waits for them: it gives one block, with no more than
/// a piece of its data in memory.
fn read(
    ledger: &Reader,
    numbers: RangeInclusive<u64>,
    headers_only: bool,
    mut share: Share,
) -> Result<(Run, Vec<Digest>), BlockError> {
    let (mut blocks, mut missing) = (Vec::new(), Vec::new());
    for number in numbers.clone().take(READ_BLOCKS) {
        let head = match ledger.head(number)? {
            Some(head) => head,
            None if !blocks.is_empty() => break,
            None if number < ledger.height() => return Err(BlockError::Pruned(number)),
            None => return Err(BlockError::NotFound(number)),
        };
        let hash = Digest::try_from(&head.header.data_hash[..]).map_err(|_| BlockError::NoBody(number))?;
        let [header, metadata] = [head.header.encode_to_vec(), head.metadata.encode_to_vec()].map(Bytes::from);
        let with_data = head.is_config || !headers_only;
        let data_size = if with_data { ledger.body_size(&hash)?.unwrap_or(0) } else { 0 };
        let fits = share.try_take(header.len() + data_size + metadata.len());
        if !fits && !blocks.is_empty() {
            break;
        }
        let data = if !with_data {
            Some(Data::LeftOut)
        } else if fits || data_size <= PIECE_BYTES {
            ledger.body(&hash)?.map(|body| Data::Whole(body.encoded().clone()))
        } else {
            ledger.pieces(&hash)?.map(Data::OnDisk)
        };
        let Some(data) = data else {
            missing.push(hash);
            break;
        };
        blocks.push(StoredBlock { header, data, metadata });
        if !fits || share.held() >= READ_BYTES {
            break;
        }
    }
    if !headers_only && ledger.missing_count() > 0 {
        let next = numbers.start() + (blocks.len() + missing.len()) as u64;
        let soon = |(number, _): &(u64, Digest)| numbers.contains(number) && *number < next + READ_AHEAD as u64;
        missing.extend(ledger.missing(next, READ_AHEAD)?.into_iter().take_while(soon).map(|(_, hash)| hash));
    }
    Ok((Run { blocks, share }, missing))
}

impl Channel {
    /// A serialized block, if this node is one of the channel's consenters, or has been.
    pub async fn block(self: &Arc<Self>, id: BlockId) -> Result<Bytes, BlockError> {
        let state = self.state();
        if state.rules().is_err() && !state.membership.as_ref().is_some_and(|it| it.was_consenter) {
            return Err(BlockError::NotServed);
        }
        if let Phase::Halted(reason) = &state.phase {
            return Err(BlockError::Halted(reason.clone()));
        }
        let number = match id {
            BlockId::Oldest => self.floor(),
            BlockId::Newest => state.height.saturating_sub(1),
            BlockId::Number(number) => number,
            BlockId::Config => {
                let numbers = self.read(|ledger| Ok(ledger.config_blocks()?)).await?;
                numbers.into_iter().rfind(|&number| number < state.height).unwrap_or(0)
            }
        };
        let mut out = Frames::default();
        let run = Cursor::new(self.clone(), number..=number, false).read().await?;
        let mut rest = run.blocks.into_iter().find_map(|block| block.write(&mut out));
        while let Some(unwritten) = rest {
            rest = self.write_piece(unwritten, &mut out).await?;
        }
        Ok(out.collect::<Vec<_>>().concat().into())
    }

    /// Writes the next piece of a block, and gives what is left after that.
    pub(crate) async fn write_piece(
        self: &Arc<Self>,
        rest: Rest,
        out: &mut Frames,
    ) -> Result<Option<Rest>, BlockError> {
        let (mut pieces, metadata) = match rest {
            Rest::InMemory(entries, metadata) => return Ok(entries.write(metadata, out)),
            Rest::OnDisk(pieces, metadata) => (pieces, metadata),
        };
        let (piece, pieces) = self.read(move |ledger| Ok((ledger.next_piece(&mut pieces)?, pieces))).await?;
        out.put(&piece);
        Ok(Rest::after_piece(pieces, metadata, out))
    }

    async fn read<T: Send + 'static>(
        self: &Arc<Self>,
        read: impl FnOnce(&Reader) -> Result<T, BlockError> + Send + 'static,
    ) -> Result<T, BlockError> {
        let channel = self.clone();
        spawn_blocking(move || channel.store.read(read)).await.ok().flatten().ok_or(BlockError::Closed)?
    }
}
