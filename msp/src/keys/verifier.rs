//! Verifying several transactions' signatures together, which makes each of them cheaper.

use super::tables::{Claim, which_hold};

/// Decides when the signatures of keys that have a table are verified.
pub struct Verifier {
    /// The signatures that have passed for genuine so far. `None` if each is verified at once.
    put_off: Option<Vec<Claim>>,
}

impl Verifier {
    pub fn at_once() -> Self {
        Self { put_off: None }
    }

    /// Gives for each item what `judge` gives with [`Self::at_once`].
    ///
    /// It runs with the signatures taken for genuine, and they are verified afterwards. An item with one that is not
    /// genuine is judged again without that trust, at no cost to the others. So `judge` must not act on its verdicts.
    pub fn together<I: Copy, T>(
        items: impl IntoIterator<Item = I>,
        mut judge: impl FnMut(I, &mut Self) -> T,
    ) -> Vec<T> {
        let (mut trusting, mut verdicts) = (Self { put_off: Some(Vec::new()) }, Vec::new());
        // For each claim, the item that made it and the place of its verdict.
        let mut owners = Vec::new();
        for (place, item) in items.into_iter().enumerate() {
            verdicts.push(judge(item, &mut trusting));
            owners.resize(trusting.put_off.as_ref().map_or(0, Vec::len), (item, place));
        }
        for ((item, place), holds) in owners.into_iter().zip(which_hold(&trusting.put_off.unwrap_or_default())) {
            if !holds {
                verdicts[place] = judge(item, &mut Self::at_once());
            }
        }
        verdicts
    }

    pub(super) fn accepts(&mut self, claim: Claim) -> bool {
        let Some(claims) = &mut self.put_off else { return claim.holds() };
        claims.push(claim);
        true
    }
}
