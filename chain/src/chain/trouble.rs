//! Why this node is not doing its job, in words that name the way out.

use channel_config::quorum;

use super::Chain;
use crate::era::own_key;
use crate::host::Key;
use crate::interface::{KeyId, Trouble};

impl Chain {
    /// What keeps this node from ordering at this moment. A start or a config change shows some for a few seconds.
    pub fn trouble(&self) -> Option<Trouble> {
        let adrift = |reason| Some(Trouble { reason, is_adrift: true });
        if !self.membership.consenter {
            return self.wrong_key().map(|reason| Trouble { reason, is_adrift: false });
        }
        let (unheard, estranged) = (self.gossip.unheard(self.now), self.gossip.on_another_chain());
        let nodes = self.membership.rules.config().consenters().len();
        let lacks_quorum = |absent: usize| nodes.saturating_sub(absent) < quorum(nodes);
        if let Some(fault) = self.rules().host().fault() {
            Some(Trouble {
                reason: format!("this node abstains until its token signs again: {fault}"),
                is_adrift: false,
            })
        } else if !estranged.is_empty() {
            let reason = format!(
                "{} have another chain of the same height. They were joined with another genesis block, or restored \
                 from another backup. Remove the channel where it is wrong, and join again with the right block",
                self.names(&estranged)
            );
            Some(Trouble { reason, is_adrift: lacks_quorum(estranged.len()) })
        } else if self.history.taking_over && !unheard.is_empty() {
            adrift(format!(
                "the takeover waits to hear the ledger height of {}. Start mir-orderer there; if that node is gone \
                 for good, set Mir.ForceTakeover on the others",
                self.names(&unheard)
            ))
        } else if lacks_quorum(unheard.len()) {
            adrift(format!(
                "there is no quorum, since nothing is heard from {}. Start those nodes, or mend their links to this one",
                self.names(&unheard)
            ))
        } else if self.must_leap() && self.is_stuck() {
            adrift(
                "the other nodes have pruned the blocks that this one lacks, and too few of those that it knows agree \
                 on where to go on. Remove the channel here, and join it again with the newest config block"
                    .into(),
            )
        } else if self.cluster_height() > self.pipeline.height() && self.is_stuck() {
            adrift("the other nodes are ahead, and this one gets no blocks from them. Mend its links to them".into())
        } else {
            self.wrong_identity().map(|reason| Trouble { reason, is_adrift: false })
        }
    }

    /// A consenter is known by its key, but what it signs for peers counts only under a valid identity.
    fn wrong_identity(&self) -> Option<String> {
        let rules = &self.membership.rules;
        let cause = match rules.config().msps().identity(&rules.host().identity()) {
            Ok(identity) => identity.validity().err()?.to_string(),
            Err(cause) => cause.to_string(),
        };
        Some(format!(
            "the channel does not accept this consenter's identity: {cause}. Check General.LocalMSPID and \
             General.LocalMSPDir, or add its CA to the channel's config"
        ))
    }

    fn is_stuck(&self) -> bool {
        self.stalled_since.is_some_and(|since| self.now > since + 2 * self.options.epoch_timeout)
    }

    /// Evidence that a node which the config does not list is meant to be a consenter.
    fn wrong_key(&self) -> Option<String> {
        const WAY_OUT: &str = "Put the old key back, or update the consenter's certificates in the channel's config";
        let (era, rules) = (self.era.as_ref()?, &self.membership.rules);
        let tls_key = rules.host().public_key(Key::Tls);
        let is_shared = || rules.config().consenters().iter().filter(|it| it.client_tls_key == *tls_key).count() > 1;
        let twin = rules.config().consenters().iter().find(|it| it.client_tls_key == *tls_key && !is_shared());
        if let Some(twin) = twin.filter(|it| KeyId(it.vote_key.id()) != own_key(rules)) {
            let name = self.name_of_key(KeyId(twin.vote_key.id()));
            Some(format!("consenter {name} has this node's TLS key, but another enrollment key. {WAY_OUT}"))
        } else if self.history.vote_log.as_ref().is_some_and(|log| log.era == era.origin) {
            Some(format!("this node was a consenter under the present config, and now has another key. {WAY_OUT}"))
        } else {
            None
        }
    }

    fn names(&self, contacts: &[KeyId]) -> String {
        let named = self.membership.contacts.iter().filter(|it| contacts.contains(&KeyId(it.vote_key.id())));
        named.map(|it| format!("{} ({}:{})", it.id, it.host, it.port)).collect::<Vec<_>>().join(", ")
    }
}
