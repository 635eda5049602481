//! What a node tells its operator of the others.

use chain::{Message, NodeOverview};
use simulator::{Fate, Feat, Setup, World, ms, secs};

use crate::{order, started, trickle, wait};

/// The nodes of which `witness` says this.
fn those(world: &World, witness: usize, holds: impl Fn(&NodeOverview) -> bool) -> Vec<usize> {
    let nodes = world.overview(witness).unwrap().nodes;
    (0..nodes.len()).filter(|&node| holds(&nodes[node])).collect()
}

#[test]
fn only_a_node_that_falls_behind_is_said_to_lag_and_it_says_so_too() {
    let mut world = started(Setup::of(4));
    for _ in 0..100 {
        world.submit(0);
        world.run_for(ms(30));
        assert!((0..4).all(|witness| those(&world, witness, |node| node.lag.is_some()).is_empty()));
    }
    world.filter(
        |_, to, message| if to != 3 || matches!(message, Message::Heartbeat(_)) { Fate::Pass } else { Fate::Drop },
    );
    trickle(&mut world, &[0], ms(100), 100);
    for witness in [0, 3] {
        assert_eq!(those(&world, witness, |node| node.lag > Some(10)), [3]);
        assert!(those(&world, witness, |node| node.is_silent).is_empty());
    }
    world.settle();
    world.run_for(secs(6));
    assert!(those(&world, 0, |node| node.lag.is_some()).is_empty());
}

#[test]
fn a_dead_leader_is_shown_as_silent_and_as_abstaining_when_it_returns_wiped() {
    let mut world = started(Setup::wide(4));
    order(&mut world, 0, 40);
    world.wipe(2);
    order(&mut world, 0, 40);
    world.run_for(secs(11));
    assert_eq!(those(&world, 0, |node| node.is_silent && node.lost_lead.is_some() && !node.leads), [2]);
    let changes = world.overview(0).unwrap().epoch_changes;
    assert!(changes.iter().any(|(_, change)| change.removed == [(3, chain::Reason::Silent)]), "{changes:?}");

    world.start(2);
    wait(&mut world, |world| world.reached()[Feat::Muted] == 1);
    wait(&mut world, |world| those(world, 0, |node| node.abstains.is_some() && !node.is_silent) == [2]);
    world.settle();
}
