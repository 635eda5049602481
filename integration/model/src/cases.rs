//! The bounds, and the rules that are weakened on purpose.

use crate::check::{Case, Subject};
use crate::rolls::{self, Rolls};
use crate::seals::{self, Seals};
use crate::votes::{Votes, Weakness};

const PLAIN: Votes =
    Votes { slots: 1, epochs: 2, wipes: 0, byzantine: false, ephemeral: false, rivals: false, weakness: None };
const BYZANTINE: Votes = Votes { byzantine: true, ..PLAIN };
const ONE_BLOCK: Seals = Seals { slots: 1, epochs: 4, ephemeral: false, weakness: None };
const TWO_BLOCKS: Seals = Seals { slots: 2, ..ONE_BLOCK };

fn rolls(name: &str, wipes: usize, weakness: Option<rolls::Weakness>) -> Case {
    Case { name: name.into(), subject: Subject::Rolls(Rolls { wipes, weakness }) }
}

fn seals(name: &str, bounds: Seals, weakness: Option<seals::Weakness>) -> Case {
    Case { name: format!("early seals: {name}"), subject: Subject::Seals(Seals { weakness, ..bounds }) }
}

/// Agreement relies on there being one configuration for each epoch, so both are checked within the same bounds.
fn votes((name, bounds): (&str, Votes)) -> [Case; 2] {
    [("one configuration", true), ("one batch", false)].map(|(promise, rivals)| Case {
        name: format!("{name}: {promise}"),
        subject: Subject::Votes(Votes { rivals, ..bounds }),
    })
}

fn weak(name: &str, weakness: Weakness, bounds: Votes) -> Case {
    Case { name: name.into(), subject: Subject::Votes(Votes { weakness: Some(weakness), ..bounds }) }
}

/// The real rules, within bounds that suit `cargo test`.
pub fn small() -> Vec<Case> {
    let bounds = [
        ("a Byzantine node", Votes { epochs: 3, ..BYZANTINE }),
        ("a wipe, then a Byzantine node", Votes { slots: 5, wipes: 1, ..BYZANTINE }),
    ];
    let others = [
        rolls("rolls through two wipes", 2, None),
        seals("one block", ONE_BLOCK, None),
        seals("two blocks and gracious changes", Seals { epochs: 3, ephemeral: true, ..TWO_BLOCKS }, None),
    ];
    bounds.into_iter().flat_map(votes).chain(others).collect()
}

/// The real rules, within the bounds that a few minutes allow.
pub fn large() -> Vec<Case> {
    let bounds = [
        ("four epochs", Votes { epochs: 4, ..BYZANTINE }),
        ("gracious changes", Votes { slots: 3, epochs: 3, ephemeral: true, ..BYZANTINE }),
        ("a wipe and a gracious change", Votes { slots: 6, wipes: 1, ephemeral: true, ..BYZANTINE }),
        ("two wipes, then a Byzantine node", Votes { slots: 9, wipes: 2, ..BYZANTINE }),
    ];
    // Their cases on configurations would take too long.
    let [_, three_epochs] = votes(("a wipe and three epochs", Votes { slots: 5, epochs: 3, wipes: 1, ..BYZANTINE }));
    let [_, three_wipes] = votes(("three wipes", Votes { slots: 11, wipes: 3, ..PLAIN }));
    let four_wipes = rolls("rolls through four wipes", 4, None);
    let two_blocks = seals("two blocks and four epochs", TWO_BLOCKS, None);
    bounds.into_iter().flat_map(votes).chain([three_epochs, three_wipes, four_wipes, two_blocks]).collect()
}

/// Each has one rule weakened, which the model must refute.
pub fn weakened() -> Vec<Case> {
    use Weakness::*;
    use rolls::Weakness::*;
    use seals::Weakness::*;
    let one_wipe = |slots| Votes { slots, wipes: 1, ..BYZANTINE };
    let epochs = |epochs| Votes { epochs, ..BYZANTINE };
    let gracious = Votes { slots: 2, ephemeral: true, ..BYZANTINE };
    vec![
        weak("a wiped node votes unless it is shown its own PREPARE", TrustsSilence, Votes { wipes: 2, ..PLAIN }),
        weak("a wiped node does not abstain", MutedFor(0), one_wipe(1)),
        weak("a wiped node abstains for two windows", MutedFor(2), one_wipe(3)),
        weak("a stale EPOCH-CHANGE is echoed", EchoesStaleChanges, one_wipe(5)),
        rolls("any Q-1 vouchers make a node new", 2, Some(NoCore)),
        rolls("a roll stays open after abstaining", 2, Some(RollStaysOpen)),
        rolls("answers of nodes that do not vote count", 2, Some(AnyAnswerCounts)),
        weak("COMMITs of different epochs count together", MixesCommitsOfEpochs, epochs(4)),
        weak("a NEW-EPOCH carries an older certificate than claimed", CarriesOlderCertificate, epochs(3)),
        weak("a gracious epoch starts at any slot", GraciousStartsAnywhere, gracious),
        weak("the ECHO of a hand-over leaves no epoch", GraciousEchoBindsNobody, Votes { epochs: 3, ..gracious }),
        weak("a restart forgets a PREPARE", RestartForgetsVote, BYZANTINE),
        weak("a restart forgets a certificate", RestartForgetsCertificate, BYZANTINE),
        weak("a restart forgets that the node left its epoch", RestartForgetsLeaving, BYZANTINE),
        weak("a restart forgets an ECHO", RestartForgetsEcho, Votes { rivals: true, ..BYZANTINE }),
        seals("the metadata names no epoch", ONE_BLOCK, Some(OmitsEpoch)),
        seals("an earlier slot needs only a PREPARE", Seals { epochs: 2, ..TWO_BLOCKS }, Some(BuildsOnPrepare)),
        seals("an earlier slot's certificate may be of any epoch", TWO_BLOCKS, Some(BuildsOnOldCertificate)),
        seals("f+1 signatures are enough", Seals { epochs: 2, ..ONE_BLOCK }, Some(SealsBelowQuorum)),
    ]
}
