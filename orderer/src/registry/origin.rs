//! The file that says how this node came by a channel, and what format the channel's directory has.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use fabric_protos::sha256;
use prost::Message;

use crate::proto::Origin;

const NAME: &str = "origin";
const MAGIC: &[u8] = b"mir-orderer channel ";
const VERSION: &[u8] = b"1\n";

pub fn read(directory: &Path) -> Result<Origin> {
    let path = directory.join(NAME);
    let parse = |bytes: Vec<u8>| {
        let intact = bytes.split_last_chunk().filter(|(content, hash)| sha256(content) == **hash);
        let rest = intact.and_then(|(content, _)| content.strip_prefix(MAGIC));
        let rest = rest.context("it is damaged: restore it from a backup, or remove the channel and join it again")?;
        ensure!(rest.starts_with(VERSION), "it has another release's format: run the release that wrote it");
        Ok(Origin::decode(&rest[VERSION.len()..])?)
    };
    fs::read(&path).map_err(Into::into).and_then(parse).with_context(|| format!("cannot read {}", path.display()))
}

pub fn write(directory: &Path, origin: &Origin) -> Result<()> {
    let mut content = [MAGIC, VERSION, &origin.encode_to_vec()].concat();
    content.extend(sha256(&content));
    replace(directory, NAME, &content).with_context(|| format!("cannot write {}", directory.join(NAME).display()))
}

/// Writes a file so that a crash leaves the old content or the new.
pub fn replace(directory: &Path, name: &str, content: &[u8]) -> io::Result<()> {
    let draft = directory.join("_draft");
    let mut file = File::create(&draft)?;
    file.write_all(content)?;
    file.sync_all()?;
    fs::rename(draft, directory.join(name))?;
    sync(directory)
}

pub fn sync(directory: &Path) -> io::Result<()> {
    File::open(directory)?.sync_all()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn damage_and_other_formats_are_told_from_an_intact_file() {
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
            assert!(complaint(&flipped).contains("damaged") && complaint(&intact[..position]).contains("damaged"));
        }
        let newer = b"mir-orderer channel 12\n";
        assert!(complaint(&[&newer[..], &sha256(newer)].concat()).contains("another release"));
    }
}
