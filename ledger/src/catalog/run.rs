//! A sorted file of entries that never changes, and costs next to nothing to open.
//!
//! It holds pages of entries, the list of those pages, a summary, and the summary's place. Each has a checksum.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use bytes::{Buf, BufMut, Bytes};
use prost::Message;

use super::database::Fallible;

const PAGE_BYTES: usize = 8 << 10;
/// With these, one lookup in 1,700 of a hash that is not here reads a page.
const FILTER_BYTES_PER_HASH: usize = 2;
const FILTER_PROBES: usize = 8;
const EXTENT_BYTES: u64 = 16;

pub type Entries = Vec<(Bytes, Bytes)>;

#[derive(Clone, Copy, Message)]
struct Extent {
    #[prost(uint64, tag = "1")]
    offset: u64,
    #[prost(uint32, tag = "2")]
    length: u32,
    #[prost(fixed32, tag = "3")]
    checksum: u32,
}

#[derive(Message)]
struct Page {
    #[prost(bytes = "bytes", repeated, tag = "1")]
    keys: Vec<Bytes>,
    #[prost(bytes = "bytes", repeated, tag = "2")]
    values: Vec<Bytes>,
}

#[derive(Message)]
struct Pages {
    #[prost(bytes = "bytes", repeated, tag = "1")]
    last_keys: Vec<Bytes>,
    #[prost(message, repeated, tag = "2")]
    extents: Vec<Extent>,
}

/// The first and the last of the keys that begin with one byte.
#[derive(Message)]
struct Span {
    #[prost(bytes = "vec", tag = "1")]
    first: Vec<u8>,
    #[prost(bytes = "vec", tag = "2")]
    last: Vec<u8>,
}

#[derive(Message)]
struct Summary {
    #[prost(message, required, tag = "1")]
    pages: Extent,
    #[prost(message, repeated, tag = "2")]
    spans: Vec<Span>,
    /// A Bloom filter of the keys that hold a hash, which spans cannot tell apart.
    #[prost(bytes = "vec", tag = "3")]
    filter: Vec<u8>,
}

pub struct Run {
    pub path: PathBuf,
    summary: Summary,
}

/// A run that is being read.
pub struct OpenRun {
    file: File,
    pages: Pages,
}

impl Run {
    pub fn load(path: PathBuf) -> Fallible<Run> {
        let file = File::open(&path)?;
        let mut end = [0; EXTENT_BYTES as usize];
        file.read_exact_at(&mut end, file.metadata()?.len().saturating_sub(EXTENT_BYTES))?;
        let mut end = &end[..];
        let summary = read(&file, Extent { offset: end.get_u64(), length: end.get_u32(), checksum: end.get_u32() })?;
        Ok(Run { path, summary })
    }

    pub fn may_hold(&self, key: &[u8]) -> bool {
        let Summary { spans, filter, .. } = &self.summary;
        let is_set = |bit: usize| filter[bit / 8] & (1 << (bit % 8)) != 0;
        hash_in(key).is_none_or(|hash| !filter.is_empty() && bits(hash, filter.len()).all(is_set))
            && spans.iter().any(|span| (&span.first[..]..=&span.last[..]).contains(&key))
    }

    pub fn overlaps(&self, from: &[u8], to: &[u8]) -> bool {
        self.summary.spans.iter().any(|span| &span.first[..] < to && from <= &span.last[..])
    }

    pub fn open(&self) -> Fallible<OpenRun> {
        let file = File::open(&self.path)?;
        Ok(OpenRun { pages: read(&file, self.summary.pages)?, file })
    }
}

impl OpenRun {
    /// The entries from key `from` on, a page at a time.
    pub fn pages_from<'a>(&'a self, from: &'a [u8]) -> impl Iterator<Item = Fallible<Entries>> + 'a {
        let first = self.pages.last_keys.partition_point(|last| &last[..] < from);
        self.pages.extents.iter().skip(first).map(move |&extent| {
            let Page { keys, values } = read(&self.file, extent)?;
            Ok(keys.into_iter().zip(values).filter(|(key, _)| &key[..] >= from).collect())
        })
    }

    pub fn get(&self, key: &[u8]) -> Fallible<Option<Bytes>> {
        let first = self.pages_from(key).next().transpose()?.and_then(|entries| entries.into_iter().next());
        Ok(first.filter(|(found, _)| found == key).map(|(_, value)| value))
    }
}

/// Takes entries in the order of their keys.
pub struct Builder {
    path: PathBuf,
    file: BufWriter<File>,
    offset: u64,
    page: Page,
    page_bytes: usize,
    pages: Pages,
    spans: Vec<Span>,
    hashes: Vec<u64>,
}

impl Builder {
    pub fn create(path: &Path) -> Fallible<Builder> {
        let (page, page_bytes, pages, spans, hashes) = Default::default();
        let file = BufWriter::new(File::create(path)?);
        Ok(Builder { path: path.to_owned(), file, offset: 0, page, page_bytes, pages, spans, hashes })
    }

    pub fn add(&mut self, key: &[u8], value: Bytes) -> Fallible<()> {
        match self.spans.last_mut().filter(|span| span.first.first() == key.first()) {
            Some(span) => span.last = key.to_vec(),
            None => self.spans.push(Span { first: key.to_vec(), last: key.to_vec() }),
        }
        self.hashes.extend(hash_in(key));
        self.page_bytes += key.len() + value.len();
        self.page.keys.push(Bytes::copy_from_slice(key));
        self.page.values.push(value);
        if self.page_bytes >= PAGE_BYTES { self.end_page() } else { Ok(()) }
    }

    /// Syncs the file, though not its folder.
    pub fn finish(mut self) -> Fallible<Run> {
        self.end_page()?;
        let mut filter = vec![0; self.hashes.len() * FILTER_BYTES_PER_HASH];
        for &hash in &self.hashes {
            bits(hash, filter.len()).for_each(|bit| filter[bit / 8] |= 1 << (bit % 8));
        }
        let pages = self.write(self.pages.encode_to_vec())?;
        let summary = Summary { pages, spans: std::mem::take(&mut self.spans), filter };
        let (Extent { offset, length, checksum }, mut end) = (self.write(summary.encode_to_vec())?, Vec::new());
        end.put_u64(offset);
        end.put_u32(length);
        end.put_u32(checksum);
        self.write(end)?;
        self.file.into_inner()?.sync_all()?;
        Ok(Run { path: self.path, summary })
    }

    fn end_page(&mut self) -> Fallible<()> {
        let page = std::mem::take(&mut self.page);
        if let Some(last) = page.keys.last() {
            let extent = self.write(page.encode_to_vec())?;
            self.pages.last_keys.push(last.clone());
            self.pages.extents.push(extent);
        }
        self.page_bytes = 0;
        Ok(())
    }

    fn write(&mut self, bytes: Vec<u8>) -> Fallible<Extent> {
        let extent = Extent { offset: self.offset, length: bytes.len().try_into()?, checksum: crc32fast::hash(&bytes) };
        self.file.write_all(&bytes)?;
        self.offset += bytes.len() as u64;
        Ok(extent)
    }
}

fn read<T: Message + Default>(file: &File, extent: Extent) -> Fallible<T> {
    if extent.length == 0 || extent.offset.saturating_add(extent.length.into()) > file.metadata()?.len() {
        return Err("a run is cut short".into());
    }
    let mut bytes = vec![0; extent.length as usize];
    file.read_exact_at(&mut bytes, extent.offset)?;
    if crc32fast::hash(&bytes) != extent.checksum {
        return Err("a run fails its checksum".into());
    }
    Ok(T::decode(Bytes::from(bytes))?)
}

/// The end of a key that is long enough to hold a digest, and so is as good as random.
fn hash_in(key: &[u8]) -> Option<u64> {
    key.last_chunk().copied().map(u64::from_be_bytes).filter(|_| key.len() > size_of::<fabric_protos::Digest>())
}

fn bits(hash: u64, filter_bytes: usize) -> impl Iterator<Item = usize> {
    let (start, step) = (hash >> 32, hash & u64::from(u32::MAX));
    (0..FILTER_PROBES as u64).map(move |probe| ((start + probe * step) % (8 * filter_bytes as u64)) as usize)
}
