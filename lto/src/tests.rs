//! One node, with the test playing the others. A body's "hash" here is its bytes, padded.

use mir::{Delivery, Kind, NodeId, Slot, Summary};

use super::*;

fn node() -> Lto<char> {
    let options = Options { check_all: false, keep_all: true, stand_in_timeout: Duration::from_millis(250) };
    let mut node = Lto::new('a', options);
    node.begin_era('a', vec!['a', 'b', 'c'], 100);
    node
}

fn envelopes(text: &str) -> Vec<Bytes> {
    text.bytes().map(|byte| Bytes::from(vec![byte])).collect()
}

fn hash(envelopes: &[Bytes]) -> Digest {
    std::array::from_fn(|index| envelopes.get(index).map_or(0, |envelope| envelope[0]))
}

/// Letter case stands for the signature: `x` and `X` are one request.
fn id(envelope: &Bytes) -> RequestId {
    [envelope[0].to_ascii_lowercase(); 32]
}

fn hold(node: &mut Lto<char>, text: &str, from: Option<char>) {
    for envelope in envelopes(text) {
        node.add(Request { id: id(&envelope), client: 0, size: 1, kind: Kind::Ordinary }, envelope, from);
    }
}

/// Delivers a batch that `b` and `c` claim to hold, and returns the fetches that it took to store `body`.
fn keep(node: &mut Lto<char>, body: &str, held_by: impl Fn(char) -> &'static str) -> Vec<(char, Vec<u32>)> {
    let body = envelopes(body);
    let summary = Summary::new(Kind::Ordinary, body.iter().map(id).collect(), hash(&body), body.len() as u64);
    node.delivered(&Delivery { slot: Slot(0), summary, void: false, holders: vec![NodeId(2), NodeId(1)] });
    let mut fetches = Vec::new();
    for _ in 0..20 {
        for output in node.poll(None, false) {
            match output {
                Output::Send(to, Message::Fetch(fetch)) => {
                    fetches.push((to, fetch.positions.clone()));
                    let mut holder = self::node();
                    holder.read('a', fetch, &envelopes(held_by(to)));
                    let Some(Output::Send(_, parts)) = holder.poll(None, false).pop() else { panic!("no answer") };
                    node.receive(to, parts, |_| true);
                }
                Output::Examine(exam) => node.examined(exam.answer(hash(&exam.envelopes) == hash(&body))),
                Output::Store { envelopes, .. } => {
                    assert_eq!(envelopes, body);
                    return fetches;
                }
                _ => {}
            }
        }
    }
    panic!("the body was not stored after {fetches:?}");
}

#[test]
fn only_the_missing_envelopes_are_fetched() {
    let mut node = node();
    hold(&mut node, "xz", Some('b'));
    assert_eq!(keep(&mut node, "xyz", |_| "xyz"), [('b', vec![1])]);
    assert_eq!(node.forwarded(), 0);
}

#[test]
fn a_payload_held_under_another_signature_is_fetched_from_the_same_holder() {
    let mut node = node();
    hold(&mut node, "Xz", Some('b'));
    assert_eq!(keep(&mut node, "xyz", |_| "xyz"), [('b', vec![1]), ('b', vec![])]);
}

#[test]
fn a_holder_that_lies_or_lacks_the_body_is_passed_over() {
    for at_b in ["xyq", "xy", ""] {
        let fetches = keep(&mut node(), "xyz", |holder| if holder == 'b' { at_b } else { "xyz" });
        assert_eq!(fetches, [('b', vec![]), ('c', vec![])]);
    }
}

#[test]
fn an_offer_is_taken_up_only_for_what_is_lacking() {
    let mut node = node();
    hold(&mut node, "x", Some('c'));
    node.receive('b', Message::Offer(envelopes("xyz").iter().map(id).collect()), |id| id[0] != b'z');
    assert!(matches!(&node.poll(None, false)[..], [Output::Send('b', Message::Want(ids))] if ids == &[[b'y'; 32]]));
}

#[test]
fn one_node_cannot_fill_the_pool_or_crowd_out_another() {
    let mut node = node();
    let envelope = Bytes::from(vec![0; WINDOW_BYTES / 2]);
    let mut admits = |from| {
        node.receive(from, Message::Forward { ids: vec![[1; 32]], envelopes: vec![envelope.clone()] }, |_| true);
        node.poll(None, false).len()
    };
    assert_eq!((0..10).map(|_| admits('b')).sum::<usize>(), 4);
    assert_eq!(admits('c'), 1);
}

#[test]
fn a_source_has_longer_to_answer_where_checkers_are_given_longer() {
    for (stand_in_timeout, fetches) in [(Duration::from_millis(250), 2), (Duration::from_secs(5), 1)] {
        let mut node = Lto::new('a', Options { check_all: false, keep_all: true, stand_in_timeout });
        node.fetch([1; 32], &['b', 'c']);
        let mut sent = node.poll(None, false).len();
        node.set_time(Duration::from_secs(10));
        sent += node.poll(None, false).len();
        assert_eq!(sent, fetches);
    }
}

#[test]
fn requests_that_their_leader_probably_has_are_offered_late_and_together() {
    let (mut node, mut offers) = (node(), Vec::new());
    for step in 0..100_u8 {
        node.set_time(Duration::from_millis(10) * step.into());
        let request = Request { id: [step; 32], client: 0, size: 1, kind: Kind::Ordinary };
        node.submitted(&request.id, &Bytes::new());
        node.add(request, Bytes::new(), None);
        for output in node.poll(None, false) {
            if let Output::Send('b', Message::Offer(ids)) = output {
                assert!(ids.iter().all(|id| (10..=20).contains(&(step - id[0]))), "after 100 to 200 ms");
                offers.push(ids.len());
            }
        }
    }
    assert_eq!(offers, [11; 8]);
}
