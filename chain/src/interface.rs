//! What goes into a [`Chain`](crate::Chain), and what comes out.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use channel_config::{ChannelConfig, Consenter};
use fabric_protos::Digest;
use fabric_protos::common::Block;
use mir::Reason;

use crate::{Admitted, IntakeWrite, Job, LedgerWrite, Message, Outcome, Refusal, Retention, Rules};

/// The hash of a public key. Nodes know each other by key, so a renewed certificate changes nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct KeyId(pub Digest);

/// Where a message came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sender {
    /// A node that dialed us and proved that it holds both keys.
    Caller { msp_key: KeyId, tls_key: KeyId },
    /// A reply on a link that we dialed to this contact. A certificate authority may be all that vouches for the
    /// other end, so it never counts as a vote.
    Dialed(KeyId),
}

/// The driver's name for one submission. It is never used twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Ticket(pub u64);

pub enum Event {
    /// A client's request. It gets one [`Action::Answer`], and then or later one [`Action::Retire`].
    Submit {
        ticket: Ticket,
        request: Admitted,
    },
    Message {
        from: Sender,
        message: Message,
    },
    /// A link to this contact came up, so whatever was sent to it before may be lost.
    Connected(KeyId),
    /// Deliver waits for the bodies with these data hashes, the most urgent first. Repeat it while the wait lasts.
    Demand(Vec<Digest>),
    /// The next blocks of a channel whose consenters run the stock orderer, from its Deliver service. Only a node that
    /// does not vote takes them, on their signatures alone, and none after a config block.
    Pulled(Vec<Block>),
    /// An [`Action::Run`] finished.
    Done(Outcome),
    /// The outstanding [`Action::WriteLedger`] is synced.
    LedgerSynced,
    /// The outstanding [`Action::WriteIntake`] is synced.
    IntakeSynced,
}

/// Actions may be performed in any order and in parallel: whatever must wait for a sync stays inside the chain
/// until the driver reports that sync.
pub enum Action {
    /// Send to each of these contacts; a key that is no contact names a caller, to be answered on the link that it
    /// dialed. Any message may be dropped: the chain repeats what matters.
    Send { to: Vec<KeyId>, message: Message },
    /// Run this on a worker, and report [`Event::Done`].
    Run(Job),
    /// At most one is outstanding. If it fails, drop the chain, and open it again when the disk works.
    WriteLedger(LedgerWrite),
    /// As [`Action::WriteLedger`], and independent of it.
    WriteIntake(IntakeWrite),
    /// `Ok` is the promise: the request is in the intake log or in a sealed block.
    Answer { ticket: Ticket, verdict: Result<(), Refusal> },
    /// The request is no longer this node's to carry, which frees its place in the client's window.
    Retire(Ticket),
    /// This node has cut a batch, whose oldest request had waited here so long. It is only for the metrics.
    Cut { waited: Duration },
    /// The ledger has new blocks or bodies to read.
    Grew { height: u64 },
    /// Comes first, and again after each config block, before the [`Action::Grew`] that shows the block.
    Reconfigured(Arc<Membership>),
    /// Drop the chain and open it again, as after a failed write. It does nothing more.
    Reopen,
    /// The chain cannot go on, for a reason that an operator must mend. It does nothing more.
    Halt(String),
}

/// This node's place in the channel.
pub struct Membership {
    /// Whether the config in force, or the join block while onboarding, lists this node.
    pub consenter: bool,
    /// Whether an earlier config listed it.
    pub was_consenter: bool,
    /// Whether the ledger has yet to reach the join block.
    pub onboarding: bool,
    /// The config in force; the join block's while onboarding.
    pub rules: Arc<Rules>,
    /// The nodes to dial, each known by its `vote_key`.
    pub contacts: Vec<Consenter>,
    /// The configs whose TLS authorities this node must trust.
    pub configs: Vec<Arc<ChannelConfig>>,
    /// The vote keys of all contacts, and of the consenters that the last config removed.
    pub(crate) known: Vec<KeyId>,
}

impl Membership {
    /// Whether to hear a caller with these proven keys and this serialized MSP identity: a consenter, one that was
    /// just removed, or anyone who may read the channel.
    pub fn admits(&self, msp_key: KeyId, tls_key: KeyId, identity: &[u8]) -> bool {
        self.known.contains(&msp_key) || self.known.contains(&tls_key) || self.rules.is_reader(identity)
    }
}

/// How this node came by the channel.
pub enum Origin {
    /// By this config block, which the driver keeps. A genesis block is written to an empty ledger.
    Joined(Block),
    /// From a stock orderer's files, through an [`Importer`](crate::Importer).
    Imported,
}

/// When a node fetches the body of a block that it ordered without it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Backfill {
    #[default]
    Always,
    OnDemand,
}

/// In format 2 a seal may name an epoch, which lets nodes sign early. Format 3 adds pruning, delegated votes, seals
/// that a stock orderer can resume on, and stricter checks of a batch.
pub const NEWEST_FORMAT: u32 = 3;

/// Local settings. Nodes that differ in them still agree.
#[derive(Clone, Debug)]
pub struct Options {
    pub backfill: Backfill,
    pub retention: Retention,
    /// The most leaders that this node names, or accepts as a permanent set.
    pub max_leaders: Option<usize>,
    /// Agree to one leader at a time while the load is low.
    pub narrow: bool,
    /// The newest format that this node agrees to.
    pub format: u32,
    /// Hold and check every batch before voting for it.
    pub check_all: bool,
    /// The least time without progress after which this node suspects the epoch.
    pub epoch_timeout: Duration,
    /// The least time that this node gives a batch's designated checkers before it stands in, while its leader
    /// is holding nobody up.
    pub stand_in_timeout: Duration,
    /// Vote even though this node may have voted before and lost the record.
    pub force_vote: bool,
    /// Finish a takeover with a quorum's tips rather than everyone's.
    pub force_takeover: bool,
    /// The protocol's constants, which all nodes must share. Only simulations change them.
    pub scale: Scale,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            backfill: Backfill::Always,
            retention: Retention::default(),
            max_leaders: None,
            narrow: true,
            format: NEWEST_FORMAT,
            check_all: false,
            epoch_timeout: Duration::from_secs(2),
            stand_in_timeout: Duration::from_millis(250),
            force_vote: false,
            force_takeover: false,
            scale: Scale::default(),
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Scale {
    /// Slots between checkpoints. The watermark window is twice this, and so is a rotation up to 16 nodes.
    pub checkpoint_period: u64,
    /// How many of the newest transactions are remembered, so as not to be ordered again.
    pub remembered: usize,
    /// How many pending requests it takes, beside more than a full batch, for the load to count as high.
    pub least_backlog: usize,
    /// How much of the chain's newest part a consenter that lags can keep the others from pruning.
    pub laggard_bytes: u64,
}

impl Default for Scale {
    fn default() -> Self {
        Self { checkpoint_period: 128, remembered: ledger::REMEMBERED_IDS, least_backlog: 128, laggard_bytes: 1 << 30 }
    }
}

/// A chain's state, for operators.
#[derive(Clone, Debug, Default)]
pub struct Report {
    pub height: u64,
    /// The oldest block that is kept, apart from config blocks.
    pub floor: u64,
    /// The greatest height that more than f consenters claim.
    pub cluster_height: u64,
    pub consenters: usize,
    pub epoch: u64,
    /// The leaders' consenter ids, the primary first. Empty between epochs.
    pub leaders: Vec<u32>,
    pub leads: bool,
    pub is_primary: bool,
    /// Why this consenter casts no votes, if it does not.
    pub abstains: Option<&'static str>,
    /// The format in which this node signs blocks now, and the newest that its ledger holds.
    pub signing_format: u32,
    pub ledger_format: u32,
    /// Requests that this node holds and that are in no sealed block yet.
    pub pending: usize,
    /// Since when this node has had work and sealed nothing.
    pub stalled_since: Option<Duration>,
    /// Another consenter is on its way back to the vote, and there is no quorum without this one until then.
    pub is_awaited: bool,
    pub counters: Counters,
}

/// What keeps a node from doing its job.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Trouble {
    /// With the way out.
    pub reason: String,
    /// The node cannot follow the chain, so its readers are better off at another.
    pub is_adrift: bool,
}

/// A count for each [`Reason`].
#[derive(Clone, Copy, Default)]
pub struct ByReason([u64; Reason::ALL.len()]);

impl ByReason {
    pub fn of(&self, reason: Reason) -> u64 {
        self.0[reason as usize]
    }

    pub(crate) fn add(&mut self, reason: Reason) {
        self.0[reason as usize] += 1;
    }
}

impl fmt::Debug for ByReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let counts = Reason::ALL.into_iter().map(|reason| (reason, self.of(reason)));
        f.debug_map().entries(counts.filter(|&(_, count)| count > 0)).finish()
    }
}

/// Counts since the chain was opened.
#[derive(Clone, Copy, Debug, Default)]
pub struct Counters {
    /// Those in the blocks that this node has written.
    pub transactions: u64,
    pub gracious_epoch_changes: u64,
    pub ungracious_epoch_changes: u64,
    /// Those that only change the number of leaders, for the load's sake.
    pub resizes: u64,
    /// All three kinds together.
    pub epoch_changes: ByReason,
    /// How often this node has itself asked for another epoch.
    pub suspicions: ByReason,
    /// Leaders that lost the lead.
    pub removals: ByReason,
    /// Prepared batches that an epoch change carried over.
    pub carried_batches: u64,
    /// Client signatures that this chain's jobs verified. Those verified at admission are the driver's to count.
    pub client_signatures: u64,
    /// Batches that this node checked because a designated checker was late.
    pub stand_in_checks: u64,
    /// Blocks that this node signed along with its COMMIT.
    pub early_signatures: u64,
    /// Blocks that came by catch-up.
    pub transferred_blocks: u64,
    /// Times that this node skipped blocks which the others have pruned.
    pub leaps: u64,
    /// Bodies that came whole from another node after their block was sealed: backfill, repair and Deliver.
    pub backfilled_bodies: u64,
    /// Batches that counted as empty because they repeated a request.
    pub voided_batches: u64,
    /// Acknowledged requests that a later config made invalid.
    pub invalidated_requests: u64,
}
