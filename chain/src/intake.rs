//! The intake log: the requests that this node has promised to get ordered.

use std::collections::{BTreeSet, VecDeque};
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
    record: u64,
    /// The submission whose place in the client's window this holds.
    ticket: Option<Ticket>,
}

#[derive(Default)]
pub(crate) struct Intake {
    entries: HashMap<RequestId, Entry>,
    records: BTreeSet<u64>,
    /// The next record's number.
    next: u64,
    /// Records before this one are synced.
    synced: u64,
    /// Where the write in flight ends.
    writing: Option<u64>,
    unwritten: Vec<Vec<Bytes>>,
    next_write_at: Time,
    /// Submissions whose answer waits for a record's sync, in the order of the records.
    unanswered: VecDeque<(u64, RequestId, Ticket)>,
    /// How far the log is cut, and how many transactions the chain has gained since.
    cut: (u64, usize),
}

impl Intake {
    pub fn replay(&mut self, record: u64, id: RequestId) -> bool {
        self.entries.try_insert(id, Entry { record, ticket: None }).is_ok() && self.records.insert(record)
    }

    pub fn resume_at(&mut self, next: u64) {
        (self.next, self.synced) = (next, next);
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn contains(&self, id: &RequestId) -> bool {
        self.entries.contains_key(id)
    }

    /// Logs a request unless it is logged already, and says whether it was new.
    pub fn add(&mut self, ticket: Ticket, id: RequestId, envelope: &Bytes, actions: &mut Vec<Action>) -> bool {
        if let Some(entry) = self.entries.get(&id) {
            if entry.record < self.synced {
                actions.extend([Action::Answer { ticket, verdict: Ok(()) }, Action::Retire(ticket)]);
            } else {
                let index = self.unanswered.partition_point(|(record, ..)| *record <= entry.record);
                self.unanswered.insert(index, (entry.record, id, ticket));
            }
            return false;
        }
        self.entries.insert(id, Entry { record: self.next, ticket: Some(ticket) });
        self.records.insert(self.next);
        self.unanswered.push_back((self.next, id, ticket));
        self.unwritten.push(vec![Bytes::copy_from_slice(&id), envelope.clone()]);
        self.next += 1;
        true
    }

    /// Frees the client's place, and keeps the promise.
    pub fn retire(&mut self, id: &RequestId, actions: &mut Vec<Action>) {
        if let Some(entry) = self.entries.get_mut(id) {
            // One that is not yet answered is retired with its answer.
            actions.extend(entry.ticket.take().filter(|_| entry.record < self.synced).map(Action::Retire));
        }
    }

    pub fn remove(&mut self, id: &RequestId, actions: &mut Vec<Action>) {
        self.retire(id, actions);
        self.cut.1 += 1;
        if let Some(entry) = self.entries.remove(id) {
            self.records.remove(&entry.record);
        }
    }

    /// The log is cut along with new records. Without any, it is cut before the chain could forget what it holds:
    /// a replayed request is known to be ordered only for as long as its id is `remembered`.
    pub fn start_write(&mut self, now: Time, remembered: usize) -> Option<IntakeWrite> {
        let keep_from = self.records.first().copied().unwrap_or(self.synced).min(self.synced);
        let must_cut = keep_from > self.cut.0 && self.cut.1 > remembered / 16;
        if self.writing.is_some() || now < self.next_write_at || (self.unwritten.is_empty() && !must_cut) {
            return None;
        }
        if self.unwritten.len() > 1 {
            let spacing = SPACING_PER_REQUEST.saturating_mul(self.entries.len() as u32);
            self.next_write_at = now + spacing.clamp(SYNC_SPACING, 3 * SYNC_SPACING);
        }
        (self.writing, self.cut) = (Some(self.next), (keep_from, 0));
        Some(IntakeWrite { records: std::mem::take(&mut self.unwritten), keep_from })
    }

    pub fn deadline(&self) -> Option<Time> {
        (self.writing.is_none() && !self.unwritten.is_empty()).then_some(self.next_write_at)
    }

    pub fn note_synced(&mut self, actions: &mut Vec<Action>) {
        self.synced = self.writing.take().unwrap_or(self.synced);
        while let Some((_, id, ticket)) = self.unanswered.pop_front_if(|(record, ..)| *record < self.synced) {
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
        intake.add(Ticket(1), [1; 32], &Bytes::new(), &mut actions);
        assert_eq!(intake.start_write(Time::ZERO, 100).unwrap().records.len(), 1);
        intake.add(Ticket(2), [2; 32], &Bytes::new(), &mut actions);
        intake.add(Ticket(3), [1; 32], &Bytes::new(), &mut actions);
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
            let mut add =
                |intake: &mut Intake, byte| intake.add(Ticket(byte as u64), [byte; 32], &Bytes::new(), &mut actions);
            (0..together).for_each(|byte| _ = add(&mut intake, byte));
            intake.start_write(Time::ZERO, 100).unwrap();
            add(&mut intake, 255);
            intake.note_synced(&mut Vec::new());
            assert_eq!(intake.deadline(), Some(deadline));
            assert!(intake.start_write(deadline, 100).is_some());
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
