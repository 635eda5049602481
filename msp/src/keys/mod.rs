//! Keys and signatures.

pub mod ecdsa;
mod multiples;
mod private;
mod public;
mod sum;
mod tables;
#[cfg(any(test, feature = "testing"))]
pub mod trial;
mod verifier;

pub use private::PrivateKey;
pub use public::{Algorithm, PublicKey};
pub use tables::prepare_tables;
pub use verifier::Verifier;
