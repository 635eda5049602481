//! CAs, keys and certificates, as cryptogen lays them out.

use std::path::Path;

use anyhow::Result;
use bytes::Bytes;
use channel_config::author;
use msp::issue::{self, Credential, Role, Source};

use super::files::{self, PUBLIC, SECRET};
use super::layout::{Member, Network, Node, Organization};
use crate::client::Address;

/// Writes a node's organization, with the node and an admin. Gives what the channel's config says of both.
pub fn ordering_organization(node: &Node) -> Result<(author::Organization, author::Node)> {
    let (member, address) = (node.member(), node.address());
    let issuer = Issuer::create(&member.organization)?;
    issuer.enroll(&node.administrator(), Role::Admin, None)?;
    let [identity, tls] = issuer.enroll(&member, Role::Orderer, Some(address))?;
    let consenter = author::Node {
        id: node.number().try_into()?,
        host: address.host().to_owned(),
        port: address.port(),
        endpoint: None,
        msp_id: member.msp_id(),
        identity,
        client_tls_cert: tls.clone(),
        server_tls_cert: tls,
    };
    Ok((issuer.definition(), consenter))
}

/// Writes the application organization, with its peer, admin and users.
pub fn application_organization(network: &Network) -> Result<author::Organization> {
    let issuer = Issuer::create(&network.application())?;
    issuer.enroll(&network.peer(), Role::Peer, Some(network.peer_address()))?;
    issuer.enroll(&network.application_admin(), Role::Admin, None)?;
    for user in network.users() {
        issuer.enroll(&user, Role::Client, None)?;
    }
    Ok(issuer.definition())
}

struct Issuer {
    name: String,
    cas: issue::Organization,
}

impl Issuer {
    fn create(organization: &Organization) -> Result<Self> {
        let cas = issue::Organization::new(&organization.msp_id(), &organization.domain, Source::Random)?;
        for (kind, ca) in [("ca", &cas.ca), ("tlsca", &cas.tls_ca)] {
            let certificate = organization.ca_certificate(kind);
            write_pair(ca.credential(), &certificate, &certificate.with_file_name("priv_sk"))?;
        }
        cas.write_folder(&organization.dir.join("msp"), None)?;
        Ok(Self { name: organization.name.clone(), cas })
    }

    /// Gives the signing and the TLS certificate. A member with an address is a server.
    fn enroll(&self, member: &Member, role: Role, address: Option<&Address>) -> Result<[Bytes; 2]> {
        let identity = self.cas.ca.member(&member.name, Some(role))?;
        self.cas.write_folder(&member.msp_dir(), Some(&identity))?;

        // Loopback is there for the admin port, and for ports that Docker publishes.
        let mut hosts = address.map_or_else(Vec::new, |address| vec![address.host(), "localhost", "127.0.0.1"]);
        hosts.sort_unstable();
        hosts.dedup();
        let tls = self.cas.tls_ca.tls(&member.name, &hosts)?;
        let stem = member.tls_dir().join(if address.is_some() { "server" } else { "client" });
        write_pair(&tls, &stem.with_extension("crt"), &stem.with_extension("key"))?;
        files::write(&member.tls_dir().join("ca.crt"), &self.cas.tls_ca.credential().certificate_pem, PUBLIC)?;
        Ok([identity, tls].map(|credential| credential.certificate_pem.into()))
    }

    fn definition(&self) -> author::Organization {
        author::Organization { name: self.name.clone(), msp: self.cas.config() }
    }
}

fn write_pair(credential: &Credential, certificate: &Path, key: &Path) -> Result<()> {
    files::write(certificate, &credential.certificate_pem, PUBLIC)?;
    files::write(key, credential.key.to_pem(), SECRET)
}
