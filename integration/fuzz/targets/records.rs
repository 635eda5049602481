//! Whatever the disk holds, a node neither panics nor serves a body that it did not write.
#![no_main]

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use fabric_protos::block;
use fuzz::mutate;
use ledger::{Disk, Journal, MemoryDisk, Scan};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((&[which, file], rest)) = input.split_first_chunk() else { return };
    if which % 8 == 0 {
        return read_stock_file(rest);
    }
    let memory = MemoryDisk::new(0);
    memory.set_file_limit(4096);
    let disk: Arc<dyn Disk> = Arc::new(memory.clone());
    let bodies: Vec<_> =
        (0..6).map(|byte| vec![Bytes::from(vec![byte; 900])]).map(|it| (block::data_hash(&it), it)).collect();
    let (mut ledger, mut opened) = fuzz::open(&disk).unwrap();
    for body in bodies.chunks(2) {
        ledger.write(body, &[]).unwrap();
        opened.intake.write(&[body[0].1.clone()], 0).unwrap();
    }
    drop((ledger, opened));

    if which % 2 == 0 {
        let files = memory.files();
        memory.edit(&files[usize::from(file) % files.len()].0, |bytes| mutate(bytes, rest));
    } else {
        // Records with a good checksum and any content.
        let name = if file % 2 == 0 { "votes" } else { "intake" };
        let records: Vec<_> = rest.split(|&byte| byte == 0xfe).map(|it| vec![Bytes::copy_from_slice(it)]).collect();
        let era = [&[0, 0][..], &block::header_hash(fuzz::GENESIS.header.as_ref().unwrap())].concat();
        let (mut journal, _) = Journal::open(disk.clone(), name, |_, _| {}).unwrap();
        journal.write(&[&[vec![era.into()]], &records[..]].concat(), 0).unwrap();
    }

    drop(Scan::run(disk.clone(), |_, _| {}).map(|scan| scan.blocks().count()));
    let Some((ledger, mut opened)) = fuzz::open(&disk) else { return };
    for second in 0..4 {
        opened.chain.poll(Duration::from_secs(second));
    }
    for (hash, entries) in &bodies {
        if let Ok(Some(body)) = ledger.reader().body(hash) {
            assert_eq!(&body.entries(), entries);
        }
    }
});

fn read_stock_file(bytes: &[u8]) {
    let location = std::env::temp_dir().join(format!("mir-fuzz-{}", std::process::id()));
    std::fs::create_dir_all(location.join("chains/c")).unwrap();
    std::fs::write(location.join("chains/c/blockfile_000000"), bytes).unwrap();
    drop(ledger::stock::Blocks::open(&location, "c", 0).map(|blocks| blocks.map_while(Result::ok).count()));
}
