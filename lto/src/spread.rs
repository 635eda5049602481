//! Sending the requests of this node's clients to the nodes that will store them, which spares those a fetch.
//!
//! That moves a request's traffic from its leader's link to this node's. On full links the channel is as fast as its
//! busiest node, so there it is done by those who send less than their part, for the leaders with the longest queues.

use std::collections::BTreeMap;

use mir::{Kind, NodeId, Replica, RequestId};

use crate::duty::designated_checkers;
use crate::forward::by_leader;
use crate::message::Message;
use crate::pool::Entry;
use crate::{Lto, Peer};

/// How far over its part a node may go while links are not full. It is about a second of a slow link.
const TOLERATED_BYTES: i64 = 2 << 20;
/// A node's part of a batch counts before it is fetched, and a few rounds of that must not be forgotten. A longer past
/// says nothing of the queues that there are now.
const MOST_SPARE_BYTES: i64 = 8 << 20;
/// A burst stays on a slow link for seconds, and must be remembered until the others have sent as much.
const MOST_EXCESS_BYTES: i64 = 16 << 20;
/// Under a lone leader, so many backlogs of a node's requests may be under way. That keeps a slow link busy until the
/// epoch has widened, and no longer.
const BACKLOGS_UNDER_WAY: u64 = 2;

/// How many bytes of envelopes this node has sent beyond an even part; negative if fewer.
#[derive(Default)]
pub(crate) struct Excess(i64);

impl Excess {
    /// A batch of this size is proposed, and must reach this many of all nodes.
    pub fn note_batch(&mut self, bytes: u64, recipients: usize, nodes: usize) {
        let part = bytes.saturating_mul(recipients as u64) / nodes.max(1) as u64;
        self.0 = self.0.saturating_sub_unsigned(part).max(-MOST_SPARE_BYTES);
    }

    pub fn note_sent(&mut self, bytes: usize) {
        self.0 = self.0.saturating_add_unsigned(bytes as u64).min(MOST_EXCESS_BYTES);
    }

    fn room_up_to(&self, limit: i64) -> u64 {
        u64::try_from(limit - self.0).unwrap_or(0)
    }
}

impl<P: Peer> Lto<P> {
    /// Sends as many of these requests as there is room for. Their leaders get them in any case.
    pub(crate) fn spread(&mut self, replica: &Replica, mut ids: Vec<RequestId>) {
        let mut room = self.room_to_spread(replica);
        let is_own = |entry: &Entry<P>| entry.from.is_none() && entry.request.kind == Kind::Ordinary;
        ids.retain(|id| room > 0 && !self.is_large(id) && self.pool.get(id).is_some_and(is_own));
        let mut parcels = BTreeMap::<P, Vec<RequestId>>::new();
        for (leader, ids) in self.worth_relieving(replica, by_leader(replica, ids)) {
            let recipients = self.recipients(replica, leader);
            for id in ids {
                let Some(entry) = self.pool.get_mut(&id).filter(|entry| room > 0 && !entry.is_spread) else { continue };
                entry.is_spread = true;
                // One that was sent it as an earlier leader has it still.
                for &peer in recipients.iter().filter(|&&peer| entry.sent_at(peer).is_none()) {
                    room = room.saturating_sub(entry.request.size);
                    parcels.entry(peer).or_default().push(id);
                }
            }
        }
        for (peer, ids) in parcels {
            self.habits.note_sent(peer, ids.len());
            // Under a lone leader every node validates them, to check its batches at once and to time it by them.
            if is_term(replica) {
                self.forward(peer, &ids);
            } else {
                self.send_envelopes(peer, &ids, |ids, envelopes| Message::Copies { ids, envelopes });
            }
        }
    }

    /// In bytes, to all nodes together.
    fn room_to_spread(&self, replica: &Replica) -> u64 {
        if !is_term(replica) {
            // While links are not full, a copy saves time, and only a node that is far over its part does without.
            self.excess.room_up_to(if has_full_links(replica) { 0 } else { TOLERATED_BYTES })
        } else if replica.has_backlog() || replica.has_jam() {
            0
        } else {
            replica.params().backlog_bytes().saturating_mul(BACKLOGS_UNDER_WAY).saturating_sub(self.pool.sent_bytes())
        }
    }

    /// Those of these leaders whose requests to spread, the most pressing first.
    fn worth_relieving<T>(&self, replica: &Replica, mut groups: BTreeMap<NodeId, T>) -> Vec<(NodeId, T)> {
        if groups.is_empty() || is_term(replica) || !has_full_links(replica) {
            return groups.into_iter().collect();
        }
        let mut others: Vec<_> = replica.params().committee.nodes().zip(&self.committee).collect();
        let leads = |node: &NodeId| replica.config().leaders.contains(node) && !replica.is_silent(*node);
        others.retain(|(node, peer)| **peer != self.me && leads(node));
        others.sort_by_key(|(_, peer)| std::cmp::Reverse(self.gauge.present_round_trip(self.now, **peer)));
        others.truncate(others.len().div_ceil(2));
        others.into_iter().filter_map(|(leader, _)| groups.remove_entry(&leader)).collect()
    }

    fn recipients(&self, replica: &Replica, leader: NodeId) -> Vec<P> {
        let committee = replica.params().committee;
        let checkers = designated_checkers(committee, &replica.config().leaders, leader);
        let has_use = |&(node, peer): &(NodeId, &P)| {
            // Among several leaders, a checker fetches from the leader: its vote must not hang on a third node.
            let stores = if checkers.contains(&node) { is_term(replica) } else { self.keepers.contains(peer) };
            stores && node != leader && *peer != self.me
        };
        committee.nodes().zip(&self.committee).filter(has_use).map(|(_, &peer)| peer).collect()
    }
}

fn is_term(replica: &Replica) -> bool {
    replica.config().is_lone() && replica.config().ephemeral
}

/// They run dry while the leaders wait for a rotation.
fn has_full_links(replica: &Replica) -> bool {
    replica.is_loaded() && !replica.awaits_rotation()
}
