//! Broadcast. A stream is a pipeline: envelopes are read, checked on the workers in parallel, handed to their channel
//! in order, and answered. Nothing behind a refused envelope is handed on.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::Bytes;
use chain::Refusal;
use fabric_protos::common::Status;
use fabric_protos::orderer::BroadcastResponse;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use http::Response;
use tokio::time::{Instant, sleep_until};
use tonic::body::Body;
use tracing::warn;

use super::Services;
use super::admission::{Check, Checked, Group, Verdict, check, check_and_offer};
use super::inbound::Inbound;
use super::outbound::{self, Frames, Session};
use super::singles::Singles;
use super::throttle::Keys;
use crate::channel::Receipt;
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
        checking: VecDeque::new(),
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
    /// The workers have them all, so only the first is polled.
    checking: VecDeque<Check>,
    checked: VecDeque<Checked>,
    /// The receipt for the front of `checked`. Only one group is with a channel at a time, which costs nothing: the
    /// intake log, too, syncs one group at a time.
    enqueued: Option<BoxFuture<'static, Receipt>>,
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
            if let Some(Poll::Ready((checked, receipt))) = self.checking.front_mut().map(|it| it.poll_unpin(cx)) {
                self.checking.pop_front();
                if self.checked.is_empty() {
                    self.checked = checked
                } else {
                    self.checked.extend(checked)
                }
                match receipt {
                    Some(receipt) => return Poll::Ready(Ok(self.answer(receipt, out))),
                    None => continue,
                }
            }
            if let Some(receipt) = &mut self.enqueued {
                return receipt.poll_unpin(cx).map(|receipt| Ok(self.answer(receipt, out)));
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
                let count = messages.len();
                self.checking.push_back(self.start_check(messages));
                self.unanswered += count;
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

    fn start_check(&self, messages: Vec<Bytes>) -> Check {
        let registry = &self.services.registry;
        if let Some((throttle, keys)) = self.services.throttle.as_ref().zip(self.throttled.as_ref()) {
            let (now, registry) = (Instant::now(), registry.clone());
            let start = throttle.reserve(keys, now);
            if start > now {
                return sleep_until(start).then(move |()| check(&registry, messages)).boxed();
            }
        }
        // A throttled stream reads on only when its check has ended, so that must not wait for a sync.
        let is_first = self.unanswered == 0 && self.throttled.is_none();
        match &messages[..] {
            _ if !is_first => check(registry, messages),
            [message] if Singles::takes(message) => self.services.singles.check_and_offer(message.clone()),
            _ => check_and_offer(registry, messages),
        }
    }

    /// Hands the front of `checked` to its channel.
    fn enqueue(&mut self) {
        let Some(Group { channel, rules, requests }) = Group::at_front_of(&self.checked) else {
            return self.checked = [Checked::failed()].into();
        };
        if !channel.rules().is_ok_and(|current| Arc::ptr_eq(&current, &rules)) {
            let messages = self.checked.drain(..).map(|checked| checked.message).collect();
            return self.checking.push_front(check(&self.services.registry, messages));
        }
        self.enqueued = Some(async move { channel.enqueue(rules, requests).await }.boxed());
    }

    fn answer(&mut self, receipt: Receipt, out: &mut Frames) -> ControlFlow<()> {
        self.enqueued = None;
        let (mut bytes, now) = (0, Instant::now());
        for checked in self.checked.drain(..receipt.accepted) {
            checked.count(&self.services.metrics, Status::Success, Some(now));
            out.message(&BroadcastResponse { status: Status::Success.into(), info: String::new() });
            bytes += checked.message.len();
        }
        self.unanswered -= receipt.accepted;
        self.inbound.share.release(bytes);
        receipt.refusal.map_or(ControlFlow::Continue(()), |refusal| self.refuse(refusal, Some(now), out))
    }

    /// Refuses the front of `checked`.
    fn refuse(
        &self,
        Refusal { status, info }: Refusal,
        answered: Option<Instant>,
        out: &mut Frames,
    ) -> ControlFlow<()> {
        let front = self.checked.front();
        front.inspect(|front| front.count(&self.services.metrics, status, answered));
        let channel = front.and_then(|front| front.channel.as_ref()).map(|channel| channel.name());
        warn!(client = %self.caller.address, channel, status = status.as_str_name(), reason = %info, "Refused a broadcast");
        out.message(&BroadcastResponse { status: status.into(), info });
        ControlFlow::Break(())
    }
}
