//! Nodes whose key is in a token.

use chain::Message;
use simulator::{Fate, Setup, ms, secs};

use crate::{led_by, order, started, submit, wait_for};

#[test]
fn a_node_abstains_while_its_token_fails_and_resumes_by_itself() {
    let mut world = started(Setup::of(4));
    for node in 0..4 {
        world.give_token(node);
        world.restart(node);
    }
    world.run_for(secs(1));
    order(&mut world, 0, 3);
    world.fail_token(3);
    order(&mut world, 0, 3);
    assert_eq!(world.report(3).unwrap().abstains, Some("it waits for its token"));

    world.fail_token(2);
    let waiting = submit(&mut world, 0, 3);
    world.run_for(secs(10));
    assert!(waiting.iter().all(|id| world.ordered(id).is_none()));
    world.mend(3);
    wait_for(&mut world, &waiting);
    world.settle();
}

#[test]
fn a_channel_resumes_after_all_tokens_failed_with_a_block_that_only_two_had_delivered() {
    let mut setup = Setup::of(4);
    setup.options.format = 1;
    let mut world = started(setup);
    for node in 0..4 {
        world.give_token(node);
        world.restart(node);
    }
    world.run_for(secs(2));
    world.filter(|_, to, message| match message {
        Message::Mir { message: mir::Message::Commit(_) | mir::Message::Decided { .. }, .. } if to >= 2 => Fate::Drop,
        _ => Fate::Pass,
    });
    let request = submit(&mut world, 0, 1);
    world.run_for(ms(500));
    (0..4).for_each(|node| world.fail_token(node));
    world.run_for(secs(6));
    assert!(world.ordered(&request[0]).is_none());
    world.remove_filter();
    (0..4).for_each(|node| world.mend(node));
    wait_for(&mut world, &request);
    world.settle();
}

#[test]
fn a_node_that_was_about_to_stand_in_sleeps_while_its_token_fails() {
    let mut world = started(Setup::wide(4));
    world.give_token(2);
    world.restart(2);
    world.run_for(secs(2));
    world.slow_workers(1, secs(60));
    let request = led_by(&mut world, 0);
    world.broadcast(0, &request);
    world.run_for(ms(100));
    world.fail_token(2);
    // The world fails a chain that asks for one poll after another.
    world.run_for(secs(5));
    assert!(world.report(2).unwrap().abstains.is_some());
    world.settle();
}
