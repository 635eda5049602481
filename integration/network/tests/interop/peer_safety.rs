//! Transactions that stop a stock peer. The stock orderer lets them through, which shows what they do.

use std::cell::Cell;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::ensure;
use channel_config::Shape;
use channel_config::author::Genesis;
use commands::client::Error;
use fabric_protos::RawEnvelope;
use fabric_protos::common::HeaderType::{EndorserTransaction, Message};
use fabric_protos::orderer::BatchSize;
use msp::Signer;
use network_tests::{Channel, Network, Pen, eventually, within_fields as within};

use crate::stock::{self, Peer};

/// Makes a transaction. The signer is the peer's own.
type Maker = fn(&Pen, &Signer) -> RawEnvelope;

/// Each with what the peer logs as it dies.
const REFUSED: [(&str, Maker); 8] = [
    ("index out of range", |pen, _| pen.envelope(EndorserTransaction, "")),
    ("index out of range", |pen, _| pen.envelope(EndorserTransaction, &b"\x08\x01\x0b\x0a\x00\x0c"[..])),
    ("index out of range", |pen, _| pen.envelope(Message, "")),
    ("extractDependenciesForTx", |pen, _| pen.envelope(EndorserTransaction, within(&[1], ""))),
    ("extractDependenciesForTx", |pen, _| pen.envelope(Message, [within(&[1], ""), within(&[1, 2, 2], "")].concat())),
    // Two goroutines race to panic.
    ("nil pointer dereference", |pen, _| {
        let header = [within(&[1], "creator"), within(&[2], "nonce")].concat();
        pen.envelope(EndorserTransaction, within(&[1, 1], header))
    }),
    ("maxDegree", |pen, peer| pen.endorsed(peer, &within(&[2, 2, 5], ""))),
    ("convertToVersionHeight", |pen, peer| pen.endorsed(peer, &within(&[2, 2, 4, 1, 1], "key"))),
];

/// A peer cannot parse these, and hangs on a write that follows one in its block.
const OPAQUE: [Maker; 3] = [
    |pen, _| pen.envelope(EndorserTransaction, "x"),
    |pen, _| pen.envelope(Message, within(&[1, 2, 2, 1], "x")),
    |pen, _| pen.envelope(EndorserTransaction, within(&[1, 2, 2, 1, 2, 4, 2], b"\xff")),
];

/// It has no action, but is as long as a load tool's random data.
const FOREIGN: Maker = |pen, _| pen.envelope(EndorserTransaction, within(&[7], [0xa5; 2500]));

const HARMLESS: [Maker; 3] = [
    |pen, _| pen.unendorsed(),
    |pen, _| pen.envelope(Message, [within(&[1, 2, 2], ""), within(&[1], "")].concat()),
    |pen, _| pen.envelope(EndorserTransaction, within(&[1, 2, 2, 1, 2, 1], "x")),
];

fn write(pen: &Pen, peer: &Signer) -> RawEnvelope {
    pen.endorsed(peer, &within(&[2, 3], [within(&[1], "key"), within(&[3], "value")].concat()))
}

/// A network of one node, whose blocks hold two transactions each.
struct Bench {
    network: Network,
    peer_program: PathBuf,
    channels: Cell<usize>,
}

impl Bench {
    fn start(orderer: Option<&Path>, peer_program: &Path) -> Self {
        let network = Network::write(Shape::Raft, 1, 0);
        orderer.inspect(|program| network.nodes[0].set_program(program));
        network.nodes[0].start();
        Self { network, peer_program: peer_program.to_owned(), channels: 0.into() }
    }

    fn channel(&self) -> Channel {
        self.channels.update(|count| count + 1);
        let usual = self.network.genesis(&format!("channel{}", self.channels.get()));
        let (batch_size, batch_timer) =
            (BatchSize { max_message_count: 2, ..usual.batch_size }, Duration::from_secs(600));
        self.network.found(&Genesis { batch_size, batch_timer, quorum_block_validation: false, ..usual }.draft())
    }

    fn peer<'a>(&'a self, channel: &'a Channel) -> Peer<'a> {
        Peer::join_as(self.peer_program.clone(), &self.network, channel)
    }

    fn send(&self, channel: &Channel, make: Maker) -> Result<(), Error> {
        let pen = Pen::of(channel.name(), channel.user.signer());
        let envelope = make(&pen, &self.network.layout.peer().signer().unwrap());
        eventually("a verdict", || match channel.broadcast(&self.network.nodes[0], &envelope) {
            Err(error) if error.is_transient() => Err(error.into()),
            verdict => Ok(verdict),
        })
    }

    /// Gives a new peer a valid block, and then one of these transactions. Returns its log once it has ended.
    fn harm(&self, block: [Maker; 2], hangs: bool) -> String {
        let channel = self.channel();
        let peer = self.peer(&channel);
        for make in [write, write] {
            self.send(&channel, make).unwrap();
        }
        assert_eq!(peer.verdicts(1), [true, true]);
        for make in block {
            self.send(&channel, make).unwrap();
        }
        if hangs {
            // The peer answers this signal with the stacks of its goroutines.
            eventually("the peer to hang", || {
                peer.service.signal("USR1");
                let log = peer.service.log();
                ensure!(log.matches("statebased.(*txDependency).waitFor").count() >= 10, "it does not wait");
                Ok(())
            });
            assert!(!peer.service.log().contains("Committed block [2]"));
            peer.service.kill();
        } else {
            assert_eq!(peer.service.await_end().code(), Some(2));
        }
        let log = peer.service.log();
        peer.erase();
        log
    }
}

fn peers() -> impl Iterator<Item = PathBuf> {
    [stock::program("peer")].into_iter().chain(stock::peer_25())
}

#[test]
fn behind_the_stock_orderer_each_of_these_stops_a_peer() {
    for program in peers() {
        let bench = Bench::start(Some(&stock::program("orderer")), &program);
        for (case, (last_words, make)) in REFUSED.into_iter().enumerate() {
            let log = bench.harm([make, write], false);
            assert!(log.contains("panic") && log.contains(last_words), "case {case}, {program:?}: {log}");
        }
        for make in OPAQUE {
            bench.harm([make, write], true);
        }
        assert!(bench.harm([FOREIGN, write], false).contains("index out of range"));
    }
}

#[test]
fn behind_ours_they_are_refused_or_do_no_harm() {
    for program in peers() {
        let bench = Bench::start(None, &program);
        let channel = bench.channel();
        let peer = bench.peer(&channel);
        for (case, (_, make)) in REFUSED.into_iter().enumerate() {
            let verdict = bench.send(&channel, make);
            let is_refused =
                matches!(&verdict, Err(Error::Refused { status: 400, info, .. }) if info.contains("peers"));
            assert!(is_refused, "case {case}: {verdict:?}");
        }
        // The first after a pause gets a block of its own.
        bench.send(&channel, write).unwrap();
        assert_eq!(peer.verdicts(1), [true]);
        let put_last = OPAQUE.into_iter().chain([FOREIGN]).map(|make| (make, [true, false]));
        let cases = put_last.chain(HARMLESS.map(|make| (make, [false, true])));
        for (number, (make, verdicts)) in (2..).zip(cases) {
            bench.send(&channel, make).unwrap();
            bench.send(&channel, write).unwrap();
            assert_eq!(peer.verdicts(number), verdicts, "block {number}");
        }
    }
}

#[test]
fn a_keys_policy_that_does_not_parse_stops_a_peer_at_its_next_write_and_is_refused() {
    let set_policy: Maker = |pen, peer| {
        let entry = [within(&[1], "VALIDATION_PARAMETER"), within(&[2], b"\xff")].concat();
        pen.endorsed(peer, &within(&[2, 4], [within(&[1], "key"), within(&[2], entry)].concat()))
    };
    for program in peers() {
        let bench = Bench::start(Some(&stock::program("orderer")), &program);
        let channel = bench.channel();
        let peer = bench.peer(&channel);
        for make in [write, set_policy, write, write] {
            bench.send(&channel, make).unwrap();
        }
        eventually("the peer to give up", || {
            ensure!(peer.service.log().contains("Aborting chain processing"), "{program:?} has not");
            Ok(())
        });
    }
    let ours = Bench::start(None, &stock::program("peer"));
    assert!(matches!(ours.send(&ours.channel(), set_policy), Err(Error::Refused { status: 400, .. })));
}

/// The manual's limit. Once this fails, peers have been mended.
#[test]
fn what_depends_on_a_peers_state_still_stops_it() {
    let private_write: Maker = |pen, _| {
        let collection = [within(&[1], "undefined"), within(&[2, 2, 1], "hash")].concat();
        let namespace = [within(&[1], "asset"), within(&[3], collection)].concat();
        pen.envelope(EndorserTransaction, within(&[1, 2, 2, 1, 2, 1, 2], namespace))
    };
    let invalid_change_of_policy: Maker = |pen, _| {
        let namespace = [within(&[1], "_lifecycle"), within(&[2, 4, 1], "key")].concat();
        pen.envelope(EndorserTransaction, within(&[1, 2, 2, 1, 2, 1, 2], namespace))
    };
    for program in peers() {
        let bench = Bench::start(Some(&stock::program("orderer")), &program);
        assert!(bench.harm([private_write, write], false).contains("Cannot commit block"));
        bench.harm([invalid_change_of_policy, write], true);
    }
}
