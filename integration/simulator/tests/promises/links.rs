//! What nodes put on their links.

use std::cell::{Cell, RefCell};
use std::collections::HashSet;
use std::rc::Rc;
use std::time::Duration;

use chain::Message;
use lto::Message::{Copies, Fetch, Forward, Parts};
use simulator::cast::Client;
use simulator::{Fate, Feat, Hardware, Setup, World, ms, secs};

use crate::{lone_leader, started, trickle};

/// Links of 20 Mbit/s and 40 ms, and transactions of 3,500 bytes in batches of up to 2 MB.
fn slow_links() -> Setup {
    let real_bytes = Client::Alice.transaction(0, 0).bytes().len();
    let hardware = Hardware {
        bandwidth: 2.5e6,
        disk_rate: 500e6,
        hash_rate: 1e9,
        signature_time: Duration::from_micros(50),
        cores: 4,
        latency: |_, _| ms(40),
        bundle: 1,
        inflation: 3500.0 / real_bytes as f64,
    };
    let mut setup = Setup { hardware: Some(hardware), encodes: false, ..Setup::real(7) };
    setup.batch_size.preferred_max_bytes = (570 * real_bytes) as u32;
    setup
}

fn ordered(world: &World) -> usize {
    world.blocks().skip(1).map(|(_, requests)| requests).sum()
}

/// Keeps 2,000 requests outstanding until this many are ordered. The last two nodes get half as many as the others.
fn saturate_unevenly(world: &mut World, count: usize) {
    let mut sent = 0;
    loop {
        let ordered = ordered(world);
        if ordered >= count {
            return;
        }
        (sent..ordered + 2000).for_each(|turn| _ = world.submit(turn % 12 % 7));
        sent = ordered + 2000;
        world.run_for(ms(20));
    }
}

#[test]
fn on_full_links_all_nodes_send_alike_though_some_have_twice_the_clients() {
    let (mut world, sent) = (started(slow_links()), Rc::new(RefCell::new([0; 7])));
    world.run_for(secs(2));
    let tally = sent.clone();
    world.filter(move |from, _, message| {
        if let Message::Lto(Forward { envelopes, .. } | Copies { envelopes, .. } | Parts { envelopes, .. }) = message {
            tally.borrow_mut()[from] += envelopes.len();
        }
        Fate::Pass
    });
    saturate_unevenly(&mut world, 10_000);
    let sent = *sent.borrow();
    let (least, mean) = (*sent.iter().min().unwrap(), sent.iter().sum::<usize>() / 7);
    assert!(least * 100 >= mean * 94, "{sent:?}");
    assert_eq!(world.reached()[Feat::Ungracious], 0);
}

/// From now on, counts the envelopes that a node is sent once more, in messages of the chosen kinds.
fn count_repeats(world: &mut World, counts: fn(&lto::Message) -> bool) -> Rc<Cell<usize>> {
    let (repeats, mut had) = (Rc::new(Cell::new(0)), HashSet::new());
    let tally = repeats.clone();
    world.filter(move |_, to, message| {
        if let Message::Lto(it @ (Forward { envelopes, .. } | Copies { envelopes, .. } | Parts { envelopes, .. })) =
            message
        {
            let again = envelopes.iter().filter(|&envelope| !had.insert((to, envelope.to_vec()))).count();
            tally.set(tally.get() + if counts(it) { again } else { 0 });
        }
        Fate::Pass
    });
    repeats
}

#[test]
fn little_of_a_burst_is_sent_twice_when_the_epoch_widens() {
    let mut world = started(slow_links());
    world.run_for(secs(2));
    let repeats = count_repeats(&mut world, |_| true);
    saturate_unevenly(&mut world, 2000);
    // Each request is needed six times.
    assert!(repeats.get() < 2000 * 6 / 10, "{} were sent twice", repeats.get());
}

#[test]
fn at_a_rotation_the_former_leader_gets_no_copy_of_what_it_was_sent() {
    let mut world = started(slow_links());
    saturate_unevenly(&mut world, 4000);
    let repeats = count_repeats(&mut world, |message| matches!(message, Copies { .. }));
    saturate_unevenly(&mut world, 40_000);
    assert!(world.height() > 270, "no rotation in {} blocks", world.height());
    assert_eq!(repeats.get(), 0);
}

#[test]
fn on_full_links_leaders_cut_few_large_batches() {
    let mut world = started(slow_links());
    saturate_unevenly(&mut world, 10_000);
    assert!(world.height() < 170, "{} blocks", world.height());
}

#[test]
fn a_lone_leader_leaves_most_of_its_own_burst_to_a_wide_epoch() {
    let mut world = started(slow_links());
    world.run_for(secs(2));
    let leader = lone_leader(&world);
    (0..400).for_each(|_| _ = world.submit(leader));
    assert!(world.run_until(ms(4500), |world| ordered(world) == 400));
    assert_eq!(world.report(0).unwrap().leaders.len(), 7);
}

#[test]
fn while_votes_flow_heartbeats_and_probes_leave_along_with_them() {
    let (mut world, instant) = (started(Setup::real(4)), Rc::new(RefCell::new((false, false))));
    let seen = instant.clone();
    world.filter(move |from, _, message| {
        match message {
            _ if from != 0 => {}
            Message::Mir { .. } => seen.borrow_mut().0 = true,
            Message::Heartbeat(_) => seen.borrow_mut().1 = true,
            Message::Lto(Fetch(fetch)) if fetch.is_probe() => seen.borrow_mut().1 = true,
            _ => {}
        }
        Fate::Pass
    });
    let (mut along, mut alone) = (0, 0);
    for millisecond in 0..5000 {
        if millisecond % 20 == 0 {
            world.submit(1);
        }
        world.run_for(ms(1));
        match instant.take() {
            _ if millisecond < 1000 => {}
            (true, true) => along += 1,
            (false, true) => alone += 1,
            (_, false) => {}
        }
    }
    assert!(along >= 12 && alone == 0, "{along} went along with a vote, and {alone} alone");
}

#[test]
fn probes_that_were_lost_before_an_idle_time_do_not_make_a_node_wait_for_a_body() {
    let mut world = started(Setup::real(4));
    world.filter(|_, _, message| match message {
        Message::Lto(Fetch(fetch)) if fetch.is_probe() => Fate::Drop,
        _ => Fate::Pass,
    });
    trickle(&mut world, &[0, 1, 2, 3], ms(20), 100);
    world.run_for(secs(60));
    let leader = lone_leader(&world);
    let left_out = (leader + 3) % 4;
    world.filter(move |_, to, message| match message {
        Message::Lto(Forward { .. }) if to == left_out => Fate::Drop,
        _ => Fate::Pass,
    });
    let id = world.submit(leader);
    world.run_for(ms(300));
    assert!(world.ordered(&id).is_some());
    assert_eq!(world.missing_bodies(left_out), 0);
}

/// The link of one node carries six copies of at most 120 requests a second.
#[test]
fn the_channel_keeps_up_with_a_steady_load_that_a_lone_leaders_link_cannot_carry() {
    for calls_the_leader in [false, true] {
        let mut world = started(slow_links());
        let entry = (lone_leader(&world) + usize::from(!calls_the_leader)) % 7;
        let waits = trickle(&mut world, &[entry], ms(4), 7500);
        assert!(waits[waits.len() / 2] < secs(2), "the median is {:?}", waits[waits.len() / 2]);
    }
}

#[test]
fn a_full_link_makes_all_lead_though_less_than_a_batch_is_in_flight() {
    for calls_the_leader in [false, true] {
        let (mut world, mut sent) = (started(slow_links()), 0);
        let entry = (lone_leader(&world) + usize::from(!calls_the_leader)) % 7;
        for _ in 0..15 * 50 {
            let allowed = ordered(&world) + 400;
            (sent..allowed).for_each(|_| _ = world.submit(entry));
            sent = allowed;
            world.run_for(ms(20));
        }
        assert!(ordered(&world) > 15 * 200, "{} in 15 s", ordered(&world));
    }
}
