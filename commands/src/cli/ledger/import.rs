//! `ledger import`: adds the blocks of a peer or a stock orderer to a stopped node's ledger.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, bail, ensure};
use chain::{ImportSource, Imported};
use ledger::{CatalogKind, Directory, Ledger};
use location::{Layout, Origin};

use super::{Ledgers, entries};
use crate::cli::output::{note, progress, say};
use crate::cli::target;

/// From a peer's `fileSystemPath` down to `ledgersData/chains/chains/<channel>`.
const DEPTH: usize = 4;

const EXAMPLES: &str = "\
DIR is a peer's fileSystemPath, a stock orderer's FileLedger.Location, or a folder in either that leads to block files.
Each block is verified as a peer would verify it. A channel that the node lacks is created. Do this on every consenter,
while all are stopped, and before any has ordered a block that the peers do not have.

Examples:
  mir-orderer ledger import /var/hyperledger/production/orderer --from /mnt/peer0/production
  mir-orderer ledger import data --from blockfiles --channel demo";

/// Add the blocks that a stopped node lacks from a peer's or a stock orderer's block files
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Import {
    #[command(flatten)]
    ledgers: Ledgers,
    /// Where the block files are
    #[arg(long, value_name = "DIR")]
    from: PathBuf,
}

impl Import {
    pub fn run(self) -> anyhow::Result<()> {
        let folders = self.find_folders()?;
        let location = &self.ledgers.location;
        let is_a_nodes =
            |names: Vec<String>| names.iter().all(|it| it == "lost+found") || names.iter().any(|it| it == "mir");
        ensure!(is_a_nodes(entries(location)?), self.ledgers.nothing_found());
        let layout = Layout::open(location).context("stop the node first")?;
        let mut failed = 0;
        for (channel, folder) in &folders {
            let add = |directory: &Path| add(directory, channel, folder);
            let directory = layout.directory(channel);
            if !directory.exists() {
                note(format_args!("{channel}: {} has no such ledger yet, so a new one is made", location.display()));
            }
            match if directory.exists() {
                add(&directory)
            } else {
                layout.create_with(channel, &Origin::default(), add)
            } {
                Ok((height, Imported { blocks, bodies, .. })) => {
                    _ = say!(
                        "{channel}: height {height}, with {blocks} new blocks and {bodies} bodies that were missing"
                    );
                }
                Err(cause) => {
                    note(format_args!("{channel}: {cause:#}"));
                    failed += 1;
                }
            }
        }
        ensure!(failed == 0, "{failed} of {} channels were not imported to their end", folders.len());
        Ok(())
    }

    /// The folders of block files, by channel.
    fn find_folders(&self) -> anyhow::Result<BTreeMap<String, PathBuf>> {
        let from = self.from.canonicalize().with_context(|| format!("cannot read {}", self.from.display()))?;
        let (mut found, mut unvisited) = (BTreeMap::new(), vec![(from, 0)]);
        while let Some((folder, depth)) = unvisited.pop() {
            let names = if depth == 0 { entries(&folder)? } else { entries(&folder).unwrap_or_default() };
            if !names.iter().any(|name| name.starts_with("blockfile_")) {
                let inner = names.iter().map(|name| folder.join(name)).filter(|path| depth < DEPTH && path.is_dir());
                unvisited.extend(inner.map(|path| (path, depth + 1)));
                continue;
            }
            let named = self.ledgers.channel.clone().filter(|_| depth == 0);
            let name = named.or_else(|| target::channel(folder.file_name()?.to_str()?).ok());
            let name = name.with_context(|| format!("name the channel of {} with --channel", folder.display()))?;
            if self.ledgers.includes(&name)
                && let Some(other) = found.insert(name.clone(), folder.clone())
            {
                bail!("both {} and {} are of {name}; name one with --from", other.display(), folder.display());
            }
        }
        ensure!(!found.is_empty(), "{} leads to no block files of a channel that is asked for", self.from.display());
        Ok(found)
    }
}

/// Gives the ledger's new height too.
fn add(directory: &Path, channel: &str, folder: &Path) -> anyhow::Result<(u64, Imported)> {
    let disk = Directory::open(directory).with_context(|| format!("cannot open {}", directory.display()))?;
    let mut ledger = Ledger::open(Arc::new(disk), CatalogKind::Sled(directory.join("catalog")))?;
    let (unix_time, bar) =
        (time::OffsetDateTime::now_utc().unix_timestamp(), progress(&format!("{channel}: bytes"), 0));
    let import = chain::Import { folder, channel, source: ImportSource::Elsewhere, unix_time };
    let imported = import.run(&mut ledger, |done| {
        bar.set_length(done.total_bytes);
        bar.set_position(done.done_bytes);
        true
    });
    let imported = imported.with_context(|| folder.display().to_string())?;
    ensure!(imported.files_height > 0, "{} holds no whole block", folder.display());
    Ok((ledger.reader().height(), imported))
}
