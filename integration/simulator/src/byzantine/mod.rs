//! Byzantine nodes. Each runs a real chain, whose traffic an adversary with the same keys rewrites and adds to.
//! Adversaries collude, and know all that the oracle knows.
//!
//! - `batches`: what a faulty leader proposes.
//! - `drag`: delays, floods and false claims, which only slow a channel down.
//! - `proofs`: forged certificates and epochs.
//! - `lies`: false bodies, seals, blocks and heartbeats, and hostile numbers.

mod batches;
mod drag;
mod lies;
mod proofs;

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use chain::{EraKeys, KeyId, Message};
use fabric_protos::{Digest, RawEnvelope};
use mir::{Claim, Summary, Vote};
use rand::Rng as _;
use rand::seq::IndexedRandom;

pub use batches::Flaw;
pub(crate) use batches::LURE_BYTES;
pub(crate) use lies::made_up_config;

use crate::cast::id_of;
use crate::{Feat, Time, Trust, World};

/// How many messages an adversary keeps to replay.
const ARCHIVE: usize = 64;
/// How many costly messages go with each heartbeat.
const PESTERING: usize = 6;
const DRIP: Duration = Duration::from_millis(1900);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Trick {
    /// Proposes one batch to its victims, and another to the rest.
    Equivocate,
    /// Proposes empty batches in place of its own.
    Censor,
    /// Holds its proposals back.
    Straggle(Duration),
    /// Releases one proposal in this time.
    Pace(Duration),
    /// Where it has nothing to propose, shows its victims a large batch.
    Lure,
    /// Keeps its clients' requests to itself.
    Hoard,
    DelayBodies(Duration),
    DelayVotes(Duration),
    /// As a primary, holds its NEW-EPOCH back.
    DelayEpochs(Duration),
    /// Tells its victims that it has lost its vote log: with a silence that no slot ends, or with an ever new one.
    MutedForEver,
    MutedAgainAndAgain,
    /// Adds its wish for the next epoch to anyone's.
    WishAlways,
    CallForSlots,
    /// Sends messages that are costly to check.
    Pester,
    Propose(Flaw),
    /// Says "checked" of every proposal at once, and commits it.
    RubberStamp,
    /// Sends its victims nothing.
    Shun,
    WithholdBodies,
    WithholdShares,
    WrongBodies,
    WrongShares,
    /// Hides or invents certificates in its EPOCH-CHANGE, and invents checkpoints and signatures.
    ForgeCertificates,
    /// As a primary, starts epochs that its justification does not support.
    ForgeEpochs,
    /// Repeats what anyone has said as its own, in any era.
    Replay,
    FalseHeartbeats,
    FalseBlocks,
    /// Answers a node that catches up with one block at a time, each just before it would ask another node.
    DripBlocks,
    /// Answers it with Mir's blocks in the form of a stock orderer's, which their signatures would pass.
    DisguiseBlocks,
    /// Answers it with a made-up config: in a genuine config block, or with another block's shares.
    SmuggleConfig,
    FalseDecisions,
    HostileNumbers,
}

pub(crate) struct Adversary {
    tricks: Vec<Trick>,
    /// Those that it has had a chance to play, and played.
    played: Vec<Trick>,
    /// The chance that it plays a trick when it can. Censoring, straggling, shunning and withholding never pause.
    zeal: f64,
    /// Seats.
    victims: Vec<usize>,
    archive: Vec<Message>,
    /// What it proposes in place of each of its chain's proposals: to the victims and to the rest; and when.
    substitutes: BTreeMap<(Digest, Claim), ([Summary; 2], Time)>,
    last_release: Time,
    /// The bodies of batches that its chain knows nothing of.
    bodies: BTreeMap<Digest, Vec<Bytes>>,
}

impl World {
    /// Makes a node Byzantine. `victims` are those that it treats differently, and `zeal` is the chance that it
    /// plays a trick when it can.
    pub fn corrupt(&mut self, node: usize, tricks: &[Trick], victims: &[usize], zeal: f64) {
        tracing::info!(?tricks, ?victims, zeal, "n{node} is Byzantine");
        self.oracle.note_faulty_node();
        let (archive, substitutes, last_release, bodies) = Default::default();
        let adversary = Adversary {
            tricks: tricks.into(),
            played: Vec::new(),
            zeal,
            victims: victims.into(),
            archive,
            substitutes,
            last_release,
            bodies,
        };
        let node = &mut self.nodes[node];
        (node.trust, node.adversary, node.options.force_vote) = (Trust::Byzantine, Some(adversary), true);
    }

    /// Gives a Byzantine node other tricks and victims.
    pub fn retrain(&mut self, node: usize, tricks: &[Trick], victims: &[usize]) {
        let adversary = self.adversary(node);
        (adversary.tricks, adversary.victims) = (tricks.into(), victims.into());
    }

    /// Whether a Byzantine node has sent, changed or withheld a message by this trick. Tricks that only delay, shun or
    /// pretend are not noted.
    pub fn has_played(&self, node: usize, trick: Trick) -> bool {
        self.nodes[node].adversary.as_ref().is_some_and(|adversary| adversary.played.contains(&trick))
    }

    /// Runs a node's identity a second time, on a disk of its own. The twin speaks to `audience`, and the original
    /// to the rest; both hear everything. Returns the twin.
    pub fn twin(&mut self, node: usize, audience: &[usize]) -> usize {
        let rest: Vec<_> = (0..self.nodes.len()).filter(|other| !audience.contains(other)).collect();
        let twin = self.add_node(self.nodes[node].member.clone(), self.genesis.clone());
        self.corrupt(node, &[Trick::Shun], audience, 1.0);
        self.corrupt(twin, &[Trick::Shun], &rest, 1.0);
        self.oracle.reached[Feat::Twins] += 1;
        twin
    }

    /// Makes a Byzantine node forward an envelope to all the others, whatever its own chain thinks of it.
    pub fn forward(&mut self, node: usize, envelope: &RawEnvelope) {
        let forward = lto::Message::Forward { ids: vec![id_of(envelope)], envelopes: vec![envelope.bytes().clone()] };
        self.betray(node, &self.contacts_of(node), Message::Lto(forward));
    }

    /// The same for a valid transaction, which may then be ordered.
    pub fn forward_own(&mut self, node: usize, envelope: &RawEnvelope) {
        let sequence = self.config().sequence();
        self.oracle.requests.issue(id_of(envelope), envelope, sequence);
        self.forward(node, envelope);
    }

    fn adversary(&mut self, node: usize) -> &mut Adversary {
        self.nodes[node].adversary.as_mut().expect("only a Byzantine node plays tricks")
    }

    fn knows(&mut self, node: usize, trick: Trick) -> bool {
        self.adversary(node).tricks.contains(&trick)
    }

    fn plays(&mut self, node: usize, trick: Trick) -> bool {
        let zeal = self.adversary(node).zeal;
        self.knows(node, trick) && self.rng.random_bool(zeal) && self.always_plays(node, trick)
    }

    /// For the tricks that never pause.
    fn always_plays(&mut self, node: usize, trick: Trick) -> bool {
        let Adversary { tricks, played, .. } = self.adversary(node);
        if tricks.contains(&trick) && !played.contains(&trick) {
            played.push(trick);
        }
        tricks.contains(&trick)
    }

    fn era_keys(&self, node: usize, era: Digest) -> Option<EraKeys> {
        Some(EraKeys::new(era, self.nodes[node].membership()?.rules.clone()))
    }

    fn contacts_of(&self, node: usize) -> Vec<KeyId> {
        self.nodes[node].running.iter().flat_map(|running| running.contacts.keys().copied()).collect()
    }

    /// The victims among the recipients, and the rest.
    fn divide(&self, node: usize, to: &[KeyId]) -> [Vec<KeyId>; 2] {
        let node = &self.nodes[node];
        let seat = |key| node.running.as_ref()?.contacts.get(key);
        let is_victim =
            |key| seat(key).zip(node.adversary.as_ref()).is_some_and(|(seat, it)| it.victims.contains(seat));
        [true, false].map(|wanted| to.iter().filter(|&key| is_victim(key) == wanted).copied().collect())
    }

    fn say(&mut self, node: usize, to: &[KeyId], message: Message) {
        self.transmit(node, to, message, Duration::ZERO);
    }

    fn say_late(&mut self, node: usize, to: &[KeyId], message: Message) {
        if let Some(delay) = self.drag(node, &message) {
            self.transmit(node, to, message, delay);
        }
    }

    /// Sends what the adversary likes in place of a message of its chain's.
    pub(crate) fn betray(&mut self, node: usize, to: &[KeyId], mut message: Message) {
        let [_, rest] = self.divide(node, to);
        let to = if self.knows(node, Trick::Shun) { &rest } else { to };
        self.archive(node, &message);
        match message {
            Message::Mir { era, message: mir::Message::Propose { summary, vote } } => {
                return self.propose_otherwise(node, to, era, summary, vote.claim);
            }
            Message::Mir { era, message } => return self.forge_proofs(node, to, era, message),
            Message::Share { .. } if self.always_plays(node, Trick::WithholdShares) => return,
            Message::Lto(lto::Message::Parts { .. }) if self.always_plays(node, Trick::WithholdBodies) => return,
            Message::Blocks { ref mut blocks, .. } if self.always_plays(node, Trick::DripBlocks) => {
                blocks.truncate(1);
                return self.transmit(node, to, message, DRIP);
            }
            Message::Heartbeat(heartbeat) => {
                self.replay(node, to, heartbeat.mir.map(|(era, _)| era));
                self.volunteer_lies(node, to, heartbeat);
                // Not with replies, or two adversaries would provoke each other without end.
                if to.len() > 1 && self.plays(node, Trick::Pester) {
                    self.pester(node, PESTERING);
                }
                for (audience, are_victims) in self.divide(node, to).into_iter().zip([true, false]) {
                    let mut heartbeat = heartbeat;
                    heartbeat.mir.iter_mut().for_each(|(_, status)| self.pretend(node, status, are_victims));
                    let mut message = Message::Heartbeat(heartbeat);
                    self.falsify(node, &mut message);
                    self.say(node, &audience, message);
                }
                return;
            }
            _ => {}
        }
        self.falsify(node, &mut message);
        self.say_late(node, to, message);
    }

    /// Says whether the adversary has dealt with a message, so that its chain need not hear it.
    pub(crate) fn overhear(&mut self, node: usize, from: KeyId, message: &Message) -> bool {
        self.archive(node, message);
        match message {
            Message::Mir { era, message: mir::Message::Propose { vote, .. } }
                if self.plays(node, Trick::RubberStamp) =>
            {
                self.endorse(node, &self.contacts_of(node), *era, vote.claim);
            }
            Message::Lto(lto::Message::Fetch(fetch)) => return self.serve_forged_body(node, from, fetch),
            _ => {}
        }
        false
    }

    fn endorse(&mut self, node: usize, to: &[KeyId], era: Digest, claim: Claim) {
        let Some(keys) = self.era_keys(node, era) else { return };
        for message in [mir::Message::Prepare(Vote::sign(claim, true, &keys)), mir::Message::Commit(claim)] {
            self.say(node, to, Message::Mir { era, message });
        }
    }

    fn archive(&mut self, node: usize, message: &Message) {
        if self.knows(node, Trick::Replay) && !matches!(message, Message::Heartbeat(_)) {
            // Messages of the epoch change are rare, and the most worth keeping.
            let is_common =
                matches!(message, Message::Mir { message: mir::Message::Prepare(_) | mir::Message::Commit(_), .. });
            let place = self.rng.random_range(0..ARCHIVE * if is_common { 16 } else { 1 });
            let archive = &mut self.adversary(node).archive;
            match archive.get_mut(place) {
                Some(kept) => *kept = message.clone(),
                None if place < ARCHIVE => archive.push(message.clone()),
                None => {}
            }
        }
    }

    fn replay(&mut self, node: usize, to: &[KeyId], present_era: Option<Digest>) {
        if !self.plays(node, Trick::Replay) {
            return;
        }
        let Some(adversary) = &self.nodes[node].adversary else { return };
        for mut message in Vec::from_iter(adversary.archive.choose_multiple(&mut self.rng, 2).cloned()) {
            if let (Message::Mir { era, .. }, Some(present)) = (&mut message, present_era) {
                *era = present;
            }
            self.say(node, to, message);
        }
    }
}
