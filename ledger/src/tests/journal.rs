use std::io::IoSlice;
use std::sync::Arc;

use bytes::Bytes;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::{arm, restart, spoil};
use crate::{Disk, Error, Journal, MemoryDisk};

type Opened = (Journal, Vec<(u64, Bytes)>, bool);

fn try_open(disk: &MemoryDisk) -> Result<Opened, Error> {
    let mut records = Vec::new();
    let (journal, found) =
        Journal::open(Arc::new(disk.clone()), "votes", |number, bytes| records.push((number, bytes)))?;
    Ok((journal, records, found.damaged))
}

/// The numbers that are replayed, and whether damage is reported.
fn replay(disk: &MemoryDisk) -> (Vec<u64>, bool) {
    let (_, records, damaged) = try_open(disk).unwrap();
    assert!(records.iter().all(|(number, bytes)| *bytes == parts(*number).concat()));
    (records.into_iter().map(|(number, _)| number).collect(), damaged)
}

fn parts(number: u64) -> Vec<Bytes> {
    vec![format!("record {number}.").into(), Bytes::new(), vec![7; number as usize % 5 * 30].into()]
}

/// A journal of `count` records, each a group of its own, in several files.
fn filled(seed: u64, count: u64) -> (MemoryDisk, Journal) {
    let disk = MemoryDisk::new(seed);
    disk.set_file_limit(1000);
    let mut journal = try_open(&disk).unwrap().0;
    (0..count).for_each(|number| journal.write(&[parts(number)], 0).unwrap());
    (disk, journal)
}

#[test]
fn crashes_and_failing_disks_lose_no_acknowledged_record_and_are_never_called_damage() {
    let (mut kept, mut dropped) = (0, 0);
    for seed in 0..1000 {
        let (disk, mut rng) = (MemoryDisk::new(seed), ChaCha8Rng::seed_from_u64(seed));
        disk.set_file_limit(rng.random_range(100..3000));
        // The states, as (next number, records), that an opening may find. The first is the acknowledged one.
        let mut allowed = vec![(0, Vec::new())];
        for _ in 0..20 {
            restart(&disk, &mut rng);
            arm(&disk, &mut rng);
            let Ok((mut journal, records, damaged)) = try_open(&disk) else { continue };
            assert!(!damaged, "seed {seed}");
            let mut state = (journal.next(), records);
            assert!(allowed.contains(&state), "seed {seed}");
            if allowed.len() > 1 {
                *(if state == allowed[0] { &mut dropped } else { &mut kept }) += 1;
            }
            // An opening that could not write has not cut the failed call yet, so that may still turn up.
            if state != allowed[0] {
                allowed = vec![state.clone()];
            }
            for _ in 0..rng.random_range(0..5) {
                arm(&disk, &mut rng);
                let new: Vec<_> = (0..rng.random_range(1..4)).map(|_| parts(rng.random_range(0..1000))).collect();
                state.1.extend((state.0..).zip(new.iter().map(|parts| Bytes::from(parts.concat()))));
                state.0 += new.len() as u64;
                let keep_from = state.0.saturating_sub(rng.random_range(0..20));
                state.1.retain(|(number, _)| *number >= keep_from);
                if journal.write(&new, keep_from).is_err() {
                    allowed.push(state);
                    break;
                }
                allowed = vec![state.clone()];
            }
        }
    }
    assert!(kept > 100 && dropped > 100, "failed calls: {kept} kept, {dropped} dropped");
}

#[test]
fn a_flipped_bit_costs_one_record_at_most_and_is_reported_if_it_does() {
    let mut losses = 0;
    for seed in 0..1000 {
        let (disk, _) = filled(seed, 10);
        disk.rot("votes").unwrap();
        let (numbers, damaged) = replay(&disk);
        assert_eq!(numbers.len(), if damaged { 9 } else { 10 }, "seed {seed}");
        assert_eq!(try_open(&disk).unwrap().0.next(), 10);
        losses += u32::from(damaged);
    }
    assert!(losses > 100);
}

#[test]
fn damage_to_the_newest_record_is_reported_until_it_is_cut() {
    let (disk, _) = filled(0, 3);
    spoil(&disk, "record 2.");
    assert_eq!(replay(&disk), (vec![0, 1], true));
    try_open(&disk).unwrap().0.write(&[parts(3)], 0).unwrap();
    assert_eq!(replay(&disk), (vec![0, 1, 3], true));
    try_open(&disk).unwrap().0.write(&[], 3).unwrap();
    assert_eq!(replay(&disk), (vec![3], false));
}

#[test]
fn a_missing_or_blank_file_is_reported_and_no_number_is_used_twice() {
    for (victim, blank) in (0..3).flat_map(|victim| [(victim, false), (victim, true)]) {
        let (disk, _) = filled(0, 15);
        assert_eq!(disk.files().len(), 3);
        let name = &disk.files()[victim].0;
        if blank {
            disk.edit(name, |bytes| bytes.fill(0))
        } else {
            disk.remove(name).unwrap()
        }
        for _ in 0..2 {
            let (numbers, damaged) = replay(&disk);
            assert!(damaged && numbers.len() == 10, "{numbers:?}");
            assert!(try_open(&disk).unwrap().0.next() >= 15);
        }
    }
}

#[test]
fn a_payload_never_passes_for_a_frame() {
    let (disk, mut journal) = filled(0, 2);
    let (name, _) = disk.files().remove(0);
    let (mut own_frames, mut start) = (Vec::new(), 0);
    disk.edit(&name, |bytes| own_frames = bytes.clone());
    journal.write(&[vec!["forged".into(), own_frames.into()], parts(3)], 0).unwrap();
    disk.edit(&name, |bytes| start = super::find(bytes, "forged").unwrap());
    // Without its header, the reader must search through the payload.
    disk.create(&name).unwrap().write_at(start as u64 - 20, &mut [IoSlice::new(&[0xff; 20])]).unwrap();
    assert_eq!(replay(&disk), (vec![0, 1, 3], true));
}

#[test]
fn cut_files_are_deleted() {
    let (disk, mut journal) = filled(0, 40);
    journal.write(&[parts(40)], 40).unwrap();
    assert_eq!(disk.files().len(), 1);
    disk.crash();
    assert_eq!(replay(&disk), (vec![40], false));
}

#[test]
fn a_write_is_one_sync() {
    let (disk, mut journal) = filled(0, 1);
    let before = disk.usage().syncs;
    journal.write(&[parts(1), parts(2)], 1).unwrap();
    assert_eq!(disk.usage().syncs, before + 1);
}

#[test]
fn zeros_are_written_ahead_of_many_small_groups_but_not_between_large_ones() {
    let disk = MemoryDisk::new(0);
    let mut journal = try_open(&disk).unwrap().0;
    let mut growth = |length: usize| {
        let before = disk.used();
        journal.write(&[vec![vec![7; length].into()]], 0).unwrap();
        disk.used() - before
    };
    for _ in 0..5 {
        growth(500_000);
        let grown = growth(5000);
        assert!(grown < 10_000, "a small group took {grown} bytes");
    }
    let lengthening = (0..200).filter(|_| growth(5000) > 0).count();
    assert!(lengthening < 50, "{lengthening} of the syncs had a new length to write");
}
