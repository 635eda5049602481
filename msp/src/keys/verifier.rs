//! Verifying several transactions' signatures together, which makes each of them cheaper.

use super::tables::{Claim, all_hold};

/// Decides when the signatures of keys that have a table are verified.
pub struct Verifier {
    /// The signatures that have passed for genuine so far. `None` if each is verified at once.
    put_off: Option<Vec<Claim>>,
}

impl Verifier {
    pub fn at_once() -> Self {
        Self { put_off: None }
    }

    /// Gives what `judge` gives with [`Self::at_once`].
    ///
    /// It runs with the signatures taken for genuine, and they are verified afterwards. If one is not genuine, it runs
    /// again without that trust. So `judge` must not act on its verdicts.
    pub fn together<T>(mut judge: impl FnMut(&mut Self) -> T) -> T {
        let mut trusting = Self { put_off: Some(Vec::new()) };
        let verdicts = judge(&mut trusting);
        if trusting.put_off.is_some_and(|claims| all_hold(&claims)) { verdicts } else { judge(&mut Self::at_once()) }
    }

    pub(super) fn accepts(&mut self, claim: Claim) -> bool {
        let Some(claims) = &mut self.put_off else { return all_hold(&[claim]) };
        claims.push(claim);
        true
    }
}
