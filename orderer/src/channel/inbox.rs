//! What waits for a channel's driver, and the order in which it is taken.
//!
//! The queues are unbounded in themselves: links, streams and the chain each bound what they have in them. They end
//! with their chain, so nothing meant for one chain reaches the next.

use std::iter;

use chain::limits::{TURN_INPUTS, TURN_OUTSIDER_INPUTS};
use tokio::sync::mpsc::{self, UnboundedReceiver, UnboundedSender};

use super::Input;

pub type Inbox = UnboundedSender<Input>;

#[derive(Clone)]
pub struct Inboxes {
    /// For the consenters, for admitted requests, and for the node's own work.
    pub main: Inbox,
    /// For the messages of callers that are not consenters.
    pub outsiders: Inbox,
}

pub struct Inputs {
    main: UnboundedReceiver<Input>,
    outsiders: UnboundedReceiver<Input>,
}

impl Inputs {
    pub fn new() -> (Inboxes, Self) {
        let ((to_main, main), (to_outsiders, outsiders)) = (mpsc::unbounded_channel(), mpsc::unbounded_channel());
        (Inboxes { main: to_main, outsiders: to_outsiders }, Self { main, outsiders })
    }

    pub fn is_empty(&self) -> bool {
        self.main.is_empty() && self.outsiders.is_empty()
    }

    /// Waits for an input, and takes those of one turn. If it is cancelled, it has taken none.
    pub async fn take(&mut self, turn: &mut Vec<Input>) {
        let first = tokio::select! {
            biased;
            _ = self.main.recv_many(turn, TURN_INPUTS) => None,
            first = self.outsiders.recv() => first,
        };
        let waiting = iter::from_fn(|| self.outsiders.try_recv().ok());
        turn.extend(first.into_iter().chain(waiting).take(TURN_OUTSIDER_INPUTS));
    }
}

#[cfg(test)]
mod tests {
    use chain::Event;

    use super::*;

    #[tokio::test]
    async fn outsiders_come_last_and_are_few_but_have_a_part_in_every_turn() {
        let (inboxes, mut inputs) = Inputs::new();
        (0..100).for_each(|_| inboxes.outsiders.send(Input::Event(Event::IntakeSynced)).unwrap());
        (0..=TURN_INPUTS).for_each(|_| inboxes.main.send(Input::Event(Event::LedgerSynced)).unwrap());
        for from_main in [TURN_INPUTS, 1, 0] {
            let mut turn = Vec::new();
            inputs.take(&mut turn).await;
            let is_main: Vec<_> = turn.iter().map(|it| matches!(it, Input::Event(Event::LedgerSynced))).collect();
            assert_eq!(is_main, [vec![true; from_main], vec![false; TURN_OUTSIDER_INPUTS]].concat());
        }
    }
}
