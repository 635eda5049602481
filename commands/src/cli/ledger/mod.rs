//! `ledger`: work on the files of a node, each kind in a module of its own.

mod backup;
mod export;
mod import;
mod verify;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, ensure};
use ledger::{Directory, Disk, Scan};

use super::output::progress;
use super::target;

#[derive(clap::Subcommand)]
pub enum Command {
    Verify(verify::Verify),
    Backup(backup::Backup),
    Import(import::Import),
    Export(export::Export),
}

impl Command {
    pub fn run(self) -> anyhow::Result<()> {
        match self {
            Self::Verify(verify) => verify.run(),
            Self::Backup(backup) => backup.run(),
            Self::Import(import) => import.run(),
            Self::Export(export) => export.run(),
        }
    }
}

/// The ledgers to work on.
#[derive(clap::Args)]
struct Ledgers {
    /// The node's FileLedger.Location
    location: PathBuf,
    /// Only this channel
    #[arg(short, long, value_name = "NAME", value_parser = target::channel)]
    channel: Option<String>,
}

impl Ledgers {
    fn includes(&self, channel: &str) -> bool {
        self.channel.as_ref().is_none_or(|only| only == channel)
    }

    /// At least one.
    fn channels(&self) -> anyhow::Result<Vec<String>> {
        let channels: Vec<_> = location::channels(&self.location)?.into_iter().filter(|it| self.includes(it)).collect();
        ensure!(!channels.is_empty(), self.nothing_found());
        Ok(channels)
    }

    fn nothing_found(&self) -> String {
        let sought = self.channel.as_ref().map_or_else(|| "any channel".into(), |name| format!("the channel {name}"));
        format!("{} holds no ledger of {sought}; name a node's FileLedger.Location", self.location.display())
    }
}

/// A stopped node's ledger, which no node can open for as long as this lives.
struct Stopped {
    disk: Arc<dyn Disk>,
    scan: Scan,
    _lock: Box<dyn Send + Sync>,
}

impl Stopped {
    fn scan(location: &Path, channel: &str) -> anyhow::Result<Self> {
        let folder = location::directory(location, channel);
        let disk = Directory::existing(&folder).with_context(|| format!("cannot read {}", folder.display()))?;
        let _lock = disk.lock().context("stop the node first, or use a backup of its ledger")?;
        let (disk, bar) = (Arc::new(disk), progress(&format!("{channel}: bytes"), 0));
        let scan = Scan::run(disk.clone(), |done, total| {
            bar.set_length(total);
            bar.set_position(done);
        })?;
        Ok(Self { disk, scan, _lock })
    }

    fn check_none_is_lost(&self) -> anyhow::Result<()> {
        ensure!(!self.scan.is_baseless(), ledger::Error::Baseless);
        let (height, proven) = (self.scan.height(), self.scan.proven_height());
        ensure!(height >= proven, "block {height} of {proven} is lost; once started, the node fetches it again");
        Ok(())
    }
}

/// The names in a folder, which need not exist.
fn entries(folder: &Path) -> anyhow::Result<Vec<String>> {
    let entries = match std::fs::read_dir(folder).and_then(Iterator::collect::<Result<Vec<_>, _>>) {
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => Vec::new(),
        entries => entries.with_context(|| format!("cannot list {}", folder.display()))?,
    };
    Ok(entries.iter().map(|entry| entry.file_name().to_string_lossy().into_owned()).collect())
}

/// Refuses a folder with anything in it but what is `expected`. A fresh file system has a `lost+found`.
fn check_holds_only(folder: &Path, expected: &[&str], what: &str) -> anyhow::Result<()> {
    let stranger = entries(folder)?.into_iter().find(|name| name != "lost+found" && !expected.contains(&&**name));
    let Some(name) = stranger else { return Ok(()) };
    anyhow::bail!("{} holds {name:?}, so it is neither empty nor {what}; choose another folder", folder.display())
}
