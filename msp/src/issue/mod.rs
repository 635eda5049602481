//! New CAs and P-256 certificates, shaped like cryptogen's.
//!
//! An [`Organization`] has a signing and a TLS [`Authority`], which hand out [`Credential`]s. Under
//! [`Source::Seed`], the same calls give the same bytes in any process and in any order.

mod authority;
mod organization;

pub use authority::{Authority, Credential, Source};
pub use organization::Organization;

pub use crate::Role;
