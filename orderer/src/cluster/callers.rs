//! The links that other nodes dialed to one channel, of which nobody can have more than a few.

use std::sync::Arc;

use chain::KeyId;
use tokio::task::JoinSet;

use super::MAX_CONNECTIONS;
use super::handshake::Proven;
use super::outbox::Outbox;
use super::standing::Standing;
use crate::grpc::budget::Budget;

/// The links that mere readers may have, in all and for one identity. The oldest makes way, since it may be dead.
const READER_LINKS: usize = 128;
const LINKS_PER_READER: usize = 2 * (1 + MAX_CONNECTIONS);

/// Dropping it ends the link.
pub struct Accepted {
    pub caller: Proven,
    pub standing: Standing,
    pub connection: usize,
    pub outbox: Outbox,
    /// For the unfinished packets on all of the caller's links.
    pub budget: Arc<Budget>,
    pub task: JoinSet<()>,
}

impl Accepted {
    /// A consenter is one caller whatever it uses as its other key.
    fn is_from(&self, caller: &Proven, known_as: Option<KeyId>) -> bool {
        self.standing.known_as() == known_as && (known_as.is_some() || self.caller == *caller)
    }

    fn replaces(&self, old: &Self) -> bool {
        old.is_from(&self.caller, self.standing.known_as()) && self.connection == old.connection
    }
}

/// The oldest first.
#[derive(Default)]
pub struct Callers(Vec<Accepted>);

impl Callers {
    pub fn insert(&mut self, link: Accepted) {
        self.0.retain(|old| old.outbox.backlog().is_some() && !link.replaces(old));
        if link.standing.known_as().is_none() {
            self.make_way(LINKS_PER_READER, |old| old.caller.msp_key == link.caller.msp_key);
            self.make_way(READER_LINKS, |_| true);
        }
        self.0.push(link);
    }

    /// The budget that the caller's other links have, or else a new one.
    pub fn budget(&self, caller: &Proven, known_as: Option<KeyId>, limit: usize) -> Arc<Budget> {
        let sibling = self.0.iter().find(|link| link.is_from(caller, known_as) && link.budget.limit() == limit);
        sibling.map_or_else(|| Budget::of(limit), |link| link.budget.clone())
    }

    pub fn retain(&mut self, keep: impl FnMut(&Accepted) -> bool) {
        self.0.retain(keep);
    }

    pub fn of(&self, key: KeyId) -> impl Iterator<Item = &Accepted> + Clone {
        self.0.iter().filter(move |link| link.caller.has_key(key))
    }

    fn make_way(&mut self, limit: usize, counts: impl Fn(&Accepted) -> bool) {
        let counts = |link: &Accepted| link.standing.known_as().is_none() && counts(link);
        if self.0.iter().filter(|link| counts(link)).count() >= limit
            && let Some(oldest) = self.0.iter().position(counts)
        {
            self.0.remove(oldest);
        }
    }
}

#[cfg(test)]
mod tests {
    use prometheus::IntCounter;

    use super::*;

    #[test]
    fn no_caller_has_many_links_and_readers_never_displace_a_consenter() {
        let key = |byte| KeyId([byte; 32]);
        let (mut callers, mut streams) = (Callers::default(), Vec::new());
        let mut call = |callers: &mut Callers, msp_key, tls_key, known: bool, connection| {
            let (outbox, stream) = Outbox::new(IntCounter::new("sent", "Bytes sent.").unwrap());
            streams.push(stream);
            let caller = Proven { msp_key: key(msp_key), tls_key: key(tls_key), identity: Default::default() };
            let reader = Standing::Reader { former: None, not_after: None };
            let standing = if known { Standing::Consenter(caller.msp_key) } else { reader };
            callers.insert(Accepted {
                caller,
                standing,
                connection,
                outbox,
                budget: Budget::of(0),
                task: JoinSet::new(),
            });
        };

        (100..200).for_each(|tls_key| call(&mut callers, 0, tls_key, true, usize::from(tls_key % 2)));
        assert_eq!(callers.of(key(0)).count(), 2);
        call(&mut callers, 1, 255, false, 0);
        (100..200).for_each(|tls_key| call(&mut callers, 2, tls_key, false, 0));
        assert_eq!([1, 2].map(|reader| callers.of(key(reader)).count()), [1, LINKS_PER_READER]);
        (3..250).for_each(|msp_key| call(&mut callers, msp_key, 255, false, 0));
        assert_eq!((callers.of(key(0)).count(), callers.0.len()), (2, 2 + READER_LINKS));
    }
}
