//! Config changes and changing consenters.

use chain::{Backfill, Message};
use channel_config::Shape;
use fabric_protos::Digest;
use mir::Kind;
use mir::Message::{Commit, Propose};
use simulator::cast::{Client, id_of};
use simulator::{Change, Fate, Feat, Setup, Trick, World, ms, secs};

use crate::{order, record, started, submit, wait, wait_for};

const SHAPES: [Shape; 2] = [Shape::Bft, Shape::Raft];

fn propose(world: &mut World, node: usize, change: Change) -> Digest {
    let update = world.update(change);
    assert!(world.broadcast(node, &update), "{change:?} is refused");
    id_of(&update)
}

/// Gets the change ordered, and does what it asks of the operators.
fn make(world: &mut World, node: usize, change: Change) {
    let id = propose(world, node, change);
    wait_for(world, &[id]);
    world.run_for(secs(1));
    wait(world, World::operate);
    world.run_for(secs(1));
}

#[test]
fn the_slots_after_a_config_block_are_void() {
    let mut world = started(Setup::wide(4));
    let tape = record(&mut world, |message| if let Commit(_) = message { Fate::Delay(ms(400)) } else { Fate::Pass });
    let update = propose(&mut world, 0, Change::MaxMessageCount(2));
    world.run_for(ms(100));
    let ids = submit(&mut world, 0, 100);
    wait_for(&mut world, &ids);

    let proposals = tape.take().into_iter().filter_map(|(_, era, message)| match message {
        Propose { summary, vote } => Some((era, vote.claim.slot, summary)),
        _ => None,
    });
    let (era, slot, _) = proposals.clone().find(|(.., summary)| summary.kind() == Kind::Config).unwrap();
    assert!(proposals.into_iter().any(|later| later.0 == era && later.1 > slot && later.2.ids().len() == 10));
    let (number, _) = world.ordered(&update).unwrap();
    assert!(world.blocks().skip(number as usize).all(|(_, count)| count <= 2));
    world.settle();
}

#[test]
fn of_two_rival_updates_one_is_ordered() {
    let mut world = started(Setup::of(4));
    let rivals = [1, 2].map(|node| propose(&mut world, node, Change::MaxMessageCount(node as u32)));
    world.settle();
    assert_eq!(rivals.iter().filter_map(|id| world.ordered(id)).count(), 1);
    assert_eq!(world.reached()[Feat::Invalidated], 1);
}

#[test]
fn a_pending_request_is_judged_again_under_a_new_config() {
    let mut world = started(Setup::of(4));
    world.isolate(&[3]);
    let [guest, member] = [Client::Guest, Client::Bob].map(|client| world.transaction(client, 0));
    assert!(world.broadcast(3, &guest) && world.broadcast(3, &member));
    make(&mut world, 0, Change::ExpelGuests);
    world.settle();
    assert!(world.ordered(&id_of(&guest)).is_none() && world.ordered(&id_of(&member)).is_some());
}

#[test]
fn work_that_began_under_the_old_config_brings_no_request_into_the_new_era() {
    // The leader is still validating the forwarded request, or hashing its batch.
    for called in [0, 3] {
        let mut world = started(Setup::wide(4));
        world.slow_workers(3, ms(600));
        let mut guests = std::iter::repeat_with(|| world.transaction(Client::Guest, 0));
        let led_by_n3 = guests.find(|guest| id_of(guest)[0] >= 192).unwrap();
        let mut updates = std::iter::repeat_with(|| world.update(Change::ExpelGuests));
        let led_by_n0 = updates.find(|update| id_of(update)[0] < 64).unwrap();
        assert!(world.broadcast(called, &led_by_n3));
        world.run_for(ms(50));
        world.mend(3);
        assert!(world.broadcast(0, &led_by_n0));
        world.run_for(secs(5));
        assert!(world.ordered(&id_of(&led_by_n0)).is_some() && world.ordered(&id_of(&led_by_n3)).is_none());
        assert_eq!(world.reached()[Feat::Ungracious], 0, "a correct leader proposed it");
    }
}

#[test]
fn a_request_waits_out_the_change_from_etcdraft_to_bft() {
    let mut world = started(Setup { shape: Shape::Raft, ..Setup::of(4) });
    world.isolate(&[3]);
    let id = world.submit(3);
    make(&mut world, 0, Change::Maintenance(true));
    world.heal();
    make(&mut world, 0, Change::ToBft);
    assert!(world.config().shape() == Shape::Bft && world.ordered(&id).is_none());
    make(&mut world, 0, Change::Maintenance(false));
    wait_for(&mut world, &[id]);
    world.settle();
}

#[test]
fn a_channel_grows_from_one_node_to_seven_and_shrinks_to_others() {
    for shape in SHAPES {
        let mut world = started(Setup { shape, ..Setup::of(1) });
        for change in (1..7).map(Change::Add).chain((1..4).map(Change::Remove)) {
            submit(&mut world, 0, 10);
            make(&mut world, 0, change);
        }
        make(&mut world, 0, Change::Remove(0));
        world.settle();
        assert_eq!(world.config().consenters().len(), 3);
    }
}

#[test]
fn every_node_gets_new_keys_in_turn() {
    for shape in SHAPES {
        let mut world = started(Setup { shape, ..Setup::of(4) });
        for node in 0..4 {
            submit(&mut world, node, 10);
            make(&mut world, node, Change::Rekey(node));
        }
        world.settle();
        assert_eq!(world.reached()[Feat::Rekeys], 4);
    }
}

#[test]
fn a_follower_joins_from_a_later_config_block_and_is_promoted() {
    for shape in SHAPES {
        let mut world = started(Setup { shape, ..Setup::of(4) });
        order(&mut world, 0, 30);
        make(&mut world, 0, Change::MaxMessageCount(3));
        let follower = world.join(4).unwrap();
        order(&mut world, 0, 30);
        wait(&mut world, |world| world.report(follower).unwrap().height == world.height());
        make(&mut world, 0, Change::Add(4));
        world.crash(1);
        order(&mut world, follower, 10);
        world.settle();
    }
}

#[test]
fn a_removed_consenter_keeps_forwarding() {
    for shape in SHAPES {
        let mut world = started(Setup { shape, ..Setup::of(4) });
        world.isolate(&[3]);
        let ids = submit(&mut world, 3, 5);
        make(&mut world, 0, Change::Remove(3));
        world.restart(3);
        world.heal();
        wait_for(&mut world, &ids);
        world.settle();
    }
}

#[test]
fn a_removed_consenter_that_misses_the_seal_of_its_removal_still_becomes_a_follower() {
    let mut world = started(Setup::of(4));
    world.filter(|from, to, message| match message {
        Message::Share { .. } | Message::Heartbeat(_) if from == 3 || to == 3 => Fate::Drop,
        _ => Fate::Pass,
    });
    make(&mut world, 0, Change::Remove(3));
    assert_eq!(world.report(3).unwrap().consenters, 4);
    world.remove_filter();
    wait(&mut world, |world| world.report(3).unwrap().consenters == 3);
    world.settle();
}

#[test]
fn when_every_consenter_is_replaced_the_new_ones_get_the_bodies_from_the_old() {
    for (shape, nodes) in SHAPES.into_iter().flat_map(|shape| [(shape, 1), (shape, 4)]) {
        let mut world = started(Setup { shape, ..Setup::of(nodes) });
        order(&mut world, 0, 30);
        world.filter(
            move |_, to, message| {
                if to >= nodes && matches!(message, Message::Lto(_)) { Fate::Drop } else { Fate::Pass }
            },
        );
        let heirs: Vec<_> = (nodes..2 * nodes).map(|seat| world.join(seat).unwrap()).collect();
        make(&mut world, 0, Change::MoveTo(nodes));
        wait(&mut world, |world| heirs.iter().all(|&heir| world.report(heir).unwrap().height == world.height()));
        assert!(heirs.iter().all(|&heir| world.missing_bodies(heir) > 0));
        heirs.iter().for_each(|&heir| world.restart(heir));
        world.settle();
    }
}

#[test]
fn a_removal_waits_until_those_that_stay_hold_the_bodies() {
    let mut setup = Setup::wide(4);
    setup.options.backfill = Backfill::OnDemand;
    let mut world = started(setup);
    // A node that had every body would propose the update at once, which is the next script.
    (0..4).for_each(|node| order(&mut world, node, 20));
    assert!((0..4).all(|node| world.missing_bodies(node) > 0));
    world.filter(|_, _, message| match message {
        Message::Lto(lto::Message::Parts { fetch, .. }) if fetch.key == fetch.body => Fate::Drop,
        _ => Fate::Pass,
    });
    let removal = propose(&mut world, 0, Change::Remove(3));
    world.run_for(secs(10));
    assert!(world.ordered(&removal).is_none());
    // The channel does not wait with it.
    order(&mut world, 0, 5);
    assert!(world.ordered(&removal).is_none());
    world.heal();
    wait_for(&mut world, &[removal]);
    assert!((0..3).filter(|&node| world.missing_bodies(node) == 0).count() >= 2);
    world.wipe(3);
    world.settle();
}

#[test]
fn a_removal_that_one_node_is_ready_to_propose_is_not_sealed_before_another_holds_the_bodies() {
    let mut setup = Setup::wide(4);
    setup.options.backfill = Backfill::OnDemand;
    let mut world = started(setup);
    order(&mut world, 3, 40);
    world.filter(|_, to, message| match message {
        Message::Lto(lto::Message::Parts { fetch, .. }) if fetch.key == fetch.body && to != 0 => Fate::Drop,
        _ => Fate::Pass,
    });
    let removal = propose(&mut world, 0, Change::Remove(3));
    world.run_for(secs(30));
    assert!(world.ordered(&removal).is_none());
    world.heal();
    wait_for(&mut world, &[removal]);
}

#[test]
fn a_node_catches_up_although_all_others_have_new_keys() {
    for shape in SHAPES {
        let mut world = started(Setup { shape, ..Setup::of(3) });
        world.crash(2);
        for node in 0..2 {
            make(&mut world, node, Change::Rekey(node));
        }
        order(&mut world, 0, 10);
        world.settle();
    }
}

#[test]
fn replacing_a_dead_node_does_not_wait_for_the_new_ones_backfill() {
    let mut world = started(Setup::of(4));
    for _ in 0..300 {
        order(&mut world, 0, 3);
    }
    world.crash(3);
    let new = world.join(4).unwrap();
    world.filter(move |_, to, message| match message {
        Message::Lto(lto::Message::Parts { fetch, .. }) if to == new && fetch.key == fetch.body => Fate::Delay(ms(900)),
        _ => Fate::Pass,
    });
    wait(&mut world, |world| world.report(new).is_some_and(|report| report.height == world.height()));
    let mut ids = Vec::new();
    for change in [Change::Add(4), Change::Remove(3)] {
        let update = propose(&mut world, 0, change);
        for _ in 0..100 {
            ids.push((world.submit(0), world.now()));
            world.run_for(ms(100));
        }
        assert!(world.ordered(&update).is_some() && world.missing_bodies(new) > 100);
    }
    let longest =
        ids.iter().map(|(id, sent)| world.ordered(id).map_or(world.now(), |(_, at)| at) - *sent).max().unwrap();
    println!("While a dead node is replaced, the longest wait is {longest:.1?}");
    assert!(longest < secs(5), "{longest:?}");
    world.settle();
}

#[test]
fn a_node_whose_join_block_only_a_traitor_has_sealed_helps_the_others_to_it() {
    for shape in SHAPES {
        let mut world = started(Setup { shape, ..Setup::of(4) });
        let addition = propose(&mut world, 0, Change::Add(4));
        wait_for(&mut world, &[addition]);
        world.run_for(secs(1));
        world.corrupt(3, &[Trick::WithholdShares], &[], 1.0);
        world.filter(
            |from, _, message| {
                if from == 3 && matches!(message, Message::Blocks { .. }) { Fate::Drop } else { Fate::Pass }
            },
        );
        let update = propose(&mut world, 0, Change::MaxMessageCount(2));
        wait_for(&mut world, &[update]);
        world.run_for(secs(1));
        assert!((0..3).all(|node| world.report(node).unwrap().height < world.height()));
        world.join(4).unwrap();
        order(&mut world, 0, 5);
        world.settle();
    }
}

#[test]
fn a_consenter_that_was_removed_several_configs_ago_still_hands_over_its_requests() {
    let mut world = started(Setup::of(4));
    world.isolate(&[3]);
    let ids = submit(&mut world, 3, 5);
    for change in [Change::Remove(3), Change::MaxMessageCount(2), Change::MaxMessageCount(3)] {
        make(&mut world, 0, change);
    }
    (0..3).for_each(|node| world.restart(node));
    world.heal();
    wait_for(&mut world, &ids);
}
