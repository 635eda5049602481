//! The rules on proposals, votes, decisions and checkpoints.

use super::stage::*;
use super::*;

#[test]
fn only_the_slots_leader_can_propose_and_only_in_this_epoch() {
    let takes = |leader, claim| {
        let mut stage = Stage::new();
        stage.votes_for(leader, claim, Summary::empty());
        stage.sent.iter().any(|message| matches!(message, Message::Prepare(_)))
    };
    assert!(takes(0, claim(0, 0, &Summary::empty())));
    assert!(!takes(1, claim(0, 0, &Summary::empty())), "another node leads the slot");
    assert!(!takes(0, claim(0, 4, &Summary::empty())), "the epoch has not begun");
    assert!(!takes(0, claim(0, 0, &batch(1))), "the leader's vote is for another batch");
}

#[test]
fn a_slot_takes_one_batch_in_an_epoch() {
    let mut stage = Stage::new();
    stage.hear(0, Message::Propose { summary: batch(1), vote: vote(0, claim(0, 0, &batch(1))) });
    assert!(!stage.votes_for(0, claim(0, 0, &batch(2)), batch(2)));
    assert!(stage.votes_for(0, claim(0, 0, &batch(1)), batch(1)));
}

#[test]
fn a_batch_must_fit_the_limits_and_its_leaders_buckets() {
    use Kind::{Config, Ordinary};
    let cases: [(_, &[u8], _, _); 10] = [
        (Ordinary, &[1, 2, 3, 4, 5], 1000, true),
        (Ordinary, &[1], 1000, true),
        (Config, &[1], 1000, true),
        (Ordinary, &[1, 2, 3, 4, 5, 6], 6, false),
        (Ordinary, &[1, 2], 1001, false),
        (Ordinary, &[1], 1001, false),
        (Config, &[1, 2], 2, false),
        (Ordinary, &[1, 1], 2, false),
        (Ordinary, &[1, 200], 2, false),
        (Config, &[], 0, false),
    ];
    for (kind, bytes, size, is_valid) in cases {
        let summary = Summary::new(kind, bytes.iter().map(|&byte| [byte; 32]).collect(), [1; 32], size);
        let votes = Stage::new().votes_for(0, claim(0, 0, &summary), summary);
        assert_eq!(votes, is_valid, "{kind:?} {bytes:?} of {size} bytes");
    }
}

#[test]
fn votes_end_at_the_high_watermark_and_slots_are_kept_for_one_window_more() {
    let (mut stage, window) = (Stage::new(), params(4).window());
    let beyond = claim(window, 0, &batch(1));
    stage.prepare(beyond);
    assert!(!stage.has_committed(beyond));
    stage.prepare(claim(2 * window, 0, &batch(1)));
    assert_eq!(stage.node.check_invariants(), Ok(()));
    stage.hear(0, Message::Stable(stable(8)));
    assert!(stage.has_committed(beyond));
}

#[test]
fn a_node_that_has_left_its_epoch_casts_no_vote_in_it() {
    let (mut stage, claim) = (Stage::new(), claim(0, 0, &batch(1)));
    stage.leave_for(1);
    assert!(!stage.votes_for(0, claim, batch(1)));
    stage.prepare(claim);
    assert!(!stage.has_committed(claim));
}

#[test]
fn a_check_that_ends_in_a_later_epoch_casts_no_vote_in_the_earlier() {
    let (mut stage, earlier) = (Stage::new(), claim(0, 0, &batch(1)));
    stage.hear(0, Message::Propose { summary: batch(1), vote: vote(0, earlier) });
    stage.enter(&config(1, 0, &[&batch(1)]));
    stage.node.vote(earlier, true);
    stage.poll();
    assert!(!stage.has_voted(earlier));
}

#[test]
fn a_batch_is_foreseen_only_if_decided_or_prepared_in_the_epoch_that_the_node_votes_in() {
    let (mut stage, claim) = (Stage::new(), claim(0, 0, &batch(1)));
    let is_foreseen = |stage: &Stage| stage.node.prepared_or_decided(Slot(0)).is_some();
    stage.votes_for(0, claim, batch(1));
    assert!(!is_foreseen(&stage), "it is only accepted");
    stage.prepare(claim);
    assert!(is_foreseen(&stage));
    stage.leave_for(1);
    assert!(!is_foreseen(&stage), "the node has left the epoch");
    stage.enter(&config(1, 0, &[]));
    assert!(!is_foreseen(&stage), "it was prepared in an earlier epoch");
    stage.decide(claim);
    assert!(is_foreseen(&stage));
}

#[test]
fn a_certificate_takes_a_quorum_of_prepares_for_one_batch_in_this_epoch() {
    let (this, rival, later) = (claim(0, 0, &batch(1)), claim(0, 0, &batch(2)), claim(0, 1, &batch(1)));
    for (claims, commits) in
        [([this; 3], true), ([this, this, rival], false), ([this, this, later], false), ([later; 3], false)]
    {
        let mut stage = Stage::new();
        OTHERS.into_iter().zip(claims).for_each(|(node, claim)| stage.hear(node, Message::Prepare(vote(node, claim))));
        assert_eq!(stage.sent.iter().any(|it| matches!(it, Message::Commit(_))), commits, "{claims:?}");
    }
}

#[test]
fn the_signature_of_a_prepare_covers_all_that_it_says() {
    let claim = claim(0, 0, &batch(1));
    let others =
        [Claim { slot: Slot(1), ..claim }, Claim { epoch: Epoch(1), ..claim }, Claim { digest: [0; 32], ..claim }];
    for signed in others.map(|other| vote(0, other)).into_iter().chain([Vote::sign(claim, false, &keys(0))]) {
        assert!(!Vote { signature: signed.signature, ..vote(0, claim) }.is_by(NodeId(0), &keys(ME)));
    }
}

#[test]
fn only_a_quorum_of_commits_for_one_batch_in_one_epoch_decides() {
    let (this, rival, later) = (claim(0, 0, &batch(1)), claim(0, 0, &batch(2)), claim(0, 1, &batch(1)));
    for (claims, decides) in
        [([this; 3], true), ([later; 3], true), ([this, this, rival], false), ([this, this, later], false)]
    {
        let mut stage = Stage::new();
        OTHERS.into_iter().zip(claims).for_each(|(node, claim)| stage.hear(node, Message::Commit(claim)));
        assert_eq!(stage.is_decided(Slot(0)), decides, "{claims:?}");
    }
}

#[test]
fn a_decision_is_taken_on_the_word_of_more_than_f_nodes() {
    let (mut stage, report) = (Stage::new(), |byte| Message::Decided { first: Slot(0), digests: vec![[byte; 32]] });
    stage.hear_each(&[0, 0], |_| report(1));
    stage.hear(1, report(2));
    stage.hear(9, report(1));
    assert!(!stage.is_decided(Slot(0)));
    stage.hear(3, report(1));
    assert!(stage.is_decided(Slot(0)));
}

#[test]
fn a_node_that_both_commits_and_reports_counts_once() {
    let (mut stage, claim) = (Stage::new(), claim(0, 0, &batch(1)));
    stage.hear_each(&[0, 1], |_| Message::Commit(claim));
    stage.hear(0, Message::Decided { first: Slot(0), digests: vec![claim.digest] });
    assert!(!stage.is_decided(Slot(0)));
}

#[test]
fn nothing_is_delivered_after_a_config_batch_unless_that_is_void() {
    for is_repeat in [false, true] {
        let (mut stage, config) = (Stage::new(), Summary::new(Kind::Config, vec![[1; 32]], [1; 32], 1));
        stage.votes_for(0, claim(0, 0, &config), config.clone());
        stage.decide(claim(0, 0, &config));
        stage.decide(claim(1, 0, &Summary::empty()));
        assert_eq!(stage.node.deliver(|_| is_repeat).unwrap().void, is_repeat);
        assert_eq!(stage.node.deliver(|_| false).is_some(), is_repeat);
    }
}

#[test]
fn a_checkpoint_is_stable_with_a_quorum_of_genuine_signatures_on_one_state() {
    let signed = |signer, byte| {
        let checkpoint = Checkpoint { slot: Slot(8), state: [byte; 32] };
        Message::Checkpoint { checkpoint, signature: keys(signer).sign(&checkpoint.statement()) }
    };
    for (third, slot) in [(signed(3, 1), 8), (signed(3, 2), 0), (signed(1, 1), 0)] {
        let mut stage = Stage::new();
        stage.hear_each(&[0, 1], |node| signed(node, 1));
        stage.hear(3, third);
        assert_eq!(stage.node.stable.slot(), Slot(slot));
    }
}

#[test]
fn a_stable_checkpoint_is_taken_only_with_its_proof_and_never_goes_back() {
    let spoilers: [fn(&mut Stable); 4] = [
        |it| _ = it.signatures.pop_last(),
        |it| it.checkpoint.state = [0; 32],
        |it| it.checkpoint.slot = Slot(24),
        |it| {
            it.signatures.pop_last();
            it.signatures.insert(NodeId(9), keys(9).sign(&it.checkpoint.statement()));
        },
    ];
    let mut stage = Stage::new();
    for spoil in spoilers {
        let mut forged = stable(16);
        spoil(&mut forged);
        stage.hear(0, Message::Stable(forged));
        assert_eq!(stage.node.stable.slot(), Slot(0));
    }
    [16, 8].into_iter().for_each(|slot| stage.hear(1, Message::Stable(stable(slot))));
    assert_eq!(stage.node.stable.slot(), Slot(16));
}
