//! The Orderer group's members, and revocation lists.

use std::collections::HashSet;
use std::path::Path;

use anyhow::{Context, bail, ensure};
use bytes::Bytes;
use channel_config::Member;
use channel_config::author::{Organization, Section};
use channel_config::names::{ENDPOINTS, MSP, ORDERER};
use fabric_protos::common::OrdererAddresses;
use fabric_protos::msp::{FabricMspConfig, MspConfig};
use prost::Message;

use super::{Edit, to_pem};
use crate::config::describe::words::{RevocationList, name};

impl Edit<'_> {
    /// `folder` is the organization's MSP folder, of which only the certificates are read.
    pub fn add_organization(&mut self, msp_id: &str, folder: &Path, endpoints: Vec<String>) -> anyhow::Result<()> {
        let find = |section| self.config.members(section).into_iter().find(|member| member.msp.id() == msp_id);
        ensure!(find(Section::Orderer).is_none(), "{} is in the {ORDERER} group already", name(msp_id));
        let is_taken = self.draft.group(&[ORDERER]).groups.contains_key(msp_id);
        ensure!(!is_taken, "another organization of the {ORDERER} group has the name {}", name(msp_id));

        let mut msp = msp::config_of_folder(folder, msp_id)?;
        if let Some(member) = find(Section::Application) {
            // One MSP id must have one definition, byte for byte.
            msp = self.draft.value(&[member.section.name(), member.name], MSP);
            self.advise(format_args!("{} keeps the definition that it has in the Application group.", name(msp_id)));
        }
        self.draft.add_organization(Section::Orderer, &Organization { name: msp_id.to_owned(), msp });
        if self.has_endpoints_by_organization() {
            self.draft.set_value(&[ORDERER, msp_id], ENDPOINTS, &OrdererAddresses { addresses: endpoints });
        }
        Ok(())
    }

    pub fn remove_organization(&mut self, msp_id: &str) -> anyhow::Result<()> {
        let members = self.config.members(Section::Orderer);
        let member = members.iter().find(|member| member.msp.id() == msp_id).with_context(|| {
            let known: Vec<_> = members.iter().map(|member| name(member.msp.id())).collect();
            format!("the {ORDERER} group has no {}; it has {}", name(msp_id), known.join(", "))
        })?;
        if let Some(node) = self.config.nodes().iter().find(|node| node.msp_id == msp_id) {
            bail!("{} still runs the consenter {}; remove that first", name(msp_id), name(&node.address()));
        }
        self.draft.remove_organization(Section::Orderer, member.name);
        Ok(())
    }

    /// Gives a list, in PEM or DER, to each organization whose CA signed it. It takes the place of the older lists that
    /// it covers. The others stay, so that nothing revoked comes back.
    pub fn revoke(&mut self, file: &[u8]) -> anyhow::Result<()> {
        let text = msp::decode_text(file).unwrap_or_default();
        let blocks = pem::parse_many(text).unwrap_or_default();
        let mut lists: Vec<_> = blocks.iter().filter(|it| it.tag() == "X509 CRL").map(pem::Pem::contents).collect();
        if lists.is_empty() {
            lists.push(file);
        }
        for der in lists {
            let list = RevocationList::of(der).context("it is no revocation list, in PEM or in DER")?;
            let mut members = [Section::Orderer, Section::Application].map(|it| self.config.members(it)).concat();
            members.retain(|member| member.msp.heeds(&list.der));
            ensure!(
                !members.is_empty(),
                "the list of {:?} would revoke nothing: it needs the signature and the authority key identifier of a CA \
                 that issues this channel's identities",
                list.issuer
            );
            members.iter().try_for_each(|member| self.add_revocation_list(member, &list))?;
        }
        Ok(())
    }

    fn add_revocation_list(&mut self, member: &Member, list: &RevocationList) -> anyhow::Result<()> {
        let group = [member.section.name(), member.name];
        let wrapped: MspConfig = self.draft.value(&group, MSP);
        let mut definition = FabricMspConfig::decode(wrapped.config)?;
        let revoked: HashSet<_> = list.serials.iter().collect();
        let is_covered = |bytes: &Bytes| {
            let old = RevocationList::of(bytes).filter(|old| old.authority == list.authority);
            old.is_some_and(|old| old.serials.iter().all(|serial| revoked.contains(serial)))
        };
        if definition.revocation_list.iter().filter_map(|old| RevocationList::of(old)).any(|old| old.der == list.der) {
            return Ok(());
        }
        definition.revocation_list.retain(|old| !is_covered(old));
        definition.revocation_list.push(to_pem("X509 CRL", &list.der));
        self.draft.set_value(&group, MSP, &MspConfig { config: definition.encode_to_vec().into(), ..wrapped });
        Ok(())
    }
}
