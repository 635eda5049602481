//! Everything that a replica knows of one slot. It keeps one message of each kind from each node.

use std::collections::BTreeMap;

use crate::params::Committee;
use crate::proof::{Certificate, Claim, Keys, Vote};
use crate::summary::Summary;
use crate::types::{Digest, Epoch, NodeId, Time};

#[derive(Default)]
pub(crate) struct SlotState {
    /// The current epoch's batch for this slot: the first valid proposal, or the carried one.
    pub accepted: Option<Accepted>,
    /// Batches of earlier epochs stay too: a later epoch may yet carry one of them.
    pub summaries: Vec<Summary>,
    /// This node's newest vote. It counts only once it is synced, and comes back into `votes`.
    pub own_vote: Option<Vote>,
    /// The newest certificate, for which this node sent a COMMIT.
    pub certificate: Option<Certificate>,
    pub decided: Option<(Digest, Time)>,
    /// Each with whether its signature has been verified.
    votes: BTreeMap<NodeId, (Vote, bool)>,
    /// Nodes whose vote was falsely signed. Each gets to waste one verification on a slot.
    forgers: Vec<NodeId>,
    commits: BTreeMap<NodeId, Claim>,
    /// What other nodes say was decided.
    reports: BTreeMap<NodeId, Digest>,
}

#[derive(Clone, Copy)]
pub(crate) struct Accepted {
    pub digest: Digest,
    /// Whether the caller has been asked to vote.
    pub announced: bool,
}

impl SlotState {
    pub fn decision(&self) -> Option<Digest> {
        self.decided.map(|(digest, _)| digest)
    }

    pub fn summary(&self, digest: Digest) -> Option<Summary> {
        let known = self.summaries.iter().find(|summary| summary.digest() == digest).cloned();
        known.or_else(|| Some(Summary::empty()).filter(|empty| empty.digest() == digest))
    }

    pub fn keep(&mut self, summary: Summary) {
        if self.summary(summary.digest()).is_none() {
            self.summaries.push(summary);
        }
    }

    pub fn own_vote_in(&self, epoch: Epoch) -> Option<&Vote> {
        self.own_vote.as_ref().filter(|vote| vote.claim.epoch == epoch)
    }

    pub fn is_prepared_in(&self, epoch: Epoch) -> bool {
        self.certificate.as_ref().is_some_and(|certificate| certificate.claim.epoch >= epoch)
    }

    /// A vote gives way to one of a later epoch, or to one that adds "checked". Says whether it was kept.
    pub fn add_vote(&mut self, node: NodeId, vote: Vote, verified: bool) -> bool {
        let rank = |vote: &Vote| (vote.claim.epoch, vote.checked);
        let is_news =
            self.votes.get(&node).is_none_or(|(kept, _)| rank(kept) < rank(&vote)) && !self.forgers.contains(&node);
        self.votes.extend(is_news.then_some((node, (vote, verified))));
        is_news
    }

    pub fn add_commit(&mut self, node: NodeId, claim: Claim) {
        if self.commits.get(&node).is_none_or(|kept| kept.epoch < claim.epoch) {
            self.commits.insert(node, claim);
        }
    }

    pub fn add_report(&mut self, node: NodeId, digest: Digest) {
        self.reports.entry(node).or_insert(digest);
    }

    /// The nodes that have sent a PREPARE for this claim. Their signatures may be false, but the links are theirs.
    pub fn voters(&self, claim: Claim) -> impl Iterator<Item = NodeId> {
        self.votes.iter().filter(move |(_, (vote, _))| vote.claim == claim).map(|(&node, _)| node)
    }

    /// The nodes that have sent a COMMIT in this epoch, each with its batch.
    pub fn committers(&self, epoch: Epoch) -> impl Iterator<Item = (NodeId, Digest)> {
        self.commits.iter().filter(move |(_, claim)| claim.epoch == epoch).map(|(&node, claim)| (node, claim.digest))
    }

    /// The nodes that say that they hold this batch's body. Unverified, so only a hint of where to ask.
    pub fn checkers(&self, digest: Digest) -> impl Iterator<Item = NodeId> {
        let checked = move |vote: &Vote| vote.checked && vote.claim.digest == digest;
        self.votes.iter().filter(move |(_, (vote, _))| checked(vote)).map(|(&node, _)| node)
    }

    /// Gathers a certificate of this epoch, verifying only the signatures that go into it.
    pub fn certify(&mut self, epoch: Epoch, committee: Committee, keys: &dyn Keys) -> Option<Certificate> {
        while self.votes.len() >= committee.quorum() {
            let claim = majority(self.votes.values().map(|(vote, _)| vote.claim).filter(|claim| claim.epoch == epoch))?;
            let mut chosen: Vec<_> = self.votes.iter_mut().filter(|(_, (vote, _))| vote.claim == claim).collect();
            chosen.sort_by_key(|(_, (vote, verified))| (!vote.checked, !verified));
            chosen.truncate(committee.quorum());
            let checked = chosen.iter().filter(|(_, (vote, _))| vote.checked).count();
            if chosen.len() < committee.quorum() || checked < committee.holders() {
                return None;
            }
            let mut votes = BTreeMap::new();
            let mut forged = Vec::new();
            for (&node, (vote, verified)) in chosen {
                *verified = *verified || vote.is_by(node, keys);
                if *verified {
                    votes.insert(node, (vote.checked, vote.signature.clone()));
                } else {
                    forged.push(node);
                }
            }
            if forged.is_empty() {
                return Some(Certificate { claim, votes });
            }
            self.votes.retain(|node, _| !forged.contains(node));
            self.forgers.extend(forged);
        }
        None
    }

    /// The batch that is known to be committed, if one is.
    ///
    /// A report counts as a COMMIT in any epoch: a correct node's report is true, and a faulty node could have sent
    /// the COMMIT.
    pub fn outcome(&self, committee: Committee) -> Option<Digest> {
        let reported = |digest: Digest| self.reports.values().filter(|&&report| report == digest).count();
        if let Some(&digest) = self.reports.values().find(|&&digest| reported(digest) > committee.faults()) {
            return Some(digest);
        }
        if self.commits.len() + self.reports.len() < committee.quorum() {
            return None;
        }
        let backs = |node: NodeId, claim: &Claim| {
            self.commits.get(&node) == Some(claim) || self.reports.get(&node) == Some(&claim.digest)
        };
        let backed =
            |claim: &&Claim| committee.nodes().filter(|&node| backs(node, claim)).count() >= committee.quorum();
        self.commits.values().find(backed).map(|claim| claim.digest)
    }

    /// The nodes that are likeliest to have the summary of a decided batch.
    pub fn witnesses(&self, digest: Digest) -> impl Iterator<Item = NodeId> {
        let reporters = self.reports.iter().filter(move |(_, report)| **report == digest).map(|(&node, _)| node);
        let committers = self.commits.iter().filter(move |(_, claim)| claim.digest == digest).map(|(&node, _)| node);
        self.checkers(digest).chain(reporters).chain(committers)
    }
}

/// The item that makes up more than half, if one does; otherwise any (Boyer and Moore's vote).
fn majority<T: PartialEq>(items: impl Iterator<Item = T>) -> Option<T> {
    let (mut candidate, mut lead) = (None, 0_usize);
    for item in items {
        if lead == 0 {
            (candidate, lead) = (Some(item), 1);
        } else if candidate.as_ref() == Some(&item) {
            lead += 1;
        } else {
            lead -= 1;
        }
    }
    candidate
}
