//! Work that is too slow for the state machine's own thread: hashing bodies, verifying clients, reading the disk.

use std::sync::Arc;

use bytes::Bytes;
use fabric_protos::common::{Block, BlockData, HeaderType};
use fabric_protos::{Digest, block};
use ledger::Reader;
use lto::{Exam, Fetch, Finding, Question};
use mir::{Cut, Kind, RequestId, Summary, Tail};
use msp::Verifier;
use prost::Message as _;

use crate::chain::fork::{Tip, find_foreign};
use crate::interface::{KeyId, Ticket};
use crate::message::{Message, Question as AboutPast};
use crate::retention::{Plan, Survey};
use crate::rules::{self, Admitted, Refusal, Rules};
use crate::seal::{self, OwnShare};
use crate::vote_keys::EraKeys;
use crate::{Host, landmark, peer_safety};

/// An answer to a node that catches up holds about this much.
pub(crate) const TRANSFER_BLOCKS: u64 = 128;
const TRANSFER_BYTES: usize = 2 << 20;
pub(crate) const MISSING_PAGE: usize = 256;

pub struct Job(pub(crate) Task);

pub struct Outcome(pub(crate) Done);

/// A job's work, for a model of its duration.
#[derive(Clone, Copy, Debug, Default)]
pub struct Cost {
    pub hashed_bytes: usize,
    pub signatures: usize,
}

/// Whose requests are being judged.
pub(crate) enum Source {
    /// Another node's, with the ids that it gave for them.
    Node(KeyId, Vec<RequestId>),
    /// A client's, admitted under a config that has been replaced since.
    Client(Ticket),
    /// The intake log's.
    Intake(Vec<RequestId>),
}

/// What another node wants read.
pub(crate) enum Wish {
    BlocksFrom(u64),
    Answer(AboutPast),
}

/// Which of the blocks that lack a body to list.
#[derive(Clone, Copy)]
pub(crate) struct Search {
    pub first: u64,
    /// No contact has the body of an ordinary block below this one.
    pub obtainable_from: u64,
    /// Nor can one be counted on below this one.
    pub required_from: u64,
}

/// What a search has found.
pub(crate) struct Gaps {
    pub missing: Vec<(u64, Digest)>,
    /// The first required block that lacks its body, or else the height.
    pub whole_below: u64,
}

pub(crate) enum Task {
    Admit { rules: Arc<Rules>, source: Source, envelopes: Vec<Bytes> },
    Examine { rules: Arc<Rules>, exam: Exam },
    Build { rules: Arc<Rules>, life: u64, cut: Cut, ids: Vec<RequestId>, envelopes: Vec<Bytes> },
    ReadBody { to: KeyId, fetch: Fetch },
    ReadBlocks { to: KeyId, wish: Wish },
    FindMissing(Search),
    FindForeign(Vec<Tip>),
    PlanPruning(Survey),
    Sign { host: Arc<dyn Host>, era: Digest, own: OwnShare, is_early: bool },
    AppointDelegate(Arc<EraKeys>),
}

pub(crate) enum Done {
    Admitted {
        sequence: u64,
        source: Source,
        envelopes: Vec<Bytes>,
        verdicts: Vec<Result<Admitted, Refusal>>,
    },
    Examined(Finding),
    Built {
        life: u64,
        cut: Cut,
        batch: Option<(Summary, Vec<Bytes>)>,
    },
    ReadBody {
        to: KeyId,
        fetch: Fetch,
        envelopes: Vec<Bytes>,
    },
    ReadBlocks {
        to: KeyId,
        reply: Message,
    },
    /// In a ledger of this height; `None` if it could not be read.
    Missing {
        first: u64,
        height: u64,
        gaps: Option<Gaps>,
    },
    Foreign(Vec<u64>),
    Planned(Plan),
    Signed {
        era: Digest,
        own: OwnShare,
        is_early: bool,
    },
    /// The token has certified the delegate, or has failed to.
    Appointed,
}

impl Job {
    /// Whether it waits for the disk or a token, rather than keeps a core busy.
    pub fn waits(&self) -> bool {
        !matches!(self.0, Task::Admit { .. } | Task::Examine { .. } | Task::Build { .. })
    }

    pub fn cost(&self) -> Cost {
        let (envelopes, verifies) = match &self.0 {
            Task::Admit { envelopes, .. } => (envelopes, true),
            Task::Examine { exam, .. } if matches!(exam.question, Question::AreInOrder) => return Cost::default(),
            Task::Examine { exam, .. } => (&exam.envelopes, matches!(exam.question, Question::AreRequests(..))),
            Task::Build { envelopes, .. } => (envelopes, false),
            _ => return Cost::default(),
        };
        Cost {
            hashed_bytes: envelopes.iter().map(Bytes::len).sum(),
            signatures: if verifies { envelopes.len() } else { 0 },
        }
    }

    pub fn run(self, ledger: &Reader) -> Outcome {
        Outcome(match self.0 {
            Task::Admit { rules, source, envelopes } => {
                let is_own = !matches!(source, Source::Node(..));
                let verdicts =
                    Verifier::together(&envelopes, |envelope, verifier| rules.readmit(envelope, is_own, verifier));
                Done::Admitted { sequence: rules.config().sequence(), source, envelopes, verdicts }
            }
            Task::Examine { rules, exam } => Done::Examined(exam.answer(examine(&rules, &exam))),
            Task::Build { rules, life, cut, ids, envelopes } => {
                let batch = build(&rules, ids, envelopes);
                let batch =
                    batch.inspect_err(|cause| tracing::warn!(%cause, "This node cannot propose a config update"));
                Done::Built { life, cut, batch: batch.ok() }
            }
            Task::ReadBody { to, fetch } => {
                let body = logged(ledger.body(&fetch.body)).flatten();
                Done::ReadBody { to, fetch, envelopes: body.map(|body| body.entries()).unwrap_or_default() }
            }
            Task::ReadBlocks { to, wish: Wish::BlocksFrom(first) } => {
                Done::ReadBlocks { to, reply: read_blocks(ledger, first) }
            }
            Task::ReadBlocks { to, wish: Wish::Answer(question) } => {
                Done::ReadBlocks { to, reply: landmark::answer(ledger, question) }
            }
            Task::FindMissing(search) => {
                let height = ledger.height();
                Done::Missing { first: search.first, height, gaps: logged(find_gaps(ledger, search, height)) }
            }
            Task::FindForeign(tips) => Done::Foreign(find_foreign(ledger, &tips)),
            Task::PlanPruning(survey) => Done::Planned(logged(survey.run(ledger)).unwrap_or_default()),
            Task::Sign { host, era, own, is_early } => Done::Signed { era, own: own.signed(&*host), is_early },
            Task::AppointDelegate(keys) => {
                keys.appoint_delegate();
                Done::Appointed
            }
        })
    }
}

fn find_gaps(ledger: &Reader, search: Search, height: u64) -> Result<Gaps, ledger::Error> {
    let mut missing = Vec::new();
    if ledger.missing_count() > 0 && search.first < search.obtainable_from {
        for config in
            ledger.config_blocks()?.into_iter().filter(|it| (search.first..search.obtainable_from).contains(it))
        {
            missing.extend(ledger.missing(config, 1)?.into_iter().filter(|(number, _)| *number == config));
        }
    }
    missing.extend(ledger.missing(search.first.max(search.obtainable_from), MISSING_PAGE)?);
    let first_gap = ledger.missing(search.required_from, 1)?.pop();
    Ok(Gaps { missing, whole_below: first_gap.map_or(height, |(number, _)| number) })
}

fn logged<T>(read: Result<T, impl std::fmt::Display>) -> Option<T> {
    read.inspect_err(|cause| tracing::warn!(%cause, "The ledger cannot be read")).ok()
}

/// The data hash has no separators. It fixes the envelopes only because canonical ones delimit themselves.
pub(crate) fn is_body(envelopes: &[Bytes], hash: Digest) -> bool {
    block::check_data(envelopes).is_ok() && block::data_hash(envelopes) == hash
}

fn examine(rules: &Rules, exam: &Exam) -> bool {
    match &exam.question {
        Question::IsBody(hash) => is_body(&exam.envelopes, *hash),
        Question::AreInOrder => rules.is_in_order(&exam.envelopes),
        Question::AreRequests(kind, ids) => {
            let verdicts = Verifier::together(exam.envelopes.iter().zip(ids), |(envelope, id), verifier| {
                let checked = rules.check(*kind, envelope, verifier);
                checked
                    .inspect_err(|cause| tracing::debug!(%cause, "A batch holds an invalid request"))
                    .is_ok_and(|it| it == *id)
            });
            !verdicts.contains(&false)
        }
    }
}

pub(crate) fn build(
    rules: &Rules,
    ids: Vec<RequestId>,
    envelopes: Vec<Bytes>,
) -> Result<(Summary, Vec<Bytes>), Refusal> {
    let (opaque, legible): (Vec<_>, Vec<_>) =
        ids.into_iter().zip(envelopes).partition(|(_, envelope)| peer_safety::is_opaque(envelope));
    let (ids, mut envelopes): (Vec<_>, Vec<_>) = legible.into_iter().chain(opaque).unzip();
    let mut kind = Kind::Ordinary;
    if let [only] = &mut envelopes[..]
        && let (update, opened) = rules::open(only)?
        && opened.channel_header.r#type == i32::from(HeaderType::ConfigUpdate)
    {
        (kind, *only) = (Kind::Config, rules.wrap(&update)?.bytes().clone());
        // The others would blame this node if, say, its own identity is no longer a writer.
        rules.check(kind, only, &mut Verifier::at_once())?;
    }
    let size = envelopes.iter().map(|envelope| envelope.len() as u64).sum();
    Ok((Summary::new(kind, ids, block::data_hash(&envelopes), size), envelopes))
}

/// A run of blocks of one sort, up to the next config block: the blocks after it are judged by another config.
fn read_blocks(ledger: &Reader, first: u64) -> Message {
    let (mut blocks, mut forms, mut stock, mut config, mut bytes) = (Vec::new(), Vec::new(), Vec::new(), None, 0);
    for number in first..first.saturating_add(TRANSFER_BLOCKS) {
        let Some(sealed) = logged(ledger.sealed(number)).flatten() else { break };
        let is_config = sealed.is_config;
        if let Some((block, form, envelope)) = seal::transfer(&sealed) {
            if !stock.is_empty() {
                break;
            }
            bytes += size_of_val(&sealed.ids[..]) + sealed.metadata.encoded_len() + sealed.extra.len();
            blocks.push(block);
            forms.push(form);
            config = envelope;
        } else {
            let hash = Digest::try_from(&sealed.header.data_hash[..]).unwrap_or_default();
            let Some(body) = logged(ledger.body(&hash)).flatten().filter(|_| blocks.is_empty()) else { break };
            if bytes + body.encoded().len() > TRANSFER_BYTES && !stock.is_empty() {
                break;
            }
            bytes += body.encoded().len();
            let data = Some(BlockData { data: body.entries() });
            stock.push(
                Block { header: Some(sealed.header), data, metadata: Some(sealed.metadata) }.encode_to_vec().into(),
            );
        }
        if is_config || bytes >= TRANSFER_BYTES {
            break;
        }
    }
    if stock.is_empty() {
        let epochs = Tail(forms.iter().any(Option::is_some).then_some(forms));
        Message::Blocks { first, blocks, config: Vec::from_iter(config), epochs }
    } else {
        Message::StockBlocks { blocks: stock }
    }
}
