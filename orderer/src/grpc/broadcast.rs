//! Broadcast. A stream is a pipeline: envelopes are read, checked on the workers in parallel, handed to their channel
//! in order, and answered. Nothing behind a refused envelope is handed on.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use chain::Refusal;
use fabric_protos::common::{HeaderType, Status};
use fabric_protos::orderer::BroadcastResponse;
use futures_util::future::BoxFuture;
use futures_util::stream::FuturesOrdered;
use futures_util::{FutureExt, StreamExt};
use http::Response;
use tokio::time::{Instant, sleep_until};
use tonic::body::Body;
use tracing::warn;

use super::inbound::Inbound;
use super::outbound::{self, Frames, Session};
use super::throttle::Keys;
use super::{Services, parse_envelope};
use crate::channel::{Candidate, Channel, Receipt, bad_request, check_failed, no_such_channel};
use crate::registry::Registry;
use crate::tls::Caller;

/// A worker takes this many envelopes at once, or this many bytes, if they are at hand.
const CHECK_ENVELOPES: usize = 16;
const CHECK_BYTES: usize = 256 << 10;
/// How far a stream reads ahead of its replies.
const AHEAD_ENVELOPES: usize = 512;
const AHEAD_BYTES: usize = 2 << 20;

pub(super) async fn serve(
    services: Arc<Services>,
    caller: Caller,
    body: Body,
) -> Result<Response<Body>, tonic::Status> {
    let throttled = services.throttle.as_ref().and(caller.certificate.as_deref()).map(Keys::of_certificate);
    let session = Broadcast {
        inbound: services.inbound(body, usize::MAX),
        services,
        caller,
        throttled,
        end: None,
        unanswered: 0,
        checking: FuturesOrdered::new(),
        checked: VecDeque::new(),
        enqueued: None,
    };
    Ok(outbound::serve(session).await)
}

struct Broadcast {
    services: Arc<Services>,
    caller: Caller,
    throttled: Option<Keys>,
    inbound: Inbound,
    /// How the client's side ended. It takes effect once all that came before is answered.
    end: Option<Result<(), tonic::Status>>,
    unanswered: usize,
    checking: FuturesOrdered<BoxFuture<'static, Option<Vec<Checked>>>>,
    checked: VecDeque<Checked>,
    /// The receipt for the front of `checked`. Only one group is with a channel at a time, which costs nothing: the
    /// intake log, too, syncs one group at a time.
    enqueued: Option<(BoxFuture<'static, Receipt>, Instant)>,
}

struct Checked {
    message: Bytes,
    channel: Option<Arc<Channel>>,
    kind: Option<i32>,
    took: Duration,
    verdict: Verdict,
}

enum Verdict {
    Admitted(Candidate),
    Refused(Refusal),
    NoEnvelope(tonic::Status),
}

impl Session for Broadcast {
    fn advance(&mut self, out: &mut Frames) -> impl Future<Output = Result<ControlFlow<()>, tonic::Status>> + Send {
        poll_fn(|cx| self.poll(cx, out))
    }
}

impl Broadcast {
    fn poll(&mut self, cx: &mut Context<'_>, out: &mut Frames) -> Poll<Result<ControlFlow<()>, tonic::Status>> {
        loop {
            self.read(cx);
            if let Poll::Ready(Some(checked)) = self.checking.poll_next_unpin(cx) {
                self.checked.extend(checked.unwrap_or_else(|| vec![Checked::failed()]));
                continue;
            }
            if let Some((receipt, since)) = &mut self.enqueued {
                let since = *since;
                return receipt.poll_unpin(cx).map(|receipt| Ok(self.answer(receipt, since.elapsed(), out)));
            }
            match self.checked.front().map(|front| &front.verdict) {
                Some(Verdict::Admitted(_)) => self.enqueue(),
                Some(Verdict::Refused(refusal)) => return Poll::Ready(Ok(self.refuse(refusal.clone(), None, out))),
                Some(Verdict::NoEnvelope(status)) => return Poll::Ready(Err(status.clone())),
                None if self.unanswered > 0 => return Poll::Pending,
                None => return self.end.take().map_or(Poll::Pending, |end| Poll::Ready(end.map(ControlFlow::Break))),
            }
        }
    }

    /// Starts checking the envelopes at hand, as far as the stream may read ahead.
    fn read(&mut self, cx: &mut Context<'_>) {
        let mut dry = false;
        while !dry && self.end.is_none() && self.may_read() {
            let (mut messages, mut bytes) = (Vec::new(), 0);
            let most = if self.throttled.is_some() { 1 } else { CHECK_ENVELOPES };
            while !dry && self.end.is_none() && messages.len() < most && bytes < CHECK_BYTES {
                match self.inbound.poll_next(cx) {
                    Poll::Ready(Ok(Some(message))) => {
                        bytes += message.len();
                        messages.push(message);
                    }
                    Poll::Ready(end) => self.end = Some(end.map(drop)),
                    Poll::Pending => dry = true,
                }
            }
            if !messages.is_empty() {
                self.unanswered += messages.len();
                let check = self.throttle(messages);
                self.checking.push_back(check);
            }
        }
    }

    fn may_read(&self) -> bool {
        let share = &self.inbound.share;
        self.unanswered == 0
            || (self.unanswered < AHEAD_ENVELOPES
                && share.held() < AHEAD_BYTES
                && share.may_read_ahead()
                && (self.throttled.is_none() || self.checking.is_empty()))
    }

    fn throttle(&self, messages: Vec<Bytes>) -> BoxFuture<'static, Option<Vec<Checked>>> {
        let registry = &self.services.registry;
        if let Some((throttle, keys)) = self.services.throttle.as_ref().zip(self.throttled.as_ref()) {
            let (now, registry) = (Instant::now(), registry.clone());
            let start = throttle.reserve(keys, now);
            if start > now {
                return sleep_until(start).then(move |()| check_all(&registry, messages)).boxed();
            }
        }
        check_all(registry, messages)
    }

    /// Hands the front of `checked` to its channel, as far as one config admitted it.
    fn enqueue(&mut self) {
        let Some(Checked { channel: Some(channel), verdict: Verdict::Admitted(first), .. }) = self.checked.front()
        else {
            return self.checked = [Checked::failed()].into();
        };
        let (channel, rules) = (channel.clone(), first.rules.clone());
        if !channel.rules().is_ok_and(|current| Arc::ptr_eq(&current, &rules)) {
            let messages = self.checked.drain(..).map(|checked| checked.message).collect();
            return self.checking.push_front(check_all(&self.services.registry, messages));
        }
        let mut requests = VecDeque::new();
        for checked in &self.checked {
            match &checked.verdict {
                Verdict::Admitted(next) if Arc::ptr_eq(&next.rules, &rules) => requests.push_back(next.request.clone()),
                _ => break,
            }
            // The chain may yet refuse an update, for a rival of it.
            if checked.kind == Some(HeaderType::ConfigUpdate.into()) {
                break;
            }
        }
        self.enqueued = Some((async move { channel.enqueue(rules, requests).await }.boxed(), Instant::now()));
    }

    fn answer(&mut self, receipt: Receipt, waited: Duration, out: &mut Frames) -> ControlFlow<()> {
        self.enqueued = None;
        let mut bytes = 0;
        for checked in self.checked.drain(..receipt.accepted) {
            checked.count(&self.services, Status::Success, Some(waited));
            out.message(&BroadcastResponse { status: Status::Success.into(), info: String::new() });
            bytes += checked.message.len();
        }
        self.unanswered -= receipt.accepted;
        self.inbound.share.release(bytes);
        receipt.refusal.map_or(ControlFlow::Continue(()), |refusal| self.refuse(refusal, Some(waited), out))
    }

    /// Refuses the front of `checked`.
    fn refuse(&self, Refusal { status, info }: Refusal, waited: Option<Duration>, out: &mut Frames) -> ControlFlow<()> {
        let front = self.checked.front();
        front.inspect(|front| front.count(&self.services, status, waited));
        let channel = front.and_then(|front| front.channel.as_ref()).map(|channel| channel.name());
        warn!(client = %self.caller.address, channel, status = status.as_str_name(), reason = %info, "Refused a broadcast");
        out.message(&BroadcastResponse { status: status.into(), info });
        ControlFlow::Break(())
    }
}

fn check_all(registry: &Arc<Registry>, messages: Vec<Bytes>) -> BoxFuture<'static, Option<Vec<Checked>>> {
    let shared = registry.clone();
    let check = move || messages.into_iter().map(|message| Checked::new(&shared, message)).collect();
    registry.context().workers.for_client(check).boxed()
}

impl Checked {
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
        Self { message, channel, kind, took: began.elapsed(), verdict }
    }

    fn failed() -> Self {
        let verdict = Verdict::Refused(check_failed());
        Self { message: Bytes::new(), channel: None, kind: None, took: Duration::ZERO, verdict }
    }

    fn count(&self, services: &Services, status: Status, waited: Option<Duration>) {
        let metrics = self.channel.as_ref().map_or(&services.metrics.unknown_channel, |channel| &channel.metrics);
        metrics.broadcast(self.kind, status, self.took, waited);
    }
}
