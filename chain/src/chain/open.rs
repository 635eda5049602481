//! Restores a chain from its ledger and its two logs.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;

use bytes::Bytes;
use channel_config::ChannelConfig;
use fabric_protos::{Malformed, block};
use ledger::{Disk, Journal, Ledger, Reader};
use lto::Lto;
use mir::{Incarnation, RequestId, Time};

use super::eras::{History, membership};
use super::pipeline::Pipeline;
use super::pruning::Pruning;
use super::{Chain, pipeline};
use crate::era::{BlockId, Era, own_key, vote_keys};
use crate::host::Host;
use crate::intake::{self, Intake};
use crate::interface::{Backfill, KeyId, Options, Origin};
use crate::rules::Rules;
use crate::seal::{format_of, origin_of, slot_of};
use crate::seen::Seen;
use crate::stock::{self, BadBlock};
use crate::store::{self, Replayed, Store};

/// How many configs back a removed consenter is still known at start, and can hand over what it acknowledged.
const REMEMBERED_CONFIGS: usize = 64;
const RECALLED_AT_ONCE: usize = 1 << 18;

#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error(transparent)]
    Ledger(#[from] ledger::Error),
    #[error(transparent)]
    Block(#[from] BadBlock),
    #[error("the imported ledger has no blocks")]
    NothingImported,
    #[error("the vote log has a record that this release cannot read; run the release that wrote it")]
    UnknownRecord,
}

/// A chain, and the logs that its writes go to.
pub struct Opened {
    pub chain: Chain,
    pub votes: Journal,
    pub intake: Journal,
}

impl Chain {
    /// Blocks while it reads. `incarnation` must be random.
    pub fn open(
        ledger: &mut Ledger,
        disk: &Arc<dyn Disk>,
        origin: &Origin,
        host: Arc<dyn Host>,
        options: Options,
        incarnation: Incarnation,
        now: Time,
    ) -> Result<Opened, OpenError> {
        let join = apply_origin(ledger, origin)?.map(|(id, config)| (id, Rules::new(config, host.clone())));
        let reader = ledger.reader();
        let (era, pipeline) = restore_era(&reader, host)?;
        let rules = join.as_ref().map(|(_, rules)| rules).or(era.as_ref().map(|era| &era.rules));
        let rules = rules.ok_or(OpenError::NothingImported)?.clone();
        let seen = recall_ids(&reader, options.scale.remembered)?;
        let (votes, Replayed { log: vote_log, format }) = open_vote_log(disk)?;
        let mut store = Store::new(format);
        store.note_format(format_of_tip(&reader)?);
        let (journal, intake, pending) = open_intake(disk, &seen)?;
        let voted_on_tip = vote_log.as_ref().zip(era.as_ref()).is_some_and(|(log, era)| log.era == era.origin);
        let earlier = earlier_consenters(&reader)?;
        let history = History {
            taking_over: matches!(origin, Origin::Imported) && !pipeline.has_mir_blocks() && !voted_on_tip,
            join,
            vote_log,
            proven_height: ledger.proven_height(),
            removed: earlier.first().cloned().unwrap_or_default(),
            former: earlier.into_iter().flatten().collect(),
            stranded: BTreeSet::new(),
            is_needed: false,
        };
        let lto_options = lto::Options {
            check_all: options.check_all,
            keep_all: options.backfill == Backfill::Always,
            stand_in_timeout: options.stand_in_timeout,
        };
        let mut chain = Chain {
            options,
            now,
            membership: membership(&rules, era.as_ref(), &history),
            era,
            replica: None,
            life: 0,
            is_appointing: false,
            incarnation,
            history,
            lto: Lto::new(own_key(&rules), lto_options),
            seen,
            intake,
            parked: pending,
            removals: Default::default(),
            store,
            pipeline,
            foresight: Default::default(),
            gossip: Default::default(),
            announced: Default::default(),
            catch_up: Default::default(),
            backfill: Default::default(),
            fork: Default::default(),
            pruning: Pruning::new(reader.floor()),
            canvass: Default::default(),
            chase: None,
            loopback: VecDeque::new(),
            stalled_since: None,
            halted: false,
            counters: Default::default(),
            diary: Default::default(),
            actions: Vec::new(),
        };
        chain.set_time(now);
        chain.reconfigure();
        Ok(Opened { chain, votes, intake: journal })
    }
}

/// Writes a genesis block to an empty ledger. Returns a later join block that the ledger has yet to reach.
fn apply_origin(ledger: &mut Ledger, origin: &Origin) -> Result<Option<(BlockId, ChannelConfig)>, BadBlock> {
    let Origin::Joined(join) = origin else { return Ok(None) };
    let header = join.header.as_ref().ok_or(Malformed::Missing("block header"))?;
    if ledger.reader().height() > header.number {
        Ok(None)
    } else if header.number == 0 {
        let genesis = stock::check(join.clone(), None, stock::Source::Elsewhere)?;
        ledger.write(&[(genesis.body, genesis.envelopes)], &[genesis.sealed])?;
        Ok(None)
    } else {
        let id = BlockId { number: header.number, hash: block::header_hash(header) };
        Ok(Some((id, ChannelConfig::from_join_block(join)?)))
    }
}

fn restore_era(ledger: &Reader, host: Arc<dyn Host>) -> Result<(Option<Era>, Pipeline), BadBlock> {
    let Some(last) = ledger.height().checked_sub(1) else { return Ok((None, Pipeline::default())) };
    let (last_config, config) = stock::last_config(ledger)?;
    let (origin, mut slots) = (stock::era_origin(ledger, last)?, VecDeque::new());
    for number in ((origin.number + 1).max(ledger.floor())..=last).rev().take(pipeline::REMEMBERED_SLOTS) {
        let (id, sealed) = stock::head(ledger, number)?;
        slots.push_front((slot_of(&sealed).unwrap_or_default(), id.hash));
    }
    let (tip, sealed) = stock::head(ledger, last)?;
    let era = Era::new(origin, last_config, Rules::new(config, host));
    Ok((Some(era), Pipeline::new(tip, slot_of(&sealed).is_some(), slots)))
}

/// The vote log says so too, unless it was lost or a crash came between the two writes.
fn format_of_tip(ledger: &Reader) -> Result<u32, BadBlock> {
    let Some(last) = ledger.height().checked_sub(1) else { return Ok(1) };
    Ok(origin_of(&stock::head(ledger, last)?.1).map_or(1, |(_, form)| format_of(form)))
}

/// The consenters of the configs before the last one, the newest first.
fn earlier_consenters(ledger: &Reader) -> Result<Vec<Vec<KeyId>>, BadBlock> {
    let earlier = ledger.config_blocks()?.into_iter().rev().skip(1).take(REMEMBERED_CONFIGS);
    Ok(earlier.map_while(|number| stock::config_at(ledger, number).ok()).map(|config| vote_keys(&config)).collect())
}

/// As many as the ledger knows. A node that has leapt fetches the rest.
fn recall_ids(ledger: &Reader, count: usize) -> Result<Seen, ledger::Error> {
    let mut seen = Seen::new(count, ledger.height());
    while let Some((lacking, end)) = seen.lack() {
        let older = ledger.ids_before(end, lacking.min(RECALLED_AT_ONCE))?;
        if older.first() == end {
            break;
        }
        seen.prepend(&older);
    }
    Ok(seen)
}

/// A log with a hole in it is no better than none.
fn open_vote_log(disk: &Arc<dyn Disk>) -> Result<(Journal, Replayed), OpenError> {
    let (mut replayed, mut readable) = (Replayed::default(), true);
    let (journal, found) =
        Journal::open(disk.clone(), store::JOURNAL, |_, record| readable &= replayed.add(&record).is_ok())?;
    if found.damaged {
        tracing::warn!("The vote log is damaged, so this node starts as if it had none");
        replayed.log = None;
    }
    if readable { Ok((journal, replayed)) } else { Err(OpenError::UnknownRecord) }
}

type Pending = Vec<(RequestId, Bytes)>;

fn open_intake(disk: &Arc<dyn Disk>, seen: &Seen) -> Result<(Journal, Intake, Pending), OpenError> {
    let (mut intake, mut pending) = (Intake::default(), Vec::new());
    let (journal, found) = Journal::open(disk.clone(), intake::JOURNAL, |number, record| {
        let unordered = intake::parse(&record).filter(|(id, _)| !seen.contains(id) && intake.replay(number, *id));
        pending.extend(unordered.map(|(id, envelope)| (id, Bytes::copy_from_slice(&envelope))));
    })?;
    if found.damaged {
        tracing::error!("The intake log is damaged. An acknowledged transaction that no other node had may be lost");
    }
    intake.resume_at(journal.next());
    Ok((journal, intake, pending))
}
