//! What each attacker does. It is the last consenter, or a reader beside them.

use std::time::Duration;

use chain::Message;

use crate::cast::Client;
use crate::{Fate, Trick, World, ms, secs};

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
        }
    }

    /// Starts the attack, and returns the attacker.
    pub(super) fn begin(self, world: &mut World) -> usize {
        let (last, everyone) = (world.setup.nodes - 1, Vec::from_iter(0..world.setup.nodes));
        let mut play = |tricks: &[Trick], victims: &[usize]| world.corrupt(last, tricks, victims, 1.0);
        match self {
            Self::Dead => {
                play(&[], &[]);
                world.crash(last);
            }
            Self::FloodingReader => {
                let reader = world.join(last + 1).expect("a node serves the genesis block");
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
                    move |from, to, it: &Message| (from, to) == (last, 1) && matches!(it, Message::Mir { .. });
                world.filter(move |from, to, message| if is_lost(from, to, message) { Fate::Drop } else { Fate::Pass });
            }
            Self::BrokenLink => {
                play(&[], &[]);
                world.cut(|from, to| (from, to) == (last, 1));
            }
            Self::OrphanBodies => play(&[Trick::Lure, Trick::CallForSlots], &[0]),
            Self::MutedForEver => play(&[Trick::MutedForEver], &everyone),
            Self::MutedAgainAndAgain => play(&[Trick::MutedAgainAndAgain], &everyone),
            Self::Censor => play(&[Trick::Censor], &[]),
        }
        last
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
            _ => {}
        }
    }
}
