//! Reads the files that a user names, without letting a wrong one fill the memory.

use std::io::Read;
use std::path::Path;

use anyhow::{Context, ensure};

pub const MAX_TEXT_BYTES: usize = 4 << 20;

pub fn read(path: &Path, limit: usize) -> anyhow::Result<Vec<u8>> {
    let read = || {
        let mut bytes = Vec::new();
        std::fs::File::open(path)?.take(limit as u64 + 1).read_to_end(&mut bytes)?;
        ensure!(bytes.len() <= limit, "it is larger than {} MB", limit >> 20);
        Ok(bytes)
    };
    read().with_context(|| format!("cannot read {}", path.display()))
}

/// A small text file, in any encoding that an editor marks.
pub fn read_text(path: &Path) -> anyhow::Result<String> {
    msp::decode_text(&read(path, MAX_TEXT_BYTES)?).with_context(|| format!("cannot read {}", path.display()))
}
