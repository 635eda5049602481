//! Peers pay for each block, and clients for each wait.

use std::time::Duration;

use mir::Message::Commit;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use simulator::cast::id_of;
use simulator::{Fate, Setup, ms, secs};

use crate::{led_by, record, started, trickle, wait_for};

#[test]
fn many_leaders_with_a_request_each_do_not_flood_peers_with_blocks() {
    let mut world = started(Setup::wide(10));
    let mut ids = Vec::new();
    for step in 0..1000 {
        ids.push(world.submit(step % 10));
        world.run_for(ms(5));
    }
    wait_for(&mut world, &ids);
    let blocks = world.blocks().filter(|(at, _)| (secs(2)..secs(6)).contains(at)).count();
    assert!((4..4 * 70).contains(&blocks), "{blocks} blocks in 4 s");
}

#[test]
fn a_quiet_channel_makes_one_block_in_each_batch_timer_however_long_its_links() {
    for latency in [ms(2), ms(200)] {
        let mut world = started(Setup { latency, batch_timer: ms(100), ..Setup::real(4) });
        world.run_for(secs(2));
        trickle(&mut world, &[0, 1, 2, 3], ms(10), 1000);
        let times: Vec<_> = world.blocks().skip(10).map(|(at, _)| at).collect();
        let mean = (times[times.len() - 1] - times[0]) / (times.len() as u32 - 1);
        assert!((ms(97)..ms(105)).contains(&mean), "a block every {mean:?}, at {latency:?}");
    }
}

#[test]
fn requests_that_come_at_random_wait_less_than_half_a_timer_and_make_no_more_blocks() {
    const TIMER: Duration = Duration::from_millis(500);
    let mut world = started(Setup { batch_timer: TIMER, ..Setup::real(4) });
    let unhindered = trickle(&mut world, &[0, 1, 2, 3], 2 * TIMER, 4)[3];
    let (mut random, began) = (ChaCha8Rng::seed_from_u64(1), world.now());
    let mut sent = Vec::new();
    for turn in 0..1000 {
        sent.push((world.submit(turn % 4), world.now()));
        // Three in a timer, on average.
        world.run_for((TIMER / 3).mul_f64(-random.random::<f64>().ln()));
    }
    world.run_for(2 * TIMER);

    let waits: Vec<_> = sent.iter().map(|(id, at)| world.ordered(id).unwrap().1 - *at).collect();
    let (mean, longest) = (waits.iter().sum::<Duration>() / 1000, *waits.iter().max().unwrap());
    assert!(mean < TIMER * 47 / 100 + unhindered, "{mean:?} on average");
    assert!(longest < TIMER + 2 * unhindered, "up to {longest:?}");
    let times: Vec<_> = world.blocks().map(|(at, _)| at).filter(|&at| at > began).collect();
    for (first, &from) in times.iter().enumerate() {
        for (timers, &to) in times[first..].iter().enumerate() {
            let ahead = (from + TIMER * timers as u32).saturating_sub(to);
            assert!(ahead < TIMER / 2 + 2 * unhindered, "the block at {to:?} is {ahead:?} ahead of that at {from:?}");
        }
    }
}

#[test]
fn a_request_that_comes_a_timer_after_full_batches_goes_at_once() {
    let mut setup = Setup { batch_timer: secs(2), ..Setup::real(4) };
    setup.batch_size.max_message_count = 10;
    let mut world = started(setup);
    world.run_for(secs(2));
    // The first goes alone, and the rest fill two batches.
    trickle(&mut world, &[0], ms(20), 21);
    world.run_for(secs(2));
    let wait = trickle(&mut world, &[0], ms(1), 1)[0];
    assert!(wait < ms(200), "{wait:?}");
}

#[test]
fn a_lone_leader_of_many_nodes_makes_fewer_blocks() {
    let mut world = started(Setup { batch_timer: ms(50), ..Setup::real(16) });
    trickle(&mut world, &[0], ms(20), 100);
    assert!((12..20).contains(&world.height()), "{} blocks in 2 s", world.height());
}

#[test]
fn a_lone_request_does_not_wait_for_the_batch_timer() {
    let mut world = started(Setup { batch_timer: secs(2), ..Setup::real(4) });
    assert!(trickle(&mut world, &[0, 1, 2, 3], secs(3), 8)[7] < ms(100));
}

#[test]
fn empty_slots_are_run_for_an_overdue_request_only_until_it_is_ordered() {
    let options = chain::Options { narrow: false, ..Default::default() };
    let mut world = started(Setup { options, latency: ms(40), ..Setup::real(4) });
    // Its leader takes a little too long to validate it.
    world.slow_workers(3, ms(1200));
    let (tape, request) = (record(&mut world, |_| Fate::Pass), led_by(&mut world, 3));
    (0..3).for_each(|node| _ = world.broadcast(node, &request));
    wait_for(&mut world, &[id_of(&request)]);
    world.run_for(secs(20));
    let slot = |(.., message): &(_, _, _)| if let Commit(claim) = message { Some(claim.slot.0) } else { None };
    let slots = tape.borrow().iter().filter_map(slot).max().unwrap();
    assert!((16..100).contains(&slots), "{slots} slots were run");
}
