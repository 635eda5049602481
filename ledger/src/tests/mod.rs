//! Tests of the crate's promises, through its public face.

mod backup;
mod catalog;
mod format;
mod journal;
mod ledger;
mod prune;
mod reclaim;
mod stock;

use std::sync::Arc;

use bytes::Bytes;
use fabric_protos::Digest;
use fabric_protos::block::{data_hash, header_hash};
use fabric_protos::common::{BlockHeader, BlockMetadata};
use rand::Rng;
use rand_chacha::ChaCha8Rng;

use crate::{CatalogKind, Ledger, MemoryDisk, Reader, Sealed};

/// Blocks and their bodies. Every fifth is a config block.
pub struct Chain {
    blocks: Vec<Sealed>,
    bodies: Vec<(Digest, Vec<Bytes>)>,
}

impl Chain {
    pub fn new(length: usize) -> Chain {
        let mut chain = Chain { blocks: Vec::new(), bodies: Vec::new() };
        for number in 0..length as u64 {
            let entries =
                vec![Bytes::from(format!("body {number}.")), vec![number as u8; number as usize % 7 * 40].into()];
            let hash = data_hash(&entries);
            let previous_hash =
                chain.blocks.last().map(|block| header_hash(&block.header).to_vec()).unwrap_or_default();
            chain.blocks.push(Sealed {
                header: BlockHeader { number, previous_hash: previous_hash.into(), data_hash: hash.to_vec().into() },
                metadata: BlockMetadata { metadata: vec![format!("seal {number}.").into(), Bytes::new()] },
                ids: vec![[number as u8; 32]; 1 + number as usize % 3],
                is_config: number % 5 == 0,
                extra: "extra".into(),
            });
            chain.bodies.push((hash, entries));
        }
        chain
    }

    /// Writes blocks with their bodies, `step` at a time.
    pub fn write(&self, ledger: &mut Ledger, numbers: std::ops::Range<usize>, step: usize) {
        for (bodies, blocks) in self.bodies[numbers.clone()].chunks(step).zip(self.blocks[numbers].chunks(step)) {
            ledger.write(bodies, blocks).unwrap();
        }
    }

    /// The ids of the blocks below this height.
    fn ids(&self, height: u64) -> Vec<Digest> {
        self.blocks[..height as usize].iter().flat_map(|block| block.ids.clone()).collect()
    }

    /// As `new`, with a config block only now and then.
    fn sparse(length: usize) -> Chain {
        let mut chain = Chain::new(length);
        chain.blocks.iter_mut().for_each(|block| block.is_config = block.header.number % 500 == 0);
        chain
    }

    /// Checks that all a reader shows is right and consistent, and tells which blocks lack their body.
    fn check(&self, reader: &Reader) -> Vec<u64> {
        let (floor, height) = (reader.floor(), reader.height());
        let mut missing = Vec::new();
        for (number, (block, (hash, entries))) in (0..height).zip(self.blocks.iter().zip(&self.bodies)) {
            if number < floor && !block.is_config {
                assert_eq!(reader.head(number).unwrap(), None);
                continue;
            }
            assert_eq!(reader.sealed(number).unwrap().as_ref(), Some(block));
            assert_eq!(reader.head(number).unwrap(), Some(Sealed { ids: Vec::new(), ..block.clone() }));
            match reader.body(hash).unwrap() {
                Some(body) => assert_eq!(&body.entries(), entries),
                None => missing.push((number, *hash)),
            }
        }
        assert_eq!(reader.sealed(height).unwrap(), None);
        let configs = (0..height).filter(|&number| self.blocks[number as usize].is_config);
        assert_eq!(reader.config_blocks().unwrap(), configs.collect::<Vec<_>>());
        assert_eq!(reader.missing(0, usize::MAX).unwrap(), missing);
        missing.into_iter().map(|(number, _)| number).collect()
    }
}

fn open_ledger(disk: &MemoryDisk) -> Ledger {
    Ledger::open(Arc::new(disk.clone()), CatalogKind::Memory).unwrap()
}

fn find(bytes: &[u8], text: &str) -> Option<usize> {
    bytes.windows(text.len()).position(|window| window == text.as_bytes())
}

/// Flips a bit wherever a file holds `text`.
fn spoil(disk: &MemoryDisk, text: &str) {
    for (name, _) in disk.files() {
        disk.edit(&name, |bytes| find(bytes, text).into_iter().for_each(|at| bytes[at] ^= 1));
    }
}

/// Perhaps sets the disk up to fail soon.
fn arm(disk: &MemoryDisk, rng: &mut ChaCha8Rng) {
    match rng.random_range(0..10) {
        0 | 1 => disk.fail_after(rng.random_range(0..14)),
        2 => disk.fail_syncs(rng.random_range(1..4)),
        3 => disk.set_capacity(Some(disk.used() + rng.random_range(0..600))),
        _ => {}
    }
}

/// Ends the process or the power, and mends the disk.
fn restart(disk: &MemoryDisk, rng: &mut ChaCha8Rng) {
    if rng.random() {
        disk.crash()
    } else {
        disk.kill()
    }
    disk.fail_syncs(0);
    disk.set_capacity(None);
}
