//! New certificates for a node.

use std::fs;
use std::ops::Range;
use std::path::Path;

use rcgen::{CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair};
use time::{Duration, OffsetDateTime};

use crate::Node;

#[derive(Clone, Copy, PartialEq)]
pub enum Key {
    Same,
    New,
}

impl Node {
    /// Replaces the node's enrollment and TLS certificates, from the CA keys that `init` left.
    pub fn renew(&self, key: Key, not_after: OffsetDateTime) {
        self.reissue(key, OffsetDateTime::now_utc() - Duration::MINUTE..not_after);
    }

    /// The same, with any dates.
    pub fn reissue(&self, key: Key, dates: Range<OffsetDateTime>) {
        let (home, name) = (self.home(), self.to_string());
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
            (params.not_before, params.not_after) = (dates.start, dates.end);
            (params.is_ca, params.use_authority_key_identifier_extension) = (IsCa::ExplicitNoCa, true);
            fs::write(certificate_file, params.signed_by(&read_key(key_file), &issuer).unwrap().pem()).unwrap();
        };

        let mut enrollment = CertificateParams::default();
        enrollment.distinguished_name = subject(domain, &name);
        enrollment.distinguished_name.push(DnType::OrganizationalUnitName, "orderer");
        issue("ca", enrollment, &home.join("msp/keystore/priv_sk"), &self.certificate_file());

        let mut tls = CertificateParams::new([self.address().host().to_owned()]).unwrap();
        tls.distinguished_name = subject(domain, &name);
        tls.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
        issue("tlsca", tls, &home.join("tls/server.key"), &home.join("tls/server.crt"));
    }
}

fn subject(organization: &str, name: &str) -> DistinguishedName {
    let mut subject = DistinguishedName::new();
    subject.push(DnType::OrganizationName, organization);
    subject.push(DnType::CommonName, name);
    subject
}
