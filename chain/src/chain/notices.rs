//! Logs and counts what the replica has to tell, with the names that operators know their nodes by.

use mir::{NodeId, Notice, Reason};

use super::Chain;
use crate::interface::{Counters, KeyId};

impl Chain {
    fn name(&self, node: NodeId) -> String {
        let consenter = self.era.as_ref().and_then(|era| era.config().consenters().get(node.index()));
        consenter.map(|it| format!("{} ({}:{})", it.id, it.host, it.port)).unwrap_or_default()
    }

    /// A consenter's name, or else the start of the key's hash.
    pub(super) fn name_of_key(&self, key: KeyId) -> String {
        match self.era.as_ref().and_then(|era| era.node(key)) {
            Some(node) => self.name(node),
            None => key.0.iter().take(4).map(|byte| format!("{byte:02x}")).collect(),
        }
    }

    pub(super) fn on_notice(&mut self, notice: Notice) {
        if let Some(era) = &self.era {
            self.diary.note(self.now, &notice, era.config().consenters());
        }
        match notice {
            Notice::Blamed { node, reason } => {
                tracing::warn!(node = self.name(node), reason = reason.label(), "Holds a node at fault: {reason}");
            }
            Notice::Suspected { wish, reason, .. } if reason.is_load() => {
                tracing::info!(%wish, reason = reason.label(), "Asks for another epoch: {reason}");
            }
            Notice::Suspected { wish, node, reason } => {
                self.counters.suspicions.add(reason);
                let node = node.map(|node| self.name(node));
                tracing::warn!(%wish, node, reason = reason.label(), "Asks for another epoch: {reason}");
            }
            Notice::Left { target, reason } => {
                tracing::info!(epoch = %target, reason = reason.label(), "Changing epoch: {reason}");
            }
            Notice::Entered { epoch, leaders, reason } => {
                self.counters.epoch_changes.add(reason);
                let leaders = leaders.into_iter().map(|leader| self.name(leader)).collect::<Vec<_>>().join(", ");
                if reason == Reason::Planned {
                    // These come many times a second while a node is out and the load is high.
                    self.counters.gracious_epoch_changes += 1;
                    tracing::debug!(%epoch, leaders, reason = reason.label(), "Entered an epoch: {reason}");
                } else {
                    let Counters { resizes, ungracious_epoch_changes, .. } = &mut self.counters;
                    *if reason.is_load() { resizes } else { ungracious_epoch_changes } += 1;
                    tracing::info!(%epoch, leaders, reason = reason.label(), "Entered an epoch: {reason}");
                }
            }
            Notice::Removed { node, reason } => {
                self.counters.removals.add(reason);
                tracing::warn!(node = self.name(node), reason = reason.label(), "A node has lost the lead: {reason}");
            }
            Notice::Readmitted { node } => tracing::info!(node = self.name(node), "A node leads again"),
        }
    }
}
