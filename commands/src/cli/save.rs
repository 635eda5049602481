//! Writes a file whole or not at all: it may hold signatures that took days to collect.

use std::fs::{self, Permissions};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use anyhow::{Context, bail};
use tempfile::NamedTempFile;

/// Leaves alone a file that holds these very bytes, and refuses to replace any other.
pub fn create(file: &Path, bytes: &[u8]) -> anyhow::Result<()> {
    match beside(file, bytes).and_then(|new| Ok(new.persist_noclobber(file)?)) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => {
            if !file.is_file() || !crate::input::read(file, bytes.len()).is_ok_and(|old| old == bytes) {
                bail!("{} exists and holds something else; remove it, or give another --output", file.display());
            }
            Ok(())
        }
        outcome => outcome.map(drop).with_context(|| format!("cannot write {}", file.display())),
    }
}

/// Keeps the file's permissions, and any link to it.
pub fn replace(file: &Path, bytes: &[u8]) -> anyhow::Result<()> {
    let replace = || {
        let file = file.canonicalize()?;
        if !file.is_file() {
            return Err(io::Error::other("it is not a regular file; give --output"));
        }
        let new = beside(&file, bytes)?;
        new.as_file().set_permissions(fs::metadata(&file)?.permissions())?;
        Ok(new.persist(&file)?)
    };
    replace().map(drop).with_context(|| format!("cannot write {}", file.display()))
}

fn beside(file: &Path, bytes: &[u8]) -> io::Result<NamedTempFile> {
    let folder = file.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    // The umask narrows this, as for any new file.
    let mut new = tempfile::Builder::new().permissions(Permissions::from_mode(0o666)).tempfile_in(folder)?;
    new.write_all(bytes)?;
    new.as_file().sync_all()?;
    Ok(new)
}
