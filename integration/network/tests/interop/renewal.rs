//! Each node's certificates are renewed in turn, under load, with a stock peer following.

use std::fs;
use std::path::Path;

use channel_config::Shape;
use network_tests::{Load, Network, Node};
use rcgen::{CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair};
use time::{Duration, OffsetDateTime};

use crate::stock::Peer;

#[derive(Clone, Copy, PartialEq)]
enum Key {
    Same,
    New,
}

fn renews_every_node(shape: Shape) {
    let (network, channel) = Network::running(shape, 4);
    let nodes = &network.nodes[..];
    let (peer, load) = (Peer::join(&network, &channel), Load::light(&channel, nodes));
    for key in [Key::Same, Key::New] {
        for (node, other) in nodes.iter().zip(nodes.iter().cycle().skip(1)) {
            load.advance(10);
            let old = node.consenter();
            renew(node, key);
            assert!(
                old.identity != node.consenter().identity && old.server_tls_cert != node.consenter().server_tls_cert
            );
            if key == Key::New {
                network.set_consenters(&channel, other, nodes);
            }
            assert!(node.stop("TERM").success());
            node.start();
            channel.order(nodes);
        }
        peer.transact(&nodes[0]);
    }
    drop(load);
    assert_eq!(channel.config(&nodes[0]).1.sequence(), 4, "only a new key takes a config update");
    peer.await_height(channel.order(nodes));
}

#[test]
fn a_bft_channel_outlives_the_renewal_of_every_certificate_and_key() {
    renews_every_node(Shape::Bft);
}

#[test]
fn an_etcdraft_channel_outlives_the_renewal_of_every_certificate_and_key() {
    renews_every_node(Shape::Raft);
}

/// Replaces the node's enrollment and TLS certificates, from the CA keys that `init` left in its organization's folder.
fn renew(node: &Node, key: Key) {
    let (home, name) = (node.home(), node.to_string());
    let organization = home.ancestors().nth(2).unwrap();
    let domain = organization.file_name().unwrap().to_str().unwrap();
    let issue = |ca: &str, mut params: CertificateParams, key_file: &Path, certificate_file: &Path| {
        let read_key = |file: &Path| KeyPair::from_pem(&fs::read_to_string(file).unwrap()).unwrap();
        if key == Key::New {
            fs::write(key_file, KeyPair::generate().unwrap().serialize_pem()).unwrap();
        }
        let mut issuer = CertificateParams::default();
        issuer.distinguished_name = subject(domain, &format!("{ca}.{domain}"));
        let issuer = Issuer::new(issuer, read_key(&organization.join(ca).join("priv_sk")));
        let now = OffsetDateTime::now_utc();
        (params.not_before, params.not_after) = (now - Duration::MINUTE, now + Duration::days(365));
        (params.is_ca, params.use_authority_key_identifier_extension) = (IsCa::ExplicitNoCa, true);
        fs::write(certificate_file, params.signed_by(&read_key(key_file), &issuer).unwrap().pem()).unwrap();
    };

    let mut enrollment = CertificateParams::default();
    enrollment.distinguished_name = subject(domain, &name);
    enrollment.distinguished_name.push(DnType::OrganizationalUnitName, "orderer");
    issue("ca", enrollment, &home.join("msp/keystore/priv_sk"), &node.certificate_file());

    let mut tls = CertificateParams::new([node.address().host().to_owned()]).unwrap();
    tls.distinguished_name = subject(domain, &name);
    tls.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
    issue("tlsca", tls, &home.join("tls/server.key"), &home.join("tls/server.crt"));
}

fn subject(organization: &str, name: &str) -> DistinguishedName {
    let mut subject = DistinguishedName::new();
    subject.push(DnType::OrganizationName, organization);
    subject.push(DnType::CommonName, name);
    subject
}
