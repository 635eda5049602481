//! How well a healed cluster must serve: the bounds on latency, throughput, epoch changes, idle work and disk use.
//!
//! Seeds draw every constant, so each bound is a formula, with room for the worst draw. The scripts in `attacks`
//! hold one setup to tight figures.

use std::time::Duration;

use chain::Report;
use fabric_protos::Digest;

use super::{Trust, World};
use crate::byzantine::LURE_BYTES;
use crate::{Feat, secs};

/// One request at a time is timed this often, and then this many at once.
const SINGLES: usize = 3;
const BURST: usize = 12;
/// From a request to its block there are at most this many steps over a link and through a disk.
const STEPS: u32 = 12;
/// Each faulty node may cost this many timeouts, for the epochs that it stalls and the rotations that it censors.
const TIMEOUTS_FOR_A_TRAITOR: u32 = 8;
const IDLE: Duration = secs(6);
/// A block's record and seal, for each consenter.
const SEAL_BYTES: u64 = 1200;
/// Bodies in flight, and what is too little to reclaim.
const SPARE_BYTES: u64 = 512 << 10;
const LURED_BYTES: u64 = 64 * LURE_BYTES as u64;

impl World {
    /// Call this once the cluster has converged. It gives up once the config is no longer that of `sequence`.
    pub(super) fn check_service(&mut self, consenters: &[usize], sequence: u64) -> Option<()> {
        let traitors = self.traitors();
        let changes_before = self.most(consenters, |report| report.counters.ungracious_epoch_changes);
        let allowed = self.allowed_latency(traitors);

        let singles = (0..SINGLES).map(|turn| self.time(&[consenters[turn % consenters.len()]], sequence));
        let mut waits = singles.collect::<Option<Vec<_>>>()?;
        waits.sort();
        assert!(waits[SINGLES / 2] <= allowed, "latency stays high: {waits:?}, where {allowed:?} is allowed");
        let burst: Vec<_> = consenters.iter().copied().cycle().take(BURST).collect();
        let took = self.time(&burst, sequence)?;
        assert!(took <= 3 * allowed, "throughput stays low: {BURST} requests take {took:?}, for {allowed:?} each");

        if traitors > 0 {
            self.check_idle_work(traitors);
        }
        let changes = self.most(consenters, |report| report.counters.ungracious_epoch_changes) - changes_before;
        // One may have been under way. Each other one must cost a faulty node the lead, or follow its return.
        assert!(
            changes <= 1 + 4 * u64::from(traitors),
            "epochs keep changing: {changes} times, for {traitors} traitors"
        );
        Some(())
    }

    /// How many seats of the consenters are Byzantine.
    fn traitors(&self) -> u32 {
        let is_traitor =
            |seat| self.nodes.iter().any(|node| node.member.seat == seat && node.trust == Trust::Byzantine);
        self.members().iter().filter(|member| is_traitor(member.seat)).count() as u32
    }

    fn most(&self, nodes: &[usize], count: impl Fn(Report) -> u64) -> u64 {
        nodes.iter().filter_map(|&node| self.report(node)).map(count).max().unwrap_or(0)
    }

    fn allowed_latency(&self, traitors: u32) -> Duration {
        let (setup, consenters) = (&self.setup, self.config().consenters().len() as u32);
        let (commit, timeout) = ((setup.latency + setup.sync_time) * STEPS, setup.options.epoch_timeout);
        // Pacing may stretch the batch timer to a quarter of the timeout, and an offer may wait for a gateway.
        let usual = self.config().batch_timer().max(timeout / 4) + commit + timeout / 2;
        let rotation = commit * (2 * setup.options.scale.checkpoint_period as u32).div_ceil(consenters);
        usual + (timeout * TIMEOUTS_FOR_A_TRAITOR + rotation) * traitors
    }

    /// Sends a request to each of these nodes, and waits until all are in blocks or the config has changed.
    pub(super) fn time(&mut self, nodes: &[usize], sequence: u64) -> Option<Duration> {
        let (began, ids): (_, Vec<Digest>) = (self.now, nodes.iter().map(|&node| self.submit(node)).collect());
        let last = |world: &Self| ids.iter().map(|id| Some(world.ordered(id)?.1)).collect::<Option<Vec<_>>>();
        let is_void = |world: &Self| world.config().sequence() != sequence;
        self.insist(|world| match last(world) {
            None if !is_void(world) => Err("P5, liveness: a new request is not ordered".into()),
            _ => Ok(()),
        });
        last(self).filter(|_| !is_void(self)).map(|times| times.into_iter().max().unwrap_or(began) - began)
    }

    /// A faulty node may order transactions of its own, like any client. Beyond the slots that those need, it gets
    /// what was under way and its ration: a wiped node's silence each time.
    fn check_idle_work(&mut self, traitors: u32) {
        let (slots, blocks) = (self.oracle.decided_slots(), self.oracle.reached[Feat::Blocks]);
        self.run_for(IDLE);
        let (slots, blocks) = (self.oracle.decided_slots() - slots, self.oracle.reached[Feat::Blocks] - blocks);
        let consenters = self.config().consenters().len() as u64;
        let window = 2 * self.setup.options.scale.checkpoint_period.max(consenters);
        let allowed = blocks * 2 * consenters + u64::from(traitors) * 12 * window;
        assert!(slots <= allowed, "an idle channel keeps working: {slots} slots for {blocks} blocks in {IDLE:?}");
    }

    /// Call this once every block has been read.
    pub(super) fn check_disk_use(&self) {
        let seal = SEAL_BYTES * self.oracle.configs.iter().map(|it| it.consenters().len() as u64).max().unwrap_or(1);
        let chain: u64 = self.oracle.blocks.iter().map(|block| block.bytes() + seal).sum();
        // A faulty leader gets one pipeline of bodies stored before it is found out, and an open segment is not reclaimed.
        let traitors = self.nodes.iter().filter(|node| node.trust == Trust::Byzantine).count() as u64;
        let spare = SPARE_BYTES + if self.setup.file_limit.is_none() { traitors * LURED_BYTES } else { 0 };
        // Nobody has read the blocks that all have pruned, so their size is not known.
        for node in self.honest().into_iter().filter(|_| self.oracle.blocks.iter().all(|block| block.bytes() > 0)) {
            let used = self.ledger_bytes(node);
            assert!(used <= 2 * chain + spare, "a disk fills: n{node} uses {used} bytes for a chain of {chain}");
        }
    }
}
