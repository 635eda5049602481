//! Pruning frees the disk, and keeps config blocks and the recent ids through anything.

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::{Chain, arm, open_ledger, restart, spoil};
use crate::{BlockIds, CatalogKind, Error, Ledger, MemoryDisk, REMEMBERED_IDS, Scan, Sealed};

fn small_files(seed: u64) -> MemoryDisk {
    let disk = MemoryDisk::new(seed);
    disk.set_file_limit(20_000);
    disk
}

fn prune(ledger: &mut Ledger, floor: u64) -> Result<(), Error> {
    loop {
        ledger.prune(floor, "note".into(), Some(&BTreeSet::new()))?;
        if !ledger.reader().may_shrink() {
            return Ok(());
        }
    }
}

fn segment_bytes(disk: &MemoryDisk) -> u64 {
    disk.files().into_iter().filter(|(name, _)| name.starts_with("segment")).map(|(_, length)| length).sum()
}

#[track_caller]
fn assert_sound(chain: &Chain, ledger: &Ledger) {
    let reader = ledger.reader();
    assert_eq!((chain.check(&reader), reader.missing_count()), (vec![], 0));
    assert_eq!(*reader.ids_before(reader.height(), usize::MAX).unwrap().ids(), chain.ids(reader.height()));
}

#[test]
fn the_disk_stays_level_and_a_restart_finds_the_same_with_or_without_the_catalog() {
    let (chain, disk, folder) = (Chain::sparse(6000), small_files(0), tempfile::tempdir().unwrap());
    let open = || Ledger::open(Arc::new(disk.clone()), CatalogKind::Sled(folder.path().to_owned())).unwrap();
    let mut ledger = open();
    for height in (100..=6000).step_by(100) {
        chain.write(&mut ledger, height - 100..height, 10);
        prune(&mut ledger, height as u64 - 50).unwrap();
        assert!(segment_bytes(&disk) < 80_000 && std::fs::read_dir(&folder).unwrap().count() < 4, "at {height}");
    }
    assert!(disk.files().iter().filter(|(name, _)| name.starts_with("segment")).count() < 5);
    assert_sound(&chain, &ledger);
    drop(ledger);
    for open in [&open as &dyn Fn() -> Ledger, &|| open_ledger(&disk)] {
        let ledger = open();
        assert_eq!((ledger.reader().floor(), ledger.reader().floor_note().unwrap()), (5950, "note".into()));
        assert_sound(&chain, &ledger);
    }
    let scan = Scan::run(Arc::new(disk), |_, _| {}).unwrap();
    assert_eq!((scan.floor(), scan.height(), scan.blocks().count(), scan.damage()), (5950, 6000, 12 + 50, &[][..]));
}

#[test]
fn crashes_and_failing_disks_cost_no_kept_block_and_no_id() {
    let chain = Chain::new(400);
    for seed in 0..40 {
        let (disk, mut rng, mut floor) = (small_files(seed), ChaCha8Rng::seed_from_u64(seed), 0);
        disk.set_file_limit(4000);
        loop {
            restart(&disk, &mut rng);
            let mut ledger = open_ledger(&disk);
            let height = ledger.reader().height() as usize;
            assert!(ledger.reader().floor() >= floor, "seed {seed}");
            assert_sound(&chain, &ledger);
            if height == chain.blocks.len() {
                break;
            }
            chain.write(&mut ledger, height..height + 20, 5);
            arm(&disk, &mut rng);
            if rng.random() {
                disk.fail_after(rng.random_range(0..60));
            }
            let _ = prune(&mut ledger, (height + rng.random_range(0..20)) as u64);
            floor = ledger.reader().floor();
        }
    }
}

#[test]
fn a_pruned_block_lacks_no_body_and_an_awaited_body_stays() {
    let (chain, disk) = (Chain::sparse(400), small_files(0));
    let mut ledger = open_ledger(&disk);
    ledger.write(&chain.bodies[399..], &[]).unwrap();
    chain.blocks[..399].chunks(10).for_each(|blocks| ledger.write(&[], blocks).unwrap());
    assert!(ledger.prune(397, Bytes::new(), None).unwrap() > 0);
    ledger.write(&[], &chain.blocks[399..]).unwrap();
    assert_eq!((chain.check(&ledger.reader()), ledger.reader().missing_count()), (vec![0, 397, 398], 3));
}

#[test]
fn a_leap_keeps_the_config_blocks_and_takes_the_ids_from_elsewhere() {
    let (chain, disk, mut source) = (Chain::sparse(700), small_files(0), open_ledger(&small_files(1)));
    chain.write(&mut source, 0..700, 50);
    let mut ledger = open_ledger(&disk);
    chain.write(&mut ledger, 0..3, 1);
    for number in [500, 600] {
        ledger.leap(Bytes::new(), &chain.bodies[number..=number], &chain.blocks[number..=number]).unwrap();
    }
    assert!(matches!(ledger.leap(Bytes::new(), &[], &chain.blocks[600..601]), Err(Error::NotNext { .. })));
    chain.write(&mut ledger, 601..700, 10);
    let mut known_from = ledger.reader().ids_before(700, usize::MAX).unwrap().first();
    assert_eq!(known_from, 600);
    while known_from > 0 {
        let page = BlockIds::decode(&source.reader().ids_before(known_from, 70).unwrap().encode()).unwrap();
        ledger.remember(&page).unwrap();
        known_from = page.first();
    }
    drop(ledger);
    assert_sound(&chain, &open_ledger(&disk));
}

#[test]
fn the_loss_of_a_block_that_nothing_can_replace_is_an_error() {
    for victim in ["seal 5.", "seal 12."] {
        let (chain, disk) = (Chain::new(20), MemoryDisk::new(0));
        let mut ledger = open_ledger(&disk);
        chain.write(&mut ledger, 0..20, 1);
        prune(&mut ledger, 12).unwrap();
        drop(ledger);
        spoil(&disk, victim);
        assert!(Scan::run(Arc::new(disk.clone()), |_, _| {}).unwrap().is_baseless());
        assert!(matches!(Ledger::open(Arc::new(disk), CatalogKind::Memory), Err(Error::Baseless)));
    }
}

#[test]
fn the_log_of_ids_keeps_what_is_remembered_and_little_more() {
    const PER_BLOCK: usize = 50_000;
    let (chain, disk) = (Chain::sparse(100), MemoryDisk::new(0));
    disk.set_file_limit(4 << 20);
    let mut ledger = open_ledger(&disk);
    for (number, block) in (0..).zip(&chain.blocks) {
        ledger.write(&[], &[Sealed { ids: vec![[number as u8; 32]; PER_BLOCK], ..block.clone() }]).unwrap();
        prune(&mut ledger, number).unwrap();
    }
    drop(ledger);
    assert!(disk.used() < 45 * REMEMBERED_IDS as u64, "{}", disk.used());
    let recent = open_ledger(&disk).reader().ids_before(100, REMEMBERED_IDS).unwrap();
    assert_eq!((recent.first(), recent.ids().len(), recent.ids()[0]), (60, REMEMBERED_IDS, [60; 32]));
}
