//! Reading verified blocks from a node.

use bytes::Bytes;
use channel_config::ChannelConfig;
use fabric_protos::block;
use fabric_protos::common::{Block, BlockHeader};

use super::{Author, Blocks, Error, Flaw, Orderer, Position, Seek, Verifier};

/// A block that has passed the [`Verifier`].
pub struct Checked {
    pub block: Block,
    pub header: BlockHeader,
    /// The MSP id of each valid signer.
    pub signers: Vec<String>,
}

impl Checked {
    pub fn entries(&self) -> &[Bytes] {
        entries(&self.block)
    }
}

/// A run of verified blocks. The config in force where it starts is taken on the node's word.
pub struct Reader {
    node: Orderer,
    blocks: Blocks,
    verifier: Verifier,
    last: Option<u64>,
}

impl Reader {
    /// Reads from `first` to `last`, or for ever.
    pub async fn open(node: &Orderer, author: &Author, first: u64, last: Option<u64>) -> Result<Self, Error> {
        let verifier = match first.checked_sub(1) {
            Some(previous) => match node.verifier_after(author, Position::Number(previous)).await {
                Err(error) if error.is_not_found() => node.verifier_at_floor(author, first).await?,
                verifier => verifier?,
            },
            None => Verifier::default(),
        };
        if verifier.next_number() != first {
            return Err(node.flawed(Flaw::new(first, "another block stands in the place of the one before it")));
        }
        let seek = Seek { start: Position::Number(first), stop: last.map(Position::Number), headers_only: false };
        Ok(Self { node: node.clone(), blocks: node.deliver(author, seek).await?, verifier, last })
    }

    /// None after the last block.
    pub async fn next(&mut self) -> Result<Option<Checked>, Error> {
        let number = self.verifier.next_number();
        if self.last.is_some_and(|last| number > last) {
            return Ok(None);
        }
        let block = self.blocks.next().await?.unwrap_or_default();
        let (Some(header), Some(metadata)) = (&block.header, &block.metadata) else {
            return Err(self.node.flawed(Flaw::new(number, "it is missing, or lacks its header or metadata")));
        };
        let signers = self.verifier.check(header, metadata, Some(entries(&block))).map_err(|e| self.node.flawed(e))?;
        Ok(Some(Checked { header: header.clone(), block, signers }))
    }
}

impl Orderer {
    /// The number of the newest config block.
    pub async fn last_config(&self, author: &Author) -> Result<u64, Error> {
        self.last_config_at(author, Position::Newest).await
    }

    /// The number of the newest config block at or before a block.
    pub async fn last_config_at(&self, author: &Author, at: Position) -> Result<u64, Error> {
        Ok(self.locate_config(author, at).await?.1)
    }

    /// The channel's newest config, on the node's word.
    pub async fn config(&self, author: &Author) -> Result<ChannelConfig, Error> {
        let number = self.last_config(author).await?;
        let block = self.head(author, Position::Number(number)).await?;
        super::verifier::config_in(number, entries(&block)).map_err(|flaw| self.flawed(flaw))
    }

    async fn verifier_after(&self, author: &Author, at: Position) -> Result<Verifier, Error> {
        let (header, number) = self.locate_config(author, at).await?;
        let config = self.head(author, Position::Number(number)).await?;
        Verifier::after(&header, number, entries(&config)).map_err(|flaw| self.flawed(flaw))
    }

    /// For a block whose forerunner is pruned. A config block there is taken on the node's word, as a genesis block is.
    async fn verifier_at_floor(&self, author: &Author, first: u64) -> Result<Verifier, Error> {
        let (header, number) = self.locate_config(author, Position::Number(first)).await?;
        let config = self.head(author, Position::Number(number)).await?;
        Verifier::before(&header, number, entries(&config)).map_err(|flaw| self.flawed(flaw))
    }

    /// The oldest block that the node keeps, apart from config blocks.
    pub async fn floor(&self, author: &Author) -> Result<u64, Error> {
        Ok(self.head(author, Position::Oldest).await?.header.unwrap_or_default().number)
    }

    async fn locate_config(&self, author: &Author, at: Position) -> Result<(BlockHeader, u64), Error> {
        let block = self.head(author, at).await?;
        let header = block.header.unwrap_or_default();
        let number = block::last_config(&block.metadata.unwrap_or_default());
        let number = number.map_err(|cause| self.flawed(Flaw::new(header.number, cause)))?;
        Ok((header, number))
    }

    fn flawed(&self, flaw: Flaw) -> Error {
        Error::Flawed { address: self.address().clone(), flaw }
    }
}

fn entries(block: &Block) -> &[Bytes] {
    block.data.as_ref().map_or(&[], |data| &data.data)
}
