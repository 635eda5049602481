//! Configs, their differences and their weak points, in words.
//!
//! - [`words`]: names, certificates and revocation lists.
//! - [`policies`]: policies, and what they still lack.
//! - `values`: the facts that each value of a config holds.
//! - `outline`: a whole config as facts, and the difference between two.
//! - [`risks`]: fault tolerance, and warnings.
//!
//! Admins sign what they read here. So every byte of a config is in some fact, if only by its hash, and no text from a
//! config can pass for ours.

mod outline;
pub mod policies;
pub mod risks;
mod values;
pub mod words;

pub use outline::{Change, Detail, Kind, Outline};

/// A name, and what stands under it.
type Fact = (String, String);

#[derive(Default)]
struct Facts(Vec<Fact>);

impl Facts {
    fn add(&mut self, name: impl ToString, text: impl ToString) {
        self.0.push((name.to_string(), text.to_string()));
    }

    /// Decodes a message. If the bytes hold more than its known fields, their hash becomes a fact.
    fn decode<M: prost::Message + Default>(&mut self, bytes: &[u8]) -> M {
        // Not a comparison of the bytes, since Go writes a map in any order.
        match M::decode(bytes) {
            Ok(message) if message.encoded_len() == bytes.len() => message,
            decoded => {
                self.add("content that this program cannot show", words::opaque(bytes));
                decoded.unwrap_or_default()
            }
        }
    }
}
