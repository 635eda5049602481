//! `submit`: signs and sends one transaction.

use std::fs::File;
use std::io::{self, Read};
use std::path::PathBuf;

use anyhow::{Context, ensure};
use bytes::Bytes;

use super::blocks;
use super::output::say;
use super::target::Target;
use crate::client::{Checked, Error, Reader, Transaction};

/// Ten times what Fabric's default settings let through.
const MAX_PAYLOAD_BYTES: u64 = 1 << 30;

const EXAMPLES: &str = "\
The payload is ordered as it is. Peers keep it in their ledgers, and flag it as invalid unless it is endorsed.

Examples:
  mir-orderer submit --network net hello --wait
  mir-orderer submit --network net --file payload.bin";

/// Sign a payload and send it to be ordered; prints the transaction id
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Submit {
    /// The payload
    #[arg(required_unless_present = "file")]
    text: Option<String>,
    /// Take the payload from a file, or with - from standard input
    #[arg(long, conflicts_with = "text")]
    file: Option<PathBuf>,
    /// Wait for the block that holds the transaction, and print it
    #[arg(long)]
    wait: bool,
    #[command(flatten)]
    target: Target,
}

impl Submit {
    pub async fn run(self) -> anyhow::Result<()> {
        let session = self.target.open()?;
        let transaction = session.author.transaction(self.payload()?);
        let (node, author) = (session.connect().await?, &session.author);
        let height = if self.wait { Some(node.height(author).await?) } else { None };
        node.broadcast(&author.checked(transaction.envelope.clone())?).await?;
        say!("{}", transaction.id)?;
        let Some(height) = height else { return Ok(()) };

        let patience = session.transport.patience();
        let search = async { block_with(&transaction, &mut Reader::open(&node, author, height, None).await?).await };
        let block = tokio::time::timeout(patience, search).await.ok().transpose()?.flatten().with_context(|| {
            format!("{} accepted the transaction, but has not ordered it within {patience:?}", node.address())
        })?;
        blocks::heading()?;
        blocks::row(&block)
    }

    fn payload(&self) -> anyhow::Result<Bytes> {
        let Some(file) = &self.file else { return Ok(self.text.clone().unwrap_or_default().into()) };
        let mut payload = Vec::new();
        let mut read = |source: &mut dyn Read| source.take(MAX_PAYLOAD_BYTES + 1).read_to_end(&mut payload);
        let size = if file.as_os_str() == "-" {
            read(&mut io::stdin())
        } else {
            File::open(file).and_then(|mut f| read(&mut f))
        };
        let size = size.with_context(|| format!("cannot read {}", file.display()))?;
        ensure!(size as u64 <= MAX_PAYLOAD_BYTES, "{} holds more than {MAX_PAYLOAD_BYTES} bytes", file.display());
        Ok(payload.into())
    }
}

async fn block_with(transaction: &Transaction, reader: &mut Reader) -> Result<Option<Checked>, Error> {
    while let Some(block) = reader.next().await? {
        if block.entries().contains(transaction.envelope.bytes()) {
            return Ok(Some(block));
        }
    }
    Ok(None)
}
