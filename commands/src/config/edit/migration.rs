//! The steps from `etcdraft` to `BFT`. Fabric's rules make four updates of it, and the config tells which is due.

use anyhow::{Context, bail, ensure};
use bytes::Bytes;
use channel_config::Shape;
use channel_config::author::{Node, Section};
use channel_config::names::{ENDPOINTS, ORDERER, ORDERER_ADDRESSES};
use fabric_protos::common::OrdererAddresses;

use super::Edit;
use super::endpoints::is_on_host_of;
use crate::config::describe::risks;
use crate::config::describe::words::name;

impl Edit<'_> {
    /// Makes the next step. `identities` has each consenter's signing certificate, by its id.
    pub fn migrate(&mut self, identities: &[(u32, Bytes)]) -> anyhow::Result<()> {
        let in_maintenance = self.config.in_maintenance();
        if self.is_bft() {
            ensure!(in_maintenance, "the channel is of the type BFT already, and no step is left");
            self.draft.set_maintenance(false);
            self.advise(
                "This is step 4 of 4. Then restart the peers, which choose how to pull blocks only as they start.",
            );
            return Ok(());
        }

        // What the third step needs is checked at each, lest the channel be stuck in maintenance for want of it.
        let nodes = self.with_identities(identities)?;
        if !self.config.has_capability("V3_0") {
            self.give_each_organization_endpoints(&nodes);
            self.draft.set_capabilities(&[], &["V3_0"]);
            self.advise("This is step 1 of 4. Once it is in force, run this command again.");
        } else if !in_maintenance {
            self.draft.set_maintenance(true);
            self.advise("This is step 2 of 4. Once it is in force, run this command again.");
        } else {
            self.draft.set_consensus_type(Shape::Bft).list_consenters(&nodes).require_quorum_on_blocks(&nodes);
            self.advise(
                "This is step 3 of 4, and cannot be undone. Each identity must be the one that its node signs with.",
            );
            self.advise(
                "Once it is in force, restart the nodes if they are stock orderers, and run this command again.",
            );
        }
        Ok(())
    }

    fn with_identities(&self, identities: &[(u32, Bytes)]) -> anyhow::Result<Vec<Node>> {
        let (mut nodes, members) = (self.config.nodes(), self.config.members(Section::Orderer));
        for (id, certificate) in identities {
            let node = nodes.iter_mut().find(|node| node.id == *id).context("it is no consenter")?;
            ensure!(node.identity.is_empty(), "the consenter {id} has --identity twice");
            node.identity = certificate.clone();
            // Where organizations share a TLS CA, only the identity tells whose node it is.
            let owners = members.iter().filter(|member| node.msp_id.is_empty() || member.msp.id() == node.msp_id);
            let owned = owners.map(|member| Node { msp_id: member.msp.id().to_owned(), ..node.clone() });
            let judged = owned.map(|node| (risks::faults_of(&node, self.config, &members), node));
            let (faults, best) = judged.min_by_key(|(faults, _)| faults.len()).context("there is no organization")?;
            ensure!(faults.is_empty(), "{}", faults.join("; "));
            *node = best;
        }
        let lacking: Vec<_> = nodes.iter().filter(|it| it.identity.is_empty()).map(|it| name(&it.address())).collect();
        if !lacking.is_empty() {
            bail!("a BFT channel names each node's signing certificate; give --identity for {}", lacking.join(", "));
        }
        for (index, node) in nodes.iter().enumerate() {
            let is_shared = nodes[..index].iter().any(|other| other.identity == node.identity);
            ensure!(!is_shared, "the identity of {} is another node's too", name(&node.address()));
        }
        Ok(nodes)
    }

    /// V3_0 allows no list for the whole channel.
    fn give_each_organization_endpoints(&mut self, nodes: &[Node]) {
        let listed = self.channel_endpoints();
        let endpoint = |node: &Node| {
            let on_host: Vec<_> = listed.iter().filter(|endpoint| is_on_host_of(node, endpoint)).collect();
            let is_alone = nodes.iter().filter(|other| other.host == node.host).count() == 1;
            if let ([only], true) = (&on_host[..], is_alone) { only.to_string() } else { node.address() }
        };
        for member in self.config.members(Section::Orderer).iter().filter(|member| member.endpoints.is_empty()) {
            let mut addresses: Vec<_> = nodes.iter().filter(|it| it.msp_id == member.msp.id()).map(endpoint).collect();
            if addresses.is_empty() {
                addresses.extend(nodes.first().map(endpoint));
            }
            self.draft.set_value(&[ORDERER, member.name], ENDPOINTS, &OrdererAddresses { addresses });
        }
        self.draft.group(&[]).values.remove(ORDERER_ADDRESSES);
    }
}
