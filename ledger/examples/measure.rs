//! Measures storage alone, on Linux, for the figures in `docs/storage.md`.

use std::error::Error;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use bytes::Bytes;
use fabric_protos::block::header_hash;
use fabric_protos::common::{BlockHeader, BlockMetadata};
use fabric_protos::sha256;
use ledger::{CatalogKind, Directory, Journal, Ledger, Sealed};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

type Fallible<T = ()> = Result<T, Box<dyn Error>>;

const USAGE: &str = "usage: measure DIR (fill CHANNELS BLOCKS TRANSACTIONS_PER_BLOCK | open CHANNELS | journal)";

fn main() -> Fallible {
    let arguments: Vec<String> = env::args().skip(1).collect();
    let [folder, command, numbers @ ..] = &arguments[..] else { return Err(USAGE.into()) };
    let numbers = numbers.iter().map(|number| number.parse()).collect::<Result<Vec<u64>, _>>()?;
    let (folder, start) = (Path::new(folder), Instant::now());
    match (command.as_str(), &numbers[..]) {
        ("fill", &[channels, blocks, size]) => {
            (0..channels).try_for_each(|channel| fill(open(folder, channel)?, blocks, size as usize))?;
            report("filled", start)
        }
        ("open", &[channels]) => {
            let ledgers = (0..channels).map(|channel| open(folder, channel).inspect(Ledger::rest));
            let ledgers = ledgers.collect::<Fallible<Vec<_>>>()?;
            report("opened", start)?;
            for ledger in &ledgers {
                let reader = ledger.reader();
                (0..reader.height()).try_for_each(|number| reader.sealed(number).map(drop))?;
                ledger.rest();
            }
            report("read all ids", start)?;
            thread::sleep(Duration::from_secs(40));
            report("idled", start)
        }
        ("journal", []) => {
            let (mut journal, _) = Journal::open(Arc::new(Directory::open(folder)?), "votes", |_, _| {})?;
            (0..2000).try_for_each(|number| journal.write(&[vec![vec![1; 300].into()]], number))?;
            report("wrote 2,000 groups", start)
        }
        _ => Err(USAGE.into()),
    }
}

fn open(folder: &Path, channel: u64) -> Fallible<Ledger> {
    let path = folder.join(channel.to_string());
    Ok(Ledger::open(Arc::new(Directory::open(&path)?), CatalogKind::Sled(path.join("catalog")))?)
}

/// Appends blocks of 3,500-byte transactions, in writes of at least 100 transactions.
fn fill(mut ledger: Ledger, count: u64, size: usize) -> Fallible {
    let (entries, seal) = (vec![Bytes::from(vec![7; 3500]); size], Bytes::from(vec![9; 400]));
    let (mut bodies, mut blocks, mut previous_hash) = (Vec::new(), Vec::new(), Bytes::new());
    for number in 0..count {
        let hash = sha256(&number.to_be_bytes());
        let header = BlockHeader { number, previous_hash, data_hash: hash.to_vec().into() };
        previous_hash = header_hash(&header).to_vec().into();
        let metadata = BlockMetadata { metadata: vec![seal.clone()] };
        bodies.push((hash, entries.clone()));
        blocks.push(Sealed { header, metadata, ids: vec![hash; size], ..Sealed::default() });
        if blocks.len() * size >= 100 || number + 1 == count {
            ledger.write(&bodies, &blocks)?;
            (bodies, blocks) = Default::default();
        }
    }
    Ok(())
}

fn report(what: &str, start: Instant) -> Fallible {
    let status = fs::read_to_string("/proc/self/status")?;
    let field = |name| status.lines().find_map(|line| line.strip_prefix(name)).unwrap_or_default().trim();
    let stat = fs::read_to_string("/proc/self/stat")?;
    let ticks: u64 = stat.split(' ').skip(13).take(2).filter_map(|ticks| ticks.parse::<u64>().ok()).sum();
    let (elapsed, files) = (start.elapsed(), fs::read_dir("/proc/self/fd")?.count());
    let (memory, peak, threads) = (field("VmRSS:"), field("VmHWM:"), field("Threads:"));
    println!(
        "{what}: {elapsed:.2?}, CPU {} ms, memory {memory}, peak {peak}, {threads} threads, {files} files",
        ticks * 10
    );
    Ok(())
}
