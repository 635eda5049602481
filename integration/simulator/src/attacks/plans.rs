//! What each attacker does. It is the consenter that is the first to lead alone, or a reader beside them.

use std::time::Duration;

use chain::Message;

use crate::cast::Client;
use crate::{Fate, Trick, World, ms, secs};

pub(super) const TRAITOR: usize = 1;
/// Its successor, and so the first of its checkers.
const VICTIM: usize = 2;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Attack {
    /// Not an attack, but what each is compared with.
    Dead,
    FloodingReader,
    FloodingConsenter,
    SlowerBodies,
    FalseMute,
    Paced(Duration),
    Straggling(Duration),
    LateChecker(Duration),
    ShunsALeader,
    BrokenLink,
    OrphanBodies,
    MutedForEver,
    MutedAgainAndAgain,
    Censor,
    Equivocator,
    ForwardsToAllButTheLeader,
    ForwardsToTheLeaderAlone,
}

impl Attack {
    pub fn describe(self) -> String {
        match self {
            Self::Dead => "Is dead".into(),
            Self::FloodingReader => "A reader sends unasked blocks and false signatures".into(),
            Self::FloodingConsenter => "A consenter does the same".into(),
            Self::SlowerBodies => "Withholds its bodies, twice as long every 4 s".into(),
            Self::FalseMute => "Tells f others that it is muted, wishes for the next epoch, and stalls it".into(),
            Self::Paced(interval) => format!("Releases one proposal every {interval:?}"),
            Self::Straggling(delay) => format!("Holds each proposal back for {delay:?}"),
            Self::LateChecker(delay) => format!("Holds each PREPARE back for {delay:?}"),
            Self::ShunsALeader => "Sends one leader no proposals or votes".into(),
            Self::BrokenLink => "Its link to one node is broken, one way".into(),
            Self::OrphanBodies => "Shows its checker a body, and the rest an empty batch".into(),
            Self::MutedForEver => "Claims to be muted for ever".into(),
            Self::MutedAgainAndAgain => "Claims again and again to have just been wiped".into(),
            Self::Censor => "Proposes only empty batches".into(),
            Self::Equivocator => "Proposes one batch to f nodes, and another to the rest".into(),
            Self::ForwardsToAllButTheLeader => "Forwards requests to all but the leader".into(),
            Self::ForwardsToTheLeaderAlone => "Forwards requests to the leader alone".into(),
        }
    }

    /// Starts the attack, and returns the attacker.
    pub(super) fn begin(self, world: &mut World) -> usize {
        let everyone = Vec::from_iter(0..world.setup.nodes);
        let mut play = |tricks: &[Trick], victims: &[usize]| world.corrupt(TRAITOR, tricks, victims, 1.0);
        match self {
            Self::Dead => {
                play(&[], &[]);
                world.crash(TRAITOR);
            }
            Self::FloodingReader => {
                let reader = world.join(world.setup.nodes).expect("a node serves the genesis block");
                world.corrupt(reader, &[], &[], 1.0);
                return reader;
            }
            Self::FloodingConsenter | Self::SlowerBodies | Self::FalseMute => play(&[], &[]),
            Self::Paced(interval) => play(&[Trick::Pace(interval)], &[]),
            Self::Straggling(delay) => play(&[Trick::Straggle(delay)], &[]),
            Self::LateChecker(delay) => play(&[Trick::DelayVotes(delay)], &[]),
            Self::ShunsALeader => {
                play(&[], &[]);
                let is_lost =
                    move |from, to, it: &Message| (from, to) == (TRAITOR, VICTIM) && matches!(it, Message::Mir { .. });
                world.filter(move |from, to, message| if is_lost(from, to, message) { Fate::Drop } else { Fate::Pass });
            }
            Self::BrokenLink => {
                play(&[], &[]);
                world.cut(|from, to| (from, to) == (TRAITOR, VICTIM));
            }
            Self::OrphanBodies => play(&[Trick::Lure, Trick::CallForSlots], &[VICTIM]),
            Self::MutedForEver => play(&[Trick::MutedForEver], &everyone),
            Self::MutedAgainAndAgain => play(&[Trick::MutedAgainAndAgain], &everyone),
            Self::Censor => play(&[Trick::Censor], &[]),
            Self::Equivocator => play(&[Trick::Equivocate], &everyone[VICTIM..][..(everyone.len() - 1) / 3]),
            // These are aimed at a correct leader.
            Self::ForwardsToAllButTheLeader | Self::ForwardsToTheLeaderAlone => play(&[Trick::Censor], &[]),
        }
        TRAITOR
    }

    /// What the attacker does every 10 ms. It is `step` of those into the attack.
    pub(super) fn press(self, world: &mut World, attacker: usize, step: u32) {
        match self {
            Self::FloodingReader | Self::FloodingConsenter => world.pester(attacker, 20),
            Self::SlowerBodies if step.is_multiple_of(10) => {
                let delay = (ms(400) * 2_u32.pow((step / 400).min(7))).min(secs(28));
                world.retrain(attacker, &[Trick::Hoard, Trick::DelayBodies(delay)], &[]);
                let own = world.transaction(Client::Mallory, 0);
                world.broadcast(attacker, &own);
            }
            Self::FalseMute => {
                // Its victims are the primary and those before it, which the next epoch would leave out.
                let (nodes, epoch) = (world.setup.nodes, world.report(0).map_or(0, |it| it.epoch as usize));
                let back_from_primary = (0..nodes).map(|back| (epoch + nodes - back) % nodes);
                let victims: Vec<_> = back_from_primary.filter(|&it| it != attacker).take((nodes - 1) / 3).collect();
                world.retrain(
                    attacker,
                    &[Trick::MutedAgainAndAgain, Trick::WishAlways, Trick::DelayEpochs(ms(1700))],
                    &victims,
                );
            }
            Self::ForwardsToAllButTheLeader | Self::ForwardsToTheLeaderAlone if step.is_multiple_of(7) => {
                let primary = world.report(0).and_then(|it| it.leaders.first().map(|id| *id as usize - 1));
                let is_shunned = |&node: &usize| (Some(node) == primary) == (self == Self::ForwardsToAllButTheLeader);
                let shunned: Vec<_> = (0..world.setup.nodes).filter(is_shunned).collect();
                let tricks = if primary == Some(attacker) && step < 1000 { &[Trick::Censor][..] } else { &[] };
                let own = world.transaction(Client::Mallory, 0);
                world.retrain(attacker, &[Trick::Shun], &shunned);
                world.forward_own(attacker, &own);
                world.retrain(attacker, tricks, &[]);
            }
            _ => {}
        }
    }
}
