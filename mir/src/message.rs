//! What replicas send to each other and write to their vote logs.
//!
//! Variants and fields are encoded by position. Change none: an older release must read them. A [`Tail`] adds to one.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::epoch::EpochConfig;
use crate::proof::{Certificate, Checkpoint, Claim, EpochChange, Evidence, Justification, Stable, Vote};
use crate::roll::{Roll, Witness};
use crate::summary::Summary;
use crate::tail::Tail;
use crate::types::{Digest, Epoch, NodeId, Signature, Slot};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Message {
    /// The PRE-PREPARE, with the leader's own PREPARE.
    Propose {
        summary: Summary,
        vote: Vote,
    },
    Prepare(Vote),
    /// Unsigned, since it is never shown to a third node.
    Commit(Claim),
    /// The sender knows the outcome of these consecutive slots.
    Decided {
        first: Slot,
        digests: Vec<Digest>,
    },
    /// With the empty batch's digest, it asks instead to be told the decisions from this slot on.
    NeedSummary {
        slot: Slot,
        digest: Digest,
    },
    Summary {
        slot: Slot,
        summary: Summary,
    },
    Checkpoint {
        checkpoint: Checkpoint,
        signature: Signature,
    },
    Stable(Stable),
    /// The sender would like to be in this epoch or a later one. It binds the sender to nothing.
    Suspect(Epoch),
    /// To the new primary alone.
    EpochChange {
        change: EpochChange,
        evidence: Evidence,
        blamed: Vec<NodeId>,
    },
    /// Begins the reliable broadcast of a configuration. A gracious change needs no justification.
    NewEpoch {
        config: Arc<EpochConfig>,
        justification: Option<Arc<Justification>>,
    },
    Echo(Arc<EpochConfig>),
    Ready(Arc<EpochConfig>),
    /// For a node that does not vote yet: the newest vote seen from it, and the sender's roll.
    Testimony(Option<Vote>, Tail<Box<Witness>>),
}

impl Message {
    /// Its name, for the log.
    pub fn kind(&self) -> &'static str {
        match self {
            Self::Propose { .. } => "PRE-PREPARE",
            Self::Prepare(_) => "PREPARE",
            Self::Commit(_) => "COMMIT",
            Self::Decided { .. } => "decision",
            Self::NeedSummary { .. } => "request for a summary",
            Self::Summary { .. } => "summary",
            Self::Checkpoint { .. } => "CHECKPOINT",
            Self::Stable(_) => "stable checkpoint",
            Self::Suspect(_) => "wish",
            Self::EpochChange { .. } => "EPOCH-CHANGE",
            Self::NewEpoch { .. } => "NEW-EPOCH",
            Self::Echo(_) => "ECHO",
            Self::Ready(_) => "READY",
            Self::Testimony(..) => "testimony",
        }
    }
}

/// Whether a node can be sure not to contradict itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Standing {
    Voting,
    /// Its vote log begins in this era, and it asks whether it had another before.
    Asking,
    /// It may have been wiped, and abstains until this slot is behind a stable checkpoint.
    Muted(Slot),
}

/// A heartbeat. Others work out from it what the sender has missed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Status {
    pub standing: Standing,
    /// The epoch that it entered last.
    pub epoch: Epoch,
    /// Its newest [`Message::Suspect`].
    pub wish: Epoch,
    pub stable: Slot,
    /// Its first undelivered slot.
    pub next: Slot,
    /// It wants the slots before this one delivered.
    pub wanted: Slot,
}

/// An entry of the vote log. Replaying one twice changes nothing.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Record {
    Standing(Standing, Tail<Roll>),
    Stable(Stable),
    /// Stands for the EPOCH-CHANGE to this epoch.
    Left(Epoch),
    Echoed(Arc<EpochConfig>),
    Entered(Arc<EpochConfig>),
    /// A quorum's PREPAREs promise that its summary can be fetched, so the summary is logged with them.
    Summary(Slot, Summary),
    Voted(Vote),
    /// Stands for the COMMIT.
    Prepared(Certificate),
}
