//! One leader while the load is low, and all when it is high.

use std::cell::Cell;
use std::collections::BTreeSet;
use std::rc::Rc;

use chain::Message;
use simulator::cast::Client;
use simulator::{Fate, Feat, Saturation, Setup, Trick, Weather, World, ms, secs};

use crate::{lone_leader, started, trickle, wait};

fn leaders(world: &World) -> usize {
    world.report(0).unwrap().leaders.len()
}

/// Keeps a backlog for this many seconds.
fn saturate(world: &mut World, seconds: u64) {
    for _ in 0..seconds * 20 {
        let pending = world.report(0).unwrap().pending;
        (pending..200).for_each(|turn| _ = world.submit(turn % 4));
        world.run_for(ms(50));
    }
}

fn slow_links() -> Setup {
    Setup { latency: ms(40), options: chain::Options::default(), encodes: false, ..Setup::of(4) }
}

#[test]
fn the_lead_passes_round_with_no_suspicion_and_skips_a_distant_node() {
    let mut world = started(Setup::of(4));
    world.filter(|_, to, _| if to == 2 { Fate::Delay(ms(150)) } else { Fate::Pass });
    let mut led = BTreeSet::new();
    for _ in 0..20 {
        assert!(trickle(&mut world, &[0, 1, 3], ms(60), 10)[9] < ms(150));
        led.extend(world.report(0).unwrap().leaders);
    }
    assert_eq!((led, world.reached()[Feat::Ungracious]), ([1, 2, 4].into(), 0));
    world.settle();
}

#[test]
fn a_backlog_makes_all_lead_within_three_seconds_and_slack_makes_one_lead_again() {
    let mut world = started(slow_links());
    saturate(&mut world, 3);
    assert_eq!(leaders(&world), 4);
    world.run_for(secs(12));
    assert_eq!((leaders(&world), world.reached()[Feat::Ungracious]), (1, 0));
    world.settle();
}

#[test]
fn a_load_that_jumps_reaches_most_of_its_peak_within_five_seconds() {
    let mut world = started(slow_links());
    trickle(&mut world, &[0, 1, 2, 3], ms(100), 30);
    let (mut load, start) = (Saturation::new(400), world.now());
    let [at_3, at_5, at_15] = [3, 5, 15].map(|seconds| {
        load.run(&mut world, |now, _| now >= start + secs(seconds));
        load.ordered() as f64
    });
    let (early, peak) = ((at_5 - at_3) / 2.0, (at_15 - at_5) / 10.0);
    assert!(early >= 0.8 * peak && peak > 100.0, "{early} tx/s at first, and {peak} later");
}

#[test]
fn a_load_that_swings_does_not_swing_the_leader_set() {
    let mut world = started(slow_links());
    for _ in 0..12 {
        saturate(&mut world, 2);
        world.run_for(secs(12));
    }
    let resizes = world.report(0).unwrap().counters.resizes;
    assert!((2..=6).contains(&resizes), "{resizes} changes in 12 swings");
}

#[test]
fn a_load_that_one_node_alone_sees_changes_the_epoch_once() {
    let mut world = started(Setup::of(3));
    // The leader and the next primary learn of no request.
    world.filter(|_, _, message| match message {
        Message::Lto(lto::Message::Forward { .. } | lto::Message::Offer(_)) => Fate::Drop,
        _ => Fate::Pass,
    });
    (0..50).for_each(|_| _ = world.submit(0));
    wait(&mut world, |world| leaders(world) == 3);
    assert_eq!(world.report(0).unwrap().epoch, 2);
    world.settle();
}

#[test]
fn a_backlog_at_the_lone_leader_alone_makes_all_lead_within_three_seconds() {
    let mut world = started(Setup { nodes: 7, ..slow_links() });
    trickle(&mut world, &[0], ms(100), 10);
    let leader = lone_leader(&world);
    for _ in 0..60 {
        (world.report(leader).unwrap().pending..1000).for_each(|_| _ = world.submit(leader));
        world.run_for(ms(50));
    }
    assert_eq!((leaders(&world), world.reached()[Feat::Ungracious]), (7, 0));
    world.settle();
}

#[test]
fn a_node_that_stops_delays_no_request_by_a_second_and_by_nothing_unless_it_leads() {
    for (is_leader, longest) in [(true, secs(1)), (false, ms(120))] {
        let mut world = started(Setup::real(4));
        trickle(&mut world, &[0], ms(100), 10);
        let victim = lone_leader(&world) + usize::from(!is_leader);
        world.freeze(victim);
        let waits = trickle(&mut world, &[0, 3], ms(100), 400);
        assert!(waits[399] < longest, "{:?}", waits[399]);
        world.settle();
    }
}

#[test]
fn slow_disks_or_jittery_links_alone_depose_no_lone_leader() {
    let ailments: [fn(&mut World); 2] = [
        |world| (0..4).for_each(|node| world.slow_disk(node, ms(200))),
        |world| world.set_weather(Weather { delays: 1.0, longest_delay: ms(200), ..Weather::default() }),
    ];
    for ail in ailments {
        let mut world = started(Setup::real(4));
        ail(&mut world);
        trickle(&mut world, &[0, 1, 2, 3], ms(50), 1200);
        assert_eq!(world.reached()[Feat::Ungracious], 0);
    }
}

#[test]
fn requests_that_reach_all_but_the_lone_leader_do_not_depose_it() {
    for timer in [ms(200), secs(2)] {
        for (every, is_from_a_client) in [(3, true), (7, true), (3, false), (7, false)] {
            let mut world = started(Setup { batch_timer: timer, ..Setup::real(4) });
            world.run_for(secs(2));
            let leader = lone_leader(&world);
            let (others, traitor) = (Vec::from_iter((0..4).filter(|&node| node != leader)), (leader + 2) % 4);
            if !is_from_a_client {
                world.corrupt(traitor, &[], &[], 1.0);
            }
            for turn in 0..600 {
                let request = world.transaction(Client::Alice, 0);
                if turn % every != 0 {
                    (0..4).for_each(|node| _ = world.broadcast(node, &request));
                } else if is_from_a_client {
                    others.iter().for_each(|&node| _ = world.broadcast(node, &request));
                } else {
                    world.retrain(traitor, &[Trick::Shun], &[leader]);
                    world.forward_own(traitor, &request);
                    world.retrain(traitor, &[], &[]);
                }
                world.run_for(timer * 13 / 100);
            }
            assert_eq!(world.reached()[Feat::Ungracious], 0, "{timer:?}, one in {every}, {is_from_a_client}");
        }
    }
}

#[test]
fn one_node_that_does_not_agree_keeps_all_leading() {
    let mut world = World::new(Setup::of(4));
    world.options(3).narrow = false;
    world.run_for(secs(30));
    assert_eq!(leaders(&world), 4);
    world.options(3).narrow = true;
    world.restart(3);
    wait(&mut world, |world| leaders(world) == 1);
    world.options(3).narrow = false;
    world.restart(3);
    wait(&mut world, |world| leaders(world) == 4);
    world.settle();
}

#[test]
fn a_leader_that_passes_the_lead_to_some_only_is_the_one_blamed() {
    let mut world = started(Setup::of(4));
    world.corrupt(1, &[], &[], 1.0);
    world.filter(|from, to, message| match message {
        Message::Mir { message: mir::Message::NewEpoch { .. } | mir::Message::Echo(_), .. } if from == 1 && to == 0 => {
            Fate::Drop
        }
        Message::Mir { message: mir::Message::Echo(_), .. } if from == 1 => Fate::Drop,
        _ => Fate::Pass,
    });
    trickle(&mut world, &[0], ms(60), 40);
    let removals = |node| world.report(node).unwrap().counters.removals.of(chain::Reason::Straggling);
    assert_eq!([2, 3].map(removals), [1, 1]);
}

#[test]
fn a_lone_leader_that_always_wishes_gets_a_wide_epoch_and_no_pause() {
    let mut world = started(Setup::of(4));
    world.corrupt(1, &[Trick::WishAlways], &[], 1.0);
    let waits = trickle(&mut world, &[0, 2, 3], ms(100), 600);
    assert!(waits[599] < ms(500), "{:?}", waits[599]);
    let resizes = world.report(0).unwrap().counters.resizes;
    assert!((2..=8).contains(&resizes) && world.reached()[Feat::Ungracious] == 0, "{resizes} changes in a minute");
}

#[test]
fn what_a_gateway_sends_to_every_node_does_not_cross_the_cluster() {
    let mut world = started(Setup::real(4));
    let forwarded = Rc::new(Cell::new(0));
    let count = forwarded.clone();
    world.filter(move |_, _, message| {
        if let Message::Lto(lto::Message::Forward { ids, .. }) = message {
            count.set(count.get() + ids.len());
        }
        Fate::Pass
    });
    for _ in 0..1000 {
        let request = world.transaction(Client::Alice, 0);
        (0..4).for_each(|node| _ = world.broadcast(node, &request));
        world.run_for(ms(20));
    }
    assert!(forwarded.get() < 400, "{} copies of 1,000 requests", forwarded.get());
}
