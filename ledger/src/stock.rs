//! The block files of Fabric's own orderer and peer. Those that are there are only ever read.
//!
//! Those files have no checksums: whoever imports the blocks must verify their hashes.

use std::collections::VecDeque;
use std::fs;
use std::io::{self, BufWriter, ErrorKind, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use bytes::Bytes;
use fabric_protos::Digest;
use fabric_protos::common::{Block, BlockData, BlockHeader, BlockMetadata};
use prost::Message;
use prost::encoding::{decode_varint, encode_varint};

use crate::{Damage, Error};

const MAX_VARINT: u64 = 10;
/// Protobuf's own limit on a block.
const MAX_RECORD: u64 = i32::MAX as u64;
/// Far above any real block's count of envelopes. It bounds the memory that a run of empty ones can take.
const MAX_ENTRIES: u64 = 1 << 22;
/// Fabric's own.
const FILE_BYTES: u64 = 64 << 20;
/// Holds at least the signatures of the last block.
const FINGERPRINTED_BYTES: u64 = 64 << 10;

/// The channels that have a folder of block files, in order of name.
pub fn channels(location: &Path) -> Result<Vec<String>, Error> {
    let chains = location.join("chains");
    Ok(names(&chains)?.into_iter().filter(|name| chains.join(name).is_dir()).collect())
}

/// The channels whose join was begun and not finished. See [`join_block`].
pub fn pending_joins(location: &Path) -> Result<Vec<String>, Error> {
    pending(location, "join")
}

/// The channels whose removal was begun and not finished: their blocks are not wanted.
pub fn pending_removals(location: &Path) -> Result<Vec<String>, Error> {
    pending(location, "remove")
}

/// The block that a pending join was given.
pub fn join_block(location: &Path, channel: &str) -> Result<Block, Error> {
    let path = location.join("pendingops/join").join(format!("{channel}.join"));
    let bytes = fs::read(&path).map_err(Error::io("read", &path))?;
    Block::decode(Bytes::from(bytes)).map_err(|_| Error::Damaged(Damage { path, offset: 0, what: "it holds no block" }))
}

fn pending(location: &Path, operation: &str) -> Result<Vec<String>, Error> {
    let names = names(&location.join("pendingops").join(operation))?;
    Ok(names.iter().filter_map(|name| name.strip_suffix(operation)?.strip_suffix('.')).map(str::to_owned).collect())
}

/// The sorted names in a folder, which need not exist.
fn names(folder: &Path) -> Result<Vec<String>, Error> {
    let entries = match fs::read_dir(folder).and_then(Iterator::collect::<io::Result<Vec<_>>>) {
        Err(error) if error.kind() == ErrorKind::NotFound => Vec::new(),
        result => result.map_err(Error::io("list", folder))?,
    };
    let mut names: Vec<_> = entries.iter().filter_map(|entry| entry.file_name().into_string().ok()).collect();
    names.sort();
    Ok(names)
}

/// A channel's blocks, in order. A partial record at the very end is ignored, and an error ends the stream.
pub struct Blocks {
    /// The files that are not finished, with their lengths.
    files: VecDeque<(PathBuf, u64)>,
    open: Option<fs::File>,
    offset: u64,
    number: u64,
    from: u64,
    total: u64,
}

impl Blocks {
    /// Starts at block `from`; of earlier blocks only the lengths and numbers are read.
    pub fn open(location: &Path, channel: &str, from: u64) -> Result<Blocks, Error> {
        Self::in_folder(&location.join("chains").join(channel), from)
    }

    /// The same for a folder of block files, wherever it is.
    pub fn in_folder(folder: &Path, from: u64) -> Result<Blocks, Error> {
        let sequence = |name: &str| name.strip_prefix("blockfile_")?.parse::<u64>().ok();
        let mut numbered: Vec<_> =
            names(folder)?.into_iter().filter_map(|name| Some((sequence(&name)?, name))).collect();
        numbered.sort();
        let mut files = VecDeque::new();
        for (_, name) in numbered {
            let path = folder.join(name);
            let length = fs::metadata(&path).map_err(Error::io("read", &path))?.len();
            files.push_back((path, length));
        }
        let total = files.iter().map(|(_, length)| length).sum();
        Ok(Blocks { files, open: None, offset: 0, number: 0, from, total })
    }

    /// The length of all the channel's files.
    pub fn total_bytes(&self) -> u64 {
        self.total
    }

    /// Changes if the files grow or end in another block, and takes one read.
    pub fn fingerprint(&self) -> Result<Digest, Error> {
        let mut end = Vec::new();
        if let Some((path, length)) = self.files.iter().rfind(|(_, length)| *length > 0) {
            end.resize(FINGERPRINTED_BYTES.min(*length) as usize, 0);
            let offset = length - end.len() as u64;
            fs::File::open(path)
                .and_then(|file| file.read_exact_at(&mut end, offset))
                .map_err(Error::io("read", path))?;
        }
        Ok(fabric_protos::sha256_of_parts([&self.total.to_be_bytes()[..], &end]))
    }

    /// The number of the first block in the files, if they begin with one.
    pub fn first_number(&self) -> Result<Option<u64>, Error> {
        let Some((path, length)) = self.files.iter().find(|(_, length)| *length > 0) else { return Ok(None) };
        let mut start = vec![0; (2 * MAX_VARINT).min(*length) as usize];
        fs::File::open(path).and_then(|file| file.read_exact_at(&mut start, 0)).map_err(Error::io("read", path))?;
        let mut start = &start[..];
        Ok(decode_varint(&mut start).and_then(|_| decode_varint(&mut start)).ok())
    }

    /// The number after that of the last block passed. At the stream's end, it is the height of the files.
    pub fn next_number(&self) -> u64 {
        self.number
    }

    /// How much of [`Blocks::total_bytes`] lies behind.
    pub fn done_bytes(&self) -> u64 {
        self.total - self.files.iter().map(|(_, length)| length).sum::<u64>() + self.offset
    }

    fn next_block(&mut self) -> Result<Option<Block>, Error> {
        while let Some((path, file_length)) = self.files.front() {
            let left = file_length - self.offset;
            if left == 0 {
                self.files.pop_front();
                (self.open, self.offset) = (None, 0);
                continue;
            }
            let file = match &mut self.open {
                Some(file) => file,
                closed => closed.insert(fs::File::open(path).map_err(Error::io("open", path))?),
            };
            let read = |offset, length: u64| {
                let mut bytes = vec![0; length as usize];
                file.read_exact_at(&mut bytes, offset).map(|()| Bytes::from(bytes)).map_err(Error::io("read", path))
            };
            let damaged = |what| Error::Damaged(Damage { path: path.clone(), offset: self.offset, what });
            let is_last = || self.files.iter().skip(1).all(|(_, length)| *length == 0);

            let peeked = left.min(2 * MAX_VARINT);
            let mut rest = read(self.offset, peeked)?;
            let length = match decode_varint(&mut rest) {
                Ok(length) if length <= MAX_RECORD => length,
                Err(_) if left < MAX_VARINT && is_last() => break,
                _ => return Err(damaged("a record's length is impossible")),
            };
            let prefix = peeked - rest.len() as u64;
            let start = self.offset + prefix;
            if length > left - prefix {
                // A whole block before the end of the file shows that the length is wrong, not that the file is short.
                if is_last() && parse(&mut read(start, left - prefix)?).is_none() {
                    break;
                }
                return Err(damaged("a record's length runs past the end of the file"));
            }
            match decode_varint(&mut rest) {
                Ok(number) if number == self.number => {}
                // A peer that joined from a snapshot has no earlier blocks.
                Ok(number) if self.number == 0 && number <= self.from => self.number = number,
                _ => return Err(damaged("a block is out of turn: this record is damaged, or a file is missing")),
            }
            let mut block = None;
            if self.number >= self.from {
                let mut record = read(start, length)?;
                let parsed = parse(&mut record).filter(|_| record.is_empty());
                block = Some(parsed.ok_or_else(|| damaged("a record holds no block"))?);
            }
            (self.offset, self.number) = (start + length, self.number + 1);
            if block.is_some() {
                return Ok(block);
            }
        }
        Ok(None)
    }
}

impl Iterator for Blocks {
    type Item = Result<Block, Error>;

    fn next(&mut self) -> Option<Self::Item> {
        let item = self.next_block().transpose();
        if !matches!(item, Some(Ok(_))) {
            (self.files, self.open, self.offset) = Default::default();
        }
        item
    }
}

/// Writes a channel's block files into a new folder. Fabric builds its index of them when it starts.
pub struct Writer {
    folder: PathBuf,
    files: u32,
    /// With its path and length.
    open: Option<(BufWriter<fs::File>, PathBuf, u64)>,
}

impl Writer {
    pub fn create(folder: &Path) -> Result<Writer, Error> {
        fs::create_dir(folder).map_err(Error::io("create", folder))?;
        Ok(Writer { folder: folder.to_owned(), files: 0, open: None })
    }

    pub fn add(&mut self, header: &BlockHeader, entries: &[Bytes], metadata: &BlockMetadata) -> Result<(), Error> {
        let (mut record, mut prefix) = (Vec::new(), Vec::new());
        encode_varint(header.number, &mut record);
        [&header.data_hash, &header.previous_hash].into_iter().for_each(|hash| put_field(hash, &mut record));
        for list in [entries, &metadata.metadata] {
            encode_varint(list.len() as u64, &mut record);
            list.iter().for_each(|item| put_field(item, &mut record));
        }
        encode_varint(record.len() as u64, &mut prefix);
        let added = (prefix.len() + record.len()) as u64;
        if self.open.as_ref().is_some_and(|(.., length)| length + added > FILE_BYTES) {
            self.close()?;
        }
        let (file, path, length) = match &mut self.open {
            Some(open) => open,
            closed => {
                let path = self.folder.join(format!("blockfile_{:06}", self.files));
                self.files += 1;
                closed.insert((BufWriter::new(fs::File::create(&path).map_err(Error::io("create", &path))?), path, 0))
            }
        };
        *length += added;
        file.write_all(&prefix).and_then(|()| file.write_all(&record)).map_err(Error::io("write", &*path))
    }

    /// Makes all of it durable.
    pub fn finish(mut self) -> Result<(), Error> {
        self.close()?;
        fs::File::open(&self.folder).and_then(|folder| folder.sync_all()).map_err(Error::io("sync", &self.folder))
    }

    fn close(&mut self) -> Result<(), Error> {
        let Some((mut file, path, _)) = self.open.take() else { return Ok(()) };
        file.flush().and_then(|()| file.get_ref().sync_all()).map_err(Error::io("write", path))
    }
}

fn put_field(field: &[u8], record: &mut Vec<u8>) {
    encode_varint(field.len() as u64, record);
    record.extend_from_slice(field);
}

fn parse(record: &mut Bytes) -> Option<Block> {
    let number = decode_varint(record).ok()?;
    let (data_hash, previous_hash) = (field(record)?, field(record)?);
    Some(Block {
        header: Some(BlockHeader { number, previous_hash, data_hash }),
        data: Some(BlockData { data: list(record)? }),
        metadata: Some(BlockMetadata { metadata: list(record)? }),
    })
}

fn field(record: &mut Bytes) -> Option<Bytes> {
    let length = decode_varint(record).ok().filter(|length| *length <= record.len() as u64)?;
    Some(record.split_to(length as usize))
}

fn list(record: &mut Bytes) -> Option<Vec<Bytes>> {
    let count = decode_varint(record).ok().filter(|count| *count <= MAX_ENTRIES.min(record.len() as u64))?;
    (0..count).map(|_| field(record)).collect()
}
