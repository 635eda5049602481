//! Floors, and what the other nodes can and cannot do to them.

use chain::{Message, Retention};
use simulator::cast::{Client, id_of};
use simulator::{Fate, Feat, Setup, World, secs};

use crate::{order, started, wait, wait_for};

const KEPT: u64 = 3;

fn pruning(laggard_bytes: u64) -> World {
    let mut setup = Setup::of(4);
    setup.options.retention = Retention { blocks: Some(KEPT), ..Retention::default() };
    setup.options.scale.laggard_bytes = laggard_bytes;
    started(setup)
}

fn grow(world: &mut World, blocks: usize) {
    (0..blocks).for_each(|_| order(world, 0, 1));
    world.run_for(secs(12));
}

fn floor(world: &World, node: usize) -> u64 {
    world.report(node).unwrap().floor
}

/// The last node keeps everything, is heard, and gets no bodies.
fn starve(world: &mut World) {
    world.options(3).retention = Retention::default();
    world.restart(3);
    world.run_for(secs(1));
    world.filter(|_, to, message| if to == 3 && matches!(message, Message::Lto(_)) { Fate::Drop } else { Fate::Pass });
}

#[test]
fn no_block_goes_while_a_consenter_still_wants_its_body() {
    let mut world = pruning(1 << 30);
    starve(&mut world);
    grow(&mut world, 10);
    assert!(world.missing_bodies(3) > 0 && floor(&world, 0) <= 1, "{}", world.describe());
    world.remove_filter();
    wait(&mut world, |world| floor(world, 0) == world.height() - KEPT);
    world.settle();
    assert_eq!(world.reached()[Feat::Leaps], 0);
}

#[test]
fn a_consenter_that_never_catches_up_holds_back_only_so_many_bytes() {
    let mut world = pruning(20_000);
    starve(&mut world);
    grow(&mut world, 40);
    let kept = world.height() - floor(&world, 0);
    assert!(KEPT < kept && kept < 30, "{kept} blocks are kept");
    world.remove_filter();
    world.settle();
}

#[test]
fn a_node_that_has_leapt_votes_only_once_two_nodes_have_told_it_the_recent_ids() {
    let mut world = pruning(1 << 30);
    let early = world.transaction(Client::Alice, 0);
    world.broadcast(0, &early);
    wait_for(&mut world, &[id_of(&early)]);
    world.crash(3);
    grow(&mut world, 10);
    world.filter(|from, _, message| match message {
        Message::Answer { question: chain::Question::Ids { .. }, .. } if from != 0 => Fate::Drop,
        _ => Fate::Pass,
    });
    world.start(3);
    wait(&mut world, |world| world.reached()[Feat::Leaps] > 0);
    world.run_for(secs(10));
    assert!(world.report(3).unwrap().abstains.is_some_and(|why| why.contains("ids")), "{}", world.describe());

    world.remove_filter();
    wait(&mut world, |world| world.report(3).unwrap().abstains.is_none());
    world.crash(1);
    let height = world.height();
    world.broadcast(3, &early);
    order(&mut world, 3, 1);
    assert_eq!(world.height(), height + 1);
    world.settle();
}

#[test]
fn nobody_prunes_while_a_consenter_could_not_leap() {
    let mut setup = Setup::of(4);
    (setup.options.retention.blocks, setup.options.format) = (Some(KEPT), 2);
    let mut world = started(setup);
    for node in 0..4 {
        grow(&mut world, 3);
        assert_eq!(floor(&world, 0), 0);
        world.options(node).format = 3;
        world.restart(node);
        world.run_for(secs(1));
    }
    wait(&mut world, |world| floor(world, 0) > 0);
    world.settle();
}

/// The last two keep everything, and the last is away while the others prune.
fn two_archives() -> World {
    let mut world = pruning(1 << 30);
    (2..4).for_each(|node| world.options(node).retention = Retention::default());
    world.restart(2);
    world.run_for(secs(1));
    world.crash(3);
    grow(&mut world, 10);
    world
}

#[test]
fn an_archive_waits_for_another_that_is_briefly_away_and_not_for_one_that_is_gone() {
    for (absence, leaps) in [(20, 0), (100, 1)] {
        let mut world = two_archives();
        world.crash(2);
        world.start(3);
        world.run_for(secs(absence));
        assert_eq!(world.reached()[Feat::Leaps], leaps, "after {absence} s");
        world.start(2);
        world.settle();
        assert_eq!(floor(&world, 3) > 0, leaps > 0);
    }
}

#[test]
fn a_node_that_has_leapt_gives_up_the_bodies_that_all_have_pruned_meanwhile() {
    let mut world = pruning(0);
    world.options(3).retention = Retention::default();
    world.crash(3);
    grow(&mut world, 10);
    world.filter(|_, to, message| if to == 3 && matches!(message, Message::Lto(_)) { Fate::Drop } else { Fate::Pass });
    world.start(3);
    wait(&mut world, |world| world.reached()[Feat::Leaps] > 0);
    grow(&mut world, 10);
    world.remove_filter();
    wait(&mut world, |world| world.missing_bodies(3) == 0);
    world.settle();
}

#[test]
fn an_archive_asks_ever_more_rarely_for_bodies_that_nobody_has() {
    let mut world = pruning(0);
    // This one prunes nothing either, and never had those bodies.
    (world.options(2).retention, world.options(2).backfill) = (Retention::default(), chain::Backfill::OnDemand);
    world.options(3).retention = Retention::default();
    for node in 2..4 {
        world.restart(node);
        world.run_for(secs(1));
    }
    world.filter(|_, to, message| match message {
        Message::Lto(lto::Message::Fetch(_)) => Fate::Pass,
        Message::Lto(lto::Message::Parts { envelopes, .. }) if envelopes.is_empty() => Fate::Pass,
        Message::Lto(_) if to >= 2 => Fate::Drop,
        _ => Fate::Pass,
    });
    grow(&mut world, 10);
    world.remove_filter();
    world.settle();
    assert!(world.missing_bodies(3) > 0);
}
