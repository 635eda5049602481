//! A channel's config: load it, evaluate its policies, and judge the updates that change it.
//!
//! Every peer recomputes each config from the update that made it, and panics if its result differs or does not
//! load. So this crate follows Fabric's rules to the letter, quirks included, and departs from them only to refuse.
//! Nothing here reads a clock or draws a random number: all nodes reach the same verdict and the same bytes.
//!
//! Reading a config:
//! - [`tree`]: the messages, which keep unknown fields. `wire` decodes them, within limits.
//! - `config`: [`ChannelConfig`], made of `sections` (values and organizations), `capabilities`, `policy` and
//!   `consensus` (consenters and options). [`names`] says what things may be called.
//! - `members`: its organizations and nodes, as an operator edits them.
//! - `blocks`: join blocks, and block signatures as a peer judges them.
//!
//! Changing it, in the order of the checks in `propose`:
//! - `update`: versions, signatures and the resulting tree.
//! - `transition`: what may differ between one config and the next, and maintenance mode.
//! - `viability`: whether the channel could go on under the result. `demand` counts the signers that a policy needs.
//! - `preview`: all these checks, for an update that still lacks signatures.
//!
//! Writing one:
//! - [`author`]: genesis blocks, edits and signed updates.
//! - `generator`, with the feature of that name: seeded valid and invalid updates for tests.

pub mod author;
mod blocks;
mod capabilities;
mod certificates;
mod config;
mod consensus;
mod demand;
mod error;
#[cfg(any(test, feature = "generator"))]
pub mod generator;
mod members;
pub mod names;
mod policy;
mod preview;
mod propose;
mod sections;
#[cfg(test)]
mod tests;
mod transition;
mod update;
mod viability;
mod wire;

mod generated {
    include!(concat!(env!("OUT_DIR"), "/proto/mod.rs"));
}

pub use certificates::ListedCertificate;
pub use config::ChannelConfig;
pub use consensus::{Consenter, Shape, quorum};
pub use error::{BadName, BlockError, ConfigError, UpdateError, WireError};
pub use generated::tree;
pub use members::Member;
pub use names::check_channel_id;
pub use policy::{Form, Policy};
pub use preview::{Preview, Requirement};
pub use propose::{Proposed, Verified, last_update, update_channel_id};
pub use update::{MAX_SIGNATURES, MAX_SIGNED_BYTES};
pub use wire::{MAX_CONFIG_BYTES, MAX_DEPTH, MAX_ELEMENTS};
