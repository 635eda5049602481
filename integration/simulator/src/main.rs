//! The simulator's command line.

use std::io::{IsTerminal, stderr};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Instant;

use clap::Parser;
use simulator::attacks::{self, Trial};
use simulator::chaos::Run;
use simulator::scale::{self, Case};
use simulator::{campaign, log, ms, secs};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// A shorter run may miss a rare state by chance.
const THOROUGH: u64 = 200;

/// Runs the production state machines over a simulated network, clock and disk.
#[derive(Parser)]
enum Command {
    /// Run many seeds on all cores
    Run {
        /// How many seeds to run
        #[arg(long, default_value_t = 10_000)]
        seeds: u64,
        /// The first seed
        #[arg(long, default_value_t = 0)]
        first: u64,
        /// Go on after a failure, and list all failing seeds
        #[arg(long)]
        keep_going: bool,
    },
    /// Run one seed, and print the nodes' logs
    Replay {
        seed: u64,
        /// Also print every message and action
        #[arg(long)]
        trace: bool,
    },
    /// Measure what one hostile member costs, and print a table
    Attacks {
        /// How many consenters there are
        #[arg(long, default_value_t = 4, value_parser = clap::value_parser!(u16).range(4..100))]
        nodes: u16,
        /// The longest delay of a link, in milliseconds
        #[arg(long, default_value_t = 10)]
        latency: u64,
        /// For how many seconds each load is measured
        #[arg(long, default_value_t = 30, value_parser = clap::value_parser!(u64).range(1..3600))]
        seconds: u64,
        /// Run only the attacks whose description holds this text
        #[arg(long, default_value = "")]
        only: String,
        /// Also print the nodes' logs
        #[arg(long)]
        logs: bool,
    },
    /// Model wide-area throughput, print a table and write a plot
    Scale {
        /// Leave out larger clusters. Those of 49 and 100 nodes take nearly all the time
        #[arg(long, default_value_t = 100)]
        max_nodes: usize,
        /// Where to write the plot
        #[arg(long, default_value = "target/scaling.svg")]
        plot: PathBuf,
    },
}

fn main() -> ExitCode {
    let passed = match Command::parse() {
        Command::Run { seeds, first, keep_going } => run(first, seeds, keep_going),
        Command::Replay { seed, trace } => replay(seed, trace),
        Command::Attacks { nodes, latency, seconds, only, logs } => {
            if logs {
                log::print(false);
            }
            measure_attacks(Trial { nodes: nodes.into(), latency: ms(latency), length: secs(seconds) }, &only)
        }
        Command::Scale { max_nodes, plot } => scale(max_nodes, &plot),
    };
    if passed { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

fn run(first: u64, seeds: u64, keep_going: bool) -> bool {
    let (began, is_watched) = (Instant::now(), stderr().is_terminal());
    let results = campaign::run(first..first.saturating_add(seeds), keep_going, |results| {
        if is_watched {
            eprint!("{} of {seeds} passed, {} failed\r", results.passed, results.failures.len());
        }
    });
    if is_watched {
        eprintln!();
    }
    let (longest, slowest) = results.slowest;
    println!("{results}, in {:.1?}. The slowest was {slowest}, at {longest:.1?}", began.elapsed());
    let missed = results.reached.missed();
    if results.failures.is_empty() && seeds >= THOROUGH && !missed.is_empty() {
        println!("But the run never reached: {}", missed.join(", "));
        return false;
    }
    results.failures.is_empty()
}

fn measure_attacks(trial: Trial, only: &str) -> bool {
    let is_chosen = |attack: &attacks::Attack| *attack == attacks::Attack::Dead || attack.describe().contains(only);
    let costs: Vec<_> = attacks::catalogue().into_iter().filter(is_chosen).map(|it| (it, trial.measure(it))).collect();
    print!("{}", attacks::table(&costs));
    true
}

fn scale(max_nodes: usize, plot: &Path) -> bool {
    let measure = |case: Case| {
        let (began, figure) = (Instant::now(), case.measure());
        eprintln!("{case:?}: {:.0} a second; simulated in {:.1?}", figure.throughput, began.elapsed());
        figure
    };
    let cases: Vec<_> = Case::all().filter(|case| case.nodes <= max_nodes).collect();
    // Two at a time and no more, since each large case takes gigabytes.
    let figures = std::thread::scope(|scope| {
        let halves = cases.chunks(cases.len().div_ceil(2).max(1));
        let threads: Vec<_> =
            halves.map(|half| scope.spawn(|| Vec::from_iter(half.iter().copied().map(measure)))).collect();
        Vec::from_iter(threads.into_iter().flat_map(|thread| thread.join().expect("a case has broken a promise")))
    });
    print!("{}", scale::table(&figures));
    let written = std::fs::write(plot, scale::svg(&figures));
    written
        .inspect_err(|cause| eprintln!("Cannot write {}: {cause}; choose another path with --plot", plot.display()))
        .is_ok()
}

fn replay(seed: u64, trace: bool) -> bool {
    log::print(trace);
    let mut run = Run::new(seed);
    let result = campaign::attempt(&mut run);
    let world = &run.world;
    print!("\n{}", world.describe());
    println!("{} blocks after {:?}; fingerprint {:016x}", world.height(), world.now(), world.fingerprint());
    match &result {
        Ok(()) => println!("Seed {seed} passes"),
        Err(message) => println!("Seed {seed} fails: {message}"),
    }
    result.is_ok()
}
