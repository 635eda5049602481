//! The rules of both kinds of epoch change.

use super::stage::*;
use super::*;
use crate::proof::{Certificate, Evidence, Justification};

/// Slot 0 was prepared with batch 1 in epoch 1, and with batch 2 in epoch 3.
fn older() -> Claim {
    claim(0, 1, &batch(1))
}

fn newer() -> Claim {
    claim(0, 3, &batch(2))
}

/// Whether a NEW-EPOCH for epoch 5 that carries the newer batch is still echoed after `spoil`.
fn is_echoed(spoil: impl FnOnce(&mut EpochConfig, &mut Justification)) -> bool {
    let (mut stage, mut config, mut why) = (Stage::new(), config(5, 0, &[&batch(2)]), justification(5, &[newer()]));
    why.changes.insert(NodeId(1), change(1, 5, 0, &[older()]));
    spoil(&mut config, &mut why);
    stage.hear(1, new_epoch(&config, Some(why)));
    stage.has_echoed(&config)
}

fn carry(config: &mut EpochConfig, why: &mut Justification, certificate: Certificate) {
    (config.carried, why.evidence.certificates) = (vec![certificate.claim.digest], vec![certificate]);
}

#[test]
fn a_new_epoch_must_carry_a_certificate_as_new_as_every_claim() {
    assert!(is_echoed(|_, _| {}));
    assert!(is_echoed(|config, why| carry(config, why, certificate(claim(0, 4, &batch(3))))));
    assert!(!is_echoed(|config, why| carry(config, why, certificate(older()))));
    assert!(!is_echoed(|config, why| carry(config, why, certificate(claim(0, 5, &batch(3))))));
    assert!(!is_echoed(|config, _| config.carried = vec![batch(1).digest()]));
    assert!(!is_echoed(|config, why| (config.carried, why.evidence.certificates) = Default::default()));
    assert!(!is_echoed(|config, why| {
        carry(config, why, certificate(claim(1, 3, &batch(2))));
        config.carried.insert(0, Summary::empty().digest());
    }));
}

#[test]
fn a_carried_certificate_needs_a_quorum_of_genuine_votes_and_enough_checks() {
    let with = |voters: &[(u16, u16, bool)]| {
        let signed =
            |&(node, signer, checked)| (NodeId(node), (checked, Vote::sign(newer(), checked, &keys(signer)).signature));
        let certificate = Certificate { claim: newer(), votes: voters.iter().map(signed).collect() };
        is_echoed(|config, why| carry(config, why, certificate))
    };
    assert!(with(&[(0, 0, true), (1, 1, true), (3, 3, false)]));
    assert!(!with(&[(0, 0, true), (1, 1, true)]));
    assert!(!with(&[(0, 0, true), (1, 1, false), (3, 3, false)]));
    assert!(!with(&[(0, 0, true), (1, 1, true), (3, 1, true)]));
    assert!(!with(&[(0, 0, true), (1, 1, true), (9, 9, true)]));
}

#[test]
fn a_nodes_own_certificate_for_a_slot_vouches_for_no_other() {
    let (mut stage, config, mut why) = (Stage::new(), config(5, 0, &[&batch(2)]), justification(5, &[newer()]));
    stage.prepare(claim(0, 0, &batch(1)));
    why.evidence.certificates[0].votes.clear();
    stage.hear(1, new_epoch(&config, Some(why)));
    assert!(!stage.has_echoed(&config));
}

#[test]
fn a_primary_may_lead_alone_for_a_term_and_not_for_good() {
    let led_by =
        |count, ephemeral| is_echoed(|it, _| (it.leaders, it.ephemeral) = (it.leaders[..count].into(), ephemeral));
    assert!(led_by(1, true) && !led_by(1, false) && !led_by(2, true));
}

#[test]
fn a_new_epoch_needs_a_quorum_of_genuine_epoch_changes_for_it() {
    let with = |node, change| {
        is_echoed(|_, why| {
            why.changes.remove(&NodeId(3));
            why.changes.insert(NodeId(node), change);
        })
    };
    assert!(with(3, change(3, 5, 0, &[])));
    assert!(!is_echoed(|_, why| _ = why.changes.remove(&NodeId(3))));
    assert!(!with(3, change(1, 5, 0, &[])), "another node signed it");
    assert!(!with(9, change(9, 5, 0, &[])), "a stranger signed it");
    assert!(!with(3, change(3, 4, 0, &[])), "it is for another epoch");
    assert!(!with(3, change(3, 5, 8, &[])), "the epoch starts before its checkpoint");
}

#[test]
fn the_signature_of_an_epoch_change_covers_all_that_it_says() {
    for signed in [change(3, 4, 0, &[]), change(3, 5, 8, &[]), change(3, 5, 0, &[older()])] {
        let edited = crate::EpochChange { signature: signed.signature, ..change(3, 5, 0, &[]) };
        assert!(!is_echoed(|_, why| _ = why.changes.insert(NodeId(3), edited)));
    }
}

#[test]
fn an_epoch_change_claims_slots_of_its_window_in_order_and_of_earlier_epochs() {
    let is_sound = |claims: &[Claim]| change(0, 5, 0, claims).is_by(NodeId(0), &params(4), &keys(ME));
    let at = |slot| claim(slot, 4, &batch(1));
    assert!(is_sound(&[at(0), at(15)]));
    assert!(!is_sound(&[at(16)]) && !is_sound(&[at(1), at(1)]) && !is_sound(&[claim(0, 5, &batch(1))]));
}

#[test]
fn a_new_epoch_starts_at_a_proven_checkpoint_that_no_epoch_change_is_far_behind() {
    let starting = |start, proven| {
        is_echoed(|config, why| {
            (config.start, config.carried) = (Slot(start), Vec::new());
            why.evidence = Evidence { stable: stable(proven), certificates: Vec::new() };
        })
    };
    assert_eq!([(16, 16), (16, 8), (24, 24)].map(|(start, proven)| starting(start, proven)), [true, false, false]);
}

#[test]
fn only_the_primary_starts_an_epoch_and_only_once() {
    let (mut stage, first) = (Stage::new(), config(1, 0, &[]));
    let second = EpochConfig { preferred_bucket: 1, ..first.clone() };
    for (from, config) in [(0, &second), (1, &first), (1, &second)] {
        stage.hear(from, new_epoch(config, Some(justification(1, &[]))));
    }
    assert!(stage.has_echoed(&first) && !stage.has_echoed(&second));
    assert!(!stage.votes_for(0, claim(0, 0, &batch(1)), batch(1)), "to echo is to leave");
}

#[test]
fn a_node_neither_echoes_nor_enters_an_epoch_before_the_one_that_it_left_for() {
    let (mut stage, skipped) = (Stage::new(), config(1, 0, &[]));
    stage.leave_for(3);
    stage.hear(1, new_epoch(&skipped, Some(justification(1, &[]))));
    stage.enter(&skipped);
    assert!(!stage.has_echoed(&skipped) && stage.node.config.epoch == Epoch(0));
}

#[test]
fn a_node_is_ready_at_a_quorum_of_echoes_or_f_plus_one_readies_and_enters_at_a_quorum() {
    let (config, rival) = (Arc::new(config(1, 0, &[])), Arc::new(config(1, 0, &[&batch(1)])));
    let is_ready = |stage: &Stage| stage.sent.iter().any(|it| matches!(it, Message::Ready(_)));
    let mut stage = Stage::new();
    stage.hear_each(&[0, 1, 1], |_| Message::Echo(config.clone()));
    stage.hear(3, Message::Echo(rival.clone()));
    stage.hear_each(&[0, 0], |_| Message::Ready(config.clone()));
    assert!(!is_ready(&stage));
    stage.hear(ME, Message::Echo(config.clone()));
    assert!(is_ready(&stage) && stage.node.config.epoch == Epoch(0));
    stage.hear(1, Message::Ready(config.clone()));
    assert_eq!(stage.node.config, config);

    for mut stage in stage.restarts() {
        stage.hear_each(&OTHERS, |_| Message::Echo(rival.clone()));
        stage.enter(&rival);
        assert!(!is_ready(&stage) && stage.node.config == config, "an epoch is entered once");
    }
}

#[test]
fn a_carried_slot_takes_only_the_carried_batch() {
    let mut stage = Stage::new();
    stage.votes_for(0, claim(0, 0, &batch(1)), batch(1));
    stage.votes_for(1, claim(1, 0, &batch(70)), batch(70));
    stage.enter(&config(1, 0, &[&batch(2)]));
    assert!(stage.has_voted(claim(0, 1, &batch(2))));
    assert!(!stage.votes_for(1, claim(0, 1, &batch(3)), batch(3)));
    assert!(stage.votes_for(1, claim(1, 1, &batch(3)), batch(3)), "what was not carried is open again");
}

/// The NEW-EPOCH of node 2, as the primary of epoch 6, once nodes 1 and 3 have left and node 0 has sent this.
fn started_after(change_of_0: crate::EpochChange, evidence: Evidence) -> Option<Arc<EpochConfig>> {
    let mut stage = Stage::new();
    let message = |change, evidence| Message::EpochChange { change, evidence, blamed: Vec::new() };
    let of_1 = Evidence { certificates: vec![certificate(older())], ..Evidence::default() };
    stage.hear(0, message(change_of_0, evidence));
    stage.hear(1, message(change(1, 6, 0, &[older()]), of_1));
    stage.hear(3, message(change(3, 6, 0, &[]), Evidence::default()));
    stage.sent.into_iter().find_map(|it| if let Message::NewEpoch { config, .. } = it { Some(config) } else { None })
}

#[test]
fn a_primary_counts_only_proven_epoch_changes_and_carries_the_newest_certificate() {
    let showing = |certificate| Evidence { certificates: vec![certificate], ..Evidence::default() };
    let config = started_after(change(0, 6, 0, &[newer()]), showing(certificate(newer())));
    assert_eq!(config.unwrap().carried, [newer().digest]);

    let forged = Certificate { claim: newer(), ..certificate(older()) };
    assert!(started_after(change(0, 6, 0, &[newer()]), showing(forged)).is_none());
    assert!(started_after(change(0, 6, 0, &[newer()]), showing(certificate(older()))).is_none());
    assert!(started_after(change(0, 6, 0, &[newer()]), Evidence::default()).is_none());
    assert!(started_after(change(0, 6, 8, &[]), Evidence::default()).is_none());
    assert!(started_after(change(1, 6, 0, &[]), Evidence::default()).is_none());
    assert!(started_after(change(0, 10, 0, &[]), Evidence::default()).is_none());
}

/// Whether the successor of an ephemeral epoch of slots 0 to 15 is echoed, once so many are delivered.
fn follows(delivered: u64, spoil: impl FnOnce(&mut EpochConfig)) -> bool {
    let leaders = [0, 1, 2].map(NodeId).into();
    let mut stage = Stage::in_epoch(EpochConfig { leaders, ephemeral: true, ..config(4, 0, &[]) });
    let mut successor = config(5, 16, &[]);
    spoil(&mut successor);
    stage.hear(successor.leaders[0].0, new_epoch(&successor, None));
    stage.run_to(Slot(delivered));
    stage.has_echoed(&successor)
}

#[test]
fn a_gracious_epoch_starts_where_the_last_ended_once_that_is_delivered() {
    assert!(follows(16, |_| {}));
    assert!(!follows(15, |_| {}));
    assert!(!follows(16, |next| next.start = Slot(15)));
    assert!(!follows(16, |next| next.start = Slot(17)));
    assert!(!follows(16, |next| next.carried = vec![batch(1).digest()]));
    assert!(!follows(16, |next| next.epoch = Epoch(9)));
    assert!(!follows(16, |next| (next.leaders, next.ephemeral) = ([1, 2, 3].map(NodeId).into(), true)));
}

#[test]
fn an_epoch_without_an_end_has_no_gracious_successor() {
    let (mut stage, successor) = (Stage::new(), config(1, 16, &[]));
    stage.hear(1, new_epoch(&successor, None));
    stage.run_to(Slot(16));
    assert!(!stage.has_echoed(&successor));
}
