//! One node, with the test playing the others. A body's "hash" here is its bytes, padded.

mod checks;
mod waste;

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
                    _ = node.receive(to, parts, |_| true);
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
    assert_eq!(keep(&mut node, "xyz", |_| "xyz"), [('c', vec![1])]);
    assert_eq!(node.forwarded(), 0);
}

#[test]
fn a_payload_held_under_another_signature_is_fetched_from_the_same_holder() {
    let mut node = node();
    hold(&mut node, "Xz", Some('b'));
    assert_eq!(keep(&mut node, "xyz", |_| "xyz"), [('c', vec![1]), ('c', vec![])]);
}

#[test]
fn a_holder_that_lies_or_lacks_the_body_is_passed_over() {
    for at_c in ["xyq", "xy", ""] {
        let fetches = keep(&mut node(), "xyz", |holder| if holder == 'c' { at_c } else { "xyz" });
        assert_eq!(fetches, [('c', vec![]), ('b', vec![])]);
    }
}

fn copy(node: &mut Lto<char>, from: char, text: &str) -> Result<(), Refused> {
    let envelopes = envelopes(text);
    node.receive(from, Message::Copies { ids: envelopes.iter().map(id).collect(), envelopes }, |_| true)
}

#[test]
fn copies_spare_a_fetch_and_a_wrong_one_gets_its_sender_ignored() {
    for (from_c, fetches) in [("z", 0), ("Z", 1)] {
        let mut node = node();
        copy(&mut node, 'b', "xy").and(copy(&mut node, 'c', from_c)).unwrap();
        assert_eq!(keep(&mut node, "xyz", |_| "xyz").len(), fetches);
        assert_eq!([copy(&mut node, 'b', "q").is_ok(), copy(&mut node, 'c', "r").is_ok()], [true, fetches == 0]);
    }
}

#[test]
fn a_check_validates_every_part_that_is_not_from_the_pool() {
    use assembly::{Assembly, Part, Provenance, Purpose};
    let body = envelopes("xyz");
    let summary = Summary::new(Kind::Ordinary, body.iter().map(id).collect(), hash(&body), 3);
    let part = |(envelope, provenance): (&Bytes, _)| Some(Part { envelope: envelope.clone(), provenance });
    let parts = body.iter().zip([Provenance::Pool, Provenance::Copy('b'), Provenance::Fetch]).map(part).collect();
    let mut assembly = Assembly::new(Time::ZERO, hash(&body), Some(summary), Purpose::Check, parts, [].into());
    let exams: Vec<_> = assembly.examine(Time::ZERO, 1).into_iter().map(|exam| exam.envelopes).collect();
    assert_eq!(exams, [body.clone(), envelopes("yz"), body]);
}

#[test]
fn an_offer_is_taken_up_only_for_what_is_lacking() {
    let mut node = node();
    hold(&mut node, "x", Some('c'));
    node.receive('b', Message::Offer(envelopes("xyz").iter().map(id).collect()), |id| id[0] != b'z').unwrap();
    assert!(matches!(&node.poll(None, false)[..], [Output::Send('b', Message::Want(ids))] if ids == &[[b'y'; 32]]));
}

/// Forwards requests with these numbers for ids, and returns the jobs that start.
fn forward(node: &mut Lto<char>, from: char, numbers: std::ops::Range<u32>, envelope: &Bytes) -> Vec<Vec<RequestId>> {
    let ids: Vec<_> = numbers.map(|number| std::array::from_fn(|index| number.to_le_bytes()[index % 4])).collect();
    _ = node.receive(from, Message::Forward { envelopes: vec![envelope.clone(); ids.len()], ids }, |_| true);
    let job = |output| if let Output::Admit { ids, .. } = output { Some(ids) } else { None };
    node.poll(None, false).into_iter().filter_map(job).collect()
}

#[test]
fn one_node_cannot_fill_the_pool_or_crowd_out_another() {
    let (mut node, large) = (node(), Bytes::from(vec![0; WINDOW_BYTES / 2]));
    assert_eq!(forward(&mut node, 'b', 0..10, &large).concat().len(), 4);
    assert_eq!(forward(&mut node, 'c', 10..11, &large).concat().len(), 1);
}

#[test]
fn a_node_earns_the_workers_with_valid_requests_and_loses_them_with_an_invalid_one() {
    let (mut node, envelope) = (node(), Bytes::new());
    let mut jobs = forward(&mut node, 'b', 0..10_000, &envelope);
    let mut judge = |node: &mut Lto<char>, all_valid| {
        jobs.iter().for_each(|ids| node.admitted('b', ids, &vec![envelope.clone(); ids.len()], all_valid));
        jobs = forward(node, 'b', 0..0, &envelope);
        jobs.len()
    };
    assert_eq!([true, true, false].map(|all_valid| judge(&mut node, all_valid)), [2, 4, 0]);
    assert!(forward(&mut node, 'b', 0..10_000, &envelope).is_empty());
    node.set_time(Duration::from_secs(1));
    assert_eq!(forward(&mut node, 'b', 0..0, &envelope).len(), 1);
}

#[test]
fn a_consenters_fetch_goes_before_those_of_outsiders() {
    let mut node = node();
    for (from, body) in ['x', 'y', 'z', 'x', 'y', 'b', 'c'].into_iter().zip(1..) {
        node.receive(from, Message::Fetch(Fetch { key: [body; 32], body: [body; 32], positions: vec![] }), |_| true)
            .unwrap();
    }
    let reader = |output| if let Output::Read { to, .. } = output { Some(to) } else { None };
    assert_eq!(node.poll(None, false).into_iter().filter_map(reader).collect::<String>(), "bc");
}

#[test]
fn a_lone_leader_learns_that_others_lack_its_requests_also_from_a_fetch_that_it_answers_from_disk() {
    let mut node = node();
    node.habits.lone_leader = Some('a');
    node.habits.note_due(30);
    assert!(node.gateways_reach_all());
    node.read('b', Fetch { key: [1; 32], body: [1; 32], positions: vec![] }, &envelopes(&"x".repeat(30)));
    assert!(!node.gateways_reach_all());
}

#[test]
fn many_bodies_stay_in_memory_only_while_others_fetch() {
    let mut node = node();
    let store_and_count = |node: &mut Lto<char>, bodies: std::ops::Range<u8>| {
        bodies.clone().for_each(|body| node.store([body; 32], vec![Bytes::from(vec![0; 3 << 20])]));
        node.poll(None, false);
        bodies.filter(|&body| node.cached([body; 32]).is_some()).count()
    };
    assert_eq!(store_and_count(&mut node, 1..4), 1);
    node.receive('b', Message::Fetch(Fetch { key: [1; 32], body: [1; 32], positions: vec![] }), |_| true).unwrap();
    assert_eq!(store_and_count(&mut node, 4..7), 3);
    node.set_time(serve::CACHE_TIME);
    assert_eq!(store_and_count(&mut node, 7..10), 1);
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
        node.submitted(&request.id, &Bytes::new(), false);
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
