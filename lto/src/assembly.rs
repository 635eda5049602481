//! Rebuilding one body: from the pool where possible, and from other nodes where not.

use std::collections::VecDeque;

use bytes::Bytes;
use mir::{Digest, Summary, Time};

use crate::Peer;
use crate::admit::JOB_REQUESTS;
use crate::message::{Exam, Fetch, Finding, Question, size_of};

/// Why a body is rebuilt, from the weakest reason to the strongest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Purpose {
    /// To store it if that takes no fetch.
    KeepIfHere,
    /// To store it. Each source is asked once.
    Keep,
    /// To vote "checked". The sources are asked in turn for as long as the vote is of use.
    Check,
}

#[derive(Clone)]
pub(crate) struct Part<P> {
    pub envelope: Bytes,
    pub provenance: Provenance<P>,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Provenance<P> {
    /// Only these are known to be valid.
    Pool,
    Copy(P),
    Fetch,
}

impl<P> Part<P> {
    pub fn valid(envelope: &Bytes) -> Self {
        Self { envelope: envelope.clone(), provenance: Provenance::Pool }
    }
}

pub(crate) enum Stage<P> {
    /// Ask the next source at this time, or examine the body as soon as it is whole.
    Gathering {
        until: Time,
        asked: Option<P>,
    },
    Examining {
        since: Time,
        serial: u64,
        checks: bool,
        unanswered: usize,
        wrong_body: bool,
        invalid: bool,
    },
}

pub(crate) struct Assembly<P> {
    pub key: Digest,
    pub body: Digest,
    /// `None` for a sealed block's body, which is fetched whole.
    pub summary: Option<Summary>,
    pub purpose: Purpose,
    pub stage: Stage<P>,
    pub parts: Vec<Option<Part<P>>>,
    pub missing: usize,
    /// Those not yet asked, the likeliest first.
    pub sources: VecDeque<P>,
    /// Those whose answer is awaited, and since when. A late one is as good as any.
    pub asked: Vec<(P, Time)>,
    /// Who sent the fetched parts.
    pub supplier: Option<P>,
    /// The copies that were in a body with the wrong hash, by position. The right body shows who is to blame.
    suspects: Vec<(usize, P, Bytes)>,
    /// It began in an earlier era, so it is no basis for a check.
    pub is_stale: bool,
}

impl<P: Peer> Assembly<P> {
    /// With a summary, `parts` are as many as its ids. No source is asked before `until`.
    pub fn new(
        until: Time,
        body: Digest,
        summary: Option<Summary>,
        purpose: Purpose,
        parts: Vec<Option<Part<P>>>,
        sources: VecDeque<P>,
    ) -> Self {
        Self {
            key: summary.as_ref().map_or(body, Summary::digest),
            missing: parts.iter().filter(|part| part.is_none()).count(),
            stage: Stage::Gathering { until, asked: None },
            asked: Vec::new(),
            supplier: None,
            suspects: Vec::new(),
            is_stale: false,
            body,
            summary,
            purpose,
            parts,
            sources,
        }
    }

    /// The nodes whose copies differ from this body, which has the right hash.
    pub fn liars(&self) -> impl Iterator<Item = P> {
        let differs = |position: usize, copy| self.parts[position].as_ref().is_some_and(|part| part.envelope != copy);
        self.suspects.iter().filter(move |(position, _, copy)| differs(*position, copy)).map(|(_, from, _)| *from)
    }

    pub fn size(&self) -> u64 {
        self.summary.as_ref().map_or(0, Summary::size)
    }

    pub fn is_whole(&self) -> bool {
        self.missing == 0 && !self.parts.is_empty()
    }

    pub fn envelopes(&self) -> Vec<Bytes> {
        self.parts.iter().flatten().map(|part| part.envelope.clone()).collect()
    }

    pub fn fetch(&self) -> Fetch {
        let gaps = (0..).zip(&self.parts).filter(|(_, part)| part.is_none()).map(|(position, _)| position);
        let positions = if self.missing == self.parts.len() { Vec::new() } else { gaps.collect() };
        Fetch { key: self.key, body: self.body, positions }
    }

    pub fn put(&mut self, position: usize, part: Part<P>) {
        if let Some(gap @ None) = self.parts.get_mut(position) {
            *gap = Some(part);
            self.missing -= 1;
        }
    }

    /// Takes a source's answer if it makes the body whole, and says whether it did.
    pub fn complete(&mut self, from: P, fetch: &Fetch, envelopes: Vec<Bytes>) -> bool {
        if self.summary.is_none() {
            (self.parts, self.missing) = (vec![None; envelopes.len()], envelopes.len());
        } else if size_of(&envelopes) as u64 > self.size() {
            return false;
        }
        let all = fetch.positions.is_empty();
        let covers = |position: usize| all || fetch.positions.binary_search(&(position as u32)).is_ok();
        let expected = if all { self.parts.len() } else { fetch.positions.len() };
        let fills_gaps = self.parts.iter().enumerate().all(|(position, part)| part.is_some() || covers(position));
        if envelopes.is_empty() || envelopes.len() != expected || !fills_gaps {
            return false;
        }
        for (index, envelope) in envelopes.into_iter().enumerate() {
            let position = fetch.positions.get(index).map_or(index, |&position| position as usize);
            self.put(position, Part { envelope, provenance: Provenance::Fetch });
        }
        self.supplier = Some(from);
        self.is_whole()
    }

    /// A verdict from the pool is reused. It holds for these very bytes, as the body's hash will show.
    pub fn examine(&mut self, now: Time, serial: u64) -> Vec<Exam> {
        let mut exams = vec![Exam { envelopes: self.envelopes(), question: Question::IsBody(self.body), serial }];
        let checked = self.summary.as_ref().filter(|_| self.purpose == Purpose::Check);
        if let Some(summary) = checked {
            let fetched: Vec<_> = summary
                .ids()
                .iter()
                .zip(self.parts.iter().flatten())
                .filter(|(_, part)| part.provenance != Provenance::Pool)
                .collect();
            exams.extend(fetched.chunks(JOB_REQUESTS).map(|chunk| {
                let (ids, envelopes) = chunk.iter().map(|(id, part)| (**id, part.envelope.clone())).unzip();
                Exam { envelopes, question: Question::AreRequests(summary.kind(), ids), serial }
            }));
            if summary.ids().len() > 1 {
                exams.push(Exam { envelopes: self.envelopes(), question: Question::AreInOrder, serial });
            }
        }
        let invalid = checked.is_some_and(|summary| summary.size() != size_of(&exams[0].envelopes) as u64);
        self.stage = Stage::Examining {
            since: now,
            serial,
            checks: checked.is_some(),
            unanswered: exams.len(),
            wrong_body: false,
            invalid,
        };
        exams
    }

    /// Notes a finding, and says whether it was the last one awaited.
    pub fn note(&mut self, finding: Finding) -> bool {
        match &mut self.stage {
            Stage::Examining { serial, unanswered, wrong_body, invalid, .. } if *serial == finding.serial => {
                *wrong_body |= finding.wrong_body;
                *invalid |= finding.invalid;
                *unanswered -= 1;
                *unanswered == 0
            }
            _ => false,
        }
    }

    /// Drops all parts after a wrong hash. Returns the supplier if the fault is surely its own: the same payload can
    /// lie in the pool under another signature.
    pub fn start_over(&mut self, now: Time) -> Option<P> {
        let used_pool = self.parts.iter().flatten().any(|part| part.provenance != Provenance::Fetch);
        for (position, part) in self.parts.iter_mut().enumerate() {
            if let Some(Part { envelope, provenance: Provenance::Copy(from) }) = part.take() {
                self.suspects.push((position, from, envelope));
            }
        }
        self.missing = self.parts.len();
        self.stage = Stage::Gathering { until: now, asked: None };
        let supplier = self.supplier.take();
        // The pool may have filled the last gap before any source answered.
        let innocent = supplier.or(self.asked.last().map(|&(source, _)| source)).filter(|_| used_pool);
        innocent.into_iter().for_each(|source| self.sources.push_front(source));
        supplier.filter(|_| !used_pool)
    }
}
