//! A config's organizations and nodes, in the form in which an operator edits them.

use fabric_protos::common;
use msp::Msp;
use x509_parser::parse_x509_certificate;

use crate::author::{Node, Section};
use crate::names::ROOT;
use crate::{ChannelConfig, Shape, consensus, viability};

/// An organization of the Orderer or the Application group. One MSP may be in both.
#[derive(Clone, Copy)]
pub struct Member<'a> {
    pub section: Section,
    /// The name of its group.
    pub name: &'a str,
    pub msp: &'a Msp,
    pub endpoints: &'a [String],
}

impl Member<'_> {
    /// Whether a TLS certificate, in PEM, names one of this organization's TLS CAs as its issuer.
    pub fn is_tls_issuer_of(&self, pem: &[u8]) -> bool {
        let chain = msp::certificates(pem).unwrap_or_default();
        let Some((_, certificate)) = chain.first().and_then(|der| parse_x509_certificate(der).ok()) else {
            return false;
        };
        let authorities = self.msp.tls_roots().iter().chain(self.msp.tls_intermediates());
        authorities
            .flat_map(|der| parse_x509_certificate(der))
            .any(|(_, ca)| viability::names_as_issuer(&certificate, &ca))
    }
}

impl ChannelConfig {
    /// A group's organizations, by name.
    pub fn members(&self, section: Section) -> Vec<Member<'_>> {
        let prefix = format!("{ROOT}/{}/", section.name());
        let members = self.sections.organizations.iter().filter_map(|(path, msp)| {
            let orderer = self.sections.orderer.organizations.iter().find(|it| it.path == *path);
            let endpoints = orderer.map_or(&[][..], |it| &it.endpoints);
            Some(Member { section, name: path.strip_prefix(&prefix)?, msp, endpoints })
        });
        members.collect()
    }

    /// The consenters' entries, without endpoints. On `etcdraft` they have no identity, and their MSP id is that of the
    /// organization which issued their TLS certificate, or empty if that cannot be told.
    pub fn nodes(&self) -> Vec<Node> {
        let orderer = &self.sections.orderer;
        if self.shape() == Shape::Bft {
            return orderer.mapping.iter().flatten().cloned().map(node).collect();
        }
        let entries = consensus::as_mapping(consensus::raft_metadata(orderer).unwrap_or_default().consenters);
        let members = self.members(Section::Orderer);
        let owned = |node: Node| Node { msp_id: owner(&node, &members).unwrap_or_default().to_owned(), ..node };
        entries.into_iter().map(node).map(owned).collect()
    }

    /// Whether the channel has this channel capability, or a later one.
    pub fn has_capability(&self, name: &str) -> bool {
        self.sections.capabilities.at_least(name)
    }
}

fn node(entry: common::Consenter) -> Node {
    let common::Consenter { id, host, port, msp_id, identity, client_tls_cert, server_tls_cert } = entry;
    Node {
        id,
        host,
        port: port.try_into().unwrap_or(0),
        endpoint: None,
        msp_id,
        identity,
        client_tls_cert,
        server_tls_cert,
    }
}

/// Organizations may share a TLS CA. Then only their endpoints tell them apart.
fn owner<'a>(node: &Node, members: &[Member<'a>]) -> Option<&'a str> {
    let address = node.address();
    let only_issuer = |is_candidate: &dyn Fn(&Member) -> bool| {
        let mut issuers = members.iter().filter(|it| is_candidate(it) && it.is_tls_issuer_of(&node.server_tls_cert));
        issuers.next().filter(|_| issuers.next().is_none()).map(|issuer| issuer.msp.id())
    };
    only_issuer(&|member| member.endpoints.contains(&address)).or_else(|| only_issuer(&|_| true))
}
