//! The intake log: the requests that this node has promised to get ordered.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use hashbrown::HashMap;
use ledger::{Disk, Journal};
use mir::{RequestId, Time};

use crate::interface::{Action, Ticket};

pub const JOURNAL: &str = "intake";
/// While several requests share each sync, syncs begin at least this far apart. One costs more CPU than a signature
/// check, and competes with the syncs of votes. A client that sends one request at a time never waits.
const SYNC_SPACING: Duration = Duration::from_millis(8);
/// While many requests wait for their block, a quick answer is worth less than the CPU, and the spacing grows by this
/// for each, up to threefold.
const SPACING_PER_REQUEST: Duration = Duration::from_micros(100);
/// Gateways bring each request to every node, and every node would write it twice: here, and in its block. So a write
/// that requests share lingers while more keep coming, and in a steady load each one's block comes first and stands in
/// for its record. A pause this long ends that: the node has time to spare, and the gateways may be waiting for it.
const PAUSE: Duration = Duration::from_millis(4);
const LONGEST_LINGER: Duration = Duration::from_millis(250);

/// One group commit to the intake log.
pub struct IntakeWrite {
    records: Vec<Vec<Bytes>>,
    keep_from: u64,
}

impl IntakeWrite {
    pub fn run(self, intake: &mut Journal) -> Result<(), ledger::Error> {
        intake.write(&self.records, self.keep_from)
    }

    pub fn bytes(&self) -> usize {
        self.records.iter().flatten().map(Bytes::len).sum()
    }
}

/// A record is the request's id and then its envelope.
pub(crate) fn parse(record: &Bytes) -> Option<(RequestId, Bytes)> {
    let id: RequestId = *record.first_chunk()?;
    Some((id, record.slice(id.len()..)))
}

/// The envelopes in a stopped node's intake log, by their ids. Some may have been ordered since.
pub fn acknowledged(disk: Arc<dyn Disk>) -> Result<std::collections::HashMap<RequestId, Bytes>, ledger::Error> {
    let mut requests = std::collections::HashMap::new();
    Journal::read(disk, JOURNAL, |record| requests.extend(parse(&record)))?;
    Ok(requests)
}

struct Entry {
    /// Requests are numbered as they come.
    number: u64,
    /// The submission whose place in the client's window this holds.
    ticket: Option<Ticket>,
}

struct Unwritten {
    since: Time,
    id: RequestId,
    envelope: Bytes,
}

#[derive(Default)]
pub(crate) struct Intake {
    entries: HashMap<RequestId, Entry>,
    next_number: u64,
    /// The entries' records in the log, by the entries' numbers. The two ascend together.
    records: BTreeMap<u64, u64>,
    next_record: u64,
    /// Requests with a lower number are synced.
    synced: u64,
    /// The number at which the write in flight ends.
    writing: Option<u64>,
    unwritten: BTreeMap<u64, Unwritten>,
    next_write_at: Time,
    /// Whether gateways bring the requests.
    pub may_linger: bool,
    /// Submissions whose answer waits for a sync, in the order of their requests' numbers.
    unanswered: VecDeque<(u64, RequestId, Ticket)>,
    /// How far the log is cut, and how many transactions the chain has gained since.
    cut: (u64, usize),
}

impl Intake {
    pub fn replay(&mut self, record: u64, id: RequestId) -> bool {
        let is_new = self.entries.try_insert(id, Entry { number: record, ticket: None }).is_ok();
        self.records.extend(is_new.then_some((record, record)));
        is_new
    }

    pub fn resume_at(&mut self, next_record: u64) {
        (self.next_record, self.next_number, self.synced) = (next_record, next_record, next_record);
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn contains(&self, id: &RequestId) -> bool {
        self.entries.contains_key(id)
    }

    /// Logs a request unless it is logged already, and says whether it was new.
    pub fn add(
        &mut self,
        now: Time,
        ticket: Ticket,
        id: RequestId,
        envelope: &Bytes,
        actions: &mut Vec<Action>,
    ) -> bool {
        if let Some(entry) = self.entries.get(&id) {
            if entry.number < self.synced {
                actions.extend([Action::Answer { ticket, verdict: Ok(()) }, Action::Retire(ticket)]);
            } else {
                let index = self.unanswered.partition_point(|(number, ..)| *number <= entry.number);
                self.unanswered.insert(index, (entry.number, id, ticket));
            }
            return false;
        }
        let number = self.next_number;
        self.next_number += 1;
        self.entries.insert(id, Entry { number, ticket: Some(ticket) });
        self.unanswered.push_back((number, id, ticket));
        self.unwritten.insert(number, Unwritten { since: now, id, envelope: envelope.clone() });
        true
    }

    /// Frees the client's place, and keeps the promise.
    pub fn retire(&mut self, id: &RequestId, actions: &mut Vec<Action>) {
        if let Some(entry) = self.entries.get_mut(id) {
            // One that is not yet answered is retired with its answer.
            actions.extend(entry.ticket.take().filter(|_| entry.number < self.synced).map(Action::Retire));
        }
    }

    pub fn remove(&mut self, id: &RequestId, actions: &mut Vec<Action>) {
        self.retire(id, actions);
        self.cut.1 += 1;
        if let Some(entry) = self.entries.remove(id) {
            self.records.remove(&entry.number);
        }
    }

    /// The request's block is synced, which is as good as a record that has not been written yet.
    pub fn note_ordered(&mut self, id: &RequestId, actions: &mut Vec<Action>) {
        if let Some(&Entry { number, .. }) = self.entries.get(id)
            && self.unwritten.remove(&number).is_some()
        {
            let start = self.unanswered.partition_point(|(other, ..)| *other < number);
            let count = self.unanswered.range(start..).take_while(|(other, ..)| *other == number).count();
            for (.., ticket) in self.unanswered.drain(start..start + count) {
                actions.extend([Action::Answer { ticket, verdict: Ok(()) }, Action::Retire(ticket)]);
            }
        }
        self.remove(id, actions);
    }

    /// The log is cut along with new records. Without any, it is cut before the chain could forget what it holds:
    /// a replayed request is known to be ordered only for as long as its id is `remembered`.
    pub fn start_write(&mut self, now: Time, remembered: usize) -> Option<IntakeWrite> {
        let keep_from = self.records.values().next().copied().unwrap_or(self.next_record);
        let must_cut = keep_from > self.cut.0 && self.cut.1 > remembered / 16;
        let is_due = self.deadline().is_some_and(|deadline| deadline <= now);
        if self.writing.is_some() || now < self.next_write_at || !(is_due || must_cut) {
            return None;
        }
        if self.unwritten.len() > 1 {
            let spacing = SPACING_PER_REQUEST.saturating_mul(self.entries.len() as u32);
            self.next_write_at = now + spacing.clamp(SYNC_SPACING, 3 * SYNC_SPACING);
        }
        (self.writing, self.cut) = (Some(self.next_number), (keep_from, 0));
        let mut records = Vec::with_capacity(self.unwritten.len());
        for (number, Unwritten { id, envelope, .. }) in std::mem::take(&mut self.unwritten) {
            if self.entries.get(&id).is_some_and(|entry| entry.number == number) {
                self.records.insert(number, self.next_record);
            }
            self.next_record += 1;
            records.push(vec![Bytes::copy_from_slice(&id), envelope]);
        }
        Some(IntakeWrite { records, keep_from })
    }

    pub fn deadline(&self) -> Option<Time> {
        let mut arrivals = self.unwritten.values().map(|request| request.since);
        let oldest = arrivals.next().filter(|_| self.writing.is_none())?;
        let newest = arrivals.next_back().filter(|_| self.may_linger);
        let due = newest.map_or(oldest, |newest| (newest + PAUSE).min(oldest + LONGEST_LINGER));
        Some(due.max(self.next_write_at))
    }

    pub fn note_synced(&mut self, actions: &mut Vec<Action>) {
        self.synced = self.writing.take().unwrap_or(self.synced);
        while let Some((_, id, ticket)) = self.unanswered.pop_front_if(|(number, ..)| *number < self.synced) {
            actions.push(Action::Answer { ticket, verdict: Ok(()) });
            if self.entries.get(&id).is_none_or(|entry| entry.ticket != Some(ticket)) {
                actions.push(Action::Retire(ticket));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn told(actions: &mut Vec<Action>) -> Vec<String> {
        let word = |action| match action {
            Action::Answer { ticket, .. } => format!("answer {}", ticket.0),
            Action::Retire(ticket) => format!("retire {}", ticket.0),
            _ => unreachable!(),
        };
        actions.drain(..).map(word).collect()
    }

    #[test]
    fn nothing_is_acknowledged_before_its_sync_not_even_a_repeat() {
        let (mut intake, mut actions) = (Intake::default(), Vec::new());
        intake.add(Time::ZERO, Ticket(1), [1; 32], &Bytes::new(), &mut actions);
        assert_eq!(intake.start_write(Time::ZERO, 100).unwrap().records.len(), 1);
        intake.add(Time::ZERO, Ticket(2), [2; 32], &Bytes::new(), &mut actions);
        intake.add(Time::ZERO, Ticket(3), [1; 32], &Bytes::new(), &mut actions);
        intake.remove(&[2; 32], &mut actions);
        assert!(actions.is_empty() && intake.start_write(Time::ZERO, 100).is_none());
        intake.note_synced(&mut actions);
        assert_eq!(told(&mut actions), ["answer 1", "answer 3", "retire 3"]);
        assert_eq!(intake.start_write(Time::ZERO, 100).unwrap().keep_from, 0);
        intake.note_synced(&mut actions);
        intake.remove(&[1; 32], &mut actions);
        assert_eq!(told(&mut actions), ["answer 2", "retire 2", "retire 1"]);
    }

    #[test]
    fn syncs_are_spaced_only_while_requests_share_them() {
        for (together, deadline) in [(1, Time::ZERO), (2, SYNC_SPACING), (250, 3 * SYNC_SPACING)] {
            let (mut intake, mut actions) = (Intake::default(), Vec::new());
            let mut add = |intake: &mut Intake, byte| {
                intake.add(Time::ZERO, Ticket(byte as u64), [byte; 32], &Bytes::new(), &mut actions)
            };
            (0..together).for_each(|byte| _ = add(&mut intake, byte));
            intake.start_write(Time::ZERO, 100).unwrap();
            add(&mut intake, 255);
            intake.note_synced(&mut Vec::new());
            assert_eq!(intake.deadline(), Some(deadline));
            assert!(intake.start_write(deadline, 100).is_some());
        }
    }

    #[test]
    fn a_block_that_comes_first_stands_in_for_the_record() {
        let (mut intake, mut actions) = (Intake::default(), Vec::new());
        for (ticket, byte) in [(1, 1), (2, 2), (3, 3), (4, 2)] {
            intake.add(Time::ZERO, Ticket(ticket), [byte; 32], &Bytes::new(), &mut actions);
        }
        intake.note_ordered(&[2; 32], &mut actions);
        assert_eq!(told(&mut actions), ["answer 2", "retire 2", "answer 4", "retire 4"]);
        assert_eq!(intake.start_write(Time::ZERO, 1).unwrap().records.len(), 2);
        intake.note_ordered(&[1; 32], &mut actions);
        intake.note_synced(&mut actions);
        assert_eq!(told(&mut actions), ["answer 1", "retire 1", "answer 3"]);
        // The third request has the second record, and the cut must spare it.
        assert_eq!(intake.start_write(SYNC_SPACING, 1).unwrap().keep_from, 1);
    }

    #[test]
    fn a_write_lingers_only_while_gateways_keep_bringing_requests_and_not_for_long() {
        // Whether from gateways, how many requests come, how many in each millisecond, and when the write is due.
        let cases =
            [(false, 100, 1, 0), (true, 1, 1, 0), (true, 100, 100, 4), (true, 100, 1, 103), (true, 999, 1, 250)];
        for (may_linger, requests, rate, millis) in cases {
            let mut intake = Intake { may_linger, ..Intake::default() };
            for number in 0..requests {
                let id = std::array::from_fn(|index| u64::to_le_bytes(number)[index % 8]);
                intake.add(Duration::from_millis(number / rate), Ticket(number), id, &Bytes::new(), &mut Vec::new());
            }
            let due = Duration::from_millis(millis);
            assert_eq!(intake.deadline(), Some(due));
            assert!(due.is_zero() || intake.start_write(due / 2, 100).is_none());
            assert!(intake.start_write(due, 100).is_some());
        }
    }

    #[test]
    fn a_quiet_log_is_cut_before_its_ids_are_forgotten() {
        let mut intake = Intake::default();
        intake.replay(0, [0; 32]);
        intake.resume_at(1);
        (0..50).for_each(|byte| intake.remove(&[byte; 32], &mut Vec::new()));
        assert_eq!(intake.start_write(Time::ZERO, 100).unwrap().keep_from, 1);
    }
}
