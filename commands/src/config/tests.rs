use bytes::Bytes;
use channel_config::author::{Draft, Genesis, Node, Organization, Pending, Section, policies};
use channel_config::names::*;
use channel_config::{ChannelConfig, Preview, Shape};
use fabric_protos::common::OrdererAddresses;
use fabric_protos::common::msp_role::MspRoleType;
use fabric_protos::msp::{FabricMspConfig, MspConfig};
use fabric_protos::orderer::BatchSize;
use msp::Role;
use msp::issue::{self, Source};
use prost::Message;

use super::describe::{self, Change, Kind, Outline, risks};
use super::edit::{Edit, OldEndpoint};
use super::{Snapshot, stamp};

fn issuer(number: u32) -> issue::Organization {
    issue::Organization::new(&format!("Org{number}MSP"), &format!("org{number}"), Source::Seed(1)).unwrap()
}

fn organization(number: u32) -> Organization {
    Organization { name: format!("Org{number}"), msp: issuer(number).config() }
}

fn node(id: u32, organization: u32) -> Node {
    let (issuer, host) = (issuer(organization), format!("node{id}"));
    let tls = Bytes::from(issuer.tls_ca.tls(&host, &[&host]).unwrap().certificate_pem);
    let identity = issuer.ca.member(&host, Some(Role::Orderer)).unwrap().certificate_pem.into();
    let (client_tls_cert, server_tls_cert) = (tls.clone(), tls);
    Node { id, host, port: 7050, endpoint: None, msp_id: issuer.msp_id, identity, client_tls_cert, server_tls_cert }
}

/// Four organizations with a node each. The first is an application organization too.
fn channel(shape: Shape, change: impl FnOnce(&mut Draft) -> &mut Draft) -> ChannelConfig {
    let genesis = Genesis {
        orderer_organizations: (1..=4).map(organization).collect(),
        application_organizations: vec![organization(1)],
        nodes: (1..=4).map(|id| node(id, id)).collect(),
        ..Genesis::new("trade", shape)
    };
    Snapshot::of(change(&mut genesis.draft()).genesis_block(stamp())).unwrap().config
}

fn edited(config: &ChannelConfig, change: impl FnOnce(&mut Edit) -> anyhow::Result<()>) -> anyhow::Result<Preview> {
    let mut edit = Edit::of(config);
    change(&mut edit)?;
    Ok(config.preview(&edit.update()?)?)
}

#[track_caller]
fn assert_refused(outcome: anyhow::Result<Preview>, cause: &str) {
    let message = format!("{:#}", outcome.err().expect("a refusal"));
    assert!(message.contains(cause), "{message:?} does not say {cause:?}");
}

fn changes(config: &ChannelConfig, change: impl FnOnce(&mut Draft) -> &mut Draft) -> Vec<Change> {
    let preview = config.preview(&Pending::new(&change(&mut Draft::of(config)).update())).unwrap();
    Outline::of(config).changes_to(&Outline::of(&preview.config))
}

fn needs(preview: &Preview) -> Vec<&str> {
    preview.requirements.iter().map(|requirement| &*requirement.path).collect()
}

fn block_validation(config: &ChannelConfig) -> String {
    describe::policies::demand(config.block_validation().unwrap()).replace("MSP.orderer", "")
}

fn addresses(list: &[&str]) -> OrdererAddresses {
    OrdererAddresses { addresses: list.iter().map(|address| address.to_string()).collect() }
}

fn remove(edit: &mut Edit, node: &str, endpoint: OldEndpoint) -> anyhow::Result<()> {
    edit.remove_consenter(&edit.consenter(node)?, &endpoint)
}

#[test]
fn a_second_node_needs_its_own_admin_and_leaves_other_endpoints_alone() {
    for shape in [Shape::Bft, Shape::Raft] {
        let config = channel(shape, |draft| draft.set_value(&[ORDERER, "Org1"], ENDPOINTS, &addresses(&["proxy:443"])));
        let added = edited(&config, |edit| edit.add_consenter(Node { id: 0, ..node(5, 2) })).unwrap();
        assert_eq!(needs(&added), ["/Channel/Orderer/Admins", "/Channel/Orderer/Org2/Admins"]);
        assert_eq!(added.config.endpoints(), ["proxy:443", "node2:7050", "node5:7050", "node3:7050", "node4:7050"]);
        assert!(block_validation(&added.config).starts_with("4 of ("));
        assert!(risks::of_change(&config, &added.config)[0].contains("Org2MSP runs 2 of the 5"));

        let removed = edited(&added.config, |edit| remove(edit, "node5:7050", OldEndpoint::Find)).unwrap().config;
        assert!(Outline::of(&config).changes_to(&Outline::of(&removed)).iter().all(|it| it.kind == Kind::Rewrites));
        let evicted = edited(&added.config, |edit| remove(edit, "5", OldEndpoint::Keep)).unwrap();
        assert_eq!(needs(&evicted), ["/Channel/Orderer/Admins"]);
    }
}

#[test]
fn an_organization_cannot_veto_the_removal_of_its_last_node() {
    let config = channel(Shape::Raft, |draft| draft);
    let removed = edited(&config, |edit| remove(edit, "2", OldEndpoint::Find)).unwrap();
    assert_eq!(needs(&removed), ["/Channel/Orderer/Admins"]);
    assert_eq!(block_validation(&removed.config), "2 of (Org1, Org3, Org4)");
    assert!(risks::of_change(&config, &removed.config)[0].contains("tolerate fewer"));
    assert_refused(edited(&config, |edit| edit.remove_organization("Org2MSP")), "still runs the consenter node2");
    let gone = edited(&removed.config, |edit| edit.remove_organization("Org2MSP")).unwrap();
    assert_eq!(gone.config.endpoints(), ["node1:7050", "node3:7050", "node4:7050"]);
}

#[test]
fn an_endpoint_is_never_guessed_among_several() {
    let listed = addresses(&["lb:1", "lb:2"]);
    let config = channel(Shape::Bft, |draft| draft.set_value(&[ORDERER, "Org1"], ENDPOINTS, &listed));
    assert_refused(edited(&config, |edit| remove(edit, "1", OldEndpoint::Find)), "among [lb:1, lb:2]");
    assert_refused(edited(&config, |edit| remove(edit, "1", OldEndpoint::Named("lb:3".into()))), "no endpoint");
    let removed = edited(&config, |edit| remove(edit, "1", OldEndpoint::Named("lb:2".into()))).unwrap();
    assert_eq!(removed.config.endpoints()[..2], ["lb:1", "node2:7050"]);
}

#[test]
fn a_node_that_moves_keeps_its_id_and_takes_its_endpoint_along() {
    let config = channel(Shape::Bft, |draft| draft);
    let new = Node { id: 2, ..node(7, 2) };
    let moved = edited(&config, |edit| edit.replace_consenter(&edit.consenter("2")?, new.clone(), &OldEndpoint::Find));
    let moved = moved.unwrap().config;
    assert_eq!((&moved.nodes()[1], &*moved.endpoints()[1]), (&new, "node7:7050"));
}

#[test]
fn a_policy_that_one_signature_meets_stays_so() {
    let anyone =
        policies::out_of(1, (1..=3).map(|n| policies::role(&issuer(n).msp_id, MspRoleType::Orderer)).collect());
    let config = channel(Shape::Raft, |draft| draft.set_policy(&[ORDERER], BLOCK_VALIDATION, anyone));
    let added = edited(&config, |edit| edit.add_consenter(Node { id: 0, ..node(5, 4) })).unwrap().config;
    assert_eq!(block_validation(&added), "1 of (Org1, Org2, Org3, Org4)");
    let removed = edited(&added, |edit| remove(edit, "1", OldEndpoint::Find)).unwrap().config;
    assert_eq!(block_validation(&removed), "1 of (Org2, Org3, Org4)");

    let strict = edited(&config, |edit| edit.require_quorum_on_blocks()).unwrap().config;
    assert_eq!(block_validation(&strict), "3 of (Org1, Org2, Org3, Org4)");
    assert!(risks::of_change(&config, &strict)[0].contains("stock Raft"));
}

#[test]
fn an_etcdraft_policy_of_identities_follows_its_nodes() {
    let places = |ids: &[u32]| ids.iter().map(|&id| policies::identity(&node(id, id.min(4)).mapping_entry())).collect();
    let with =
        |ids| channel(Shape::Raft, |it| it.set_policy(&[ORDERER], BLOCK_VALIDATION, policies::quorum_of(places(ids))));
    let (config, nameless) = (with(&[1, 2, 3, 4]), Node { id: 0, identity: Bytes::new(), ..node(5, 4) });
    assert_refused(edited(&config, |edit| edit.add_consenter(nameless)), "give --identity");
    let added = edited(&config, |edit| edit.add_consenter(Node { id: 0, ..node(5, 4) })).unwrap().config;
    let removed = edited(&added, |edit| remove(edit, "4", OldEndpoint::Find)).unwrap().config;
    assert_eq!(block_validation(&removed), block_validation(&with(&[1, 2, 3, 5])));
}

#[test]
fn a_newcomer_with_a_wrong_certificate_is_refused() {
    let (config, good, stranger) = (channel(Shape::Bft, |draft| draft), node(5, 2), node(5, 3));
    let tls_ca = issuer(2).tls_ca;
    let expired = tls_ca.renew_until(&tls_ca.tls("old", &["node5"]).unwrap(), 1_600_000_000).unwrap().certificate_pem;
    for (bad, cause) in [
        (Node { identity: stranger.identity, ..good.clone() }, "its identity is invalid"),
        (Node { identity: good.server_tls_cert.clone(), ..good.clone() }, "its identity is invalid"),
        (Node { identity: node(2, 2).identity, ..good.clone() }, "same identity key"),
        (Node { identity: Bytes::new(), ..good.clone() }, "needs --identity"),
        (Node { client_tls_cert: stranger.client_tls_cert, ..good.clone() }, "TLS client certificate is not from"),
        (Node { server_tls_cert: expired.into(), ..good.clone() }, "expired on 2020-09-13"),
        (Node { host: "NODE1".into(), ..good.clone() }, "is a consenter already"),
        (Node { id: 3, ..good.clone() }, "same id"),
        (node(5, 5), "Org5MSP is not in the Orderer group"),
    ] {
        assert_refused(edited(&config, |edit| edit.add_consenter(bad)), cause);
    }
}

#[test]
fn a_channel_with_one_list_of_endpoints_gets_to_bft_in_four_steps() {
    let listed = addresses(&["node1:443", "node2:7050", "node3:7050", "node4:7050"]);
    let mut config = channel(Shape::Raft, |draft| {
        draft.group(&[ORDERER]).groups.values_mut().for_each(|group| drop(group.values.remove(ENDPOINTS)));
        draft.set_value(&[], ORDERER_ADDRESSES, &listed)
    });
    let added = edited(&config, |edit| edit.add_consenter(Node { id: 0, ..node(5, 2) })).unwrap().config;
    assert_eq!(added.endpoints().len(), 5, "one organization's endpoints would hide the channel's");

    let identities: Vec<_> = (1..=4).map(|id| (id, node(id, id).identity)).collect();
    assert_refused(edited(&config, |edit| edit.migrate(&identities[..3])), "give --identity for node4:7050");
    assert_refused(edited(&config, |edit| edit.migrate(&[(1, node(2, 2).identity)])), "identity is invalid");
    for expected in [(Shape::Raft, false), (Shape::Raft, true), (Shape::Bft, true), (Shape::Bft, false)] {
        config = edited(&config, |edit| edit.migrate(&identities)).unwrap().config;
        assert_eq!(((config.shape(), config.in_maintenance()), &config.endpoints()), (expected, &listed.addresses));
    }
    assert_eq!(config.nodes(), (1..=4).map(|id| node(id, id)).collect::<Vec<_>>());
    assert_refused(edited(&config, |edit| edit.migrate(&identities)), "no step is left");
}

#[test]
fn a_revocation_reaches_both_groups_and_brings_nobody_back() {
    let (ca, mut config) = (issuer(1).ca, channel(Shape::Bft, |draft| draft));
    let [ann, bob] = ["ann", "bob"].map(|name| ca.member(name, Some(Role::Client)).unwrap());
    let own_node = ca.member("node1", Some(Role::Orderer)).unwrap();
    for (revoked, lists) in [(&[&ann][..], 1), (&[&bob], 2), (&[&ann, &bob], 1)] {
        let list = ca.revoke(revoked).unwrap();
        let preview = edited(&config, |edit| edit.revoke(format!("Notes\r\n{list}").as_bytes())).unwrap();
        assert_eq!(needs(&preview), ["/Channel/Application/Org1/Admins", "/Channel/Orderer/Org1/Admins"]);
        config = preview.config;
        let wrapped: MspConfig = Draft::of(&config).value(&[APPLICATION, "Org1"], MSP);
        assert_eq!(FabricMspConfig::decode(wrapped.config).unwrap().revocation_list.len(), lists);
        assert!(config.msps().identity(ann.signer("Org1MSP").unwrap().serialized()).unwrap().validity().is_err());
        assert_refused(edited(&config, |edit| edit.revoke(pem::parse(&list)?.contents())), "nothing to update");
    }

    let crippled = edited(&config, |edit| edit.revoke(ca.revoke(&[&own_node])?.as_bytes())).unwrap().config;
    assert!(risks::of_change(&config, &crippled)[0].contains("node1:7050: its identity is invalid"));
    let namesake = issue::Organization::new("Org1MSP", "org1", Source::Seed(2)).unwrap().ca;
    for foreign in [namesake, issuer(1).tls_ca] {
        assert_refused(edited(&config, |edit| edit.revoke(foreign.revoke(&[&ann])?.as_bytes())), "revoke nothing");
    }
    assert_refused(edited(&config, |edit| edit.revoke(ann.certificate_pem.as_bytes())), "no revocation list");
}

#[test]
fn what_rides_along_with_a_change_is_shown() {
    let config = channel(Shape::Bft, |draft| draft);
    let shown = |change: &dyn Fn(&mut Draft)| {
        let changes = changes(&config, |draft| {
            change(draft.set_batch_timer(std::time::Duration::from_secs(1)));
            draft
        });
        format!("{changes:?}")
    };
    let with_tls_root = |extra: String| {
        shown(&|draft| {
            draft.edit_value(&[ORDERER, "Org2"], MSP, |wrapped: &mut MspConfig| {
                let mut definition = FabricMspConfig::decode(wrapped.config.clone()).unwrap();
                definition.tls_root_certs[0] = [&definition.tls_root_certs[0], extra.as_bytes()].concat().into();
                wrapped.config = definition.encode_to_vec().into();
            });
        })
    };
    let foreign = issuer(9).tls_ca.credential().certificate_pem.clone();
    assert!(with_tls_root(foreign.clone()).contains("tlsca.org9"));
    assert!(with_tls_root(foreign.replace("CERTIFICATE", "NOTE")).contains("not plain PEM"));

    let unknown_field =
        |draft: &mut Draft| draft.group(&[ORDERER]).values.get_mut(BATCH_TIMEOUT).unwrap().value.extend([0x78, 1]);
    assert!(shown(&unknown_field).contains("cannot show"));
    assert!(
        shown(&|draft| draft.group(&[ORDERER]).special_fields.mut_unknown_fields().add_varint(9, 1))
            .contains("unknown fields")
    );
    assert!(shown(&|draft| draft.group(&[ORDERER, "Org3"]).mod_policy = "Readers".into()).contains("Readers"));
    let usurper = policies::out_of(1, vec![policies::role("A.admin, Org1MSP", MspRoleType::Member)]);
    let text = shown(&|draft| _ = draft.set_policy(&[ORDERER], ADMINS, usurper.clone()));
    assert!(text.contains(r#"\"A.admin, Org1MSP\".member"#), "{text}");
    assert!(shown(&|draft| _ = draft.remove_organization(Section::Application, "Org1")).contains("Removes"));
}

#[test]
fn a_flipped_bit_in_any_value_changes_its_facts_unless_it_is_mere_layout() {
    for shape in [Shape::Bft, Shape::Raft] {
        let (config, mut loaded) = (channel(shape, |draft| draft), 0);
        let groups: [&[&str]; 3] = [&[], &[ORDERER], &[ORDERER, "Org2"]];
        let original = Outline::of(&config);
        for group in groups {
            for (key, value) in Draft::of(&config).group(group).values.clone() {
                // The last digit of a certificate's base64 has spare bits.
                let is_spare = |index: usize| value.value.get(index + 1) == Some(&b'=');
                for index in (0..value.value.len()).step_by(1 + value.value.len() / 40).filter(|it| !is_spare(*it)) {
                    let mut draft = Draft::of(&config);
                    draft.group(group).values.get_mut(&key).unwrap().value[index] ^= 4;
                    let Ok(flipped) = Snapshot::of(draft.genesis_block(stamp())) else { continue };
                    let changes = original.changes_to(&Outline::of(&flipped.config));
                    assert!(
                        matches!(&changes[..], [only] if only.kind == Kind::Changes),
                        "{key}[{index}]: {changes:?}"
                    );
                    loaded += 1;
                }
            }
        }
        assert!(loaded > 40, "only {loaded} configs loaded");
    }
}

#[test]
fn capabilities_as_go_encodes_them_hide_nothing() {
    let config = channel(Shape::Raft, |draft| draft);
    let changes = changes(&config, |draft| {
        draft.group(&[]).values.get_mut(CAPABILITIES).unwrap().value = b"\x0a\x08\x0a\x04V3_0\x12\x00".into();
        draft
    });
    assert_eq!(changes[0].details.iter().map(|detail| &*detail.name).collect::<Vec<_>>(), ["capability"]);
}

#[test]
fn a_limit_that_no_further_update_would_pass_is_refused_or_warned_of() {
    let config = channel(Shape::Bft, |draft| draft);
    let size = |bytes| BatchSize { absolute_max_bytes: bytes, preferred_max_bytes: 1, ..config.batch_size() };
    assert_refused(edited(&config, |edit| edit.set_batch_size(size(20_000))), "keep out every further update");
    assert!(
        risks::of_change(&config, &edited(&config, |it| it.set_batch_size(size(200_000))).unwrap().config).is_empty()
    );
    let cramped = channel(Shape::Bft, |draft| draft.set_batch_size(size(20_000)));
    assert!(risks::of_change(&config, &cramped)[0].contains("keep out every further update"));
    edited(&cramped, |edit| edit.set_batch_size(size(30_000))).unwrap();
}
