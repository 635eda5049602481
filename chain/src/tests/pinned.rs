//! Pins the bytes of what nodes store, sign and send. Releases in the field depend on them, so a change that fails
//! here needs a new version, and a way to read the old one.

use std::sync::{Arc, Mutex};

use bytes::Bytes;
use mir::{Certificate, Checkpoint, Claim, Epoch, EpochChange, EpochConfig, Evidence, Justification, Keys, Kind};
use mir::{Incarnation, NodeId, Record, Roll, Slot, Stable, Standing, Status, Summary, Tail, Vote, Witness};

use crate::abilities::Abilities;
use crate::era::BlockId;
use crate::interface::Options;
use crate::message::{Heartbeat, Holdings, Message, Question, Transfer};
use crate::seal::{Annex, RESUMABLE, Share, consenter_metadata};
use crate::store::{Entry, encode};

/// Notes each statement that it signs.
#[derive(Default)]
struct Notary(Mutex<Vec<Bytes>>);

impl Keys for Notary {
    fn sign(&self, statement: &[u8]) -> Bytes {
        self.0.lock().unwrap().push(Bytes::copy_from_slice(statement));
        "signature".into()
    }

    fn verify(&self, _: NodeId, _: &[u8], _: &[u8]) -> bool {
        false
    }
}

fn version_1() -> Vec<Bytes> {
    let (notary, slot, epoch, node) = (Notary::default(), Slot(300), Epoch(5), NodeId(1));
    let summary = Summary::new(Kind::Config, vec![[1; 32]], [2; 32], 3500);
    let digest = summary.digest();
    let claim = Claim { slot, epoch, digest };
    let vote = Vote::sign(claim, true, &notary);
    let certificate = Certificate { claim, votes: [(node, (true, vote.signature.clone()))].into() };
    let checkpoint = Checkpoint { slot: Slot(256), state: [3; 32] };
    let signature = notary.sign(&checkpoint.statement());
    let stable = Stable { checkpoint, signatures: [(node, signature.clone())].into() };
    let (carried, leaders) = (vec![digest], vec![node]);
    let config = Arc::new(EpochConfig { epoch, start: slot, carried, leaders, preferred_bucket: 7, ephemeral: true });
    let change = EpochChange::sign(Epoch(6), checkpoint.slot, vec![claim], &notary);
    let evidence = Evidence { stable: stable.clone(), certificates: vec![certificate.clone()] };
    let justification = Justification { changes: [(node, change.clone())].into(), evidence: evidence.clone() };
    let share = Share { signature: "s".into(), creator: "c".into(), endorsement: "e".into() };
    let fetch = lto::Fetch { key: digest, body: [2; 32], positions: vec![0, 200] };
    let status =
        Status { standing: Standing::Voting, epoch, wish: Epoch(6), stable: Slot(1), next: Slot(2), wanted: slot };

    let records = [
        Record::Standing(Standing::Asking, Tail(None)),
        Record::Standing(Standing::Muted(slot), Tail(None)),
        Record::Stable(stable.clone()),
        Record::Left(epoch),
        Record::Echoed(config.clone()),
        Record::Entered(config.clone()),
        Record::Summary(slot, summary.clone()),
        Record::Voted(vote.clone()),
        Record::Prepared(certificate),
    ];
    let votes = [
        mir::Message::Propose { summary: summary.clone(), vote: vote.clone() },
        mir::Message::Prepare(vote.clone()),
        mir::Message::Commit(claim),
        mir::Message::Decided { first: slot, digests: vec![digest] },
        mir::Message::NeedSummary { slot, digest },
        mir::Message::Summary { slot, summary: Summary::empty() },
        mir::Message::Checkpoint { checkpoint, signature },
        mir::Message::Stable(stable),
        mir::Message::Suspect(epoch),
        mir::Message::EpochChange { change, evidence, blamed: vec![node] },
        mir::Message::NewEpoch { config: config.clone(), justification: Some(Arc::new(justification)) },
        mir::Message::Echo(config.clone()),
        mir::Message::Ready(config),
        mir::Message::Testimony(Some(vote), Tail(None)),
    ];
    let others = [
        Message::Heartbeat(Heartbeat {
            height: 9,
            mir: Some(([4; 32], status)),
            busy: true,
            wants_reply: false,
            abilities: Tail(None),
            holdings: Tail(None),
        }),
        Message::Share { number: 9, share: share.clone(), epoch: Tail(None) },
        Message::Lto(lto::Message::Offer(vec![[1; 32]])),
        Message::Lto(lto::Message::Want(vec![[1; 32]])),
        Message::Lto(lto::Message::Forward { ids: vec![[1; 32]], envelopes: Vec::new() }),
        Message::Lto(lto::Message::Fetch(fetch.clone())),
        Message::Lto(lto::Message::Parts { fetch, envelopes: Vec::new() }),
        Message::NeedBlocks { first: 9 },
        Message::Blocks {
            first: 9,
            blocks: vec![Transfer { slot, summary, shares: vec![(node, share)] }],
            config: Vec::new(),
            epochs: Tail(None),
        },
        Message::StockBlocks { blocks: Vec::new() },
    ];

    let mut samples = notary.0.into_inner().unwrap();
    samples.push(
        Annex { config: Some("config".into()), size: 3500, signers: vec![(node, "e".into())], stored_at: Tail(None) }
            .encode(),
    );
    samples.push(encode(&Entry::Era(BlockId { number: 8, hash: [4; 32] })));
    samples.extend(records.map(|record| encode(&Entry::Mir(record))));
    samples.extend(
        votes.map(|message| Message::Mir { era: [4; 32], message }).iter().chain(&others).map(|it| it.encode().head),
    );
    samples
}

/// What came after the first release: format 2, and the messages that need an ability.
fn version_2() -> Vec<Bytes> {
    let (slot, epoch) = (Slot(300), Epoch(5));
    let summary = Summary::new(Kind::Ordinary, vec![[1; 32]], [2; 32], 3500);
    let share = Share { signature: "s".into(), creator: "c".into(), endorsement: "e".into() };
    let abilities = Tail(Some(Abilities::of(&Options { format: 2, ..Options::default() }, 2)));
    let mut samples = vec![consenter_metadata(9, slot, &summary, Some(epoch)), encode(&Entry::Format2)];
    let messages = [
        Message::Heartbeat(Heartbeat {
            height: 9,
            mir: None,
            busy: true,
            wants_reply: false,
            abilities,
            holdings: Tail(None),
        }),
        Message::share(9, Some(epoch), share.clone()),
        Message::Blocks {
            first: 9,
            blocks: vec![Transfer { slot, summary, shares: vec![(NodeId(1), share)] }],
            config: Vec::new(),
            epochs: Tail(Some(vec![Some(epoch)])),
        },
        Message::Lto(lto::Message::Copies { ids: vec![[1; 32]], envelopes: Vec::new() }),
        Message::Lto(lto::Message::Needless(300)),
    ];
    samples.extend(messages.iter().map(|message| message.encode().head));
    samples
}

/// Pruning, and the seal that a stock orderer resumes on.
fn version_3() -> Vec<Bytes> {
    let (summary, origin) =
        (Summary::new(Kind::Config, vec![[1; 32]], [2; 32], 3500), BlockId { number: 8, hash: [4; 32] });
    let annex = Annex { config: None, size: 3500, signers: Vec::new(), stored_at: Tail(Some(1_800_000_000)) };
    let mut samples = vec![
        consenter_metadata(9, Slot(300), &summary, RESUMABLE),
        encode(&Entry::Format3),
        annex.encode(),
        encode(&origin),
    ];
    let question = Question::Landmark { after_config: 8, target: 200 };
    let messages = [
        Message::Heartbeat(Heartbeat {
            height: 9,
            mir: None,
            busy: true,
            wants_reply: false,
            abilities: Tail(Some(Abilities::of(&Options { format: 3, ..Options::default() }, 3))),
            holdings: Tail(Some(Holdings { floor: 5, content_below: 7, tip: [6; 8] })),
        }),
        Message::Question(question),
        Message::Question(Question::Ids { end: 200, wanted: 300 }),
        Message::Answer { question, origin: Some(origin), parts: Vec::new() },
    ];
    samples.extend(messages.iter().map(|message| message.encode().head));
    samples
}

#[track_caller]
fn assert_pinned(samples: &[Bytes], pinned: &str) {
    let lines: Vec<String> =
        samples.iter().map(|sample| sample.iter().map(|byte| format!("{byte:02x}")).collect()).collect();
    let text = lines.join("\n");
    assert!(text == pinned.trim_end(), "they are now:\n{text}");
}

/// An older release stops reading where its own fields end, and postcard lets it.
#[test]
fn a_tail_only_adds_bytes_and_may_be_absent() {
    let roll = Roll::new(Incarnation(7));
    let witness = Box::new(Witness { roll: roll.clone(), answers: None, stable: Slot(1) });
    let testimony = |tail| Message::Mir { era: [4; 32], message: mir::Message::Testimony(None, Tail(tail)) }.encode();
    let (old, new) = (testimony(None), testimony(Some(witness)));
    assert!(new.head.starts_with(&old.head));
    let has_tail = |packet| {
        matches!(
            Message::decode(packet).unwrap(),
            Message::Mir { message: mir::Message::Testimony(_, Tail(Some(_))), .. }
        )
    };
    assert_eq!([old, new].map(has_tail), [false, true]);

    let [old, new] =
        [None, Some(roll.clone())].map(|tail| encode(&Entry::Mir(Record::Standing(Standing::Voting, Tail(tail)))));
    assert!(new.starts_with(&old));
    let tail = |bytes: Bytes| match postcard::from_bytes(&bytes).unwrap() {
        Entry::Mir(Record::Standing(_, Tail(tail))) => tail,
        _ => panic!("it is another record"),
    };
    assert_eq!([old, new].map(tail), [None, Some(roll)]);
}

#[test]
fn the_bytes_of_version_1_do_not_change() {
    assert_pinned(&version_1(), include_str!("version-1.hex"));
}

#[test]
fn the_bytes_of_version_2_do_not_change() {
    assert_pinned(&version_2(), include_str!("version-2.hex"));
}

#[test]
fn version_3_keeps_its_bytes() {
    assert_pinned(&version_3(), include_str!("version-3.hex"));
}
