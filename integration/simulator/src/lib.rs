//! Runs the production [`chain::Chain`], ledger and journals over a simulated network, clock and disk.
//!
//! All that happens follows from a seed. A broken promise is a panic, whose message up to the first colon names it.
//!
//! - `cast`: certificates, cheap signatures, transactions and config updates.
//! - `world`: the nodes, their drivers and the network between them. Scripts and seeds both act on a [`World`].
//! - `oracle`: sees every message and block, and checks each promise as early as it can be broken.
//! - `byzantine`: nodes that lie.
//! - `attacks`: what one of them costs the others.
//! - `chaos`: what one seed does to a world.
//! - `campaign`: many seeds on all cores.
//! - `reached`: counts of the rare states that runs got to.
//! - `scale`: throughput on modelled hardware.
//! - `log`: the nodes' logs in simulated time.

pub mod attacks;
mod byzantine;
pub mod campaign;
pub mod cast;
pub mod chaos;
pub mod log;
mod oracle;
mod reached;
pub mod scale;
mod world;

use std::time::Duration;

pub use byzantine::{Flaw, Trick};
pub use reached::{Feat, Reached};
pub use world::{Change, Fate, Hardware, Saturation, Setup, Trust, Weather, World};

/// Simulated time since the world began.
pub type Time = Duration;

type Rng = rand_chacha::ChaCha8Rng;

fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    *rand::seq::IndexedRandom::choose(choices, rng).expect("there is a choice")
}

pub const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

pub const fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}
