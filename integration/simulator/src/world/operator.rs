//! The consortium's admins and operators: they change the config, and start the nodes that it calls for.

use std::sync::Arc;

use chain::{KeyId, Membership};
use channel_config::author::{Draft, Section};
use channel_config::{ChannelConfig, Shape};
use fabric_protos::RawEnvelope;
use fabric_protos::common::{Block, BlockData};
use fabric_protos::orderer::BatchSize;
use rand::Rng as _;

use super::World;
use crate::Feat;
use crate::cast::{self, Member, seat_of};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    MaxMessageCount(u32),
    Maintenance(bool),
    /// From `etcdraft`, in maintenance mode.
    ToBft,
    /// Makes the guests' pending transactions invalid.
    ExpelGuests,
    /// Each names a seat.
    Add(usize),
    Remove(usize),
    Rekey(usize),
    /// Replaces every consenter with as many new ones, from this seat on.
    MoveTo(usize),
}

impl World {
    /// The newest config that any node has in force.
    pub fn config(&self) -> Arc<ChannelConfig> {
        self.oracle.configs[self.oracle.configs.len() - 1].clone()
    }

    /// Its consenters.
    pub(crate) fn members(&self) -> Vec<Arc<Member>> {
        let member = |consenter: &channel_config::Consenter| {
            let mut generations = (0..).map(|generation| Member::get(seat_of(consenter), generation));
            generations.find(|member| member.has(KeyId(consenter.vote_key.id())))
        };
        self.config().consenters().iter().filter_map(member).collect()
    }

    /// A signed update of the newest config, not yet sent to anyone.
    pub fn update(&mut self, change: Change) -> RawEnvelope {
        tracing::info!("The admins sign {change:?}");
        let (config, mut members) = (self.config(), self.members());
        match change {
            Change::Add(seat) => {
                members.push(self.node_at(seat).map_or(Member::get(seat, 0), |it| self.nodes[it].member.clone()))
            }
            Change::MoveTo(first) => members = (first..).take(members.len()).map(|seat| Member::get(seat, 0)).collect(),
            Change::Remove(seat) => members.retain(|member| member.seat != seat),
            Change::Rekey(seat) => {
                members
                    .iter_mut()
                    .filter(|it| it.seat == seat)
                    .for_each(|it| *it = Member::get(seat, it.generation + 1));
            }
            _ => {}
        }
        let entries: Vec<_> = members.iter().map(|member| member.entry.clone()).collect();
        let mut draft = Draft::of(&config);
        match change {
            Change::MaxMessageCount(max_message_count) => {
                draft.set_batch_size(BatchSize { max_message_count, ..config.batch_size() })
            }
            Change::Maintenance(on) => draft.set_maintenance(on),
            Change::ToBft => draft.set_capabilities(&[], &["V3_0"]).set_shape(Shape::Bft, &entries),
            Change::ExpelGuests => draft.remove_organization(Section::Application, cast::GUESTS),
            Change::Add(_) | Change::Remove(_) | Change::Rekey(_) | Change::MoveTo(_) => draft.set_consenters(&entries),
        };
        cast::update(&draft, self.unique(), matches!(change, Change::ToBft | Change::ExpelGuests))
    }

    pub(crate) fn node_at(&self, seat: usize) -> Option<usize> {
        self.nodes.iter().position(|node| node.member.seat == seat)
    }

    /// The lowest seat that no node has.
    pub fn free_seat(&self) -> usize {
        (0..).find(|&seat| self.node_at(seat).is_none()).unwrap_or_default()
    }

    /// A whole block, if the node has it with its body.
    pub(crate) fn read_block(&self, node: usize, number: u64) -> Option<Block> {
        let reader = self.nodes[node].reader()?;
        let head = reader.head(number).ok()??;
        let data = reader.body(&self.oracle.blocks[number as usize].body).ok()??.entries();
        Some(Block { header: Some(head.header), data: Some(BlockData { data }), metadata: Some(head.metadata) })
    }

    /// Starts a new node with the newest config block, if some node can serve that, and returns it.
    pub fn join(&mut self, seat: usize) -> Option<usize> {
        let number = self.oracle.blocks.last()?.last_config;
        let block = (0..self.nodes.len()).find_map(|node| self.read_block(node, number))?;
        tracing::info!("n{} joins at seat {seat}, with block {number}", self.nodes.len());
        self.oracle.reached[Feat::LateJoins] += u64::from(number > 0);
        Some(self.add_node(Member::get(seat, 0), block))
    }

    /// Starts each consenter that has no node yet, and restarts with its new keys each node that has seen its old
    /// ones replaced. Says whether all is as the config says.
    pub fn operate(&mut self) -> bool {
        let mut is_done = true;
        for member in self.members() {
            // The newest config may be one that only a faulty node has, and that the others need this node to reach.
            let names_it = |it: &Arc<Membership>| {
                it.rules.config().consenters().iter().any(|consenter| member.has(KeyId(consenter.vote_key.id())))
            };
            match self.node_at(member.seat) {
                Some(node) if self.nodes[node].member.generation == member.generation => continue,
                Some(node) if self.nodes[node].membership().is_some_and(names_it) => {
                    tracing::info!("n{node} gets its new keys");
                    self.restart(node);
                    self.nodes[node].member = member;
                    self.oracle.reached[Feat::Rekeys] += 1;
                }
                Some(_) => {}
                None if self.rng.random() => _ = self.join(member.seat),
                None => _ = self.add_node(member, self.genesis.clone()),
            }
            is_done = false;
        }
        is_done
    }
}
