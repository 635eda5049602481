//! The load generator: sends signed transactions, and times each until Deliver shows it.
//!
//! - `workload`: the transactions, signed before the clock starts.
//! - `tally`: what became of each, and the figures.

mod tally;
mod workload;

use std::time::{Duration, Instant};

use fabric_protos::RawEnvelope;
use fabric_protos::common::Block;
use futures_util::future::{BoxFuture, try_join_all};
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};

pub use self::tally::Figures;
use self::tally::Tally;
pub use self::workload::Workload;
use super::{Address, Error, Orderer, Pipeline, Position, Seek, Transport};

/// Long-lived streams in all. The stock orderer handles one envelope at a time on each.
const STREAMS: usize = 12;
/// How long to watch for repeats after the last transaction.
const LINGER: Duration = Duration::from_secs(1);

/// Which nodes get a transaction.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Pattern {
    /// Each transaction to one node in turn, on long-lived streams
    Spread,
    /// Every transaction to the first node, on long-lived streams
    First,
    /// Each transaction to every node on a new stream, as a peer's gateway does
    Gateway,
}

#[derive(Clone, Copy, Debug)]
pub struct Pace {
    pub pattern: Pattern,
    /// The most transactions that are sent and not yet in a block.
    pub window: usize,
    /// Transactions a second. Without it, only the window holds the load back.
    pub rate: Option<u32>,
}

/// Sends the workload and reads it back from the last node. Stops sending at the first refusal, and gives up when
/// nothing has moved for the transport's patience. `progress` is told how many have been ordered.
pub async fn run(
    addresses: &[Address],
    transport: &Transport,
    workload: &Workload,
    pace: Pace,
    progress: impl Fn(usize),
) -> anyhow::Result<Figures> {
    let Some(last) = addresses.last() else { anyhow::bail!("a load needs at least one node") };
    let nodes = try_join_all(addresses.iter().map(|address| Orderer::connect(address, transport))).await?;
    let mut sender = Sender::new(nodes, pace.pattern);
    let seek = Seek { start: Position::Newest, stop: None, headers_only: false };
    let reader = Orderer::connect(last, transport).await?;
    let mut blocks = transport.in_time(last, reader.deliver(workload.reader(), seek)).await?;
    transport.in_time(last, blocks.next()).await?;

    let start = Instant::now();
    let mut tally = Tally::new(workload.len(), start);
    let mut answers = FuturesUnordered::new();
    let mut failure = None;
    let take = |tally: &mut Tally, block: Option<Block>| {
        let entries = block.and_then(|block| block.data).unwrap_or_default().data;
        tally.block(entries.into_iter().filter_map(|entry| workload.index_of(entry)), Instant::now());
        progress(tally.ordered());
    };
    loop {
        let index = tally.sent();
        let more = failure.is_none() && index < workload.len();
        if !more && answers.is_empty() && tally.owed() == 0 {
            break;
        }
        let due = pace.rate.map(|rate| start + Duration::from_secs(index as u64) / rate);
        let may_send = more && index - tally.ordered() < pace.window;
        tokio::select! {
            biased;
            block = blocks.next() => take(&mut tally, block?),
            Some((index, answer)) = answers.next() => match answer {
                Ok(()) => tally.accept(index),
                Err(error) => failure = failure.or(Some(error)),
            },
            () = until(due), if may_send => {
                // A paced transaction is timed from when it was due, so that a stall cannot hide its own cost.
                tally.send(due.unwrap_or_else(Instant::now));
                answers.push(sender.send(index, &workload.envelope(index)).map(move |answer| (index, answer)));
            }
            () = tokio::time::sleep(transport.patience()), if !may_send => {
                failure = failure.or(Some(Error::Silent { address: last.clone(), patience: transport.patience() }));
                break;
            }
        }
    }
    let end = tokio::time::Instant::now() + LINGER;
    while let Ok(Ok(block)) = tokio::time::timeout_at(end, blocks.next()).await {
        take(&mut tally, block);
    }
    Ok(tally.figures(failure))
}

async fn until(due: Option<Instant>) {
    match due {
        Some(due) if due > Instant::now() => tokio::time::sleep_until(due.into()).await,
        _ => tokio::task::coop::consume_budget().await,
    }
}

enum Sender {
    Streams(Vec<Pipeline>),
    Gateway(Vec<Orderer>),
}

impl Sender {
    fn new(mut nodes: Vec<Orderer>, pattern: Pattern) -> Self {
        match pattern {
            Pattern::Gateway => return Self::Gateway(nodes),
            Pattern::First => nodes.truncate(1),
            Pattern::Spread => {}
        }
        let streams = STREAMS.next_multiple_of(nodes.len());
        Self::Streams(nodes.iter().cycle().take(streams).map(Orderer::pipeline).collect())
    }

    fn send(&mut self, index: usize, envelope: &RawEnvelope) -> BoxFuture<'static, Result<(), Error>> {
        match self {
            Self::Streams(streams) => {
                let turn = index % streams.len();
                streams[turn].send(envelope).boxed()
            }
            Self::Gateway(nodes) => to_all(nodes, envelope).boxed(),
        }
    }
}

/// Succeeds once a quorum has accepted, and leaves the other calls to finish alone.
fn to_all(nodes: &[Orderer], envelope: &RawEnvelope) -> impl Future<Output = Result<(), Error>> + use<> {
    let call = |node: &Orderer| {
        let (node, envelope) = (node.clone(), envelope.clone());
        tokio::spawn(async move { node.broadcast(&envelope).await })
    };
    let mut calls: FuturesUnordered<_> = nodes.iter().map(call).collect();
    let mut needed = channel_config::quorum(nodes.len());
    async move {
        let mut failure = Ok(());
        while let Some(Ok(answer)) = calls.next().await {
            match answer {
                Err(error) if !is_repeat(&error) => failure = Err(error),
                _ if needed == 1 => return Ok(()),
                _ => needed -= 1,
            }
        }
        failure
    }
}

/// The stock BFT orderer refuses a transaction that another node has already shown it.
fn is_repeat(error: &Error) -> bool {
    matches!(error, Error::Refused { info, .. } if info.starts_with("failed to submit request: request already"))
}
