//! A lone leader chooses its heir, and can end its term quickly with empty batches. It must gain nothing by either.

use super::stage::*;
use super::*;

const STEP: Duration = Duration::from_millis(10);

fn term(epoch: u64, start: u64) -> EpochConfig {
    let config = config(epoch, start, &[]);
    EpochConfig { leaders: vec![config.leaders[0]], ephemeral: true, ..config }
}

/// Nodes 1 and 3 pass the lead back and forth after each step, and leave a request out. Says for how long the node
/// bears that, if not for a minute.
fn patience_with_short_terms(kind: Kind) -> Option<Duration> {
    let (mut stage, length) = (Stage::in_epoch(term(1, 0)), params(4).rotation());
    stage.node.allow_narrowing(true);
    stage.node.add_request(Request { id: [1; 32], client: 0, size: 1, kind });
    (1..6000).find_map(|count| {
        let (epoch, end, now) = (2 * count - 1, length * count, STEP * count as u32);
        stage.node.set_time(now);
        for slot in end - length..end {
            stage.decide(claim(slot, epoch, &Summary::empty()));
            stage.node.deliver(|_| false).expect("the slot is decided");
        }
        let Stable { checkpoint, signatures } = stable(end);
        stage.hear_each(&OTHERS, |node| Message::Checkpoint {
            checkpoint,
            signature: signatures[&NodeId(node)].clone(),
        });
        stage.enter(&term(epoch + 2, end));
        stage.sent.drain(..).any(|it| matches!(it, Message::Suspect(_))).then_some(now)
    })
}

#[test]
fn short_terms_do_not_hide_that_a_request_is_left_out() {
    for kind in [Kind::Ordinary, Kind::Config] {
        let patience = patience_with_short_terms(kind);
        assert!(patience.is_some_and(|it| it < Duration::from_secs(3)), "{kind:?}: {patience:?}");
    }
}

#[test]
fn only_the_lone_leader_passes_the_lead_on_and_no_further_than_back_to_itself() {
    for (from, heirs_epoch, is_echoed) in [(1, 3, true), (1, 5, true), (3, 3, false), (1, 6, false)] {
        let (mut stage, next) = (Stage::in_epoch(term(1, 0)), term(heirs_epoch, 16));
        stage.hear(from, new_epoch(&next, None));
        assert!(!stage.has_echoed(&next));
        stage.run_to(Slot(16));
        assert_eq!(stage.has_echoed(&next), is_echoed, "from {from}, for epoch {heirs_epoch}");
    }
}

#[test]
fn a_debt_grows_over_short_terms_in_which_no_request_is_overdue() {
    let (mut stage, length) = (Stage::in_epoch(term(1, 0)), params(4).rotation());
    stage.node.add_request(Request { id: [1; 32], client: 0, size: 1, kind: Kind::Ordinary });
    for count in 1..100 {
        stage.node.set_time(STEP * count as u32);
        stage.run_to(Slot(length * count));
        stage.enter(&term(2 * count + 1, length * count));
    }
    assert!([1, 3].map(NodeId).iter().all(|&node| stage.node.accounts.debt(node) > 20 * STEP));
}

#[test]
fn a_wish_for_one_leader_that_is_not_granted_is_not_repeated_at_once() {
    let mut stage = Stage::new();
    let wishes_after = |stage: &mut Stage, steps| {
        stage.node.allow_narrowing(true);
        stage.node.set_time(STEP * steps);
        stage.poll();
        stage.sent.drain(..).any(|it| matches!(it, Message::Suspect(_)))
    };
    assert!(wishes_after(&mut stage, 10));
    // A faulty node takes its consent back, just until the epoch has begun.
    stage.node.allow_narrowing(false);
    stage.enter(&config(1, 0, &[]));
    assert!(!wishes_after(&mut stage, 20));
    assert!(wishes_after(&mut stage, 520));
}

#[test]
fn the_wish_of_a_lone_leader_is_seconded_and_that_of_another_node_is_not() {
    for (from, is_seconded) in [(1, true), (3, false)] {
        let mut stage = Stage::in_epoch(term(1, 0));
        stage.hear(from, Message::Suspect(Epoch(1000)));
        stage.node.set_time(10 * STEP);
        stage.poll();
        assert_eq!(stage.node.status().wish == Epoch(2), is_seconded);
    }
}

#[test]
fn an_heirs_wish_is_seconded_though_it_came_before_its_term_began_here() {
    let (mut stage, length) = (Stage::in_epoch(term(1, 0)), params(4).rotation());
    stage.hear(3, Message::Suspect(Epoch(4)));
    stage.run_to(Slot(length));
    stage.enter(&term(3, length));
    stage.node.set_time(10 * STEP);
    stage.poll();
    assert_eq!(stage.node.status().wish, Epoch(4));
}

#[test]
fn an_overloaded_lone_leader_begins_with_small_batches_and_doubles_them_while_they_meet_no_queue() {
    let (mut stage, mut now) = (Stage::in_epoch(term(2, 0)), Time::ZERO);
    (0..50)
        .for_each(|byte| stage.node.add_request(Request { id: [byte; 32], client: 0, size: 30, kind: Kind::Ordinary }));
    let sizes = [(0, 10), (1, 10), (2, 100), (3, 10)].map(|(slot, millis)| {
        let cut = |output| if let Output::Cut(cut, ids) = output { Some((cut, ids)) } else { None };
        let (cut, ids) = stage.node.poll().into_iter().find_map(cut).expect("it cuts a batch");
        let summary = Summary::new(Kind::Ordinary, ids.clone(), [1; 32], 30 * ids.len() as u64);
        stage.node.propose(cut, summary.clone());
        now += Duration::from_millis(millis);
        stage.node.set_time(now);
        stage.decide(claim(slot, 2, &summary));
        stage.node.deliver(|_| false).expect("the slot is decided");
        ids.len()
    });
    assert_eq!(sizes, [1, 2, 4, 1]);
}

#[test]
fn a_node_that_others_take_into_a_narrow_epoch_stays_there_and_counts_the_next_wide_one() {
    let mut stage = Stage::new();
    let wishes_at = |stage: &mut Stage, millis| {
        stage.node.allow_narrowing(true);
        stage.node.set_time(Time::from_millis(millis));
        stage.poll();
        stage.sent.drain(..).any(|it| matches!(it, Message::Suspect(_)))
    };
    // This node would have waited 5 s before asking for a lone leader.
    stage.enter(&config(1, 0, &[]));
    stage.enter(&term(3, 0));
    assert!(!wishes_at(&mut stage, 1000));
    stage.enter(&config(5, 0, &[]));
    assert_eq!([10_000, 12_000].map(|millis| wishes_at(&mut stage, millis)), [false, true]);
}
