//! Adding, removing and replacing a consenter.

use anyhow::{Context, bail, ensure};
use channel_config::Shape;
use channel_config::author::{Node, Section};
use channel_config::names::ORDERER;

use super::{Edit, OldEndpoint};
use crate::config::describe::risks;
use crate::config::describe::words::name;

impl Edit<'_> {
    /// The consenter with this id or address.
    pub fn consenter(&self, wanted: &str) -> anyhow::Result<Node> {
        let nodes = self.config.nodes();
        let is_meant = |node: &&Node| node.id.to_string() == wanted || node.address().eq_ignore_ascii_case(wanted);
        match nodes.iter().filter(is_meant).collect::<Vec<_>>()[..] {
            [node] => Ok(node.clone()),
            [] => {
                let known: Vec<_> =
                    nodes.iter().map(|node| format!("{} at {}", node.id, name(&node.address()))).collect();
                bail!("the channel has no consenter {}; it has {}", name(wanted), known.join(", "))
            }
            _ => bail!("several consenters have the address {}; give the id", name(wanted)),
        }
    }

    /// An id of 0 stands for the next free one.
    pub fn add_consenter(&mut self, mut node: Node) -> anyhow::Result<()> {
        let mut nodes = self.config.nodes();
        ensure!(node.id == 0 || self.is_bft(), "an etcdraft channel records no ids; leave out --id");
        if node.id == 0 {
            let highest = nodes.iter().map(|node| node.id).max().unwrap_or(0);
            node.id = highest.checked_add(1).context("no id is left above the highest; give --id")?;
        }
        self.check_newcomer(&node, &nodes)?;
        self.move_endpoint(None, Some((&node.msp_id, &node.client_endpoint())))?;
        nodes.push(node.clone());
        self.advise(
            "Start the node, and join it with the newest config block. Until it has caught up, it counts as faulty.",
        );
        self.set_consenters(&nodes, None, Some(&node))
    }

    pub fn remove_consenter(&mut self, old: &Node, endpoint: &OldEndpoint) -> anyhow::Result<()> {
        let mut nodes = self.config.nodes();
        nodes.retain(|node| node.id != old.id);
        ensure!(!nodes.is_empty(), "a channel cannot lose its last consenter");
        if let Some(endpoint) = self.endpoint_of(old, endpoint)? {
            self.move_endpoint(Some((&old.msp_id, &endpoint)), None)?;
        }
        self.advise(
            "Keep the node running until it has handed over its transactions: until mir_pending_requests is 0.",
        );
        self.advise_on_idle_organization(old, &nodes);
        self.set_consenters(&nodes, Some(old), None)
    }

    /// `new` takes the id and the place of `old`.
    pub fn replace_consenter(&mut self, old: &Node, new: Node, endpoint: &OldEndpoint) -> anyhow::Result<()> {
        let mut nodes = self.config.nodes();
        let place = nodes.iter().position(|node| node.id == old.id).context("it is no consenter")?;
        nodes.remove(place);
        self.check_newcomer(&new, &nodes)?;
        if new.endpoint.is_some() || new.address() != old.address() || new.msp_id != old.msp_id {
            self.follow_with_endpoint(old, &new, endpoint)?;
        }
        nodes.insert(place, new.clone());
        self.advise(
            "Put any new keys in the node's folders just before the update is submitted; on a stock orderer, after it.",
        );
        self.advise_on_idle_organization(old, &nodes);
        self.set_consenters(&nodes, Some(old), Some(&new))
    }

    fn set_consenters(&mut self, nodes: &[Node], old: Option<&Node>, new: Option<&Node>) -> anyhow::Result<()> {
        self.draft.list_consenters(nodes);
        if self.is_bft() {
            self.draft.require_quorum_on_blocks(nodes);
            return Ok(());
        }
        self.adjust_block_validation(nodes, old, new)
    }

    /// The channel would take most of these mistakes, and run with one node less.
    fn check_newcomer(&self, node: &Node, others: &[Node]) -> anyhow::Result<()> {
        let address = node.address();
        let is_taken = others.iter().any(|other| other.address().eq_ignore_ascii_case(&address));
        ensure!(!is_taken, "{address} is a consenter already; `consenter replace` changes it");
        ensure!(!self.is_bft() || !node.identity.is_empty(), "a consenter of a BFT channel needs --identity");

        let config = self.so_far()?;
        let members = config.members(Section::Orderer);
        ensure!(
            node.msp_id.is_empty() || members.iter().any(|member| member.msp.id() == node.msp_id),
            "{} is not in the {ORDERER} group; add it with --org-dir, or with `config add-org`",
            name(&node.msp_id)
        );
        let faults = risks::faults_of(node, &config, &members);
        ensure!(faults.is_empty(), "{}", faults.join("; "));
        Ok(())
    }

    fn advise_on_idle_organization(&mut self, leaver: &Node, stayers: &[Node]) {
        if !leaver.msp_id.is_empty() && stayers.iter().all(|node| node.msp_id != leaver.msp_id) {
            let id = name(&leaver.msp_id);
            self.advise(format_args!(
                "After that, `config remove-org {id}` removes its organization and its endpoint."
            ));
        }
    }

    pub(super) fn is_bft(&self) -> bool {
        self.config.shape() == Shape::Bft
    }
}
