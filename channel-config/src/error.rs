//! Why a config, an update or a block's signatures were refused.
//!
//! A `path` is made of names that passed `names::check`. Any other text from outside goes through [`quoted`].
//! Where Fabric has one fixed text for a refusal, this has the same, since scripts match on it.

use fabric_protos::Malformed;
use fabric_protos::common::Status;

use crate::update::MAX_IDEMIX_SIGNATURES;
use crate::{MAX_CONFIG_BYTES, MAX_DEPTH, MAX_ELEMENTS, MAX_SIGNATURES, MAX_SIGNED_BYTES};

/// Text from outside, escaped and cut short.
pub(crate) fn quoted(text: &str) -> String {
    const SHOWN: usize = 100;
    match text.char_indices().nth(SHOWN) {
        Some((end, _)) => format!("{:?}...", &text[..end]),
        None => format!("{text:?}"),
    }
}

/// A channel id, or a name in a config, that Fabric does not allow.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{name} is not a valid {kind}: {rule}")]
pub struct BadName {
    pub(crate) name: String,
    pub(crate) kind: &'static str,
    pub(crate) rule: &'static str,
}

/// Bytes that are not a config or an update, or that pass a limit.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum WireError {
    #[error("does not parse: {0}")]
    Undecodable(String),
    #[error("takes {0} bytes, and the limit is {MAX_CONFIG_BYTES}")]
    TooLarge(usize),
    #[error("nests groups more than {MAX_DEPTH} deep")]
    TooDeep,
    #[error("has more than {MAX_ELEMENTS} elements")]
    TooManyElements,
    #[error("holds {0}, which this orderer cannot reproduce as a peer would; encode it with a protobuf library")]
    Irregular(&'static str),
}

/// A config that does not load, or under which the channel could not go on.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ConfigError {
    #[error(transparent)]
    Malformed(#[from] Malformed),
    #[error("the config {0}")]
    Wire(#[from] WireError),
    #[error(transparent)]
    Name(#[from] BadName),
    #[error("block is not a config block")]
    NotConfig,
    #[error("invalid block: Header.DataHash is different from Hash(block.Data)")]
    DataHash,
    #[error("invalid block: does not have metadata")]
    NoMetadata,
    #[error("invalid config: must contain application config")]
    NoApplication,
    #[error("the config has no {0}")]
    Missing(&'static str),
    #[error("invalid config: contains consortiums: system channel not supported")]
    SystemChannel,
    #[error("{path} {problem}")]
    Element { path: String, problem: String },
    #[error("{group} requires the capability {name}, which is not supported")]
    Capability { group: String, name: String },
    #[error("the consensus type {0} is not supported: use \"BFT\" or \"etcdraft\"")]
    ConsensusType(String),
    #[error("peers cannot load an Idemix organization: {0}")]
    IdemixKeys(String),
    #[error("bad consensus options: {0}")]
    Options(String),
    #[error("consenter {consenter} {problem}")]
    Consenter { consenter: String, problem: String },
    #[error("the channel would stop for good: {0}")]
    Stall(String),
}

impl ConfigError {
    pub(crate) fn element(path: &str, name: &str, problem: impl ToString) -> Self {
        Self::Element { path: format!("{path}/{name}"), problem: problem.to_string() }
    }
}

/// A config update that must not be ordered.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum UpdateError {
    #[error(transparent)]
    Malformed(#[from] Malformed),
    #[error("the update {0}")]
    Wire(#[from] WireError),
    #[error(transparent)]
    Name(#[from] BadName),
    #[error("the envelope's type is {0}, not CONFIG_UPDATE")]
    NotUpdate(i32),
    #[error("the update is for channel {given}, not {expected:?}")]
    WrongChannel { given: String, expected: String },
    #[error(
        "the update has {count} signatures over {bytes} bytes each; \
         the limits are {MAX_SIGNATURES} signatures and {MAX_SIGNED_BYTES} signed bytes in all"
    )]
    TooManySignatures { count: usize, bytes: usize },
    #[error("the update has more than {MAX_IDEMIX_SIGNATURES} signatures of Idemix members")]
    TooManyIdemixSignatures,
    #[error("the update reads {element} at version {read}, but {}; compute it again from the newest config", at(*.current))]
    StaleRead { element: String, read: u64, current: Option<u64> },
    #[error("the update writes {element} at version {written}, but {}", next_version(*.current))]
    WrongVersion { element: String, written: u64, current: Option<u64> },
    #[error("delta set was empty -- update would have no effect")]
    NoEffect,
    #[error("{element} needs a valid mod_policy: {cause}")]
    BadModPolicy { element: String, cause: BadName },
    #[error("{element} cannot be changed, since its mod_policy {policy} does not exist")]
    MissingModPolicy { element: String, policy: String },
    #[error("the mod_policy {policy} of {element} is not satisfied by the update's {signers} valid signatures")]
    Unauthorized { element: String, policy: String, signers: usize },
    #[error("the resulting config is refused: {0}")]
    Config(#[from] ConfigError),
    #[error("{0}")]
    Transition(String),
    /// A rule that the stock orderer leaves to SmartBFT.
    #[error("{0}")]
    Bft(String),
    #[error("the config is not the one that its update produces")]
    Mismatch,
}

fn next_version(current: Option<u64>) -> String {
    match current {
        None => "a new element takes version 0".to_owned(),
        Some(version) => {
            let next = version.saturating_add(1);
            format!(
                "its next version is {next}; if the update is not in force already, compute it again from the newest config"
            )
        }
    }
}

fn at(version: Option<u64>) -> String {
    version.map_or_else(|| "it does not exist".to_owned(), |version| format!("it is currently at version {version}"))
}

impl UpdateError {
    /// What Broadcast answers.
    pub fn status(&self) -> Status {
        match self {
            Self::Bft(_) => Status::ServiceUnavailable,
            _ => Status::BadRequest,
        }
    }
}

/// A block whose signatures a peer would not accept.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BlockError {
    #[error(transparent)]
    Malformed(#[from] Malformed),
    #[error("the block has {0} signatures, and the limit is {MAX_SIGNATURES}")]
    TooManySignatures(usize),
    #[error("the config has no BlockValidation policy")]
    NoPolicy,
    #[error("the block's {signers} valid signatures do not satisfy the BlockValidation policy")]
    Unsatisfied { signers: usize },
}
