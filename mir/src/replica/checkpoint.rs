//! Stable checkpoints, which move the watermarks and cut the vote log.

use std::collections::BTreeMap;

use super::{Output, Replica};
use crate::message::{Message, Standing};
use crate::notice::{Refused, require};
use crate::proof::{Checkpoint, MAX_SIGNATURE, Stable};
use crate::types::{Digest, NodeId, Signature, Slot};

#[derive(Default)]
pub(super) struct Checkpoints {
    /// The newest checkpoint that this node has signed.
    signed: Slot,
    /// Signed states above the stable checkpoint, not yet verified.
    pub heard: BTreeMap<Slot, BTreeMap<NodeId, (Digest, Signature)>>,
}

impl Replica {
    /// A slot for which [`checkpoint`](Self::checkpoint) is awaited. All slots before it are delivered.
    pub fn checkpoint_due(&self) -> Option<Slot> {
        let period = self.params.period();
        let done = self.checkpoints.signed.max(self.stable.slot()).0.max(self.next.since(Slot(self.params.window())));
        let due = Slot(done - done % period) + period;
        (due <= self.next && !self.closed && self.standing != Standing::Asking).then_some(due)
    }

    /// Call this once the results of all slots before the checkpoint are on disk.
    pub fn checkpoint(&mut self, checkpoint: Checkpoint) {
        self.checkpoints.signed = checkpoint.slot;
        self.broadcast(Message::Checkpoint { checkpoint, signature: self.keys.sign(&checkpoint.statement()) });
    }

    /// Leaves a checkpoint to the others, since the caller no longer knows its state. The next one will do as well.
    pub fn pass_checkpoint(&mut self, slot: Slot) {
        self.checkpoints.signed = slot;
    }

    /// If it is past [`next_slot`](Self::next_slot), a caller that has reached its state may skip to it.
    pub fn stable_checkpoint(&self) -> Checkpoint {
        self.stable.checkpoint
    }

    pub(super) fn high_watermark(&self) -> Slot {
        self.stable.slot() + self.params.window()
    }

    /// A node that is a little behind the stable checkpoint gets there sooner by votes than by state transfer.
    pub(super) fn oldest_kept(&self) -> Slot {
        let stable = self.stable.slot();
        if stable.since(self.next) > self.params.window() { stable } else { stable.min(self.next) }
    }

    pub(super) fn prune(&mut self) {
        let oldest = self.oldest_kept();
        while let Some(entry) = self.slots.first_entry().filter(|entry| *entry.key() < oldest) {
            entry.remove();
        }
    }

    pub(super) fn on_checkpoint(
        &mut self,
        from: NodeId,
        checkpoint: Checkpoint,
        signature: Signature,
    ) -> Result<(), Refused> {
        let Checkpoint { slot, state } = checkpoint;
        // Nodes that have all lost their vote logs are far past the checkpoint that they know, and need a new one.
        let (here, reach) = (self.stable.slot().max(self.next), 2 * self.params.window());
        require(slot > self.stable.slot(), "the checkpoint is stable already")?;
        require(slot.0.abs_diff(here.0) <= reach, "the checkpoint is out of reach")?;
        require(slot.0.is_multiple_of(self.params.period()), "no checkpoint is due at that slot")?;
        require(signature.len() <= MAX_SIGNATURE, "the signature is too long")?;
        let heard = self.checkpoints.heard.entry(slot).or_default();
        heard.entry(from).or_insert((state, signature));
        let quorum = self.params.committee.quorum();
        if heard.values().filter(|(signed, _)| *signed == state).count() < quorum {
            return Ok(());
        }
        let statement = checkpoint.statement();
        heard.retain(|&node, (signed, signature)| *signed != state || self.keys.verify(node, &statement, signature));
        let agreeing = heard.iter().filter(|(_, (signed, _))| *signed == state);
        let signatures: BTreeMap<_, _> = agreeing.map(|(&node, (_, signature))| (node, signature.clone())).collect();
        require(signatures.len() >= quorum, "a signature on the checkpoint is false")?;
        self.stabilize(Stable { checkpoint, signatures });
        Ok(())
    }

    pub(super) fn on_stable(&mut self, stable: Stable) -> Result<(), Refused> {
        if stable.slot() > self.stable.slot() {
            require(stable.is_valid(self.params.committee, &*self.keys), "the stable checkpoint is not proven")?;
            self.stabilize(stable);
        }
        Ok(())
    }

    fn stabilize(&mut self, stable: Stable) {
        self.checkpoints.heard.retain(|&slot, _| slot > stable.slot());
        self.stable = stable;
        self.prune();
        self.outputs.push(Output::Snapshot(self.snapshot()));
        self.review_standing();
        self.resume_voting();
    }
}
