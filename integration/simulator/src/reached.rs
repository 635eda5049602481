//! Counts of the rare states that runs have reached. Seeds that never get there prove nothing about them.

use std::ops::{AddAssign, Index, IndexMut};

macro_rules! feats {
    ($($feat:ident $words:literal,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Feat { $(#[doc = $words] $feat,)* }

        impl Feat {
            pub const ALL: &[(Feat, &str)] = &[$((Feat::$feat, $words),)*];
        }
    };
}

feats! {
    Blocks "blocks",
    Transactions "transactions",
    Gracious "gracious epoch changes",
    Ungracious "ungracious epoch changes",
    Resizes "changes between one leader and many",
    EarlySignatures "blocks signed early",
    SignedInVain "early signatures on blocks that never came to be",
    Carried "carried certificates",
    Transfers "blocks transferred",
    Backfills "bodies fetched after their seal",
    Repairs "damaged blocks and bodies repaired",
    Prunings "floors raised",
    Leaps "leaps over pruned blocks",
    FailedTokens "failed tokens",
    StandIns "stand-in checks",
    Crashes "crashes",
    TornWrites "crashes in the middle of a write",
    FailedWrites "failed writes",
    Wipes "wiped nodes",
    Rewipes "nodes wiped after another had recovered",
    Muted "muted nodes",
    Stragglers "leaders removed for straggling",
    HostileReaders "hostile readers",
    Voided "voided batches",
    Twins "twins",
    Equivocations "equivocations",
    Censored "censored batches",
    InvalidBatches "invalid batches",
    ForgedProofs "forged certificates and epochs",
    ConfigChanges "config changes",
    Additions "consenters added",
    Removals "consenters removed",
    Rekeys "consenters with new keys",
    Migrations "changes from etcdraft to BFT",
    LateJoins "joins from a later config block",
    Invalidated "requests that a config made invalid",
}

/// What nodes count is summed over the nodes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Reached([u64; Feat::ALL.len()]);

impl Reached {
    pub(crate) fn add_counters(&mut self, counters: &chain::Counters) {
        self[Feat::Gracious] += counters.gracious_epoch_changes;
        self[Feat::Ungracious] += counters.ungracious_epoch_changes;
        self[Feat::Resizes] += counters.resizes;
        self[Feat::EarlySignatures] += counters.early_signatures;
        self[Feat::Carried] += counters.carried_batches;
        self[Feat::Transfers] += counters.transferred_blocks;
        self[Feat::Leaps] += counters.leaps;
        self[Feat::Backfills] += counters.backfilled_bodies;
        self[Feat::StandIns] += counters.stand_in_checks;
        self[Feat::Stragglers] += counters.removals.of(chain::Reason::Straggling);
        self[Feat::Voided] += counters.voided_batches;
        self[Feat::Invalidated] += counters.invalidated_requests;
    }

    /// What was never reached.
    pub fn missed(&self) -> Vec<&'static str> {
        Feat::ALL.iter().filter(|(feat, _)| self[*feat] == 0).map(|(_, words)| *words).collect()
    }
}

impl Default for Reached {
    fn default() -> Self {
        Self([0; Feat::ALL.len()])
    }
}

impl Index<Feat> for Reached {
    type Output = u64;

    fn index(&self, feat: Feat) -> &u64 {
        &self.0[feat as usize]
    }
}

impl IndexMut<Feat> for Reached {
    fn index_mut(&mut self, feat: Feat) -> &mut u64 {
        &mut self.0[feat as usize]
    }
}

impl AddAssign<&Reached> for Reached {
    fn add_assign(&mut self, other: &Reached) {
        self.0.iter_mut().zip(other.0).for_each(|(sum, count)| *sum += count);
    }
}
