//! Format version 1 is released: every later release must open these bytes. Never make the fixture anew.

use std::io::IoSlice;
use std::sync::Arc;

use super::{Chain, open_ledger};
use crate::{CatalogKind, Disk, Error, Journal, Ledger, MemoryDisk};

/// A file on each line: its name, then its bytes in hex.
const VERSION_1: &str = include_str!("version-1.hex");

fn put(disk: &MemoryDisk, name: &str, bytes: &[u8]) {
    disk.create(name).unwrap().write_at(0, &mut [IoSlice::new(bytes)]).unwrap();
}

fn fixture() -> MemoryDisk {
    let disk = MemoryDisk::new(1);
    for (name, bytes) in VERSION_1.lines().map(|line| line.split_once(' ').unwrap()) {
        put(&disk, name, &hex::decode(bytes).unwrap());
    }
    disk
}

fn dump(disk: &MemoryDisk) -> String {
    let mut text = String::new();
    for (name, _) in disk.files() {
        disk.edit(&name, |bytes| text += &format!("{name} {}\n", hex::encode(bytes)));
    }
    text
}

#[test]
fn version_1_opens() {
    let disk = fixture();
    let reader = open_ledger(&disk).reader();
    assert_eq!((reader.height(), Chain::new(3).check(&reader)), (3, vec![2]));
    let mut records = Vec::new();
    let (journal, found) =
        Journal::open(Arc::new(disk), "votes", |number, bytes| records.push((number, bytes))).unwrap();
    assert_eq!((records, journal.next(), found.damaged), (vec![(1, "one".into()), (2, "two".into())], 3, false));
}

#[test]
fn version_1_is_what_is_written() {
    let (chain, disk) = (Chain::new(3), MemoryDisk::new(0));
    disk.set_file_limit(500);
    let mut ledger = open_ledger(&disk);
    chain.write(&mut ledger, 0..2, 2);
    ledger.write(&[], &chain.blocks[2..]).unwrap();
    let (mut journal, _) = Journal::open(Arc::new(disk.clone()), "votes", |_, _| {}).unwrap();
    journal.write(&[vec!["zero".into()], vec!["o".into(), "ne".into()]], 0).unwrap();
    journal.write(&[vec!["two".into()]], 1).unwrap();
    let unpadded = |text: &str| text.lines().map(|file| file.trim_end_matches('0').to_owned()).collect::<Vec<_>>();
    assert_eq!(unpadded(&dump(&disk)), unpadded(VERSION_1));
}

#[test]
fn an_unknown_version_is_an_error_and_nothing_is_touched() {
    let (in_name, in_header) = (fixture(), fixture());
    put(&in_name, "segment-of-another-shape.v2", b"who knows");
    let mut header = b"MIR-LOG\n\0\0\0\x02".to_vec();
    header.extend(crc32fast::hash(&header).to_be_bytes());
    put(&in_header, &in_header.files()[1].0, &header);
    for disk in [in_name, in_header] {
        let before = dump(&disk);
        let opened = Ledger::open(Arc::new(disk.clone()), CatalogKind::Memory);
        assert!(matches!(opened, Err(Error::Version { version: 2, .. })));
        assert_eq!(dump(&disk), before);
    }
}
