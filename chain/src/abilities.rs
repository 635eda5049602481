//! What a node can do beyond the first release. It says so in each heartbeat, where that release does not look.
//!
//! A faulty node may tell different nodes different things. That costs speed, and never safety or liveness.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::interface::{Backfill, KeyId, Options};

/// A set of bits. Those that a release does not know, it ignores.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Abilities(u64);

impl Abilities {
    /// It echoes an epoch with a lone leader.
    pub const LONE_LEADER: Self = Self(1);
    /// It signs and reads seals of format 2, and its operator has given up the way back to format 1.
    pub const FORMAT_2: Self = Self(1 << 1);
    /// It keeps every body, and takes copies of requests ahead of their batch.
    pub const COPIES: Self = Self(1 << 2);
    /// It knows all of format 3, and its operator has given up the way back to format 2.
    pub const FORMAT_3: Self = Self(1 << 3);
    /// It knows that every consenter has once announced format 3.
    pub const IN_FORMAT_3: Self = Self(1 << 4);

    pub(crate) fn of(options: &Options, ledger_format: u32) -> Self {
        let all = [
            (Self::LONE_LEADER, options.narrow),
            (Self::FORMAT_2, options.format >= 2),
            (Self::FORMAT_3, options.format >= 3),
            (Self::IN_FORMAT_3, ledger_format >= 3),
            (Self::COPIES, options.backfill == Backfill::Always),
        ];
        Self(all.into_iter().filter(|(_, is_on)| *is_on).map(|(ability, _)| ability.0).sum())
    }

    pub(crate) fn has(self, ability: Self) -> bool {
        self.0 & ability.0 != 0
    }
}

/// What each of the other consenters has announced last; `None` if it has not been heard since this node started.
#[derive(Default)]
pub(crate) struct Announced(BTreeMap<KeyId, Option<Abilities>>);

/// How many of the others have an ability, lack it, and have not said.
pub(crate) struct Census {
    pub able: usize,
    pub unable: usize,
    pub unheard: usize,
}

impl Announced {
    pub fn set_nodes(&mut self, others: impl Iterator<Item = KeyId>) {
        self.0 = others.map(|node| (node, self.0.get(&node).copied().flatten())).collect();
    }

    pub fn note(&mut self, node: KeyId, abilities: Abilities) {
        self.0.entry(node).and_modify(|known| *known = Some(abilities));
    }

    pub fn able(&self, ability: Abilities) -> Vec<KeyId> {
        self.0.iter().filter(|(_, known)| known.is_some_and(|it| it.has(ability))).map(|(&node, _)| node).collect()
    }

    pub fn census(&self, ability: Abilities) -> Census {
        let mut census = Census { able: 0, unable: 0, unheard: 0 };
        for known in self.0.values() {
            match known {
                Some(abilities) if abilities.has(ability) => census.able += 1,
                Some(_) => census.unable += 1,
                None => census.unheard += 1,
            }
        }
        census
    }
}
