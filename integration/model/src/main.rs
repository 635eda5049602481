//! Runs every case, or those whose names contain the first argument.

use std::process::ExitCode;
use std::time::Instant;

use model::{Case, Report, cases};

fn main() -> ExitCode {
    let wanted = std::env::args().nth(1).unwrap_or_default();
    let run = |heading: &str, cases: Vec<Case>, is_expected: fn(&Report) -> bool| {
        let chosen = cases.into_iter().filter(|case| case.name.contains(&wanted));
        let verdict = |case: Case| {
            println!("{heading}: {}", case.name);
            let began = Instant::now();
            let report = case.run();
            let passed = is_expected(&report);
            println!("{report}  {} in {:.1?}\n", if passed { "Passed" } else { "FAILED" }, began.elapsed());
            passed
        };
        chosen.map(verdict).collect::<Vec<_>>()
    };
    let mut verdicts = run("Must be refuted", cases::weakened(), Report::is_refuted);
    verdicts.extend(run("Must hold", cases::small(), Report::holds));
    verdicts.extend(run("Must hold", cases::large(), Report::holds));
    let passed = verdicts.iter().filter(|&&passed| passed).count();
    println!("{passed} of {} cases passed", verdicts.len());
    if passed > 0 && passed == verdicts.len() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
