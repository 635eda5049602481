//! Carries all that a channel's consenters say to each other, and so can make one of them misbehave.
//!
//! The config gives the consenters addresses at which nothing answers, and the relay calls each with the keys of every
//! other. A node that has no link of its own to a consenter sends on the one that the consenter dialed.

use std::collections::BTreeMap;
use std::net::TcpListener;
use std::sync::Arc;
use std::time::Duration;

use chain::Message;
use channel_config::author::Genesis;
use mir::Claim;
use network_tests::{Channel, Network, Node, block_on};
use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until};

use crate::link::{BODIES, Caller, Link, Receiver, Sender, VOTES};

/// Dropping it cuts the nodes off from each other.
pub struct Relay {
    /// By consenter id.
    schedules: BTreeMap<u32, Arc<Mutex<Schedule>>>,
    _dead_ends: Vec<TcpListener>,
    _tasks: JoinSet<()>,
}

/// When one leader's proposals are passed on.
#[derive(Default)]
struct Schedule {
    interval: Option<Duration>,
    /// A proposal that is sent again, or to another node, keeps its time.
    releases: BTreeMap<Claim, Instant>,
    last: Option<Instant>,
}

impl Schedule {
    /// `None` if the message is not held.
    fn release(&mut self, message: &Message) -> Option<Instant> {
        let Message::Mir { message: mir::Message::Propose { vote, .. }, .. } = message else { return None };
        let (interval, now) = (self.interval?, Instant::now());
        let next = || *self.last.insert(self.last.map_or(now, |last| now.max(last + interval)));
        Some(*self.releases.entry(vote.claim).or_insert_with(next))
    }
}

impl Relay {
    /// Joins the running nodes to a new channel, in which they talk only through the relay.
    pub fn found(network: &Network, mut genesis: Genesis) -> (Self, Channel) {
        let dead_ends: Vec<_> = genesis.nodes.iter().map(|_| TcpListener::bind("127.0.0.1:0").unwrap()).collect();
        for (consenter, dead_end) in genesis.nodes.iter_mut().zip(&dead_ends) {
            let address = dead_end.local_addr().unwrap();
            (consenter.host, consenter.port) = (address.ip().to_string(), address.port());
        }
        let (channel, nodes) = (network.found(&genesis.draft()), network.founders());
        let schedules: BTreeMap<_, Arc<_>> = nodes.iter().map(|node| (node.id(), Arc::default())).collect();
        let mut tasks = JoinSet::new();
        for (index, one) in nodes.iter().enumerate() {
            for (other, connection) in nodes[..index].iter().flat_map(|other| [(other, VOTES), (other, BODIES)]) {
                let call = |node, as_node| Caller::node(network, as_node).link(node, &channel, connection).unwrap();
                let Link { sender: to_one, receiver: from_one } = call(one, other);
                let Link { sender: to_other, receiver: from_other } = call(other, one);
                block_on(async {
                    tasks.spawn(carry(from_one, to_other, Arc::clone(&schedules[&one.id()])));
                    tasks.spawn(carry(from_other, to_one, Arc::clone(&schedules[&other.id()])));
                });
            }
        }
        (Self { schedules, _dead_ends: dead_ends, _tasks: tasks }, channel)
    }

    /// From now on, passes on one proposal of this leader in each `interval`, and all its other messages at once.
    pub fn pace_proposals(&self, leader: &Node, interval: Duration) {
        self.schedules[&leader.id()].lock().interval = Some(interval);
    }
}

async fn carry(mut from: Receiver, mut to: Sender, schedule: Arc<Mutex<Schedule>>) {
    let (due, mut queue) = mpsc::unbounded_channel();
    let read = async {
        while let Ok(message) = from.receive().await {
            let (release, due) = (schedule.lock().release(&message), due.clone());
            match release {
                None => _ = due.send(message),
                Some(release) => {
                    tokio::spawn(async move {
                        sleep_until(release).await;
                        let _ = due.send(message);
                    });
                }
            }
        }
    };
    let write = async {
        while let Some(message) = queue.recv().await
            && to.send(&message).await.is_ok()
        {}
    };
    tokio::select! {
        () = read => {}
        () = write => {}
    }
}
