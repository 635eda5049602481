//! The seeds, and the simulator's own promises.

use std::process::Command;

use simulator::scale::{Case, Protocol};
use simulator::{Setup, Trick, World, campaign, secs};

#[test]
fn hundreds_of_seeds_pass_and_reach_every_rare_state() {
    let results = campaign::run(0..300, true, |_| {});
    assert_eq!(results.passed, 300, "{results}");
    assert!(results.reached.missed().is_empty(), "{results}");
}

#[test]
fn a_seed_replays_byte_for_byte_in_another_process() {
    for seed in 0..8 {
        let mut replay = Command::new(env!("CARGO_BIN_EXE_simulator"));
        replay.args(["replay", "--trace", &seed.to_string()]);
        let [first, second] = [(); 2].map(|()| String::from_utf8(replay.output().unwrap().stdout).unwrap());
        assert!(first.contains("fingerprint") && first == second, "two replays of seed {seed} differ");
    }
}

#[test]
#[should_panic(expected = "P1, validity")]
fn the_oracle_sees_what_more_than_f_byzantine_nodes_do() {
    let mut world = World::new(Setup::wide(4));
    // The leader and its checker pass a forged transaction, and the other two vote from its summary.
    world.corrupt(0, &[Trick::Propose(simulator::Flaw::BadSignature)], &[], 1.0);
    world.corrupt(1, &[], &[], 1.0);
    world.run_for(secs(1));
    crate::order(&mut world, 2, 10);
}

#[test]
fn more_leaders_order_more_within_the_links_limit_and_lto_sends_fewer_copies() {
    let [pbft, mir, light] = Protocol::ALL.map(|protocol| Case { protocol, nodes: 7, request_bytes: 3500 }.measure());
    assert!(mir.throughput > 2.0 * pbft.throughput, "{mir:?} against {pbft:?}");
    assert!(light.copies < 0.6 * mir.copies, "{light:?} against {mir:?}");
    assert!(mir.throughput * 3500.0 < 125e6, "each node must receive each request");
}
