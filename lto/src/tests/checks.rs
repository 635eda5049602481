//! What a "checked" vote may rest on, and what other nodes can make this one hold.

use super::*;
use crate::assembly::Purpose;

fn summary(text: &str) -> Summary {
    let body = envelopes(text);
    Summary::new(Kind::Ordinary, body.iter().map(id).collect(), hash(&body), body.len() as u64)
}

/// Begins to rebuild the body `xy`, with `b` as its source.
fn rebuild(node: &mut Lto<char>, purpose: Purpose) {
    node.rebuild(summary("xy"), purpose, ['b'].into(), false);
}

fn supply(node: &mut Lto<char>, from: char, envelopes: Vec<Bytes>) -> Result<(), Refused> {
    let fetch = Fetch { key: summary("xy").digest(), body: summary("xy").body(), positions: Vec::new() };
    node.poll(None, false);
    node.receive(from, Message::Parts { fetch, envelopes }, |_| true)
}

fn exams(node: &mut Lto<char>) -> Vec<Exam> {
    let exam = |output| if let Output::Examine(exam) = output { Some(exam) } else { None };
    node.poll(None, false).into_iter().filter_map(exam).collect()
}

/// Finds the hash right, and the requests valid or not.
fn answer(node: &mut Lto<char>, exams: &[Exam], are_valid: bool) {
    for exam in exams {
        node.examined(exam.answer(are_valid || matches!(exam.question, Question::IsBody(_))));
    }
}

fn verdicts(node: &Lto<char>) -> Vec<bool> {
    node.duties.verdicts.iter().map(|(_, is_valid)| *is_valid).collect()
}

#[test]
fn a_body_that_was_only_hashed_is_not_checked() {
    let mut node = node();
    rebuild(&mut node, Purpose::Keep);
    supply(&mut node, 'b', envelopes("xy")).unwrap();
    let hash_only = exams(&mut node);
    rebuild(&mut node, Purpose::Check);
    answer(&mut node, &hash_only, true);
    let check = exams(&mut node);
    answer(&mut node, &check, false);
    assert_eq!(verdicts(&node), [false]);
    assert!(node.cached(summary("xy").body()).is_none(), "an invalid body is not stored");
}

#[test]
fn nothing_that_an_earlier_config_found_valid_counts_for_a_check() {
    let mut node = node();
    hold(&mut node, "xy", Some('c'));
    rebuild(&mut node, Purpose::Check);
    let under_the_old = exams(&mut node);
    node.begin_era('a', vec!['a', 'b', 'c'], 100);
    rebuild(&mut node, Purpose::Check);
    supply(&mut node, 'b', envelopes("xy")).unwrap();
    let under_the_new = exams(&mut node);
    answer(&mut node, &under_the_old, true);
    answer(&mut node, &under_the_new, false);
    assert_eq!(verdicts(&node), [false]);
}

#[test]
fn a_config_update_in_the_pool_does_not_pass_as_a_transaction() {
    let (mut node, update) = (node(), Bytes::from("x"));
    node.add(Request { id: id(&update), client: 0, size: 1, kind: Kind::Config }, update, Some('c'));
    hold(&mut node, "y", Some('c'));
    rebuild(&mut node, Purpose::Check);
    assert!(exams(&mut node).is_empty(), "it must be fetched, and so be validated");
}

#[test]
fn parts_are_taken_only_from_a_node_that_was_asked_and_within_the_batchs_size() {
    let too_large = vec![Bytes::from("xxx"), Bytes::from("y")];
    for (from, parts, is_taken) in
        [('b', envelopes("xy"), true), ('c', envelopes("xy"), false), ('b', too_large, false)]
    {
        let mut node = node();
        rebuild(&mut node, Purpose::Check);
        assert_eq!(supply(&mut node, from, parts).is_ok(), is_taken);
    }
}

#[test]
fn one_node_cannot_send_copies_without_end() {
    let (mut node, large) = (node(), Bytes::from(vec![0; WINDOW_BYTES]));
    let copies = |byte| Message::Copies { ids: vec![[byte; 32]], envelopes: vec![large.clone()] };
    assert_eq!([1, 2, 3].map(|byte| node.receive('b', copies(byte), |_| true).is_ok()), [true, true, false]);
}
