//! Flow control: which of the waiting requests go to the chain next.
//!
//! A stream hands over a *group* of consecutive requests and waits for its [`Receipt`]. A request takes a place when
//! it is submitted and frees it when the chain retires it. One client may hold half of the places, and clients that
//! wait take turns, a request each.

use std::collections::VecDeque;
use std::time::Duration;

use chain::{Admitted, Refusal, Ticket};
use hashbrown::HashMap;
use hashbrown::hash_map::Entry;
use tokio::sync::oneshot;

/// After this many bytes have begun to wait, the groups of streams that have gone are dropped.
const SWEEP_BYTES: usize = 8 << 20;

pub trait Request {
    fn client(&self) -> u64;
    fn size(&self) -> usize;
}

impl Request for Admitted {
    fn client(&self) -> u64 {
        self.client()
    }

    fn size(&self) -> usize {
        self.size()
    }
}

/// What became of a group: a first part was accepted, and then the next request may have been refused. The stream
/// offers whatever has no answer again.
#[derive(Debug, Default)]
pub struct Receipt {
    pub accepted: usize,
    pub refusal: Option<Refusal>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Load {
    pub requests: usize,
    pub bytes: usize,
}

impl Load {
    /// A request of any size fits where there is no other.
    fn has_room(self, size: usize, limit: Load) -> bool {
        self.requests == 0 || (self.requests < limit.requests && self.bytes + size <= limit.bytes)
    }

    fn add(&mut self, size: usize) {
        *self = Self { requests: self.requests + 1, bytes: self.bytes + size };
    }

    fn remove(&mut self, size: usize) {
        *self = Self { requests: self.requests - 1, bytes: self.bytes - size };
    }
}

type GroupId = u64;

struct Group<R> {
    waiting: VecDeque<R>,
    submitted: usize,
    answered: usize,
    /// The first refusal, and the position of its request.
    refused: Option<(usize, Refusal)>,
    reply: oneshot::Sender<Receipt>,
}

#[derive(Default)]
struct Client {
    load: Load,
    /// The groups whose next request is this client's. Some may have ended since.
    groups: VecDeque<GroupId>,
    in_line: bool,
}

struct Place {
    client: u64,
    size: usize,
    since: Duration,
}

pub struct Window<R> {
    limit: Load,
    load: Load,
    clients: HashMap<u64, Client>,
    /// The clients that wait and may have room of their own, in the order of their turns.
    line: VecDeque<u64>,
    groups: HashMap<GroupId, Group<R>>,
    places: HashMap<Ticket, Place>,
    unanswered: HashMap<Ticket, (GroupId, usize)>,
    /// Names groups and tickets.
    counter: u64,
    unswept_bytes: usize,
}

impl<R: Request> Window<R> {
    pub fn new(limit: Load) -> Self {
        Self {
            limit,
            load: Load::default(),
            clients: HashMap::new(),
            line: VecDeque::new(),
            groups: HashMap::new(),
            places: HashMap::new(),
            unanswered: HashMap::new(),
            counter: 0,
            unswept_bytes: 0,
        }
    }

    pub fn offer(&mut self, requests: VecDeque<R>, reply: oneshot::Sender<Receipt>) {
        let Some(client) = requests.front().map(R::client) else { return };
        self.unswept_bytes += requests.iter().map(R::size).sum::<usize>();
        self.counter += 1;
        self.groups.insert(self.counter, Group { waiting: requests, submitted: 0, answered: 0, refused: None, reply });
        self.wait(client, self.counter);
        if self.unswept_bytes > SWEEP_BYTES {
            self.unswept_bytes = 0;
            self.sweep();
        }
    }

    /// The next request to submit, if there is room for it.
    pub fn take(&mut self, now: Duration) -> Option<(Ticket, R)> {
        let half = Load { requests: self.limit.requests / 2, bytes: self.limit.bytes / 2 };
        loop {
            let id = *self.line.front()?;
            let client = self.clients.entry(id).or_default();
            let Some(&group_id) = client.groups.front() else {
                self.leave_line(id);
                continue;
            };
            let group = self.groups.get_mut(&group_id).filter(|group| !group.reply.is_closed());
            let Some((size, group)) = group.and_then(|group| Some((group.waiting.front()?.size(), group))) else {
                client.groups.pop_front();
                if self.groups.get(&group_id).is_some_and(|group| group.reply.is_closed()) {
                    self.groups.remove(&group_id);
                }
                continue;
            };
            if !client.load.has_room(size, half) {
                self.leave_line(id);
                continue;
            }
            // Nobody overtakes, or a large request would never get its turn.
            if !self.load.has_room(size, self.limit) {
                return None;
            }

            let request = group.waiting.pop_front()?;
            self.counter += 1;
            let ticket = Ticket(self.counter);
            self.places.insert(ticket, Place { client: id, size, since: now });
            self.unanswered.insert(ticket, (group_id, group.submitted));
            group.submitted += 1;
            self.load.add(size);
            client.load.add(size);
            client.groups.pop_front();
            self.line.rotate_left(1);
            if let Some(next) = group.waiting.front().map(R::client) {
                self.wait(next, group_id);
            }
            return Some((ticket, request));
        }
    }

    pub fn answer(&mut self, ticket: Ticket, verdict: Result<(), Refusal>) {
        let Some((id, position)) = self.unanswered.remove(&ticket) else { return };
        let Entry::Occupied(mut entry) = self.groups.entry(id) else { return };
        let group = entry.get_mut();
        group.answered += 1;
        if let Err(refusal) = verdict {
            group.waiting.clear();
            if group.refused.as_ref().is_none_or(|(first, _)| position < *first) {
                group.refused = Some((position, refusal));
            }
        }
        // Answers are not held back for the requests that still wait for a place.
        if group.answered == group.submitted {
            entry.remove().finish();
        }
    }

    /// Frees a place, and tells since when it was taken.
    pub fn retire(&mut self, ticket: Ticket) -> Option<Duration> {
        let place = self.places.remove(&ticket)?;
        self.load.remove(place.size);
        let client = self.clients.get_mut(&place.client)?;
        client.load.remove(place.size);
        if !client.groups.is_empty() {
            self.join_line(place.client);
        } else if client.load.requests == 0 && !client.in_line {
            self.clients.remove(&place.client);
        }
        Some(place.since)
    }

    pub fn retire_all(&mut self) {
        for ticket in self.places.keys().copied().collect::<Vec<_>>() {
            self.retire(ticket);
        }
    }

    /// Hands every waiting request back to its stream, to be judged again.
    pub fn hand_back(&mut self) {
        self.groups.values_mut().for_each(|group| group.waiting.clear());
        self.groups.extract_if(|_, group| group.answered == group.submitted).for_each(|(_, group)| group.finish());
    }

    fn wait(&mut self, client: u64, group: GroupId) {
        self.clients.entry(client).or_default().groups.push_back(group);
        self.join_line(client);
    }

    fn join_line(&mut self, id: u64) {
        if let Some(client) = self.clients.get_mut(&id).filter(|client| !client.in_line) {
            client.in_line = true;
            self.line.push_back(id);
        }
    }

    /// Takes the client at the front out of the line.
    fn leave_line(&mut self, id: u64) {
        self.line.pop_front();
        if let Entry::Occupied(mut client) = self.clients.entry(id) {
            client.get_mut().in_line = false;
            if client.get().load.requests == 0 {
                client.remove();
            }
        }
    }

    fn sweep(&mut self) {
        self.groups.retain(|_, group| !group.reply.is_closed());
        for client in self.clients.values_mut() {
            client.groups.retain(|id| self.groups.contains_key(id));
        }
    }
}

impl<R> Group<R> {
    fn finish(self) {
        let receipt = match self.refused {
            Some((position, refusal)) => Receipt { accepted: position, refusal: Some(refusal) },
            None => Receipt { accepted: self.submitted, refusal: None },
        };
        let _ = self.reply.send(receipt);
    }
}

#[cfg(test)]
mod tests {
    use std::iter;

    use fabric_protos::common::Status;

    use super::*;

    /// A client and a size.
    type Fake = (u64, usize);

    impl Request for Fake {
        fn client(&self) -> u64 {
            self.0
        }

        fn size(&self) -> usize {
            self.1
        }
    }

    fn window() -> Window<Fake> {
        Window::new(Load { requests: 8, bytes: 1000 })
    }

    fn offer(window: &mut Window<Fake>, requests: &[Fake]) -> oneshot::Receiver<Receipt> {
        let (reply, receipt) = oneshot::channel();
        window.offer(requests.iter().copied().collect(), reply);
        receipt
    }

    fn take_all(window: &mut Window<Fake>) -> (Vec<Ticket>, Vec<Fake>) {
        iter::from_fn(|| window.take(Duration::ZERO)).unzip()
    }

    #[test]
    fn a_flooding_client_leaves_room_for_another() {
        let mut window = window();
        let _flood = offer(&mut window, &[(1, 1); 100]);
        let (tickets, _) = take_all(&mut window);
        assert_eq!(tickets.len(), 4);
        let _other = offer(&mut window, &[(2, 1)]);
        assert_eq!(take_all(&mut window).1, [(2, 1)]);
        window.retire(tickets[0]);
        assert_eq!(take_all(&mut window).1, [(1, 1)]);
    }

    #[test]
    fn a_full_window_is_shared_by_turns_however_many_streams_a_client_opens() {
        let mut window = window();
        let _floods = [1, 1, 1, 2, 2, 3].map(|client| offer(&mut window, &[(client, 1); 100]));
        let (tickets, taken) = take_all(&mut window);
        assert_eq!(taken, [1, 2, 3, 1, 2, 3, 1, 2].map(|client| (client, 1)));
        let _late = offer(&mut window, &[(4, 1)]);
        tickets[..4].iter().for_each(|&ticket| _ = window.retire(ticket));
        assert!(take_all(&mut window).1.contains(&(4, 1)));
    }

    #[test]
    fn an_oversized_request_is_not_overtaken_and_passes_alone() {
        let mut window = window();
        let _first = offer(&mut window, &[(1, 10)]);
        let (tickets, _) = take_all(&mut window);
        let _rest = [offer(&mut window, &[(2, 5000)]), offer(&mut window, &[(3, 10)])];
        assert_eq!(take_all(&mut window).1, []);
        window.retire(tickets[0]);
        let (tickets, taken) = take_all(&mut window);
        assert_eq!(taken, [(2, 5000)]);
        window.retire(tickets[0]);
        assert_eq!(take_all(&mut window).1, [(3, 10)]);
    }

    #[test]
    fn a_stream_keeps_its_order_across_clients_and_is_answered_while_the_rest_waits() {
        let mut window = window();
        let mut receipt = offer(&mut window, &[(1, 400), (2, 1), (1, 400), (2, 2)]);
        let (tickets, taken) = take_all(&mut window);
        assert_eq!(taken, [(1, 400), (2, 1)]);
        window.answer(tickets[1], Ok(()));
        assert!(receipt.try_recv().is_err());
        window.answer(tickets[0], Ok(()));
        assert_eq!(receipt.try_recv().unwrap().accepted, 2);

        tickets.iter().for_each(|&ticket| _ = window.retire(ticket));
        assert_eq!(take_all(&mut window).1, []);
        assert!(window.clients.is_empty() && window.groups.is_empty() && window.load == Load::default());
    }

    #[test]
    fn a_refusal_ends_its_group() {
        let mut window = window();
        let mut receipt = offer(&mut window, &[(1, 1); 6]);
        let (tickets, _) = take_all(&mut window);
        let refusal = |info: &str| Err(Refusal { status: Status::BadRequest, info: info.into() });
        window.answer(tickets[3], refusal("later"));
        window.retire(tickets[3]);
        assert_eq!(take_all(&mut window).1, []);
        window.answer(tickets[2], refusal("first"));
        window.answer(tickets[0], Ok(()));
        window.answer(tickets[1], Ok(()));
        let receipt = receipt.try_recv().unwrap();
        assert_eq!((receipt.accepted, receipt.refusal.unwrap().info), (2, "first".into()));
    }

    #[test]
    fn what_is_handed_back_is_never_submitted() {
        let mut window = window();
        let (mut begun, mut waiting) = (offer(&mut window, &[(1, 400); 2]), offer(&mut window, &[(1, 400)]));
        let (tickets, _) = take_all(&mut window);
        window.hand_back();
        assert_eq!(waiting.try_recv().unwrap().accepted, 0);
        window.retire(tickets[0]);
        assert_eq!(take_all(&mut window).1, []);
        window.answer(tickets[0], Ok(()));
        assert_eq!(begun.try_recv().unwrap().accepted, 1);
    }

    #[test]
    fn places_can_be_freed_before_the_chain_retires_them() {
        let mut window = window();
        let _receipts = [offer(&mut window, &[(1, 1000)]), offer(&mut window, &[(2, 1)])];
        let (tickets, _) = take_all(&mut window);
        window.retire_all();
        assert_eq!(take_all(&mut window).1, [(2, 1)]);
        assert_eq!((window.retire(tickets[0]), window.load), (None, Load { requests: 1, bytes: 1 }));
    }

    #[test]
    fn streams_that_have_gone_leave_nothing_to_pile_up() {
        let mut window = window();
        let _holder = offer(&mut window, &[(1, 1000)]);
        take_all(&mut window);
        for _ in 0..1000 {
            drop(offer(&mut window, &[(1, 1 << 20)]));
        }
        assert!(window.groups.len() <= 10 && window.clients[&1].groups.len() <= 10);
    }
}
