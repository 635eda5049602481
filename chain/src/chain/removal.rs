//! A consenter that leaves may take the last copy of a body with it. So before a config that removes one is sealed,
//! R of the nodes that stay must hold every body. They fetch while the update waits its turn, and not while the
//! channel waits for them.

use super::Chain;
use crate::era::{removes_a_consenter, stays};
use crate::rules::Admitted;

/// Updates that remove a consenter, each with the height below which this node must hold all bodies first.
#[derive(Default)]
pub(super) struct Removals(Vec<(u64, mir::Request)>);

impl Chain {
    /// Keeps an update from the replica for now, and has the other nodes prepare for it too.
    pub(super) fn hold_removal(&mut self, update: &Admitted, is_own: bool) {
        if self.removals.0.iter().all(|(_, held)| held.id != update.id()) {
            self.removals.0.push((self.pipeline.height(), update.request));
            self.backfill.look_soon(self.now);
            if is_own {
                self.lto.offer_to_all(vec![update.id()]);
            }
        }
    }

    pub(super) fn release_removals(&mut self) {
        let Some(replica) = &mut self.replica else { return };
        let is_ready = |(height, _): &mut (u64, mir::Request)| self.backfill.whole_below() >= *height;
        for (_, request) in self.removals.0.extract_if(.., is_ready).filter(|(_, it)| !self.seen.contains(&it.id)) {
            replica.add_request(request);
        }
    }

    /// Whether a removal needs this node to fetch every body, whatever `Mir.Backfill` says.
    pub(super) fn removal_needs_bodies(&self) -> bool {
        !self.removals.0.is_empty() || self.removal_waits()
    }

    /// Whether this node must not yet sign the newest block, which removes a consenter.
    pub(super) fn removal_waits(&self) -> bool {
        let (Some(era), Some(block)) = (&self.era, self.pipeline.unsealed.back()) else { return false };
        let Some((_, next)) = block.config.as_ref().filter(|_| !block.is_signed()) else { return false };
        let (old, new) = (era.config(), next.config());
        // The first correct node to sign holds everything. So do the others, until R that stay have signed.
        let staying_signers =
            block.seal.signers().into_iter().filter(|node| stays(&old.consenters()[node.index()], new)).count();
        let is_covered = era.committee().is_some_and(|committee| staying_signers >= committee.holders());
        removes_a_consenter(old, new) && self.backfill.whole_below() < block.seal.id.number && !is_covered
    }
}
