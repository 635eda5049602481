//! Nodes whose key is in a token.

use simulator::{Setup, secs};

use crate::{order, started, submit, wait_for};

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
    order(&mut world, 3, 3);
    assert_eq!(world.report(3).unwrap().abstains, Some("it waits for its token"));

    world.fail_token(2);
    let waiting = submit(&mut world, 0, 3);
    world.run_for(secs(10));
    assert!(waiting.iter().all(|id| world.ordered(id).is_none()));
    world.mend(3);
    wait_for(&mut world, &waiting);
    world.settle();
}
