//! What a driver lets wait for its chain, and in which order it takes it. The node and the simulator share these.

/// The most inputs in one turn, so that a flood of them delays neither the timers nor other channels.
pub const TURN_INPUTS: usize = 1024;
/// Every turn ends with a few messages of outsiders, the callers that are not consenters, so that a saturated node
/// still serves its followers.
pub const TURN_OUTSIDER_INPUTS: usize = 8;
/// What a message weighs at least, so that a limit on bytes is a limit on messages too.
pub const MESSAGE_BYTES: usize = 16 << 10;
/// What may wait from one lane of a consenter. That is 64 messages, more than a correct one sends in a turn or two.
pub const WAITING_BYTES: usize = 1 << 20;
/// The weight that one outsider may send in a second. A removed consenter hands over a full window in three seconds,
/// and a follower asks for a thousand bodies in one.
pub const OUTSIDER_BYTES_A_SECOND: usize = 16 << 20;
/// What may wait to leave on one link to a consenter.
pub const OUTBOX_BYTES: usize = 32 << 20;
