//! What can be wrong with a file, a key, a certificate, an organization or a policy.

use std::path::{Path, PathBuf};

/// The most of a stranger's text that a message repeats.
const MAX_QUOTED_CHARS: usize = 128;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("{}: {problem}", path.display())]
    File { path: PathBuf, problem: Box<Error> },
    #[error("{0}")]
    Io(String),
    /// Not the text, PEM, DER or YAML that was expected.
    #[error("{0}")]
    Format(String),
    #[error("{0}")]
    Key(String),
    #[error("certificate {name} {problem}")]
    Certificate { name: String, problem: String },
    #[error("{part} of MSP {}: {problem}", quoted(msp_id))]
    Part { msp_id: String, part: &'static str, problem: Box<Error> },
    #[error("{0}")]
    Definition(String),
    #[error("the signature policy {0}")]
    Policy(String),
    #[error("cannot issue a certificate: {0}")]
    Issue(String),
}

impl Error {
    pub(crate) fn in_file(self, path: &Path) -> Self {
        Error::File { path: path.to_owned(), problem: Box::new(self) }
    }

    pub(crate) fn io(path: &Path, action: &str, cause: &std::io::Error) -> Self {
        Error::Io(format!("cannot {action}: {cause}")).in_file(path)
    }
}

/// Why serialized bytes are no identity of a channel, or why an identity is not valid there.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum IdentityError {
    #[error("the creator is not a serialized identity")]
    Malformed,
    #[error("MSP {} is not an organization of this channel", quoted(.0))]
    UnknownMsp(String),
    #[error("MSP {} is an Idemix organization, whose members can only be clients", quoted(.0))]
    Idemix(String),
    #[error("not an identity of MSP {}: {problem}", quoted(msp_id))]
    Refused { msp_id: String, problem: Error },
}

/// Text from outside, made short and harmless enough for a log line.
pub(crate) fn quoted(text: &str) -> String {
    match text.char_indices().nth(MAX_QUOTED_CHARS) {
        Some((end, _)) => format!("{:?}...", &text[..end]),
        None => format!("{text:?}"),
    }
}

pub(crate) fn date(unix_time: i64) -> String {
    let moment = time::OffsetDateTime::from_unix_timestamp(unix_time).ok();
    let text = moment.and_then(|moment| moment.format(&time::format_description::well_known::Rfc3339).ok());
    text.unwrap_or_else(|| format!("Unix time {unix_time}"))
}
