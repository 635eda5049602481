//! The requests that this node holds and that no delivered batch has ordered.

use std::collections::VecDeque;

use hashbrown::HashMap;

use crate::params::Params;
use crate::summary::Kind;
use crate::types::{RequestId, Slot, Time};

#[derive(Clone, Copy, Debug)]
pub struct Request {
    pub id: RequestId,
    /// A leader serves clients in turn, so one that floods delays only itself.
    pub client: u64,
    pub size: u64,
    pub kind: Kind,
}

/// The requests that wait for this node's next batch.
#[derive(Clone, Copy)]
pub(crate) struct Line {
    pub requests: usize,
    /// When the first came after the line was last empty.
    pub began: Time,
    /// When the newest came.
    pub grew: Time,
}

#[derive(Clone, Copy, PartialEq)]
enum Place {
    /// In another leader's bucket.
    Elsewhere,
    InLine,
    /// In one of this node's own batches.
    Cut,
}

struct Entry {
    request: Request,
    arrived: Time,
    first_chance: Slot,
    place: Place,
}

/// `arrivals` and `lines` may hold ids that have left; they are skipped when met.
#[derive(Default)]
pub(crate) struct Queue {
    entries: HashMap<RequestId, Entry>,
    arrivals: VecDeque<RequestId>,
    /// Each client's requests in this node's buckets.
    lines: HashMap<u64, VecDeque<RequestId>>,
    turns: VecDeque<u64>,
    count_in_line: usize,
    bytes_in_line: u64,
    line_began: Time,
    line_grew: Time,
    bytes: u64,
}

impl Queue {
    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// Counts all that it holds, whoever leads them.
    pub fn backlogs(&self, params: &Params) -> u64 {
        params.backlogs(self.entries.len(), self.bytes)
    }

    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    pub fn contains(&self, id: &RequestId) -> bool {
        self.entries.contains_key(id)
    }

    pub fn arrival(&self, id: &RequestId) -> Option<Time> {
        self.entries.get(id).map(|entry| entry.arrived)
    }

    pub fn has_some(&self) -> bool {
        self.count_in_line > 0
    }

    pub fn line(&self) -> Line {
        Line { requests: self.count_in_line, began: self.line_began, grew: self.line_grew }
    }

    pub fn has_full_batch(&self, params: &Params) -> bool {
        self.count_in_line >= params.batch_count || self.bytes_in_line >= params.batch_bytes
    }

    /// The oldest first, each with the time that it came.
    pub fn by_age(&self) -> impl Iterator<Item = (Request, Time)> {
        self.arrivals.iter().filter_map(|id| self.entries.get(id).map(|entry| (entry.request, entry.arrived)))
    }

    /// The first slot for which nothing was proposed when this request came.
    pub fn first_chance(&self, id: &RequestId) -> Slot {
        self.entries.get(id).map_or(Slot(0), |entry| entry.first_chance)
    }

    pub fn add(&mut self, now: Time, first_chance: Slot, request: Request, mine: bool) {
        let entry = Entry { request, arrived: now, first_chance, place: Place::Elsewhere };
        if self.entries.try_insert(request.id, entry).is_ok() {
            self.arrivals.push_back(request.id);
            self.bytes += request.size;
            if mine {
                self.line_up(&request.id);
            }
        }
    }

    pub fn remove(&mut self, id: &RequestId) {
        let Some(entry) = self.entries.remove(id) else { return };
        self.bytes -= entry.request.size;
        if entry.place == Place::InLine {
            self.count_in_line -= 1;
            self.bytes_in_line -= entry.request.size;
        }
        while self.arrivals.pop_front_if(|id| !self.entries.contains_key(id)).is_some() {}
        if self.arrivals.len() > 2 * self.entries.len() + 1024 {
            self.arrivals.retain(|id| self.entries.contains_key(id));
        }
    }

    /// Also resurrects a request that was cut into a batch and not ordered by it.
    pub fn line_up(&mut self, id: &RequestId) {
        let Some(entry) = self.entries.get_mut(id).filter(|entry| entry.place != Place::InLine) else { return };
        entry.place = Place::InLine;
        self.line_began = if self.count_in_line == 0 { entry.arrived } else { self.line_began.min(entry.arrived) };
        self.line_grew = self.line_grew.max(entry.arrived);
        self.count_in_line += 1;
        self.bytes_in_line += entry.request.size;
        let client = entry.request.client;
        let line = self.lines.entry(client).or_insert_with(|| {
            self.turns.push_back(client);
            VecDeque::new()
        });
        line.push_back(*id);
    }

    /// Forms the lines anew for another set of buckets.
    pub fn reassign(&mut self, mine: impl Fn(&RequestId) -> bool) {
        self.lines.clear();
        self.turns.clear();
        (self.count_in_line, self.bytes_in_line) = (0, 0);
        self.entries.values_mut().for_each(|entry| entry.place = Place::Elsewhere);
        let ids: Vec<_> = self.arrivals.iter().copied().filter(mine).collect();
        ids.iter().for_each(|id| self.line_up(id));
    }

    /// Takes one request from each client in turn, until the next would not fit.
    pub fn cut(&mut self, most_requests: usize, most_bytes: u64) -> Vec<RequestId> {
        let (mut ids, mut bytes) = (Vec::new(), 0);
        while ids.len() < most_requests {
            let Some(&client) = self.turns.front() else { break };
            let line = self.lines.entry(client).or_default();
            let Some(&id) = line.front() else {
                self.lines.remove(&client);
                self.turns.pop_front();
                continue;
            };
            let Some(entry) = self.entries.get_mut(&id).filter(|entry| entry.place == Place::InLine) else {
                line.pop_front();
                continue;
            };
            let alone = entry.request.kind == Kind::Config;
            bytes += entry.request.size;
            if !ids.is_empty() && (alone || bytes > most_bytes) {
                break;
            }
            line.pop_front();
            self.turns.rotate_left(1);
            entry.place = Place::Cut;
            self.count_in_line -= 1;
            self.bytes_in_line -= entry.request.size;
            ids.push(id);
            if alone {
                break;
            }
        }
        ids
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn queue(requests: &[(u64, u64, Kind)]) -> Queue {
        let mut queue = Queue::default();
        for (&(client, size, kind), byte) in requests.iter().zip(0..) {
            queue.add(Time::ZERO, Slot(0), Request { id: [byte; 32], client, size, kind }, true);
        }
        queue
    }

    fn cut(queue: &mut Queue) -> Vec<u8> {
        queue.cut(4, 100).iter().map(|id| id[0]).collect()
    }

    #[test]
    fn a_flooding_client_delays_only_itself() {
        let mut requests = vec![(1, 1, Kind::Ordinary); 50];
        requests.push((2, 1, Kind::Ordinary));
        assert_eq!(cut(&mut queue(&requests)), [0, 50, 1, 2]);
    }

    #[test]
    fn config_and_oversized_requests_travel_alone() {
        let small = (1, 10, Kind::Ordinary);
        let mut queue = queue(&[small, (1, 10, Kind::Config), small, (1, 500, Kind::Ordinary), small, small]);
        assert_eq!([(); 5].map(|()| cut(&mut queue)), [vec![0], vec![1], vec![2], vec![3], vec![4, 5]]);
        assert!(!queue.has_some());
    }

    #[test]
    fn a_cut_request_returns_unless_it_was_ordered() {
        let mut queue = queue(&[(1, 1, Kind::Ordinary); 3]);
        cut(&mut queue);
        queue.remove(&[1; 32]);
        queue.reassign(|_| true);
        assert_eq!(cut(&mut queue), [0, 2]);
    }
}
