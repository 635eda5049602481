//! Block signatures that ride on the COMMIT, and the format that they need.

use std::cell::Cell;

use chain::Message;
use channel_config::Shape;
use mir::Message::{Commit, Decided, EpochChange, Prepare};
use simulator::{Change, Fate, Feat, Setup, World, ms, secs};

use crate::{lone_leader, order, started, trickle, wait, wait_for};

fn formats(world: &World) -> Vec<(u32, u32)> {
    (0..4).filter_map(|node| world.report(node)).map(|report| (report.signing_format, report.ledger_format)).collect()
}

#[test]
fn a_block_takes_three_message_delays_from_the_leader_and_four_from_elsewhere() {
    for (format, extra) in [(2, 0), (1, 1)] {
        let mut setup = Setup { latency: ms(1), sync_time: ms(1), ..Setup::real(4) };
        setup.options.format = format;
        let mut world = started(setup);
        world.filter(|_, _, _| Fate::Delay(ms(100)));
        let leader = lone_leader(&world);
        let mut delays = |node| trickle(&mut world, &[node], secs(1), 9)[4].as_millis() / 100;
        assert_eq!([delays(leader), delays(0)], [3 + extra, 4 + extra], "in format {format}");
    }
}

#[test]
fn format_2_waits_for_every_consenter_and_then_outlasts_the_absence_of_one() {
    for shape in [Shape::Bft, Shape::Raft] {
        let mut world = World::new(Setup { shape, ..Setup::of(4) });
        world.options(3).format = 1;
        world.run_for(secs(1));
        order(&mut world, 0, 5);
        world.crash(3);
        world.restart(0);
        order(&mut world, 1, 5);
        assert_eq!(formats(&world), [(1, 1); 3]);

        world.options(3).format = 2;
        world.start(3);
        world.run_for(secs(2));
        order(&mut world, 1, 5);
        world.crash(3);
        (0..3).for_each(|node| world.restart(node));
        world.run_for(secs(2));
        assert_eq!(formats(&world), [(2, 2); 3]);
        world.settle();
    }
}

#[test]
fn a_ledger_is_known_to_hold_a_newer_format_after_later_blocks_of_format_1() {
    let mut world = started(Setup::of(4));
    order(&mut world, 0, 1);
    (0..4).for_each(|node| world.options(node).format = 1);
    for _ in 0..2 {
        world.run_for(secs(1));
        (0..4).for_each(|node| world.restart(node));
        world.run_for(secs(1));
        order(&mut world, 0, 1);
        assert_eq!(formats(&world), [(1, 3); 4]);
    }
}

#[test]
fn signatures_of_two_epochs_do_not_add_up_on_a_block_that_is_never_decided() {
    let mut world = started(Setup::of(4));
    // n0 prepares the block in epoch 1, and n3 in epoch 2, which n0 has it carry. Epoch 3 hears from neither in time.
    let stage = |world: &mut World, preparer: Option<usize>, unheard: usize| {
        world.filter(move |from, to, message| match message {
            Message::Mir { message: Prepare(_), .. } if preparer.is_some_and(|it| it != to) => Fate::Drop,
            Message::Mir { message: EpochChange { .. }, .. } if from == unheard => Fate::Drop,
            _ => Fate::Pass,
        });
    };
    stage(&mut world, Some(0), 0);
    let first = world.submit(0);
    wait(&mut world, |world| world.reached()[Feat::EarlySignatures] == 1);
    wait(&mut world, |world| world.report(0).unwrap().leaders != [2]);
    // The next leader has the same request, and so proposes the same block for the same slot.
    stage(&mut world, Some(3), 3);
    wait(&mut world, |world| world.reached()[Feat::EarlySignatures] >= 2);
    world.isolate(&[0]);
    let second = world.submit(1);
    world.run_for(ms(100));
    world.cut(|_, _| false);
    world.filter(|from, _, message| match message {
        Message::Mir { message: EpochChange { .. }, .. } if from == 3 => Fate::Drop,
        _ => Fate::Pass,
    });
    wait_for(&mut world, &[first, second]);
    world.settle();
}

#[test]
fn a_node_that_decides_on_the_others_word_signs_too() {
    let mut world = started(Setup::of(4));
    world.filter(|from, to, message| match message {
        Message::Mir { message: Prepare(_), .. } if to == 3 => Fate::Drop,
        Message::Share { .. } if from == 2 => Fate::Drop,
        _ => Fate::Pass,
    });
    assert!(trickle(&mut world, &[0], ms(200), 10)[9] < ms(200));
    assert_eq!(world.report(3).unwrap().counters.early_signatures, 0);
}

#[test]
fn a_config_block_is_signed_only_once_it_is_delivered() {
    let mut world = started(Setup::of(4));
    crate::lose(&mut world, |_, _, message| matches!(message, Commit(_) | Decided { .. }));
    let update = world.update(Change::MaxMessageCount(2));
    world.broadcast(0, &update);
    world.run_for(secs(1));
    assert_eq!(world.reached()[Feat::EarlySignatures], 0);
    world.settle();
}

#[test]
fn nobody_signs_early_where_that_and_f_faulty_signatures_could_deceive_a_peer() {
    for counts_signatures in [true, false] {
        let mut world = started(Setup { shape: Shape::Raft, counts_signatures, ..Setup::of(4) });
        order(&mut world, 0, 5);
        assert_eq!(world.reached()[Feat::EarlySignatures] == 0, counts_signatures);
    }
}

#[test]
fn an_early_signature_waits_for_the_sync_of_its_certificate() {
    let mut world = started(Setup::of(4));
    world.slow_disk(0, ms(100));
    let has_committed = Cell::new(false);
    world.filter(move |from, _, message| {
        has_committed
            .set(has_committed.get() || (from == 0 && matches!(message, Message::Mir { message: Commit(_), .. })));
        assert!(
            from != 0 || has_committed.get() || !matches!(message, Message::Share { .. }),
            "it left before the COMMIT"
        );
        Fate::Pass
    });
    order(&mut world, 2, 1);
    assert_eq!(world.report(0).unwrap().counters.early_signatures, 1);
}
