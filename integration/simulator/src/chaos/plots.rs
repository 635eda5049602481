//! What a seed's Byzantine nodes and admins get up to.

use std::time::Duration;

use channel_config::Shape;
use rand::Rng as _;

use super::Run;
use crate::cast::Member;
use crate::oracle::tolerated;
use crate::{Change, Feat, Flaw, Trick, Trust, pick};

/// Twins and followers included.
const MOST_NODES: usize = 12;

impl Run {
    pub(super) fn corrupt(&mut self, node: usize) {
        use Trick::*;
        let victims = self.some_nodes(0.45);
        if self.rng.random_ratio(1, 6) {
            self.world.twin(node, &victims);
            return;
        }
        let delay = self.delay_near_a_limit();
        let flaw = pick(&mut self.rng, &Flaw::ALL);
        let as_leader =
            [Equivocate, Equivocate, Censor, Straggle(delay), Propose(flaw), Propose(flaw), Propose(Flaw::Repeat)];
        let otherwise = [
            RubberStamp,
            Shun,
            WithholdBodies,
            WithholdShares,
            WrongBodies,
            WrongShares,
            ForgeCertificates,
            ForgeEpochs,
            Replay,
            FalseHeartbeats,
            FalseBlocks,
            DripBlocks,
            DisguiseBlocks,
            SmuggleConfig,
            FalseDecisions,
            HostileNumbers,
        ];
        let mut tricks: Vec<_> = as_leader.into_iter().filter(|_| self.rng.random_bool(0.15)).collect();
        tricks.extend(otherwise.into_iter().filter(|_| self.rng.random_bool(0.25)));
        let [pace, bodies, votes, epochs] = [(); 4].map(|()| self.delay_near_a_limit());
        let to_slow_others = [
            Pace(pace),
            DelayBodies(bodies),
            DelayVotes(votes),
            DelayEpochs(epochs),
            Lure,
            Hoard,
            MutedForEver,
            MutedAgainAndAgain,
            WishAlways,
            CallForSlots,
            Pester,
        ];
        tricks.extend(to_slow_others.into_iter().filter(|_| self.rng.random_bool(0.12)));
        self.world.corrupt(node, &tricks, &victims, pick(&mut self.rng, &[0.1, 0.4, 1.0]));
    }

    /// Just under or just over one of the waits in the protocol, which is where a faulty node gains most.
    fn delay_near_a_limit(&mut self) -> Duration {
        let setup = &self.world.setup;
        let (yardstick, timeout) = (2 * (setup.latency + setup.sync_time), setup.options.epoch_timeout);
        let limits = [yardstick, 3 * yardstick, setup.options.stand_in_timeout, timeout / 4, timeout / 2, timeout];
        pick(&mut self.rng, &limits).mul_f64(self.rng.random_range(0.8..1.15))
    }

    /// A follower that no config will ever make a consenter, and so does not count among the f.
    pub(super) fn add_hostile_reader(&mut self) {
        use Trick::*;
        let reader = self.world.add_node(Member::get(2 * MOST_NODES, 0), self.world.genesis.clone());
        self.world.corrupt(reader, &[Pester, FalseHeartbeats, FalseBlocks, DripBlocks, Replay], &[], 0.5);
        self.world.oracle.reached[Feat::HostileReaders] += 1;
    }

    /// Sends one config update, or two rivals.
    pub(super) fn govern(&mut self) {
        self.world.operate();
        for _ in 0..pick(&mut self.rng, &[1, 1, 1, 2]) {
            let Some(change) = self.choose_change() else { continue };
            let update = self.world.update(change);
            for node in if self.rng.random() { vec![self.any_node()] } else { self.some_nodes(0.6) } {
                self.world.broadcast(node, &update);
            }
        }
    }

    fn choose_change(&mut self) -> Option<Change> {
        let (config, members) = (self.world.config(), self.world.members());
        if config.in_maintenance() {
            let migrates = config.shape() == Shape::Raft && self.rng.random_ratio(2, 3);
            return Some(if migrates { Change::ToBft } else { Change::Maintenance(false) });
        }
        let seat = members[self.rng.random_range(0..members.len())].seat;
        let has_room = self.world.nodes.len() < MOST_NODES;
        match self.rng.random_range(0..11) {
            0 | 1 => Some(Change::MaxMessageCount(self.rng.random_range(1..8))),
            2 | 3 => Some(Change::Maintenance(true)),
            4 => Some(Change::ExpelGuests),
            5 | 6 => {
                // A follower, a node that was removed, or a new one.
                let seat = (0..MOST_NODES).find(|&seat| members.iter().all(|member| member.seat != seat))?;
                (has_room || self.world.node_at(seat).is_some()).then_some(Change::Add(seat))
            }
            7 | 8 => (members.len() > 1 && tolerated(members.len() - 1) >= self.faulty).then_some(Change::Remove(seat)),
            9 => self
                .world
                .node_at(seat)
                .filter(|&it| self.world.nodes[it].trust != Trust::Byzantine)
                .map(|_| Change::Rekey(seat)),
            _ => {
                has_room.then(|| self.world.join(self.world.free_seat()));
                None
            }
        }
    }
}
