//! The names in a config tree: the fixed ones, and the rules for the rest.

use crate::error::{BadName, quoted};
use crate::tree::ConfigGroup;

pub const ROOT: &str = "/Channel";
pub const ORDERER_PATH: &str = "/Channel/Orderer";
pub const APPLICATION_PATH: &str = "/Channel/Application";

pub const APPLICATION: &str = "Application";
pub const CONSORTIUMS: &str = "Consortiums";
pub const ORDERER: &str = "Orderer";

pub const ACLS: &str = "ACLs";
pub const ANCHOR_PEERS: &str = "AnchorPeers";
pub const BATCH_SIZE: &str = "BatchSize";
pub const BATCH_TIMEOUT: &str = "BatchTimeout";
pub const CAPABILITIES: &str = "Capabilities";
pub const CHANNEL_RESTRICTIONS: &str = "ChannelRestrictions";
pub const CONSENSUS_TYPE: &str = "ConsensusType";
pub const ENDPOINTS: &str = "Endpoints";
pub const HASHING_ALGORITHM: &str = "HashingAlgorithm";
pub const HASHING_STRUCTURE: &str = "BlockDataHashingStructure";
pub const MSP: &str = "MSP";
pub const ORDERER_ADDRESSES: &str = "OrdererAddresses";
pub const ORDERERS: &str = "Orderers";

pub const ADMINS: &str = "Admins";
pub const BLOCK_VALIDATION: &str = "BlockValidation";
pub const READERS: &str = "Readers";
pub const WRITERS: &str = "Writers";

const MAX_NAME_BYTES: usize = 249;

/// Checks Fabric's rule for channel ids. An id that passes is safe as a file name, in a URL and in a log.
pub fn check_channel_id(id: &str) -> Result<(), BadName> {
    if is_name(id) && id.starts_with(|c: char| c.is_ascii_lowercase()) && !id.contains(char::is_uppercase) {
        return Ok(());
    }
    let rule = "use up to 249 lower-case letters, digits, dots and dashes, and start with a letter";
    Err(BadName { name: quoted(id), kind: "channel id", rule })
}

fn is_name(name: &str) -> bool {
    name.len() <= MAX_NAME_BYTES
        && !matches!(name, "" | "." | "..")
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || matches!(byte, b'.' | b'-'))
}

/// Checks the name of everything below a group.
pub(crate) fn check(group: &ConfigGroup) -> Result<(), BadName> {
    let mut names = group.groups.keys().chain(group.values.keys()).chain(group.policies.keys());
    if let Some(name) = names.find(|name| !is_name(name)) {
        let rule = "use 1 to 249 letters, digits, dots and dashes, other than \".\" and \"..\"";
        return Err(BadName { name: quoted(name), kind: "name in a config", rule });
    }
    group.groups.values().try_for_each(check)
}

/// Checks the form of a `mod_policy`. The policy need not exist.
pub(crate) fn check_policy_path(path: &str) -> Result<(), BadName> {
    if path.strip_prefix('/').unwrap_or(path).split('/').all(is_name) {
        return Ok(());
    }
    Err(BadName { name: quoted(path), kind: "policy path", rule: "write it like Admins or /Channel/Orderer/Admins" })
}
