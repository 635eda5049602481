//! What can be done to a node.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use rand::Rng as _;

use super::{Trust, World};
use crate::Feat;

impl World {
    /// The power fails, or just the process dies. A write under way gets a random part of the way.
    pub fn crash(&mut self, index: usize) {
        let (operations, loses_power) = (self.rng.random_range(0..5), self.rng.random_ratio(3, 4));
        let node = &mut self.nodes[index];
        node.disk.fail_after(operations);
        let is_torn = node.finish_writes();
        tracing::info!(loses_power, is_torn, "n{index} crashes");
        self.oracle.reached[Feat::Crashes] += 1;
        self.oracle.reached[Feat::TornWrites] += u64::from(is_torn);
        self.drop_chain(index);
        let node = &mut self.nodes[index];
        (node.is_on, node.ledger) = (false, None);
        if loses_power { node.disk.crash() } else { node.disk.kill() }
    }

    pub fn restart(&mut self, node: usize) {
        self.crash(node);
        self.start(node);
    }

    /// Stops the node, and gives it an empty disk.
    pub fn wipe(&mut self, node: usize) {
        self.crash(node);
        tracing::info!("n{node} is wiped");
        self.nodes[node].disk = self.new_disk();
        (self.nodes[node].inspected, self.nodes[node].floor) = (0, 0);
        self.damage(node);
        self.oracle.reached[Feat::Wipes] += 1;
    }

    /// Flips a bit in one of the node's files whose names begin so.
    pub fn rot(&mut self, node: usize, prefix: &str) {
        let place = self.nodes[node].disk.rot(prefix);
        tracing::info!("n{node} has a bit flipped at {place:?}");
        self.nodes[node].has_rotted = true;
        self.damage(node);
    }

    /// Whether the node votes, and holds every block and body: what the manual has an operator wait for.
    pub fn has_recovered(&self, node: usize) -> bool {
        let is_whole = |report: chain::Report| report.abstains.is_none() && report.height == self.height();
        self.report(node).is_some_and(is_whole) && self.missing_bodies(node) == 0
    }

    fn damage(&mut self, node: usize) {
        self.oracle.note_faulty_node();
        if self.nodes[node].trust == Trust::Correct {
            self.nodes[node].trust = Trust::Damaged;
        }
    }

    /// The process stands still, while its disk finishes what it was given.
    pub fn freeze(&mut self, node: usize) {
        tracing::info!("n{node} freezes");
        if let Some(running) = &mut self.nodes[node].running {
            running.is_frozen = true;
        }
    }

    pub fn thaw(&mut self, node: usize) {
        if let Some(running) = self.nodes[node].running.as_mut().filter(|running| running.is_frozen) {
            tracing::info!("n{node} thaws");
            running.is_frozen = false;
            self.turns[node] = self.now;
        }
    }

    /// Leaves the disk room for this many more bytes.
    pub fn fill_disk(&mut self, node: usize, room: u64) {
        tracing::info!(room, "n{node} has a full disk");
        let disk = &self.nodes[node].disk;
        disk.set_capacity(Some(disk.used() + room));
    }

    pub fn fail_syncs(&mut self, node: usize, count: u64) {
        tracing::info!(count, "n{node} has failing syncs");
        self.nodes[node].disk.fail_syncs(count);
    }

    pub fn slow_disk(&mut self, node: usize, sync_time: Duration) {
        tracing::info!(?sync_time, "n{node} has a slow disk");
        self.nodes[node].sync_time = sync_time;
    }

    /// Makes each of the node's jobs take about this long.
    pub fn slow_workers(&mut self, node: usize, job_time: Duration) {
        tracing::info!(?job_time, "n{node} has slow workers");
        self.nodes[node].job_time = job_time;
    }

    /// From its next start on, the node's MSP key is in a token.
    pub fn give_token(&mut self, node: usize) {
        self.nodes[node].token = Some(Default::default());
    }

    /// Does nothing to a node without a token.
    pub fn fail_token(&mut self, node: usize) {
        if let Some(is_failing) = &self.nodes[node].token {
            tracing::info!("n{node} has a failing token");
            is_failing.store(true, Relaxed);
            self.oracle.reached[Feat::FailedTokens] += 1;
        }
    }

    /// Ends all that ails the machine, and starts the node if it is down.
    pub fn mend(&mut self, index: usize) {
        let node = &mut self.nodes[index];
        node.disk.set_capacity(None);
        node.disk.fail_syncs(0);
        node.token.iter().for_each(|is_failing| is_failing.store(false, Relaxed));
        (node.sync_time, node.job_time) = (self.setup.sync_time, super::node::JOB_TIME);
        self.thaw(index);
        self.start(index);
    }

    /// Mends the network and every machine. Byzantine nodes stay as they are.
    pub fn heal(&mut self) {
        self.heal_network();
        (0..self.nodes.len()).for_each(|node| self.mend(node));
    }

    pub(crate) fn is_writing(&self, node: usize) -> bool {
        self.nodes[node].running.as_ref().is_some_and(|running| running.ledger_write.is_some())
    }
}
