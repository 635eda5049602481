//! `tx`: finds a transaction by its id.

use anyhow::{Context, ensure};
use serde::Serialize;

use super::blocks::{self, Range};
use super::output::{BAD, paint, progress, say};
use super::target::Target;
use super::transactions::{Details, or_dash};
use crate::client::{Author, Error, Orderer, Reader};

const EXAMPLES: &str = "\
An orderer has no index of ids, so this reads blocks, the newest first, and verifies them as `blocks` does.
Whether a transaction is valid, only a peer knows.

Examples:
  mir-orderer tx --network net 5d41402abc4b2a76b9719d911017c592ae2b1fca515949e5d54fb22b8ed95575
  mir-orderer tx --network net 5d41402abc4b2a76b9719d911017c592ae2b1fca515949e5d54fb22b8ed95575 --blocks 1000.. --json";

/// The search reads this many blocks first, and twice as many at each step back.
const FIRST_STRETCH: u64 = 16;

/// Find a transaction's block, and show its creator, chaincode, time and size
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Tx {
    /// The transaction's id
    #[arg(value_parser = clap::builder::NonEmptyStringValueParser::new())]
    id: String,
    /// Where to look: N, N..M, N.. or ..M [default: all that the node keeps]
    #[arg(long, value_name = "RANGE")]
    blocks: Option<Range>,
    /// Print a JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    target: Target,
}

#[derive(Serialize)]
struct Found {
    block: u64,
    /// Its place in the block, from 0.
    index: usize,
    #[serde(flatten)]
    details: Details,
}

impl Tx {
    pub async fn run(self) -> anyhow::Result<()> {
        let session = self.target.open()?;
        let (node, author) = session.reader().await?;
        let newest = node.height(author).await? - 1;
        let (first, last) = self.blocks.unwrap_or(Range::Numbers(None, None)).resolve(&node, author, newest).await?;
        ensure!(first <= newest, "the newest block of {} at {} is {newest}", author.channel(), node.address());
        let floor = node.floor(author).await?;
        let pruned = format!("{} has pruned the blocks below {floor}", node.address());
        ensure!(last >= floor, "{pruned}");
        let (first, last) = (first.max(floor), last.min(newest));
        let found = self.search(&node, author, first, last).await?.with_context(|| {
            let pruned = if first == floor && floor > 0 { format!(", and {pruned}") } else { String::new() };
            format!(
                "blocks {first}..{last} of {} hold no transaction {}{pruned}",
                author.channel(),
                or_dash(Some(&self.id))
            )
        })?;
        if self.json { say!("{}", serde_json::to_string(&found)?) } else { found.print() }
    }

    /// The newest transaction that has the id by right, or failing that the newest that claims it.
    async fn search(&self, node: &Orderer, author: &Author, first: u64, last: u64) -> anyhow::Result<Option<Found>> {
        let bar = progress("searching", last - first + 1);
        let (mut claimant, mut end, mut length) = (None, last, FIRST_STRETCH);
        loop {
            let start = end.saturating_sub(length - 1).max(first);
            match self.scan(node, author, start, end, || bar.inc(1)).await? {
                Some(found) if found.details.id_is_genuine => return Ok(Some(found)),
                found => claimant = claimant.or(found),
            }
            if start == first {
                return Ok(claimant);
            }
            (end, length) = (start - 1, length.saturating_mul(2));
        }
    }

    async fn scan(
        &self,
        node: &Orderer,
        author: &Author,
        start: u64,
        end: u64,
        tick: impl Fn(),
    ) -> Result<Option<Found>, Error> {
        let mut reader = Reader::open(node, author, start, Some(end)).await?;
        let mut best = None::<Found>;
        while let Some(block) = reader.next().await? {
            for (index, entry) in block.entries().iter().enumerate() {
                if blocks::channel_header(entry).is_some_and(|header| header.tx_id.eq_ignore_ascii_case(&self.id)) {
                    let details = Details::of(entry);
                    if details.id_is_genuine || best.as_ref().is_none_or(|best| !best.details.id_is_genuine) {
                        best = Some(Found { block: block.header.number, index, details });
                    }
                }
            }
            tick();
        }
        Ok(best)
    }
}

impl Found {
    fn print(&self) -> anyhow::Result<()> {
        let Self { block, index, details } = self;
        let [id, time, msp_id, chaincode] =
            [Some(&*details.id), details.time.as_deref(), details.msp_id.as_deref(), details.chaincode.as_deref()]
                .map(or_dash);
        let certificate = details.creator.as_ref().map(|it| format!(" {it}")).unwrap_or_default();
        say!("Transaction  {id}\nBlock        {block}, at index {index}\nType         {}", details.kind)?;
        say!("Creator      {msp_id}{certificate}\nChaincode    {chaincode}")?;
        say!("Time         {time}\nSize         {} bytes", details.size)?;
        if !details.id_is_genuine {
            say!(
                "{}",
                paint(BAD, "The id is not the hash of this transaction's nonce and creator, so anyone could claim it.")
            )?;
        }
        Ok(())
    }
}
