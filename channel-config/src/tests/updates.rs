//! Updates that Fabric's own rules decide.

use fabric_protos::common::Status;
use fabric_protos::common::implicit_meta_policy::Rule;
use fabric_protos::peer::{AnchorPeer, AnchorPeers};
use protobuf::Message;

use super::*;
use crate::author::{Section, policies};
use crate::tree::{ConfigEnvelope, ConfigValue};
use crate::{last_update, update_channel_id, wire};

fn anchor(draft: &mut Draft) -> &mut Draft {
    draft.set_value(&["Application", "org1"], "AnchorPeers", &AnchorPeers { anchor_peers: vec![AnchorPeer::default()] })
}

#[test]
fn a_change_needs_the_admins_that_its_current_mod_policy_names() {
    let config = channel(Shape::Bft);
    let [org1, org2] = [0, 1].map(|index| &CAST.applications[index].admin);
    let own = update_of(&config, anchor);
    config.propose(&signed(&own, &[org1])).unwrap();
    assert_refused(config.propose(&signed(&own, &[org2])), "group /Channel/Application/org1 is not satisfied");

    let shared = update_of(&config, |draft| {
        draft.group(&["Application"]).mod_policy = "org1/Admins".into();
        draft
    });
    assert_refused(config.propose(&signed(&shared, &[org1, org1])), "1 valid signatures");
    let next = config.propose(&signed(&shared, &[org1, org2])).unwrap().config;
    let removal = update_of(&next, |draft| draft.remove_organization(Section::Application, "org2"));
    assert!(!next.propose(&signed(&removal, &[org1])).unwrap().config.msps().contains("org2MSP"));
}

#[test]
fn of_rival_updates_only_the_first_applies() {
    let config = channel(Shape::Bft);
    let update = signed(&update_of(&config, anchor), &admins());
    let refusal = config.propose(&update).unwrap().config.propose(&update).unwrap_err();
    assert!(matches!(refusal, UpdateError::StaleRead { read: 0, current: Some(1), .. }));
    assert_eq!(refusal.status(), Status::BadRequest);
}

#[test]
fn a_new_element_in_an_unchanged_group_is_dropped() {
    let config = channel(Shape::Bft);
    let mut update = ConfigUpdate { channel_id: CHANNEL.into(), ..Default::default() };
    update.read_set.mut_or_insert_default();
    let orphan = ConfigValue { mod_policy: "Admins".into(), ..Default::default() };
    update.write_set.mut_or_insert_default().values.insert("Unheard".into(), orphan);
    let next = config.propose(&signed(&update, &[])).unwrap().config;
    assert_eq!((next.sequence(), &next.tree().channel_group), (1, &config.tree().channel_group));
}

#[test]
fn an_empty_mod_policy_blocks_a_change_until_any_update_fills_it_in() {
    let config = channel_with(Shape::Bft, |draft| draft.group(&["Application", "org1"]).mod_policy.clear());
    let mend = |config| {
        apply(config, |draft| {
            draft.group(&["Application", "org1"]).mod_policy = "Writers".into();
            draft
        })
    };
    assert_refused(mend(&config), "does not exist");
    let next = apply(&config, |draft| draft.set_maintenance(true)).unwrap();
    let org1 = &next.tree().channel_group.groups["Application"].groups["org1"];
    assert_eq!((org1.version, &*org1.mod_policy), (0, "Admins"));
    mend(&next).unwrap();
}

#[test]
fn a_leaders_config_must_be_the_one_that_its_update_produces() {
    let config = channel(Shape::Bft);
    let update = signed(&update_of(&config, anchor), &admins());
    let honest = config.propose(&update).unwrap().config_envelope;
    assert_eq!(update_channel_id(&update).unwrap(), CHANNEL);
    assert_eq!(last_update(&honest).unwrap(), Some(update));
    let forged = |forge: fn(&mut ConfigEnvelope)| {
        let mut contents = ConfigEnvelope::parse_from_bytes(&honest).unwrap();
        forge(&mut contents);
        config.verify(&wire::encode(&contents))
    };
    forged(|_| {}).unwrap();
    assert_refused(forged(|contents| contents.last_update.clear()), "last update");
    assert_refused(forged(|contents| contents.config.mut_or_insert_default().sequence += 1), "not the one");
    let mark = |contents: &mut ConfigEnvelope| {
        contents
            .config
            .mut_or_insert_default()
            .channel_group
            .mut_or_insert_default()
            .mut_unknown_fields()
            .add_varint(9, 0);
    };
    assert_refused(forged(mark), "not the one");
}

#[test]
fn etcdraft_becomes_bft_only_in_maintenance_and_with_the_same_nodes() {
    let raft = apply(&channel(Shape::Raft), |draft| draft.set_capabilities(&[], &["V3_0"])).unwrap();
    let migrate = |config, nodes: &[Node]| apply(config, |draft| draft.set_shape(Shape::Bft, nodes));
    assert_refused(migrate(&raft, &CAST.nodes), "only in maintenance");
    assert_refused(apply(&raft, |draft| draft.set_maintenance(true).set_shape(Shape::Bft, &CAST.nodes)), "nothing but");
    assert_refused(
        apply(&raft, |draft| draft.set_maintenance(true).set_batch_timer(std::time::Duration::from_secs(9))),
        "config update contain more then just the ConsensusType value in the Orderer group",
    );

    let paused = apply(&raft, |draft| draft.set_maintenance(true)).unwrap();
    assert_refused(migrate(&paused, &nodes(5)), "must list the 4");
    assert_refused(migrate(&paused, &nodes(5)[1..]), "consenter 1 ");
    let bft = migrate(&paused, &CAST.nodes).unwrap();
    assert_refused(apply(&bft, |draft| draft.set_shape(Shape::Raft, &CAST.nodes)), "only to BFT");
    let resumed = apply(&bft, |draft| draft.set_maintenance(false)).unwrap();
    assert!(resumed.identifier_signatures() && !resumed.in_maintenance());
}

#[test]
fn any_number_of_consenters_can_change_at_once() {
    for shape in SHAPES {
        let mut config = channel(shape);
        for count in [7, 1, 4] {
            config = apply(&config, |draft| draft.set_consenters(&nodes(count))).unwrap();
            assert_eq!([config.consenters().len(), config.endpoints().len()], [count as usize; 2]);
        }
        let wider = [nodes(4), vec![node("guest", 5)]].concat();
        let next = apply(&config, |draft| {
            draft.add_organization(Section::Orderer, &CAST.guest.organization).set_consenters(&wider)
        });
        assert_eq!(next.unwrap().orderer_tls_roots().len(), 2);
    }
}

#[test]
fn a_sub_policy_that_would_panic_a_peer_is_refused() {
    let policy = policies::implicit(Rule::Any, "/Channel/Orderer");
    assert_refused(apply(&channel(Shape::Bft), |draft| draft.set_policy(&[], "Odd", policy)), "names a group");
}

#[test]
fn a_refusal_escapes_and_shortens_the_text_that_it_quotes() {
    let name = "\n".repeat(10_000);
    let refusal = apply(&channel(Shape::Bft), |draft| draft.set_value(&[], &name, &())).unwrap_err().to_string();
    assert!(!refusal.contains('\n') && refusal.len() < 400, "{refusal}");
}
