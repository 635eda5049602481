//! The certificates that a config lists, for those who watch their dates.

use bytes::Bytes;
use fabric_protos::msp::{FabricMspConfig, MspConfig};
use prost::Message;

use crate::consensus::{as_mapping, raft_metadata};
use crate::names::{APPLICATION, MSP, ORDERER};
use crate::{ChannelConfig, Shape};

/// A certificate of a consenter or of an organization's authority.
#[derive(Clone, Debug)]
pub struct ListedCertificate {
    /// Such as "consenter 2" or "Org1MSP".
    pub holder: String,
    /// What it is for.
    pub role: &'static str,
    pub der: Vec<u8>,
}

impl ChannelConfig {
    /// The consenters' certificates, and those of every X.509 organization's authorities.
    pub fn certificates(&self) -> Vec<ListedCertificate> {
        let mut listed = Vec::new();
        let mut list = |holder: &str, role, pems: &[Bytes]| {
            let ders = pems.iter().flat_map(|pem| msp::certificates(pem)).flatten();
            listed.extend(ders.map(|der| ListedCertificate { holder: holder.to_owned(), role, der }));
        };
        let orderer = &self.sections.orderer;
        let consenters = match self.shape() {
            Shape::Bft => orderer.mapping.clone().unwrap_or_default(),
            Shape::Raft => as_mapping(raft_metadata(orderer).unwrap_or_default().consenters),
        };
        for consenter in consenters {
            let holder = format!("consenter {}", consenter.id);
            list(&holder, "enrollment", &[consenter.identity]);
            let mut tls = vec![consenter.server_tls_cert, consenter.client_tls_cert];
            tls.dedup();
            list(&holder, "TLS", &tls);
        }
        for msp in self.x509_organizations() {
            list(&msp.name, "CA", &[msp.root_certs, msp.intermediate_certs].concat());
            list(&msp.name, "TLS CA", &[msp.tls_root_certs, msp.tls_intermediate_certs].concat());
        }
        listed
    }

    fn x509_organizations(&self) -> impl Iterator<Item = FabricMspConfig> {
        let root = self.tree().channel_group.get_or_default();
        let sections = [ORDERER, APPLICATION].into_iter().filter_map(|name| root.groups.get(name));
        sections.flat_map(|section| section.groups.values()).filter_map(|organization| {
            let msp = MspConfig::decode(&organization.values.get(MSP)?.value[..]).ok()?;
            (msp.r#type == MspConfig::default().r#type).then(|| FabricMspConfig::decode(msp.config).ok())?
        })
    }
}
