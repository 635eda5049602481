//! Broadcast's work on the workers: judging a stream's messages, and passing on those that nothing precedes.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use chain::{Admitted, Refusal, Rules};
use fabric_protos::common::{HeaderType, Status};
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio::sync::oneshot;
use tokio::time::Instant;

use super::parse_envelope;
use crate::channel::{Candidate, Channel, Input, Offer, Receipt, bad_request, check_failed, no_such_channel};
use crate::metrics::Metrics;
use crate::registry::Registry;

/// The verdicts, and the channel's receipt if it has had the first of them already.
pub type Check = BoxFuture<'static, (VecDeque<Checked>, Option<Receipt>)>;

pub struct Checked {
    pub message: Bytes,
    pub channel: Option<Arc<Channel>>,
    pub verdict: Verdict,
    kind: Option<i32>,
    took: Duration,
    at: Instant,
}

pub enum Verdict {
    Admitted(Candidate),
    Refused(Refusal),
    NoEnvelope(tonic::Status),
}

/// Consecutive requests that one config admitted.
pub struct Group {
    pub channel: Arc<Channel>,
    pub rules: Arc<Rules>,
    pub requests: VecDeque<Admitted>,
}

/// Queues the check at once.
pub fn check(registry: &Arc<Registry>, messages: Vec<Bytes>) -> Check {
    let shared = registry.clone();
    let checked = registry.context().workers.for_client(move || Checked::all(&shared, messages));
    checked.map(|checked| (checked.unwrap_or_else(|| [Checked::failed()].into()), None)).boxed()
}

/// As [`check`], for messages that have nothing unanswered before them, such as a gateway's only one. The worker itself
/// offers them to their channel, and the stream sleeps until there is an answer.
pub fn check_and_offer(registry: &Arc<Registry>, messages: Vec<Bytes>) -> Check {
    let (shared, (reply, receipt)) = (registry.clone(), oneshot::channel());
    let checked = registry.context().workers.for_client(move || {
        let checked = Checked::all(&shared, messages);
        if let Some(Group { channel, rules, requests }) = Group::at_front_of(&checked) {
            channel.send(Input::Offer(Offer { rules, requests, reply }));
        }
        checked
    });
    async move {
        let receipt = receipt.await.ok();
        checked.await.map_or_else(|| ([Checked::failed()].into(), None), |checked| (checked, receipt))
    }
    .boxed()
}

impl Group {
    /// `None` unless the first was admitted.
    pub fn at_front_of(checked: &VecDeque<Checked>) -> Option<Self> {
        let Checked { channel: Some(channel), verdict: Verdict::Admitted(first), .. } = checked.front()? else {
            return None;
        };
        let mut requests = VecDeque::with_capacity(checked.len());
        for checked in checked {
            match &checked.verdict {
                Verdict::Admitted(it) if Arc::ptr_eq(&it.rules, &first.rules) => requests.push_back(it.request.clone()),
                _ => break,
            }
            // The chain may yet refuse an update, for a rival of it.
            if checked.kind == Some(HeaderType::ConfigUpdate.into()) {
                break;
            }
        }
        Some(Self { channel: channel.clone(), rules: first.rules.clone(), requests })
    }
}

impl Checked {
    fn all(registry: &Registry, messages: Vec<Bytes>) -> VecDeque<Self> {
        messages.into_iter().map(|message| Self::new(registry, message)).collect()
    }

    fn new(registry: &Registry, message: Bytes) -> Self {
        let began = Instant::now();
        let (mut channel, mut kind) = (None, None);
        let verdict = parse_envelope(message.clone()).map_or_else(Verdict::NoEnvelope, |envelope| {
            let admitted = envelope.open().map_err(bad_request).and_then(|opened| {
                kind = Some(opened.channel_header.r#type);
                channel = registry.get(&opened.channel_header.channel_id);
                channel.as_ref().ok_or_else(no_such_channel)?.admit(envelope, &opened)
            });
            admitted.map_or_else(Verdict::Refused, Verdict::Admitted)
        });
        let at = Instant::now();
        Self { message, channel, verdict, kind, took: at - began, at }
    }

    pub fn failed() -> Self {
        let verdict = Verdict::Refused(check_failed());
        Self { message: Bytes::new(), channel: None, verdict, kind: None, took: Duration::ZERO, at: Instant::now() }
    }

    /// `answered` is when the channel answered, if it was asked.
    pub fn count(&self, metrics: &Metrics, status: Status, answered: Option<Instant>) {
        let metrics = self.channel.as_ref().map_or(&metrics.unknown_channel, |channel| &channel.metrics);
        metrics.broadcast(self.kind, status, self.took, answered.map(|answered| answered - self.at));
    }
}
