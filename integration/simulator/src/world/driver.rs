//! Feeds a chain its events and performs its actions, as the node's own driver does.

use std::sync::Arc;
use std::time::Duration;

use chain::{Action, Event, KeyId, Membership};

use super::hardware::next_tick;
use super::{Step, Trust, World};
use crate::cast::{metered, seat_of};
use crate::{Feat, Time};

/// Events that come this close together share a poll. The node's driver sleeps no less either.
const TURN: Duration = Duration::from_micros(100);

const MAX_SPINS: u32 = 200;

impl World {
    pub(super) fn hear(&mut self, node: usize, event: Event) {
        if let Some(running) = &mut self.nodes[node].running {
            running.inbox.push(event);
            self.wake(node);
        }
    }

    /// Gives the node a turn for what has come into its inbox.
    pub(super) fn wake(&mut self, node: usize) {
        let Some(running) = self.nodes[node].running.as_ref().filter(|it| !it.is_frozen) else { return };
        let soonest = if self.setup.hardware.is_some() { next_tick(self.now) } else { self.now + TURN };
        self.turns[node] = self.turns[node].min(soonest.max(running.busy_until).max(running.inbox.deadline()));
    }

    pub(super) fn turn(&mut self, node: usize) {
        self.turns[node] = Time::MAX;
        let Some(running) = self.nodes[node].running.as_mut().filter(|it| !it.is_frozen) else { return };
        let (now, chain, mut inputs) = (self.now, &mut running.chain, 0);
        let (actions, signatures) = metered(|| {
            running.inbox.take_turn(now, |event| {
                inputs += 1;
                chain.handle(now, event);
            });
            chain.poll(now)
        });
        chain.check_invariants().unwrap_or_else(|broken| panic!("an invariant is broken: on n{node}, {broken}"));
        let deadline = chain.deadline();
        running.spins = if deadline <= now && inputs == 0 { running.spins + 1 } else { 0 };
        assert!(running.spins < MAX_SPINS, "a chain spins: n{node} keeps asking for a poll at {deadline:?}");
        let signature_time = self.setup.hardware.map_or(self.setup.signature_time, |it| it.signature_time);
        running.busy_until = now + signature_time * signatures;
        let timer = deadline.max(now + TURN);
        let timer = if self.setup.hardware.is_some() { next_tick(timer) } else { timer };
        self.turns[node] = timer.min(running.inbox.deadline()).max(running.busy_until);
        actions.into_iter().for_each(|action| self.perform(node, action));
    }

    fn perform(&mut self, index: usize, action: Action) {
        let node = &mut self.nodes[index];
        let (sync_time, job_time) = (node.sync_time, node.job_time);
        let mut queued = node.machine.as_mut().map_or(Duration::ZERO, |machine| match &action {
            Action::Run(job) => machine.work(self.now, job.cost()),
            Action::WriteLedger(write) => machine.write(self.now, write.bytes()),
            Action::WriteIntake(write) => machine.write(self.now, write.bytes()),
            _ => Duration::ZERO,
        });
        let running = node.running.as_mut().expect("only a running chain acts");
        let (time, step) = match action {
            Action::Run(job) => {
                let work = self.setup.signature_time * job.cost().signatures as u32;
                queued += if job.waits() { Duration::ZERO } else { running.worker.serve(self.now, work) };
                (job_time, Step::Finish(job))
            }
            Action::WriteLedger(write) => {
                tracing::trace!(body_bytes = write.bytes(), "writes the ledger");
                assert!(running.ledger_write.replace(write).is_none(), "two ledger writes are outstanding: n{index}");
                (sync_time, Step::SyncLedger)
            }
            Action::WriteIntake(write) => {
                tracing::trace!(bytes = write.bytes(), "writes the intake log");
                assert!(running.intake_write.replace(write).is_none(), "two intake writes are outstanding: n{index}");
                (sync_time, Step::SyncIntake)
            }
            Action::Send { to, message } if node.adversary.is_some() => return self.betray(index, &to, message),
            Action::Send { to, message } => return self.transmit(index, &to, message, Duration::ZERO),
            Action::Answer { ticket, verdict } => {
                tracing::trace!(ticket = ticket.0, ?verdict, "answers");
                return self.oracle.requests.answer(ticket, verdict.is_ok());
            }
            Action::Retire(ticket) => {
                tracing::trace!(ticket = ticket.0, "retires");
                return self.oracle.requests.retire(ticket);
            }
            Action::Cut { .. } => return,
            Action::Grew { height } => return tracing::trace!(height, "has more to read"),
            Action::Reconfigured(membership) => return self.reconfigure(index, membership),
            Action::Reopen => return self.schedule_step(Duration::ZERO, index, Step::Reopen),
            Action::Halt(reason) => {
                return assert!(node.trust == Trust::Byzantine, "a node halts: n{index} says that {reason}");
            }
        };
        let delay = queued + self.about(time);
        self.schedule_step(delay, index, step);
    }

    pub(super) fn take_step(&mut self, index: usize, step: Step) {
        let node = &mut self.nodes[index];
        let (Some(running), Some(ledger)) = (&mut node.running, &mut node.ledger) else {
            return if let Step::Open = step {
                self.open(index)
            };
        };
        let outstanding = "a sync follows its write";
        let result = match step {
            Step::Open => return,
            Step::Reopen => return self.fail(index, "it asks to be opened again".into()),
            Step::Hear(event) => Ok(event),
            Step::Finish(job) => {
                tracing::trace!(cost = ?job.cost(), waits = job.waits(), "finishes a job");
                Ok(Event::Done(job.run(&ledger.reader())))
            }
            Step::SyncLedger => {
                tracing::trace!("syncs the ledger");
                let result = running.ledger_write.take().expect(outstanding).run(ledger, &mut running.votes);
                self.inspect_ledger(index);
                result.map(|()| Event::LedgerSynced)
            }
            Step::SyncIntake => {
                running.intake_write.take().expect(outstanding).run(&mut running.intake).map(|()| Event::IntakeSynced)
            }
        };
        match result {
            Ok(event) => self.hear(index, event),
            Err(cause @ ledger::Error::Io { .. }) => {
                self.oracle.reached[Feat::FailedWrites] += 1;
                self.fail(index, cause.to_string());
            }
            Err(cause) => panic!("the ledger refuses a write: n{index}, {cause}"),
        }
    }

    fn reconfigure(&mut self, node: usize, membership: Arc<Membership>) {
        self.oracle.see_config(membership.rules.config());
        let Some(running) = &mut self.nodes[node].running else { return };
        let contacts = membership.contacts.iter().map(|it| (KeyId(it.vote_key.id()), seat_of(it))).collect();
        let former = std::mem::replace(&mut running.contacts, contacts);
        let is_first = running.membership.replace(membership).is_none();
        running.admitted.clear();
        for other in 0..self.nodes.len() {
            if self.contact(node, other).is_some_and(|key| !former.contains_key(&key)) {
                self.connect(node, other);
            }
            if is_first {
                self.connect(other, node);
            }
        }
    }
}
