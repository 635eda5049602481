//! Who checks a batch. Holding the body (LTO) and verifying its signatures (SVS) are one duty.
//!
//! Safety needs only that R nodes check, not which. So a slow, silent or lying checker costs a short wait.

use std::collections::BTreeMap;
use std::time::Duration;

use mir::{Claim, Committee, Digest, Kind, NodeId, Proposal, Reason, Replica, Time};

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
    /// Zero for a designated checker. The stand-ins come in waves of R.
    wave: u32,
    started: bool,
}

#[derive(Default)]
pub(crate) struct Duties {
    open: BTreeMap<Claim, Duty>,
    /// Finished checks, by the batch's digest, with whether it is valid.
    pub verdicts: Vec<(Digest, bool)>,
    /// When this node last had a check of its own to do.
    busy_at: Time,
    wake_at: Option<Time>,
}

impl Duty {
    /// Under load every checker is late, and standing in would only add to the load. So the wait begins when this
    /// node has done its own checks. But all waves must have had their turn before the epoch is suspected.
    fn starts_at(&self, busy_at: Time, delay: Duration, epoch_timeout: Duration) -> Time {
        let earlier_waves = self.wave.saturating_sub(1);
        let latest = self.since + epoch_timeout * (3 + earlier_waves) / 8;
        let usual = self.since.max(busy_at) + delay * (2 + earlier_waves) / 2;
        usual.min(latest)
    }
}

impl Duties {
    pub fn deadline(&self) -> Option<Time> {
        self.wake_at
    }

    /// While no replica runs, nothing falls due.
    pub fn pause(&mut self) {
        self.wake_at = None;
    }
}

impl<P: Peer> Lto<P> {
    /// Takes on a proposal. A designated checker votes once it has checked; any other node votes at once.
    pub fn proposed(&mut self, replica: &mut Replica, proposal: Proposal) {
        self.note_batch(&proposal.summary);
        let committee = replica.params().committee;
        let is_me = |node: NodeId| self.committee[node.index()] == self.me;
        let rank = line_of_duty(committee, &replica.config().leaders, proposal.leader).position(is_me).unwrap_or(0);
        let all_check = self.options.check_all || proposal.summary.kind() == Kind::Config;
        // With a lone leader there are cores to spare, and a vote that says "checked" spares a wait for any one node.
        let is_at_hand = replica.config().is_lone() && self.pool.has_all(proposal.summary.ids());
        let wave = if all_check || is_at_hand { 0 } else { (rank / committee.holders()) as u32 };
        if wave > 0 {
            replica.vote(proposal.claim, false);
            self.keep_early(replica, &proposal);
        }
        self.duties.open.insert(proposal.claim, Duty { proposal, since: self.now, wave, started: false });
    }

    /// Under load few requests come as copies. A fetch that waited for the delivery would leave the leader's link idle
    /// meanwhile, and hold up this node's readers afterwards.
    fn keep_early(&mut self, replica: &Replica, proposal: &Proposal) {
        let lacks_it = replica.is_loaded() && !replica.config().is_lone() && !self.habits.gateways_call_here();
        if self.options.keep_all && lacks_it && !self.is_distrusted(self.committee[proposal.leader.index()]) {
            self.keep(&proposal.summary, [proposal.leader].into_iter());
        }
    }

    pub(crate) fn do_duties(&mut self, replica: &mut Replica) {
        if self.duties.open.values().any(|duty| duty.wave == 0) {
            self.duties.busy_at = self.now;
        }
        self.give_verdicts(replica);
        let needless = |claim: &Claim, duty: &Duty| duty.wave > 0 && replica.is_prepared(claim);
        self.duties.open.retain(|claim, duty| replica.is_open(claim) && !needless(claim, duty));
        let open = &self.duties.open;
        self.bodies.end_checks(|digest| !open.keys().any(|claim| claim.digest == digest));

        self.duties.wake_at = None;
        let yardstick = self.yardstick();
        let delay = (2 * yardstick.round_trip).max(self.options.stand_in_timeout);
        let (mut bytes, mut starting) = (0, Vec::new());
        for duty in self.duties.open.values_mut() {
            // A checker that is always just in time would otherwise cost its leader the lead.
            let is_at_hand = || replica.config().is_lone() && self.pool.has_all(duty.proposal.summary.ids());
            let at = if duty.wave == 0 || duty.started || is_at_hand() || replica.needs_help(duty.proposal.leader) {
                duty.since
            } else {
                duty.starts_at(self.duties.busy_at, delay, replica.timeout())
                    + yardstick.transfer(duty.proposal.summary.size())
            };
            if at > self.now {
                self.duties.wake_at = Some(self.duties.wake_at.map_or(at, |earliest| earliest.min(at)));
                continue;
            }
            if !duty.started && bytes <= CHECKING_BYTES {
                duty.started = true;
                self.counters.stand_ins += u64::from(duty.wave > 0);
                starting.push(duty.proposal.clone());
            }
            bytes += duty.proposal.summary.size();
        }
        for Proposal { claim, leader, summary } in starting {
            let sources = self.sources([leader].into_iter().chain(replica.checkers(&claim)));
            self.rebuild(summary, Purpose::Check, sources, !replica.needs_help(leader));
        }
    }

    fn give_verdicts(&mut self, replica: &mut Replica) {
        for (digest, valid) in std::mem::take(&mut self.duties.verdicts) {
            for (claim, duty) in self.duties.open.extract_if(.., |claim, _| claim.digest == digest) {
                if valid {
                    replica.vote(claim, true);
                } else {
                    replica.blame(duty.proposal.leader, Reason::InvalidBatch);
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stand_in_waits_while_it_is_busy_itself_but_not_until_the_epoch_times_out() {
        let claim = Claim { slot: mir::Slot(0), epoch: mir::Epoch(0), digest: [0; 32] };
        let proposal = Proposal { claim, leader: NodeId(0), summary: mir::Summary::empty() };
        let (duty, ms) = (Duty { proposal, since: Time::ZERO, wave: 1, started: false }, Duration::from_millis);
        assert_eq!([0, 300, 5000].map(|busy| duty.starts_at(ms(busy), ms(250), ms(2000))), [250, 550, 750].map(ms));
    }

    #[test]
    fn a_removed_leader_is_no_designated_checker() {
        let nodes = |ids: &[u16]| ids.iter().copied().map(NodeId).collect::<Vec<_>>();
        let checkers = |leaders: &[u16]| designated_checkers(Committee::new(7).unwrap(), &nodes(leaders), NodeId(5));
        assert_eq!(checkers(&[0, 1, 2, 3, 4, 5, 6]), nodes(&[5, 6, 0]));
        assert_eq!(checkers(&[1, 2, 3, 4, 5]), nodes(&[5, 1, 2]));
        assert_eq!(checkers(&[5]), nodes(&[5, 6, 0]));
    }
}
