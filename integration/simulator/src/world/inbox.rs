//! What waits for a chain, under the limits and in the order of the node's own driver.

use std::collections::VecDeque;
use std::time::Duration;

use chain::limits::{
    MESSAGE_BYTES, OUTBOX_BYTES, OUTSIDER_BYTES_A_SECOND, TURN_INPUTS, TURN_OUTSIDER_INPUTS, WAITING_BYTES,
};
use chain::{Event, Lane, Message};

use crate::Time;

/// What a small message takes up in an outbox and the buffers behind it.
const QUEUED_BYTES: usize = 256;

/// One sender's lane. What the recipient does not read piles up at the sender, which drops the excess.
#[derive(Default)]
struct Link {
    /// Each with its size.
    unread: VecDeque<(usize, Event)>,
    unread_bytes: usize,
    /// The weight of what has been read, and waits for a turn.
    waiting: usize,
    /// For an outsider: when its next message is read.
    due: Time,
}

impl Link {
    fn push(&mut self, bytes: usize, event: Event) {
        if self.unread_bytes < OUTBOX_BYTES {
            self.unread_bytes += bytes;
            self.unread.push_back((bytes, event));
        }
    }

    /// The next message, and its weight.
    fn pop(&mut self) -> Option<(usize, Event)> {
        let (bytes, event) = self.unread.pop_front()?;
        self.unread_bytes -= bytes;
        Some((bytes.max(MESSAGE_BYTES), event))
    }
}

#[derive(Default)]
pub(crate) struct Inbox {
    /// A consenter's message has its link and its weight.
    main: VecDeque<(Option<(usize, usize)>, Event)>,
    /// Two for each node.
    consenters: Vec<Link>,
    outsiders: Vec<Link>,
}

impl Inbox {
    pub fn push(&mut self, event: Event) {
        self.main.push_back((None, event));
    }

    pub fn push_message(&mut self, sender: usize, is_consenter: bool, from: chain::Sender, message: Message) {
        let has_bodies = message.lane() == Lane::Bodies;
        let bytes = if has_bodies { message.weight() } else { QUEUED_BYTES };
        let (links, index) = if is_consenter {
            (&mut self.consenters, 2 * sender + usize::from(has_bodies))
        } else {
            (&mut self.outsiders, sender)
        };
        links.resize_with(links.len().max(index + 1), Link::default);
        links[index].push(bytes, Event::Message { from, message });
        if is_consenter {
            self.read(index);
        }
    }

    fn read(&mut self, index: usize) {
        let link = &mut self.consenters[index];
        while link.waiting < WAITING_BYTES {
            let Some((weight, event)) = link.pop() else { break };
            link.waiting += weight;
            self.main.push_back((Some((index, weight)), event));
        }
    }

    /// When there is next something to take.
    pub fn deadline(&self) -> Time {
        let outsiders = self.outsiders.iter().filter(|link| !link.unread.is_empty()).map(|link| link.due);
        if self.main.is_empty() { outsiders.min().unwrap_or(Time::MAX) } else { Time::ZERO }
    }

    pub fn take_turn(&mut self, now: Time, mut handle: impl FnMut(Event)) {
        for _ in 0..self.main.len().min(TURN_INPUTS) {
            let Some((place, event)) = self.main.pop_front() else { break };
            handle(event);
            if let Some((index, weight)) = place {
                self.consenters[index].waiting -= weight;
                self.read(index);
            }
        }
        let ready = self.outsiders.iter_mut().filter(|link| link.due <= now && !link.unread.is_empty());
        for link in ready.take(TURN_OUTSIDER_INPUTS) {
            let Some((weight, event)) = link.pop() else { continue };
            link.due = now + Duration::from_secs_f64(weight as f64 / OUTSIDER_BYTES_A_SECOND as f64);
            handle(event);
        }
    }
}
