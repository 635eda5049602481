//! Peers pay for each block, and clients for each wait.

use simulator::{Setup, ms, secs};

use crate::{started, trickle, wait_for};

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
fn a_lone_request_does_not_wait_for_the_batch_timer() {
    let mut world = started(Setup { batch_timer: secs(2), ..Setup::real(4) });
    assert!(trickle(&mut world, &[0, 1, 2, 3], secs(3), 8)[7] < ms(100));
}
