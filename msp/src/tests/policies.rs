use fabric_protos::common::msp_principal::Classification;
use fabric_protos::common::msp_role::MspRoleType;
use fabric_protos::common::signature_policy::{NOutOf, Type};
use fabric_protos::common::{
    CombinedPrincipal, MspIdentityAnonymity, MspPrincipal, MspRole, OrganizationUnit, SignaturePolicy as Rule,
    SignaturePolicyEnvelope,
};

use super::*;
use crate::SignaturePolicy;

pub(super) fn principal(class: Classification, message: &impl Message) -> MspPrincipal {
    MspPrincipal { principal_classification: class as i32, principal: message.encode_to_vec().into() }
}

fn role(role: MspRoleType) -> MspPrincipal {
    principal(Classification::Role, &MspRole { msp_identifier: ID.into(), role: role as i32 })
}

pub(super) fn combined(principals: Vec<MspPrincipal>) -> MspPrincipal {
    principal(Classification::Combined, &CombinedPrincipal { principals })
}

pub(super) fn by(position: i32) -> Rule {
    Rule { r#type: Some(Type::SignedBy(position)) }
}

fn out_of(n: i32, rules: &[Rule]) -> Rule {
    Rule { r#type: Some(Type::NOutOf(NOutOf { n, rules: rules.to_vec() })) }
}

pub(super) fn compile(msps: &MspSet, rule: Rule, identities: &[MspPrincipal]) -> Result<SignaturePolicy, Error> {
    let envelope = SignaturePolicyEnvelope { version: 0, rule: Some(rule), identities: identities.to_vec() };
    SignaturePolicy::compile(&envelope.encode_to_vec(), msps)
}

fn identities(msps: &MspSet, signers: &[&Credential]) -> Vec<Arc<Identity>> {
    signers.iter().map(|signer| msps.identity(&serialized(pem(signer))).unwrap()).collect()
}

fn describes(msps: &MspSet, principal: MspPrincipal, signer: &Credential) -> bool {
    compile(msps, by(0), &[principal]).unwrap().satisfied_by(&identities(msps, &[signer]))
}

#[test]
fn evaluation_is_greedy_and_never_backtracks() {
    let organization = organization();
    let msps = load(&organization.definition()).unwrap();
    let [admin, client] = [Role::Admin, Role::Client].map(|role| member(&organization.ca, "a", role));
    let principals = [MspRoleType::Member, MspRoleType::Admin, MspRoleType::Peer].map(role);
    let (anyone, an_admin, a_peer) = (|| by(0), || by(1), || by(2));
    let holds = |rule, signers: &[&Credential]| {
        compile(&msps, rule, &principals).unwrap().satisfied_by(&identities(&msps, signers))
    };

    let member_then_admin = || out_of(2, &[anyone(), an_admin()]);
    assert!(holds(member_then_admin(), &[&client, &admin]));
    assert!(!holds(member_then_admin(), &[&admin, &client]), "the first rule takes the only admin");
    let wasteful = out_of(2, &[out_of(1, &[anyone(), anyone()]), an_admin()]);
    assert!(!holds(wasteful, &[&client, &admin]), "a rule that holds keeps more signers than it needs");
    let failing = || out_of(2, &[an_admin(), a_peer()]);
    assert!(holds(out_of(1, &[failing(), an_admin()]), &[&admin]), "a rule that fails gives its signers back");
    assert!(!holds(out_of(2, &[anyone(), failing(), anyone()]), &[&admin]), "but only its own");
    assert!(holds(out_of(0, &[]), &[]) && holds(out_of(-1, &[anyone()]), &[]) && !holds(out_of(1, &[]), &[&admin]));
}

#[test]
fn a_role_takes_validity_except_for_a_listed_admin() {
    let organization = organization();
    let ca = &organization.ca;
    let [client, peer, admin, orderer] = Role::ALL.map(|role| member(ca, "a", role));
    let [listed, revoked] = ["listed", "revoked"].map(|name| member(ca, name, Role::Admin));
    let revocation_list = vec![ca.revoke(&[&listed, &revoked]).unwrap().into()];
    let msps =
        load(&FabricMspConfig { admins: vec![with_high_s(&listed)], revocation_list, ..organization.definition() })
            .unwrap();
    for (wanted, expected) in [
        (MspRoleType::Member, [1, 1, 1, 1, 0, 0]),
        (MspRoleType::Client, [1, 0, 0, 0, 0, 0]),
        (MspRoleType::Peer, [0, 1, 0, 0, 0, 0]),
        (MspRoleType::Admin, [0, 0, 1, 0, 1, 0]),
        (MspRoleType::Orderer, [0, 0, 0, 1, 0, 0]),
    ] {
        let signers = [&client, &peer, &admin, &orderer, &listed, &revoked];
        assert_eq!(signers.map(|signer| u8::from(describes(&msps, role(wanted), signer))), expected, "{wanted:?}");
    }
    let elsewhere = principal(Classification::Role, &MspRole { msp_identifier: "OtherMSP".into(), role: 1 });
    assert!(!describes(&msps, elsewhere, &listed));
    let without_node_ous = load_as(Version::V1_0, &organization.definition()).unwrap();
    assert!(!describes(&without_node_ous, role(MspRoleType::Client), &client));
}

#[test]
fn the_other_principals_describe_whom_they_should() {
    let organization = organization();
    let [client, peer] = [Role::Client, Role::Peer].map(|role| member(&organization.ca, "a", role));
    let exactly = |mspid: &str| {
        principal(Classification::Identity, &SerializedIdentity { mspid: mspid.into(), id_bytes: with_high_s(&client) })
    };
    let unit = |ca: &Authority| {
        let certifiers = fabric_protos::sha256(&text::first_block(&pem(&ca.own)).unwrap());
        let unit = OrganizationUnit {
            msp_identifier: ID.into(),
            organizational_unit_identifier: "client".into(),
            certifiers_identifier: certifiers.to_vec().into(),
        };
        principal(Classification::OrganizationUnit, &unit)
    };
    let anonymity = |anonymity_type| principal(Classification::Anonymity, &MspIdentityAnonymity { anonymity_type });
    let nested = combined(vec![role(MspRoleType::Member), combined(vec![role(MspRoleType::Peer)])]);
    let [new, old] =
        [Version::V1_3, Version::V1_1].map(|version| load_as(version, &organization.definition()).unwrap());
    let cases = [
        (&new, exactly(ID), [true, false]),
        (&new, exactly("OtherMSP"), [false, false]),
        (&new, unit(&organization.ca), [true, false]),
        (&new, unit(&organization.tls_ca), [false, false]),
        (&new, anonymity(0), [true, true]),
        (&new, anonymity(1), [false, false]),
        (&old, anonymity(0), [false, false]),
        (&new, nested.clone(), [false, true]),
        (&old, nested, [false, false]),
        (&new, combined(vec![]), [false, false]),
        (&new, MspPrincipal { principal_classification: 9, principal: Bytes::new() }, [false, false]),
        (&new, MspPrincipal { principal_classification: 0, principal: "junk".into() }, [false, false]),
    ];
    for (case, (msps, principal, expected)) in cases.into_iter().enumerate() {
        assert_eq!([&client, &peer].map(|signer| describes(msps, principal.clone(), signer)), expected, "case {case}");
    }
}

#[test]
fn a_malformed_or_bottomless_policy_does_not_compile() {
    let msps = MspSet::default();
    let one = [role(MspRoleType::Member)];
    assert_refused(compile(&msps, by(1), &one), "refers to identity 1, but lists 1");
    assert_refused(compile(&msps, by(-1), &one), "refers to identity -1");
    assert_refused(compile(&msps, out_of(1, &[Rule::default()]), &one), "empty rule");
    assert_refused(SignaturePolicy::compile(b"", &msps), "empty rule");
    assert_refused(SignaturePolicy::compile(b"\x08\x01", &msps), "version 1");

    let rules = |depth| compile(&msps, (0..depth).fold(by(0), |inner, _| out_of(1, &[inner])), &one);
    rules(32).unwrap();
    assert_refused(rules(33), "more than 32 levels");
    assert_refused(rules(200), "recursion limit");
    let principals = (0..1000).fold(role(MspRoleType::Member), |inner, _| combined(vec![inner]));
    assert_refused(compile(&msps, by(0), &[principals]), "more than 32 levels");
}
