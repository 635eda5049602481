//! Replicas wired straight to each other. Faults of networks and disks are the simulator's to try.
//!
//! The other files give each safety rule a test that fails without it. They put messages to node 2 of 4.
//!
//! - `stage`: that node, and the messages that the others can make.
//! - `slots`, `epochs`, `memory`: the rules on votes, on epoch changes, and on what outlasts a restart or a wipe.
//! - `terms`: the rules on lone leaders.
//! - `load`: what a node must not add to links that are full.

mod epochs;
mod load;
mod memory;
mod slots;
mod stage;
mod terms;

use std::collections::VecDeque;

use super::*;
use crate::notice::Reason;
use crate::params::Committee;
use crate::proof::{Checkpoint, Vote};
use crate::summary::Kind;
use crate::tail::Tail;
use crate::types::{Signature, sha256};

const VOTING: Record = Record::Standing(Standing::Voting, Tail(None));

pub(crate) fn params(size: usize) -> Params {
    Params {
        committee: Committee::new(size).unwrap(),
        batch_count: 5,
        batch_bytes: 1000,
        request_bytes: 1000,
        batch_timer: Duration::from_millis(50),
        checkpoint_period: 8,
        least_backlog: 5,
        max_leaders: None,
        lone_leader: true,
        epoch_timeout: Duration::from_secs(2),
    }
}

struct NamedKeys(NodeId);

impl Keys for NamedKeys {
    fn sign(&self, statement: &[u8]) -> Signature {
        [&self.0.0.to_be_bytes(), statement].concat().into()
    }

    fn verify(&self, signer: NodeId, statement: &[u8], signature: &[u8]) -> bool {
        NamedKeys(signer).sign(statement) == signature
    }
}

fn replica(size: usize, me: u16, log: Vec<Record>) -> Replica {
    Replica::new(
        params(size),
        NodeId(me),
        Arc::new(NamedKeys(NodeId(me))),
        Slot(0),
        log,
        Incarnation(me.into()),
        Time::ZERO,
    )
}

struct Cluster {
    replicas: Vec<Replica>,
    ordered: Vec<Vec<RequestId>>,
    notices: Vec<Vec<Notice>>,
    down: Option<usize>,
    now: Time,
}

impl Cluster {
    fn new(size: usize) -> Self {
        let replicas = (0..size as u16).map(|me| replica(size, me, Vec::new())).collect();
        Self { replicas, ordered: vec![Vec::new(); size], notices: vec![Vec::new(); size], down: None, now: Time::ZERO }
    }

    fn up(&self) -> Vec<usize> {
        (0..self.replicas.len()).filter(|&node| Some(node) != self.down).collect()
    }

    fn order(&mut self, requests: std::ops::Range<u8>) {
        let ids: Vec<_> = requests.map(|byte| sha256(&[byte])).collect();
        for node in self.up() {
            ids.iter().for_each(|&id| {
                self.replicas[node].add_request(Request { id, client: 0, size: 1, kind: Kind::Ordinary })
            });
        }
        self.run_until(|cluster| {
            cluster.up().iter().all(|&node| ids.iter().all(|id| cluster.ordered[node].contains(id)))
        });
    }

    fn run_until(&mut self, done: impl Fn(&Self) -> bool) {
        while !done(self) {
            assert!(self.now < Duration::from_secs(60), "the cluster is stuck");
            self.now += TICK;
            let mut wire = VecDeque::new();
            for node in self.up() {
                self.replicas[node].set_time(self.now);
                for other in self.up() {
                    let status = self.replicas[other].status();
                    self.replicas[node].receive_status(NodeId(other as u16), status);
                }
                self.step(node, &mut wire);
            }
            for _ in 0..2000 {
                let Some((from, to, message)) = wire.pop_front() else { break };
                _ = self.replicas[to].receive(from, message);
                self.step(to, &mut wire);
            }
        }
    }

    fn step(&mut self, node: usize, wire: &mut VecDeque<(NodeId, usize, Message)>) {
        let up = self.up();
        let (replica, ordered) = (&mut self.replicas[node], &mut self.ordered[node]);
        while let Some(delivery) = replica.deliver(|id| ordered.contains(id)) {
            assert!(!delivery.void, "correct leaders proposed one request twice");
            ordered.extend(delivery.summary.ids());
        }
        while let Some(slot) = replica.checkpoint_due() {
            replica.checkpoint(Checkpoint { slot, state: [0; 32] });
        }
        let mut outputs = VecDeque::from(replica.poll());
        while let Some(output) = outputs.pop_front() {
            match output {
                Output::Send(to, message) => {
                    let recipients = up.iter().filter(|&&other| to == To::All || to == To::Node(NodeId(other as u16)));
                    wire.extend(recipients.map(|&other| (replica.me, other, message.clone())));
                }
                Output::Cut(cut, ids) => replica.propose(cut, Summary::new(Kind::Ordinary, ids, [1; 32], 1)),
                Output::Proposed(proposal) => replica.vote(proposal.claim, true),
                Output::Notice(notice) => self.notices[node].push(notice),
                _ => {}
            }
            outputs.extend(replica.poll());
        }
    }
}

#[test]
fn any_number_of_nodes_order_each_request_once_and_alike() {
    for size in 1..=7 {
        let mut cluster = Cluster::new(size);
        cluster.order(0..200);
        assert!(cluster.ordered.iter().all(|ordered| ordered.len() == 200 && *ordered == cluster.ordered[0]));
        assert!(cluster.replicas.iter().all(|replica| replica.config.epoch == Epoch(0)));
    }
}

#[test]
fn a_dead_node_costs_one_ungracious_change() {
    for down in 0..4 {
        let mut cluster = Cluster::new(4);
        cluster.order(0..10);
        cluster.down = Some(down);
        cluster.order(10..255);
        let notices = &cluster.notices[(down + 1) % 4];
        let entered =
            |why| notices.iter().filter(|it| matches!(it, Notice::Entered { reason, .. } if *reason == why)).count();
        assert!(entered(Reason::Silent) == 1 && entered(Reason::Planned) > 0, "{notices:?}");
        let removals: Vec<_> = notices.iter().filter(|notice| matches!(notice, Notice::Removed { .. })).collect();
        assert_eq!(removals, [&Notice::Removed { node: NodeId(down as u16), reason: Reason::Silent }]);
    }
}

fn proposal(byte: u8) -> (Claim, Message) {
    let summary = Summary::new(Kind::Ordinary, vec![[byte; 32]], [byte; 32], 1);
    let claim = Claim { slot: Slot(0), epoch: Epoch(0), digest: summary.digest() };
    (claim, Message::Propose { summary, vote: Vote::sign(claim, true, &NamedKeys(NodeId(0))) })
}

fn records(outputs: Vec<Output>) -> Vec<Record> {
    outputs
        .into_iter()
        .filter_map(|output| if let Output::Record(record) = output { Some(record) } else { None })
        .collect()
}

#[test]
fn a_restarted_node_does_not_vote_for_a_rival_batch() {
    let mut log = vec![VOTING];
    for (byte, votes) in [(1, true), (2, false)] {
        let (mut node, (claim, message)) = (replica(4, 2, log.clone()), proposal(byte));
        _ = node.receive(NodeId(0), message);
        node.vote(claim, true);
        let logged = records(node.poll());
        assert_eq!(logged.iter().any(|record| matches!(record, Record::Voted(vote) if vote.claim == claim)), votes);
        log.extend(logged);
    }
}

#[test]
fn a_batch_is_prepared_only_with_enough_genuine_checks() {
    let (mut node, (claim, message)) = (replica(4, 3, vec![VOTING]), proposal(1));
    let prepare = |signer, checked| Message::Prepare(Vote::sign(claim, checked, &NamedKeys(NodeId(signer))));
    _ = node.receive(NodeId(0), message);
    _ = node.receive(NodeId(2), prepare(2, false));
    _ = node.receive(NodeId(3), prepare(3, false));
    _ = node.receive(NodeId(1), prepare(0, true));
    assert!(!node.is_prepared(&claim));
    _ = node.receive(NodeId(2), prepare(2, true));
    assert!(node.is_prepared(&claim));
}

#[test]
fn a_node_that_an_older_release_shows_its_own_vote_abstains() {
    let (claim, _) = proposal(1);
    for (signer, standing) in [(1, Standing::Voting), (2, Standing::Muted(Slot(64)))] {
        let mut node = replica(4, 2, Vec::new());
        [0, 1].into_iter().for_each(|from| node.receive_status(NodeId(from), voting(from).status()));
        _ = node.receive(NodeId(0), Message::Testimony(None, Tail(None)));
        node.poll();
        assert_eq!(node.standing, Standing::Asking);
        _ = node.receive(
            NodeId(1),
            Message::Testimony(Some(Vote::sign(claim, true, &NamedKeys(NodeId(signer)))), Tail(None)),
        );
        node.poll();
        assert_eq!(node.standing, standing);
    }
}

fn voting(me: u16) -> Replica {
    replica(4, me, vec![VOTING])
}

#[test]
fn an_invalid_batch_shown_to_one_node_does_not_change_the_epoch() {
    let (mut node, (_, outside_its_buckets)) = (voting(2), proposal(255));
    _ = node.receive(NodeId(0), outside_its_buckets);
    _ = node.receive(NodeId(0), Message::Suspect(Epoch(1)));
    node.poll();
    assert_eq!((node.status().wanted, node.status().wish), (Slot(0), Epoch(0)));
}

#[test]
fn a_leader_that_repeats_an_ordered_request_is_suspected() {
    let (mut node, (claim, message)) = (voting(2), proposal(1));
    _ = node.receive(NodeId(0), message);
    [0, 1, 3].into_iter().for_each(|from| _ = node.receive(NodeId(from), Message::Commit(claim)));
    assert!(node.deliver(|_| true).unwrap().void);
    assert_eq!((node.status().wish, node.shunned()), (Epoch(1), vec![NodeId(0)]));
}

#[test]
fn a_batch_carried_into_a_failed_epoch_is_not_reported_as_decided() {
    let (claim, _) = proposal(1);
    let leaders = [1, 2, 3, 0].map(NodeId).into();
    let config =
        EpochConfig { epoch: Epoch(1), carried: vec![claim.digest], leaders, ..EpochConfig::first(&params(4)) };
    let log = vec![VOTING, Record::Entered(Arc::new(config))];
    // The ledger has slot 0, as a later epoch decided it.
    let mut node =
        Replica::new(params(4), NodeId(2), Arc::new(NamedKeys(NodeId(2))), Slot(1), log, Incarnation(2), Time::ZERO);
    node.receive_status(NodeId(3), voting(3).status());
    assert!(!node.poll().iter().any(|output| matches!(output, Output::Send(_, Message::Decided { .. }))));
}

#[test]
fn nodes_that_have_all_lost_their_vote_logs_go_on_from_their_ledgers() {
    for size in [1, 4] {
        let mut cluster = Cluster::new(size);
        cluster.replicas.iter_mut().for_each(|replica| replica.skip_to(Slot(1003), &[]));
        cluster.order(0..50);
        assert!(cluster.replicas.iter().all(|replica| replica.config.epoch == Epoch(0)));
    }
}
