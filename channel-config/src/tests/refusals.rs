//! Updates under which the channel could not go on.

use fabric_protos::common::implicit_meta_policy::Rule;
use fabric_protos::common::msp_role::MspRoleType;
use fabric_protos::common::{Orderers, Status};
use fabric_protos::orderer::BatchSize;
use fabric_protos::{etcdraft, smartbft};

use super::*;
use crate::author::{Section, policies};

fn with_nodes(shape: Shape, change: impl FnOnce(&mut [Node])) -> Result<ChannelConfig, UpdateError> {
    let mut nodes = CAST.nodes.clone();
    change(&mut nodes);
    apply(&channel(shape), |draft| draft.set_consenters(&nodes))
}

#[test]
fn a_wrong_block_validation_policy_is_refused_with_what_it_needs() {
    let refusal = apply(&channel(Shape::Bft), |draft| {
        draft.edit_value(&["Orderer"], "Orderers", |orderers: &mut Orderers| orderers.consenter_mapping.truncate(3))
    });
    assert_eq!(refusal.as_ref().unwrap_err().status(), Status::ServiceUnavailable);
    assert_refused(refusal.as_ref(), "2 out of 3 IDENTITY");
    assert_refused(refusal, r#"consenter 3 (host "127.0.0.1", port 7003) of MSP "ordMSP""#);
}

#[test]
fn consenters_must_be_readable_and_distinct() {
    for shape in SHAPES {
        assert_refused(with_nodes(shape, |nodes| nodes[1].server_tls_cert = "junk".into()), "unusable server_tls_cert");
        assert_refused(apply(&channel(shape), |draft| draft.set_consenters(&[])), "no consenters");
    }
    let share_key = |nodes: &mut [Node]| nodes[1].client_tls_cert = nodes[0].client_tls_cert.clone();
    assert_refused(with_nodes(Shape::Raft, share_key), "same TLS client key as consenter 1");
    with_nodes(Shape::Bft, share_key).unwrap();
    let renewed = issuer("ord").ca.renew(&credential("ord", 1)).unwrap().certificate_pem;
    assert_refused(with_nodes(Shape::Bft, |nodes| nodes[1].identity = renewed.into()), "same identity key");
    assert_refused(with_nodes(Shape::Bft, |nodes| nodes[1].id = 1), "same id");
    assert_refused(with_nodes(Shape::Bft, |nodes| nodes[1].id = 0), "id above 0");
    assert_refused(with_nodes(Shape::Bft, |nodes| nodes[1].msp_id = "guestMSP".into()), "not in the channel");
}

#[test]
fn a_quorum_of_consenters_must_stay_valid_and_reachable() {
    let revoke = |credentials: &[&Credential]| {
        let organization =
            Organization { name: "ord".into(), msp: issuer("ord").config_revoking(credentials).unwrap() };
        apply(&channel(Shape::Bft), |draft| draft.replace_msp(Section::Orderer, &organization))
    };
    revoke(&[&credential("ord", 1)]).unwrap();
    assert_refused(revoke(&[&credential("ord", 1), &credential("ord", 2)]), "consenter 2 has an invalid identity");
    for shape in SHAPES {
        with_nodes(shape, |nodes| nodes[0].port = 0).unwrap();
        assert_refused(
            with_nodes(shape, |nodes| nodes[..2].iter_mut().for_each(|node| node.port = 0)),
            "needs 3 of its 4",
        );
    }
}

#[test]
fn an_etcdraft_policy_must_be_one_that_the_consenters_can_satisfy() {
    let config = channel(Shape::Raft);
    let shrink = |count| {
        apply(&config, |draft| {
            draft.edit_metadata(|metadata: &mut etcdraft::ConfigMetadata| metadata.consenters.truncate(count))
        })
    };
    shrink(3).unwrap();
    assert_refused(shrink(2), "at least 3 signatures");
    let with_policy = |policy| apply(&config, |draft| draft.set_policy(&["Orderer"], "BlockValidation", policy));
    with_policy(policies::implicit(Rule::Any, "Writers")).unwrap();
    assert_refused(with_policy(policies::implicit(Rule::Any, "Absent")), "no set");
    assert_refused(with_policy(policies::out_of(1, vec![policies::role("guestMSP", MspRoleType::Member)])), "no set");
}

#[test]
fn maintenance_that_could_never_end_does_not_begin() {
    let admins_only = policies::implicit(Rule::Any, "Admins");
    let config = apply(&channel(Shape::Bft), |draft| draft.set_policy(&["Orderer"], "Writers", admins_only)).unwrap();
    assert_refused(apply(&config, |draft| draft.set_maintenance(true)), "could never end");
}

#[test]
fn options_are_judged_with_the_batch_size_that_replaces_theirs() {
    let config = channel(Shape::Bft);
    let with_options = |edit: fn(&mut smartbft::Options)| apply(&config, |draft| draft.edit_metadata(edit));
    with_options(|options| options.request_batch_max_bytes = 0).unwrap();
    assert_refused(with_options(|options| options.request_forward_timeout = "1h".into()), "request_forward_timeout");
    assert_refused(
        with_options(|options| options.request_batch_max_interval = "0s".into()),
        "request_batch_max_interval",
    );
    let tiny = BatchSize { max_message_count: 1, absolute_max_bytes: 1000, preferred_max_bytes: 1000 };
    assert_refused(apply(&config, |draft| draft.set_batch_size(tiny)), "10 KiB");
}

#[test]
fn an_unknown_application_capability_cannot_be_added_but_can_stay() {
    fn add(draft: &mut Draft) -> &mut Draft {
        draft.set_capabilities(&["Application"], &["V2_5", "V9_9"])
    }
    assert_refused(apply(&channel(Shape::Bft), add), "V9_9");
    apply(&channel_with(Shape::Bft, |draft| _ = add(draft)), |draft| draft.set_maintenance(true)).unwrap();
}

#[test]
fn an_etcdraft_consenter_needs_tls_certificates_from_an_orderer_organization() {
    let namesake = issue::Organization::new("ordMSP", "ord", Source::Seed(2)).unwrap();
    for stranger in [issuer("org1"), namesake] {
        let certificate = stranger.tls_ca.tls("node", &["127.0.0.1"]).unwrap().certificate_pem;
        assert_refused(with_nodes(Shape::Raft, |nodes| nodes[3].server_tls_cert = certificate.into()), "not a TLS CA");
    }
}
