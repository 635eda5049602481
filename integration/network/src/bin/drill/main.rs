//! Measures how a network of real nodes on this machine rides out faults and load.
//!
//! The times are printed and not judged. A lost or repeated transaction, or a node that never recovers, is a panic.

mod catch_up;
mod full_disk;
mod idle;
mod long_chain;
mod measure;
mod outage;
mod overload;
mod retention;
mod soak;
mod token;
mod watch;

use std::time::Duration;

use clap::{Parser, ValueEnum, value_parser};
use network_tests::{Channel, Load, Node, Service};

/// With its headers and signature, a transaction then has about the 3,500 bytes of a typical one.
const DATA_BYTES: usize = 2_500;

#[derive(Parser)]
#[command(about = "Measure how a network on this machine rides out faults and load")]
struct Options {
    /// Which drills to run [default: all but the last three]
    drills: Vec<Drill>,
    /// Transactions a second in the steady load
    #[arg(long, default_value_t = 200, value_parser = value_parser!(u32).range(1..=4_000))]
    rate: u32,
    /// Seconds that a fault lasts
    #[arg(long, default_value_t = 10)]
    outage: u64,
    /// Transactions that the node of catch-up misses, and that saturate the nodes of token
    #[arg(long, default_value_t = 100_000)]
    count: usize,
    /// Blocks in each of the idle channels
    #[arg(long, default_value_t = 1)]
    blocks: usize,
    /// Milliseconds added to each of a token's signatures
    #[arg(long, default_value_t = 10)]
    token_delay: u32,
    /// How often token compares keys in files with keys in tokens
    #[arg(long, default_value_t = 3, value_parser = value_parser!(u32).range(1..))]
    rounds: u32,
    /// Blocks in the long chain
    #[arg(long, default_value_t = 2_000_000)]
    length: u64,
    /// Length of the soak, and of the run with pruning
    #[arg(long, default_value_t = 30, value_parser = value_parser!(u64).range(1..=100_000))]
    minutes: u64,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Drill {
    /// SIGKILL for each of four nodes
    Kill,
    /// SIGSTOP for each of four nodes
    Freeze,
    /// A node returns far behind
    CatchUp,
    /// A node's disk fills up; needs root on Linux
    FullDisk,
    /// Three times the capacity
    Overload,
    /// One client floods, and another does not
    Flood,
    /// Deliver clients stop reading
    Stalled,
    /// A hundred idle channels
    Idle,
    /// Signing keys in slow PKCS#11 tokens; needs SoftHSM
    Token,
    /// A long run; needs 20 GB of disk for 30 minutes
    Soak,
    /// A long run with pruning
    Retention,
    /// The start of a node with millions of blocks; needs 10 GB of disk
    LongChain,
}

impl Options {
    fn steady_load(&self, channel: &Channel, nodes: &[Node]) -> Load {
        Load::start(channel, nodes, self.rate, DATA_BYTES)
    }

    fn sit_out_the_fault(&self) {
        std::thread::sleep(Duration::from_secs(self.outage));
    }
}

fn main() {
    let options = Options::parse();
    if cfg!(debug_assertions) {
        println!("######## A debug build: these times say little about the product ########");
    }
    println!(
        "Steady load in the faults: {} transactions a second, of about 3,500 bytes, each sent to one node",
        options.rate
    );
    let usual: Vec<_> = Drill::value_variants().iter().copied().take_while(|&drill| drill != Drill::Soak).collect();
    for drill in if options.drills.is_empty() { &usual } else { &options.drills } {
        match drill {
            Drill::Kill => outage::run(&options, "killed", Service::kill, Service::start),
            Drill::Freeze => outage::run(&options, "frozen", Service::freeze, Service::thaw),
            Drill::CatchUp => catch_up::run(&options),
            Drill::FullDisk => full_disk::run(&options),
            Drill::Overload => overload::thrice(),
            Drill::Flood => overload::flood(),
            Drill::Stalled => overload::stalled(),
            Drill::Idle => idle::run(&options),
            Drill::Token => token::run(&options),
            Drill::Soak => soak::run(&options),
            Drill::Retention => retention::run(&options),
            Drill::LongChain => long_chain::run(&options),
        }
    }
}
