//! Judging a stream's messages, and passing on those that nothing precedes.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use chain::{Admitted, Refusal, Rules};
use fabric_protos::Opened;
use fabric_protos::common::{HeaderType, Status};
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use msp::Verifier;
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

/// Where a check runs, and so how long it may take.
#[derive(Clone, Copy)]
pub enum Place {
    Spot,
    Worker,
    SlowTurn,
}

impl Place {
    fn suits(self, channel: &Channel, opened: &Opened) -> bool {
        match self {
            Self::Spot => channel.rules().is_ok_and(|rules| rules.is_quick(opened)),
            Self::Worker => !channel.rules().is_ok_and(|rules| rules.may_be_slow(opened)),
            Self::SlowTurn => true,
        }
    }
}

/// A stream's messages, checked up to the first that is slow to check.
struct Begun {
    checked: VecDeque<Checked>,
    rest: Vec<Bytes>,
}

/// Consecutive requests that one config admitted.
pub struct Group {
    pub channel: Arc<Channel>,
    pub rules: Arc<Rules>,
    pub requests: VecDeque<Admitted>,
}

/// Queues the check at once.
pub fn check(registry: &Arc<Registry>, messages: Vec<Bytes>) -> Check {
    let (shared, registry) = (registry.clone(), registry.clone());
    let begun = registry.context().workers.for_client(move || Begun::new(&shared, messages));
    async move { (Begun::finish(begun.await, &registry).await, None) }.boxed()
}

/// As [`check`], for messages that have nothing unanswered before them. The worker itself offers them to their channel,
/// and the stream sleeps until there is an answer.
pub fn check_and_offer(registry: &Arc<Registry>, messages: Vec<Bytes>) -> Check {
    let (shared, registry, (reply, receipt)) = (registry.clone(), registry.clone(), oneshot::channel());
    let begun = registry.context().workers.for_client(move || {
        let begun = Begun::new(&shared, messages);
        offer(&begun.checked, reply);
        begun
    });
    async move {
        let (receipt, begun) = (receipt.await.ok(), begun.await);
        let receipt = receipt.filter(|_| begun.is_some());
        (Begun::finish(begun, &registry).await, receipt)
    }
    .boxed()
}

/// Offers the admitted requests at the front to their channel, if there are any.
pub fn offer(checked: &VecDeque<Checked>, reply: oneshot::Sender<Receipt>) {
    if let Some(Group { channel, rules, requests }) = Group::at_front_of(checked) {
        channel.send(Input::Offer(Offer { rules, requests, reply }));
    }
}

impl Begun {
    fn new(registry: &Registry, mut messages: Vec<Bytes>) -> Self {
        let checked: VecDeque<_> =
            Checked::each(registry, &messages, Place::Worker).into_iter().map_while(|it| it).collect();
        Self { rest: messages.split_off(checked.len()), checked }
    }

    /// Only a stream's first check is polled, so a stream waits for one slow turn at a time, as all others do.
    async fn finish(begun: Option<Self>, registry: &Arc<Registry>) -> VecDeque<Checked> {
        let Some(Self { mut checked, rest }) = begun else { return [Checked::failed()].into() };
        for message in rest {
            if checked.iter().any(|earlier| !matches!(earlier.verdict, Verdict::Admitted(_))) {
                break;
            }
            let shared = registry.clone();
            let check = registry.context().workers.for_slow_client(move || {
                let checked = Checked::each(&shared, [&message], Place::SlowTurn).pop().flatten();
                let checked = checked.unwrap_or_else(Checked::failed);
                let other_nodes = match &checked.verdict {
                    Verdict::Admitted(it) => it.rules.config().consenters().len().saturating_sub(1),
                    _ => 0,
                };
                (checked, other_nodes as u32)
            });
            // Boxed, so that the future of every other check stays small.
            checked.push_back(Box::pin(check).await.unwrap_or_else(Checked::failed));
        }
        checked
    }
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
    /// `None` for each message whose check may take too long for this place.
    pub fn each<'a>(
        registry: &Registry,
        messages: impl IntoIterator<Item = &'a Bytes>,
        place: Place,
    ) -> Vec<Option<Self>> {
        let began = Instant::now();
        let mut all = Verifier::together(messages, |message, verifier| {
            Self::new(registry, message.clone(), place, verifier, began)
        });
        // Each has an even part in the time, since the signatures were verified at the end.
        let at = Instant::now();
        let took = (at - began) / all.len().max(1) as u32;
        all.iter_mut().flatten().for_each(|it| (it.took, it.at) = (took, at));
        all
    }

    fn new(registry: &Registry, message: Bytes, place: Place, verifier: &mut Verifier, at: Instant) -> Option<Self> {
        let (mut channel, mut kind) = (None, None);
        let verdict = match parse_envelope(message.clone()).map(|envelope| (envelope.open(), envelope)) {
            Err(status) => Verdict::NoEnvelope(status),
            Ok((Err(cause), _)) => Verdict::Refused(bad_request(cause)),
            Ok((Ok(opened), envelope)) => {
                kind = Some(opened.channel_header.r#type);
                channel = registry.get(&opened.channel_header.channel_id);
                match &channel {
                    None => Verdict::Refused(no_such_channel()),
                    Some(channel) if !place.suits(channel, &opened) => return None,
                    Some(channel) => {
                        channel.admit(envelope, &opened, verifier).map_or_else(Verdict::Refused, Verdict::Admitted)
                    }
                }
            }
        };
        Some(Self { message, channel, verdict, kind, took: Duration::ZERO, at })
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
