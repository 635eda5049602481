//! Transactions that are signed ahead of a run.

use std::num::NonZero;

use bytes::Bytes;
use fabric_protos::common::HeaderType;
use fabric_protos::{RawEnvelope, Timestamp};

use crate::client::author::{Nonce, now, unendorsed};
use crate::client::{Author, Error, random};

/// Keeps only the signatures: a payload follows from its index, so a long run needs little memory.
pub struct Workload {
    authors: Vec<Author>,
    /// Opens every nonce, and tells this run's transactions from others on the channel. The index follows it.
    mark: [u8; 16],
    time: Timestamp,
    padding: Bytes,
    signatures: Vec<Bytes>,
}

impl Workload {
    /// Signs, on all cores, `count` transactions of about `size` bytes, by each of `authors` in turn.
    /// `signed` is called once for each.
    ///
    /// # Panics
    /// Without an author.
    pub fn sign(authors: Vec<Author>, count: usize, size: usize, signed: impl Fn() + Sync) -> Self {
        let overhead = authors[0].transaction(Bytes::from_static(&[0])).envelope.bytes().len();
        let padding = std::iter::repeat_with(random::<256>).flatten().take(size.saturating_sub(overhead).max(1));
        let mut workload =
            Self { authors, mark: random(), time: now(), padding: unendorsed(padding.collect()), signatures: vec![] };

        let mut signatures = vec![Bytes::new(); count];
        let share = count.div_ceil(std::thread::available_parallelism().map_or(1, NonZero::get)).max(1);
        std::thread::scope(|scope| {
            for (part, signatures) in signatures.chunks_mut(share).enumerate() {
                let (workload, signed) = (&workload, &signed);
                scope.spawn(move || {
                    for (signature, index) in signatures.iter_mut().zip(part * share..) {
                        *signature = workload.author(index).signer().sign(&workload.payload(index));
                        signed();
                    }
                });
            }
        });
        workload.signatures = signatures;
        workload
    }

    /// Fails if a token left a transaction without its signature.
    pub fn checked(self) -> Result<Self, Error> {
        match self.signatures.iter().position(Bytes::is_empty) {
            Some(index) => Err(self.author(index).failure_to_sign()),
            None => Ok(self),
        }
    }

    pub(super) fn len(&self) -> usize {
        self.signatures.len()
    }

    pub(super) fn reader(&self) -> &Author {
        self.author(0)
    }

    pub(super) fn envelope(&self, index: usize) -> RawEnvelope {
        RawEnvelope::new(&self.payload(index), &self.signatures[index])
    }

    /// Which of this workload's transactions a block's entry is, if any.
    pub(super) fn index_of(&self, entry: Bytes) -> Option<usize> {
        let envelope = RawEnvelope::parse(entry).ok()?;
        let nonce = envelope.open().ok()?.signer().ok()?.nonce;
        let index = u64::from_be_bytes(nonce.strip_prefix(&self.mark)?.try_into().ok()?);
        let index = usize::try_from(index).ok()?;
        (self.signatures.get(index)? == envelope.signature()).then_some(index)
    }

    fn author(&self, index: usize) -> &Author {
        &self.authors[index % self.authors.len()]
    }

    fn payload(&self, index: usize) -> Bytes {
        let mut nonce = Nonce::default();
        let (mark, number) = nonce.split_at_mut(self.mark.len());
        mark.copy_from_slice(&self.mark);
        number.copy_from_slice(&(index as u64).to_be_bytes());
        self.author(index).payload(HeaderType::EndorserTransaction, &nonce, self.time, self.padding.clone())
    }
}
