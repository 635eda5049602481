//! Writing files without overwriting any.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use anyhow::{Context, ensure};

pub const PUBLIC: u32 = 0o644;
pub const SECRET: u32 = 0o600;

/// Makes the folder, which may already exist if it is empty.
pub fn claim(root: &Path) -> anyhow::Result<()> {
    let listing = fs::create_dir_all(root).and_then(|()| fs::read_dir(root));
    let mut listing = listing.with_context(|| format!("cannot make the folder {}", root.display()))?;
    ensure!(listing.next().is_none(), "{} is not empty, and nothing is overwritten; name a new folder", root.display());
    Ok(())
}

pub fn write(path: &Path, content: impl AsRef<[u8]>, mode: u32) -> anyhow::Result<()> {
    path.parent()
        .map_or(Ok(()), fs::create_dir_all)
        .and_then(|()| File::options().write(true).create_new(true).mode(mode).open(path)?.write_all(content.as_ref()))
        .with_context(|| format!("cannot write {}", path.display()))
}
