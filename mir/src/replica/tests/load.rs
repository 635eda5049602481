//! On full links everything is slow. Empty slots and repeated votes would only make it slower.

use super::stage::*;
use super::*;
use crate::message::Status;
use crate::yardstick::Yardstick;

fn request(byte: u8) -> Request {
    Request { id: [byte; 32], client: 0, size: 1, kind: Kind::Ordinary }
}

fn status(epoch: u64, wish: u64) -> Status {
    let (epoch, wish) = (Epoch(epoch), Epoch(wish));
    Status { standing: Standing::Voting, epoch, wish, stable: Slot(0), next: Slot(0), wanted: Slot(0) }
}

fn poll_at(stage: &mut Stage, millis: u64) {
    stage.node.set_time(Duration::from_millis(millis));
    stage.poll();
}

#[test]
fn a_run_to_the_end_of_an_epoch_does_not_go_on_in_the_next() {
    let leaders = [1, 2, 3].map(NodeId).into();
    let mut stage = Stage::in_epoch(EpochConfig { leaders, ephemeral: true, ..config(1, 0, &[]) });
    stage.node.receive_status(NodeId(0), status(1, 2));
    assert_eq!(stage.node.status().wanted, Slot(16));
    stage.enter(&config(3, 0, &[]));
    assert_eq!(stage.node.status().wanted, Slot(0));
}

#[test]
fn no_slots_are_run_for_a_request_that_waits_behind_a_slow_round() {
    let mut stage = Stage::new();
    stage.node.add_request(request(1));
    assert!(stage.votes_for(0, claim(0, 0, &batch(2)), batch(2)));
    poll_at(&mut stage, 1200);
    assert_eq!(stage.node.status().wanted, Slot(1));
    stage.run_to(Slot(1));
    poll_at(&mut stage, 1400);
    assert_eq!(stage.node.status().wanted, Slot(16));
}

#[test]
fn votes_are_not_repeated_while_they_may_be_on_their_way() {
    let (mut stage, claim) = (Stage::new(), claim(0, 0, &batch(1)));
    stage.node.set_yardstick(Yardstick { round_trip: Duration::from_millis(500), ..Yardstick::default() });
    stage.node.receive_status(NodeId(1), status(0, 0));
    assert!(stage.votes_for(0, claim, batch(1)));
    let repeats = [1000, 1600].map(|millis| {
        stage.sent.clear();
        poll_at(&mut stage, millis);
        stage.node.receive_status(NodeId(1), status(0, 0));
        stage.poll();
        stage.has_voted(claim)
    });
    assert_eq!(repeats, [false, true]);
}

#[test]
fn requests_that_have_missed_a_rotation_go_to_their_next_leader_before_it_is_delivered() {
    let (mut stage, late) = (Stage::new(), request(1));
    stage.node.add_request(late);
    stage.run_to(Slot(12));
    let propose =
        |slot, summary: Summary| Message::Propose { vote: vote(slot as u16 % 4, claim(slot, 0, &summary)), summary };
    // One leader's word is not enough, though this node fills its own last slot on it.
    stage.hear(3, propose(15, batch(255)));
    stage.hear(ME, propose(14, Summary::empty()));
    assert_eq!(stage.node.destination(&late.id), NodeId(0));
    stage.hear(1, propose(13, Summary::empty()));
    assert_eq!(stage.node.destination(&late.id), NodeId(1));
    _ = stage.node.receive(NodeId(0), propose(12, Summary::empty()));
    assert!(stage.node.poll().iter().any(|output| matches!(output, Output::LeftOver(ids) if *ids == [late.id])));
}
