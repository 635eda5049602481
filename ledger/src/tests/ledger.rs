use std::sync::Arc;

use bytes::Bytes;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::{Chain, arm, open_ledger, restart, spoil};
use crate::{CatalogKind, Directory, Disk, Error, Ledger, MemoryDisk, Scan};

fn filled(seed: u64, length: usize) -> (Chain, MemoryDisk, Ledger) {
    let (chain, disk) = (Chain::new(length), MemoryDisk::new(seed));
    disk.set_file_limit(1500);
    let mut ledger = open_ledger(&disk);
    chain.write(&mut ledger, 0..length, 1);
    (chain, disk, ledger)
}

fn scan(disk: &MemoryDisk) -> Scan {
    Scan::run(Arc::new(disk.clone()), |done, total| assert!(done <= total)).unwrap()
}

#[test]
fn crashes_and_failing_disks_lose_nothing_acknowledged_and_leave_no_damage() {
    let chain = Chain::new(200);
    let mut recoveries = 0;
    for seed in 0..500 {
        let (disk, mut rng) = (MemoryDisk::new(seed), ChaCha8Rng::seed_from_u64(seed));
        disk.set_file_limit(rng.random_range(100..5000));
        let (mut height, mut held) = (0, Vec::new());
        for _ in 0..12 {
            restart(&disk, &mut rng);
            assert_eq!(scan(&disk).damage(), [], "seed {seed}");
            arm(&disk, &mut rng);
            let Ok(mut ledger) = Ledger::open(Arc::new(disk.clone()), CatalogKind::Memory) else { continue };
            let reader = ledger.reader();
            assert!(reader.height() as usize >= height && held.iter().all(|hash| reader.holds(hash)), "seed {seed}");
            assert_eq!(ledger.proven_height(), reader.height());
            height = reader.height() as usize;
            for _ in 0..rng.random_range(0..5) {
                arm(&disk, &mut rng);
                let blocks = &chain.blocks[height..height + rng.random_range(0..3)];
                let bodies = &chain.bodies[rng.random_range(0..height + 3)..][..rng.random_range(0..3)];
                if ledger.write(bodies, blocks).is_err() {
                    assert_eq!(reader.height() as usize, height);
                    disk.set_capacity(None);
                    if rng.random() || ledger.recover().and_then(|()| ledger.write(bodies, blocks)).is_err() {
                        break;
                    }
                    recoveries += 1;
                }
                height += blocks.len();
                held.extend(bodies.iter().map(|(hash, _)| *hash));
            }
            assert_eq!(chain.check(&reader).len() as u64, reader.missing_count());
        }
    }
    assert!(recoveries > 100);
}

#[test]
fn a_flipped_bit_costs_one_record_at_most_and_can_be_mended() {
    let (mut holes, mut bodies) = (0, 0);
    for seed in 0..500 {
        let (chain, disk, _) = filled(seed, 10);
        disk.rot("").unwrap();
        let mut ledger = open_ledger(&disk);
        let (reader, height) = (ledger.reader(), ledger.reader().height() as usize);
        let lost_bodies = chain.bodies.iter().filter(|(hash, _)| !reader.holds(hash)).count();
        assert!(lost_bodies + usize::from(height < 10) <= 1 && ledger.proven_height() == 10, "seed {seed}");
        (holes, bodies) = (holes + usize::from(height < 10), bodies + lost_bodies);
        chain.check(&reader);

        ledger.write(&chain.bodies, &chain.blocks[height..]).unwrap();
        let reader = open_ledger(&disk).reader();
        assert_eq!((reader.height(), chain.check(&reader), reader.missing_count()), (10, vec![], 0));
    }
    assert!(holes > 50 && bodies > 50);
}

#[test]
fn a_lost_block_lowers_the_height_until_it_is_written_again() {
    for hole in [0, 4, 9] {
        let (chain, disk, _) = filled(0, 10);
        spoil(&disk, &format!("seal {hole}."));
        let mut ledger = open_ledger(&disk);
        assert_eq!((ledger.reader().height(), ledger.proven_height()), (hole as u64, 10));
        chain.write(&mut ledger, hole..hole + 1, 1);
        assert_eq!(ledger.reader().height(), hole as u64 + 1);
        assert_eq!(open_ledger(&disk).reader().height(), 10);
    }
}

#[test]
fn a_body_that_decays_is_never_served_and_can_be_written_again() {
    let (chain, disk, mut ledger) = filled(0, 5);
    spoil(&disk, "body 3.");
    assert_eq!((chain.check(&ledger.reader()), ledger.reader().missing_count()), (vec![3], 1));
    ledger.write(&chain.bodies, &[]).unwrap();
    for reader in [ledger.reader(), open_ledger(&disk).reader()] {
        assert_eq!((chain.check(&reader), reader.missing_count()), (vec![], 0));
    }
}

#[test]
fn a_missing_segment_is_reported_and_costs_only_its_records() {
    for victim in 0..3 {
        let (chain, disk, _) = filled(0, 9);
        assert_eq!(disk.files().len(), 3);
        disk.remove(&disk.files()[victim].0).unwrap();
        assert_eq!(scan(&disk).damage().len(), 1);
        let mut ledger = open_ledger(&disk);
        let reader = ledger.reader();
        assert!(chain.bodies.iter().filter(|(hash, _)| reader.holds(hash)).count() >= 5);
        chain.write(&mut ledger, reader.height() as usize..9, 1);
        assert_eq!((reader.height(), chain.check(&reader)), (9, vec![]));
    }
}

#[test]
fn damaged_file_headers_are_reported_and_cost_nothing() {
    let (chain, disk, _) = filled(0, 9);
    disk.files().iter().for_each(|(name, _)| disk.edit(name, |bytes| bytes[..16].fill(9)));
    assert_eq!(scan(&disk).damage().len(), disk.files().len());
    let reader = open_ledger(&disk).reader();
    assert_eq!((reader.height(), chain.check(&reader)), (9, vec![]));
}

#[test]
fn a_full_disk_can_be_read_and_recovers_when_space_returns() {
    let (chain, disk) = (Chain::new(4), MemoryDisk::new(0));
    chain.write(&mut open_ledger(&disk), 0..2, 1);
    disk.set_capacity(Some(disk.used() + 100));
    let mut ledger = open_ledger(&disk);
    assert!(ledger.write(&chain.bodies, &chain.blocks[2..]).is_err() && ledger.recover().is_err());
    assert_eq!((ledger.reader().height(), chain.check(&ledger.reader())), (2, vec![]));
    disk.set_capacity(None);
    ledger.recover().unwrap();
    chain.write(&mut ledger, 2..4, 2);
    assert_eq!(ledger.reader().height(), 4);
}

#[test]
fn a_block_that_does_not_extend_the_chain_is_refused() {
    let (chain, disk) = (Chain::new(3), MemoryDisk::new(0));
    let mut ledger = open_ledger(&disk);
    chain.write(&mut ledger, 0..1, 1);
    let (mut forked, mut short) = (chain.blocks[1].clone(), chain.blocks[1].clone());
    forked.header.previous_hash = vec![0; 32].into();
    short.header.data_hash = Bytes::new();
    for block in [chain.blocks[0].clone(), chain.blocks[2].clone(), forked, short] {
        assert!(matches!(ledger.write(&[], &[block]), Err(Error::NotNext { height: 1, .. })));
    }
}

#[test]
fn a_body_is_written_once_and_a_write_is_one_sync() {
    let (chain, disk) = (Chain::new(3), MemoryDisk::new(0));
    let mut ledger = open_ledger(&disk);
    let syncs = disk.usage().syncs;
    chain.write(&mut ledger, 0..3, 3);
    let usage = disk.usage();
    ledger.write(&chain.bodies, &[]).unwrap();
    assert_eq!((usage.syncs, disk.usage()), (syncs + 1, usage));
}

#[test]
fn a_scan_gives_blocks_in_chain_order_and_changes_nothing() {
    let (chain, disk) = (Chain::new(4), MemoryDisk::new(0));
    let mut ledger = open_ledger(&disk);
    ledger.write(&chain.bodies[3..], &chain.blocks).unwrap();
    ledger.write(&chain.bodies[..2], &[]).unwrap();
    spoil(&disk, "body 1.");
    disk.fail_after(0);
    let scan = scan(&disk);
    let (blocks, held): (Vec<_>, Vec<_>) =
        scan.blocks().map(Result::unwrap).map(|(b, body)| (b, body.is_some())).unzip();
    assert_eq!((blocks, held), (chain.blocks, vec![true, false, false, true]));
    assert_eq!((scan.height(), scan.proven_height(), scan.damage().len()), (4, 4, 1));
}

#[test]
fn huge_bodies_and_bodies_of_many_parts_survive_a_restart_on_a_real_disk() {
    let folder = tempfile::tempdir().unwrap();
    let open = || Ledger::open(Arc::new(Directory::open(folder.path().join("a/b")).unwrap()), CatalogKind::Memory);
    let many = (0..5000).map(|i| Bytes::from(i.to_string())).collect();
    let bodies = [([1; 32], vec![Bytes::from(vec![5; 110 << 20])]), ([2; 32], many)];
    let mut ledger = open().unwrap();
    ledger.write(&bodies, &[]).unwrap();
    assert!(open().err().unwrap().to_string().contains("another node is using it"));
    drop(ledger);
    let reader = open().unwrap().reader();
    assert!(bodies.iter().all(|(hash, entries)| reader.body(hash).unwrap().unwrap().entries() == *entries));
}

#[test]
fn a_body_read_in_pieces_is_whole_or_not_served_however_late_the_damage() {
    let disk = MemoryDisk::new(0);
    let mut ledger = open_ledger(&disk);
    let entries = vec![vec![7; 2 * crate::PIECE_BYTES].into(), "the end".into()];
    let (hash, reader) = (fabric_protos::block::data_hash(&entries), ledger.reader());
    ledger.write(&[(hash, entries)], &[]).unwrap();
    let read = |mut pieces: crate::Pieces| {
        let mut encoded = Vec::new();
        while pieces.remaining() > 0 {
            encoded.extend(reader.next_piece(&mut pieces).ok()?);
        }
        Some(encoded)
    };

    let whole = reader.body(&hash).unwrap().unwrap().encoded().to_vec();
    assert_eq!(reader.body_size(&hash).unwrap(), Some(whole.len()));
    let [early, late] = [(); 2].map(|()| reader.pieces(&hash).unwrap().unwrap());
    assert_eq!(read(early), Some(whole));
    spoil(&disk, "the end");
    assert_eq!(read(late), None);
    assert!(reader.pieces(&hash).unwrap().is_none() && !reader.holds(&hash));
}
