//! Writing past the page cache. Filling fresh pages costs about as much CPU as all the rest of a large write.
//!
//! Only whole pages can be written so. The bytes before the first and after the last go through the cache, so one call
//! gives no page both kinds of write. A sync is needed afterwards, as after any write.

use std::fs::File;
use std::io::{self, IoSlice};
use std::os::unix::fs::FileExt;

use parking_lot::Mutex;
use rustix::fs::{OFlags, fcntl_getfl, fcntl_setfl};

/// A page, and the largest usual sector.
const ALIGNMENT: usize = 4096;
/// The parts are gathered in a buffer of this size.
const PIECE_BYTES: usize = 1 << 20;
/// A busy channel has two writes under way.
const SPARE_BUFFERS: usize = 2;

/// A new buffer would often be fresh pages too.
static SPARE: Mutex<Vec<Vec<u8>>> = Mutex::new(Vec::new());

/// Fails with [`io::ErrorKind::InvalidInput`] where it cannot be done, perhaps after writing some of the bytes.
pub fn write(file: &File, mut offset: u64, parts: &[IoSlice<'_>]) -> io::Result<()> {
    if rustix::param::page_size() != ALIGNMENT {
        return Err(io::ErrorKind::InvalidInput.into());
    }
    let mut left: usize = parts.iter().map(|part| part.len()).sum();
    let mut buffer = SPARE.lock().pop().unwrap_or_else(|| Vec::with_capacity(PIECE_BYTES + ALIGNMENT));
    let start = buffer.as_ptr().addr().wrapping_neg() % ALIGNMENT;
    let (mut parts, mut part) = (parts.iter(), &[][..]);
    while left > 0 {
        let to_boundary = (offset.wrapping_neg() % ALIGNMENT as u64) as usize;
        let is_direct = to_boundary == 0 && left >= ALIGNMENT;
        let length = match to_boundary {
            _ if is_direct => (left - left % ALIGNMENT).min(PIECE_BYTES),
            0 => left,
            _ => to_boundary.min(left),
        };
        buffer.resize(start, 0);
        while buffer.len() < start + length {
            if part.is_empty() {
                part = parts.next().ok_or(io::ErrorKind::UnexpectedEof)?;
            }
            let (taken, rest) = part.split_at(part.len().min(start + length - buffer.len()));
            buffer.extend_from_slice(taken);
            part = rest;
        }
        if is_direct {
            write_pages(file, offset, &buffer[start..])
        } else {
            file.write_all_at(&buffer[start..], offset)
        }?;
        (offset, left) = (offset + length as u64, left - length);
    }
    let mut spare = SPARE.lock();
    if spare.len() < SPARE_BUFFERS {
        spare.push(buffer);
    }
    Ok(())
}

fn write_pages(file: &File, offset: u64, pages: &[u8]) -> io::Result<()> {
    let usual = fcntl_getfl(file)?;
    fcntl_setfl(file, usual | OFlags::DIRECT)?;
    let written = file.write_all_at(pages, offset);
    fcntl_setfl(file, usual)?;
    written
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng};
    use rand_chacha::ChaCha8Rng;

    use super::*;
    use crate::{Directory, Disk};

    #[test]
    fn a_file_reads_as_written_whatever_the_alignment_and_whatever_was_cached() {
        let (folder, mut random) = (tempfile::tempdir().unwrap(), ChaCha8Rng::seed_from_u64(1));
        let disk = Directory::open(folder.path()).unwrap();
        let (writer, reader, mut expected) = (disk.create("log").unwrap(), disk.open("log").unwrap(), Vec::new());
        for length in [ALIGNMENT, 1, 0, ALIGNMENT - 1, 10 * ALIGNMENT + 7, 5, 2 * PIECE_BYTES + 9999, 3 * ALIGNMENT] {
            let (offset, mut bytes) = (expected.len() as u64, vec![0; length]);
            random.fill(&mut bytes[..]);
            // A log's padding, which a reader has brought into the cache.
            writer.write_at(offset, &mut [IoSlice::new(&[0; 3 * ALIGNMENT])]).unwrap();
            reader.read_at(offset, &mut [0; 3 * ALIGNMENT]).unwrap();
            let mut parts: Vec<_> = bytes.chunks(3500).flat_map(|part| [part, &[]]).map(IoSlice::new).collect();
            writer.write_uncached(offset, &mut parts).unwrap();
            expected.extend(bytes);
            let mut found = vec![0; expected.len()];
            reader.read_at(0, &mut found).unwrap();
            assert!(found == expected, "after {length} bytes at {offset}");
        }
    }
}
