use rcgen::{
    BasicConstraints, CidrSubnet, CustomExtension, DnType, ExtendedKeyUsagePurpose, GeneralSubtree, IsCa,
    KeyUsagePurpose, NameConstraints, SanType,
};
use time::Duration;

use super::*;

fn altered_ca(ca: &Authority, issuer: Option<&Authority>, change: impl FnOnce(&mut CertificateParams)) -> Authority {
    let mut changed = ca.clone();
    changed.own = altered(ca.credential(), issuer, change);
    changed
}

/// The verdict on a client of `ca` after a change to its certificate.
fn client(
    msps: &MspSet,
    ca: &Authority,
    change: impl FnOnce(&mut CertificateParams),
) -> Result<Arc<Identity>, IdentityError> {
    valid(msps, pem(&altered(&member(ca, "a client", Role::Client), Some(ca), change)))
}

fn extension(oid: &[u64], content: &[u8], critical: bool) -> CustomExtension {
    let mut extension = CustomExtension::from_oid_content(oid, content.to_vec());
    extension.set_criticality(critical);
    extension
}

#[test]
fn identities_come_only_from_the_lowest_cas() {
    let root = organization().ca;
    let upper = root.intermediate("upper").unwrap();
    let lower = upper.intermediate("lower").unwrap();
    let msps = load(&definition(&[&root], &[&lower, &upper, &lower])).unwrap();
    client(&msps, &lower, |_| ()).unwrap();
    assert_refused(client(&msps, &upper, |_| ()), "has an intermediate CA below it");
    assert_refused(client(&msps, &root, |_| ()), "has an intermediate CA below it");
    assert_refused(valid(&msps, pem(lower.credential())), "cannot be an identity");
    assert_refused(load(&definition(&[&root], &[&lower])), "issued by \"upper\", which is not among");
    assert_refused(load(&definition(&[&lower], &[])), "is not self-signed");
    assert_refused(load(&definition(&[], &[])), "needs at least one");
}

#[test]
fn another_ca_of_the_same_name_is_not_trusted() {
    let other = Organization::new(ID, "org.example", Source::Seed(2)).unwrap();
    let msps = load(&organization().definition()).unwrap();
    assert_refused(client(&msps, &other.ca, |_| ()), "is not signed by the key of");
}

#[test]
fn a_certificate_with_two_chains_is_refused() {
    let root = organization().ca;
    let again = altered_ca(&root, None, |params| params.serial_number = Some(7.into()));
    let msps = load(&definition(&[&root, &again], &[])).unwrap();
    assert_refused(client(&msps, &root, |_| ()), "more than one chain");
}

#[test]
fn a_chain_is_judged_a_second_after_it_starts_and_never_by_the_clock() {
    let ca = altered_ca(&organization().ca, None, |params| params.not_after = params.not_before + Duration::DAY);
    let msps = load(&definition(&[&ca], &[])).unwrap();
    let long_expired = client(&msps, &ca, |params| params.not_before -= Duration::SECOND).unwrap();
    assert_eq!(long_expired.not_after(), ca.own.params.not_after.unix_timestamp());
    assert_refused(client(&msps, &ca, |params| params.not_before -= Duration::seconds(2)), "is valid from 2020-01-01");
    let late = |params: &mut CertificateParams| {
        params.not_before = params.not_after;
        params.not_after += Duration::DAY;
    };
    assert_refused(client(&msps, &ca, late), "within their CA's validity");
}

#[test]
fn a_ca_is_held_to_its_path_length_and_key_usage() {
    let root = organization().ca;
    let intermediate = root.intermediate("intermediate").unwrap();
    let limited = |length| {
        let root = altered_ca(&root, None, |params| params.is_ca = IsCa::Ca(BasicConstraints::Constrained(length)));
        client(&load(&definition(&[&root], &[&intermediate])).unwrap(), &intermediate, |_| ())
    };
    limited(1).unwrap();
    assert_refused(limited(0), "path length");

    let unfit = altered_ca(&intermediate, Some(&root), |params| params.key_usages = vec![KeyUsagePurpose::CrlSign]);
    assert_refused(client(&load(&definition(&[&root], &[&unfit])).unwrap(), &unfit, |_| ()), "keyCertSign");
    let no_ca = altered_ca(&intermediate, Some(&root), |params| params.is_ca = IsCa::ExplicitNoCa);
    assert_refused(load(&definition(&[&root], &[&no_ca])), "CA:TRUE");
    let no_tls_ca = FabricMspConfig { tls_root_certs: vec![pem(&no_ca.own)], ..definition(&[&root], &[]) };
    assert_refused(load(&no_tls_ca), "TLS CAs of MSP");
}

#[test]
fn extensions_are_judged_as_go_judges_them() {
    let ca = organization().ca;
    let msps = load(&definition(&[&ca], &[])).unwrap();
    let usage = |usage| client(&msps, &ca, |params| params.extended_key_usages = vec![usage]);
    usage(ExtendedKeyUsagePurpose::ServerAuth).unwrap();
    usage(ExtendedKeyUsagePurpose::Any).unwrap();
    assert_refused(usage(ExtendedKeyUsagePurpose::ClientAuth), "without serverAuth");

    let with = |extension| client(&msps, &ca, |params| params.custom_extensions.push(extension));
    with(extension(&[1, 2, 3, 4], b"{\"attrs\":{}}", false)).unwrap();
    with(extension(&[2, 5, 29, 37], b"\x30\x00", false)).unwrap();
    assert_refused(with(extension(&[1, 3, 6, 1, 5, 5, 7, 1, 1], b"junk", false)), "malformed extension");
    assert_refused(with(extension(&[1, 2, 3, 4], b"", true)), "critical extension \"1.2.3.4\"");
    assert_refused(with(extension(&[2, 5, 29, 37], b"junk", false)), "malformed extension");
    assert_refused(with(extension(&[2, 5, 29, 19], b"\x30\x00", false)), "repeated extension");
}

#[test]
fn name_constraints_bind_every_name_below_them() {
    let constraints = NameConstraints {
        permitted_subtrees: vec![
            GeneralSubtree::DnsName("org.example".into()),
            GeneralSubtree::Rfc822Name(".org.example".into()),
            GeneralSubtree::IpAddress(CidrSubnet::V4([10, 0, 0, 0], [255, 0, 0, 0])),
        ],
        excluded_subtrees: vec![GeneralSubtree::DnsName("secret.org.example".into())],
    };
    let root = altered_ca(&organization().ca, None, |params| params.name_constraints = Some(constraints));
    let ca = root.intermediate("issuing CA").unwrap();
    let msps = load(&definition(&[&root], &[&ca])).unwrap();
    let dns = |name: &str| SanType::DnsName(name.try_into().unwrap());
    let email = |name: &str| SanType::Rfc822Name(name.try_into().unwrap());
    let ip = |address: &str| SanType::IpAddress(address.parse().unwrap());
    let named = |name| client(&msps, &ca, |params| params.subject_alt_names = vec![name]);
    for name in [dns("org.example"), dns("A.b.ORG.example"), email("me@mail.org.example"), ip("10.1.2.3")] {
        named(name).unwrap();
    }
    for name in [
        dns("myorg.example"),
        dns("a.secret.org.example"),
        dns("*.org.example"),
        email("me@org.example"),
        ip("11.0.0.1"),
        ip("::1"),
    ] {
        assert_refused(named(name), "name constraints");
    }
    client(&msps, &ca, |_| ()).unwrap();
    let host_like = client(&msps, &ca, |params| params.distinguished_name.push(DnType::CommonName, "a.org.example"));
    assert_refused(host_like, "needs a subject alternative name");
}

#[test]
fn a_required_certificate_policy_must_reach_the_identity() {
    let policy = |last: u8| extension(&[2, 5, 29, 32], &[0x30, 6, 0x30, 4, 6, 2, 0x2a, last], true);
    let require_explicit = extension(&[2, 5, 29, 36], &[0x30, 3, 0x80, 1, 0], true);
    let root = organization().ca;
    let ca = altered_ca(&root.intermediate("ca").unwrap(), Some(&root), |params| {
        params.custom_extensions = vec![policy(1), require_explicit];
    });
    let msps = load(&definition(&[&root], &[&ca])).unwrap();
    client(&msps, &ca, |params| params.custom_extensions = vec![policy(1)]).unwrap();
    assert_refused(client(&msps, &ca, |params| params.custom_extensions = vec![policy(2)]), "certificate policy");
    assert_refused(client(&msps, &ca, |_| ()), "certificate policy");
}

#[test]
fn revocation_takes_the_issuers_own_signature() {
    let root = organization().ca;
    let ca = root.intermediate("ca").unwrap();
    let [gone, stays] = ["gone", "stays"].map(|name| member(&ca, name, Role::Client));
    let with_list =
        |list: Bytes| load(&FabricMspConfig { revocation_list: vec![list], ..definition(&[&root], &[&ca]) });
    let list = Bytes::from(ca.revoke(&[&gone]).unwrap());
    let mut der = text::first_block(&list).unwrap();

    valid(&load(&definition(&[&root], &[&ca])).unwrap(), pem(&gone)).unwrap();
    for list in [list, der.clone().into()] {
        let msps = with_list(list).unwrap();
        assert_refused(valid(&msps, pem(&gone)), "has been revoked");
        assert_refused(valid(&msps, with_high_s(&gone)), "has been revoked");
        valid(&msps, pem(&stays)).unwrap();
    }
    *der.last_mut().unwrap() ^= 1;
    valid(&with_list(der.into()).unwrap(), pem(&gone)).unwrap();
    valid(&with_list(root.revoke(&[&gone]).unwrap().into()).unwrap(), pem(&gone)).unwrap();
    assert_refused(with_list(root.revoke(&[ca.credential()]).unwrap().into()), "has been revoked");
    assert_refused(with_list("junk".into()), "not a revocation list");
}

#[test]
fn high_s_certificates_are_the_same_as_their_low_s_twins() {
    let organization = organization();
    let client = member(&organization.ca, "client", Role::Client);
    let high_root =
        FabricMspConfig { root_certs: vec![with_high_s(&organization.ca.own)], ..organization.definition() };
    let msps = load(&high_root).unwrap();
    assert_ne!(with_high_s(&client), pem(&client));
    assert_eq!(valid(&msps, with_high_s(&client)).unwrap().id(), valid(&msps, pem(&client)).unwrap().id());
}

#[test]
fn no_damage_to_a_certificate_panics_or_makes_another_member() {
    let organization = organization();
    let msps = load(&organization.definition()).unwrap();
    let der = text::first_block(&pem(&member(&organization.ca, "client", Role::Client))).unwrap();
    for position in 0..der.len() {
        let flipped = [0x01, 0x20, 0x80].map(|bit| {
            let mut der = der.clone();
            der[position] ^= bit;
            der
        });
        for damaged in flipped.iter().map(Vec::as_slice).chain([&der[..position]]) {
            assert!(valid(&msps, text::to_pem(text::CERTIFICATE, damaged).into()).is_err(), "byte {position}");
        }
    }
}

#[test]
fn oversized_certificates_and_chains_are_refused_by_name() {
    let mut cas = vec![organization().ca];
    let msps = load(&definition(&[&cas[0]], &[])).unwrap();
    let padded = |size| {
        client(&msps, &cas[0], |params| params.custom_extensions.push(extension(&[1, 2, 3], &vec![0; size], false)))
    };
    padded(60_000).unwrap();
    assert_refused(padded(70_000), "the limit is 65536");
    assert_refused(padded(200_000), "the limit is 262144");

    for level in 0..16 {
        cas.push(cas[level].intermediate(&format!("level {level}")).unwrap());
    }
    assert_refused(load(&definition(&[&cas[0]], &cas[1..].iter().collect::<Vec<_>>())), "more than 16 certificates");
}
