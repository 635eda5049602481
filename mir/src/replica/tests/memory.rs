//! What a node keeps to after a restart, and when it may vote after a wipe.

use super::stage::*;
use super::*;
use crate::roll::Witness;

#[test]
fn a_restart_keeps_the_vote_and_its_summary() {
    let (mut stage, claim) = (Stage::new(), claim(0, 0, &batch(1)));
    stage.votes_for(0, claim, batch(1));
    for mut stage in stage.restarts() {
        let rival = Claim { digest: batch(2).digest(), ..claim };
        stage.hear(0, Message::Propose { summary: batch(2), vote: vote(0, rival) });
        assert!(stage.proposals.is_empty() && !stage.votes_for(0, rival, batch(2)));
        stage.decide(claim);
        assert!(stage.node.deliver(|_| false).is_some());
    }
}

#[test]
fn an_epoch_change_claims_what_was_committed_before_a_restart() {
    let (mut stage, claim) = (Stage::new(), claim(0, 0, &batch(1)));
    stage.prepare(claim);
    for mut stage in stage.restarts() {
        // That it is delivered here does not mean that the others know it.
        stage.run_to(Slot(1));
        stage.leave_for(1);
        let claims = |it: &Message| matches!(it, Message::EpochChange { change, .. } if change.prepared == [claim]);
        assert!(stage.sent.iter().any(claims));
    }
}

#[test]
fn a_restart_keeps_the_promises_of_an_epoch_change_and_of_an_echo() {
    let (mut left, mut echoed, first) = (Stage::new(), Stage::new(), config(1, 0, &[]));
    left.leave_for(1);
    echoed.hear(1, new_epoch(&first, Some(justification(1, &[]))));
    for mut stage in left.restarts().into_iter().chain(echoed.restarts()) {
        assert!(!stage.votes_for(0, claim(0, 0, &batch(1)), batch(1)));
    }
    for mut stage in echoed.restarts() {
        let second = EpochConfig { preferred_bucket: 1, ..first.clone() };
        stage.hear(1, new_epoch(&second, Some(justification(1, &[]))));
        assert!(!stage.has_echoed(&second));
    }
}

#[test]
fn a_restart_keeps_the_epoch_and_the_checkpoint_even_behind_a_torn_snapshot() {
    let mut stage = Stage::new();
    stage.hear(0, Message::Stable(stable(16)));
    stage.enter(&config(3, 16, &[]));
    stage.log.extend([Record::Stable(stable(8)), Record::Entered(Arc::new(config(1, 8, &[])))]);
    for stage in stage.restarts() {
        assert_eq!((stage.node.config.epoch, stage.node.stable.slot()), (Epoch(3), Slot(16)));
    }
}

/// From a node that knew this one under another incarnation.
fn doubt(from: u16, answers: Option<u64>, stable: u64) -> Message {
    let mut roll = Roll::new(Incarnation(from.into()));
    roll.note(NodeId(ME), Incarnation(99));
    let witness = Witness { roll, answers: answers.map(Incarnation), stable: Slot(stable) };
    Message::Testimony(None, Tail(Some(Box::new(witness))))
}

fn muted() -> Stage {
    let mut stage = Stage::from_log(Vec::new());
    stage.hear_each(&[0, 1], |node| doubt(node, Some(ME.into()), 0));
    stage
}

#[test]
fn a_wiped_node_counts_its_silence_from_the_checkpoints_of_a_quorum_that_has_answered_it() {
    let mut stage = Stage::from_log(Vec::new());
    stage.hear(0, doubt(0, Some(ME.into()), 0));
    stage.hear(3, doubt(3, Some(99), 0));
    stage.hear(1, doubt(1, Some(ME.into()), 8));
    assert_eq!(stage.node.standing, Standing::Asking);
    stage.hear(1, Message::Stable(stable(8)));
    assert_eq!(stage.node.standing, Standing::Muted(Slot(8 + 4 * params(4).window())));
}

#[test]
fn a_muted_node_makes_no_promise_until_its_silence_is_stable_also_across_a_restart() {
    for mut stage in muted().restarts() {
        let (claim, config) = (claim(0, 0, &batch(1)), config(1, 0, &[]));
        stage.votes_for(0, claim, batch(1));
        stage.prepare(claim);
        stage.hear(1, new_epoch(&config, Some(justification(1, &[]))));
        stage.leave_for(1);
        assert!(stage.sent.iter().all(|it| matches!(it, Message::Suspect(_))), "{:?}", stage.sent);
        let standings = [56, 64].map(|slot| {
            stage.hear(0, Message::Stable(stable(slot)));
            stage.node.standing
        });
        assert_eq!(standings, [Standing::Muted(Slot(64)), Standing::Voting]);
    }
}

#[test]
fn a_node_that_has_abstained_vouches_for_nobody_new_and_answers_nobody_meanwhile() {
    let mut stage = muted();
    let answers = |it: &Message| matches!(it, Message::Testimony(_, Tail(Some(witness))) if witness.answers.is_some());
    assert!(!stage.sent.iter().any(answers));
    stage.hear(0, Message::Stable(stable(64)));
    stage.hear(3, doubt(3, None, 0));
    assert!(!stage.node.roll.vouches_for(NodeId(3), Incarnation(3)));
}

#[test]
fn a_restart_keeps_whom_the_node_has_vouched_for() {
    let mut stage = Stage::new();
    stage.hear(3, doubt(3, None, 0));
    for stage in stage.restarts() {
        assert!(stage.node.roll.rules_out(NodeId(3), Incarnation(77)));
    }
}
