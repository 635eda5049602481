//! Peers pay for each block, and clients for each wait.

use simulator::{Setup, ms, secs};

use crate::{started, wait_for};

#[test]
fn many_leaders_with_a_request_each_do_not_flood_peers_with_blocks() {
    let mut world = started(Setup::of(10));
    let mut ids = Vec::new();
    for step in 0..1000 {
        ids.push(world.submit(step % 10));
        world.run_for(ms(5));
    }
    wait_for(&mut world, &ids);
    let blocks = world.blocks().filter(|(at, _)| (secs(2)..secs(6)).contains(at)).count();
    assert!((4..4 * 70).contains(&blocks), "{blocks} blocks in 4 s");
}
