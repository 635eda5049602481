//! Scripts for the hazards that the protocol is built against, and a few hundred seeds.
//!
//! The oracle checks safety throughout each script, and `settle` checks liveness at its end. To watch one, set
//! `SIMULATOR_LOG` to `debug` or `trace`.

mod attacks;
mod byzantine;
mod configs;
mod epochs;
mod links;
mod overview;
mod pace;
mod pruning;
mod recovery;
mod seals;
mod seeds;
mod tokens;
mod width;

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use chain::Message;
use fabric_protos::{Digest, RawEnvelope};
use simulator::cast::{Client, id_of};
use simulator::{Fate, Setup, World, secs};

/// A cluster whose nodes have found each other.
fn started(setup: Setup) -> World {
    if let Ok(level) = std::env::var("SIMULATOR_LOG") {
        simulator::log::print(level == "trace");
    }
    let mut world = World::new(setup);
    world.run_for(secs(1));
    world
}

#[track_caller]
fn wait(world: &mut World, condition: impl FnMut(&mut World) -> bool) {
    assert!(world.run_until(secs(120), condition), "it never came to pass:\n{}", world.describe());
}

#[track_caller]
fn wait_for(world: &mut World, ids: &[Digest]) {
    wait(world, |world| ids.iter().all(|id| world.ordered(id).is_some()));
}

fn submit(world: &mut World, node: usize, count: usize) -> Vec<Digest> {
    (0..count).map(|_| world.submit(node)).collect()
}

#[track_caller]
fn order(world: &mut World, node: usize, count: usize) {
    let ids = submit(world, node, count);
    wait_for(world, &ids);
}

/// A transaction that this node leads in an era's first rotation.
fn led_by(world: &mut World, leader: usize) -> RawEnvelope {
    loop {
        let envelope = world.transaction(Client::Alice, 0);
        if usize::from(id_of(&envelope)[0]) * world.setup.nodes / 256 == leader {
            return envelope;
        }
    }
}

/// The lone leader, as node 0 sees it.
#[track_caller]
fn lone_leader(world: &World) -> usize {
    let [id] = world.report(0).unwrap().leaders[..] else { panic!("no one node leads:\n{}", world.describe()) };
    id as usize - 1
}

/// Sends a request to each of these nodes in turn at this interval, and gives how long each took, in rising order.
fn trickle(world: &mut World, nodes: &[usize], interval: Duration, count: usize) -> Vec<Duration> {
    let mut send = |turn: usize| {
        let sent = (world.submit(nodes[turn % nodes.len()]), world.now());
        world.run_for(interval);
        sent
    };
    let (ids, times): (Vec<_>, Vec<_>) = (0..count).map(&mut send).unzip();
    wait_for(world, &ids);
    let mut waits: Vec<_> = ids.iter().zip(times).map(|(id, sent)| world.ordered(id).unwrap().1 - sent).collect();
    waits.sort();
    waits
}

fn epoch(world: &World, node: usize) -> u64 {
    world.report(node).unwrap().epoch
}

/// Drops the consensus messages that `is_lost` picks by sender and recipient.
fn lose(world: &mut World, is_lost: impl Fn(usize, usize, &mir::Message) -> bool + 'static) {
    world.filter(move |from, to, message| match message {
        Message::Mir { message, .. } if is_lost(from, to, message) => Fate::Drop,
        _ => Fate::Pass,
    });
}

/// Consensus messages, each with its sender and era.
type Tape = Rc<RefCell<Vec<(usize, Digest, mir::Message)>>>;

/// Records consensus messages, and leaves their fate to `filter`.
fn record(world: &mut World, filter: impl Fn(&mir::Message) -> Fate + 'static) -> Tape {
    let tape = Tape::default();
    let recorder = tape.clone();
    world.filter(move |from, _, message| {
        let Message::Mir { era, message } = message else { return Fate::Pass };
        recorder.borrow_mut().push((from, *era, message.clone()));
        filter(message)
    });
    tape
}
