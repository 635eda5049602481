//! Puts bounds and steps into words.

use std::fmt::{self, Display};

use super::state::{Block, CORRECT, Config, Message, State};
use super::{Seals, Step};
use crate::name;
use crate::types::BATCHES;

impl Display for Seals {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "Slots: {}, epochs: {}, {} is Byzantine", self.slots, self.epochs, name(CORRECT))?;
        if self.ephemeral { write!(f, ", gracious changes") } else { Ok(()) }
    }
}

impl Display for Block {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.batches().try_for_each(|(_, batch)| write!(f, "{batch:?}"))
    }
}

impl Display for Config {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "from slot {}{}", u8::from(self.gracious), if self.ephemeral { " to slot 0" } else { "" })?;
        let mut carried = self.carried.iter().enumerate().filter_map(|(slot, batch)| Some((slot, (*batch)?)));
        carried.try_for_each(|(slot, batch)| write!(f, ", carrying {batch:?} in slot {slot}"))
    }
}

impl Seals {
    /// A block is written as its chain: XY has X in slot 0 and Y in slot 1.
    pub(super) fn describe(&self, before: &State, step: Step) -> String {
        let after = self.take(before, step);
        // A share that was dropped as spent is made again at every step, and is no news.
        let before = &mut before.clone();
        self.sign_early(before);
        let mut sentences = vec![deed(before, step)];
        for (id, (old, new)) in before.nodes.iter().zip(&after.nodes).enumerate() {
            for message in new.sent.iter().filter(|message| !old.sent.contains(message)) {
                if let Message::EarlyShare(_, block) = message {
                    sentences.push(format!("{} signs block {block}", name(id)));
                }
            }
        }
        let mut sealed: Vec<_> = self.early_seals(&after).collect();
        sealed.retain(|&block| self.early_seals(before).all(|old| old != block));
        sealed.sort_unstable();
        sealed.dedup();
        sentences.extend(sealed.iter().map(|block| format!("BLOCK {block} CAN BE SEALED")));
        for (slot, batch) in (0..self.slots).flat_map(|slot| BATCHES.map(|batch| (slot, batch))) {
            if after.facts.is_decided(slot, batch) && !before.facts.is_decided(slot, batch) {
                sentences.push(format!("SLOT {slot} IS DECIDED WITH {batch:?}"));
            }
        }
        sentences.join(". ")
    }
}

fn deed(before: &State, step: Step) -> String {
    match step {
        Step::Commit(id, slot, batch) => {
            format!("{} sends COMMIT for {batch:?} in slot {slot} and epoch {}", name(id), before.nodes[id].epoch)
        }
        Step::Leave(id, epoch) => format!("{} sends EPOCH-CHANGE for epoch {epoch}", name(id)),
        Step::EchoGraciously(id, epoch) => format!("{} echoes the gracious epoch {epoch}", name(id)),
        Step::Begin(epoch, config) => format!("Epoch {epoch} begins, {config}"),
        Step::Enter(id, epoch) => format!("{} enters epoch {epoch}", name(id)),
    }
}
