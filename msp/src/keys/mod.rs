//! Keys and signatures.

pub mod ecdsa;
mod multiples;
mod private;
mod public;
mod shelf;
mod sum;
mod tables;
#[cfg(any(test, feature = "testing"))]
pub mod trial;
mod verifier;

pub use private::PrivateKey;
pub use public::{Algorithm, PublicKey};
pub use shelf::prepare_tables;
pub use verifier::Verifier;
