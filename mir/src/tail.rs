//! How a message or a record grows without a new format.

use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// An addition at the very end of an encoding. A release that does not know it ignores the extra bytes, and its own
/// encodings read as having none. Nothing may follow it.
#[derive(Clone, Copy, Debug)]
pub struct Tail<T>(pub Option<T>);

impl<T: Serialize> Serialize for Tail<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match &self.0 {
            Some(addition) => addition.serialize(serializer),
            None => serializer.serialize_unit(),
        }
    }
}

/// A tail that does not parse counts as none, which its sender could have chosen anyway.
impl<'de, T: Deserialize<'de>> Deserialize<'de> for Tail<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Ok(Self(T::deserialize(deserializer).ok()))
    }
}
