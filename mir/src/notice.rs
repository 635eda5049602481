//! What a replica tells its operator.

use std::fmt;

use crate::types::{Epoch, NodeId};

/// Why a message was not used.
pub type Refused = &'static str;

/// Refuses a message unless the condition holds.
pub fn require(condition: bool, otherwise: Refused) -> Result<(), Refused> {
    if condition { Ok(()) } else { Err(otherwise) }
}

/// Why an epoch is suspected or changed, or a leader removed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason {
    Silent,
    Abstaining,
    Straggling,
    InvalidBatch,
    Equivocation,
    Repeat,
    Censorship,
    Stalled,
    TooManyLeaders,
    Others,
    Planned,
    LowLoad,
    HighLoad,
}

impl Reason {
    pub const ALL: [Self; 13] = {
        use Reason::*;
        [
            Silent,
            Abstaining,
            Straggling,
            InvalidBatch,
            Equivocation,
            Repeat,
            Censorship,
            Stalled,
            TooManyLeaders,
            Others,
            Planned,
            LowLoad,
            HighLoad,
        ]
    };

    /// One word, for a metric's label.
    pub fn label(self) -> &'static str {
        self.words().0
    }

    /// Whether it is only about how many should lead, and so no sign of trouble.
    pub fn is_load(self) -> bool {
        matches!(self, Self::LowLoad | Self::HighLoad)
    }

    fn words(self) -> (&'static str, &'static str) {
        match self {
            Self::Silent => ("silent", "nothing is heard from the node"),
            Self::Abstaining => ("abstaining", "the node says that it casts no votes"),
            Self::Straggling => ("straggling", "the node has held the others up for too long"),
            Self::InvalidBatch => ("invalid_batch", "the node proposed an invalid batch"),
            Self::Equivocation => ("equivocation", "the node proposed two batches for one slot"),
            Self::Repeat => ("repeat", "the node proposed a request that was ordered already"),
            Self::Censorship => ("censorship", "a leader with room for a request has passed it over again and again"),
            Self::Stalled => ("stalled", "there is work and no progress"),
            Self::TooManyLeaders => ("too_many_leaders", "more nodes lead than Mir.MaxLeaders allows"),
            Self::Others => ("others", "other nodes saw a reason, and this one none"),
            Self::Planned => ("planned", "the epoch has run its course"),
            Self::LowLoad => ("low_load", "one leader is enough for the load"),
            Self::HighLoad => ("high_load", "the load needs more than one leader"),
        }
    }
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.words().1)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Notice {
    /// This node holds a fault against a leader, which costs it the lead at the next epoch change.
    Blamed {
        node: NodeId,
        reason: Reason,
    },
    /// This node wishes for a later epoch, and blames `node` if anyone.
    Suspected {
        wish: Epoch,
        node: Option<NodeId>,
        reason: Reason,
    },
    /// A quorum shares the wish, and this node has stopped voting in its epoch.
    Left {
        target: Epoch,
        reason: Reason,
    },
    Entered {
        epoch: Epoch,
        leaders: Vec<NodeId>,
        reason: Reason,
    },
    Removed {
        node: NodeId,
        reason: Reason,
    },
    Readmitted {
        node: NodeId,
    },
}
