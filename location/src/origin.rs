//! The file that says how this node came by a channel, and what format the channel's directory has.
//!
//! It holds two copies of a line with the format's version, an [`Origin`], and the SHA-256 of both.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;

use anyhow::{Context, Result};
use bytes::Bytes;
use fabric_protos::sha256;
use prost::Message;
use tracing::warn;

const NAME: &str = "origin";
const MAGIC: &[u8] = b"mir-orderer channel ";
const VERSION: &[u8] = b"1\n";

#[derive(Clone, PartialEq, Message)]
pub struct Origin {
    /// A serialized block. Empty if the channel was taken over from a stock orderer that had finished joining it.
    #[prost(bytes = "bytes", tag = "1")]
    pub join_block: Bytes,
    /// Whether a stock orderer's blocks have yet to be imported.
    #[prost(bool, tag = "2")]
    pub importing: bool,
    /// Where the stock orderer's files ended when they were last read.
    #[prost(message, optional, tag = "3")]
    pub imported: Option<StockTip>,
}

#[derive(Clone, PartialEq, Message)]
pub struct StockTip {
    #[prost(uint64, tag = "1")]
    pub height: u64,
    #[prost(bytes = "bytes", tag = "2")]
    pub header_hash: Bytes,
    /// Of the files, so that a start need not walk them. The first release left it out.
    #[prost(bytes = "bytes", tag = "3")]
    pub fingerprint: Bytes,
}

/// Mends the file if one of its two copies is damaged.
pub fn read(directory: &Path) -> Result<Origin> {
    let (origin, is_whole) = inspect(directory)?;
    if !is_whole {
        warn!("Half of {} is damaged, and is restored from the other half", directory.join(NAME).display());
        write(directory, &origin)?;
    }
    Ok(origin)
}

/// Changes nothing, and tells whether both copies are intact.
pub fn inspect(directory: &Path) -> Result<(Origin, bool)> {
    let path = directory.join(NAME);
    let read = || {
        let bytes = fs::read(&path)?;
        let (first, second) = bytes.split_at(bytes.len() / 2);
        let rest = [first, second].into_iter().find_map(intact);
        let rest = rest.context("it is damaged: restore it from a backup, or remove the channel and join it again")?;
        let message = rest.strip_prefix(VERSION);
        let origin =
            Origin::decode(message.context("it has another release's format: run the release that wrote it")?)?;
        anyhow::Ok((origin, first == second))
    };
    read().with_context(|| format!("cannot read {}", path.display()))
}

/// What follows the magic in a copy whose hash is right.
fn intact(copy: &[u8]) -> Option<&[u8]> {
    let (content, _) = copy.split_last_chunk().filter(|(content, hash)| sha256(content) == **hash)?;
    content.strip_prefix(MAGIC)
}

/// No other node can supply this file, so it holds everything twice.
pub fn write(directory: &Path, origin: &Origin) -> Result<()> {
    let mut copy = [MAGIC, VERSION, &origin.encode_to_vec()].concat();
    copy.extend(sha256(&copy));
    replace(directory, NAME, &copy.repeat(2))
        .with_context(|| format!("cannot write {}", directory.join(NAME).display()))
}

/// Writes a file so that a crash leaves the old content or the new.
pub(crate) fn replace(directory: &Path, name: &str, content: &[u8]) -> io::Result<()> {
    let draft = directory.join("_draft");
    let mut file = File::create(&draft)?;
    file.write_all(content)?;
    file.sync_all()?;
    fs::rename(draft, directory.join(name))?;
    sync(directory)
}

pub(crate) fn sync(directory: &Path) -> io::Result<()> {
    File::open(directory)?.sync_all()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn damage_to_one_copy_is_mended_and_worse_is_told_from_another_format() {
        let directory = tempfile::tempdir().unwrap();
        let (path, origin) = (directory.path().join(NAME), Origin { join_block: "block".into(), ..Origin::default() });
        write(directory.path(), &origin).unwrap();
        assert_eq!(read(directory.path()).unwrap(), origin);

        let complaint = |content: &[u8]| {
            fs::write(&path, content).unwrap();
            format!("{:#}", read(directory.path()).unwrap_err())
        };
        let intact = fs::read(&path).unwrap();
        for position in 0..intact.len() {
            let mut flipped = intact.clone();
            flipped[position] ^= 1;
            fs::write(&path, &flipped).unwrap();
            assert_eq!((&read(directory.path()).unwrap(), &fs::read(&path).unwrap()), (&origin, &intact));
            flipped[intact.len() - 1 - position] ^= 1;
            assert!(complaint(&flipped).contains("damaged") && complaint(&intact[..position]).contains("damaged"));
        }
        let newer = b"mir-orderer channel 12\n";
        assert!(complaint(&[&newer[..], &sha256(newer)].concat().repeat(2)).contains("another release"));
    }
}
