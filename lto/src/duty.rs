//! Who checks a batch. Holding the body (LTO) and verifying its signatures (SVS) are one duty.
//!
//! Safety needs only that R nodes check, not which. So a slow, silent or lying checker costs a short wait.

use std::collections::BTreeMap;

use mir::{Claim, Committee, Digest, Kind, NodeId, Proposal, Replica, Samples, Time, transfer_time};

use crate::assembly::Purpose;
use crate::{Lto, Peer};

/// The most bytes of batches being checked at once, not counting the earliest.
const CHECKING_BYTES: u64 = 64 << 20;

/// The order in which nodes take on a leader's batch: itself, then its successors. Those that do not lead come
/// last, since they may be dead.
fn line_of_duty(committee: Committee, leaders: &[NodeId], leader: NodeId) -> impl Iterator<Item = NodeId> {
    let leads = move |node: &NodeId| leaders.len() == committee.size() || leaders.contains(node);
    let ring = committee.ring_from(leader);
    ring.clone().filter(leads).chain(ring.filter(move |node| !leads(node)))
}

/// The nodes that check a leader's batch at once, the leader first.
pub fn designated_checkers(committee: Committee, leaders: &[NodeId], leader: NodeId) -> Vec<NodeId> {
    line_of_duty(committee, leaders, leader).take(committee.holders()).collect()
}

struct Duty {
    proposal: Proposal,
    since: Time,
    /// `None` for a designated checker.
    stands_in_at: Option<Time>,
    started: bool,
}

#[derive(Default)]
pub(crate) struct Duties {
    open: BTreeMap<Claim, Duty>,
    /// Finished checks, by the batch's digest, with whether it is valid.
    pub verdicts: Vec<(Digest, bool)>,
    /// How long this node's own checks take: the measure of what to expect of the others.
    pub durations: Samples,
    wake_at: Option<Time>,
}

impl Duties {
    pub fn deadline(&self) -> Option<Time> {
        self.wake_at
    }
}

impl<P: Peer> Lto<P> {
    /// Takes on a proposal. A designated checker votes once it has checked; any other node votes at once.
    pub fn proposed(&mut self, replica: &mut Replica, proposal: Proposal) {
        self.note_proposed(proposal.summary.ids());
        let committee = replica.params().committee;
        let is_me = |node: NodeId| self.committee[node.index()] == self.me;
        let rank = line_of_duty(committee, &replica.config().leaders, proposal.leader).position(is_me).unwrap_or(0);
        let wave = (rank / committee.holders()) as u32;
        let designated = wave == 0 || self.options.check_all || proposal.summary.kind() == Kind::Config;
        let stands_in_at = (!designated).then(|| {
            // All waves must have had their turn before the epoch is suspected.
            let longest = (replica.params().epoch_timeout / 3).max(self.options.stand_in_timeout);
            let delay = (4 * self.duties.durations.median()).clamp(self.options.stand_in_timeout, longest);
            self.now + delay + delay * (wave - 1) / 2 + transfer_time(proposal.summary.size())
        });
        if !designated {
            replica.vote(proposal.claim, false);
        }
        self.duties.open.insert(proposal.claim, Duty { proposal, since: self.now, stands_in_at, started: false });
    }

    pub(crate) fn do_duties(&mut self, replica: &mut Replica) {
        self.give_verdicts(replica);
        let needless = |claim: &Claim, duty: &Duty| duty.stands_in_at.is_some() && replica.is_prepared(claim);
        self.duties.open.retain(|claim, duty| replica.is_open(claim) && !needless(claim, duty));
        let open = &self.duties.open;
        self.bodies.end_checks(|digest| !open.keys().any(|claim| claim.digest == digest));

        self.duties.wake_at = None;
        let (mut bytes, mut starting) = (0, Vec::new());
        for duty in self.duties.open.values_mut() {
            if let Some(at) = duty.stands_in_at.filter(|&at| at > self.now) {
                self.duties.wake_at = Some(self.duties.wake_at.map_or(at, |earliest| earliest.min(at)));
                continue;
            }
            if !duty.started && bytes <= CHECKING_BYTES {
                duty.started = true;
                self.counters.stand_ins += u64::from(duty.stands_in_at.is_some());
                starting.push(duty.proposal.clone());
            }
            bytes += duty.proposal.summary.size();
        }
        for Proposal { claim, leader, summary } in starting {
            let sources = self.sources([leader].into_iter().chain(replica.checkers(&claim)));
            self.rebuild(summary, Purpose::Check, sources);
        }
    }

    fn give_verdicts(&mut self, replica: &mut Replica) {
        for (digest, valid) in std::mem::take(&mut self.duties.verdicts) {
            for (claim, duty) in self.duties.open.extract_if(.., |claim, _| claim.digest == digest) {
                if valid {
                    replica.vote(claim, true);
                } else {
                    replica.blame(duty.proposal.leader);
                }
                if duty.stands_in_at.is_none() {
                    self.duties.durations.add(self.now.saturating_sub(duty.since));
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_removed_leader_is_no_designated_checker() {
        let nodes = |ids: &[u16]| ids.iter().copied().map(NodeId).collect::<Vec<_>>();
        let checkers = |leaders: &[u16]| designated_checkers(Committee::new(7).unwrap(), &nodes(leaders), NodeId(5));
        assert_eq!(checkers(&[0, 1, 2, 3, 4, 5, 6]), nodes(&[5, 6, 0]));
        assert_eq!(checkers(&[1, 2, 3, 4, 5]), nodes(&[5, 1, 2]));
        assert_eq!(checkers(&[5]), nodes(&[5, 6, 0]));
    }
}
