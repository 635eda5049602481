//! Which token, and which key in it.

use std::collections::BTreeMap;
use std::fmt;
use std::path::PathBuf;

use cryptoki::types::AuthPin;
use fabric_protos::Digest;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Config {
    pub library: PathBuf,
    pub label: String,
    pub pin: Pin,
    /// The `CKA_ID` of every key that `key_ids` does not list.
    pub alt_id: Option<String>,
    /// `CKA_ID`s, by the hash of the public key in lower-case hex. Fabric calls that hash the SKI.
    pub key_ids: BTreeMap<String, String>,
}

impl Config {
    /// The `CKA_ID` under which Fabric looks for a key.
    pub(crate) fn object_id(&self, ski: &Digest) -> Vec<u8> {
        let named = self.key_ids.get(&hex::encode(ski)).or(self.alt_id.as_ref());
        named.map_or(ski.to_vec(), |id| id.as_bytes().to_vec())
    }
}

/// It cannot be printed.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Pin(String);

impl Pin {
    pub(crate) fn for_login(&self) -> AuthPin {
        self.0.as_str().into()
    }
}

impl From<String> for Pin {
    fn from(text: String) -> Self {
        Self(text)
    }
}

impl fmt::Debug for Pin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("(hidden)")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_is_named_by_its_entry_or_else_the_alternative_id_or_else_its_hash() {
        let (listed, other) = ([0xab; 32], [1; 32]);
        let mut config = Config { key_ids: [("ab".repeat(32), "entry".into())].into(), ..Config::default() };
        assert_eq!(config.object_id(&other), other);
        config.alt_id = Some("alternative".into());
        assert_eq!(config.object_id(&other), b"alternative");
        assert_eq!(config.object_id(&listed), b"entry");
    }
}
