//! Where a ledger's floor should be, by the operator's limits and by what the other nodes still need.

use std::time::Duration;

use ledger::Reader;
use prost::Message as _;

use crate::era::BlockId;
use crate::seal::Annex;
use crate::stock::{self, BadBlock};

/// The most blocks that one job weighs.
const STEP: u64 = 8192;

/// What a node keeps of a channel. A block goes once any limit says so; without one, none does.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Retention {
    pub bytes: Option<u64>,
    pub blocks: Option<u64>,
    /// Counted from when this node stored the block.
    pub age: Option<Duration>,
}

impl Retention {
    pub fn prunes(&self) -> bool {
        *self != Self::default()
    }
}

/// The question for one job.
pub(crate) struct Survey {
    pub retention: Retention,
    pub unix_time: i64,
    /// The floor must not pass this block.
    pub limit: u64,
    /// Nor this one, unless it is more than `laggard_bytes` from the chain's end.
    pub laggard: u64,
    pub laggard_bytes: u64,
    /// A body that is missing below this block will never come.
    pub obtainable_from: u64,
    pub scales: Scales,
}

/// What one job has weighed, for the next to go on from.
#[derive(Clone, Copy, Default)]
pub(crate) struct Scales {
    retained: Newest,
    for_laggards: Newest,
}

#[derive(Default)]
pub(crate) struct Plan {
    /// The floor and the block that began its era, if there is anything to raise or to free.
    pub prune: Option<(u64, BlockId)>,
    /// Another job would get further.
    pub is_partial: bool,
    pub scales: Scales,
}

impl Survey {
    pub fn run(self, ledger: &Reader) -> Result<Plan, BadBlock> {
        let (Retention { bytes, blocks, age }, mut scales) = (self.retention, self.scales);
        let (floor, height) = (ledger.floor(), ledger.height());
        let by_bytes = bytes.map_or(Ok(Some(0)), |bytes| scales.retained.fit(ledger, bytes))?;
        let by_count = blocks.map_or(0, |blocks| height.saturating_sub(blocks));
        let by_age =
            age.map_or(Ok(0), |age| first_since(ledger, self.unix_time.saturating_sub_unsigned(age.as_secs())))?;
        let by_loss = after_lost_bodies(ledger, self.obtainable_from)?;
        let wanted =
            by_bytes.unwrap_or(0).max(by_count).max(by_age).max(by_loss).min(self.limit).min(height.saturating_sub(1));

        let is_needed = self.laggard.max(floor) < wanted;
        let spared = if is_needed { scales.for_laggards.fit(ledger, self.laggard_bytes)? } else { Some(wanted) };
        let next = wanted.min(self.laggard.max(spared.unwrap_or(0))).max(floor);
        scales.retained.shed_below(ledger, next)?;
        let prune = (next > floor || (self.retention.prunes() && ledger.may_shrink()))
            .then(|| stock::era_origin(ledger, next))
            .transpose()?;
        Ok(Plan { prune: prune.map(|origin| (next, origin)), is_partial: by_bytes.and(spared).is_none(), scales })
    }
}

/// The weight of the blocks from one number up to another.
#[derive(Clone, Copy, Default)]
struct Newest {
    from: u64,
    to: u64,
    bytes: u64,
}

impl Newest {
    /// The first of the newest blocks that together weigh at most `limit`. `None` until enough have been weighed.
    fn fit(&mut self, ledger: &Reader, limit: u64) -> Result<Option<u64>, BadBlock> {
        let (floor, height) = (ledger.floor(), ledger.height());
        if self.from < floor || height.saturating_sub(self.to) > STEP {
            *self = Self { from: height, to: height, bytes: 0 };
        }
        while self.to < height {
            (self.to, self.bytes) = (self.to + 1, self.bytes + weight(ledger, self.to)?);
        }
        while self.bytes > limit && self.from < self.to {
            self.shed_below(ledger, self.from + 1)?;
        }
        for _ in 0..STEP {
            let with_another = if self.from > floor { self.bytes + weight(ledger, self.from - 1)? } else { u64::MAX };
            if with_another > limit || self.from <= floor {
                return Ok(Some(self.from));
            }
            (self.from, self.bytes) = (self.from - 1, with_another);
        }
        Ok(None)
    }

    /// Call this while the blocks can still be read. After a long way, weighing anew is cheaper.
    fn shed_below(&mut self, ledger: &Reader, number: u64) -> Result<(), BadBlock> {
        while self.from < number.min(self.to) && number - self.from <= STEP {
            (self.from, self.bytes) = (self.from + 1, self.bytes.saturating_sub(weight(ledger, self.from)?));
        }
        Ok(())
    }
}

/// The others go on pruning while a node that has leapt fetches its bodies, so it may miss its first few for good.
fn after_lost_bodies(ledger: &Reader, obtainable_from: u64) -> Result<u64, BadBlock> {
    let floor = ledger.floor();
    if floor == 0 || obtainable_from <= floor || ledger.missing_count() == 0 {
        return Ok(0);
    }
    let missing = ledger.missing(floor, STEP as usize)?.into_iter().map(|(number, _)| number);
    Ok(missing.take_while(|&number| number < obtainable_from.min(floor + STEP)).last().map_or(0, |last| last + 1))
}

/// A block's size, whether or not its body is here yet.
fn weight(ledger: &Reader, number: u64) -> Result<u64, BadBlock> {
    let (_, block) = stock::head(ledger, number)?;
    let body = match Annex::of(&block).map(|annex| annex.size) {
        Some(size @ 1..) => size,
        _ => ledger.body_size(&block.header.data_hash[..].try_into().unwrap_or_default())?.unwrap_or(0) as u64,
    };
    Ok(body + (block.metadata.encoded_len() + block.extra.len()) as u64)
}

/// The block after the last that is known to have been stored before this time. Earlier releases noted no times.
fn first_since(ledger: &Reader, unix_time: i64) -> Result<u64, BadBlock> {
    let stored_at =
        |number| stock::head(ledger, number).map(|(_, block)| Annex::of(&block).and_then(|it| it.stored_at.0));
    let (mut first, mut end, mut after_old) = (ledger.floor(), ledger.height(), 0);
    while first < end {
        let middle = first + (end - first) / 2;
        match stored_at(middle)? {
            Some(time) if time >= unix_time => end = middle,
            Some(_) => (first, after_old) = (middle + 1, middle + 1),
            None => first = middle + 1,
        }
    }
    Ok(after_old)
}
