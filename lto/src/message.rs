//! What nodes exchange about requests and bodies, and what the caller is asked to do.

use bytes::Bytes;
use mir::{Digest, Kind, RequestId};
use serde::{Deserialize, Serialize};

/// Envelopes are left out of the serialized form, so that they travel beside it without being copied.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Message {
    /// Hints, never proof of validity.
    Offer(Vec<RequestId>),
    Want(Vec<RequestId>),
    Forward {
        ids: Vec<RequestId>,
        #[serde(skip)]
        envelopes: Vec<Bytes>,
    },
    Fetch(Fetch),
    /// With no envelopes if the sender lacks the body.
    Parts {
        fetch: Fetch,
        #[serde(skip)]
        envelopes: Vec<Bytes>,
    },
    /// Requests that others lead, and whose bodies the recipient will keep. Only for a node that has asked for such.
    Copies {
        ids: Vec<RequestId>,
        #[serde(skip)]
        envelopes: Vec<Bytes>,
    },
    /// So many of the recipient's forwarded requests were here already, from a client. Only under a lone leader.
    Needless(u32),
}

impl Message {
    pub(crate) fn envelopes(&self) -> &[Bytes] {
        match self {
            Self::Forward { envelopes, .. } | Self::Parts { envelopes, .. } | Self::Copies { envelopes, .. } => {
                envelopes
            }
            Self::Offer(_) | Self::Want(_) | Self::Fetch(_) | Self::Needless(_) => &[],
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Fetch {
    /// The asker's own name for what it is rebuilding.
    pub key: Digest,
    pub body: Digest,
    /// The positions of the wanted envelopes, ascending; none for all.
    pub positions: Vec<u32>,
}

#[derive(Debug)]
pub enum Output<P> {
    /// The recipient may be this node itself.
    Send(P, Message),
    /// Send this once the writes so far are synced, as a vote is.
    SendSynced(P, Message),
    /// Validate these forwarded requests, [`add`](crate::Lto::add) the good ones, and then call
    /// [`admitted`](crate::Lto::admitted).
    Admit {
        from: P,
        ids: Vec<RequestId>,
        envelopes: Vec<Bytes>,
    },
    /// Answer with [`examined`](crate::Lto::examined).
    Examine(Exam),
    /// Read the body from disk, and answer with [`read`](crate::Lto::read).
    Read {
        to: P,
        fetch: Fetch,
    },
    Store {
        body: Digest,
        envelopes: Vec<Bytes>,
    },
}

/// One of the independent pieces of work that decide whether a rebuilt body is right.
#[derive(Debug)]
pub struct Exam {
    pub envelopes: Vec<Bytes>,
    pub question: Question,
    pub(crate) serial: u64,
}

#[derive(Debug)]
pub enum Question {
    /// Are the envelopes well formed, and is this their hash?
    IsBody(Digest),
    /// Are they valid in a batch of this kind, and are these their ids?
    AreRequests(Kind, Vec<RequestId>),
    /// May a batch hold them in this order?
    AreInOrder,
}

impl Exam {
    pub fn answer(&self, yes: bool) -> Finding {
        let is_body = matches!(self.question, Question::IsBody(_));
        Finding { serial: self.serial, wrong_body: is_body && !yes, invalid: !is_body && !yes }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Finding {
    pub(crate) serial: u64,
    pub(crate) wrong_body: bool,
    pub(crate) invalid: bool,
}

pub(crate) fn size_of(envelopes: &[Bytes]) -> usize {
    envelopes.iter().map(Bytes::len).sum()
}
