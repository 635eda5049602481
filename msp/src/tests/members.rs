use fabric_protos::msp::FabricOuIdentifier;
use rcgen::DnType;

use super::*;
use crate::{Signed, expiry_of};

#[test]
fn node_ous_demand_exactly_one_role_that_the_version_knows() {
    let organization = organization();
    let ca = &organization.ca;
    let two_roles = altered(&member(ca, "both", Role::Client), Some(ca), |params| {
        params.distinguished_name.push(DnType::CustomDnType(vec![2, 5, 4, 11]), "peer");
    });
    let certificates = [
        member(ca, "peer", Role::Peer),
        member(ca, "orderer", Role::Orderer),
        ca.member("none", None).unwrap(),
        two_roles,
    ];
    for (version, expected) in [
        (Version::V1_0, [true, true, true, true]),
        (Version::V1_1, [true, false, false, false]),
        (Version::V1_3, [true, false, false, false]),
        (Version::V1_4_3, [true, true, false, false]),
        (Version::V3_0, [true, true, false, false]),
    ] {
        let msps = load_as(version, &organization.definition()).unwrap();
        assert_eq!(certificates.each_ref().map(|one| valid(&msps, pem(one)).is_ok()), expected, "{version:?}");
    }
}

#[test]
fn a_unit_that_names_a_ca_counts_only_from_that_ca() {
    let organization = organization();
    let (first, second) = (&organization.ca, &organization.tls_ca);
    let both = definition(&[first, second], &[]);
    let [from_first, from_second] = [first, second].map(|ca| pem(&member(ca, "client", Role::Client)));

    let msps = load(&FabricMspConfig { root_certs: both.root_certs.clone(), ..organization.definition() }).unwrap();
    valid(&msps, from_first.clone()).unwrap();
    assert_refused(valid(&msps, from_second.clone()), "reserve for another CA");

    let requiring = |ca: &Authority| {
        let unit = FabricOuIdentifier { certificate: pem(&ca.own), organizational_unit_identifier: "client".into() };
        load(&FabricMspConfig { organizational_unit_identifiers: vec![unit], ..both.clone() })
    };
    let msps = requiring(second).unwrap();
    valid(&msps, from_second).unwrap();
    assert_refused(valid(&msps, from_first), "needs one of the OUs \"client\"");
    assert_refused(valid(&msps, pem(&member(second, "peer", Role::Peer))), "needs one of the OUs");
    assert_refused(requiring(&first.intermediate("unlisted").unwrap()), "is named for an OU");
}

#[test]
fn listed_admins_are_checked_when_the_definition_loads() {
    let organization = organization();
    let [admin, client, peer] = [Role::Admin, Role::Client, Role::Peer].map(|role| member(&organization.ca, "a", role));
    let listing = |admin| FabricMspConfig { admins: vec![pem(admin)], ..organization.definition() };
    load(&listing(&admin)).unwrap();
    load_as(Version::V1_3, &listing(&client)).unwrap();
    assert_refused(load_as(Version::V1_3, &listing(&admin)), "admins of MSP");
    assert_refused(load(&listing(&peer)), "needs the client or admin OU");

    let without_roles = FabricMspConfig { fabric_node_ous: None, ..organization.definition() };
    load_as(Version::V1_3, &without_roles).unwrap();
    assert_refused(load(&without_roles), "put one in admincerts/");
    let revocation_list = vec![organization.ca.revoke(&[&peer]).unwrap().into()];
    assert_refused(load(&FabricMspConfig { admins: vec![pem(&peer)], revocation_list, ..without_roles }), "revoked");
}

#[test]
fn definitions_and_identities_are_worked_out_once() {
    let organization = organization();
    let config = organization.config().encode_to_vec();
    let [first, again, older] = [Version::V3_0, Version::V3_0, Version::V1_4_3].map(|v| Msp::load(&config, v).unwrap());
    assert!(Arc::ptr_eq(&first, &again) && !Arc::ptr_eq(&first, &older));
    assert_eq!(first.tls_roots(), [text::first_block(&pem(&organization.tls_ca.own)).unwrap()]);
    let client = organization.signer("client", Role::Client).unwrap();
    let [first, again] = [first, again].map(|msp| MspSet::new([msp]).identity(client.serialized()).unwrap());
    assert!(Arc::ptr_eq(&first, &again));
}

#[test]
fn a_strangers_text_stays_short_and_on_one_line() {
    let creator = SerializedIdentity { mspid: "evil\n".repeat(10_000), id_bytes: Bytes::new() };
    let message = MspSet::default().identity(&creator.encode_to_vec()).unwrap_err().to_string();
    assert!(message.len() < 300 && !message.contains('\n'), "{message}");
    assert_eq!(MspSet::default().identity(b"\xff").unwrap_err(), IdentityError::Malformed);
}

#[test]
fn pem_on_the_wire_is_read_no_more_forgivingly_than_by_a_peer() {
    let organization = organization();
    let msps = load(&organization.definition()).unwrap();
    let clean = member(&organization.ca, "client", Role::Client).certificate_pem;
    for same in [
        format!("notes\n{clean}more notes"),
        format!("{clean}{}", organization.ca.own.certificate_pem),
        clean.replace('\n', " \r\n"),
        clean.replace("CERTIFICATE", "ANYTHING"),
        clean.replacen("-----\n", "-----\nHeader: value\n\n", 1),
        clean.trim_end().to_owned(),
    ] {
        assert_eq!(valid(&msps, same.into()).unwrap().id(), valid(&msps, clean.clone().into()).unwrap().id());
    }
    for broken in
        [format!("\u{feff}{clean}"), format!(" {clean}"), clean.replace('\n', " "), format!("{}x", clean.trim_end())]
    {
        assert_refused(valid(&msps, broken.into()), "no well-formed PEM block");
    }
}

#[test]
fn a_signature_set_keeps_the_first_good_signature_of_each_identity() {
    let organization = organization();
    let msps = load(&organization.definition()).unwrap();
    let [a, b] = ["a", "b"].map(|name| member(&organization.ca, name, Role::Client));
    let entries = [(pem(&a), &b), (pem(&b), &b), ("junk".into(), &a), (with_high_s(&b), &b), (pem(&a), &a)]
        .map(|(certificate, by)| (serialized(certificate), by.key.sign(b"update")));
    let set = entries.each_ref().map(|(identity, signature)| Signed { identity, message: b"update", signature });
    let keys: Vec<_> = msps.signers(&set).iter().map(|signer| signer.public_key().unwrap().id()).collect();
    assert_eq!(keys, [&b, &a].map(|one| one.key.public_key().id()));
}

#[test]
fn a_renewed_certificate_is_a_new_identity_with_the_old_key() {
    let organization = Organization::new(ID, "org.example", Source::Random).unwrap();
    let old = member(&organization.ca, "node", Role::Orderer);
    let new = organization.ca.renew(&old).unwrap();
    let config = organization.config_revoking(&[&old]).unwrap().encode_to_vec();
    let msps = MspSet::new([Msp::load(&config, Version::V3_0).unwrap()]);
    assert_refused(valid(&msps, pem(&old)), "revoked");
    let renewed = valid(&msps, pem(&new)).unwrap();
    assert_eq!(renewed.public_key().unwrap(), old.key.public_key());
    assert!(renewed.not_after() > expiry_of(&serialized(pem(&old))).unwrap());
}

/// The digest was recorded from another process: it changes only if issuing does.
#[test]
fn a_seed_gives_the_same_bytes_in_every_process() {
    let organization = organization();
    let node = member(&organization.ca, "node", Role::Orderer);
    let digest = fabric_protos::sha256_of_parts([
        organization.config_revoking(&[&node]).unwrap().encode_to_vec().into(),
        pem(&organization.ca.renew(&node).unwrap()),
        pem(&organization.tls_ca.tls("node", &["localhost", "127.0.0.1"]).unwrap()),
        node.key.sign(b"message"),
    ]);
    assert_eq!(hex::encode(&digest[..8]), "8889d112dc768ade");
}
