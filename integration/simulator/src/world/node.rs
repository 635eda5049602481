//! One process and its disk.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use chain::{Chain, Host, Incarnation, IntakeWrite, KeyId, LedgerWrite, Membership, Options, Origin};
use fabric_protos::common::Block;
use ledger::{CatalogKind, Disk, Journal, Ledger, MemoryDisk, Reader};
use rand::Rng as _;

use super::hardware::{Line, Machine};
use super::inbox::Inbox;
use super::{Step, World};
use crate::byzantine::Adversary;
use crate::cast::{Member, Remote};
use crate::{Feat, Time, secs};

/// How long the supervisor waits before it opens a failed chain again.
const RETRY: Duration = secs(1);
pub(super) const JOB_TIME: Duration = Duration::from_micros(200);

/// Which promises a node is held to. All but correct nodes count among the f.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trust {
    Correct,
    /// Its disk was wiped or has rotted. It must recover, but may have forgotten its votes and acknowledgements.
    Damaged,
    Byzantine,
}

pub(crate) struct Node {
    pub member: Arc<Member>,
    pub trust: Trust,
    /// A bit of its disk has flipped, so it may have lost votes without knowing.
    pub has_rotted: bool,
    /// If its MSP key is in a token: whether that is failing.
    pub token: Option<Arc<AtomicBool>>,
    pub adversary: Option<Adversary>,
    pub machine: Option<Machine>,
    pub options: Options,
    pub origin: Origin,
    pub disk: MemoryDisk,
    pub sync_time: Duration,
    pub job_time: Duration,
    /// Whether the process runs, or is about to.
    pub is_on: bool,
    /// Outlives a chain whose write failed, but not the process.
    pub ledger: Option<Ledger>,
    pub running: Option<Running>,
    /// Counts the chains that have ended.
    pub life: u32,
    /// The oracle has seen its blocks below this height.
    pub inspected: u64,
    /// And this floor.
    pub floor: u64,
    /// Why the chain last stopped or would not open.
    pub trouble: Option<String>,
}

pub(crate) struct Running {
    pub chain: Chain,
    pub votes: Journal,
    pub intake: Journal,
    pub membership: Option<Arc<Membership>>,
    /// Each contact's seat.
    pub contacts: BTreeMap<KeyId, usize>,
    /// The membership's verdict on each node that has called, by its seat and generation.
    pub admitted: BTreeMap<(usize, u32), bool>,
    pub ledger_write: Option<LedgerWrite>,
    pub intake_write: Option<IntakeWrite>,
    pub inbox: Inbox,
    pub is_frozen: bool,
    /// The chain's thread is busy until then.
    pub busy_until: Time,
    pub worker: Line,
    /// How many polls in a row have left a deadline that is not in the future.
    pub spins: u32,
}

impl Node {
    pub fn reader(&self) -> Option<Reader> {
        self.ledger.as_ref().map(Ledger::reader)
    }

    pub fn membership(&self) -> Option<&Arc<Membership>> {
        self.running.as_ref()?.membership.as_ref()
    }

    /// As the node's own driver does it: with the files at first, and after a failure by recovering them.
    fn open(&mut self, incarnation: Incarnation, now: Time) -> Result<Running, chain::OpenError> {
        let disk: Arc<dyn Disk> = Arc::new(self.disk.clone());
        let ledger = match &mut self.ledger {
            Some(ledger) => ledger.recover().map(|()| ledger)?,
            closed => closed.insert(Ledger::open(disk.clone(), CatalogKind::Memory)?),
        };
        let host: Arc<dyn Host> = match self.token.clone() {
            Some(is_failing) => Arc::new(Remote { member: self.member.clone(), is_failing }),
            None => self.member.clone(),
        };
        let opened = Chain::open(ledger, &disk, &self.origin, host, self.options.clone(), incarnation, now)?;
        Ok(Running {
            chain: opened.chain,
            votes: opened.votes,
            intake: opened.intake,
            membership: None,
            contacts: BTreeMap::new(),
            admitted: BTreeMap::new(),
            ledger_write: None,
            intake_write: None,
            inbox: Inbox::default(),
            is_frozen: false,
            busy_until: now,
            worker: Line::default(),
            spins: 0,
        })
    }

    /// Runs the writes under way, and says whether one failed.
    pub fn finish_writes(&mut self) -> bool {
        let (Some(running), Some(ledger)) = (&mut self.running, &mut self.ledger) else { return false };
        let ledger = running.ledger_write.take().map(|write| write.run(ledger, &mut running.votes));
        let intake = running.intake_write.take().map(|write| write.run(&mut running.intake));
        [ledger, intake].into_iter().flatten().any(|result| result.is_err())
    }
}

impl World {
    /// A node's settings, which take effect when it next starts.
    pub fn options(&mut self, node: usize) -> &mut Options {
        &mut self.nodes[node].options
    }

    pub(crate) fn add_node(&mut self, member: Arc<Member>, join_block: Block) -> usize {
        let (node, disk) = (self.nodes.len(), self.new_disk());
        self.nodes.push(Node {
            member,
            trust: Trust::Correct,
            has_rotted: false,
            token: None,
            adversary: None,
            machine: self.setup.hardware.map(Machine::new),
            options: self.setup.options.clone(),
            origin: Origin::Joined(join_block),
            disk,
            sync_time: self.setup.sync_time,
            job_time: JOB_TIME,
            is_on: false,
            ledger: None,
            running: None,
            life: 0,
            inspected: 0,
            floor: 0,
            trouble: None,
        });
        self.turns.push(Time::MAX);
        self.wire_up();
        self.start(node);
        node
    }

    pub(super) fn new_disk(&mut self) -> MemoryDisk {
        let disk = MemoryDisk::new(self.rng.random());
        self.setup.file_limit.inspect(|&limit| disk.set_file_limit(limit));
        disk
    }

    /// Starts the process, unless it runs.
    pub fn start(&mut self, node: usize) {
        if !std::mem::replace(&mut self.nodes[node].is_on, true) {
            self.schedule_step(Duration::ZERO, node, Step::Open);
        }
    }

    pub(super) fn open(&mut self, index: usize) {
        let (incarnation, node) = (Incarnation(self.unique()), &mut self.nodes[index]);
        match node.open(incarnation, self.now) {
            Ok(running) => {
                let height = running.chain.report().height;
                tracing::info!(height, "The chain is open");
                if height < node.inspected {
                    assert!(node.trust == Trust::Damaged, "a synced block is lost: n{index} is back at {height}");
                    self.oracle.reached[Feat::Repairs] += 1;
                    node.inspected = height;
                }
                (node.running, node.trouble) = (Some(running), None);
                self.inspect_ledger(index);
                self.turn(index);
            }
            // As the manual tells the operator.
            Err(chain::OpenError::Ledger(ledger::Error::Baseless)) if node.has_rotted => {
                self.wipe(index);
                self.start(index);
            }
            Err(cause) => self.fail(index, format!("cannot open the chain: {cause}")),
        }
    }

    /// Drops the chain, and tries again in a while.
    pub(super) fn fail(&mut self, node: usize, cause: String) {
        tracing::info!(cause, "The chain has stopped");
        self.nodes[node].trouble = Some(cause);
        self.nodes[node].finish_writes();
        self.drop_chain(node);
        self.schedule_step(RETRY, node, Step::Open);
    }

    pub(super) fn drop_chain(&mut self, node: usize) {
        if let Some(running) = self.nodes[node].running.take() {
            self.oracle.reached.add_counters(&running.chain.report().counters);
        }
        self.nodes[node].life += 1;
        self.turns[node] = Time::MAX;
        self.oracle.requests.forget_tickets(node);
    }

    pub(super) fn inspect_ledger(&mut self, index: usize) {
        let node = &mut self.nodes[index];
        let Some(reader) = node.reader() else { return };
        if self.setup.hardware.is_some() {
            // With up to 100 nodes and no faults, only the first copy of each block is worth checking.
            node.inspected = reader.height().min(self.oracle.blocks.len() as u64);
        }
        while node.inspected < reader.height() {
            match reader.sealed(node.inspected).expect("a new block cannot be read") {
                Some(block) => self.oracle.see_block(self.now, index, block),
                None => assert!(node.inspected < reader.floor(), "a block above the floor is gone: on n{index}"),
            }
            node.inspected += 1;
        }
        let floor = reader.floor();
        if floor > std::mem::replace(&mut node.floor, floor) {
            self.check_floor(index);
        }
    }
}

impl World {
    /// A node that has raised its floor keeps every config block and the recent ids, and prunes only if it is told to.
    fn check_floor(&mut self, index: usize) {
        let node = &self.nodes[index];
        let Some(reader) = node.reader() else { return };
        let (floor, blocks) = (reader.floor(), &self.oracle.blocks[..reader.height() as usize]);
        let configs = (0..).zip(blocks).filter(|(number, block)| block.last_config == *number);
        assert!(
            reader.config_blocks().is_ok_and(|kept| kept.into_iter().eq(configs.map(|(number, _)| number))),
            "a config block is pruned: on n{index}"
        );
        let recent = reader.ids_before(reader.height(), usize::MAX).expect("the ids cannot be read");
        let ordered = blocks[recent.first() as usize..].iter().flat_map(|block| &block.ids);
        assert!(recent.ids().iter().eq(ordered), "the recent ids are not the chain's: on n{index}");
        let is_within_limit =
            node.options.retention.prunes() || self.nodes.iter().any(|other| other.options.retention.prunes());
        assert!(is_within_limit, "a node prunes although none is told to: n{index}, to {floor}");
        self.oracle.reached[Feat::Prunings] += 1;
    }
}
