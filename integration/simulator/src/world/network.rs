//! Who hears a message, and when. A node dials its contacts' seats, and answers anyone else on the link that came in.

use std::rc::Rc;
use std::time::Duration;

use chain::{Event, Host, Key, KeyId, Lane, Message, Sender};
use rand::Rng as _;

use super::hardware::next_tick;
use super::{Arrival, Happening, Step, World};
use crate::log::describe;

/// What befalls all messages alike.
#[derive(Clone, Copy, Debug, Default)]
pub struct Weather {
    pub loss: f64,
    pub duplication: f64,
    /// The share of messages that are held up, and so reordered; and for how long at most.
    pub delays: f64,
    pub longest_delay: Duration,
}

/// What a filter does to one message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    Pass,
    Drop,
    Delay(Duration),
}

type Filter = Box<dyn FnMut(usize, usize, &Message) -> Fate>;

#[derive(Default)]
pub(super) struct Network {
    /// By sender and recipient.
    links: Vec<Vec<Link>>,
    /// The nodes at each seat: one, or two twins.
    seats: Vec<Vec<usize>>,
    weather: Weather,
    filter: Option<Filter>,
}

#[derive(Clone, Copy)]
struct Link {
    latency: Duration,
    is_cut: bool,
}

impl World {
    pub fn set_weather(&mut self, weather: Weather) {
        tracing::info!("{weather:?}");
        self.network.weather = weather;
    }

    /// Shows `filter` the sender, the recipient and each message, in place of any earlier filter.
    pub fn filter(&mut self, filter: impl FnMut(usize, usize, &Message) -> Fate + 'static) {
        self.network.filter = Some(Box::new(filter));
    }

    pub fn remove_filter(&mut self) {
        self.network.filter = None;
    }

    /// Cuts a group off from all others.
    pub fn isolate(&mut self, group: &[usize]) {
        self.cut(|from, to| group.contains(&from) != group.contains(&to));
    }

    /// Cuts just these links, each in one direction, and mends the others.
    pub fn cut(&mut self, mut is_cut: impl FnMut(usize, usize) -> bool) {
        for (from, to) in pairs(self.nodes.len()) {
            let link = &mut self.network.links[from][to];
            if std::mem::replace(&mut link.is_cut, is_cut(from, to)) && !link.is_cut {
                self.connect(from, to);
            }
        }
    }

    pub fn heal_network(&mut self) {
        tracing::info!("The network heals");
        self.network.weather = Weather::default();
        self.remove_filter();
        self.cut(|_, _| false);
    }

    /// Gives the newest node its links.
    pub(super) fn wire_up(&mut self) {
        let count = self.nodes.len();
        self.network.links.push(Vec::new());
        for from in 0..count {
            while self.network.links[from].len() < count {
                let (to, hardware) = (self.network.links[from].len(), self.setup.hardware);
                let latency = hardware.map_or_else(|| self.about(self.setup.latency), |it| (it.latency)(from, to));
                self.network.links[from].push(Link { latency, is_cut: false });
            }
        }
        let (seats, seat) = (&mut self.network.seats, self.nodes[count - 1].member.seat);
        seats.resize(seats.len().max(seat + 1), Vec::new());
        seats[seat].push(count - 1);
    }

    /// The key under which one node dials another.
    pub(super) fn contact(&self, from: usize, to: usize) -> Option<KeyId> {
        let contacts = &self.nodes[from].running.as_ref()?.contacts;
        contacts.iter().find(|(_, seat)| **seat == self.nodes[to].member.seat).map(|(&key, _)| key)
    }

    pub(super) fn connect(&mut self, from: usize, to: usize) {
        let Link { latency, is_cut } = self.network.links[from][to];
        if let Some(key) = self.contact(from, to).filter(|_| !is_cut && self.nodes[to].running.is_some()) {
            self.schedule_step(2 * latency, from, Step::Hear(Event::Connected(key)));
        }
    }

    pub(crate) fn transmit(&mut self, from: usize, keys: &[KeyId], mut message: Message, delay: Duration) {
        if keys.is_empty() {
            return;
        }
        self.oracle.see_message(self.now, from, &self.nodes[from], &message, keys.len() > 1);
        if self.setup.encodes {
            message = Message::decode(message.encode()).expect("a message does not survive its encoding");
        }
        let routes = self.routes(from, keys);
        tracing::trace!("sends to {:?}: {}", Vec::from_iter(routes.iter().map(|(to, _)| to)), describe(&message));
        let bytes = self.setup.hardware.map_or(0, |hardware| hardware.weigh(&message));
        let message = Rc::new(message);
        for (to, dialed) in routes {
            let machine = self.nodes[from].machine.as_mut();
            let delay = delay + machine.map_or(Duration::ZERO, |machine| machine.send(self.now, message.lane(), bytes));
            let Network { links, weather, filter, .. } = &mut self.network;
            let (link, weather) = (links[from][to], *weather);
            let delay = match filter.as_mut().map_or(Fate::Pass, |filter| filter(from, to, &message)) {
                Fate::Drop => continue,
                Fate::Pass => delay + link.latency,
                Fate::Delay(extra) => delay + link.latency + extra,
            };
            if link.is_cut || self.happens(weather.loss) {
                continue;
            }
            for _ in 0..1 + u8::from(self.happens(weather.duplication)) {
                let held = if self.happens(weather.delays) { self.rng.random::<f64>().powi(2) } else { 0.0 };
                let arrival = Arrival { from, dialed, message: message.clone(), bytes };
                self.post(delay + weather.longest_delay.mul_f64(held), to, arrival);
            }
        }
    }

    fn post(&mut self, delay: Duration, to: usize, arrival: Arrival) {
        let Some(machine) = self.nodes[to].machine.as_mut().filter(|_| arrival.message.lane() == Lane::Votes) else {
            return self.schedule(delay, to, Happening::Arrival(arrival));
        };
        let tick = next_tick(self.now + delay);
        let mail = machine.mail.entry(tick).or_default();
        mail.push(arrival);
        if mail.len() == 1 {
            self.schedule(tick - self.now, to, Happening::Mail);
        }
    }

    fn happens(&mut self, chance: f64) -> bool {
        chance > 0.0 && self.rng.random_bool(chance)
    }

    fn routes(&mut self, from: usize, keys: &[KeyId]) -> Vec<(usize, Option<KeyId>)> {
        let mut routes = Vec::with_capacity(keys.len());
        for key in keys {
            if let Some(&seat) = self.nodes[from].running.as_ref().and_then(|it| it.contacts.get(key)) {
                let there = self.network.seats.get(seat).into_iter().flatten();
                routes.extend(there.filter(|&&to| to != from).map(|&to| (to, None)));
                continue;
            }
            for caller in 0..self.nodes.len() {
                if self.nodes[caller].member.has(*key) && self.admits(from, caller) {
                    routes.extend(self.contact(caller, from).map(|dialed| (caller, Some(dialed))));
                }
            }
        }
        routes
    }

    fn admits(&mut self, node: usize, caller: usize) -> bool {
        let caller = self.nodes[caller].member.clone();
        let Some(running) = &mut self.nodes[node].running else { return false };
        let Some(membership) = &running.membership else { return false };
        let judge = || membership.admits(caller.key(Key::Msp), caller.key(Key::Tls), &caller.identity());
        *running.admitted.entry((caller.seat, caller.generation)).or_insert_with(judge)
    }

    pub(super) fn arrive(&mut self, node: usize, arrival: Arrival) {
        if let Some(machine) = self.nodes[node].machine.as_mut().filter(|_| arrival.bytes > 0) {
            let wait = machine.receive(self.now, arrival.message.lane(), arrival.bytes);
            if !wait.is_zero() {
                return self.schedule(wait, node, Happening::Arrival(Arrival { bytes: 0, ..arrival }));
            }
        }
        let Arrival { from: caller, dialed, message, .. } = arrival;
        let from = match dialed {
            Some(key) if self.contact(node, caller) == dialed => Sender::Dialed(key),
            None if self.admits(node, caller) => {
                let member = &self.nodes[caller].member;
                Sender::Caller { msp_key: member.key(Key::Msp), tls_key: member.key(Key::Tls) }
            }
            _ => return,
        };
        tracing::trace!("hears n{caller}: {}", describe(&message));
        if self.nodes[node].adversary.is_some() {
            let key = self.contact(node, caller).unwrap_or(self.nodes[caller].member.key(Key::Msp));
            if self.overhear(node, key, &message) {
                return;
            }
        }
        let member = self.nodes[caller].member.clone();
        let Some(running) = &mut self.nodes[node].running else { return };
        let is_consenter = dialed.is_some() || running.contacts.keys().any(|&key| member.has(key));
        running.inbox.push_message(caller, is_consenter, from, Rc::unwrap_or_clone(message));
        self.wake(node);
    }
}

fn pairs(count: usize) -> impl Iterator<Item = (usize, usize)> {
    (0..count).flat_map(move |from| (0..count).map(move |to| (from, to)))
}
