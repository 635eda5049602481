use fabric_protos::common::msp_identity_anonymity::MspIdentityAnonymityType;
use fabric_protos::common::msp_principal::Classification;
use fabric_protos::common::msp_role::MspRoleType;
use fabric_protos::common::{MspIdentityAnonymity, MspPrincipal, MspRole, OrganizationUnit};
use fabric_protos::idemix as wire;
use fabric_protos::msp::{IdemixMspConfig, IdemixMspSignerConfig};

use super::policies::{by, combined, compile, principal};
use super::*;
use crate::idemix::samples::{self, Holder, MSP_ID, sample};

fn definition(version: Version, change: impl FnOnce(&mut IdemixMspConfig)) -> Result<Arc<Msp>, Error> {
    Msp::load(&samples::organization(change).encode_to_vec(), version)
}

fn msps(version: Version) -> MspSet {
    MspSet::new([definition(version, |_| ()).unwrap()])
}

fn is_valid(holder: &Holder) -> bool {
    msps(Version::V1_4_3).client(&holder.serialized()).is_ok_and(|identity| identity.validity().is_ok())
}

fn flipped(bytes: &[u8], position: usize) -> Bytes {
    let mut bytes = bytes.to_vec();
    bytes[position] ^= 1;
    bytes.into()
}

#[test]
fn what_fabrics_library_proves_and_signs_is_accepted() {
    for name in ["member", "admin"] {
        let (holder, signature) = (Holder::named(name), sample(&format!("{name}.signature")));
        assert_eq!(holder.identity.encode_to_vec(), sample(&format!("{name}.identity")));
        let identity = msps(Version::V1_4_3).client(&holder.serialized()).unwrap();
        identity.validity().unwrap();
        assert!(identity.verify(b"hello", None, &signature) && identity.verify(b"bye", None, &holder.sign(b"bye")));
        assert!(!identity.verify(b"bye", None, &signature));
        assert!(!identity.verify(b"hello", None, &holder.with_pseudonym(1).sign(b"hello")));
    }
}

#[test]
fn a_signature_with_any_byte_changed_is_refused() {
    let identity = msps(Version::V1_4_3).client(&Holder::named("member").serialized()).unwrap();
    let signature = sample("member.signature");
    for position in 0..signature.len() {
        assert!(!identity.verify(b"hello", None, &flipped(&signature, position)), "byte {position}");
        assert!(!identity.verify(b"hello", None, &signature[..position]), "{position} bytes");
    }
}

#[test]
fn a_proof_holds_only_for_its_issuer_unit_and_role() {
    let (member, admin) = (Holder::named("member"), Holder::named("admin").identity);
    let claims = [
        wire::Identity { ou: admin.ou, ..member.identity.clone() },
        wire::Identity { role: admin.role, ..member.identity.clone() },
        wire::Identity { proof: admin.proof, ..member.identity.clone() },
        wire::Identity { proof: Bytes::new(), ..member.identity.clone() },
        Holder::named("foreigner").identity,
        Holder::named("audited").identity,
    ];
    for (case, identity) in claims.into_iter().enumerate() {
        let mut holder = member.clone();
        holder.identity = identity;
        assert!(!is_valid(&holder), "case {case}");
    }
}

#[test]
fn each_number_and_point_of_a_proof_counts() {
    let member = Holder::named("member");
    // The fields that follow these are about revocation, of which Fabric checks only the form.
    let proof = wire::Proof::decode(member.identity.proof.clone()).unwrap();
    let checked = wire::Proof { revocation_epoch_pk: None, non_revocation: None, ..proof }.encoded_len();
    for position in (0..checked).step_by(11) {
        let mut holder = member.clone();
        holder.identity.proof = flipped(&member.identity.proof, position);
        assert!(!is_valid(&holder), "byte {position}");
    }
}

#[test]
fn a_pseudonym_is_no_node_and_all_of_them_share_an_account() {
    let (msps, holder) = (msps(Version::V1_4_3), Holder::named("member"));
    assert_refused(msps.identity(&holder.serialized()), "can only be clients");
    assert_eq!(crate::expiry_of(&holder.serialized()), None);
    let [one, other] = [1, 2].map(|number| msps.client(&holder.clone().with_pseudonym(number).serialized()).unwrap());
    assert!(one.id() != other.id() && one.account() == other.account());
}

#[test]
fn principals_describe_pseudonyms_as_in_fabric() {
    let role = |msp_id: &str, role: MspRoleType| {
        principal(Classification::Role, &MspRole { msp_identifier: msp_id.into(), role: role.into() })
    };
    let unit = |msp_id: &str, name: &str| {
        let (msp_identifier, organizational_unit_identifier) = (msp_id.into(), name.into());
        let unit = OrganizationUnit { msp_identifier, organizational_unit_identifier, ..Default::default() };
        principal(Classification::OrganizationUnit, &unit)
    };
    let anonymity = |kind: MspIdentityAnonymityType| {
        principal(Classification::Anonymity, &MspIdentityAnonymity { anonymity_type: kind.into() })
    };
    let holders = ["member", "admin", "foreigner"].map(|name| Holder::named(name).serialized());
    let the_member =
        MspPrincipal { principal_classification: Classification::Identity.into(), principal: holders[0].clone() };
    // Whom each describes, under the rules of 1.1 and of later versions.
    let cases: [(_, &[usize], &[usize]); 12] = [
        (role(MSP_ID, MspRoleType::Member), &[0, 1], &[0, 1]),
        (role("other", MspRoleType::Member), &[], &[]),
        (role(MSP_ID, MspRoleType::Admin), &[1], &[1]),
        (role(MSP_ID, MspRoleType::Client), &[], &[0, 1]),
        (role(MSP_ID, MspRoleType::Peer), &[], &[]),
        (role(MSP_ID, MspRoleType::Orderer), &[], &[]),
        (unit(MSP_ID, "sales"), &[0], &[0]),
        (unit("other", "sales"), &[], &[]),
        (anonymity(MspIdentityAnonymityType::Anonymous), &[], &[0, 1]),
        (anonymity(MspIdentityAnonymityType::Nominal), &[], &[]),
        (combined(vec![role(MSP_ID, MspRoleType::Member), unit(MSP_ID, "board")]), &[], &[1]),
        (the_member, &[0], &[0]),
    ];
    for (case, (principal, early, late)) in cases.into_iter().enumerate() {
        for (version, expected) in [(Version::V1_1, early), (Version::V1_4_3, late)] {
            let msps = msps(version);
            let policy = compile(&msps, by(0), std::slice::from_ref(&principal)).unwrap();
            let described = (0..3).filter(|&who| policy.satisfied_by(&[msps.client(&holders[who]).unwrap()]));
            assert_eq!(described.collect::<Vec<_>>(), expected, "case {case}, {version:?}");
        }
    }
}

#[test]
fn an_organization_with_bad_keys_loads_and_has_no_members() {
    let credential = IdemixMspSignerConfig::decode(sample("member.credential")).unwrap();
    definition(Version::V1_4_3, |it| it.signer = Some(credential.clone())).unwrap().check_keys().unwrap();
    type Flaw<'a> = &'a dyn Fn(&mut IdemixMspConfig);
    let flaws: [(&str, Flaw); 6] = [
        ("attributes", &|it| it.ipk.clear()),
        ("does not parse", &|it| it.ipk.truncate(100)),
        ("proof of the issuer's secret", &|it| it.ipk = flipped(&it.ipk, it.ipk.len() - 40)),
        ("revocation public key", &|it| it.revocation_pk.clear()),
        ("signer", &|it| it.signer = Some(IdemixMspSignerConfig { role: 2, ..credential.clone() })),
        ("signer", &|it| (it.signer, it.ipk) = (Some(credential.clone()), sample("foreign.issuer_key"))),
    ];
    for (cause, flaw) in flaws {
        let msp = definition(Version::V1_4_3, flaw).unwrap();
        assert_refused(msp.check_keys(), cause);
        assert_refused(MspSet::new([msp]).client(&Holder::named("member").serialized()), cause);
    }
    assert_refused(definition(Version::V3_0, |_| ()).map(drop), "V1_1 to V2_0");
}
