//! The capabilities that Fabric 3.1 knows, and what they turn on.

use fabric_protos::common;

use crate::error::{ConfigError, quoted};

/// The capabilities of one group, oldest first. Each includes those before it.
pub type Known = &'static [&'static str];

pub const CHANNEL: Known = &["V1_1", "V1_3", "V1_4_2", "V1_4_3", "V2_0", "V3_0"];
pub const ORDERER: Known = &["V1_1", "V1_4_2", "V2_0"];
pub const APPLICATION: Known =
    &["V1_1", "V1_1_PVTDATA_EXPERIMENTAL", "V1_1_RESOURCETREE_EXPERIMENTAL", "V1_2", "V1_3", "V1_4_2", "V2_0", "V2_5"];

/// What one group's `Capabilities` value asks for.
#[derive(Clone, Debug, Default)]
pub struct Capabilities {
    /// The newest known one that it names, and all before that.
    implied: Known,
    pub unknown: Vec<String>,
}

impl Capabilities {
    pub fn new(known: Known, value: common::Capabilities) -> Self {
        let named = value.capabilities;
        let newest = known.iter().rposition(|name| named.contains_key(*name));
        Self {
            implied: newest.map_or(&[], |newest| &known[..=newest]),
            unknown: named.into_keys().filter(|name| !known.contains(&name.as_str())).collect(),
        }
    }

    pub fn at_least(&self, name: &str) -> bool {
        self.implied.contains(&name)
    }

    /// Refuses an unknown capability, other than those `tolerated`.
    pub fn check_known(&self, group: &str, tolerated: &[String]) -> Result<(), ConfigError> {
        // Both lists come from sorted maps.
        match self.unknown.iter().find(|name| tolerated.binary_search(name).is_err()) {
            Some(name) => Err(ConfigError::Capability { group: group.to_owned(), name: quoted(name) }),
            None => Ok(()),
        }
    }

    /// The MSP rules that a channel's capabilities select.
    pub fn msp_version(&self) -> msp::Version {
        match self.implied.last().copied() {
            None => msp::Version::V1_0,
            Some("V1_1") => msp::Version::V1_1,
            Some("V1_3" | "V1_4_2") => msp::Version::V1_3,
            Some("V1_4_3" | "V2_0") => msp::Version::V1_4_3,
            Some(_) => msp::Version::V3_0,
        }
    }
}
