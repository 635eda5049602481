//! What an operator sees of a channel at a glance. It is put together only when someone asks.

use std::time::Duration;

use chain::{NodeOverview, Overview};
use fabric_protos::block::header_hash;
use ledger::Reader;
use serde::Serialize;
use tokio::sync::oneshot;
use tokio::time::timeout;

use super::{Channel, Input};
use crate::cluster::{LinkState, Links};

/// A driver that takes longer is too busy to be asked.
const PATIENCE: Duration = Duration::from_secs(2);

/// The chain's view, and the link to each of its nodes, in the same order.
pub struct Glance {
    pub chain: Overview,
    links: Vec<LinkState>,
}

/// One consenter, as this node sees it.
#[derive(Debug, Serialize)]
pub struct NodeRow {
    pub id: u32,
    address: String,
    is_self: bool,
    leads: bool,
    height: Option<u64>,
    pub state: NodeState,
    /// Whatever is amiss with it.
    why: Vec<String>,
}

/// The worst first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum NodeState {
    Unreachable,
    Estranged,
    Lags,
    Abstains,
    Up,
}

#[derive(Debug, Serialize)]
pub struct BlockRow {
    pub number: u64,
    transactions: usize,
    /// `None` while this node lacks the body.
    bytes: Option<usize>,
    is_config: bool,
    hash: String,
}

impl Glance {
    pub(super) fn of(chain: Overview, links: &Links) -> Self {
        Self { links: chain.nodes.iter().map(|node| links.state(node.key)).collect(), chain }
    }

    pub fn nodes(&self) -> Vec<NodeRow> {
        self.chain.nodes.iter().zip(&self.links).map(|(node, link)| row(node, link)).collect()
    }
}

fn row(node: &NodeOverview, link: &LinkState) -> NodeRow {
    let silence = node.is_silent.then(|| match node.heard {
        Some(ago) => format!("nothing has been heard from it for {} s", ago.as_secs()),
        None => "nothing has been heard from it yet".to_owned(),
    });
    let no_link = (!node.is_self && !link.is_open).then(|| "there is no link to it".to_owned());
    let is_unreachable = silence.is_some() || no_link.is_some();
    // What an unreachable node last said of itself is stale.
    let (state, mut why) = if is_unreachable {
        (NodeState::Unreachable, Vec::from_iter(silence.or(no_link.filter(|_| link.failure.is_none()))))
    } else if node.is_on_another_chain {
        (NodeState::Estranged, vec!["it has another chain of the same height".to_owned()])
    } else if let Some(blocks) = node.lag {
        (NodeState::Lags, vec![format!("it is {blocks} block{} behind", if blocks == 1 { "" } else { "s" })])
    } else if let Some(reason) = node.abstains {
        (NodeState::Abstains, vec![reason.to_owned()])
    } else {
        (NodeState::Up, Vec::new())
    };
    why.splice(..0, link.failure.clone());
    why.extend(node.lost_lead.map(|reason| format!("it lost the lead ({})", reason.label())));
    let NodeOverview { id, is_self, leads, height, .. } = *node;
    NodeRow { id, address: node.address.clone(), is_self, leads, height, state, why }
}

impl Channel {
    /// `None` if the chain is down, or too busy.
    pub async fn glance(&self) -> Option<Glance> {
        let (reply, glance) = oneshot::channel();
        self.send(Input::Glance(reply));
        timeout(PATIENCE, glance).await.ok()?.ok()
    }

    /// Those of the newest `count` blocks that can be read, the newest first. It blocks.
    pub fn recent_blocks(&self, count: usize) -> Vec<BlockRow> {
        let read =
            |ledger: &Reader| (0..ledger.height()).rev().take(count).filter_map(|it| block(ledger, it)).collect();
        self.store.read(read).unwrap_or_default()
    }
}

fn block(ledger: &Reader, number: u64) -> Option<BlockRow> {
    let sealed = ledger.sealed(number).ok()??;
    let bytes = ledger.body_size(sealed.header.data_hash[..].try_into().ok()?).ok()?;
    let hash = hex::encode(header_hash(&sealed.header));
    Some(BlockRow { number, transactions: sealed.ids.len(), bytes, is_config: sealed.is_config, hash })
}

#[cfg(test)]
mod tests {
    use chain::{KeyId, Reason};

    use super::*;

    fn healthy() -> NodeOverview {
        NodeOverview {
            key: KeyId([0; 32]),
            id: 2,
            address: "two:7050".into(),
            is_self: false,
            leads: false,
            height: Some(7),
            heard: Some(Duration::from_secs(12)),
            is_silent: false,
            is_on_another_chain: false,
            lag: None,
            abstains: None,
            lost_lead: None,
        }
    }

    fn shown(node: NodeOverview, is_open: bool, failure: Option<&str>) -> (NodeState, String) {
        let row = row(&node, &LinkState { is_open, failure: failure.map(Into::into) });
        (row.state, row.why.join("; "))
    }

    #[test]
    fn a_node_shows_its_worst_state_and_why() {
        use NodeState::*;
        assert_eq!(shown(healthy(), true, None), (Up, "".into()));
        assert_eq!(shown(NodeOverview { is_self: true, ..healthy() }, false, None), (Up, "".into()));
        let behind = NodeOverview { lag: Some(5), abstains: Some("it is wiped"), ..healthy() };
        assert_eq!(shown(behind.clone(), true, None), (Lags, "it is 5 blocks behind".into()));
        assert_eq!(shown(behind, false, Some("refused")), (Unreachable, "refused".into()));
        let frozen = NodeOverview { is_silent: true, lost_lead: Some(Reason::Silent), ..healthy() };
        let why = "nothing has been heard from it for 12 s; it lost the lead (silent)";
        assert_eq!(shown(frozen, true, None), (Unreachable, why.into()));
    }

    #[test]
    fn a_node_that_can_dial_but_not_be_dialed_is_up_and_its_fault_is_shown() {
        assert_eq!(shown(healthy(), true, Some("no route")), (NodeState::Up, "no route".into()));
    }
}
