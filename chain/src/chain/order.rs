//! Runs Mir and LTO, and carries out what they ask for.

use bytes::Bytes;
use fabric_protos::Digest;
use mir::{Cut, NodeId, Refused, Summary, To, require};

use super::Chain;
use crate::abilities::Abilities;
use crate::era::own_key;
use crate::interface::{Action, KeyId};
use crate::job::{Source, Task};
use crate::message::Message;
use crate::store::Outgoing;

impl Chain {
    /// One part's output is another's input, so this goes round until all are quiet.
    pub(super) fn order(&mut self) {
        if let Some(replica) = &mut self.replica {
            // A node that is down does not count against it: one of the first release follows such an epoch too.
            let census = self.announced.census(Abilities::LONE_LEADER);
            replica.allow_narrowing(census.unable == 0 && census.able + 1 >= replica.params().committee.quorum());
        }
        loop {
            while let Some((era, message)) = self.loopback.pop_front() {
                if let Some(me) = self.era.as_ref().and_then(|era| era.me()) {
                    _ = self.on_mir(era, me, message);
                }
            }
            self.deliver();
            self.seal_blocks();
            self.sign_checkpoints();
            let bodies = self.lto.poll(self.replica.as_mut(), self.store.is_congested());
            let votes = self.replica.as_mut().map(|replica| replica.poll()).unwrap_or_default();
            if bodies.is_empty() && votes.is_empty() || self.halted {
                return;
            }
            bodies.into_iter().for_each(|output| self.perform_lto(output));
            votes.into_iter().for_each(|output| self.perform_mir(output));
        }
    }

    pub(super) fn is_era(&self, hash: Digest) -> bool {
        self.era.as_ref().is_some_and(|era| era.origin.hash == hash)
    }

    pub(super) fn on_mir(&mut self, era: Digest, from: NodeId, message: mir::Message) -> Result<(), Refused> {
        require(self.is_era(era), "it is of another era")?;
        self.replica.as_mut().ok_or("this node takes no part in the era")?.receive(from, message)
    }

    pub(super) fn on_lto(&mut self, from: KeyId, message: lto::Message) -> Result<(), Refused> {
        let orders = self.replica.is_some();
        self.lto.receive(from, message, |id| orders && !self.seen.contains(id))
    }

    pub(super) fn on_built(&mut self, life: u64, cut: Cut, batch: Option<(Summary, Vec<Bytes>)>) {
        let Some(replica) = self.replica.as_mut().filter(|_| life == self.life) else { return };
        let Some((summary, envelopes)) = batch else { return replica.propose(cut, Summary::empty()) };
        self.lto.store(summary.body(), envelopes);
        self.lto.note_batch(&summary);
        replica.propose(cut, summary);
    }

    fn perform_mir(&mut self, output: mir::Output) {
        let (Some(era), Some(replica)) = (&self.era, &mut self.replica) else { return };
        match output {
            mir::Output::Record(record) => self.store.add_record(record),
            mir::Output::Snapshot(records) => self.store.replace_records(era.origin, records),
            mir::Output::Send(to, message) => self.send_synced(Outgoing::Vote(era.origin.hash, to, message)),
            mir::Output::Heartbeat => self.gossip.announce(false),
            mir::Output::Cut(cut, ids) => match self.lto.envelopes(&ids) {
                Some(envelopes) => {
                    self.actions.push(Action::Cut { waited: replica.longest_wait(&ids) });
                    self.run(Task::Build { rules: era.rules.clone(), life: self.life, cut, ids, envelopes });
                }
                None => replica.propose(cut, Summary::empty()),
            },
            mir::Output::Proposed(proposal) => self.lto.proposed(replica, proposal),
            mir::Output::Rotated => self.lto.offer_again(),
            mir::Output::LeftOver(ids) => self.lto.pass_on_again(&ids),
            mir::Output::Overdue(ids) => self.lto.offer_to_all(ids),
            mir::Output::Remind(ids) => self.lto.remind(ids),
            mir::Output::Notice(notice) => self.on_notice(notice),
        }
    }

    pub(super) fn send_synced(&mut self, message: Outgoing) {
        if let Some(synced) = self.store.after_records(message) {
            self.release(synced);
        }
    }

    /// Sends a message whose records are synced.
    pub(super) fn release(&mut self, message: Outgoing) {
        match message {
            Outgoing::Vote(era, to, message) => self.send_vote(era, to, message),
            Outgoing::EarlyShare(era, share) if self.is_era(era) => self.send_to_all(share),
            Outgoing::EarlyShare(..) => {}
            Outgoing::ProbeAnswer(to, message) => self.send(to, Message::Lto(message)),
        }
    }

    fn send_vote(&mut self, hash: Digest, to: To, message: mir::Message) {
        let Some(era) = self.era.as_ref().filter(|era| era.origin.hash == hash) else { return };
        match to {
            To::Node(node) if Some(node) == era.me() => self.loopback.push_back((hash, message)),
            To::Node(node) => self.send(era.nodes[node.index()], Message::Mir { era: hash, message }),
            To::All => {
                self.gossip.note_vote(self.now);
                self.loopback.push_back((hash, message.clone()));
                self.send_to_all(Message::Mir { era: hash, message });
            }
        }
    }

    fn perform_lto(&mut self, output: lto::Output<KeyId>) {
        match output {
            lto::Output::Send(to, message) if to == own_key(self.rules()) => _ = self.on_lto(to, message),
            lto::Output::Send(to, message) => self.send(to, Message::Lto(message)),
            lto::Output::SendSynced(to, message) => self.send_synced(Outgoing::ProbeAnswer(to, message)),
            lto::Output::Admit { from, ids, envelopes } => self.judge(Source::Node(from, ids), envelopes),
            lto::Output::Examine(exam) => self.run(Task::Examine { rules: self.rules().clone(), exam }),
            lto::Output::Read { to, fetch } => self.run(Task::ReadBody { to, fetch }),
            lto::Output::Store { body, envelopes } => {
                self.on_body(body, &envelopes);
                self.store.add_body(body, envelopes);
            }
        }
    }
}
