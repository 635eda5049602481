//! Forged certificates, checkpoints and epochs.

use std::sync::Arc;

use chain::{EraKeys, KeyId, Message};
use fabric_protos::Digest;
use mir::{
    Certificate, Claim, Epoch, EpochChange, EpochConfig, Evidence, Justification, NodeId, Stable, Summary, Vote,
};
use rand::Rng as _;

use super::Trick;
use crate::{Feat, World};

impl World {
    pub(super) fn forge_proofs(&mut self, node: usize, to: &[KeyId], era: Digest, mut message: mir::Message) {
        use mir::Message::{Checkpoint, Echo, NewEpoch, Prepare, Ready};
        let (Some(keys), Some(report)) = (self.era_keys(node, era), self.report(node)) else { return };
        let mut to = to.to_vec();
        if let NewEpoch { config, justification } = &message
            && self.plays(node, Trick::ForgeEpochs)
        {
            let (mut config, mut justification) = (EpochConfig::clone(config), justification.as_deref().cloned());
            self.spoil_epoch(&mut config, &mut justification);
            let (config, justification) = (Arc::new(config), justification.map(Arc::new));
            let [victims, rest] = if self.rng.random() { self.divide(node, &to) } else { [to, Vec::new()] };
            for message in [NewEpoch { config: config.clone(), justification }, Echo(config.clone()), Ready(config)] {
                self.say(node, &victims, Message::Mir { era, message });
            }
            self.oracle.reached[Feat::ForgedProofs] += 1;
            to = rest;
        } else if self.plays(node, Trick::ForgeCertificates) {
            match &mut message {
                mir::Message::EpochChange { change, evidence, blamed } => {
                    self.spoil_evidence(evidence, change.epoch, report.consenters, &keys);
                    let prepared = evidence.certificates.iter().map(|certificate| certificate.claim).collect();
                    *change = EpochChange::sign(change.epoch, evidence.stable.checkpoint.slot, prepared, &keys);
                    *blamed = everyone(report.consenters).collect();
                    self.oracle.reached[Feat::ForgedProofs] += 1;
                }
                Checkpoint { checkpoint, .. } => {
                    let checkpoint = mir::Checkpoint { slot: checkpoint.slot + 64, ..*checkpoint };
                    message = mir::Message::Stable(false_stable(checkpoint, report.consenters, &keys));
                }
                Prepare(vote) => vote.checked = !vote.checked,
                _ => {}
            }
        }
        self.say_late(node, &to, Message::Mir { era, message });
    }

    fn spoil_evidence(&mut self, evidence: &mut Evidence, epoch: Epoch, size: usize, keys: &EraKeys) {
        let Evidence { stable, certificates } = evidence;
        let newest = |slot| Claim { slot, epoch: Epoch(epoch.0 - 1), digest: Summary::empty().digest() };
        match self.rng.random_range(0..5) {
            0 => certificates.clear(),
            1 => *evidence = Evidence::default(),
            // Genuine signatures, on another claim.
            2 => certificates.iter_mut().for_each(|certificate| certificate.claim = newest(certificate.claim.slot)),
            // Its own signature, in every node's name.
            3 => {
                let forge = |claim| {
                    let signature = Vote::sign(claim, true, keys).signature;
                    Certificate { claim, votes: everyone(size).map(|node| (node, (true, signature.clone()))).collect() }
                };
                let first = stable.checkpoint.slot;
                *certificates = first.until(first + 4).map(newest).map(forge).collect();
            }
            _ => {
                let checkpoint = mir::Checkpoint { slot: stable.checkpoint.slot + 16, ..stable.checkpoint };
                *evidence = Evidence { stable: false_stable(checkpoint, size, keys), certificates: Vec::new() };
            }
        }
    }

    fn spoil_epoch(&mut self, config: &mut EpochConfig, justification: &mut Option<Justification>) {
        match (self.rng.random_range(0..9), justification) {
            (0, _) => config.carried.fill(Summary::empty().digest()),
            (1, Some(justification)) => {
                config.carried.clear();
                justification.evidence.certificates.clear();
                if self.rng.random() {
                    justification.changes.values_mut().for_each(|change| change.prepared.clear());
                } else {
                    justification.changes.retain(|_, change| change.prepared.is_empty());
                }
            }
            (2, justification) => (*justification, config.carried) = (None, Vec::new()),
            (3, _) => (config.start, config.carried) = (config.fresh() + 1, Vec::new()),
            (4, _) => (config.start, config.carried) = (mir::Slot(0), Vec::new()),
            (5, _) => (config.leaders, config.ephemeral) = (config.leaders[..1].into(), self.rng.random()),
            // An old justification for a later epoch of the same primary, in any committee of up to 12.
            (6, _) => config.epoch.0 += 27_720,
            // For a gracious epoch, this opens slots that the last one has decided.
            (7, _) => config.start.0 = config.start.0.saturating_sub(2),
            // As well justified as the other, and different.
            _ => config.preferred_bucket ^= 1,
        }
    }
}

fn everyone(size: usize) -> impl Iterator<Item = NodeId> {
    (0..size as u16).map(NodeId)
}

fn false_stable(checkpoint: mir::Checkpoint, size: usize, keys: &dyn mir::Keys) -> Stable {
    let signature = keys.sign(&checkpoint.statement());
    Stable { checkpoint, signatures: everyone(size).map(|node| (node, signature.clone())).collect() }
}
