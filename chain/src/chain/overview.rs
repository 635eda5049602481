//! The other nodes and the recent past, for an operator's eyes. Nothing here affects what the chain does.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::time::Duration;

use channel_config::Consenter;
use mir::{NodeId, Notice, Reason, Time};

use super::Chain;
use crate::era::own_key;
use crate::interface::{KeyId, Report};

const EPOCH_CHANGES_KEPT: usize = 12;
const WRITES_KEPT: usize = 256;
/// Under load every node is a few blocks from every other. One lags if it lacks a block that is this old.
const LAG_TIME: Duration = Duration::from_secs(2);
/// This node cannot tell the age of blocks that it lacks, so it also lags if they are more than can be under way.
const LAG_BLOCKS: u64 = 256;

#[derive(Clone, Debug)]
pub struct Overview {
    /// The consenters, in the config's order.
    pub nodes: Vec<NodeOverview>,
    /// The newest first, each with its age.
    pub epoch_changes: Vec<(Duration, EpochChange)>,
    /// The same for the writes of blocks to this node's ledger.
    pub writes: Vec<(Duration, Range<u64>)>,
}

/// Whatever another node says of itself may be a lie.
#[derive(Clone, Debug)]
pub struct NodeOverview {
    pub key: KeyId,
    pub id: u32,
    pub address: String,
    pub is_self: bool,
    pub leads: bool,
    pub height: Option<u64>,
    /// The age of its last heartbeat.
    pub heard: Option<Duration>,
    pub is_silent: bool,
    pub is_on_another_chain: bool,
    /// By how many blocks it lags, if it does.
    pub lag: Option<u64>,
    /// Why it casts no votes, if it does not.
    pub abstains: Option<&'static str>,
    /// Why it lost the lead, until it leads again.
    pub lost_lead: Option<Reason>,
}

/// Nodes are named by their consenter ids.
#[derive(Clone, Debug)]
pub struct EpochChange {
    pub epoch: u64,
    pub leaders: Vec<u32>,
    pub reason: Reason,
    /// The leaders that it dropped.
    pub removed: Vec<(u32, Reason)>,
    /// How many planned changes in a row this is the last of. They would crowd out all others.
    pub count: u64,
}

/// What has happened since the chain was opened, the newest first.
#[derive(Default)]
pub(super) struct Diary {
    epoch_changes: VecDeque<(Time, EpochChange)>,
    writes: VecDeque<(Time, Range<u64>)>,
    lost_lead: BTreeMap<NodeId, Reason>,
}

impl Diary {
    /// Nodes are numbered anew in each era, and all lead at first.
    pub fn leave_era(&mut self) {
        self.lost_lead.clear();
    }

    pub fn note_write(&mut self, now: Time, blocks: Range<u64>) {
        self.writes.truncate(WRITES_KEPT - 1);
        self.writes.push_front((now, blocks));
    }

    /// `consenters` are the era's.
    pub fn note(&mut self, now: Time, notice: &Notice, consenters: &[Consenter]) {
        let id = |node: &NodeId| consenters.get(node.index()).map_or(0, |consenter| consenter.id);
        match notice {
            Notice::Entered { epoch, leaders, reason } => {
                self.lost_lead.retain(|node, _| !leaders.contains(node));
                let is_routine = |(_, last): &mut (Time, EpochChange)| {
                    *reason == Reason::Planned && last.reason == Reason::Planned && last.removed.is_empty()
                };
                let count = 1 + self.epoch_changes.pop_front_if(is_routine).map_or(0, |(_, last)| last.count);
                let leaders = leaders.iter().map(id).collect();
                let change = EpochChange { epoch: epoch.0, leaders, reason: *reason, removed: Vec::new(), count };
                self.epoch_changes.truncate(EPOCH_CHANGES_KEPT - 1);
                self.epoch_changes.push_front((now, change));
            }
            // It follows the notice of the epoch that leaves the node out.
            Notice::Removed { node, reason } => {
                self.lost_lead.insert(*node, *reason);
                if let Some((_, change)) = self.epoch_changes.front_mut() {
                    change.removed.push((id(node), *reason));
                }
            }
            _ => {}
        }
    }

    /// Whether this node had had this block for a while at that time. It must have it now.
    fn had_long_before(&self, block: u64, time: Time) -> bool {
        let write = self.writes.iter().find(|(_, blocks)| blocks.contains(&block));
        write.is_none_or(|(written, _)| *written + LAG_TIME < time)
    }
}

impl Chain {
    /// It costs more than [`report`](Self::report), so call it only when someone asks.
    pub fn overview(&self, now: Time) -> Overview {
        fn aged<T: Clone>(now: Time, entries: &VecDeque<(Time, T)>) -> Vec<(Duration, T)> {
            entries.iter().map(|(at, entry)| (now.saturating_sub(*at), entry.clone())).collect()
        }
        let (report, unheard) = (self.report(), self.gossip.unheard(now));
        let (heard, estranged) = (BTreeMap::from_iter(self.gossip.heard()), self.gossip.on_another_chain());
        let describe = |consenter: &Consenter| {
            let key = KeyId(consenter.vote_key.id());
            let (is_self, heard) = (key == own_key(&self.membership.rules), heard.get(&key));
            let node = self.era.as_ref().and_then(|era| era.node(key));
            let lagging = heard.filter(|it| it.height < report.height && self.diary.had_long_before(it.height, it.at));
            let abstains = node.zip(self.replica.as_ref()).is_some_and(|(node, replica)| replica.abstains(node));
            NodeOverview {
                key,
                id: consenter.id,
                address: format!("{}:{}", consenter.host, consenter.port),
                is_self,
                leads: report.leaders.contains(&consenter.id),
                height: if is_self { Some(report.height) } else { heard.map(|heard| heard.height) },
                heard: heard.map(|heard| now.saturating_sub(heard.at)),
                is_silent: unheard.contains(&key),
                is_on_another_chain: estranged.contains(&key),
                lag: if is_self { own_lag(&report, now) } else { lagging.map(|heard| report.height - heard.height) },
                abstains: if is_self { report.abstains } else { abstains.then_some("it says that it casts no votes") },
                lost_lead: node.and_then(|node| self.diary.lost_lead.get(&node)).copied(),
            }
        };
        Overview {
            nodes: self.membership.rules.config().consenters().iter().map(describe).collect(),
            epoch_changes: aged(now, &self.diary.epoch_changes),
            writes: aged(now, &self.diary.writes),
        }
    }
}

fn own_lag(report: &Report, now: Time) -> Option<u64> {
    let blocks = report.cluster_height.saturating_sub(report.height);
    let is_stuck = report.stalled_since.is_some_and(|since| since + LAG_TIME < now);
    (blocks > LAG_BLOCKS || (blocks > 0 && is_stuck)).then_some(blocks)
}

#[cfg(test)]
mod tests {
    use mir::Epoch;

    use super::*;

    fn enter(diary: &mut Diary, epoch: u64, leader: u16, reason: Reason) {
        diary.note(Time::ZERO, &Notice::Entered { epoch: Epoch(epoch), leaders: vec![NodeId(leader)], reason }, &[]);
    }

    #[test]
    fn planned_changes_do_not_crowd_out_the_one_that_dropped_a_node() {
        let mut diary = Diary::default();
        enter(&mut diary, 1, 1, Reason::Silent);
        diary.note(Time::ZERO, &Notice::Removed { node: NodeId(0), reason: Reason::Silent }, &[]);
        (2..1002).for_each(|epoch| enter(&mut diary, epoch, 2, Reason::Planned));
        let rows: Vec<_> = diary.epoch_changes.iter().map(|(_, it)| (it.epoch, it.count, it.removed.len())).collect();
        assert_eq!(rows, [(1001, 1000, 0), (1, 1, 1)]);
        assert_eq!(diary.lost_lead.len(), 1);

        (1002..2000).for_each(|epoch| enter(&mut diary, epoch, 0, Reason::Stalled));
        assert_eq!((diary.epoch_changes.len(), diary.lost_lead.len()), (EPOCH_CHANGES_KEPT, 0));
    }

    #[test]
    fn a_node_lags_only_for_a_block_that_is_not_new() {
        let (mut diary, second) = (Diary::default(), Duration::from_secs);
        diary.note_write(second(10), 5..7);
        diary.note_write(second(12), 7..8);
        assert_eq!([4, 6, 7].map(|block| diary.had_long_before(block, second(13))), [true, true, false]);
    }
}
