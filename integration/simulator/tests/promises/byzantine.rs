//! Nodes and clients that misbehave on purpose.

use chain::{Message, Options};
use mir::Claim;
use simulator::cast::{Client, id_of};
use simulator::{Change, Fate, Feat, Flaw, Setup, Trick, World, ms, secs};

use crate::{epoch, led_by, lose, order, record, started, submit, wait, wait_for};

/// The protocol's real constants.
fn sixteen() -> Setup {
    let options = Options { narrow: false, ..Options::default() };
    Setup { options, batch_timer: ms(500), latency: ms(100), encodes: false, ..Setup::real(16) }
}

/// A script whose attack never fired shows nothing.
#[track_caller]
fn assert_played(world: &World, node: usize, tricks: &[Trick]) {
    for &trick in tricks {
        assert!(world.has_played(node, trick), "n{node} never played {trick:?}");
    }
}

#[test]
fn with_f_censoring_leaders_of_sixteen_every_request_commits() {
    let mut world = started(sixteen());
    // Buckets pass from a leader to its successor, so censors in a row hold a request up the longest.
    (0..5).for_each(|node| world.corrupt(node, &[Trick::Censor], &[], 1.0));
    let began = world.now();
    let ids: Vec<_> = (0..110).map(|index| world.submit(5 + index % 11)).collect();
    wait_for(&mut world, &ids);
    assert!(world.reached()[Feat::Censored] > 0);
    println!("With 5 of 16 leaders censoring, the last request took {:.1?}", world.now() - began);
}

#[test]
fn no_invalid_batch_becomes_a_block_and_its_leader_is_removed() {
    for flaw in Flaw::ALL.into_iter().filter(|&flaw| flaw != Flaw::Repeat) {
        let mut world = started(Setup::wide(4));
        world.corrupt(2, &[Trick::Propose(flaw)], &[], 1.0);
        order(&mut world, 0, 20);
        assert!(world.reached()[Feat::InvalidBatches] > 0, "{flaw:?}");
        assert!(!world.report(0).unwrap().leaders.contains(&3), "{flaw:?}");
        world.settle();
    }
}

#[test]
fn a_leader_that_repeats_an_ordered_request_wastes_only_its_slot() {
    let mut world = started(Setup::wide(4));
    order(&mut world, 0, 20);
    world.corrupt(2, &[Trick::Propose(Flaw::Repeat)], &[], 1.0);
    order(&mut world, 0, 20);
    assert!(world.reached()[Feat::Voided] > 0);
    world.settle();
}

#[test]
fn equivocation_forks_nothing() {
    for nodes in 4..=7 {
        let mut world = started(Setup::wide(nodes));
        world.corrupt(0, &[Trick::Equivocate, Trick::RubberStamp], &[1, 2], 1.0);
        order(&mut world, 1, 40);
        assert!(world.reached()[Feat::Equivocations] > 0);
        world.settle();
    }
}

#[test]
fn twins_fork_nothing() {
    let mut world = World::new(Setup::wide(4));
    let twin = world.twin(0, &[1]);
    let tape = record(&mut world, |_| Fate::Pass);
    world.run_for(secs(1));
    for _ in 0..10 {
        submit(&mut world, 0, 8);
        submit(&mut world, twin, 8);
        order(&mut world, 2, 4);
    }
    let [originals, twins] = [0, twin].map(|node| {
        Vec::from_iter(tape.borrow().iter().filter_map(|(from, _, message)| match message {
            mir::Message::Propose { vote, .. } if *from == node => Some(vote.claim),
            _ => None,
        }))
    });
    let conflict = |a: &Claim, b: &Claim| (a.epoch, a.slot) == (b.epoch, b.slot) && a.digest != b.digest;
    assert!(originals.iter().any(|a| twins.iter().any(|b| conflict(a, b))), "the twins never disagreed");
    world.settle();
}

#[test]
fn withheld_bodies_and_seals_hold_nothing_up_for_good() {
    let mut world = started(Setup::wide(4));
    let tricks = [Trick::RubberStamp, Trick::WithholdBodies, Trick::WithholdShares];
    world.corrupt(1, &tricks, &[], 1.0);
    order(&mut world, 0, 40);
    // The others can get the bodies of its own clients' requests from nobody else.
    submit(&mut world, 1, 40);
    order(&mut world, 0, 40);
    assert_played(&world, 1, &tricks);
    world.settle();
}

#[test]
fn false_heartbeats_and_decisions_from_one_node_change_no_block() {
    let mut world = started(Setup::wide(4));
    let tricks = [Trick::FalseHeartbeats, Trick::FalseDecisions, Trick::FalseBlocks];
    world.corrupt(3, &tricks, &[], 1.0);
    world.crash(0);
    order(&mut world, 1, 100);
    // n0 returns, and can catch up only from the liar.
    world.cut(|from, to| to == 0 && from != 3);
    world.start(0);
    world.run_for(secs(10));
    assert_played(&world, 3, &tricks);
    world.settle();
}

#[test]
fn mirs_blocks_disguised_as_a_stock_orderers_do_not_cripple_a_new_node() {
    let mut world = World::new(Setup::wide(4));
    world.crash(3);
    world.corrupt(0, &[Trick::DisguiseBlocks], &[], 1.0);
    world.run_for(secs(1));
    order(&mut world, 1, 30);
    world.run_for(secs(2));
    world.cut(|from, to| to == 3 && from != 0);
    world.start(3);
    world.run_for(secs(5));
    assert_played(&world, 0, &[Trick::DisguiseBlocks]);
    assert_eq!(world.report(3).unwrap().height, 1);
    world.settle();

    // It can serve a follower that hears nobody else.
    let follower = world.join(4).unwrap();
    world.cut(|from, to| to == follower && from != 3);
    wait(&mut world, |world| world.report(follower).is_some_and(|report| report.height == world.height()));
}

#[test]
fn a_source_that_drips_blocks_does_not_hold_a_follower_back() {
    for dripper in 0..4 {
        let mut world = started(Setup::wide(4));
        order(&mut world, 0, 500);
        world.corrupt(dripper, &[Trick::DripBlocks], &[], 1.0);
        let follower = world.join(4).unwrap();
        // It hears of the dripper's blocks first.
        world.cut(|from, to| to == follower && from != dripper);
        world.run_for(secs(1));
        assert_played(&world, dripper, &[Trick::DripBlocks]);
        world.heal();
        world.run_for(secs(6));
        assert_eq!(world.report(follower).unwrap().height, world.height(), "with n{dripper} dripping");
    }
}

#[test]
fn genuine_shares_do_not_get_a_made_up_config_stored() {
    let mut world = started(Setup::wide(4));
    world.corrupt(0, &[Trick::SmuggleConfig], &[], 1.0);
    // n3 delivers each block, and can complete its seal only by asking n0.
    world.filter(|from, to, message| match message {
        Message::Share { .. } if to == 3 => Fate::Drop,
        Message::Blocks { .. } if from != 0 => Fate::Drop,
        _ => Fate::Pass,
    });
    order(&mut world, 1, 5);
    world.run_for(secs(10));
    assert_played(&world, 0, &[Trick::SmuggleConfig]);
    assert_eq!(world.report(3).unwrap().height, 1);
    world.settle();
}

#[test]
fn a_genuine_config_block_does_not_bring_another_config_into_force() {
    let mut world = started(Setup::wide(4));
    world.corrupt(0, &[Trick::SmuggleConfig], &[], 1.0);
    world.crash(3);
    let update = world.update(Change::MaxMessageCount(2));
    world.broadcast(1, &update);
    wait_for(&mut world, &[id_of(&update)]);
    world.cut(|from, to| to == 3 && from != 0);
    world.start(3);
    world.run_for(secs(5));
    assert_played(&world, 0, &[Trick::SmuggleConfig]);
    world.settle();
}

#[test]
fn a_forwarded_update_that_no_leader_could_wrap_disturbs_nobody() {
    let mut setup = Setup::wide(4);
    (setup.batch_size.absolute_max_bytes, setup.batch_size.preferred_max_bytes) = (12_000, 12_000);
    let mut world = started(setup);
    let update = world.update(Change::MaxMessageCount(2));
    assert!(update.bytes().len() < 12_000 && !world.broadcast(1, &update));
    let tape = record(&mut world, |_| Fate::Pass);
    world.corrupt(0, &[], &[], 1.0);
    world.forward(0, &update);
    world.run_for(secs(10));
    assert!(tape.borrow().is_empty());
    world.settle();
}

#[test]
fn one_payload_under_many_signatures_is_ordered_once() {
    let mut world = started(Setup::wide(7));
    let request = world.transaction(Client::Mallory, 0);
    for node in 0..7 {
        assert!(world.broadcast(node, &Client::Mallory.sign(request.payload(), node as u8)));
    }
    wait_for(&mut world, &[id_of(&request)]);
    world.settle();
    assert_eq!((epoch(&world, 0), world.reached()[Feat::Voided]), (0, 0));
}

#[test]
fn a_flooding_client_delays_only_itself() {
    let mut world = started(Setup::wide(4));
    for _ in 0..3000 {
        let request = world.transaction(Client::Mallory, 0);
        world.broadcast(0, &request);
    }
    let id = world.submit(0);
    wait_for(&mut world, &[id]);
    let (number, _) = world.ordered(&id).unwrap();
    let ahead: usize = world.blocks().take(number as usize).map(|(_, count)| count).sum();
    assert!(ahead < 1000, "{ahead} of the flood went first");
    world.settle();
}

#[test]
fn a_reader_gets_no_request_ordered_past_broadcast() {
    let mut world = started(Setup::wide(4));
    let reader = world.join(4).unwrap();
    world.run_for(secs(1));
    world.corrupt(reader, &[], &[], 1.0);
    let request = world.transaction(Client::Alice, 0);
    world.forward(reader, &request);
    world.run_for(secs(5));
    assert_eq!(world.height(), 1);
}

#[test]
fn a_node_that_claims_again_and_again_to_be_wiped_gets_ever_less_work_out_of_the_others() {
    let mut world = started(Setup::wide(4));
    world.corrupt(3, &[Trick::MutedAgainAndAgain, Trick::CallForSlots], &[0, 1, 2], 1.0);
    let [first, _, third] = [(); 3].map(|()| {
        let before = world.syncs(0);
        world.run_for(secs(320));
        world.syncs(0) - before
    });
    assert!(0 < third && third < first / 4 && third < 320, "{first} syncs at first, and {third} later");
}

#[test]
fn bodies_that_no_block_holds_are_reclaimed() {
    let mut world = started(Setup { file_limit: Some(32 << 10), ..Setup::wide(4) });
    // The checker hears of no decision, so it takes a whole pipeline of bodies before it sees the trick.
    world.corrupt(0, &[Trick::Lure], &[1], 1.0);
    lose(&mut world, |_, to, message| {
        to == 1 && matches!(message, mir::Message::Commit(_) | mir::Message::Decided { .. })
    });
    for _ in 0..80 {
        let request = led_by(&mut world, 2);
        world.broadcast(2, &request);
    }
    wait(&mut world, |world| world.ledger_bytes(1) > world.ledger_bytes(2) + 200_000);
    world.retrain(0, &[], &[]);
    world.heal();
    for _ in 0..60 {
        order(&mut world, 2, 1);
    }
    wait(&mut world, |world| world.ledger_bytes(1) < world.ledger_bytes(2) + 100_000);
    world.settle();
}
