//! Drops what no later step can depend on, so that states with the same future count as one.

use super::state::{BYZANTINE, Config, Message, Node, State};
use super::{Seals, Weakness};
use crate::QUORUM;

impl Seals {
    pub(super) fn tidy(&self, state: &mut State) {
        let spent: Vec<_> = state.messages().filter(|&message| self.is_spent(state, message)).collect();
        state.nodes.iter_mut().for_each(|node| node.sent.retain(|message| !spent.contains(message)));
        // Of an epoch that all have left, only the certificates matter.
        let oldest = state.nodes.iter().map(|node| node.epoch).min().unwrap_or_default();
        state.facts.configs[..usize::from(oldest)].fill(Some(Config::default()));
        self.forget_old_certificates(state);
    }

    /// They are for EPOCH-CHANGEs and justifications, and the last epoch has no successor.
    fn forget_old_certificates(&self, state: &mut State) {
        let last = self.epochs - 1;
        if !self.has(Weakness::BuildsOnOldCertificate) {
            let held = state.nodes.iter_mut().filter(|node| node.epoch == last).flat_map(|node| &mut node.certificates);
            held.for_each(|certificate| *certificate = certificate.filter(|claim| claim.epoch == last));
        }
    }

    /// Whether what it could bring about has happened already, or never can.
    fn is_spent(&self, state: &State, message: Message) -> bool {
        let facts = &state.facts;
        let (epoch, needed, has_served) = match message {
            Message::Commit(slot, claim) => (Some(claim.epoch), QUORUM, facts.is_decided(slot, claim.batch)),
            Message::EarlyShare(form, block) => (form, self.signers_needed(), facts.has_decided(block)),
            Message::EpochChange(epoch, _) | Message::GraciousEcho(epoch) => {
                return facts.config(epoch).is_some();
            }
        };
        let may_count = |node: &&Node| epoch.is_none_or(|epoch| node.epoch <= epoch) || node.sent.contains(&message);
        has_served || BYZANTINE + state.nodes.iter().filter(may_count).count() < needed
    }
}
