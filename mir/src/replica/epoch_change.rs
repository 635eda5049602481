//! From one epoch to the next: PBFT's view change, and Bracha's broadcast of the new configuration.
//!
//! A node echoes a configuration only when it has seen it justified. One that is delivered is therefore both unique
//! and safe, and a node that was away needs nothing but the READY messages to enter it.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::{Output, Replica};
use crate::epoch::EpochConfig;
use crate::message::{Message, Record, Standing};
use crate::proof::{Certificate, Claim, EpochChange, Evidence, Justification, carried, select};
use crate::slot::Accepted;
use crate::summary::Summary;
use crate::types::{Digest, Epoch, NodeId, Slot};

/// Holds the newest message of each kind from each node.
#[derive(Default)]
pub(super) struct Change {
    /// The newest epoch for which this node sent an EPOCH-CHANGE.
    pub left: Epoch,
    /// The newest configuration that it echoed.
    pub echoed: Option<Arc<EpochConfig>>,
    pub echoes: BTreeMap<NodeId, Arc<EpochConfig>>,
    pub readies: BTreeMap<NodeId, Arc<EpochConfig>>,
    /// As a primary: its NEW-EPOCH, in case it must be sent again.
    pub new_epoch: Option<Message>,
    /// As a primary: the verified EPOCH-CHANGE messages, and whom each blames.
    changes: BTreeMap<NodeId, (EpochChange, Vec<NodeId>)>,
    /// As a primary: the newest certificate that came for each slot.
    certificates: BTreeMap<Slot, Certificate>,
    /// A gracious NEW-EPOCH, which waits until this node has delivered the present epoch.
    gracious: Option<Arc<EpochConfig>>,
}

impl Replica {
    pub(super) fn leave_for(&mut self, epoch: Epoch) {
        tracing::info!(%epoch, blamed = ?self.watch.blamed, "Changing epoch");
        (self.target, self.change.left) = (epoch, epoch);
        self.watch.waiting_since = None;
        self.record(Record::Left(epoch));
        self.send_epoch_change();
    }

    pub(super) fn send_epoch_change(&mut self) {
        let states = self.slots.range(self.stable.slot()..);
        let certificates: Vec<_> = states.filter_map(|(_, state)| state.certificate.clone()).collect();
        let prepared = certificates.iter().map(|certificate| certificate.claim).collect();
        let message = Message::EpochChange {
            change: EpochChange::sign(self.target, self.stable.slot(), prepared, &*self.keys),
            evidence: Evidence { stable: self.stable.clone(), certificates },
            blamed: self.watch.blamed.iter().copied().collect(),
        };
        self.send(self.params.committee.primary(self.target), message);
    }

    pub(super) fn on_epoch_change(&mut self, from: NodeId, change: EpochChange, proof: Evidence, blamed: Vec<NodeId>) {
        let committee = self.params.committee;
        let is_news = self.change.changes.get(&from).is_none_or(|(kept, _)| kept.epoch < change.epoch);
        let wanted = is_news && committee.primary(change.epoch) == self.me && self.may_echo(change.epoch);
        if !wanted || blamed.len() > committee.size() || !change.is_by(from, &self.params, &*self.keys) {
            return;
        }
        self.on_stable(proof.stable);
        if change.stable > self.stable.slot() || proof.certificates.len() != change.prepared.len() {
            return;
        }
        // Most nodes claim the same, so each certificate is verified once.
        for (claim, certificate) in change.prepared.iter().zip(proof.certificates) {
            let known = self.newest_certificate(claim.slot).map(|known| known.claim);
            if claim.slot < self.stable.slot() || known == Some(*claim) {
                continue;
            }
            if certificate.claim != *claim || !certificate.is_valid(committee, &*self.keys) {
                return;
            }
            if known < Some(*claim) {
                self.change.certificates.insert(claim.slot, certificate);
            }
        }
        let epoch = change.epoch;
        self.change.changes.insert(from, (change, blamed));
        self.start_ungraciously(epoch);
    }

    fn newest_certificate(&self, slot: Slot) -> Option<&Certificate> {
        let own = self.slots.get(&slot).and_then(|state| state.certificate.as_ref());
        own.into_iter().chain(self.change.certificates.get(&slot)).max_by_key(|certificate| certificate.claim)
    }

    /// The primary begins at its own stable checkpoint, and carries the newest certificates that it knows. Neither
    /// is older than what the quorum claims.
    fn start_ungraciously(&mut self, epoch: Epoch) {
        let committee = self.params.committee;
        let quorum: Vec<_> = self.change.changes.iter().filter(|(_, (change, _))| change.epoch == epoch).collect();
        if quorum.len() < committee.quorum() || !self.may_echo(epoch) {
            return;
        }
        let accusers = |node: &NodeId| quorum.iter().filter(|(_, (_, blamed))| blamed.contains(node)).count();
        self.watch.blamed.extend(committee.nodes().filter(|node| accusers(node) > committee.faults()));
        let changes: BTreeMap<_, _> = quorum.iter().map(|&(&node, (change, _))| (node, change.clone())).collect();
        let start = self.stable.slot();
        let claimed = select(changes.values(), start);
        let certificates: Vec<_> =
            claimed.iter().filter_map(|claim| self.newest_certificate(claim.slot)).cloned().collect();
        let shunned = self.shunned();
        let config = self.configure(epoch, start, carried(start, &certificates), |node| !shunned.contains(&node));
        let evidence = Evidence { stable: self.stable.clone(), certificates };
        self.start(config, Some(Arc::new(Justification { changes, evidence })));
    }

    /// Once an ephemeral epoch is delivered, its successor's primary starts the next, and the others echo it.
    pub(super) fn change_graciously(&mut self) {
        let end = self.config.end(&self.params);
        if self.next < end || !self.votes_now() || self.closed {
            return;
        }
        let epoch = self.config.successor(&self.params);
        if self.params.committee.primary(epoch) == self.me {
            let voting = |node| {
                self.roster[node].newest_vote.as_ref().is_some_and(|vote| vote.claim.slot >= self.config.fresh())
            };
            let leads = |node| self.config.leaders.contains(&node) || (self.may_return(node) && voting(node));
            self.start(self.configure(epoch, end, Vec::new(), leads), None);
        } else if let Some(config) = self.change.gracious.take() {
            let keeps_leaders = config.leaders.len() >= self.params.stable_leaders()
                || self.config.leaders.iter().all(|leader| config.leaders.contains(leader));
            if config.epoch == epoch && config.start == end && config.carried.is_empty() && keeps_leaders {
                self.echo(config);
            }
        }
    }

    /// Whether this node is the next primary and would bring a node back, so that an idle epoch should be run out.
    pub(super) fn awaits_readmission(&self) -> bool {
        let committee = self.params.committee;
        // A node that left for a later epoch cannot come back, and restarts may have made the others forget the wish.
        let is_ahead = |node: NodeId| self.roster[node].wish > self.config.epoch && !self.is_silent(node);
        self.config.ephemeral
            && committee.primary(self.config.successor(&self.params)) == self.me
            && committee
                .nodes()
                .any(|node| !self.config.leaders.contains(&node) && (self.may_return(node) || is_ahead(node)))
    }

    fn configure(
        &self,
        epoch: Epoch,
        start: Slot,
        carried: Vec<Digest>,
        leads: impl Fn(NodeId) -> bool,
    ) -> EpochConfig {
        let most = self.params.stable_leaders();
        let ring = self.params.committee.ring_from(self.me);
        let leaders: Vec<_> = ring.filter(|&node| node == self.me || leads(node)).take(most).collect();
        let ephemeral = leaders.len() < most;
        let config = EpochConfig { epoch, start, carried, leaders, preferred_bucket: 0, ephemeral };
        let preferred_bucket = self.queue.by_age().next().map_or(0, |(oldest, _)| config.bucket(&oldest));
        EpochConfig { preferred_bucket, ..config }
    }

    /// The primary echoes first, so that its log keeps it from starting the same epoch differently after a restart.
    fn start(&mut self, config: EpochConfig, justification: Option<Arc<Justification>>) {
        let config = Arc::new(config);
        self.echo(config.clone());
        let message = Message::NewEpoch { config, justification };
        self.change.new_epoch = Some(message.clone());
        self.broadcast(message);
    }

    pub(super) fn on_new_epoch(&mut self, from: NodeId, config: Arc<EpochConfig>, why: Option<Arc<Justification>>) {
        let from_primary = from == self.params.committee.primary(config.epoch);
        if !from_primary || !self.may_echo(config.epoch) || !config.is_acceptable(&self.params) {
            return;
        }
        match why {
            Some(justification) if self.justifies(&justification, &config) => self.echo(config),
            None if config.epoch == self.config.successor(&self.params) => self.change.gracious = Some(config),
            _ => {}
        }
    }

    /// A batch that was committed is claimed by one of any quorum, and no newer certificate names another. So each
    /// claimed slot must be carried with a certificate at least as new as the claims.
    fn justifies(&mut self, justification: &Justification, config: &EpochConfig) -> bool {
        let Justification { changes, evidence: Evidence { stable, certificates } } = justification;
        let committee = self.params.committee;
        self.on_stable(stable.clone());
        let genuine = |(&node, change): (&NodeId, &EpochChange)| {
            change.epoch == config.epoch
                && change.stable <= config.start
                && change.is_by(node, &self.params, &*self.keys)
        };
        if changes.len() < committee.quorum() || config.start > self.stable.slot() || !changes.iter().all(genuine) {
            return false;
        }
        let proven = |(claim, certificate): (&Claim, &Certificate)| {
            let known = self.newest_certificate(claim.slot).is_some_and(|known| known.claim == certificate.claim);
            certificate.claim.slot == claim.slot
                && (claim.epoch..config.epoch).contains(&certificate.claim.epoch)
                && (known || certificate.is_valid(committee, &*self.keys))
        };
        let claimed = select(changes.values(), config.start);
        claimed.len() == certificates.len()
            && claimed.iter().zip(certificates).all(proven)
            && carried(config.start, certificates) == config.carried
    }

    fn may_echo(&self, epoch: Epoch) -> bool {
        let echoed = self.change.echoed.as_ref().map_or(Epoch(0), |config| config.epoch);
        self.standing == Standing::Voting && epoch >= self.target && epoch > self.config.epoch.max(echoed)
    }

    /// To echo is to leave: a gracious epoch that skips others is safe only because a quorum will not start those.
    fn echo(&mut self, config: Arc<EpochConfig>) {
        self.target = config.epoch;
        self.watch.waiting_since = None;
        self.change.echoed = Some(config.clone());
        self.record(Record::Echoed(config.clone()));
        self.broadcast(Message::Echo(config));
    }

    pub(super) fn on_echo(&mut self, from: NodeId, config: Arc<EpochConfig>) {
        if config.is_well_formed(&self.params)
            && tally(&mut self.change.echoes, from, &config) >= self.params.committee.quorum()
        {
            self.ready(config);
        }
    }

    /// A READY only repeats that a quorum echoed, so it needs no record.
    fn ready(&mut self, config: Arc<EpochConfig>) {
        if self.change.readies.get(&self.me).is_none_or(|sent| sent.epoch < config.epoch) {
            self.broadcast(Message::Ready(config.clone()));
            self.on_ready(self.me, config);
        }
    }

    pub(super) fn on_ready(&mut self, from: NodeId, config: Arc<EpochConfig>) {
        if !config.is_well_formed(&self.params) {
            return;
        }
        let count = tally(&mut self.change.readies, from, &config);
        if count > self.params.committee.faults() {
            self.ready(config.clone());
        }
        if count >= self.params.committee.quorum() && config.epoch >= self.target && config.epoch > self.config.epoch {
            self.enter(config);
        }
    }

    fn enter(&mut self, config: Arc<EpochConfig>) {
        let gracious = config.carried.is_empty() && config.start == self.config.end(&self.params);
        if gracious {
            self.counters.gracious += 1;
        } else {
            self.counters.ungracious += 1;
            self.counters.carried +=
                config.carried.iter().filter(|&&batch| batch != Summary::empty().digest()).count() as u64;
        }
        if config.leaders.len() != self.config.leaders.len() || !gracious {
            tracing::info!(epoch = %config.epoch, leaders = ?config.leaders, "Entered an epoch");
        }
        self.bench_dropped(&config.leaders);
        self.record(Record::Entered(config.clone()));
        self.adopt(config);
        self.change.changes.retain(|_, (change, _)| change.epoch > self.target);
        self.change.certificates.retain(|&slot, _| slot >= self.stable.slot());
        self.change.gracious = None;
        self.follow_buckets();
        self.resume_voting();
        // Proposals that came before this moment were dropped. Their leaders send them again when they see this.
        self.outputs.push(Output::Heartbeat);
    }

    pub(super) fn adopt(&mut self, config: Arc<EpochConfig>) {
        self.target = self.target.max(config.epoch);
        self.config = config;
        self.accepted = Slot(0);
        (self.pace.latest, self.pace.resumes_at) = (None, Slot(0));
        self.slots.values_mut().for_each(|state| state.accepted = None);
    }

    /// Casts the votes that waited for an epoch, a watermark or this node's standing.
    pub(super) fn resume_voting(&mut self) {
        let config = self.config.clone();
        for (slot, &digest) in config.start.until(config.fresh()).zip(&config.carried) {
            if self.may_vote(config.epoch, slot) {
                let state = self.slots.entry(slot).or_default();
                state.accepted = Some(Accepted { digest, at: self.now, announced: true });

                // Its certificate has shown that enough nodes checked it.
                self.vote(Claim { slot, epoch: config.epoch, digest }, true);
            }
        }
        let open: Vec<_> = self.slots.range(self.next..).map(|(&slot, _)| slot).collect();
        open.into_iter().for_each(|slot| self.try_commit(slot));
    }
}

/// Notes a node's message, and counts the nodes whose newest one is the same.
fn tally(newest: &mut BTreeMap<NodeId, Arc<EpochConfig>>, from: NodeId, config: &Arc<EpochConfig>) -> usize {
    if newest.get(&from).is_none_or(|kept| kept.epoch < config.epoch) {
        newest.insert(from, config.clone());
    }
    newest.values().filter(|&kept| kept == config).count()
}
