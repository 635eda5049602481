//! The pauses between blocks, as a Deliver client sees them.

use std::fmt;
use std::time::{Duration, Instant};

use commands::client::{Position, Seek};
use network_tests::{Channel, Node, block_on};
use tokio::sync::oneshot;
use tokio::task::JoinHandle;

const NOTABLE: Duration = Duration::from_secs(1);

pub struct Watch {
    stop: oneshot::Sender<()>,
    task: JoinHandle<Pauses>,
}

#[derive(Default)]
pub struct Pauses {
    longest: Duration,
    notable: usize,
}

impl Watch {
    pub fn start(channel: &Channel, node: &Node) -> Self {
        let seek = Seek { start: Position::Newest, stop: None, headers_only: true };
        let (stop, mut stopped) = oneshot::channel();
        let task = channel.call(node, async |orderer| {
            let mut blocks = orderer.deliver(&channel.user, seek).await?;
            blocks.next().await?;
            Ok(tokio::spawn(async move {
                let mut pauses = Pauses::default();
                loop {
                    let since = Instant::now();
                    let is_over = tokio::select! {
                        block = blocks.next() => block.expect("the watched node keeps serving").is_none(),
                        _ = &mut stopped => true,
                    };
                    pauses.longest = pauses.longest.max(since.elapsed());
                    pauses.notable += usize::from(since.elapsed() > NOTABLE);
                    if is_over {
                        return pauses;
                    }
                }
            }))
        });
        Self { stop, task: task.unwrap() }
    }

    /// A pause that still lasts counts too.
    pub fn finish(self) -> Pauses {
        drop(self.stop);
        block_on(self.task).unwrap()
    }
}

impl fmt::Display for Pauses {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "longest pause {:.2} s, pauses over {NOTABLE:?}: {}", self.longest.as_secs_f64(), self.notable)
    }
}
