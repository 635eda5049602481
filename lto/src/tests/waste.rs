//! On a full link, an envelope that travels twice takes the place of another.

use super::*;

fn forwards_on_want(node: &mut Lto<char>) -> bool {
    node.receive('b', Message::Want(vec![[b'x'; 32]]), |_| true).unwrap();
    node.poll(None, false).iter().any(|it| matches!(it, Output::Send('b', Message::Forward { .. })))
}

#[test]
fn an_envelope_is_sent_again_only_when_it_may_be_lost() {
    let mut node = node();
    hold(&mut node, "x", None);
    assert!(forwards_on_want(&mut node));
    assert!(!forwards_on_want(&mut node));
    node.reconnected('b');
    assert!(forwards_on_want(&mut node));
    node.set_time(Duration::from_secs(1));
    assert!(forwards_on_want(&mut node));
}

#[test]
fn a_request_that_waits_for_the_workers_is_not_asked_for_again() {
    let mut node = node();
    let ids = forward(&mut node, 'b', 0..1, &Bytes::new()).concat();
    node.receive('b', Message::Offer(ids), |_| true).unwrap();
    assert!(node.poll(None, false).is_empty());
}

#[test]
fn a_body_that_was_just_stored_is_checked_without_a_fetch() {
    let (mut node, body) = (node(), envelopes("xy"));
    node.store(hash(&body), body.clone());
    let summary = Summary::new(Kind::Ordinary, body.iter().map(id).collect(), hash(&body), 2);
    node.rebuild(summary, assembly::Purpose::Check, ['b'].into(), false);
    let validates = |it: &_| matches!(it, Output::Examine(Exam { question: Question::AreRequests(..), .. }));
    assert!(node.poll(None, false).iter().any(validates));
}

#[test]
fn a_request_that_overtakes_the_answer_to_a_fetch_completes_the_body() {
    let (mut node, body) = (node(), envelopes("x"));
    let summary = Summary::new(Kind::Ordinary, body.iter().map(id).collect(), hash(&body), 1);
    node.rebuild(summary, assembly::Purpose::Check, ['b'].into(), false);
    assert!(matches!(node.poll(None, false)[..], [Output::Send('b', Message::Fetch(_))]));
    hold(&mut node, "x", Some('c'));
    assert!(matches!(node.poll(None, false)[..], [Output::Examine(_)]));
}

#[test]
fn a_source_is_asked_again_if_what_overtook_its_answer_has_another_signature() {
    let (mut node, body) = (node(), envelopes("x"));
    let summary = Summary::new(Kind::Ordinary, body.iter().map(id).collect(), hash(&body), 1);
    node.rebuild(summary, assembly::Purpose::Check, ['b', 'c'].into(), false);
    node.poll(None, false);
    hold(&mut node, "X", Some('c'));
    let [Output::Examine(exam)] = &node.poll(None, false)[..] else { panic!("the body is not examined") };
    node.examined(exam.answer(false));
    assert!(matches!(node.poll(None, false)[..], [Output::Send('b', Message::Fetch(_))]));
}
