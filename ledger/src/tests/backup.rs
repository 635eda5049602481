//! Copies of a ledger that is being written and pruned, on a real disk.

use std::collections::BTreeSet;
use std::io;
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;

use super::Chain;
use crate::{CatalogKind, Directory, Disk, Error, File, Ledger, Scan, back_up};

struct SmallFiles(Directory);

impl Disk for SmallFiles {
    fn path(&self) -> &Path {
        self.0.path()
    }

    fn list(&self) -> io::Result<Vec<(String, u64)>> {
        self.0.list()
    }

    fn open(&self, name: &str) -> io::Result<Box<dyn File>> {
        self.0.open(name)
    }

    fn create(&self, name: &str) -> io::Result<Box<dyn File>> {
        self.0.create(name)
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.0.remove(name)
    }

    fn sync_dir(&self) -> io::Result<()> {
        self.0.sync_dir()
    }

    fn lock(&self) -> io::Result<Box<dyn Send + Sync>> {
        self.0.lock()
    }

    fn salt(&self) -> u64 {
        self.0.salt()
    }

    fn file_limit(&self, _: u64) -> u64 {
        10_000
    }
}

fn open(folder: &Path) -> Ledger {
    Ledger::open(Arc::new(SmallFiles(Directory::open(folder).unwrap())), CatalogKind::Memory).unwrap()
}

/// Restores a copy, checks it, and gives its height.
fn restored_height(chain: &Chain, copy: &Path) -> u64 {
    assert_eq!(Scan::run(Arc::new(Directory::existing(copy).unwrap()), |_, _| {}).unwrap().damage(), []);
    let restored = tempfile::tempdir().unwrap();
    back_up(copy, restored.path(), &[], |_, _| {}).unwrap();
    let reader = open(restored.path()).reader();
    assert_eq!(chain.check(&reader), []);
    assert_eq!(*reader.ids_before(reader.height(), usize::MAX).unwrap().ids(), chain.ids(reader.height()));
    reader.height()
}

#[test]
fn a_copy_is_whole_although_the_ledger_grows_and_is_pruned_under_it() {
    let (chain, source, copy) = (Chain::sparse(2000), tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    let mut ledger = open(source.path());
    for round in 0..4 {
        let start = ledger.reader().height() as usize;
        chain.write(&mut ledger, start..start + 300, 10);
        let mut interruptions = 0..4;
        let interfere = |_, _| {
            let height = ledger.reader().height() as usize;
            if interruptions.next().is_some() {
                chain.write(&mut ledger, height..height + 40, 10);
                while ledger.prune(height as u64 - 20 * round, Bytes::new(), Some(&BTreeSet::new())).unwrap() > 0 {}
            }
        };
        back_up(source.path(), copy.path(), &[], interfere).unwrap();
        assert!(restored_height(&chain, copy.path()) >= start as u64 + 300);
    }
}

#[test]
fn a_later_copy_takes_only_what_is_new_and_never_replaces_another_ledgers() {
    let (chain, [source, other, copy]) = (Chain::sparse(420), [(); 3].map(|()| tempfile::tempdir().unwrap()));
    let mut ledger = open(source.path());
    chain.write(&mut ledger, 0..400, 10);
    let first = back_up(source.path(), copy.path(), &[], |_, _| {}).unwrap();
    assert_eq!(back_up(source.path(), copy.path(), &[], |_, _| {}).unwrap(), 0);
    chain.write(&mut ledger, 400..420, 10);
    assert!(back_up(source.path(), copy.path(), &[], |_, _| {}).unwrap() < first / 4);

    chain.write(&mut open(other.path()), 0..420, 10);
    assert!(matches!(back_up(other.path(), copy.path(), &[], |_, _| {}), Err(Error::ForeignCopy { .. })));
    assert_eq!(restored_height(&chain, copy.path()), 420);
}

#[test]
fn a_copy_is_never_replaced_by_a_damaged_source_or_by_another_ledger_that_is_pruned() {
    let (chain, [source, other, copy]) = (Chain::sparse(800), [(); 3].map(|()| tempfile::tempdir().unwrap()));
    let back_up_from = |folder: &Path| back_up(folder, copy.path(), &[], |_, _| {});
    chain.write(&mut open(source.path()), 0..300, 10);
    back_up_from(source.path()).unwrap();

    let mut pruned = open(other.path());
    chain.write(&mut pruned, 0..800, 10);
    while pruned.prune(790, Bytes::new(), Some(&BTreeSet::new())).unwrap() > 0 {}
    assert!(matches!(back_up_from(other.path()), Err(Error::ForeignCopy { .. })));

    let files = std::fs::read_dir(source.path()).unwrap().map(|entry| entry.unwrap().path());
    let segment = files.filter(|path| path.to_str().unwrap().contains("segment-00000001")).min().unwrap();
    for length in [100, 0] {
        std::fs::File::options().write(true).open(&segment).unwrap().set_len(length).unwrap();
        assert!(matches!(back_up_from(source.path()), Err(Error::CopyHasMore { .. })));
    }
    std::fs::remove_file(segment).unwrap();
    assert!(matches!(back_up_from(source.path()), Err(Error::CopyHasMore { .. })));
    assert_eq!(restored_height(&chain, copy.path()), 300);
}

#[test]
fn a_backup_that_was_interrupted_while_it_moved_its_files_opens_whole() {
    let (chain, [source, copy, later]) = (Chain::sparse(900), [(); 3].map(|()| tempfile::tempdir().unwrap()));
    let mut ledger = open(source.path());
    chain.write(&mut ledger, 0..300, 10);
    back_up(source.path(), copy.path(), &[], |_, _| {}).unwrap();
    chain.write(&mut ledger, 300..900, 10);
    while ledger.prune(700, Bytes::new(), Some(&BTreeSet::new())).unwrap() > 0 {}
    back_up(source.path(), later.path(), &[], |_, _| {}).unwrap();

    std::fs::rename(later.path(), copy.path().join("_ready")).unwrap();
    let names = std::fs::read_dir(copy.path().join("_ready")).unwrap().map(|entry| entry.unwrap().file_name());
    let newest = names.max().unwrap();
    std::fs::rename(copy.path().join("_ready").join(&newest), copy.path().join(newest)).unwrap();
    let reader = open(copy.path()).reader();
    assert_eq!((reader.height(), chain.check(&reader)), (900, Vec::new()));
}
