//! One account for each node: all the time for which it has held the others up, beyond the yardstick.

use std::time::Duration;

use crate::params::Committee;
use crate::types::NodeId;

/// A debt shrinks by one part in this many of the time for which the channel works without waiting for the debtor.
/// So a leader that is never suspected holds the channel up for at most a fifth of its working time.
const FORGIVEN_SHARE: u32 = 4;

pub(crate) struct Accounts(Vec<Duration>);

impl Accounts {
    pub fn new(committee: Committee) -> Self {
        Self(vec![Duration::ZERO; committee.size()])
    }

    pub fn debt(&self, node: NodeId) -> Duration {
        self.0[node.index()]
    }

    /// The node with the greatest debt.
    pub fn worst(&self) -> Option<(NodeId, Duration)> {
        (0..).map(NodeId).zip(self.0.iter().copied()).max_by_key(|&(_, debt)| debt)
    }

    /// Accounts for a stretch of working time. All of it was spent waiting for `awaited`, which was `late` for some.
    pub fn book(&mut self, worked: Duration, awaited: Option<NodeId>, late: Duration) {
        let forgiven = worked / FORGIVEN_SHARE;
        for (node, debt) in (0..).map(NodeId).zip(&mut self.0) {
            *debt = if Some(node) == awaited { debt.saturating_add(late) } else { debt.saturating_sub(forgiven) };
        }
    }

    /// Forgives everyone what the typical leader owes: when most are late, the load is to blame.
    pub fn level(&mut self, leaders: &[NodeId]) {
        if leaders.len() > 1 {
            let mut debts: Vec<_> = leaders.iter().map(|&leader| self.debt(leader)).collect();
            let typical = *debts.select_nth_unstable((leaders.len() - 1) / 2).1;
            self.0.iter_mut().for_each(|debt| *debt = debt.saturating_sub(typical));
        }
    }

    pub fn clear(&mut self, node: NodeId) {
        self.0[node.index()] = Duration::ZERO;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    fn accounts() -> Accounts {
        Accounts::new(Committee::new(4).unwrap())
    }

    #[test]
    fn small_delays_add_up_once_they_take_over_a_fifth_of_the_time() {
        for (late, debt) in [(20, 0), (30, 125)] {
            let (mut accounts, ms) = (accounts(), Duration::from_millis);
            for _ in 0..10 {
                accounts.book(ms(late), Some(NodeId(3)), ms(late));
                accounts.book(ms(100 - late), None, Duration::ZERO);
            }
            assert_eq!(accounts.worst().unwrap().1, ms(debt));
        }
    }

    #[test]
    fn a_delay_that_most_leaders_share_is_nobodys_debt() {
        let (mut accounts, leaders) = (accounts(), [0, 1, 2, 3].map(NodeId));
        for (leader, seconds) in leaders.into_iter().zip([0, 5, 5, 7]) {
            accounts.book(Duration::ZERO, Some(leader), seconds * SECOND);
        }
        accounts.level(&leaders);
        assert_eq!(accounts.worst(), Some((NodeId(3), 2 * SECOND)));
    }
}
