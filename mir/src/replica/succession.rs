//! Who leads the next epoch, and the gracious change that follows an ephemeral one.

use std::sync::Arc;

use super::Replica;
use crate::epoch::EpochConfig;
use crate::message::Message;
use crate::notice::{Refused, require};
use crate::types::{Digest, Epoch, NodeId, Slot};

impl Replica {
    /// An epoch whose leaders follow from the load and from who is fit, and not from who led before.
    pub(super) fn configure_afresh(&self, epoch: Epoch, start: Slot, carried: Vec<Digest>) -> EpochConfig {
        if self.prefers_lone_leader() {
            let leaders = vec![self.params.committee.primary(epoch)];
            return EpochConfig { epoch, start, carried, leaders, preferred_bucket: 0, ephemeral: true };
        }
        let shunned = self.shunned();
        self.configure(epoch, start, carried, |node| !shunned.contains(&node))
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
        let preferred_bucket = self.queue.by_age().next().map_or(0, |(oldest, _)| config.bucket(&oldest.id));
        EpochConfig { preferred_bucket, ..config }
    }

    /// Once an ephemeral epoch is delivered, its successor's primary starts the next, and the others echo it.
    pub(super) fn change_graciously(&mut self) {
        if !self.config.ephemeral || !self.votes_now() || self.closed {
            return;
        }
        let (end, epoch) = (self.config.end(&self.params), self.config.successor(&self.params));
        let is_starter = self.params.committee.primary(epoch) == self.me;
        if is_starter && self.config.is_lone() {
            self.hand_over(end);
        }
        if self.next < end {
            return;
        }
        if let Some(config) = self.change.gracious.take() {
            self.echo(config);
        } else if is_starter && !self.config.is_lone() {
            let voting = |node| {
                self.roster[node].newest_vote.as_ref().is_some_and(|vote| vote.claim.slot >= self.config.fresh())
            };
            let leads = |node| self.config.leaders.contains(&node) || (self.may_return(node) && voting(node));
            self.start(self.configure(epoch, end, Vec::new(), leads), None);
        }
    }

    /// A lone leader names the next epoch along with its last batch, so that the others can echo it without a wait.
    fn hand_over(&mut self, end: Slot) {
        if self.change.gracious.is_some() || self.next.max(self.needed()) < end {
            return;
        }
        let heir = if self.prefers_lone_leader() { self.heir() } else { self.me };
        let Some(epoch) = self.config.epoch.successors().find(|&it| self.params.committee.primary(it) == heir) else {
            return;
        };
        let config = Arc::new(self.configure_afresh(epoch, end, Vec::new()));
        let message = Message::NewEpoch { config: config.clone(), justification: None };
        (self.change.gracious, self.change.new_epoch) = (Some(config), Some(message.clone()));
        self.broadcast(message);
    }

    /// Whether this node has left a lone leader's epoch on that leader's word alone.
    pub(super) fn is_handing_over(&self) -> bool {
        self.config.is_lone() && self.next >= self.config.end(&self.params) && self.change.has_only_echoed()
    }

    /// Keeps a NEW-EPOCH without a justification until the present epoch is delivered.
    pub(super) fn on_gracious_epoch(&mut self, from: NodeId, config: Arc<EpochConfig>) -> Result<(), Refused> {
        let successor = self.config.successor(&self.params);
        require(self.config.ephemeral, "the present epoch has no end")?;
        require(from == self.params.committee.primary(successor), "the sender is not to start the next epoch")?;
        let follows_on = self.config.is_followed_by(&config, &self.params);
        require(follows_on, "the epoch does not start where the present one ends")?;
        let keeps_leaders = config.leaders.len() >= self.params.stable_leaders()
            || self.config.leaders.iter().all(|leader| config.leaders.contains(leader));
        let is_next_term = self.config.is_lone() && config.is_lone() && config.epoch <= successor;
        require(
            is_next_term || (config.epoch == successor && keeps_leaders),
            "the epoch is not the planned successor",
        )?;
        self.change.gracious = Some(config);
        Ok(())
    }
}
