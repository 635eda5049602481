//! Envelopes that come one to a call, as a gateway's do. Those that arrive together are checked together, on the
//! [spot](crate::spot), which makes their signatures cheaper. None waits for another to arrive.

use std::collections::VecDeque;
use std::mem;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::FutureExt;
use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio::task::yield_now;

use super::admission::{self, Check, Checked, Place};
use crate::channel::Receipt;
use crate::registry::Registry;

/// A larger message takes longer to hash than to verify.
const LARGEST_BYTES: usize = 32 << 10;
/// The spot is charged after this many. A larger group would save little more.
const GROUP: usize = 32;

pub struct Singles {
    registry: Arc<Registry>,
    /// Whoever finds this empty starts the task that empties it.
    waiting: Mutex<Vec<Single>>,
}

/// To drop one is to hand it back to its stream, which then turns to the workers.
struct Single {
    message: Bytes,
    verdict: oneshot::Sender<VecDeque<Checked>>,
    reply: oneshot::Sender<Receipt>,
}

impl Singles {
    pub fn new(registry: Arc<Registry>) -> Arc<Self> {
        Arc::new(Self { registry, waiting: Mutex::default() })
    }

    pub fn takes(message: &Bytes) -> bool {
        message.len() <= LARGEST_BYTES
    }

    /// As [`admission::check_and_offer`].
    pub fn check_and_offer(self: &Arc<Self>, message: Bytes) -> Check {
        let ((verdict, checked), (reply, receipt)) = (oneshot::channel(), oneshot::channel());
        let mut waiting = self.waiting.lock();
        if waiting.is_empty() {
            tokio::spawn(self.clone().gather());
        }
        waiting.push(Single { message: message.clone(), verdict, reply });
        let registry = self.registry.clone();
        async move {
            // In this order, the stream wakes only once.
            match (receipt.await.ok(), checked.await) {
                (receipt, Ok(checked)) => (checked, receipt),
                (_, Err(_)) => admission::check_and_offer(&registry, vec![message]).await,
            }
        }
        .boxed()
    }

    async fn gather(self: Arc<Self>) {
        // The other calls that were read with the first have their turn now.
        yield_now().await;
        let mut singles = mem::take(&mut *self.waiting.lock());
        singles.retain(|single| !single.reply.is_closed());
        while !singles.is_empty()
            && let Some(_turn) = self.registry.context().spot.turn()
        {
            let group = ..singles.len().min(GROUP);
            let verdicts = Checked::each(&self.registry, singles[group].iter().map(|it| &it.message), Place::Spot);
            for (Single { verdict, reply, .. }, checked) in singles.drain(group).zip(verdicts) {
                if let Some(checked) = checked.map(|it| VecDeque::from([it])) {
                    admission::offer(&checked, reply);
                    _ = verdict.send(checked);
                }
            }
        }
    }
}
