//! The directory `<FileLedger.Location>/mir`. Every call blocks.
//!
//! | Entry | Holds |
//! |---|---|
//! | `_format` | the version of this layout |
//! | `<channel>/` | a channel. One rename makes it appear, and one makes it go |
//! | `_scratch/<number>/` | a channel before the first of those renames or after the second. Erased at start |
//! | `_removed/<channel>` | the fingerprint of a stock orderer's files of this channel, which are not to be imported |
//!
//! No channel's name begins with `_`, and nothing is appended to a name, which may be nearly as long as a file's can.

pub mod origin;

use std::collections::BTreeSet;
use std::fs;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Context, Result, bail};
use channel_config::check_channel_id;
use ledger::{Directory, Disk, stock};
use prost::Message;
use tracing::warn;

pub use self::origin::{Origin, StockTip};
use self::origin::{replace, sync};

const ROOT: &str = "mir";
const FORMAT_FILE: &str = "_format";
const FORMAT_NAME: &[u8] = b"mir-orderer channels ";
const FORMAT: &[u8] = b"mir-orderer channels 1\n";
const SCRATCH: &str = "_scratch";
const REMOVED: &str = "_removed";

/// The directory of a channel of the node at `location`.
pub fn directory(location: &Path, channel: &str) -> PathBuf {
    location.join(ROOT).join(channel)
}

/// The channels of the node at `location`, which may be running. There are none if no node has run there.
pub fn channels(location: &Path) -> Result<BTreeSet<String>> {
    let root = location.join(ROOT);
    let entries = match fs::read_dir(&root).and_then(Iterator::collect::<io::Result<Vec<_>>>) {
        Err(error) if error.kind() == ErrorKind::NotFound => Vec::new(),
        entries => entries.with_context(|| format!("cannot list {}", root.display()))?,
    };
    let names = entries.iter().filter_map(|entry| entry.file_name().into_string().ok());
    Ok(names.filter(|name| check_channel_id(name).is_ok() && root.join(name).is_dir()).collect())
}

/// Whether an operator has removed the channel that the stock orderer's files at `location` are of. Files that have
/// changed since are another matter: a stock orderer has run the channel again.
pub fn is_stock_removed(location: &Path, channel: &str) -> Result<bool> {
    let is_marked = match fs::read(location.join(ROOT).join(REMOVED).join(channel)) {
        Err(error) if error.kind() == ErrorKind::NotFound => false,
        // The first release left its marks empty.
        Ok(mark) if mark.is_empty() => true,
        mark => mark? == stock::Blocks::open(location, channel, 0)?.fingerprint()?,
    };
    Ok(is_marked || stock::pending_removals(location)?.iter().any(|name| name == channel))
}

/// The folder of a node that this process has to itself.
pub struct Layout {
    location: PathBuf,
    root: PathBuf,
    next_scratch: AtomicU64,
    _lock: Box<dyn Send + Sync>,
}

/// A removed channel's files, out of everyone's sight.
#[must_use]
pub struct Garbage(PathBuf);

impl Garbage {
    pub fn erase(self) {
        if let Some(error) = fs::remove_dir_all(&self.0).err().filter(|error| error.kind() != ErrorKind::NotFound) {
            warn!("Cannot erase {}, and will try again at the next start: {error}", self.0.display());
        }
    }
}

impl Layout {
    /// Opens or creates the directory, and locks it against other processes.
    pub fn open(location: &Path) -> Result<Self> {
        let root = location.join(ROOT);
        let open = || {
            let lock = Directory::open(&root)?.lock()?;
            match fs::read(root.join(FORMAT_FILE)) {
                Ok(format) if format == FORMAT => {}
                Ok(format) if names_a_version(&format) => {
                    bail!("its {FORMAT_FILE} is of another release: run the release that wrote it")
                }
                // Each channel's files carry their own versions, so nothing is misread if this guess is wrong.
                Ok(_) => {
                    warn!("{} is damaged, and is written again", root.join(FORMAT_FILE).display());
                    replace(&root, FORMAT_FILE, FORMAT)?
                }
                Err(error) if error.kind() == ErrorKind::NotFound => replace(&root, FORMAT_FILE, FORMAT)?,
                Err(error) => return Err(error.into()),
            }
            Ok(lock)
        };
        let lock = open().with_context(|| format!("cannot use {} (FileLedger.Location)", root.display()))?;
        Garbage(root.join(SCRATCH)).erase();
        Ok(Self { location: location.to_owned(), root, next_scratch: AtomicU64::new(0), _lock: lock })
    }

    pub fn directory(&self, channel: &str) -> PathBuf {
        self.root.join(channel)
    }

    pub fn channels(&self) -> Result<BTreeSet<String>> {
        channels(&self.location)
    }

    pub fn create(&self, channel: &str, origin: &Origin) -> Result<()> {
        self.create_with(channel, origin, |_| Ok(()))
    }

    /// The channel appears only if `fill` succeeds, with all that it has written to the directory that it is given.
    pub fn create_with<T>(&self, channel: &str, origin: &Origin, fill: impl FnOnce(&Path) -> Result<T>) -> Result<T> {
        let cannot_create = || format!("cannot create {}", self.directory(channel).display());
        let staged = self.stage(origin).with_context(cannot_create)?;
        let filled = fill(&staged).inspect_err(|_| Garbage(staged.clone()).erase())?;
        self.rename(&staged, &self.directory(channel)).with_context(cannot_create)?;
        Ok(filled)
    }

    /// Takes a closed channel away. It may be called again after an error.
    pub fn remove(&self, channel: &str) -> Result<Garbage> {
        let remove = || {
            self.mark_removed(channel)?;
            let (directory, garbage) = (self.directory(channel), self.scratch()?);
            if directory.try_exists()? {
                self.rename(&directory, &garbage)?
            } else {
                sync(&self.root)?
            }
            anyhow::Ok(Garbage(garbage))
        };
        remove().with_context(|| format!("cannot remove {}", self.directory(channel).display()))
    }

    /// The channels that a stock orderer has here, that this node does not, and that nobody has removed.
    pub fn stock_channels(&self) -> Result<BTreeSet<String>> {
        let mut names = BTreeSet::new();
        for name in &self.stock_names()? - &self.channels()? {
            if check_channel_id(&name).is_ok() && !is_stock_removed(&self.location, &name)? {
                names.insert(name);
            }
        }
        Ok(names)
    }

    /// Creates a channel that imports the stock orderer's blocks when it opens, unless there is nothing to go on.
    pub fn adopt(&self, channel: &str) -> Result<()> {
        let mut origin = Origin { importing: true, ..Origin::default() };
        if stock::pending_joins(&self.location)?.iter().any(|joining| joining == channel) {
            origin.join_block = stock::join_block(&self.location, channel)?.encode_to_vec().into();
        } else if stock::Blocks::open(&self.location, channel, 0)?.total_bytes() == 0 {
            return Ok(());
        }
        self.create(channel, &origin)
    }

    fn stock_names(&self) -> Result<BTreeSet<String>> {
        Ok(stock::channels(&self.location)?.into_iter().chain(stock::pending_joins(&self.location)?).collect())
    }

    fn stage(&self, origin: &Origin) -> Result<PathBuf> {
        let staged = self.scratch()?;
        fs::create_dir(&staged)?;
        origin::write(&staged, origin)?;
        Ok(staged)
    }

    fn mark_removed(&self, channel: &str) -> Result<()> {
        if self.stock_names()?.contains(channel) {
            let marks = Directory::open(self.root.join(REMOVED))?;
            replace(marks.path(), channel, &stock::Blocks::open(&self.location, channel, 0)?.fingerprint()?)?;
        }
        Ok(())
    }

    /// A path that is free.
    fn scratch(&self) -> Result<PathBuf> {
        let scratch = Directory::open(self.root.join(SCRATCH))?;
        loop {
            let path = scratch.path().join(self.next_scratch.fetch_add(1, Relaxed).to_string());
            if !path.try_exists()? {
                return Ok(path);
            }
        }
    }

    fn rename(&self, from: &Path, to: &Path) -> Result<()> {
        fs::rename(from, to)?;
        sync(&self.root)?;
        Ok(sync(&self.root.join(SCRATCH))?)
    }
}

fn names_a_version(format: &[u8]) -> bool {
    let version = format.strip_prefix(FORMAT_NAME).and_then(|rest| str::from_utf8(rest).ok());
    version.is_some_and(|version| version.trim_end().parse::<u32>().is_ok())
}

#[cfg(test)]
mod tests {
    use fabric_protos::common::{Block, BlockHeader};

    use super::*;

    fn joined(block: &'static str) -> Origin {
        Origin { join_block: block.into(), ..Origin::default() }
    }

    /// Opens the layout as a node does after a crash, and gives the channels that it then has.
    fn restart(layout: Layout) -> (Layout, Vec<String>) {
        let location = layout.location.clone();
        drop(layout);
        let layout = Layout::open(&location).unwrap();
        assert!(!layout.root.join(SCRATCH).exists());
        layout.stock_channels().unwrap().iter().for_each(|name| layout.adopt(name).unwrap());
        let channels = layout.channels().unwrap().into_iter().collect();
        (layout, channels)
    }

    fn write_stock(location: &Path, file: &str, content: &[u8]) {
        fs::create_dir_all(location.join(file).parent().unwrap()).unwrap();
        fs::write(location.join(file), content).unwrap();
    }

    #[test]
    fn a_join_happens_wholly_or_not_at_all() {
        let (location, name) = (tempfile::tempdir().unwrap(), "a".repeat(249));
        let layout = Layout::open(location.path()).unwrap();
        layout.stage(&joined("lost")).unwrap();
        let (layout, channels) = restart(layout);
        assert!(channels.is_empty());

        layout.create(&name, &joined("kept")).unwrap();
        let (layout, channels) = restart(layout);
        assert_eq!(origin::read(&layout.directory(&name)).unwrap(), joined("kept"));
        assert_eq!(channels, [name]);
    }

    #[test]
    fn a_removal_happens_wholly_or_not_at_all_and_is_not_undone_by_stock_files() {
        let location = tempfile::tempdir().unwrap();
        write_stock(location.path(), "chains/orders/blockfile_000000", b"blocks");
        let (layout, channels) = restart(Layout::open(location.path()).unwrap());
        assert_eq!(channels, ["orders"]);

        layout.mark_removed("orders").unwrap();
        let (layout, channels) = restart(layout);
        assert_eq!(channels, ["orders"]);

        let _never_erased = layout.remove("orders").unwrap();
        let (layout, channels) = restart(layout);
        assert!(channels.is_empty());
        assert_eq!(fs::read(location.path().join("chains/orders/blockfile_000000")).unwrap(), b"blocks");

        write_stock(location.path(), "chains/orders/blockfile_000000", b"blocks, and more");
        assert_eq!(restart(layout).1, ["orders"]);
    }

    #[test]
    fn a_name_can_be_used_again_while_its_old_files_are_being_erased() {
        let location = tempfile::tempdir().unwrap();
        let layout = Layout::open(location.path()).unwrap();
        layout.create("orders", &joined("old")).unwrap();
        fs::write(layout.directory("orders").join("segment"), "old").unwrap();
        let garbage = layout.remove("orders").unwrap();
        layout.create("orders", &joined("new")).unwrap();
        garbage.erase();
        assert_eq!(origin::read(&layout.directory("orders")).unwrap(), joined("new"));
        assert!(!layout.directory("orders").join("segment").exists());
    }

    #[test]
    fn the_stock_orderers_unfinished_joins_and_removals_are_honoured() {
        let location = tempfile::tempdir().unwrap();
        let block = Block { header: Some(BlockHeader { number: 7, ..Default::default() }), ..Default::default() };
        write_stock(location.path(), "pendingops/join/joining.join", &block.encode_to_vec());
        write_stock(location.path(), "chains/leaving/blockfile_000000", b"blocks");
        write_stock(location.path(), "pendingops/remove/leaving.remove", b"");
        write_stock(location.path(), "chains/empty/blockfile_000000", b"");
        let (layout, channels) = restart(Layout::open(location.path()).unwrap());
        assert_eq!(channels, ["joining"]);
        assert_eq!(origin::read(&layout.directory("joining")).unwrap().join_block, block.encode_to_vec());
    }

    #[test]
    fn a_damaged_format_file_stops_no_channel() {
        let location = tempfile::tempdir().unwrap();
        let (mut layout, file) = (Layout::open(location.path()).unwrap(), location.path().join("mir/_format"));
        layout.create("orders", &joined("block")).unwrap();
        for damaged in [&b""[..], &[0; 23], b"mir-orderer\xffchannels 1\n", b"mir-orderer channels "] {
            fs::write(&file, damaged).unwrap();
            let channels;
            (layout, channels) = restart(layout);
            assert_eq!(channels, ["orders"]);
            assert_eq!(fs::read(&file).unwrap(), FORMAT);
        }
    }

    #[test]
    fn a_ledger_that_is_in_use_or_of_another_format_is_refused() {
        let location = tempfile::tempdir().unwrap();
        let complaint = || format!("{:#}", Layout::open(location.path()).err().unwrap());
        let first = Layout::open(location.path()).unwrap();
        assert!(complaint().contains("another node is using it"));
        drop(first);
        fs::write(location.path().join("mir").join(FORMAT_FILE), "mir-orderer channels 2\n").unwrap();
        assert!(complaint().contains("another release"));
    }
}
