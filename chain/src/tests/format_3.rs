//! The checks that came with format 3. Until a channel is there, what the first release proposes still passes.

use channel_config::author::{Section, Signatory, sign_update};
use fabric_protos::RawEnvelope;
use fabric_protos::common::{ChannelHeader, HeaderType, SignatureHeader};
use mir::Kind;
use msp::idemix_samples::{self, Holder};

use super::admission::envelope;
use super::*;
use crate::Refusal;

const LEGIBLE: &[u8] = b"\x0a\x04\x12\x02\x12\x00";

fn header(kind: HeaderType) -> ChannelHeader {
    ChannelHeader { r#type: kind.into(), channel_id: CHANNEL.into(), ..Default::default() }
}

fn status<T>(verdict: Result<T, Refusal>) -> i32 {
    verdict.map_or_else(|refusal| refusal.status.into(), |_| 200)
}

/// The status at Broadcast, and that of another node's request, which must be the same.
#[track_caller]
fn admission(rules: &Rules, envelope: &Bytes) -> i32 {
    let (parsed, opened) = crate::rules::open(envelope).unwrap();
    let at_broadcast = status(rules.admit(parsed, &opened, None, &mut Verifier::at_once()));
    assert_eq!(status(rules.readmit(envelope, false, &mut Verifier::at_once())), at_broadcast);
    at_broadcast
}

/// Before format 3 and in it: the status on admission, and whether it may be in a batch.
fn verdicts(rules: &Rules, request: &Bytes, kind: Kind, in_batch: &Bytes) -> [(i32, bool); 2] {
    let verdict = || (admission(rules, request), rules.check(kind, in_batch, &mut Verifier::at_once()).is_ok());
    let before = verdict();
    rules.enter_format_3();
    [before, verdict()]
}

fn anonymous() -> author::Organization {
    let msp = idemix_samples::organization(|_| ());
    author::Organization { name: "anon".into(), msp }
}

fn rules_with_idemix(consortium: &Consortium) -> Arc<Rules> {
    let mut draft = consortium.genesis.draft();
    consortium.rules_of(draft.add_organization(Section::Application, &anonymous()), 0)
}

#[test]
fn what_would_crash_a_peer_is_never_admitted_and_spoils_a_batch_in_format_3() {
    let consortium = Consortium::new(Shape::Bft);
    for kind in [HeaderType::EndorserTransaction, HeaderType::Message] {
        let judge = |data: &'static [u8]| {
            let envelope = envelope(&consortium.client(), &header(kind), "1", data.into());
            verdicts(&consortium.rules_at(0), &envelope, Kind::Ordinary, &envelope)
        };
        assert_eq!([judge(b""), judge(b"\x0a\x00")], [[(400, true), (400, false)]; 2]);
        assert_eq!([judge(b"x"), judge(LEGIBLE)], [[(200, true); 2]; 2]);
    }
}

#[test]
fn a_leader_puts_last_what_a_peer_cannot_parse() {
    let consortium = Consortium::new(Shape::Bft);
    let (client, header) = (consortium.client(), header(HeaderType::EndorserTransaction));
    let envelopes = [b"x", LEGIBLE, b"y", LEGIBLE].map(|data| envelope(&client, &header, "1", data.into()));
    let ids = [0, 1, 2, 3].map(|id| [id; 32]);
    let (summary, body) = crate::job::build(&consortium.rules_at(0), ids.into(), envelopes.to_vec()).unwrap();
    assert_eq!(summary.ids(), [1, 3, 0, 2].map(|position| ids[position]));
    assert_eq!(body, [1, 3, 0, 2].map(|position| envelopes[position].clone()));

    let rules = consortium.rules_at(0);
    assert!(rules.is_in_order(&envelopes));
    rules.enter_format_3();
    assert!(rules.is_in_order(&body) && !rules.is_in_order(&envelopes));
}

#[test]
fn an_idemix_client_is_admitted_only_in_format_3_which_its_leader_may_reach_first() {
    let consortium = Consortium::new(Shape::Raft);
    for (name, in_format_3) in [("member", (200, true)), ("foreigner", (403, false))] {
        let (holder, rules) = (Holder::named(name), rules_with_idemix(&consortium));
        let signer = SignatureHeader { creator: holder.serialized(), nonce: "1".into() };
        let payload = fabric_protos::payload(&header(HeaderType::EndorserTransaction), &signer, LEGIBLE.into());
        let envelope = RawEnvelope::new(&payload, &holder.sign(&payload)).bytes().clone();
        assert_eq!(
            status(rules.readmit(&envelope, true, &mut Verifier::at_once())),
            in_format_3.0,
            "from the intake log"
        );
        assert_eq!(verdicts(&rules, &envelope, Kind::Ordinary, &envelope), [(503, in_format_3.1), in_format_3]);
    }
}

#[test]
fn idemix_signatures_on_an_update_count_only_in_format_3() {
    let (mut consortium, holder) = (Consortium::new(Shape::Raft), Holder::named("admin"));
    for node in &mut consortium.genesis.nodes {
        let tls = consortium.organization.tls_ca.tls(&format!("node{}", node.id), &["node"]).unwrap().certificate_pem;
        (node.client_tls_cert, node.server_tls_cert) = (tls.clone().into(), tls.into());
    }
    let admin = consortium.organization.signer("admin", Role::Admin).unwrap();
    let pseudonym = || Signatory::new(holder.serialized(), |message| holder.sign(message));
    let judge = |group: &[&str], signatories: &[Signatory]| {
        let rules = rules_with_idemix(&consortium);
        let mut draft = Draft::of(rules.config());
        let admins = draft.group(group).policies["Admins"].policy.clone().unwrap();
        let update = draft.set_policy(group, "Readers", admins).update();
        let update = sign_update(&update, signatories, &Signatory::from(&admin), Stamp::default());
        verdicts(&rules, update.bytes(), Kind::Config, rules.wrap(&update).unwrap().bytes())
    };
    assert_eq!(judge(&["Application", "anon"], &[pseudonym()]), [(503, true), (200, true)]);
    assert_eq!(judge(&["Orderer", "org"], &[pseudonym(), Signatory::from(&admin)]), [(503, true), (200, true)]);
}
