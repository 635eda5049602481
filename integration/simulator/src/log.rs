//! The nodes' logs, stamped with simulated time and the node that speaks.

use std::cell::Cell;
use std::fmt;

use chain::Message;
use tracing::Level;
use tracing_subscriber::fmt::format::Writer;

use crate::Time;

thread_local! {
    static STAMP: Cell<(Time, Option<usize>)> = const { Cell::new((Time::ZERO, None)) };
}

/// Prints logs from now on. `trace` adds every message and action.
pub fn print(trace: bool) {
    let stamp: fn(&mut Writer<'_>) -> fmt::Result = |writer| match STAMP.get() {
        (now, Some(node)) => write!(writer, "{:10.6} n{node:<2}", now.as_secs_f64()),
        (now, None) => write!(writer, "{:10.6} ---", now.as_secs_f64()),
    };
    let level = if trace { Level::TRACE } else { Level::DEBUG };
    let format = tracing_subscriber::fmt().with_ansi(false).with_target(false).with_timer(stamp);
    _ = format.with_max_level(level).with_test_writer().try_init();
}

pub(crate) fn stamp(now: Time, node: Option<usize>) {
    STAMP.set((now, node));
}

pub(crate) fn short(digest: &[u8]) -> String {
    digest.iter().take(3).map(|byte| format!("{byte:02x}")).collect()
}

fn list(digests: &[mir::Digest]) -> String {
    digests.iter().map(|digest| short(digest)).collect::<Vec<_>>().join(" ")
}

/// A message in one line.
pub(crate) fn describe(message: &Message) -> String {
    use lto::Message as Lto;
    match message {
        Message::Heartbeat(it) => {
            let status = it.mir.map(|(era, status)| format!("era {} {status:?}", short(&era)));
            format!("Heartbeat height {} busy {} {}", it.height, it.busy, status.unwrap_or_default())
        }
        Message::Mir { era, message } => format!("{} (era {})", describe_mir(message), short(era)),
        Message::Share { number, share, epoch } => {
            format!("Share block {number} {:?} {}", epoch.0, short(&share.signature))
        }
        Message::Lto(Lto::Offer(ids)) => format!("Offer [{}]", list(ids)),
        Message::Lto(Lto::Want(ids)) => format!("Want [{}]", list(ids)),
        Message::Lto(Lto::Copies { ids, .. }) => format!("Copies [{}]", list(ids)),
        Message::Lto(Lto::Forward { ids, .. }) => format!("Forward [{}]", list(ids)),
        Message::Lto(Lto::Fetch(fetch)) => format!("Fetch body {} {:?}", short(&fetch.body), fetch.positions),
        Message::Lto(Lto::Parts { fetch, envelopes }) => {
            format!("Parts body {}, {} envelopes", short(&fetch.body), envelopes.len())
        }
        Message::Blocks { first, blocks, .. } => format!("Blocks {first}.., {} of them", blocks.len()),
        Message::StockBlocks { blocks } => format!("StockBlocks, {} of them", blocks.len()),
        Message::Answer { question, parts, .. } => format!("Answer to {question:?}, in {} parts", parts.len()),
        other => format!("{other:?}"),
    }
}

fn describe_mir(message: &mir::Message) -> String {
    use mir::Message::*;
    let claim = |it: &mir::Claim| format!("slot {} epoch {} {}", it.slot.0, it.epoch, short(&it.digest));
    let config = |it: &mir::EpochConfig| {
        let leaders: Vec<_> = it.leaders.iter().map(|leader| leader.0).collect();
        format!("epoch {} from slot {} carried [{}] leaders {leaders:?}", it.epoch, it.start.0, list(&it.carried))
    };
    match message {
        Propose { summary, vote } => {
            let (kind, body) = (summary.kind(), short(&summary.body()));
            format!("Propose {} {kind:?} body {body} [{}]", claim(&vote.claim), list(summary.ids()))
        }
        Prepare(vote) => format!("Prepare {} checked {}", claim(&vote.claim), vote.checked),
        Commit(it) => format!("Commit {}", claim(it)),
        Decided { first, digests } => format!("Decided slot {}.. [{}]", first.0, list(digests)),
        NeedSummary { slot, digest } => format!("NeedSummary slot {} {}", slot.0, short(digest)),
        Checkpoint { checkpoint, .. } => format!("Checkpoint slot {} {}", checkpoint.slot.0, short(&checkpoint.state)),
        Stable(it) => format!("Stable slot {} {}", it.checkpoint.slot.0, short(&it.checkpoint.state)),
        EpochChange { change, blamed, .. } => {
            let prepared: Vec<_> = change.prepared.iter().map(claim).collect();
            format!("EpochChange epoch {} stable {} {prepared:?} blames {blamed:?}", change.epoch, change.stable.0)
        }
        NewEpoch { config: it, justification } => {
            format!("NewEpoch {} gracious {}", config(it), justification.is_none())
        }
        Echo(it) => format!("Echo {}", config(it)),
        Ready(it) => format!("Ready {}", config(it)),
        Testimony(vote, witness) => {
            format!("Testimony {:?} {:?}", witness.0, vote.as_ref().map(|vote| claim(&vote.claim)))
        }
        other => format!("{other:?}"),
    }
}
