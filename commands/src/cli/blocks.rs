//! `blocks`: reads and verifies a channel's blocks.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use anyhow::{Context, ensure};
use bytes::Bytes;
use fabric_protos::common::ChannelHeader;
use fabric_protos::{RawEnvelope, block};
use indicatif::DecimalBytes;
use prost::Message;

use super::output::{HEADING, paint, printable, say};
use super::target::Target;
use super::transactions::{Details, rfc3339};
use crate::client::{Author, Checked, Error, Orderer, Position, Reader};

const EXAMPLES: &str = "\
Examples:
  mir-orderer blocks --network net
  mir-orderer blocks --network net 10..20 --json
  mir-orderer blocks --network net --follow --transactions
  mir-orderer blocks config --output . -o orderer.example.com:7050 -c demo \\
    --msp-dir msp --msp-id Org1MSP --ca-file tls/ca.crt";

/// Read a channel's blocks, verifying their hashes and signatures
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Blocks {
    /// N, N..M (both included), N.., ..M, newest or config [default: all that the node keeps, or newest with --follow]
    range: Option<Range>,
    /// Read from the start of the range, and then wait for new blocks
    #[arg(short, long)]
    follow: bool,
    /// Also show each transaction's id, time, size, creator and chaincode
    #[arg(short, long)]
    transactions: bool,
    /// Print a JSON object for each block
    #[arg(long)]
    json: bool,
    /// Also save each block as DIR/<channel>_<number>.block
    #[arg(long, value_name = "DIR")]
    output: Option<PathBuf>,
    #[command(flatten)]
    target: Target,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Range {
    Numbers(Option<u64>, Option<u64>),
    Newest,
    Config,
}

impl FromStr for Range {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let number = |text: &str| text.parse().map_err(|_| "expected N, N..M, N.., ..M, newest or config");
        let end = |text: &str| (!text.is_empty()).then(|| number(text)).transpose();
        match (text, text.split_once("..")) {
            ("newest", _) => Ok(Self::Newest),
            ("config", _) => Ok(Self::Config),
            (_, None) => number(text).map(|only| Self::Numbers(Some(only), Some(only))),
            (_, Some((first, last))) => match (end(first)?, end(last)?) {
                (Some(first), Some(last)) if last < first => Err("the range ends before it starts"),
                (first, last) => Ok(Self::Numbers(first, last)),
            },
        }
    }
}

impl Range {
    /// Its first and last block.
    pub async fn resolve(self, node: &Orderer, author: &Author, newest: u64) -> Result<(u64, u64), Error> {
        Ok(match self {
            Self::Numbers(Some(first), last) => (first, last.unwrap_or(newest)),
            Self::Numbers(None, last) => (node.floor(author).await?, last.unwrap_or(newest)),
            Self::Newest => (newest, newest),
            Self::Config => node.last_config(author).await.map(|number| (number, number))?,
        })
    }
}

impl Blocks {
    pub async fn run(self) -> anyhow::Result<()> {
        let session = self.target.open()?;
        let (node, author) = (session.connect().await?, &session.author);
        let height = node.height(author).await?;
        let newest = height - 1;
        let default = if self.follow { Range::Newest } else { Range::Numbers(None, None) };
        let (first, last) = self.range.unwrap_or(default).resolve(&node, author, newest).await?;
        let exists = if self.follow { first <= height } else { first.max(last) <= newest };
        ensure!(exists, "the newest block of {} at {} is {newest}", author.channel(), node.address());

        let floor = node.floor(author).await?;
        if first < floor || last < first && !self.follow {
            let is_kept = first == last && !self.follow && node.head(author, Position::Number(first)).await.is_ok();
            ensure!(is_kept, "{} has pruned the blocks below {floor}, apart from config blocks", node.address());
        }

        let mut reader = Reader::open(&node, author, first, (!self.follow).then_some(last)).await?;
        if !self.json {
            heading()?;
        }
        while let Some(block) = reader.next().await? {
            if let Some(dir) = &self.output {
                save(dir, author.channel(), &block)?;
            }
            let details = self.transactions.then(|| block.entries().iter().map(Details::of).collect::<Vec<_>>());
            if self.json {
                json(&block, details)?;
            } else {
                row(&block)?;
                details.iter().flatten().try_for_each(|details| say!("{:9}{}", "", details.line()))?;
            }
        }
        Ok(())
    }
}

pub fn heading() -> anyhow::Result<()> {
    say!("{}", paint(HEADING, columns(["BLOCK", "TIME", "TRANSACTIONS", "SIZE", "SIGNERS"])))
}

pub fn row(block: &Checked) -> anyhow::Result<()> {
    let entries = block.entries();
    let count = if block::is_config(entries) { "config".to_owned() } else { entries.len().to_string() };
    let signers = if block.signers.is_empty() { "-".to_owned() } else { printable(block.signers.join(" ")) };
    let size = DecimalBytes(block.block.encoded_len() as u64).to_string();
    let time = time(entries).unwrap_or_else(|| "-".to_owned());
    say!("{}", columns([&block.header.number.to_string(), &time, &count, &size, &signers]))
}

fn columns([number, time, count, size, signers]: [&str; 5]) -> String {
    format!("{number:>7}  {time:<20}  {count:>12}  {size:>10}  {signers}")
}

fn json(block: &Checked, details: Option<Vec<Details>>) -> anyhow::Result<()> {
    let (header, entries) = (&block.header, block.entries());
    let ids: Vec<_> = entries.iter().map(|entry| channel_header(entry).map(|header| header.tx_id)).collect();
    let mut object = serde_json::json!({
        "number": header.number,
        "hash": hex::encode(block::header_hash(header)),
        "previous_hash": hex::encode(&header.previous_hash),
        "data_hash": hex::encode(&header.data_hash),
        "time": time(entries),
        "config": block::is_config(entries),
        "transactions": ids,
        "size": block.block.encoded_len(),
        "signers": block.signers,
    });
    if let Some(details) = details {
        object["details"] = serde_json::to_value(details)?;
    }
    say!("{object}")
}

/// A block has no time of its own, so this is what the creator of its first transaction claims.
fn time(entries: &[Bytes]) -> Option<String> {
    rfc3339(channel_header(entries.first()?)?.timestamp?.seconds)
}

pub fn channel_header(entry: &Bytes) -> Option<ChannelHeader> {
    Some(RawEnvelope::parse(entry.clone()).ok()?.open().ok()?.channel_header)
}

/// Leaves alone a file that holds this block, perhaps with other signatures, and refuses to replace any other.
fn save(dir: &Path, channel: &str, block: &Checked) -> anyhow::Result<()> {
    let file = dir.join(format!("{channel}_{}.block", block.header.number));
    match std::fs::read(&file) {
        Ok(bytes) => {
            let old = fabric_protos::common::Block::decode(bytes.as_slice()).unwrap_or_default();
            let same = old.header == block.block.header && old.data == block.block.data && old.metadata.is_some();
            ensure!(same, "{} exists and holds something else", file.display());
            Ok(())
        }
        Err(error) if error.kind() == ErrorKind::NotFound => std::fs::create_dir_all(dir)
            .and_then(|()| std::fs::write(&file, block.block.encode_to_vec()))
            .with_context(|| format!("cannot write {}", file.display())),
        Err(error) => Err(error).with_context(|| format!("cannot use {}", file.display())),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_range_includes_both_ends_and_either_may_be_left_out() {
        assert_eq!("7".parse(), Ok(Range::Numbers(Some(7), Some(7))));
        assert_eq!("2..5".parse(), Ok(Range::Numbers(Some(2), Some(5))));
        assert_eq!("2..".parse(), Ok(Range::Numbers(Some(2), None)));
        assert_eq!("..5".parse(), Ok(Range::Numbers(None, Some(5))));
        for bad in ["", "5..2", "-1", "1..2..3", "latest"] {
            assert!(bad.parse::<Range>().is_err(), "{bad:?}");
        }
    }
}
