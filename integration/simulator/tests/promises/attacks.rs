//! One hostile member costs little more than a dead one. `simulator attacks` prints the figures, for longer runs.

use std::sync::LazyLock;

use simulator::attacks::{Attack, Cost, Trial};
use simulator::{ms, secs};

/// Long links make few slots in a second, and so a quick run.
fn trial(nodes: usize) -> Trial {
    Trial { nodes, latency: ms(80), length: secs(20) }
}

static DEAD: LazyLock<[(usize, Cost); 2]> =
    LazyLock::new(|| [4, 7].map(|nodes| (nodes, trial(nodes).measure(Attack::Dead))));

/// Gives the costs at four and at seven nodes.
#[track_caller]
fn is_shrugged_off(attack: Attack) -> [Cost; 2] {
    DEAD.each_ref().map(|(nodes, dead)| {
        let cost = trial(*nodes).measure(attack);
        let beside = format!("with {nodes} nodes: {cost:?}, and dead {dead:?}");
        assert!(cost.throughput >= 0.7 * dead.throughput, "throughput {beside}");
        assert!(cost.latency <= 2 * dead.latency, "latency {beside}");
        assert!(cost.deposed.is_empty(), "a correct node lost the lead {beside}");
        assert!(cost.epoch_changes <= 3, "epochs churn {beside}");
        assert!(cost.blocks <= 2 * dead.blocks, "the pace is off {beside}");
        assert!(cost.ledger_bytes <= dead.ledger_bytes + (2 << 20), "a disk fills {beside}");
        cost
    })
}

#[test]
fn a_reader_that_floods_the_cluster_port_costs_nothing() {
    assert!(is_shrugged_off(Attack::FloodingReader).iter().all(|cost| cost.epoch_changes == 0));
}

#[test]
fn a_leader_cannot_teach_the_timeout_to_wait_for_its_bodies() {
    is_shrugged_off(Attack::SlowerBodies);
}

#[test]
fn a_node_cannot_talk_others_into_an_epoch_change() {
    assert!(is_shrugged_off(Attack::FalseMute).iter().all(|cost| cost.epoch_changes == 0));
}

#[test]
fn a_leader_gets_no_new_allowance_with_each_slot() {
    assert!(is_shrugged_off(Attack::Paced(ms(450))).iter().all(|cost| cost.epoch_changes > 0));
}

#[test]
fn a_checker_that_is_always_just_in_time_does_not_cost_its_leader_the_lead() {
    is_shrugged_off(Attack::LateChecker(ms(240)));
}

#[test]
fn a_node_that_a_leader_shuns_is_not_blamed_for_it() {
    is_shrugged_off(Attack::ShunsALeader);
}

#[test]
fn a_link_that_is_broken_one_way_deposes_nobody() {
    is_shrugged_off(Attack::BrokenLink);
}

#[test]
fn a_leader_cannot_fill_its_checkers_disk() {
    is_shrugged_off(Attack::OrphanBodies);
}

#[test]
fn a_claim_to_be_muted_for_ever_causes_no_work() {
    assert!(is_shrugged_off(Attack::MutedForEver).iter().all(|cost| cost.idle_syncs_a_second < 1.0));
}

#[test]
fn a_lone_leader_that_censors_or_equivocates_loses_the_lead() {
    is_shrugged_off(Attack::Censor);
    is_shrugged_off(Attack::Equivocator);
}

#[test]
fn a_node_that_forwards_to_only_some_cannot_get_the_leader_blamed() {
    is_shrugged_off(Attack::ForwardsToAllButTheLeader);
    is_shrugged_off(Attack::ForwardsToTheLeaderAlone);
}
