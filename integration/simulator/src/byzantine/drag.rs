//! Tricks that break no rule of safety, and only slow a channel down or keep it busy.

use std::time::Duration;

use chain::{Heartbeat, KeyId, Message, Share, Transfer};
use mir::{Epoch, Kind, NodeId, Slot, Standing, Status, Summary, Tail};
use rand::Rng as _;

use super::Trick;
use crate::World;
use crate::cast::{Client, id_of};

/// How far past its own place a node asks for slots.
const CALLED_SLOTS: u64 = 200;

impl World {
    /// How long the adversary holds back a message other than a proposal; `None` for ever.
    pub(super) fn drag(&mut self, node: usize, message: &Message) -> Option<Duration> {
        use lto::Message::{Copies, Forward, Offer, Parts};
        let mut held = Duration::ZERO;
        for &trick in &self.adversary(node).tricks {
            match (trick, message) {
                (Trick::Hoard, Message::Lto(Offer(_) | Forward { .. } | Copies { .. })) => return None,
                // Its answers to probes are prompt, which keeps the yardstick short.
                (Trick::DelayBodies(delay), Message::Lto(Parts { fetch, .. })) if !fetch.is_probe() => held = delay,
                (Trick::DelayVotes(delay), Message::Mir { message: mir::Message::Prepare(_), .. })
                | (Trick::DelayEpochs(delay), Message::Mir { message: mir::Message::NewEpoch { .. }, .. }) => {
                    held = delay
                }
                _ => {}
            }
        }
        Some(held)
    }

    /// How long it holds back a proposal that it has not sent before.
    pub(super) fn drag_proposal(&mut self, node: usize) -> Duration {
        let (now, adversary) = (self.now(), self.adversary(node));
        let mut held = Duration::ZERO;
        for &trick in &adversary.tricks {
            match trick {
                Trick::Straggle(delay) => held = delay,
                Trick::Pace(interval) => {
                    adversary.last_release = (adversary.last_release + interval).max(now);
                    held = adversary.last_release - now;
                }
                _ => {}
            }
        }
        held
    }

    /// What it says of itself to its victims, or to the rest.
    pub(super) fn pretend(&mut self, node: usize, status: &mut Status, is_for_victims: bool) {
        let period = self.nodes[node].options.scale.checkpoint_period;
        for &trick in &self.adversary(node).tricks {
            match trick {
                Trick::MutedForEver if is_for_victims => status.standing = Standing::Muted(Slot(u64::MAX)),
                Trick::MutedAgainAndAgain if is_for_victims => {
                    status.standing = Standing::Muted(status.stable + 8 * period)
                }
                Trick::WishAlways => status.wish = Epoch(status.epoch.0 + 1),
                Trick::CallForSlots => status.wanted = status.next + CALLED_SLOTS,
                _ => {}
            }
        }
    }

    /// Makes a Byzantine node send each of its contacts this many messages that cost far more to check than to make.
    pub fn pester(&mut self, node: usize, count: usize) {
        let to: Vec<KeyId> = self.contacts_of(node);
        let has_served = self
            .oracle
            .configs
            .iter()
            .flat_map(|config| config.consenters())
            .any(|it| self.nodes[node].member.has(KeyId(it.vote_key.id())));
        // Whatever a faulty consenter passes on is its own to forward.
        let may_be_ordered =
            has_served || (0..self.nodes.len()).any(|it| it != node && self.nodes[it].adversary.is_some());
        let valid = self.transaction(Client::Mallory, 0);
        let forged = Client::Bob.sign(valid.payload(), 0).bytes().clone();
        for _ in 0..count {
            let message = match self.rng.random_range(0..8) {
                0 => Message::Heartbeat(Heartbeat {
                    height: 1 << 40,
                    holdings: Tail(None),
                    mir: None,
                    busy: true,
                    wants_reply: true,
                    abilities: Tail(None),
                }),
                1 => Message::NeedBlocks { first: 0 },
                // No client has sent it, so the oracle objects if it is ordered.
                2 if !may_be_ordered => Message::Lto(lto::Message::Forward {
                    ids: vec![id_of(&valid)],
                    envelopes: vec![valid.bytes().clone()],
                }),
                2..5 => Message::Lto(lto::Message::Forward {
                    ids: (0..16).map(|_| self.rng.random()).collect(),
                    envelopes: vec![forged.clone(); 16],
                }),
                _ => self.junk_block(),
            };
            self.say(node, &to, message);
        }
    }

    fn junk_block(&self) -> Message {
        let share =
            Share { signature: vec![1; 71].into(), creator: Default::default(), endorsement: Default::default() };
        let shares = (0..self.config().consenters().len() as u16).map(|node| (NodeId(node), share.clone())).collect();
        let summary = Summary::new(Kind::Ordinary, vec![[1; 32]], [1; 32], 1);
        Message::Blocks {
            first: self.height(),
            blocks: vec![Transfer { slot: Slot(0), summary, shares }],
            config: Vec::new(),
            epochs: Tail(None),
        }
    }
}
