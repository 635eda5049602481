//! The part of `make model` that is quick.

use model::cases;

#[test]
fn the_rules_are_safe_within_small_bounds() {
    for case in cases::small() {
        let report = case.run();
        assert!(report.holds(), "{}\n{report}", case.name);
    }
}

#[test]
fn every_weakened_rule_is_refuted() {
    for case in cases::weakened() {
        let report = case.run();
        assert!(report.is_refuted(), "{}\n{report}", case.name);
    }
}
