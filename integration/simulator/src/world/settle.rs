//! What must hold once the faults have ended. Each check returns what is still amiss, and time passes until nothing is.

use std::time::Duration;

use chain::{Backfill, Event};
use fabric_protos::block;

use super::{Change, Trust, World};
use crate::byzantine::made_up_config;
use crate::{Feat, log, secs};

/// Timeouts double up to 64 times their floor, and a leader sits out up to 320 s.
const PATIENCE: Duration = secs(900);
/// Longer than the pause between an idle node's heartbeats.
const QUIET: Duration = secs(6);
/// Deliver's read-ahead.
const DEMANDED: usize = 12;

pub(super) type Verdict = Result<(), String>;

macro_rules! require {
    ($condition:expr, $($words:tt)*) => {
        if !$condition {
            return Err(format!($($words)*));
        }
    };
}

impl World {
    /// Heals the world, and checks that it converges, serves new requests well, serves every block and goes quiet.
    pub fn settle(&mut self) {
        self.heal();
        // An update that was still on its way, or that a faulty node has held back, voids what was being measured.
        while self.converges_and_serves().is_none() {}
        let mut read = vec![0; self.nodes.len()];
        self.insist(|world| world.serves_all_blocks(&mut read));
        self.insist(Self::has_pruned);
        self.check_disk_use();
        if self.nodes.iter().all(|node| node.trust != Trust::Byzantine) {
            self.insist(Self::is_quiet);
        }
    }

    /// `None` if the config changed meanwhile.
    fn converges_and_serves(&mut self) -> Option<()> {
        self.insist(Self::has_converged);
        tracing::info!("The cluster has converged, and each node gets one more request");
        let consenters: Vec<_> = self.honest().into_iter().filter(|&node| self.is_consenter(node)).collect();
        let sequence = self.config().sequence();
        self.time(&consenters, sequence)?;
        self.insist(Self::has_converged);
        self.check_service(&consenters, sequence)?;
        self.insist(Self::has_converged);
        (self.config().sequence() == sequence).then_some(())
    }

    pub(super) fn insist(&mut self, mut check: impl FnMut(&mut Self) -> Verdict) {
        if !self.run_until(PATIENCE, |world| check(world).is_ok()) {
            check(self).unwrap_or_else(|amiss| panic!("{amiss}"));
        }
    }

    /// The nodes that run the protocol as it is written.
    pub(crate) fn honest(&self) -> Vec<usize> {
        (0..self.nodes.len()).filter(|&node| self.nodes[node].trust != Trust::Byzantine).collect()
    }

    fn is_consenter(&self, node: usize) -> bool {
        self.nodes[node].membership().is_some_and(|membership| membership.consenter)
    }

    /// Also does what the operators must: starts new nodes, and ends maintenance.
    fn has_converged(&mut self) -> Verdict {
        let is_staffed = self.operate();
        for node in self.honest() {
            let Some(report) = self.report(node) else {
                return Err(format!("a node stays down: n{node}, {:?}", self.nodes[node].trouble));
            };
            let (height, pending) = (report.height, report.pending);
            require!(height == self.height(), "P4, totality: n{node} has {height} of {} blocks", self.height());
            require!(report.abstains.is_none(), "a node does not vote again: n{node}, {:?}", report.abstains);
            require!(pending == 0 || self.config().in_maintenance(), "requests stay pending: n{node} has {pending}");
            require!(report.stalled_since.is_none(), "a block stays unsealed: n{node} has work, and seals nothing");
        }
        require!(is_staffed, "a consenter never starts: {:?} is not in force everywhere", self.config());
        let sequence = self.oracle.blocks.last().map_or(0, |block| block.sequence) as u64;
        require!(self.config().sequence() == sequence, "a config never takes effect: number {sequence}");
        if self.config().in_maintenance() {
            let update = self.update(Change::Maintenance(false));
            self.honest().into_iter().for_each(|node| _ = self.broadcast(node, &update));
            return Err("maintenance never ends: no update is ordered".into());
        }
        let trust = |node: usize| self.nodes[node].trust;
        if let Some((ticket, node)) = self.oracle.requests.open_tickets().find(|it| trust(it.1) != Trust::Byzantine) {
            return Err(format!("a ticket is never retired: {} of n{node}", ticket.0));
        }
        match self.oracle.unkept_promise(|node| trust(node) == Trust::Correct) {
            Some(id) => Err(format!("P5, liveness: the acknowledged request {} is in no block", log::short(&id))),
            None => Ok(()),
        }
    }

    /// Reads each node's chain as Deliver does. `read` says how far each has been read.
    fn serves_all_blocks(&mut self, read: &mut [u64]) -> Verdict {
        let (mut verdict, junk) = (Ok(()), block::data_hash(&made_up_config()));
        let highest_floor = self.nodes.iter().map(|node| node.floor).max().unwrap_or(0);
        for node in self.honest() {
            let reader = self.nodes[node].reader().expect("a node fails on a sound disk");
            assert!(!reader.holds(&junk), "a node stores a body that nothing vouches for: n{node}");
            while let Some(hash) = self.oracle.blocks.get(read[node] as usize).map(|block| block.body) {
                // Below a floor only config blocks are promised, though a node that keeps more may have more.
                let is_config = self.oracle.blocks[read[node] as usize].last_config == read[node];
                if read[node] < highest_floor && !is_config && !reader.holds(&hash) {
                    read[node] += 1;
                    continue;
                }
                let was_held = reader.holds(&hash);
                if let Some(body) = reader.body(&hash).expect("a body cannot be read") {
                    self.oracle.see_body(read[node], body);
                    read[node] += 1;
                    continue;
                }
                self.oracle.reached[Feat::Repairs] += u64::from(was_held);
                // Where the backfill is on, it must find the gap by itself.
                if self.nodes[node].options.backfill == Backfill::OnDemand {
                    let missing = reader.missing(read[node], DEMANDED).expect("the catalog cannot be read");
                    self.hear(node, Event::Demand(missing.into_iter().map(|(_, body)| body).collect()));
                }
                verdict = Err(format!("a sealed block cannot be read: block {} on n{node}", read[node]));
                break;
            }
        }
        verdict
    }

    /// A faulty node can hold a floor back, though only by `laggard_bytes`.
    fn has_pruned(&mut self) -> Verdict {
        let holds_back = |node: &super::Node| node.trust == Trust::Byzantine || node.options.format < 3;
        if self.nodes.iter().any(holds_back) {
            return Ok(());
        }
        for (index, node) in self.nodes.iter().enumerate() {
            let (kept, limit) = (self.height() - node.floor, node.options.retention.blocks.unwrap_or(u64::MAX));
            require!(kept <= limit, "a node does not prune: n{index} keeps {kept} blocks, where {limit} are allowed");
        }
        Ok(())
    }

    fn is_quiet(&mut self) -> Verdict {
        let (at, node, what) = self.oracle.last_noise;
        require!(self.now >= at + QUIET, "the cluster does not go quiet: n{node} still sends {what}");
        let consenters: Vec<_> = self.honest().into_iter().filter(|&node| self.is_consenter(node)).collect();
        let narrows = consenters.iter().all(|&node| self.nodes[node].options.narrow);
        for node in consenters {
            let Some(report) = self.report(node) else { continue };
            let most = self.nodes[node].options.max_leaders.unwrap_or(usize::MAX).min(report.consenters);
            let expected = if narrows { 1 } else { most };
            require!(
                report.leaders.len() == expected,
                "the leaders are too many or too few: n{node} has {:?}",
                report.leaders
            );
        }
        self.has_converged()
    }
}
