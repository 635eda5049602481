//! The segments are in memory here, so that reads can be counted, and the catalog is in a real sled.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use tempfile::TempDir;

use super::{Chain, spoil};
use crate::{CatalogKind, Disk, Error, Ledger, MemoryDisk};

/// Enough for several saves.
const LENGTH: usize = 3000;

struct Node {
    chain: Chain,
    disk: MemoryDisk,
    folder: TempDir,
}

impl Node {
    fn new() -> Node {
        let disk = MemoryDisk::new(0);
        disk.set_file_limit(100_000);
        Node { chain: Chain::new(LENGTH), disk, folder: tempfile::tempdir().unwrap() }
    }

    fn filled() -> Node {
        let node = Node::new();
        node.chain.write(&mut node.open(), 0..LENGTH, 50);
        node
    }

    fn open(&self) -> Ledger {
        Ledger::open(Arc::new(self.disk.clone()), CatalogKind::Sled(self.folder.path().to_owned())).unwrap()
    }

    fn store(&self) -> PathBuf {
        self.folder.path().to_owned()
    }

    fn assert_whole(&self, ledger: &Ledger) {
        let reader = ledger.reader();
        assert_eq!((reader.height(), self.chain.check(&reader), reader.missing_count()), (LENGTH as u64, vec![], 0));
    }

    /// Opens the ledger, and tells whether that read most of the segments.
    fn open_and_watch(&self) -> (Ledger, bool) {
        let before = self.disk.usage().bytes_read;
        let ledger = self.open();
        (ledger, self.disk.usage().bytes_read - before > self.disk.used() / 2)
    }
}

fn snapshot(folder: &Path) -> Vec<(PathBuf, Vec<u8>)> {
    let mut paths: Vec<_> = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()).collect();
    paths.sort();
    let files =
        |path: PathBuf| if path.is_dir() { snapshot(&path) } else { vec![(path.clone(), fs::read(path).unwrap())] };
    paths.into_iter().flat_map(files).collect()
}

fn restore(folder: &Path, files: &[(PathBuf, Vec<u8>)]) {
    fs::remove_dir_all(folder).unwrap();
    for (path, bytes) in files {
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, bytes).unwrap();
    }
}

/// Spoils all of the catalog's copies of blocks, under a running node if there is one.
fn spoil_values(node: &Node) {
    for (path, bytes) in snapshot(&node.store()) {
        if path.ends_with("values") || path.parent() == Some(&node.store()) {
            fs::write(path, vec![1; bytes.len()]).unwrap();
        }
    }
}

#[test]
fn a_restart_replays_only_the_end_of_the_segments() {
    let node = Node::filled();
    let (ledger, rebuilt) = node.open_and_watch();
    assert!(!rebuilt);
    node.assert_whole(&ledger);
}

#[test]
fn a_catalog_that_is_missing_or_behind_catches_up() {
    let node = Node::new();
    node.chain.write(&mut node.open(), 0..1000, 50);
    let old = snapshot(&node.store());
    node.chain.write(&mut node.open(), 1000..LENGTH, 50);
    restore(&node.store(), &old);
    node.assert_whole(&node.open());
    fs::remove_dir_all(node.store()).unwrap();
    node.assert_whole(&node.open());
    assert!(!node.open_and_watch().1);
}

#[test]
fn a_catalog_that_is_ahead_is_rebuilt_and_its_height_is_remembered() {
    let node = Node::filled();
    node.disk.files().iter().skip(3).for_each(|(name, _)| node.disk.remove(name).unwrap());
    let proven = node.open().proven_height();
    fs::remove_dir_all(node.folder.path()).unwrap();
    let mut ledger = node.open();
    let height = ledger.reader().height();
    assert!(height < 1000 && proven > 2000 && ledger.proven_height() == proven);
    node.chain.write(&mut ledger, height as usize..LENGTH, 50);
    node.assert_whole(&ledger);
}

#[test]
fn the_catalog_of_another_ledger_is_not_believed() {
    let node = Node { disk: MemoryDisk::new(1), ..Node::filled() };
    let ledger = node.open();
    assert_eq!((ledger.reader().height(), ledger.proven_height()), (0, 0));
}

#[test]
fn a_damaged_catalog_never_gives_a_wrong_answer() {
    let node = Node::filled();
    let fresh = snapshot(&node.store());
    drop(node.open());
    let reopened = snapshot(&node.store());
    for seed in 0..24 {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let mut files = if rng.random() { fresh.clone() } else { reopened.clone() };
        let db = files.iter().position(|(path, _)| path.ends_with("db")).unwrap();
        let victim = if rng.random() { db } else { rng.random_range(0..files.len()) };
        let bytes = &mut files[victim].1;
        let at = rng.random_range(0..bytes.len());
        match seed % 3 {
            0 => bytes[at] ^= 4,
            1 => bytes.truncate(at),
            _ => bytes[at & !4095..].iter_mut().take(4096).for_each(|byte| *byte = 0),
        }
        restore(&node.store(), &files);
        node.assert_whole(&node.open());
    }
}

#[test]
fn damage_under_a_running_node_is_mended_by_the_reader_that_meets_it() {
    let node = Node::filled();
    let ledger = node.open();
    spoil_values(&node);
    node.assert_whole(&ledger);
}

#[test]
fn a_block_is_lost_only_when_both_its_copies_are() {
    let node = Node::filled();
    spoil(&node.disk, "seal 70.");
    let ledger = node.open();
    node.assert_whole(&ledger);
    spoil_values(&node);
    assert!(matches!(ledger.reader().head(70), Err(Error::Lost { number: 70 })));
    assert_eq!(ledger.reader().sealed(71).unwrap().as_ref(), Some(&node.chain.blocks[71]));
    drop(ledger);
    let mut ledger = node.open();
    assert_eq!((ledger.reader().height(), ledger.proven_height()), (70, LENGTH as u64));
    node.chain.write(&mut ledger, 70..LENGTH, 50);
    node.assert_whole(&ledger);
}

#[test]
fn a_catalog_that_cannot_be_saved_stops_nothing_and_is_saved_once_it_can_be() {
    let node = Node::new();
    fs::remove_dir(node.folder.path()).unwrap();
    fs::write(node.folder.path(), "in the way").unwrap();
    let mut ledger = node.open();
    node.chain.write(&mut ledger, 0..1000, 50);
    fs::remove_file(node.folder.path()).unwrap();
    node.chain.write(&mut ledger, 1000..LENGTH, 50);
    node.assert_whole(&ledger);
    drop(ledger);
    assert!(!node.open_and_watch().1);
}

#[test]
fn missing_bodies_are_listed_across_saves_and_restarts() {
    let node = Node::new();
    let mut ledger = node.open();
    node.chain.blocks.chunks(50).for_each(|blocks| ledger.write(&[], blocks).unwrap());
    ledger.write(&node.chain.bodies[5..100], &[]).unwrap();
    drop(ledger);
    let reader = node.open().reader();
    let numbers: Vec<_> = reader.missing(3, 4).unwrap().into_iter().map(|(number, _)| number).collect();
    assert_eq!((numbers, reader.missing_count()), (vec![3, 4, 100, 101], LENGTH as u64 - 95));
}

#[test]
fn old_entries_leave_sled_and_later_changes_still_hide_them() {
    let node = Node::new();
    let mut ledger = node.open();
    node.chain.blocks.chunks(50).for_each(|blocks| ledger.write(&[], blocks).unwrap());
    let is_odd = |(number, _): &(usize, _)| number % 2 == 1;
    for (_, body) in node.chain.bodies.iter().enumerate().filter(is_odd) {
        ledger.write(std::slice::from_ref(body), &[]).unwrap();
    }
    drop(ledger);
    let names: Vec<_> = fs::read_dir(node.store()).unwrap().map(|it| it.unwrap().file_name()).collect();
    let count = |start: &str| names.iter().filter(|name| name.to_string_lossy().starts_with(start)).count();
    assert!(count("run-") > 2 && count("v") == 1, "{names:?}");
    let (ledger, rebuilt) = node.open_and_watch();
    assert!(!rebuilt);
    assert_eq!(node.chain.check(&ledger.reader()), (0..LENGTH as u64).step_by(2).collect::<Vec<_>>());
    assert_eq!(ledger.reader().missing(7, 3).unwrap().iter().map(|it| it.0).collect::<Vec<_>>(), [8, 10, 12]);
}
