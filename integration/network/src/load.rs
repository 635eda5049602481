//! Transactions in the background.

use std::time::Duration;

use anyhow::ensure;
use bytes::Bytes;
use commands::client::{Address, Error, Orderer};
use futures_util::stream::FuturesOrdered;
use futures_util::{StreamExt, TryFutureExt};
use tokio::task::JoinSet;
use tokio::time::{MissedTickBehavior, interval, sleep};

use crate::{Channel, Node, RUNTIME, eventually};

/// The most that are unanswered at one node.
const WINDOW: usize = 256;
const REDIAL: Duration = Duration::from_millis(200);

/// Sends each transaction to one node, and only once, so that an acknowledgement is that node's promise alone.
/// A node that is down or refuses gets no share. It ends when dropped.
pub struct Load {
    channel: Channel,
    _senders: JoinSet<()>,
}

impl Load {
    /// Enough to keep blocks coming, and little work for a slow machine.
    pub fn light(channel: &Channel, nodes: &[Node]) -> Self {
        Self::start(channel, nodes, 40, 100)
    }

    /// At most `rate` transactions a second in all, with `bytes` of data each.
    pub fn start(channel: &Channel, nodes: &[Node], rate: u32, bytes: usize) -> Self {
        let (period, data) = (Duration::from_secs(nodes.len() as u64) / rate, Bytes::from(vec![7; bytes]));
        let mut senders = JoinSet::new();
        for node in nodes {
            let (channel, address, data) = (channel.clone(), node.address().clone(), data.clone());
            let sender = async move {
                while send(&channel, &address, period, &data).await.is_err() {
                    sleep(REDIAL).await;
                }
            };
            senders.spawn_on(sender, RUNTIME.handle());
        }
        Self { channel: channel.clone(), _senders: senders }
    }

    /// Waits for `count` more acknowledgements.
    #[track_caller]
    pub fn advance(&self, count: usize) {
        let goal = self.channel.acknowledged() + count;
        eventually(&format!("{count} more acknowledgements"), || {
            let short = goal.saturating_sub(self.channel.acknowledged());
            ensure!(short == 0, "{short} are outstanding");
            Ok(())
        })
    }
}

/// Goes on until the first failure.
async fn send(channel: &Channel, address: &Address, period: Duration, data: &Bytes) -> Result<(), Error> {
    let mut stream = Orderer::connect(address, &channel.transport).await?.pipeline();
    let mut answers = FuturesOrdered::new();
    let mut ticks = interval(period);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
    loop {
        tokio::select! {
            Some(answer) = answers.next() => channel.record(&answer?),
            _ = ticks.tick(), if answers.len() < WINDOW => {
                let envelope = channel.user.transaction(data.clone()).envelope;
                answers.push_back(stream.send(&envelope).map_ok(|()| envelope));
            }
        }
    }
}
