//! A client of one channel.

use std::collections::HashSet;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, ensure};
use bytes::Bytes;
use channel_config::ChannelConfig;
use commands::client::{Author, Blocks, Checked, Error, NodeStatus, Orderer, Position, Reader, Seek, Transport};
use commands::scaffold;
use fabric_protos::common::{Block, BlockMetadataIndex};
use fabric_protos::{Digest, RawEnvelope, block, sha256};
use futures_util::future::try_join_all;
use parking_lot::Mutex;

use crate::{Node, PATIENCE, Pen, block_on, eventually};

/// Clones share the record of what was acknowledged.
#[derive(Clone)]
pub struct Channel {
    pub genesis: Block,
    pub transport: Transport,
    /// A user of the application organization.
    pub user: Author,
    /// An orderer organization's admin, who may read in maintenance mode too.
    pub auditor: Author,
    /// Payload hashes of ordinary transactions.
    acknowledged: Arc<Mutex<HashSet<Digest>>>,
}

impl Channel {
    pub fn new(layout: &scaffold::Network, genesis: Block) -> Self {
        let name = ChannelConfig::from_join_block(&genesis).unwrap().channel_id().to_owned();
        let transport = Transport::tls(&layout.client_tls(), PATIENCE).unwrap();
        let [user, auditor] = [layout.user(1), layout.nodes().next().unwrap().administrator()]
            .map(|member| Author::new(member.signer().unwrap(), &name, &transport));
        Self { genesis, transport, user, auditor, acknowledged: Arc::default() }
    }

    /// For a test that removes the auditor's organization.
    pub fn audited_by_user(self) -> Self {
        Self { auditor: self.user.clone(), ..self }
    }

    pub fn name(&self) -> &str {
        self.user.channel()
    }

    /// Makes calls on a connection of their own.
    pub fn call<T>(&self, node: &Node, calls: impl AsyncFnOnce(Orderer) -> Result<T, Error>) -> Result<T, Error> {
        block_on(async { calls(Orderer::connect(node.address(), &self.transport).await?).await })
    }

    /// The node's verdict. Nothing is recorded.
    pub fn broadcast(&self, node: &Node, envelope: &RawEnvelope) -> Result<(), Error> {
        self.call(node, async |orderer| orderer.broadcast(envelope).await)
    }

    /// The node's verdict on a request for the genesis block.
    pub fn request_genesis(&self, node: &Node, reader: &Pen) -> Result<(), Error> {
        let request = reader.genesis_request();
        self.call(node, async |orderer| {
            orderer.deliver_signed(self.name(), &request, false).await?.next().await.map(drop)
        })
    }

    /// Sends a new transaction until the node acknowledges it.
    #[track_caller]
    pub fn submit(&self, node: &Node, data: impl Into<Bytes>) -> RawEnvelope {
        let envelope = self.user.transaction(data.into()).envelope;
        eventually(&format!("{} to accept a transaction", **node), || Ok(self.broadcast(node, &envelope)?));
        self.record(&envelope);
        envelope
    }

    pub fn record(&self, acknowledged: &RawEnvelope) {
        self.acknowledged.lock().insert(sha256(acknowledged.payload()));
    }

    pub fn acknowledged(&self) -> usize {
        self.acknowledged.lock().len()
    }

    /// Submits a transaction to each of the nodes, and then [verifies](Self::verify) them.
    #[track_caller]
    pub fn order<'a>(&self, nodes: impl IntoIterator<Item = &'a Node> + Clone) -> u64 {
        for node in nodes.clone() {
            self.submit(node, "hello");
        }
        self.verify(nodes)
    }

    /// Waits until each node serves every transaction acknowledged so far, and gives the greatest height.
    ///
    /// Panics if a block fails a peer's checks, a transaction is there twice, or two chains differ.
    #[track_caller]
    pub fn verify<'a>(&self, nodes: impl IntoIterator<Item = &'a Node>) -> u64 {
        let owed = self.acknowledged.lock().clone();
        let mut longest = vec![block::header_hash(self.genesis.header.as_ref().unwrap())];
        for node in nodes {
            let mut audit = Audit { owed: owed.clone(), ..Audit::default() };
            eventually(&format!("{} to serve every acknowledged transaction", **node), || {
                match self.read(node, audit.hashes.len() as u64, |block| audit.take(block)) {
                    Err(flaw @ Error::Flawed { .. }) => panic!("{flaw}"),
                    outcome => outcome?,
                }
                ensure!(audit.owed.is_empty(), "{} of {} are in no block", audit.owed.len(), owed.len());
                Ok(())
            });
            let fork = audit.hashes.iter().zip(&longest).position(|(own, other)| own != other);
            assert_eq!(fork, None, "the chain of {} forks at this block", **node);
            longest = std::cmp::max_by_key(longest, audit.hashes, Vec::len);
        }
        longest.len() as u64
    }

    /// Shows `visit` the node's blocks from `first` to the newest, each checked as a peer would check it.
    pub fn read(&self, node: &Node, first: u64, mut visit: impl FnMut(&Checked)) -> Result<(), Error> {
        self.call(node, async |orderer| {
            let height = orderer.height(&self.auditor).await?;
            if first < height {
                let mut reader = Reader::open(&orderer, &self.auditor, first, Some(height - 1)).await?;
                while let Some(block) = reader.next().await? {
                    visit(&block);
                }
            }
            Ok(())
        })
    }

    /// The node's verified blocks, from its floor on. It must not prune faster than they are read.
    #[track_caller]
    pub fn retained(&self, node: &Node) -> Vec<Block> {
        eventually(&format!("the blocks that {} keeps", **node), || {
            let (mut blocks, floor) = (Vec::new(), self.call(node, async |it| it.floor(&self.auditor).await)?);
            self.read(node, floor, |checked| blocks.push(checked.block.clone()))?;
            Ok(blocks)
        })
    }

    /// Submits a transaction, and gives the number of its block. For a pruned chain, which cannot be verified whole.
    #[track_caller]
    pub fn commit(&self, node: &Node, data: impl Into<Bytes>) -> (RawEnvelope, u64) {
        let envelope = self.submit(node, data);
        let number = eventually(&format!("{} to order a transaction", **node), || {
            self.blocks_with(node, &envelope).pop().context("it is in no block")
        });
        (envelope, number)
    }

    /// The numbers of the retained blocks that hold an envelope.
    pub fn blocks_with(&self, node: &Node, envelope: &RawEnvelope) -> Vec<u64> {
        let holds = |block: &Block| block.data.as_ref().is_some_and(|data| data.data.contains(envelope.bytes()));
        self.retained(node).into_iter().filter(holds).filter_map(|block| Some(block.header?.number)).collect()
    }

    /// Writes the node's chain as a peer's block files, in `folder/<channel>`.
    pub fn save_block_files(&self, node: &Node, folder: &Path) {
        std::fs::create_dir_all(folder).unwrap();
        let mut writer = ledger::stock::Writer::create(&folder.join(self.name())).unwrap();
        for Block { header, data, metadata } in self.retained(node) {
            let (entries, mut metadata) = (data.unwrap().data, metadata.unwrap());
            // A peer notes its verdict on each transaction there.
            metadata.metadata[BlockMetadataIndex::TransactionsFilter as usize] = vec![0; entries.len()].into();
            writer.add(&header.unwrap(), &entries, &metadata).unwrap();
        }
        writer.finish().unwrap();
    }

    /// Asks for the whole chain on each of `streams` of one connection, and leaves the answers unread.
    pub fn stalled_readers(&self, node: &Node, streams: usize) -> Vec<Blocks> {
        let seek = Seek { start: Position::Number(1), stop: None, headers_only: false };
        let open = async |orderer: Orderer| try_join_all((0..streams).map(|_| orderer.deliver(&self.user, seek))).await;
        self.call(node, open).unwrap()
    }

    /// The node's newest config, with its block.
    #[track_caller]
    pub fn config(&self, node: &Node) -> (Block, ChannelConfig) {
        self.await_config(node, 0)
    }

    #[track_caller]
    pub fn await_config(&self, node: &Node, sequence: u64) -> (Block, ChannelConfig) {
        eventually(&format!("{} to serve config {sequence} of {}", **node, self.name()), || {
            let block = self.call(node, async |orderer| {
                orderer.head(&self.auditor, Position::Number(orderer.last_config(&self.auditor).await?)).await
            })?;
            let entry = block.data.as_ref().and_then(|data| data.data.first()).context("the block is empty")?;
            let config = ChannelConfig::from_envelope(&RawEnvelope::parse(entry.clone())?)?;
            ensure!(config.sequence() >= sequence, "it has config {}", config.sequence());
            Ok((block, config))
        })
    }

    pub fn status(&self, node: &Node) -> anyhow::Result<NodeStatus> {
        self.call(node, async |orderer| orderer.inspect(&self.auditor).await)?.context("it has no Inspect service")
    }

    #[track_caller]
    pub fn await_status(&self, node: &Node, what: &str, holds: impl Fn(&NodeStatus) -> bool) -> NodeStatus {
        eventually(&format!("{} to report {what}", **node), || {
            let status = self.status(node)?;
            ensure!(holds(&status), "{status:?}");
            Ok(status)
        })
    }

    /// Waits until `witness` is in an epoch with a lone leader, and gives that node's id.
    #[track_caller]
    pub fn await_lone_leader(&self, witness: &Node) -> u32 {
        self.await_status(witness, "a lone leader", |now| now.leaders.len() == 1).leaders[0]
    }

    /// Waits until `node` votes, and has the blocks that `witness` has now.
    #[track_caller]
    pub fn await_voting(&self, witness: &Node, node: &Node) {
        let height = self.await_status(witness, "its height", |_| true).height;
        self.await_status(node, "that it votes", |now| now.votes == Some(true) && now.height >= height);
    }

    /// Waits until `witness` is in an epoch that `node` leads in, or does not lead in.
    #[track_caller]
    pub fn await_leading(&self, witness: &Node, node: &Node, leads: bool) {
        let what = format!("an epoch {} {} as a leader", if leads { "with" } else { "without" }, **node);
        self.await_status(witness, &what, |now| !now.leaders.is_empty() && now.leaders.contains(&node.id()) == leads);
    }
}

/// One node's chain, as far as it has been read.
#[derive(Default)]
struct Audit {
    hashes: Vec<Digest>,
    seen: HashSet<Digest>,
    owed: HashSet<Digest>,
}

impl Audit {
    fn take(&mut self, block: &Checked) {
        if let Some(previous) = self.hashes.last() {
            assert_eq!(block.header.previous_hash, previous[..], "the chain changed below {}", block.header.number);
        }
        self.hashes.push(block::header_hash(&block.header));
        for entry in block.entries() {
            let id = sha256(RawEnvelope::parse(entry.clone()).unwrap().payload());
            assert!(self.seen.insert(id), "block {} repeats a transaction", block.header.number);
            self.owed.remove(&id);
        }
    }
}
