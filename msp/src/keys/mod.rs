//! Keys and signatures.

pub mod ecdsa;
mod private;
mod public;

pub use private::PrivateKey;
pub use public::{Algorithm, PublicKey};
