//! Certificates, identities, signing and signature policies: Fabric's membership service.
//!
//! A peer judges every config and signature again, so verdicts here follow Fabric's and Go's, quirks included.
//!
//! - `keys`: [`PublicKey`] and [`PrivateKey`], with Fabric's low-S rule; [`Verifier`], for many signatures at a time.
//! - `x509`: certificates, chains and revocation lists.
//! - `idemix`: anonymous credentials.
//! - `definition`: [`Msp`], one organization as a channel's config defines it; `units`: its organizational units.
//! - `identity`: [`Identity`], a certificate or a pseudonym, with its organization's verdict on it.
//! - `set`: [`MspSet`], a channel's organizations; `cache`: the bounded memory behind it.
//! - `policy`, `principal`: [`SignaturePolicy`].
//! - `folder`, `signer`: MSP folders on disk, and the [`Signer`] that one holds.
//! - `text`: text and PEM, as people save them and as Go reads them.
//! - [`issue`]: new CAs and certificates.

mod cache;
mod definition;
mod error;
mod folder;
mod idemix;
mod identity;
pub mod issue;
mod keys;
mod policy;
mod principal;
mod set;
mod signer;
#[cfg(test)]
mod tests;
mod text;
mod units;
mod x509;

pub use definition::{Msp, Version};
pub use error::{Error, IdentityError};
pub use folder::config_of_folder;
#[cfg(feature = "testing")]
pub use idemix::samples as idemix_samples;
pub use identity::{Identity, expiry_of};
#[cfg(feature = "testing")]
pub use keys::trial::compare_tables_with_aws_lc;
pub use keys::{PrivateKey, PublicKey, Verifier, prepare_tables};
pub use policy::SignaturePolicy;
pub use set::{MspSet, Signed};
pub use signer::{Enrollment, RemoteKey, Signer};
pub use text::decode_text;
pub use units::Role;
pub use x509::{certificates, is_trusted_client, not_after, not_before};
