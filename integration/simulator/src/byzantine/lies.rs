//! False bodies, seals, blocks and heartbeats, and hostile numbers.

use std::sync::Arc;

use bytes::Bytes;
use chain::{EraKeys, Heartbeat, KeyId, Message, Share, Transfer};
use fabric_protos::common::{ChannelHeader, HeaderType};
use fabric_protos::{Digest, RawEnvelope, block};
use mir::{
    Certificate, Checkpoint, Claim, Epoch, EpochChange, EpochConfig, Evidence, Incarnation, Justification, Keys, Kind,
    NodeId, Roll, Slot, Stable, Standing, Status, Summary, Tail, Vote, Witness,
};
use prost::Message as _;
use rand::Rng as _;

use super::Trick;
use crate::cast::{self, Client};
use crate::{Setup, World, pick, secs};

impl World {
    pub(super) fn falsify(&mut self, node: usize, message: &mut Message) {
        use lto::Message::{Copies, Forward, Parts};
        match message {
            Message::Lto(Parts { envelopes, .. } | Forward { envelopes, .. } | Copies { envelopes, .. })
                if self.plays(node, Trick::WrongBodies) =>
            {
                self.spoil_body(envelopes);
            }
            Message::Share { number, share, epoch } if self.plays(node, Trick::WrongShares) => {
                match self.rng.random_range(0..4) {
                    0 => *number += 1,
                    3 => epoch.0 = epoch.0.xor(Some(Epoch(self.hostile(0)))),
                    1 => share.signature = spoiled(&share.signature),
                    _ => (share.endorsement, share.creator) = (share.signature.clone(), spoiled(&share.creator)),
                }
            }
            Message::Blocks { first, blocks, config, epochs } if self.plays(node, Trick::FalseBlocks) => {
                epochs.0.take_if(|_| self.rng.random_ratio(1, 6));
                self.spoil_blocks(first, blocks);
                self.spoil_body(config);
            }
            Message::Blocks { first, blocks, .. } if self.plays(node, Trick::DisguiseBlocks) => {
                let whole = (*first..).take(blocks.len()).map_while(|number| self.read_block(node, number));
                *message = Message::StockBlocks { blocks: whole.map(|block| block.encode_to_vec().into()).collect() };
            }
            Message::Blocks { blocks, config, .. } if self.plays(node, Trick::SmuggleConfig) => {
                let has_config_block = !std::mem::replace(config, made_up_config()).is_empty();
                let summary =
                    Summary::new(Kind::Config, vec![[7; 32]], block::data_hash(config), config[0].len() as u64);
                blocks.iter_mut().filter(|_| !has_config_block).for_each(|block| block.summary = summary.clone());
            }
            Message::Answer { origin, parts, .. } if self.plays(node, Trick::FalseBlocks) => {
                match (origin, parts.last_mut()) {
                    (Some(origin), _) if self.rng.random() => origin.hash = self.rng.random(),
                    (_, Some(ids)) if !ids.is_empty() => {
                        *ids = [&ids[..ids.len() - 1], &[!ids[ids.len() - 1]]].concat().into()
                    }
                    _ => {}
                }
            }
            Message::StockBlocks { blocks } if self.plays(node, Trick::FalseBlocks) => *blocks = self.false_genesis(),
            Message::Heartbeat(heartbeat) if self.plays(node, Trick::FalseHeartbeats) => {
                heartbeat.height = self.hostile(heartbeat.height);
                if let Some(holdings) = &mut heartbeat.holdings.0 {
                    (holdings.floor, holdings.content_below) =
                        (self.hostile(holdings.floor), self.hostile(holdings.content_below));
                }
                if self.rng.random_ratio(1, 4) {
                    (heartbeat.abilities.0, heartbeat.holdings.0) = (None, None);
                }
                if let Some((_, status)) = &mut heartbeat.mir {
                    self.spoil_status(status);
                }
            }
            _ => {}
        }
    }

    fn spoil_body(&mut self, envelopes: &mut Vec<Bytes>) {
        let Some(last) = envelopes.pop() else { return };
        let payload = RawEnvelope::parse(last.clone()).map(|it| it.payload().clone()).unwrap_or_default();
        match self.rng.random_range(0..5) {
            0 => {}
            1 => envelopes.push(spoiled(&last)),
            2 => envelopes.push(RawEnvelope::new(&payload, b"forged").bytes().clone()),
            // The same bytes, and so the same data hash, cut in another place.
            3 => envelopes.extend([last.slice(..last.len() / 2), last.slice(last.len() / 2..)]),
            _ => envelopes.push(Client::Bob.sign(self.transaction(Client::Mallory, 0).payload(), 0).bytes().clone()),
        }
    }

    fn spoil_blocks(&mut self, first: &mut u64, blocks: &mut [Transfer]) {
        let Some(Transfer { slot, summary, shares }) = blocks.get_mut(self.rng.random_range(0..2)) else { return };
        match self.rng.random_range(0..6) {
            0 => *first = self.hostile(*first),
            1 => slot.0 = self.hostile(slot.0),
            2 => *summary = Summary::new(summary.kind(), vec![self.rng.random()], summary.body(), summary.size()),
            3 => *summary = Summary::new(summary.kind(), summary.ids().into(), self.rng.random(), summary.size()),
            4 => _ = shares.pop(),
            _ => *shares = vec![shares[0].clone(); shares.len()],
        }
    }

    fn false_genesis(&self) -> Vec<Bytes> {
        vec![cast::genesis(&Setup { batch_timer: secs(9), ..self.setup.clone() }).encode_to_vec().into()]
    }

    fn spoil_status(&mut self, status: &mut Status) {
        match self.rng.random_range(0..7) {
            0 => status.standing = Standing::Asking,
            1 => status.standing = Standing::Muted(Slot(self.hostile(status.next.0))),
            2 => status.epoch.0 = self.hostile(status.epoch.0),
            3 => status.wish.0 = self.hostile(status.wish.0),
            4 => status.stable.0 = self.hostile(status.stable.0),
            5 => status.next.0 = self.hostile(status.next.0),
            _ => status.wanted.0 = self.hostile(status.wanted.0),
        }
    }

    /// A number at an edge, or near the truth.
    fn hostile(&mut self, truth: u64) -> u64 {
        let near = truth.saturating_add(self.rng.random_range(0..12));
        pick(&mut self.rng, &[0, truth, near, near, truth.saturating_sub(1), 1 << 32, u64::MAX - 1, u64::MAX])
    }

    /// Messages that its chain would never send. They go out with its heartbeats.
    pub(super) fn volunteer_lies(&mut self, node: usize, to: &[KeyId], heartbeat: Heartbeat) {
        let Some((era, status)) = heartbeat.mir else { return };
        let Some(keys) = self.era_keys(node, era) else { return };
        if self.plays(node, Trick::FalseDecisions) {
            let digest = if self.rng.random() { Summary::empty().digest() } else { [7; 32] };
            let message = mir::Message::Decided { first: status.next, digests: vec![digest; 16] };
            self.say(node, to, Message::Mir { era, message });
        }
        if self.plays(node, Trick::HostileNumbers) {
            let message = self.hostile_vote(&status, &keys);
            self.say(node, to, Message::Mir { era, message });
            let message = self.hostile_transfer(heartbeat.height);
            self.say(node, to, message);
        }
    }

    fn hostile_vote(&mut self, status: &Status, keys: &EraKeys) -> mir::Message {
        use mir::Message as Mir;
        let (slot, epoch) = (Slot(self.hostile(status.next.0)), Epoch(self.hostile(status.epoch.0)));
        let nodes: Vec<_> = (0..self.rng.random_range(0..12)).map(|id| NodeId(self.hostile(id) as u16)).collect();
        let kind = pick(&mut self.rng, &[Kind::Ordinary, Kind::Config]);
        let ids = (0..self.rng.random_range(0..3)).map(|_| self.rng.random()).collect();
        let summary = Summary::new(kind, ids, self.rng.random(), self.hostile(1000));
        let claim = Claim { slot, epoch, digest: summary.digest() };
        let vote = Vote::sign(claim, self.rng.random(), keys);
        let checkpoint = Checkpoint { slot, state: claim.digest };
        let signature = keys.sign(&checkpoint.statement());
        let stable = Stable { checkpoint, signatures: nodes.iter().map(|&node| (node, signature.clone())).collect() };
        let votes = nodes.iter().map(|&node| (node, (true, vote.signature.clone()))).collect();
        let evidence = Evidence { stable: stable.clone(), certificates: vec![Certificate { claim, votes }] };
        let change = EpochChange::sign(Epoch(self.hostile(epoch.0)), Slot(self.hostile(slot.0)), vec![claim], keys);
        let config = Arc::new(EpochConfig {
            epoch,
            start: slot,
            carried: vec![claim.digest; self.rng.random_range(0..3)],
            leaders: nodes.clone(),
            preferred_bucket: self.hostile(0),
            ephemeral: self.rng.random(),
        });
        match self.rng.random_range(0..14) {
            0 => Mir::Propose { summary, vote },
            1 => Mir::Prepare(vote),
            2 => Mir::Commit(claim),
            3 => Mir::Decided { first: slot, digests: vec![claim.digest; 3] },
            4 => Mir::NeedSummary { slot, digest: claim.digest },
            5 => Mir::Summary { slot, summary },
            6 => Mir::Checkpoint { checkpoint, signature },
            7 => Mir::Stable(stable),
            8 => Mir::Suspect(epoch),
            9 => Mir::EpochChange { change, evidence, blamed: nodes },
            10 => {
                let changes = nodes.iter().map(|&node| (node, change.clone())).collect();
                Mir::NewEpoch { config, justification: Some(Arc::new(Justification { changes, evidence })) }
            }
            11 => Mir::Echo(config),
            12 => Mir::Ready(config),
            _ => {
                let [own, answers] = [(); 2].map(|()| Incarnation(self.hostile(1)));
                let witness = Witness { roll: Roll::new(own), answers: Some(answers), stable: slot };
                Mir::Testimony(Some(vote), Tail(self.rng.random_bool(0.7).then(|| Box::new(witness))))
            }
        }
    }

    fn hostile_transfer(&mut self, height: u64) -> Message {
        let (number, id): (_, Digest) = (self.hostile(height), self.rng.random());
        let junk = Bytes::copy_from_slice(&id);
        let share = Share { signature: junk.clone(), creator: junk.clone(), endorsement: Bytes::new() };
        let body = self.oracle.blocks[self.rng.random_range(0..self.oracle.blocks.len())].body;
        let fetch = lto::Fetch { key: body, body, positions: vec![0, self.hostile(1) as u32] };
        match self.rng.random_range(0..11) {
            10 => Message::Lto(lto::Message::Needless(number as u32)),
            9 => Message::Lto(lto::Message::Copies { ids: vec![id; 3], envelopes: vec![junk, Bytes::new()] }),
            0 => Message::Share { number, share, epoch: Tail(Some(Epoch(number))) },
            1 => Message::NeedBlocks { first: number },
            2 => {
                let (slot, summary) = (Slot(self.hostile(0)), Summary::new(Kind::Config, vec![id], body, u64::MAX));
                let shares = vec![(NodeId(u16::MAX), share.clone()), (NodeId(0), share)];
                Message::Blocks {
                    first: number,
                    blocks: vec![Transfer { slot, summary, shares }; 2],
                    config: vec![junk],
                    epochs: Tail(Some(vec![Some(Epoch(number)); 3])),
                }
            }
            3 => Message::StockBlocks { blocks: vec![junk] },
            4 => Message::Lto(lto::Message::Offer(vec![id; 2])),
            5 => Message::Lto(lto::Message::Want(vec![id])),
            6 => Message::Lto(lto::Message::Forward { ids: vec![id], envelopes: vec![junk, Bytes::new()] }),
            7 => Message::Lto(lto::Message::Fetch(fetch)),
            _ => Message::Lto(lto::Message::Parts { fetch, envelopes: vec![junk] }),
        }
    }
}

/// A body that looks like a config block's, and that no honest node may store.
pub(crate) fn made_up_config() -> Vec<Bytes> {
    let header = ChannelHeader { r#type: HeaderType::Config.into(), ..Default::default() };
    vec![
        RawEnvelope::new(&fabric_protos::payload(&header, &Default::default(), "junk".into()), b"junk").bytes().clone(),
    ]
}

fn spoiled(bytes: &[u8]) -> Bytes {
    bytes.iter().map(|byte| byte ^ 1).collect()
}
