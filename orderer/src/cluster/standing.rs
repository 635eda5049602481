//! What a caller is to a channel, and what it may therefore ask for. A consenter is known by its key, whatever its
//! certificate says. Anyone else reads the channel only if Deliver would let it.

use std::future::pending;
use std::time::Duration;

use chain::{KeyId, Membership, Message};
use tokio::time::sleep;
use tonic::Status;

use super::handshake::Proven;
use crate::channel::unix_time;

/// Timers do not follow the date when it is set, so a wait for a date looks at it this often.
const DATE_CHECK: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    Consenter(KeyId),
    /// It satisfies the Readers policy.
    Reader {
        /// Its vote key, if the last config removed it from the consenters.
        former: Option<KeyId>,
        /// `None` if expiry is not checked.
        not_after: Option<i64>,
    },
    /// The last config removed it, and it is no reader. It must still learn of that, and hand over its requests.
    Former(KeyId),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Denial {
    #[error("the caller is neither a consenter nor a reader of the channel")]
    NoReader,
    #[error("the caller is no consenter, and its certificate has expired")]
    Expired,
}

impl From<Denial> for Status {
    fn from(denial: Denial) -> Self {
        Self::permission_denied(denial.to_string())
    }
}

impl Standing {
    /// Without `unix_time`, expiry is not checked. As in Deliver, the channel's capabilities have no say in that.
    pub fn of(caller: &Proven, membership: &Membership, unix_time: Option<i64>) -> Result<Self, Denial> {
        let keys = [caller.msp_key, caller.tls_key];
        if let Some(key) = keys.into_iter().find(|&key| is_consenter(key, membership)) {
            return Ok(Self::Consenter(key));
        }
        // Without an identity, only the key can admit it.
        let former = keys.into_iter().find(|&key| membership.admits(key, key, &[]));
        match reads_until(caller, membership, unix_time) {
            Ok(not_after) => Ok(Self::Reader { former, not_after }),
            Err(denial) => former.map(Self::Former).ok_or(denial),
        }
    }

    /// The key by which the channel knows it as a present or just removed consenter.
    pub fn known_as(self) -> Option<KeyId> {
        match self {
            Self::Consenter(key) | Self::Former(key) => Some(key),
            Self::Reader { former, .. } => former,
        }
    }

    /// Whether this node answers a message that [asks for data](asks_for_data). `last_config` is the number of its
    /// newest config block.
    pub fn may_ask(self, message: &Message, membership: &Membership, last_config: u64) -> bool {
        // As in Deliver: any other node may be judging by a config that is long out of date.
        let serves_readers = membership.consenter && !membership.onboarding;
        // An answer ends at the first config block in it.
        let ends_by_removal = matches!(message, Message::NeedBlocks { first } if *first <= last_config);
        match self {
            Self::Consenter(_) => true,
            Self::Reader { .. } if serves_readers => true,
            _ => self.known_as().is_some() && ends_by_removal,
        }
    }

    pub fn has_expired(self) -> bool {
        self.time_left().is_some_and(|left| left.is_zero())
    }

    /// Returns once it has expired, if it ever does.
    pub async fn expiry(self) {
        loop {
            match self.time_left() {
                None => pending().await,
                Some(Duration::ZERO) => return,
                Some(left) => sleep(left.min(DATE_CHECK)).await,
            }
        }
    }

    fn time_left(self) -> Option<Duration> {
        let Self::Reader { not_after, .. } = self else { return None };
        Some(Duration::from_secs(not_after?.try_into().unwrap_or(0)).saturating_sub(unix_time()))
    }
}

/// Whether the answer would hold blocks or envelopes.
pub fn asks_for_data(message: &Message) -> bool {
    matches!(
        message,
        Message::NeedBlocks { .. }
            | Message::Question(_)
            | Message::Lto(lto::Message::Fetch(_) | lto::Message::Want(_))
    )
}

pub fn is_consenter(key: KeyId, membership: &Membership) -> bool {
    membership.rules.config().consenters().iter().any(|consenter| KeyId(consenter.vote_key.id()) == key)
}

fn reads_until(caller: &Proven, membership: &Membership, unix_time: Option<i64>) -> Result<Option<i64>, Denial> {
    let rules = &membership.rules;
    let identity = rules.config().msps().identity(&caller.identity).map_err(|_| Denial::NoReader)?;
    match unix_time {
        _ if !rules.is_reader(&caller.identity) => Err(Denial::NoReader),
        Some(now) if now >= identity.not_after() => Err(Denial::Expired),
        checked => Ok(checked.map(|_| identity.not_after())),
    }
}
