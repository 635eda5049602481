//! A disk in memory that does the worst that a real one may, as a function of its seed.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind, IoSlice};
use std::mem;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::{Disk, File};

/// Clones are the same disk: hand one to the code under test, and keep one to cause faults.
#[derive(Clone)]
pub struct MemoryDisk(Arc<Mutex<State>>);

/// What a disk has done since it was made.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    /// Of files and of the directory.
    pub syncs: u64,
    pub bytes_written: u64,
    pub bytes_read: u64,
}

struct State {
    rng: ChaCha8Rng,
    names: BTreeMap<String, u64>,
    durable_names: BTreeMap<String, u64>,
    inodes: BTreeMap<u64, Inode>,
    next_inode: u64,
    /// Counts restarts, so that a file opened before one is of no use after it.
    life: u64,
    operations_left: Option<u64>,
    failing_syncs: u64,
    capacity: Option<u64>,
    file_limit: Option<u64>,
    usage: Usage,
}

#[derive(Default)]
struct Inode {
    cached: Vec<u8>,
    durable: Vec<u8>,
    dirty: Vec<Range<usize>>,
    /// The shortest that the file has been cut to since its last sync.
    cut: Option<usize>,
}

impl MemoryDisk {
    pub fn new(seed: u64) -> MemoryDisk {
        MemoryDisk(Arc::new(Mutex::new(State {
            rng: ChaCha8Rng::seed_from_u64(seed),
            names: BTreeMap::new(),
            durable_names: BTreeMap::new(),
            inodes: BTreeMap::new(),
            next_inode: 0,
            life: 0,
            operations_left: None,
            failing_syncs: 0,
            capacity: None,
            file_limit: None,
            usage: Usage::default(),
        })))
    }

    /// Makes logs move on to a new file at this length, so that small tests have many files.
    pub fn set_file_limit(&self, bytes: u64) {
        self.0.lock().file_limit = Some(bytes);
    }

    /// Writes that would take all files together past `bytes` stop short and fail.
    pub fn set_capacity(&self, bytes: Option<u64>) {
        self.0.lock().capacity = bytes;
    }

    /// The next `count` syncs of a file fail. Their dirty data stays readable, but only some of it reaches the disk.
    pub fn fail_syncs(&self, count: u64) {
        self.0.lock().failing_syncs = count;
    }

    /// Lets `operations` more changes and syncs through and fails the rest, until [`Self::kill`] or [`Self::crash`].
    pub fn fail_after(&self, operations: u64) {
        self.0.lock().operations_left = Some(operations);
    }

    /// The process dies. What it left unsynced stays in the page cache, still unsynced.
    pub fn kill(&self) {
        let mut state = self.0.lock();
        state.life += 1;
        state.operations_left = None;
    }

    /// The power fails. Any part of each unsynced write, cut and directory entry is kept, lost or garbled.
    pub fn crash(&self) {
        self.kill();
        let state = &mut *self.0.lock();
        for (name, inode) in &state.names {
            if state.rng.random() {
                state.durable_names.insert(name.clone(), *inode);
            }
        }
        state.durable_names.retain(|name, _| state.names.contains_key(name) || state.rng.random());
        state.names = state.durable_names.clone();
        state.free_inodes();
        for inode in state.inodes.values_mut() {
            inode.write_back_some(&mut state.rng);
            inode.cached.clone_from(&inode.durable);
        }
    }

    /// Flips a random bit in the files whose names start with `prefix`, and tells the file and the offset.
    pub fn rot(&self, prefix: &str) -> Option<(String, u64)> {
        let files: Vec<_> = self.files().into_iter().filter(|(name, _)| name.starts_with(prefix)).collect();
        let total: u64 = files.iter().map(|(_, length)| length).sum();
        let (mut offset, bit) = {
            let rng = &mut self.0.lock().rng;
            (rng.random_range(0..total.max(1)), rng.random_range(0..8))
        };
        for (name, length) in files {
            if offset < length {
                self.edit(&name, |bytes| bytes[offset as usize] ^= 1u8 << bit);
                return Some((name, offset));
            }
            offset -= length;
        }
        None
    }

    /// Changes a file behind its user's back. Decay is slow, so the file's dirty data reaches the disk first.
    pub fn edit(&self, name: &str, change: impl FnOnce(&mut Vec<u8>)) {
        let state = &mut *self.0.lock();
        if let Some(inode) = state.names.get(name).and_then(|inode| state.inodes.get_mut(inode)) {
            change(&mut inode.cached);
            *inode = Inode { cached: inode.cached.clone(), durable: inode.cached.clone(), ..Inode::default() };
        }
    }

    /// Every file's name and length, in order of name.
    pub fn files(&self) -> Vec<(String, u64)> {
        let state = self.0.lock();
        state.names.iter().map(|(name, inode)| (name.clone(), state.inodes[inode].cached.len() as u64)).collect()
    }

    /// The length of all files together.
    pub fn used(&self) -> u64 {
        self.0.lock().used()
    }

    pub fn usage(&self) -> Usage {
        self.0.lock().usage
    }
}

impl State {
    fn operate(&mut self) -> io::Result<()> {
        if let Some(left) = &mut self.operations_left {
            *left = left.checked_sub(1).ok_or_else(|| io::Error::other("the machine is going down"))?;
        }
        Ok(())
    }

    fn used(&self) -> u64 {
        self.names.values().map(|inode| self.inodes[inode].cached.len() as u64).sum()
    }

    fn free_inodes(&mut self) {
        self.inodes.retain(|inode, _| self.names.values().chain(self.durable_names.values()).any(|i| i == inode));
    }
}

impl Inode {
    fn write_back(&mut self) {
        if let Some(cut) = self.cut.take() {
            self.durable.truncate(cut);
            self.durable.shrink_to_fit();
        }
        self.durable.resize(self.cached.len(), 0);
        for range in self.dirty.drain(..) {
            let range = range.start.min(self.cached.len())..range.end.min(self.cached.len());
            self.durable[range.clone()].copy_from_slice(&self.cached[range]);
        }
    }

    /// Writes back pieces of the dirty data, in no order, and forgets that the rest is dirty.
    fn write_back_some(&mut self, rng: &mut ChaCha8Rng) {
        if let Some(cut) = self.cut.filter(|_| rng.random()) {
            self.durable.truncate(cut);
        }
        if self.durable.len() < self.cached.len() {
            let (old, new) = (self.durable.len(), self.cached.len());
            let between = rng.random_range(old..=new);
            self.durable.resize([old, between, new, new][rng.random_range(0..4)], 0);
        }
        let kept = [0.0, 0.5, 0.9, 1.0][rng.random_range(0..4)];
        for range in mem::take(&mut self.dirty) {
            let end = range.end.min(self.durable.len()).min(self.cached.len());
            let mut start = range.start;
            while start < end {
                let piece = start..end.min(start + rng.random_range(1..=512));
                start = piece.end;
                let (old, new) = (&mut self.durable[piece.clone()], &self.cached[piece]);
                if rng.random_bool(kept) {
                    old.copy_from_slice(new);
                } else if rng.random_ratio(1, 4) {
                    old.iter_mut()
                        .zip(new)
                        .filter(|(old, new)| **old != **new)
                        .for_each(|(old, _)| *old = rng.random());
                }
            }
        }
    }
}

impl Disk for MemoryDisk {
    fn path(&self) -> &Path {
        Path::new("memory")
    }

    fn list(&self) -> io::Result<Vec<(String, u64)>> {
        Ok(self.files())
    }

    fn open(&self, name: &str) -> io::Result<Box<dyn File>> {
        let state = self.0.lock();
        let inode = *state.names.get(name).ok_or(ErrorKind::NotFound)?;
        Ok(Box::new(Handle { disk: self.clone(), inode, life: state.life }))
    }

    fn create(&self, name: &str) -> io::Result<Box<dyn File>> {
        let mut state = self.0.lock();
        if !state.names.contains_key(name) {
            state.operate()?;
            let inode = state.next_inode;
            state.next_inode += 1;
            state.inodes.insert(inode, Inode::default());
            state.names.insert(name.to_owned(), inode);
        }
        drop(state);
        self.open(name)
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        let mut state = self.0.lock();
        state.operate()?;
        state.names.remove(name).map(drop).ok_or(ErrorKind::NotFound.into())
    }

    fn sync_dir(&self) -> io::Result<()> {
        let mut state = self.0.lock();
        state.operate()?;
        state.usage.syncs += 1;
        state.durable_names = state.names.clone();
        state.free_inodes();
        Ok(())
    }

    fn lock(&self) -> io::Result<Box<dyn Send + Sync>> {
        Ok(Box::new(()))
    }

    fn salt(&self) -> u64 {
        self.0.lock().rng.random()
    }

    fn file_limit(&self, usual: u64) -> u64 {
        self.0.lock().file_limit.unwrap_or(usual)
    }
}

struct Handle {
    disk: MemoryDisk,
    inode: u64,
    life: u64,
}

impl Handle {
    fn state(&self) -> io::Result<MutexGuard<'_, State>> {
        let state = self.disk.0.lock();
        if state.life == self.life { Ok(state) } else { Err(io::Error::other("the file was opened before a restart")) }
    }

    fn inode<'a>(&self, inodes: &'a mut BTreeMap<u64, Inode>) -> io::Result<&'a mut Inode> {
        inodes.get_mut(&self.inode).ok_or(ErrorKind::NotFound.into())
    }
}

impl File for Handle {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let state = &mut *self.state()?;
        let range = offset as usize..offset as usize + buffer.len();
        buffer.copy_from_slice(self.inode(&mut state.inodes)?.cached.get(range).ok_or(ErrorKind::UnexpectedEof)?);
        state.usage.bytes_read += buffer.len() as u64;
        Ok(())
    }

    fn write_at(&self, offset: u64, parts: &mut [IoSlice<'_>]) -> io::Result<()> {
        let state = &mut *self.state()?;
        state.operate()?;
        let room = state.capacity.map_or(usize::MAX, |capacity| capacity.saturating_sub(state.used()) as usize);
        let inode = self.inode(&mut state.inodes)?;
        let start = offset as usize;
        let wanted = start + parts.iter().map(|part| part.len()).sum::<usize>();
        let end = wanted.min(inode.cached.len().saturating_add(room));
        if start < end {
            inode.cached.resize(end.max(inode.cached.len()), 0);
            io::Write::write_vectored(&mut &mut inode.cached[start..end], parts).map(drop)?;
            inode.dirty.push(start..end);
            state.usage.bytes_written += (end - start) as u64;
        }
        if end == wanted { Ok(()) } else { Err(ErrorKind::StorageFull.into()) }
    }

    fn truncate(&self, length: u64) -> io::Result<()> {
        let state = &mut *self.state()?;
        state.operate()?;
        let inode = self.inode(&mut state.inodes)?;
        inode.cached.resize(length as usize, 0);
        inode.cached.shrink_to_fit();
        inode.cut = Some(inode.cut.unwrap_or(usize::MAX).min(length as usize));
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        let state = &mut *self.state()?;
        state.operate()?;
        state.usage.syncs += 1;
        let inode = self.inode(&mut state.inodes)?;
        if state.failing_syncs > 0 {
            state.failing_syncs -= 1;
            inode.write_back_some(&mut state.rng);
            return Err(io::Error::other("the sync failed"));
        }
        inode.write_back();
        Ok(())
    }
}
