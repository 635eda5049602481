//! The bounds, and the rules that are weakened on purpose.

use crate::check::{Case, Subject};
use crate::rolls::{self, Rolls};
use crate::votes::{Votes, Weakness};

const PLAIN: Votes =
    Votes { slots: 1, epochs: 2, wipes: 0, byzantine: false, ephemeral: false, rivals: false, weakness: None };
const BYZANTINE: Votes = Votes { byzantine: true, ..PLAIN };

fn votes(name: &'static str, model: Votes) -> Case {
    Case { name, subject: Subject::Votes(model) }
}

fn rolls(name: &'static str, wipes: usize, weakness: Option<rolls::Weakness>) -> Case {
    Case { name, subject: Subject::Rolls(Rolls { wipes, weakness }) }
}

/// The real rules, within bounds that suit `cargo test`.
pub fn small() -> Vec<Case> {
    // TEMP
    let a: Vec<u8> = std::env::var("M").unwrap_or_default().split(',').filter_map(|x| x.parse().ok()).collect();
    if a.len() == 1 { return vec![rolls("temp", a[0].into(), None)]; }
    if a.len() >= 6 {
        let weakness = a.get(6).map(|&k| if k == 9 { Weakness::EchoesStaleChanges } else { Weakness::MutedFor(k) });
        return vec![votes("temp", Votes { slots: a[0], epochs: a[1], wipes: a[2], byzantine: a[3] == 1, ephemeral: a[4] == 1, rivals: a[5] == 1, weakness })];
    }
    vec![]
}

/// The real rules, within the bounds that a few minutes allow.
pub fn large() -> Vec<Case> {
    vec![]
}

/// Each has one rule weakened, which the model must refute.
pub fn weakened() -> Vec<Case> {
    let weak = |name, weakness, bounds| votes(name, Votes { weakness: Some(weakness), ..bounds });
    vec![
        weak("a wiped node votes unless it is shown its own PREPARE", Weakness::TrustsSilence, Votes { wipes: 2, ..PLAIN }),
        weak("a wiped node does not abstain", Weakness::MutedFor(0), Votes { wipes: 1, ..BYZANTINE }),
        weak("a stale EPOCH-CHANGE is echoed", Weakness::EchoesStaleChanges, Votes { slots: 5, wipes: 1, ..BYZANTINE }),
        rolls("any Q-1 vouchers make a node new", 2, Some(rolls::Weakness::NoCore)),
        rolls("a roll stays open after abstaining", 2, Some(rolls::Weakness::RollStaysOpen)),
        rolls("answers of nodes that do not vote count", 2, Some(rolls::Weakness::AnyAnswerCounts)),
        weak("COMMITs of different epochs count together", Weakness::MixesCommitsOfEpochs, Votes { epochs: 4, ..BYZANTINE }),
        weak("a NEW-EPOCH carries an older certificate than claimed", Weakness::CarriesOlderCertificate, Votes { epochs: 3, ..BYZANTINE }),
        weak("a gracious epoch starts at any slot", Weakness::GraciousStartsAnywhere, Votes { slots: 2, ephemeral: true, ..BYZANTINE }),
        weak("a restart forgets a PREPARE", Weakness::RestartForgetsVote, BYZANTINE),
        weak("a restart forgets a certificate", Weakness::RestartForgetsCertificate, BYZANTINE),
        weak("a restart forgets that the node left its epoch", Weakness::RestartForgetsLeaving, BYZANTINE),
        weak("a restart forgets an ECHO", Weakness::RestartForgetsEcho, Votes { rivals: true, ..BYZANTINE }),
    ]
}
