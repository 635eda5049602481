//! A channel's life. Opening the chain again after a failure is what a restart of the node would do, so it is as safe.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use tokio::sync::Semaphore;
use tokio::task::spawn_blocking;
use tokio::time::{Instant, sleep, timeout};
use tracing::{Instrument, Span, error, error_span, info};

use super::driver::{Driver, Stop};
use super::takeover::Refused;
use super::{Channel, Phase};

const RETRY: Duration = Duration::from_secs(1);
const LONGEST_RETRY: Duration = Duration::from_secs(30);
const RETRY_AFTER_PANIC: Duration = Duration::from_secs(5);
/// A failure that repeats is logged this often.
const REMINDER: Duration = Duration::from_secs(60);

/// Opening takes a catalog's memory, so a node's channels take turns. One that is slow holds the others up only briefly.
static OPENING: Semaphore = Semaphore::const_new(4);
const LONGEST_TURN: Duration = Duration::from_secs(1);

pub async fn run(channel: Arc<Channel>) {
    // At the highest level, so that the channel's name is on every line that gets through.
    let span = error_span!("chain", channel = channel.name());
    supervise(&channel).instrument(span).await;
    close_files(&channel).await;
    channel.enter(Phase::Closed);
}

async fn supervise(channel: &Arc<Channel>) {
    let mut logged: Option<(String, Instant)> = None;
    loop {
        let began = Instant::now();
        let opened = open(channel).await;
        // An attempt that costs much, such as rebuilding the catalog, is repeated the less often.
        let retry = (began.elapsed() * 2).clamp(RETRY, LONGEST_RETRY);
        let stop = match opened {
            Ok(driver) => {
                if logged.is_some() {
                    info!("The channel is open again");
                }
                drive(channel, driver).await
            }
            Err(stop) => stop,
        };
        let (reason, retry) = match stop {
            _ if channel.closing.is_cancelled() => return,
            Stop::Closing => return,
            Stop::Reopen(cause) => {
                info!("Opens the channel again, since {cause}");
                continue;
            }
            Stop::Failed(reason) => (reason, retry),
            Stop::Panicked => {
                close_files(channel).await;
                (stop.to_string(), retry.max(RETRY_AFTER_PANIC))
            }
            Stop::Halted(reason) => {
                error!("The channel has stopped: {reason}");
                channel.enter(Phase::Halted(reason));
                return channel.closing.cancelled().await;
            }
        };
        if logged.as_ref().is_none_or(|(last, at)| *last != reason || at.elapsed() > REMINDER) {
            error!("The channel takes no transactions until this is mended, and keeps trying: {reason}");
            logged = Some((reason.clone(), Instant::now()));
        }
        channel.enter(Phase::Failed(reason));
        if channel.closing.run_until_cancelled(sleep(retry)).await.is_none() {
            return;
        }
    }
}

async fn open(channel: &Arc<Channel>) -> Result<Driver, Stop> {
    let (opener, span) = (channel.clone(), Span::current());
    let turn = OPENING.acquire().await;
    let open = move || anyhow::Ok((opener.store.open_chain(&opener)?, opener.store.last_config()?));
    let mut opening = spawn_blocking(move || span.in_scope(open));
    let in_turn = timeout(LONGEST_TURN, &mut opening).await;
    drop(turn);
    match if let Ok(opened) = in_turn { opened } else { opening.await } {
        Ok(Ok((opened, last_config))) => Ok(Driver::new(channel.clone(), opened, last_config)),
        Ok(Err(error)) if error.is::<Refused>() => Err(Stop::Halted(format!("{error:#}"))),
        Ok(Err(error)) => Err(Stop::Failed(format!("{error:#}"))),
        Err(_) => Err(Stop::Panicked),
    }
}

async fn drive(channel: &Channel, mut driver: Driver) -> Stop {
    let stop = AssertUnwindSafe(driver.run()).catch_unwind().await.unwrap_or(Stop::Panicked);
    match stop {
        Stop::Closing => {}
        Stop::Reopen(_) => channel.enter(Phase::Opening),
        _ => channel.enter(Phase::Failed(stop.to_string())),
    }
    driver.finish().await;
    stop
}

async fn close_files(channel: &Arc<Channel>) {
    let channel = channel.clone();
    let _ = spawn_blocking(move || channel.store.close()).await;
}
