//! Crashes, bad disks and lost disks.

use chain::{Backfill, Message};
use mir::Message::{Commit, Decided, Prepare};
use simulator::cast::{Client, id_of};
use simulator::{Fate, Feat, Setup, World, ms, secs};

use crate::{led_by, order, started, submit, wait, wait_for};

#[test]
fn all_nodes_restart_at_once_at_any_moment_and_lose_nothing() {
    for moment in 0..60 {
        let mut world = started(Setup { seed: moment, ..Setup::of(4) });
        submit(&mut world, 0, 12);
        world.run_for(ms(2 * moment));
        (0..4).for_each(|node| world.restart(node));
        world.settle();
    }
}

#[test]
fn an_acknowledgement_needs_no_quorum_and_outlasts_a_crash() {
    let mut world = started(Setup::of(4));
    world.isolate(&[0]);
    let ids = submit(&mut world, 0, 3);
    world.run_for(ms(100));
    world.crash(0);
    world.heal();
    wait_for(&mut world, &ids);
}

#[test]
fn a_repeat_after_a_restart_is_not_ordered_again() {
    let mut world = started(Setup::of(4));
    let request = world.transaction(Client::Alice, 0);
    world.broadcast(0, &request);
    wait_for(&mut world, &[id_of(&request)]);
    (0..4).for_each(|node| world.restart(node));
    world.run_for(secs(1));
    for node in 0..4 {
        assert!(world.broadcast(node, &Client::Alice.sign(request.payload(), node as u8)));
    }
    world.run_for(secs(10));
    assert_eq!(world.height(), 2);
    world.settle();
}

#[test]
fn a_wiped_node_abstains_and_then_votes_again() {
    let mut world = started(Setup::of(4));
    order(&mut world, 0, 40);
    world.wipe(2);
    world.start(2);
    wait(&mut world, |world| world.reached()[Feat::Muted] == 1);
    wait(&mut world, |world| world.report(2).unwrap().abstains.is_none());
    world.crash(0);
    order(&mut world, 2, 5);
    world.settle();
}

#[test]
fn a_node_far_behind_votes_before_it_has_the_bodies() {
    let mut world = started(Setup::of(4));
    world.crash(3);
    order(&mut world, 0, 1500);
    world.filter(|_, to, message| match message {
        Message::Lto(lto::Message::Parts { fetch, .. }) if to == 3 && fetch.key == fetch.body => Fate::Drop,
        _ => Fate::Pass,
    });
    world.start(3);
    wait(&mut world, |world| world.report(3).is_some_and(|report| report.height == world.height()));
    world.crash(0);
    order(&mut world, 1, 5);
    assert!(world.missing_bodies(3) > 100);
    world.settle();
}

#[test]
fn a_full_disk_loses_nothing_and_recovers_when_space_returns() {
    let mut world = started(Setup::of(4));
    order(&mut world, 1, 10);
    world.fill_disk(1, 2000);
    submit(&mut world, 1, 10);
    order(&mut world, 0, 50);
    assert!(world.reached()[Feat::FailedWrites] > 0);
    world.settle();
}

#[test]
fn damaged_records_are_fetched_again() {
    let mut world = started(Setup::of(4));
    order(&mut world, 0, 100);
    (0..20).for_each(|_| world.rot(1, "segment"));
    world.restart(1);
    world.settle();
    assert!(world.reached()[Feat::Repairs] > 0);
}

#[test]
fn a_node_without_a_body_serves_it_on_demand_after_its_leader_is_lost() {
    let mut setup = Setup::wide(7);
    setup.options.backfill = Backfill::OnDemand;
    let mut world = started(setup);
    order(&mut world, 0, 60);
    world.run_for(secs(10));
    assert!((1..7).all(|node| world.missing_bodies(node) > 0));
    world.wipe(0);
    world.wipe(1);
    world.settle();
}

/// Only n0 sees the PREPAREs of n1 and n2, and only n0 seals the block. Then it is cut off.
fn a_block_that_only_n0_has() -> World {
    let mut world = started(Setup::wide(4));
    world.filter(|from, to, message| match message {
        Message::Mir { message: Prepare(_), .. } if (from == 1 || from == 2) && to != 0 => Fate::Drop,
        Message::Mir { message: Commit(_) | Decided { .. }, .. } if to == 3 => Fate::Drop,
        Message::Share { .. } if to != 0 => Fate::Drop,
        Message::Blocks { .. } => Fate::Drop,
        _ => Fate::Pass,
    });
    let request = led_by(&mut world, 0);
    world.broadcast(0, &request);
    world.run_for(ms(500));
    assert_eq!([0, 1, 2, 3].map(|node| world.report(node).unwrap().height), [2, 1, 1, 1]);
    world.isolate(&[0]);
    world.remove_filter();
    world
}

#[test]
fn a_wiped_node_abstains_although_nobody_in_reach_has_seen_its_votes() {
    let mut world = a_block_that_only_n0_has();
    for node in [1, 2] {
        world.wipe(node);
        world.start(node);
        world.run_for(secs(5));
        assert!(world.report(node).unwrap().abstains.is_some());
    }
    world.submit(3);
    world.run_for(secs(30));
    assert_eq!(world.height(), 2);
}

#[test]
fn every_node_is_wiped_in_turn_and_the_chain_stays_whole() {
    let mut world = a_block_that_only_n0_has();
    for node in [1, 2, 3, 0, 1] {
        world.wipe(node);
        world.start(node);
        world.run_for(secs(1));
        world.heal();
        wait(&mut world, |world| world.has_recovered(node));
        order(&mut world, node, 3);
    }
    world.settle();
}

#[test]
fn a_founder_that_starts_late_votes_at_once_when_it_is_needed() {
    let mut world = World::new(Setup::of(4));
    world.crash(3);
    world.run_for(secs(1));
    order(&mut world, 0, 20);
    world.crash(2);
    world.start(3);
    order(&mut world, 0, 20);
    assert_eq!(world.reached()[Feat::Muted], 0);
    world.settle();
}
