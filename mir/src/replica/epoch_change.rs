//! From one epoch to the next: PBFT's view change, and Bracha's broadcast of the new configuration.
//!
//! A node echoes a configuration only when it has seen it justified. One that is delivered is therefore both unique
//! and safe, and a node that was away needs nothing but the READY messages to enter it.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::{Output, Replica};
use crate::epoch::EpochConfig;
use crate::message::{Message, Record, Standing, Status};
use crate::notice::{Notice, Reason, Refused, require};
use crate::proof::{Certificate, Claim, EpochChange, Evidence, Justification, carried, select};
use crate::slot::Accepted;
use crate::summary::Summary;
use crate::types::{Epoch, NodeId, Slot};

const MALFORMED: Refused = "the epoch's configuration is malformed";

/// Holds the newest message of each kind from each node.
#[derive(Default)]
pub(super) struct Change {
    /// The newest epoch for which this node sent an EPOCH-CHANGE.
    left: Epoch,
    /// The newest configuration that it echoed.
    echoed: Option<Arc<EpochConfig>>,
    echoes: BTreeMap<NodeId, Arc<EpochConfig>>,
    readies: BTreeMap<NodeId, Arc<EpochConfig>>,
    /// As a primary: its NEW-EPOCH, in case it must be sent again.
    pub new_epoch: Option<Message>,
    /// As a primary: the verified EPOCH-CHANGE messages, and whom each blames.
    changes: BTreeMap<NodeId, (EpochChange, Vec<NodeId>)>,
    /// As a primary: the newest certificate that came for each slot.
    certificates: BTreeMap<Slot, Certificate>,
    /// A gracious NEW-EPOCH, which waits until this node has delivered the present epoch.
    pub gracious: Option<Arc<EpochConfig>>,
}

impl Change {
    /// An EPOCH-CHANGE and an ECHO each promise to cast no more votes in earlier epochs.
    pub fn newest_promise(&self) -> Epoch {
        self.left.max(self.echoed_epoch())
    }

    /// Whether its newest promise is an ECHO, with no EPOCH-CHANGE before it.
    pub fn has_only_echoed(&self) -> bool {
        self.echoed_epoch() > self.left
    }

    fn echoed_epoch(&self) -> Epoch {
        self.echoed.as_ref().map_or(Epoch(0), |config| config.epoch)
    }

    pub fn note_left(&mut self, epoch: Epoch) {
        self.left = self.left.max(epoch);
    }

    pub fn note_echoed(&mut self, config: Arc<EpochConfig>) {
        if config.epoch > self.echoed_epoch() {
            self.echoed = Some(config);
        }
    }

    pub fn records(&self) -> impl Iterator<Item = Record> {
        [Record::Left(self.left)].into_iter().chain(self.echoed.clone().map(Record::Echoed))
    }
}

impl Replica {
    /// After a restart: takes up an epoch change where the log left it.
    pub(super) fn resume_epoch_change(&mut self) {
        self.roster[self.me].wish = self.change.left;
        self.change.readies.insert(self.me, self.config.clone());
        if !self.is_active() && self.change.left == self.target() {
            self.send_epoch_change();
        }
        if let Some(echoed) = self.change.echoed.clone() {
            _ = self.on_echo(self.me, echoed);
        }
    }

    pub(super) fn may_leave_for(&self, epoch: Epoch) -> bool {
        epoch > self.config.epoch.max(self.change.left) && epoch >= self.target()
    }

    pub(super) fn leave_for(&mut self, epoch: Epoch) {
        self.outputs.push(Output::Notice(Notice::Left { target: epoch, reason: self.watch.reason() }));
        self.change.note_left(epoch);
        self.watch.note_progress();
        self.record(Record::Left(epoch));
        self.send_epoch_change();
    }

    fn send_epoch_change(&mut self) {
        let states = self.slots.range(self.stable.slot()..);
        let certificates: Vec<_> = states.filter_map(|(_, state)| state.certificate.clone()).collect();
        let prepared = certificates.iter().map(|certificate| certificate.claim).collect();
        let message = Message::EpochChange {
            change: EpochChange::sign(self.target(), self.stable.slot(), prepared, &*self.keys),
            evidence: Evidence { stable: self.stable.clone(), certificates },
            blamed: self.watch.blamed(),
        };
        self.send(self.params.committee.primary(self.target()), message);
    }

    pub(super) fn on_epoch_change(
        &mut self,
        from: NodeId,
        change: EpochChange,
        proof: Evidence,
        blamed: Vec<NodeId>,
    ) -> Result<(), Refused> {
        let committee = self.params.committee;
        let rank = |change: &EpochChange| (change.epoch, change.stable);
        let is_news = self.change.changes.get(&from).is_none_or(|(kept, _)| rank(kept) < rank(&change));
        require(is_news, "the sender's EPOCH-CHANGE is known already")?;
        require(committee.primary(change.epoch) == self.me, "this node is not the epoch's primary")?;
        require(self.may_echo(change.epoch), "this node can no longer start the epoch")?;
        require(blamed.len() <= committee.size(), "it blames more nodes than there are")?;
        require(change.is_by(from, &self.params, &*self.keys), "the EPOCH-CHANGE is malformed or falsely signed")?;
        self.on_stable(proof.stable)?;
        require(change.stable <= self.stable.slot(), "the claimed checkpoint is not proven")?;
        require(proof.certificates.len() == change.prepared.len(), "a claim lacks its certificate")?;
        // Most nodes claim the same, so each certificate is verified once.
        for (claim, certificate) in change.prepared.iter().zip(proof.certificates) {
            let known = self.newest_certificate(claim.slot).map(|known| known.claim);
            if claim.slot < self.stable.slot() || known == Some(*claim) {
                continue;
            }
            let proves = certificate.claim == *claim && certificate.is_valid(committee, &*self.keys);
            require(proves, "a certificate does not prove its claim")?;
            if known < Some(*claim) {
                self.change.certificates.insert(claim.slot, certificate);
            }
        }
        let epoch = change.epoch;
        self.change.changes.insert(from, (change, blamed));
        self.start_ungraciously(epoch);
        Ok(())
    }

    /// An EPOCH-CHANGE from far behind may be one that its sender has lost with its disk, and no longer keeps to.
    /// A node that is merely behind gets the stable checkpoint, and sends another.
    fn is_recent(&self, change: &EpochChange) -> bool {
        change.stable + self.params.window() >= self.stable.slot()
    }

    fn newest_certificate(&self, slot: Slot) -> Option<&Certificate> {
        let own = self.slots.get(&slot).and_then(|state| state.certificate.as_ref());
        own.into_iter().chain(self.change.certificates.get(&slot)).max_by_key(|certificate| certificate.claim)
    }

    /// The primary begins at its own stable checkpoint, and carries the newest certificates that it knows. Neither
    /// is older than what the quorum claims.
    fn start_ungraciously(&mut self, epoch: Epoch) {
        let committee = self.params.committee;
        let counts = |change: &EpochChange| change.epoch == epoch && self.is_recent(change);
        let quorum: Vec<_> = self.change.changes.iter().filter(|(_, (change, _))| counts(change)).collect();
        if quorum.len() < committee.quorum() || !self.may_echo(epoch) {
            return;
        }
        let accusers = |node: &NodeId| quorum.iter().filter(|(_, (_, blamed))| blamed.contains(node)).count();
        let accused: Vec<_> = committee.nodes().filter(|node| accusers(node) > committee.faults()).collect();
        let changes: BTreeMap<_, _> = quorum.iter().map(|&(&node, (change, _))| (node, change.clone())).collect();
        for node in accused {
            self.blame(node, self.watch.blame_of(node).unwrap_or(Reason::Others));
        }
        // A quorum has left a lone leader that it does not blame. Another one would only be left too.
        if self.config.is_lone() && self.watch.blame_of(self.config.leaders[0]).is_none() {
            self.load.assume_high(self.now);
        }
        let start = self.stable.slot();
        let claimed = select(changes.values(), start);
        let certificates: Vec<_> =
            claimed.iter().filter_map(|claim| self.newest_certificate(claim.slot)).cloned().collect();
        let config = self.configure_afresh(epoch, start, carried(start, &certificates));
        let evidence = Evidence { stable: self.stable.clone(), certificates };
        self.start(config, Some(Arc::new(Justification { changes, evidence })));
    }

    /// The primary echoes first, so that its log keeps it from starting the same epoch differently after a restart.
    pub(super) fn start(&mut self, config: EpochConfig, justification: Option<Arc<Justification>>) {
        let config = Arc::new(config);
        self.echo(config.clone());
        let message = Message::NewEpoch { config, justification };
        self.change.new_epoch = Some(message.clone());
        self.broadcast(message);
    }

    pub(super) fn on_new_epoch(
        &mut self,
        from: NodeId,
        config: Arc<EpochConfig>,
        why: Option<Arc<Justification>>,
    ) -> Result<(), Refused> {
        require(self.may_echo(config.epoch), "this node abstains, or has echoed this epoch or left for a later one")?;
        require(config.is_acceptable(&self.params), "the configuration is malformed, or has too few leaders")?;
        let Some(justification) = why else { return self.on_gracious_epoch(from, config) };
        require(from == self.params.committee.primary(config.epoch), "the sender is not the epoch's primary")?;
        self.check_justification(&justification, &config)?;
        self.echo(config);
        Ok(())
    }

    /// A batch that was committed is claimed by one of any quorum, and no newer certificate names another. So each
    /// claimed slot must be carried with a certificate at least as new as the claims.
    fn check_justification(&mut self, justification: &Justification, config: &EpochConfig) -> Result<(), Refused> {
        let Justification { changes, evidence: Evidence { stable, certificates } } = justification;
        let committee = self.params.committee;
        self.on_stable(stable.clone())?;
        let genuine = |(&node, change): (&NodeId, &EpochChange)| {
            change.epoch == config.epoch
                && change.stable <= config.start
                && change.is_by(node, &self.params, &*self.keys)
        };
        require(changes.len() >= committee.quorum(), "fewer than a quorum have left for the epoch")?;
        require(config.start <= self.stable.slot(), "the epoch starts past the stable checkpoint")?;
        require(changes.values().all(|change| self.is_recent(change)), "an EPOCH-CHANGE is from too far behind")?;
        require(changes.iter().all(genuine), "an EPOCH-CHANGE is false, of another epoch, or past the start")?;
        let proven = |(claim, certificate): (&Claim, &Certificate)| {
            let known = self.newest_certificate(claim.slot).is_some_and(|known| known.claim == certificate.claim);
            certificate.claim.slot == claim.slot
                && (claim.epoch..config.epoch).contains(&certificate.claim.epoch)
                && (known || certificate.is_valid(committee, &*self.keys))
        };
        let claimed = select(changes.values(), config.start);
        require(claimed.len() == certificates.len(), "a claimed slot lacks its certificate")?;
        require(claimed.iter().zip(certificates).all(proven), "a certificate is false, or older than a claim")?;
        require(carried(config.start, certificates) == config.carried, "the epoch does not carry what is certified")
    }

    fn may_echo(&self, epoch: Epoch) -> bool {
        let is_new = epoch > self.config.epoch.max(self.change.echoed_epoch());
        self.standing == Standing::Voting && epoch >= self.target() && is_new
    }

    /// To echo is to leave: a gracious epoch that skips others is safe only because a quorum will not start those.
    pub(super) fn echo(&mut self, config: Arc<EpochConfig>) {
        self.change.note_echoed(config.clone());
        self.watch.note_progress();
        self.record(Record::Echoed(config.clone()));
        self.broadcast(Message::Echo(config));
    }

    pub(super) fn on_echo(&mut self, from: NodeId, config: Arc<EpochConfig>) -> Result<(), Refused> {
        require(config.is_well_formed(&self.params), MALFORMED)?;
        if tally(&mut self.change.echoes, from, &config) >= self.params.committee.quorum() {
            self.ready(config);
        }
        Ok(())
    }

    /// A READY only repeats that a quorum echoed, so it needs no record. None is sent for an epoch that was entered,
    /// also after a restart: a node that was wiped since may echo a second configuration for it.
    fn ready(&mut self, config: Arc<EpochConfig>) {
        if self.change.readies.get(&self.me).is_none_or(|sent| sent.epoch < config.epoch) {
            self.broadcast(Message::Ready(config.clone()));
            self.count_ready(self.me, config);
        }
    }

    pub(super) fn on_ready(&mut self, from: NodeId, config: Arc<EpochConfig>) -> Result<(), Refused> {
        require(config.is_well_formed(&self.params), MALFORMED)?;
        self.count_ready(from, config);
        Ok(())
    }

    fn count_ready(&mut self, from: NodeId, config: Arc<EpochConfig>) {
        let count = tally(&mut self.change.readies, from, &config);
        if count > self.params.committee.faults() {
            self.ready(config.clone());
        }
        if count >= self.params.committee.quorum() && config.epoch >= self.target() && config.epoch > self.config.epoch
        {
            self.enter(config);
        }
    }

    fn enter(&mut self, config: Arc<EpochConfig>) {
        let gracious = self.config.is_followed_by(&config, &self.params);
        self.carried_batches +=
            config.carried.iter().filter(|&&batch| batch != Summary::empty().digest()).count() as u64;
        let reason = match self.watch.reason() {
            _ if gracious => Reason::Planned,
            Reason::Others if config.is_lone() && !self.config.is_lone() && config.ephemeral => Reason::LowLoad,
            Reason::Others if self.config.is_lone() && !config.is_lone() => Reason::HighLoad,
            reason => reason,
        };
        // Whatever kept this epoch wide, asking for a lone leader again at once would only churn epochs.
        if !config.is_lone() && (!gracious || self.config.is_lone()) {
            self.load.assume_high(self.now);
        } else if config.is_lone() && !self.config.is_lone() {
            self.load.assume_low(self.now);
        }
        let leaders = config.leaders.clone();
        self.outputs.push(Output::Notice(Notice::Entered { epoch: config.epoch, leaders, reason }));
        self.change_leaders(&config.leaders, reason);
        self.record(Record::Entered(config.clone()));
        self.adopt(config);
        self.change.changes.retain(|_, (change, _)| change.epoch > self.config.epoch);
        self.change.certificates.retain(|&slot, _| slot >= self.stable.slot());
        self.change.gracious = None;
        self.follow_buckets();
        self.resume_voting();
        // Proposals that came before this moment were dropped. Their leaders send them again when they see this.
        self.outputs.push(Output::Heartbeat);
    }

    pub(super) fn adopt(&mut self, config: Arc<EpochConfig>) {
        // A lone leader can end its term at will, and name a friend or itself. So that stops no request's clock.
        let is_next_term =
            self.config.is_lone() && config.is_lone() && self.config.is_followed_by(&config, &self.params);
        self.config = config;
        self.demand.begin_epoch();
        self.pace.begin_epoch();
        self.watch.begin_epoch(is_next_term);
        self.overtakers = Default::default();
        self.turnaround.begin_epoch(self.now, is_next_term);
        self.slots.values_mut().for_each(|state| state.accepted = None);
    }

    pub(super) fn resend_epoch_change(&mut self, to: NodeId, status: &Status) {
        if let Some(ready) = self.change.readies.get(&self.me).filter(|ready| ready.epoch > status.epoch) {
            self.send(to, Message::Ready(ready.clone()));
        }
        if status.epoch >= self.target() {
            return;
        }
        let echoed = self.change.echoed.clone().filter(|echoed| echoed.epoch == self.target());
        if let Some(echoed) = echoed {
            let own = |message: &Message| matches!(message, Message::NewEpoch { config, .. } if *config == echoed);
            if let Some(new_epoch) = self.change.new_epoch.clone().filter(|message| !self.is_active() && own(message)) {
                self.send(to, new_epoch);
            }
            self.send(to, Message::Echo(echoed));
        }
        let is_primary = to == self.params.committee.primary(self.target());
        if is_primary && !self.is_active() && self.change.left == self.target() {
            self.send_epoch_change();
        }
    }

    /// Casts the votes that waited for an epoch, a watermark or this node's standing.
    pub(super) fn resume_voting(&mut self) {
        let config = self.config.clone();
        for (slot, &digest) in config.start.until(config.fresh()).zip(&config.carried) {
            if self.may_vote(config.epoch, slot) {
                let state = self.slots.entry(slot).or_default();
                state.accepted = Some(Accepted { digest, announced: true });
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
