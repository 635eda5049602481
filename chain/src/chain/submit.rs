//! Requests on their way into the pool: from clients, from other nodes, and from the intake log.

use bytes::Bytes;
use fabric_protos::common::Status;
use mir::{Kind, RequestId};

use super::Chain;
use crate::era::{own_key, vote_keys};
use crate::interface::{Action, KeyId, Ticket};
use crate::job::{Source, Task};
use crate::rules::{Admitted, Refusal};

/// How many logged requests one job judges again.
const JOB_REQUESTS: usize = 64;

impl Chain {
    pub(super) fn on_submit(&mut self, ticket: Ticket, admitted: Admitted) {
        if self.halted || self.membership.onboarding || !self.membership.consenter {
            return self.answer(ticket, Err(Refusal::bad("channel does not exist")));
        }
        if self.rules().host().fault().is_some() {
            return self.answer(ticket, Err(Refusal::cannot_sign()));
        }
        if admitted.sequence != self.rules().config().sequence() {
            return self.judge(Source::Client(ticket), vec![admitted.envelope]);
        }
        let id = admitted.id();
        if admitted.request.kind == Kind::Ordinary {
            self.lto.submitted(&id, &admitted.envelope, self.seen.contains(&id));
        }
        if self.seen.is_on_disk(&id) {
            self.answer(ticket, Ok(()));
        } else if self.intake.add(self.now, ticket, id, &admitted.envelope, &mut self.actions) {
            self.add_to_pool(admitted, None);
        }
    }

    /// Answers a submission that leaves nothing to carry.
    fn answer(&mut self, ticket: Ticket, verdict: Result<(), Refusal>) {
        self.actions.extend([Action::Answer { ticket, verdict }, Action::Retire(ticket)]);
    }

    fn add_to_pool(&mut self, admitted: Admitted, from: Option<KeyId>) {
        if self.seen.contains(&admitted.id()) {
            return;
        }
        if admitted.removes {
            self.hold_removal(&admitted, from.is_none());
        } else if let Some(replica) = &mut self.replica {
            replica.add_request(admitted.request);
        }
        self.lto.add(admitted.request, admitted.envelope, from);
    }

    pub(super) fn judge(&mut self, source: Source, envelopes: Vec<Bytes>) {
        self.run(Task::Admit { rules: self.rules().clone(), source, envelopes });
    }

    /// Empties the pool, and has the logged requests judged by the config now in force. Other nodes do the same for
    /// those that they had forwarded.
    pub(super) fn refill_pool(&mut self) {
        let rules = self.rules().clone();
        let largest = rules.config().batch_size().absolute_max_bytes.into();
        self.removals = Default::default();
        let mut logged = std::mem::take(&mut self.parked);
        logged.extend(self.lto.begin_era(own_key(&rules), vote_keys(rules.config()), largest));
        logged.retain(|(id, _)| self.intake.contains(id));
        for chunk in logged.chunks(JOB_REQUESTS) {
            let (ids, envelopes) = chunk.iter().cloned().unzip();
            self.judge(Source::Intake(ids), envelopes);
        }
    }

    pub(super) fn on_admitted(
        &mut self,
        sequence: u64,
        source: Source,
        envelopes: Vec<Bytes>,
        verdicts: Vec<Result<Admitted, Refusal>>,
    ) {
        if sequence != self.rules().config().sequence() {
            return self.judge(source, envelopes);
        }
        match source {
            Source::Node(from, ids) => {
                let is_as_named =
                    |(id, verdict): (_, &Result<Admitted, _>)| verdict.as_ref().is_ok_and(|it| it.id() == id);
                let all_valid = ids.iter().copied().zip(&verdicts).all(is_as_named);
                if !all_valid {
                    tracing::debug!(from = self.name_of_key(from), "Refused forwarded requests: some are invalid");
                }
                self.lto.admitted(from, &ids, &envelopes, all_valid);
                verdicts.into_iter().flatten().for_each(|admitted| self.add_to_pool(admitted, Some(from)));
            }
            Source::Client(ticket) => verdicts.into_iter().for_each(|verdict| match verdict {
                Ok(admitted) => self.on_submit(ticket, admitted),
                Err(refusal) => self.answer(ticket, Err(refusal)),
            }),
            Source::Intake(ids) => {
                for ((id, envelope), verdict) in ids.into_iter().zip(envelopes).zip(verdicts) {
                    self.on_judged_again(id, envelope, verdict);
                }
            }
        }
    }

    fn on_judged_again(&mut self, id: RequestId, envelope: Bytes, verdict: Result<Admitted, Refusal>) {
        // A ledger that is catching up may be at a config older than the one that admitted the request.
        let may_pass_later = |refusal: &Refusal| {
            (refusal.status == Status::ServiceUnavailable && self.rules().config().in_maintenance())
                || self.pipeline.height() < self.history.proven_height
        };
        match verdict {
            _ if !self.intake.contains(&id) => {}
            Ok(admitted) => self.add_to_pool(admitted, None),
            Err(refusal) if may_pass_later(&refusal) => {
                // Its place in the window must not keep out the update that ends the maintenance.
                self.intake.retire(&id, &mut self.actions);
                self.parked.push((id, envelope));
            }
            Err(refusal) => {
                let id_hex: String = id.iter().map(|byte| format!("{byte:02x}")).collect();
                tracing::warn!(id = id_hex, cause = refusal.info, "A new config makes an acknowledged request invalid");
                self.counters.invalidated_requests += 1;
                self.intake.remove(&id, &mut self.actions);
            }
        }
    }
}
