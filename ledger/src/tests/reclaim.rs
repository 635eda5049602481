use std::collections::BTreeSet;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::{fs, io, thread};

use bytes::Bytes;
use fabric_protos::Digest;
use fabric_protos::block::data_hash;
use parking_lot::Mutex;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use tempfile::TempDir;

use super::{Chain, open_ledger, spoil};
use crate::{CatalogKind, Directory, Disk, File, Ledger, MemoryDisk, PIECE_BYTES, Reader, Scan};

const FILE_LIMIT: u64 = 4000;
const BLOCKS: usize = 12;
/// A block with this many ids makes the catalog save itself.
const IDS_FOR_A_SAVE: usize = 17_000;
const NOTHING: &BTreeSet<Digest> = &BTreeSet::new();

type Unnamed = (Digest, Vec<Bytes>);

fn unnamed(number: usize, length: usize) -> Unnamed {
    let entries = vec![format!("unnamed {number}.").into(), (0..length).map(|at| (at % 251) as u8).collect()];
    (data_hash(&entries), entries)
}

/// Makes more calls than any ledger here has segments.
fn reclaim_all(ledger: &mut Ledger, keep: &BTreeSet<Digest>) -> u64 {
    (0..3 * BLOCKS).map(|_| ledger.reclaim(keep).unwrap()).sum()
}

fn assert_holds(reader: &Reader, (hash, entries): &Unnamed) {
    assert_eq!(&reader.body(hash).unwrap().unwrap().entries(), entries);
}

/// A ledger in which every block comes with an orphan, and every third with a body to keep.
struct Node {
    chain: Chain,
    disk: MemoryDisk,
    /// Of the catalog, if that is in sled.
    folder: Option<TempDir>,
    orphans: Vec<Unnamed>,
    kept: Vec<Unnamed>,
}

impl Node {
    fn new(seed: u64, with_sled: bool) -> Node {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let mut node = Node {
            chain: Chain::new(BLOCKS),
            disk: MemoryDisk::new(seed),
            folder: with_sled.then(|| tempfile::tempdir().unwrap()),
            orphans: (0..BLOCKS).map(|number| unnamed(number, rng.random_range(1200..2400))).collect(),
            kept: (0..BLOCKS / 3).map(|number| unnamed(BLOCKS + number, 50)).collect(),
        };
        node.disk.set_file_limit(FILE_LIMIT);
        if with_sled {
            node.chain.blocks[BLOCKS - 1].ids = vec![[0; 32]; IDS_FOR_A_SAVE];
        }
        let mut ledger = node.open();
        for number in 0..BLOCKS {
            ledger.write(&[node.orphans[number].clone(), node.kept[number / 3].clone()], &[]).unwrap();
            node.chain.write(&mut ledger, number..number + 1, 1);
        }
        if with_sled || rng.random() {
            // Fills the newest file, so that the first copies start another.
            ledger.write(&[unnamed(2 * BLOCKS, FILE_LIMIT as usize)], &[]).unwrap();
        }
        drop(ledger);
        assert!(node.folder.iter().all(|folder| folder.path().read_dir().unwrap().count() > 0));
        node
    }

    fn open(&self) -> Ledger {
        let catalog = self.folder.as_ref().map_or(CatalogKind::Memory, |at| CatalogKind::Sled(at.path().to_owned()));
        Ledger::open(Arc::new(self.disk.clone()), catalog).unwrap()
    }

    /// Opens the ledger, and checks that this did not read it all.
    fn open_without_rebuild(&self) -> Ledger {
        let before = self.disk.usage().bytes_read;
        let ledger = self.open();
        assert!(self.folder.is_none() || self.disk.usage().bytes_read - before < self.disk.used() / 2);
        ledger
    }

    fn keep(&self) -> BTreeSet<Digest> {
        self.kept.iter().map(|(hash, _)| *hash).collect()
    }

    fn held_orphans(&self, reader: &Reader) -> usize {
        self.orphans.iter().filter(|(hash, _)| reader.holds(hash)).count()
    }

    fn assert_whole(&self, reader: &Reader) {
        assert_eq!((reader.height(), self.chain.check(reader), reader.missing_count()), (BLOCKS as u64, vec![], 0));
        self.kept.iter().for_each(|body| assert_holds(reader, body));
        // A write skips a body that counts as held, so that must never be claimed in vain.
        self.orphans.iter().filter(|(hash, _)| reader.holds(hash)).for_each(|body| assert_holds(reader, body));
    }

    /// By the segments alone, as a replay and a scan read them.
    fn assert_segments_whole(&self) {
        let scan = Scan::run(Arc::new(self.disk.clone()), |_, _| {}).unwrap();
        assert_eq!((scan.damage(), scan.proven_height()), (&[][..], BLOCKS as u64));
        let blocks = scan.blocks().map(Result::unwrap).filter(|(_, body)| body.is_some()).map(|(block, _)| block);
        assert!(blocks.eq(self.chain.blocks.iter().cloned()));
        self.assert_whole(&open_ledger(&self.disk).reader());
    }

    /// Reclaims all that can be, and checks that only the orphans of the last two files can be left.
    fn finish(&self, ledger: &mut Ledger) {
        reclaim_all(ledger, &self.keep());
        self.assert_whole(&ledger.reader());
        assert!(self.orphans[..BLOCKS - 4].iter().all(|(hash, _)| !ledger.reader().holds(hash)));
    }
}

/// A disk that counts its listings, and can run something just before a file is opened.
struct Watched {
    disk: MemoryDisk,
    listings: AtomicU64,
    before_open: Mutex<Option<Box<dyn FnOnce() + Send>>>,
}

impl Watched {
    fn open_ledger(disk: &MemoryDisk) -> (Arc<Watched>, Ledger) {
        let watched = Arc::new(Watched { disk: disk.clone(), listings: 0.into(), before_open: Mutex::default() });
        (watched.clone(), Ledger::open(watched, CatalogKind::Memory).unwrap())
    }
}

impl Disk for Watched {
    fn path(&self) -> &Path {
        self.disk.path()
    }

    fn list(&self) -> io::Result<Vec<(String, u64)>> {
        self.listings.fetch_add(1, Ordering::Relaxed);
        self.disk.list()
    }

    fn open(&self, name: &str) -> io::Result<Box<dyn File>> {
        let action = self.before_open.lock().take();
        action.into_iter().for_each(|action| action());
        self.disk.open(name)
    }

    fn create(&self, name: &str) -> io::Result<Box<dyn File>> {
        self.disk.create(name)
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.disk.remove(name)
    }

    fn sync_dir(&self) -> io::Result<()> {
        self.disk.sync_dir()
    }

    fn lock(&self) -> io::Result<Box<dyn Send + Sync>> {
        self.disk.lock()
    }

    fn salt(&self) -> u64 {
        self.disk.salt()
    }

    fn file_limit(&self, usual: u64) -> u64 {
        self.disk.file_limit(usual)
    }
}

#[test]
fn orphans_from_before_a_restart_are_freed_and_all_else_stays() {
    for with_sled in [false, true] {
        let node = Node::new(0, with_sled);
        let (mut ledger, before) = (node.open_without_rebuild(), node.disk.used());
        let freed = reclaim_all(&mut ledger, &node.keep());
        assert!(freed == before - node.disk.used() && freed > 3 * FILE_LIMIT);
        node.finish(&mut ledger);
        drop(ledger);
        node.disk.crash();
        node.assert_whole(&node.open_without_rebuild().reader());
        node.assert_segments_whole();
    }
}

#[test]
fn a_dropped_body_can_be_written_again_and_named() {
    for with_sled in [false, true] {
        let node = Node::new(0, with_sled);
        let mut ledger = node.open();
        node.finish(&mut ledger);
        let mut block = Chain::new(BLOCKS + 1).blocks.remove(BLOCKS);
        block.header.data_hash = node.orphans[0].0.to_vec().into();
        ledger.write(&[], &[block]).unwrap();
        assert_eq!(ledger.reader().missing(0, 9).unwrap(), [(BLOCKS as u64, node.orphans[0].0)]);
        ledger.write(&node.orphans, &[]).unwrap();
        ledger.write(&[unnamed(99, 0)], &[]).unwrap();
        assert!(reclaim_all(&mut ledger, NOTHING) > 0);
        drop(ledger);
        assert_holds(&node.open().reader(), &node.orphans[0]);
    }
}

#[test]
fn a_kept_body_is_not_copied_about_and_goes_once_it_is_let_go() {
    let node = Node::new(0, false);
    let (mut ledger, mut keep) = (node.open(), node.keep());
    keep.extend(node.orphans.iter().map(|(hash, _)| *hash));
    let usage = node.disk.usage();
    assert_eq!((ledger.reclaim(&keep).unwrap(), node.disk.usage()), (0, usage));
    node.finish(&mut ledger);
}

#[test]
fn with_nothing_worth_reclaiming_the_disk_is_not_touched() {
    let (chain, disk) = (Chain::new(200), MemoryDisk::new(0));
    disk.set_file_limit(FILE_LIMIT);
    let (watched, mut ledger) = Watched::open_ledger(&disk);
    let cost = || (disk.usage(), watched.listings.load(Ordering::Relaxed));
    ledger.write(&[unnamed(0, 100)], &[]).unwrap();
    chain.write(&mut ledger, 0..50, 1);
    // Learns the length of the one segment that has an orphan.
    assert_eq!(ledger.reclaim(NOTHING).unwrap(), 0);
    for number in 50..200 {
        ledger.write(&chain.bodies[number..=number], &[]).unwrap();
        ledger.write(&[], &chain.blocks[number..=number]).unwrap();
        let before = cost();
        assert_eq!((ledger.reclaim(NOTHING).unwrap(), cost()), (0, before));
    }
}

#[test]
fn the_disk_and_the_work_of_a_call_stay_bounded_under_a_flood_of_orphans_of_any_size() {
    let chain = Chain::new(60);
    for seed in 0..24 {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let [disk, clean] = [(); 2].map(|()| MemoryDisk::new(seed));
        disk.set_file_limit(FILE_LIMIT);
        let [mut ledger, mut without_orphans] = [&disk, &clean].map(open_ledger);
        let (longest, most) = ([1, 300, 3000][seed as usize % 3], rng.random_range(1..20));
        for number in 0..chain.blocks.len() {
            for orphan in 0..rng.random_range(0..=most) {
                ledger.write(&[unnamed(100 * number + orphan, rng.random_range(0..longest))], &[]).unwrap();
            }
            chain.write(&mut ledger, number..number + 1, 1);
            chain.write(&mut without_orphans, number..number + 1, 1);
            loop {
                let (before, longest_file) = (disk.usage(), disk.files().iter().map(|file| file.1).max().unwrap());
                let freed = ledger.reclaim(NOTHING).unwrap();
                assert!(disk.usage().bytes_read - before.bytes_read <= longest_file, "seed {seed}");
                assert!(disk.usage().bytes_written - before.bytes_written <= longest_file, "seed {seed}");
                assert!(longest_file < 3 * FILE_LIMIT, "seed {seed}");
                if freed == 0 {
                    break;
                }
            }
            let headers = 16 * disk.files().len() as u64;
            assert!(disk.used() - headers <= 2 * clean.used() + 2 * FILE_LIMIT, "seed {seed}");
        }
        assert_eq!(chain.check(&open_ledger(&disk).reader()), []);
    }
}

#[test]
fn the_same_calls_give_the_same_disk() {
    let [one, other] = [(); 2].map(|()| {
        let node = Node::new(3, false);
        node.finish(&mut node.open());
        let mut bytes = Vec::new();
        node.disk.files().iter().for_each(|(name, _)| node.disk.edit(name, |file| bytes.push(file.clone())));
        (node.disk.files(), bytes)
    });
    assert!(one == other);
}

/// Stops the disk at each operation of two calls in turn, and tells how many there were.
fn crash_at_every_operation(seed: u64, with_sled: bool) -> u64 {
    for operations in 0.. {
        let node = Node::new(seed, with_sled);
        let mut ledger = node.open();
        node.disk.fail_after(operations);
        let finished = (0..2).all(|_| ledger.reclaim(&node.keep()).is_ok());
        node.assert_whole(&ledger.reader());
        drop(ledger);
        if seed % 2 == 1 {
            // The next process builds on what is only in the page cache, and then the power fails.
            node.disk.kill();
            node.open_without_rebuild().reclaim(&node.keep()).unwrap();
        }
        node.disk.crash();
        node.assert_segments_whole();
        let mut ledger = if seed % 2 == 1 { node.open() } else { node.open_without_rebuild() };
        node.assert_whole(&ledger.reader());
        node.finish(&mut ledger);
        drop(ledger);
        node.assert_segments_whole();
        // With no catalog to forget them, orphans that are still in a file would be back.
        assert!(node.held_orphans(&open_ledger(&node.disk).reader()) <= 4, "seed {seed}, operation {operations}");
        if finished {
            return operations;
        }
    }
    unreachable!()
}

#[test]
fn a_crash_at_any_operation_loses_nothing_and_leaves_no_damage() {
    assert!((0..30).all(|seed| crash_at_every_operation(seed, false) >= 16));
}

#[test]
fn a_crash_at_any_operation_leaves_the_saved_catalog_usable() {
    assert!((0..2).all(|seed| crash_at_every_operation(seed, true) >= 16));
}

#[test]
fn failed_syncs_and_a_full_disk_lose_nothing_and_the_next_call_carries_on() {
    let mut failures = 0;
    for seed in 0..200 {
        let (node, mut rng) = (Node::new(seed, false), ChaCha8Rng::seed_from_u64(seed));
        let mut ledger = node.open();
        for _ in 0..4 {
            if rng.random() {
                node.disk.fail_syncs(rng.random_range(1..4));
            } else {
                node.disk.set_capacity(Some(node.disk.used() + rng.random_range(0..1500)));
            }
            failures += u64::from(ledger.reclaim(&node.keep()).is_err());
            node.assert_whole(&ledger.reader());
            node.disk.fail_syncs(0);
            node.disk.set_capacity(None);
        }
        if rng.random() {
            node.finish(&mut ledger);
        }
        node.disk.crash();
        node.assert_segments_whole();
    }
    assert!(failures > 400);
}

#[test]
fn damage_to_a_fresh_copy_costs_only_that_record() {
    for seed in 0..20 {
        let node = Node::new(seed, false);
        node.open().reclaim(&node.keep()).unwrap();
        node.disk.crash();
        node.kept.iter().for_each(|(_, entries)| spoil(&node.disk, str::from_utf8(&entries[0]).unwrap()));
        let reader = node.open().reader();
        assert_eq!((reader.height(), node.chain.check(&reader)), (BLOCKS as u64, vec![]), "seed {seed}");
    }
}

#[test]
fn a_segment_that_cannot_be_emptied_is_not_copied_twice() {
    let mut retries = 0;
    for operations in 0..30 {
        let node = Node::new(0, false);
        let mut ledger = node.open();
        node.disk.fail_after(operations);
        let failed_late = ledger.reclaim(&node.keep()).is_err() && node.held_orphans(&ledger.reader()) < BLOCKS;
        node.disk.fail_after(u64::MAX);
        if failed_late {
            let written = node.disk.usage().bytes_written;
            ledger.reclaim(&node.keep()).unwrap();
            assert_eq!(node.disk.usage().bytes_written, written);
            retries += 1;
        }
        node.finish(&mut ledger);
        node.disk.crash();
        node.assert_segments_whole();
    }
    assert_eq!(retries, 2);
}

#[test]
fn a_full_disk_is_relieved_of_segments_that_hold_only_orphans() {
    let node = Node::new(0, false);
    let mut ledger = node.open();
    (100..104).for_each(|number| ledger.write(&[unnamed(number, FILE_LIMIT as usize)], &[]).unwrap());
    node.disk.set_capacity(Some(node.disk.used()));
    node.finish(&mut ledger);
}

#[test]
fn nothing_is_reclaimed_while_a_block_is_lost() {
    let node = Node::new(0, false);
    spoil(&node.disk, &format!("seal {}.", BLOCKS - 2));
    let (mut ledger, usage) = (node.open(), node.disk.usage());
    assert_eq!((ledger.reclaim(NOTHING).unwrap(), node.disk.usage()), (0, usage));
    node.chain.write(&mut ledger, BLOCKS - 2..BLOCKS, 1);
    node.finish(&mut ledger);
}

#[test]
fn nothing_is_reclaimed_once_a_rebuild_has_found_a_block_lost() {
    let node = Node::new(0, true);
    spoil(&node.disk, "seal 9.");
    let mut ledger = node.open();
    let values = node.folder.as_ref().unwrap().path().read_dir().unwrap().flatten().map(|it| it.path());
    let values = values.map(|path| if path.is_dir() { path.join("values") } else { path });
    values.for_each(|file| fs::write(&file, vec![1; fs::metadata(&file).unwrap().len() as usize]).unwrap());
    assert!(ledger.reader().head(9).is_err() && ledger.proven_height() == ledger.reader().height());
    assert_eq!(ledger.reclaim(NOTHING).unwrap(), 0);
}

#[test]
fn a_damaged_segment_is_left_as_it_is_and_holds_up_no_other() {
    let node = Node::new(0, false);
    let (mut ledger, first) = (node.open(), node.disk.files().remove(0));
    spoil(&node.disk, "seal 0.");
    reclaim_all(&mut ledger, &node.keep());
    assert!(node.disk.files()[0] == first && !ledger.reader().holds(&node.orphans[5].0));
    node.assert_whole(&ledger.reader());
}

#[test]
fn a_block_that_was_written_twice_keeps_its_later_seal() {
    let mut node = Node::new(0, false);
    spoil(&node.disk, "seal 0.");
    node.chain.blocks.iter_mut().for_each(|block| block.metadata.metadata[0] = "other signatures".into());
    let mut ledger = node.open();
    node.chain.write(&mut ledger, 0..BLOCKS, BLOCKS);
    assert!(reclaim_all(&mut ledger, &node.keep()) > 0);
    node.assert_whole(&open_ledger(&node.disk).reader());
}

#[test]
fn a_body_that_moves_between_its_lookup_and_its_reading_is_served() {
    let node = Node::new(0, false);
    let (watched, mut ledger) = Watched::open_ledger(&node.disk);
    let (reader, keep) = (ledger.reader(), node.keep());
    *watched.before_open.lock() = Some(Box::new(move || assert!(reclaim_all(&mut ledger, &keep) > 0)));
    assert_holds(&reader, &node.chain.bodies[0]);
    assert!(!reader.holds(&node.orphans[0].0));
}

#[test]
fn a_body_that_moves_while_it_is_read_in_pieces_is_served_whole() {
    let disk = MemoryDisk::new(0);
    disk.set_file_limit(FILE_LIMIT);
    let (mut ledger, body) = (open_ledger(&disk), unnamed(0, 3 * PIECE_BYTES));
    ledger.write(&[unnamed(1, 4 * PIECE_BYTES), body.clone()], &[]).unwrap();
    ledger.write(&[unnamed(2, 0)], &[]).unwrap();
    let reader = ledger.reader();
    let mut pieces = reader.pieces(&body.0).unwrap().unwrap();
    let mut encoded = reader.next_piece(&mut pieces).unwrap().to_vec();
    assert!(ledger.reclaim(&[body.0].into()).unwrap() > 0);
    while pieces.remaining() > 0 {
        encoded.extend(reader.next_piece(&mut pieces).unwrap());
    }
    assert_eq!(reader.body(&body.0).unwrap().unwrap().encoded(), &encoded);
}

#[test]
fn real_files_shrink_under_a_reader_that_misses_nothing() {
    let (folder, chain) = (tempfile::tempdir().unwrap(), Chain::new(BLOCKS));
    let disk = Arc::new(Directory::open(folder.path()).unwrap());
    let open = || Ledger::open(disk.clone(), CatalogKind::Sled(folder.path().join("catalog"))).unwrap();
    let used = || disk.list().unwrap().iter().map(|(_, length)| length).sum::<u64>();
    let (mut ledger, filler) = (open(), Bytes::from(vec![7; 6 << 20]));
    for number in 0..BLOCKS {
        ledger.write(&[([number as u8; 32], vec![filler.clone()])], &[]).unwrap();
        chain.write(&mut ledger, number..number + 1, 1);
    }
    let (reader, before, done) = (ledger.reader(), used(), AtomicBool::new(false));
    let freed = thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(Ordering::Relaxed) {
                assert_eq!(chain.check(&reader), []);
            }
        });
        let freed = ledger.reclaim(NOTHING);
        done.store(true, Ordering::Relaxed);
        freed.unwrap()
    });
    assert!(freed > 64 << 20 && used() == before - freed);
    drop((ledger, reader));
    let reader = open().reader();
    assert_eq!((reader.height(), chain.check(&reader)), (BLOCKS as u64, vec![]));
    assert_eq!(Scan::run(disk.clone(), |_, _| {}).unwrap().damage(), []);
}
