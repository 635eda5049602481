//! Keys and signatures.

pub mod ecdsa;
mod multiples;
mod private;
mod public;
mod tables;

pub use private::PrivateKey;
pub use public::{Algorithm, PublicKey};
