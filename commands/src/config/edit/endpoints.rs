//! Where peers and clients reach the nodes.
//!
//! A config lists endpoints for each organization, for the whole channel as Fabric 1.4 did, or both. Nothing in it says
//! which node an endpoint leads to, and it may be another port, a proxy or a load balancer.

use anyhow::{Context, bail, ensure};
use channel_config::author::{Node, Section};
use channel_config::names::{ENDPOINTS, ORDERER, ORDERER_ADDRESSES};
use fabric_protos::common::OrdererAddresses;

use super::Edit;
use crate::config::describe::words::name;

/// What to do about the endpoint of a node that leaves or moves.
pub enum OldEndpoint {
    /// Remove the one that is plainly the node's.
    Find,
    Named(String),
    Keep,
}

/// An MSP id and an endpoint.
type Listing<'a> = (&'a str, &'a str);

impl Edit<'_> {
    /// The endpoint to remove with a node.
    pub(super) fn endpoint_of(&self, node: &Node, choice: &OldEndpoint) -> anyhow::Result<Option<String>> {
        let members = self.config.members(Section::Orderer);
        let own = members.iter().filter(|member| member.msp.id() == node.msp_id).flat_map(|member| member.endpoints);
        let mut listed: Vec<_> = own.cloned().chain(self.channel_endpoints()).collect();
        listed.sort();
        listed.dedup();
        let others: Vec<_> = self.config.nodes().into_iter().filter(|other| other.id != node.id).collect();
        let on_host: Vec<_> = listed.iter().filter(|endpoint| is_on_host_of(node, endpoint)).collect();
        Ok(match (choice, &on_host[..]) {
            (OldEndpoint::Keep, _) => None,
            (OldEndpoint::Named(endpoint), _) => {
                ensure!(listed.contains(endpoint), "{} is no endpoint of the node's organization", name(endpoint));
                Some(endpoint.clone())
            }
            (OldEndpoint::Find, _) if listed.contains(&node.address()) => Some(node.address()),
            (OldEndpoint::Find, &[only]) if others.iter().all(|other| other.host != node.host) => Some(only.clone()),
            (OldEndpoint::Find, _) => {
                let listed: Vec<_> = listed.iter().map(|endpoint| name(endpoint)).collect();
                bail!(
                    "cannot tell which endpoint leads to {}, among [{}]; give --old-endpoint, or --keep-endpoint",
                    name(&node.address()),
                    listed.join(", ")
                )
            }
        })
    }

    /// For a node that moves. An endpoint that is not its address stays as it is, unless the new node names another.
    pub(super) fn follow_with_endpoint(&mut self, old: &Node, new: &Node, choice: &OldEndpoint) -> anyhow::Result<()> {
        let former = self.endpoint_of(old, choice)?;
        let latter = match (&new.endpoint, &former) {
            (Some(given), _) => given.clone(),
            (None, None) => return Ok(()),
            (None, Some(former)) if *former == old.address() => new.address(),
            (None, Some(former)) if new.host == old.host => former.clone(),
            (None, Some(former)) => {
                bail!("the node's endpoint {} is not its address; give --endpoint too", name(former))
            }
        };
        self.move_endpoint(former.as_deref().map(|former| (&*old.msp_id, former)), Some((&new.msp_id, &latter)))
    }

    /// Changes whichever kinds of list the channel uses. No list is left empty: V3_0 forbids that, and so an
    /// organization need not sign for the removal of its last node.
    pub(super) fn move_endpoint(&mut self, old: Option<Listing>, new: Option<Listing>) -> anyhow::Result<()> {
        if !self.channel_endpoints().is_empty() {
            self.edit_endpoints(&[], ORDERER_ADDRESSES, old.map(|it| it.1), new.map(|it| it.1));
        }
        if !self.has_endpoints_by_organization() {
            return Ok(());
        }
        let config = self.so_far()?;
        let members = config.members(Section::Orderer);
        if let Some((id, _)) = new {
            members.iter().find(|it| it.msp.id() == id).context("cannot tell the node's organization; give --org")?;
        }
        for member in members {
            let [old, new] = [old, new].map(|listing| listing.filter(|it| it.0 == member.msp.id()).map(|it| it.1));
            self.edit_endpoints(&[ORDERER, member.name], ENDPOINTS, old, new);
        }
        Ok(())
    }

    fn edit_endpoints(&mut self, group: &[&str], key: &str, old: Option<&str>, new: Option<&str>) {
        let OrdererAddresses { addresses: before } = self.draft.value(group, key);
        let mut addresses = before.clone();
        addresses.retain(|address| Some(&**address) != old || old == new);
        addresses.extend(new.map(str::to_owned).filter(|new| !before.contains(new)));
        if !addresses.is_empty() && addresses != before {
            self.draft.set_value(group, key, &OrdererAddresses { addresses });
        }
    }

    /// Once one organization has endpoints, peers ignore those of the channel.
    pub(super) fn has_endpoints_by_organization(&self) -> bool {
        self.config.members(Section::Orderer).iter().any(|member| !member.endpoints.is_empty())
    }

    pub(super) fn channel_endpoints(&self) -> Vec<String> {
        self.draft.value::<OrdererAddresses>(&[], ORDERER_ADDRESSES).addresses
    }
}

pub(super) fn is_on_host_of(node: &Node, endpoint: &str) -> bool {
    endpoint.rsplit_once(':').is_some_and(|(host, _)| host.trim_matches(['[', ']']).eq_ignore_ascii_case(&node.host))
}
