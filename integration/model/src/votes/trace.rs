//! Puts bounds and steps into words.

use std::fmt::{self, Display};

use super::state::{Config, Standing, State};
use super::{Step, Votes};
use crate::types::{BATCHES, Epoch};
use crate::{NODES, NodeId, name};

impl Display for Votes {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Self { slots, epochs, wipes, byzantine, ephemeral, rivals, .. } = *self;
        write!(f, "Slots: {slots}, epochs: {epochs}, wipes: {wipes}, Byzantine nodes: {}", u8::from(byzantine))?;
        let options = [(ephemeral, "gracious changes"), (rivals, "rival configurations")];
        options.iter().filter(|(is_on, _)| *is_on).try_for_each(|(_, option)| write!(f, ", {option}"))
    }
}

impl Display for Config {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}from slot {}", if self.leaders > 0 { "with other leaders, " } else { "" }, self.start)?;
        self.end.iter().try_for_each(|end| write!(f, " to slot {}", end - 1))?;
        self.carried.iter().try_for_each(|batch| write!(f, ", carrying {batch:?}"))
    }
}

pub fn describe(before: &State, step: Step, after: &State) -> String {
    let mut sentences = vec![deed(before, step, after)];
    let (old, new) = (&before.facts, &after.facts);
    let decided = BATCHES.into_iter().find(|&batch| new.decided[batch as usize] && !old.decided[batch as usize]);
    match decided.zip(new.watched) {
        Some((batch, slot)) => sentences.push(format!("SLOT {slot} IS DECIDED WITH {batch:?}")),
        None if new.frontier > old.frontier => sentences.push(format!("Slot {} is decided", old.frontier)),
        None => {}
    }
    let is_agreed = |&epoch: &Epoch| new.config(epoch).is_some() && old.config(epoch).is_none();
    let agreed = (0..new.configs.len() as Epoch).filter(is_agreed);
    sentences.extend(agreed.map(|epoch| format!("Epoch {epoch} begins")));
    let is_back =
        |&id: &NodeId| before.nodes[id].standing != Standing::Voting && after.nodes[id].standing == Standing::Voting;
    sentences.extend((0..NODES).filter(is_back).map(|id| format!("{} votes again", name(id))));
    sentences.join(". ")
}

fn deed(before: &State, step: Step, after: &State) -> String {
    let vote = |id: NodeId, what: String| format!("{} {what} in epoch {}", name(id), before.nodes[id].entered);
    match step {
        Step::Watch => format!("X and Y are batches for slot {}", before.facts.frontier),
        Step::Prepare(id, batch) => vote(id, format!("sends PREPARE for {batch:?}")),
        Step::Commit(id, batch) => vote(id, format!("sends COMMIT for {batch:?}")),
        Step::Pass(id) => vote(id, format!("votes on slot {}", before.facts.frontier)),
        Step::Leave(id, epoch) => format!("{} sends EPOCH-CHANGE for epoch {epoch}", name(id)),
        Step::Echo(id, epoch, config) => format!("{} echoes epoch {epoch}, {config}", name(id)),
        Step::Enter(id, epoch) => format!("{} enters epoch {epoch}", name(id)),
        Step::Restart(id) => format!("{} restarts", name(id)),
        Step::Wipe(id) => match after.nodes[id].standing {
            Standing::Muted(until) => format!("{} is wiped, and abstains until checkpoint {until}", name(id)),
            _ => format!("{} is wiped, asks, and votes again at once", name(id)),
        },
        Step::TurnByzantine(id) => format!("{} turns Byzantine, and joins every quorum", name(id)),
    }
}
