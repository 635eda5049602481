//! When epochs change, when they must not, and what they carry over.

use std::cell::Cell;
use std::rc::Rc;

use chain::Message;
use mir::Message::{Commit, Decided, EpochChange, Prepare, Suspect};
use mir::{Epoch, Slot};
use simulator::cast::id_of;
use simulator::{Fate, Feat, Saturation, Setup, ms, secs};

use crate::{epoch, led_by, lose, order, started, submit, wait, wait_for};

#[test]
fn every_cluster_size_orders_and_then_goes_quiet_in_its_first_epoch() {
    for nodes in 1..=10 {
        let mut world = started(Setup::wide(nodes));
        order(&mut world, 0, 30);
        world.settle();
        assert_eq!(epoch(&world, 0), 0, "with {nodes} nodes");
    }
}

#[test]
fn a_slow_checker_causes_no_epoch_change() {
    let mut world = started(Setup::wide(4));
    world.slow_workers(1, secs(60));
    let request = led_by(&mut world, 0);
    world.broadcast(0, &request);
    wait_for(&mut world, &[id_of(&request)]);
    assert!(world.reached()[Feat::StandIns] > 0);
    world.settle();
    assert_eq!(epoch(&world, 0), 0);
}

#[test]
fn load_alone_causes_no_epoch_change() {
    let mut world = started(Setup::wide(4));
    for node in 0..4 {
        world.slow_workers(node, ms(200));
        world.slow_disk(node, ms(150));
    }
    let mut load = Saturation::new(2000);
    load.run(&mut world, |now, _| now > secs(30));
    assert!(load.ordered() < 2000 * 30 / 4, "requests must wait for longer than two timeouts");
    world.settle();
    assert_eq!(epoch(&world, 0), 0);
}

#[test]
fn a_dead_node_costs_one_pause_and_leads_again() {
    for dead in 0..4 {
        let mut world = started(Setup::wide(4));
        for step in 0..300 {
            if step == 20 {
                world.crash(dead);
            }
            world.submit((dead + 1) % 4);
            world.run_for(ms(100));
        }
        let times: Vec<_> = world.blocks().skip(1).map(|(at, _)| at).collect();
        // A last block may slip through in the midst of the pause.
        let gaps: Vec<_> = times.windows(2).filter(|pair| pair[1] - pair[0] > ms(400)).flatten().collect();
        let pause = gaps.first().zip(gaps.last()).map(|(&&from, &&until)| until - from);
        assert!(pause.is_none_or(|it| it < secs(1)), "the death of n{dead} cost {pause:?}");
        world.start(dead);
        wait(&mut world, |world| world.report(dead).is_some_and(|report| report.epoch > 0 && report.leads));
        world.settle();
    }
}

#[test]
fn a_lone_suspecter_keeps_working() {
    let mut world = started(Setup::wide(4));
    let suspects = Rc::new(Cell::new(false));
    let witness = suspects.clone();
    world.filter(move |from, to, message| {
        witness.set(witness.get() || (from == 3 && matches!(message, Message::Mir { message: Suspect(_), .. })));
        let is_outcome =
            matches!(message, Message::Mir { message: Commit(_) | Decided { .. }, .. } | Message::Blocks { .. });
        if to == 3 && is_outcome { Fate::Drop } else { Fate::Pass }
    });
    order(&mut world, 0, 1);
    wait(&mut world, |_| suspects.get());
    world.heal_network();
    wait(&mut world, |world| world.report(3).unwrap().height == 2);

    // Without the votes of n0 there is no quorum but with those of n3.
    lose(&mut world, |from, _, message| from == 0 && matches!(message, Prepare(_) | Commit(_) | Decided { .. }));
    order(&mut world, 1, 10);
    world.settle();
    assert_eq!(epoch(&world, 3), 0);
}

#[test]
fn a_batch_that_only_one_node_delivered_keeps_its_place() {
    // Early signatures would let that node seal the block, and hand it to the others.
    let mut setup = Setup::wide(4);
    setup.options.format = 1;
    let mut world = started(setup);
    lose(&mut world, |from, to, message| match message {
        Commit(claim) => claim.epoch == Epoch(0) && to != 0,
        Decided { .. } | EpochChange { .. } => from == 0,
        _ => false,
    });
    let ids = submit(&mut world, 1, 8);
    wait_for(&mut world, &ids);
    assert!(world.reached()[Feat::Carried] > 0);
    world.settle();
}

#[test]
fn a_revived_certificate_orders_nothing_twice() {
    let mut world = started(Setup::wide(4));
    lose(&mut world, |from, to, message| match message {
        // In epoch 0, only n2 gets a certificate, and only for slot 3.
        Prepare(vote) if vote.claim.epoch == Epoch(0) => to != 2 || vote.claim.slot != Slot(3),
        // Epoch 1 begins without it, orders the request in slot 0, and gets no further.
        EpochChange { change, .. } if change.epoch == Epoch(1) => from == 2,
        Prepare(vote) if vote.claim.epoch == Epoch(1) => vote.claim.slot > Slot(0),
        // The next cannot begin without the account of n2, and so carries its old certificate.
        EpochChange { .. } => from == 0,
        _ => false,
    });
    let request = led_by(&mut world, 3);
    (0..4).for_each(|node| _ = world.broadcast(node, &request));
    wait_for(&mut world, &[id_of(&request)]);
    assert_eq!(epoch(&world, 1), 1);

    order(&mut world, 0, 1);
    assert!(world.reached()[Feat::Voided] > 0);
    world.settle();
}

#[test]
fn a_minority_orders_nothing_and_loses_nothing() {
    let mut world = started(Setup::wide(5));
    world.isolate(&[0, 1]);
    let ids = [submit(&mut world, 0, 5), submit(&mut world, 4, 5)].concat();
    world.run_for(secs(60));
    assert_eq!(world.height(), 1, "three of five are 2f+1, and no quorum");
    world.heal();
    wait_for(&mut world, &ids);
    world.settle();
}

#[test]
fn a_node_that_left_for_an_epoch_which_the_others_forgot_is_fetched_back_on_an_idle_channel() {
    let mut world = started(Setup::wide(4));
    world.crash(1);
    world.run_for(secs(30));
    world.filter(|_, to, message| {
        let tells_a_wish = match message {
            Message::Heartbeat(heartbeat) => heartbeat.mir.is_some_and(|(_, status)| status.wish > Epoch(0)),
            Message::Mir { message, .. } => matches!(message, Suspect(_) | EpochChange { .. }),
            _ => false,
        };
        if tells_a_wish && to != 3 { Fate::Drop } else { Fate::Pass }
    });
    for node in [0, 2, 3] {
        submit(&mut world, node, 8);
    }
    wait(&mut world, |world| world.report(3).unwrap().leaders.is_empty());
    world.crash(0);
    world.crash(2);
    world.settle();
    assert!(epoch(&world, 3) >= 2);
}
