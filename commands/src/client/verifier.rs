//! Checking a chain as a peer does.

use std::fmt::Display;

use bytes::Bytes;
use channel_config::{ChannelConfig, Shape};
use fabric_protos::common::{BlockHeader, BlockMetadata};
use fabric_protos::{Digest, RawEnvelope, block};
use ledger::Sealed;

/// What is wrong with a block.
#[derive(Clone, Debug, thiserror::Error)]
#[error("block {number}: {problem}")]
pub struct Flaw {
    pub number: u64,
    pub problem: String,
}

impl Flaw {
    pub(super) fn new(number: u64, problem: impl Display) -> Self {
        Self { number, problem: problem.to_string() }
    }
}

/// Takes consecutive blocks, and judges each by the config in force before it. Starts before the genesis block,
/// which nobody signs and which is therefore taken on trust.
#[derive(Default)]
pub struct Verifier {
    tip: Option<Tip>,
    /// The config block to begin with, while there is no tip.
    trusted: u64,
}

struct Tip {
    number: u64,
    hash: Digest,
    config: ChannelConfig,
    config_number: u64,
}

impl Verifier {
    /// Starts after `previous`, trusting that the config block given is the newest at that point.
    pub fn after(previous: &BlockHeader, config_number: u64, config_entries: &[Bytes]) -> Result<Self, Flaw> {
        let config = config_in(config_number, config_entries)?;
        Ok(Self {
            tip: Some(Tip { number: previous.number, hash: block::header_hash(previous), config, config_number }),
            trusted: 0,
        })
    }

    /// Starts before a block whose forerunner is pruned, trusting that it names its last config rightly.
    pub fn before(header: &BlockHeader, config_number: u64, config_entries: &[Bytes]) -> Result<Self, Flaw> {
        if config_number == header.number {
            return Ok(Self { tip: None, trusted: header.number });
        }
        let mut verifier = Self::after(&BlockHeader::default(), config_number, config_entries)?;
        verifier.skip_to(header);
        Ok(verifier)
    }

    /// The config that the next block is judged by.
    pub fn config(&self) -> Option<&ChannelConfig> {
        self.tip.as_ref().map(|tip| &tip.config)
    }

    pub fn next_number(&self) -> u64 {
        self.tip.as_ref().map_or(self.trusted, |tip| tip.number.saturating_add(1))
    }

    /// Lets this block be the next, although the blocks before it are pruned. Only its signatures then vouch for it.
    pub fn skip_to(&mut self, header: &BlockHeader) {
        if let Some(tip) = self.tip.as_mut().filter(|tip| tip.number.saturating_add(1) < header.number) {
            (tip.number, tip.hash) = (header.number - 1, header.previous_hash[..].try_into().unwrap_or_default());
        }
    }

    /// Gives the MSP ids of the block's valid signers. Only a config block needs its `entries`.
    pub fn check(
        &mut self,
        header: &BlockHeader,
        metadata: &BlockMetadata,
        entries: Option<&[Bytes]>,
    ) -> Result<Vec<String>, Flaw> {
        self.judge(header, metadata, entries, false)
    }

    /// The same for a block of a node's own ledger. Each stock Raft node has signed its own copy, even with an identity
    /// that was revoked by then, and a takeover keeps that.
    pub fn check_stored(&mut self, block: &Sealed, entries: Option<&[Bytes]>) -> Result<Vec<String>, Flaw> {
        let is_rafts = !chain::is_mirs(block) && self.config().is_some_and(|config| config.shape() == Shape::Raft);
        self.judge(&block.header, &block.metadata, entries, is_rafts)
    }

    fn judge(
        &mut self,
        header: &BlockHeader,
        metadata: &BlockMetadata,
        entries: Option<&[Bytes]>,
        may_be_unsigned: bool,
    ) -> Result<Vec<String>, Flaw> {
        let number = self.next_number();
        let flaw = |problem: &dyn Display| Flaw::new(number, problem);
        if header.number != number {
            return Err(flaw(&format_args!("block {} stands in its place", header.number)));
        }
        if let Some(entries) = entries {
            block::check_data(entries).map_err(|e| flaw(&e))?;
            if block::data_hash(entries) != *header.data_hash {
                return Err(flaw(&"its transactions do not match its data hash"));
            }
        }
        let Some(tip) = &mut self.tip else {
            *self = Self::after(header, number, entries.unwrap_or_default())?;
            return Ok(Vec::new());
        };
        if tip.hash != *header.previous_hash {
            return Err(flaw(&"its previous hash is not the hash of the block before it"));
        }

        let signatures = block::signatures(metadata).map_err(|e| flaw(&e))?;
        let signers = tip.config.block_signers(header, &signatures).map_err(|e| flaw(&e))?;
        if !may_be_unsigned && !tip.config.block_validation().is_some_and(|policy| policy.satisfied_by(&signers)) {
            return Err(flaw(&format_args!("its {} valid signatures do not satisfy BlockValidation", signers.len())));
        }

        let last_config = block::last_config(metadata).map_err(|e| flaw(&e))?;
        let is_config = entries.map_or(last_config == number, block::is_config);
        let expected = if is_config { number } else { tip.config_number };
        if last_config != expected {
            return Err(flaw(&format_args!("it names block {last_config} as the last config, not block {expected}")));
        }
        if is_config {
            (tip.config, tip.config_number) = (config_in(number, entries.unwrap_or_default())?, number);
        }
        (tip.number, tip.hash) = (number, block::header_hash(header));
        Ok(signers.iter().map(|signer| signer.msp_id().to_owned()).collect())
    }
}

pub(super) fn config_in(number: u64, entries: &[Bytes]) -> Result<ChannelConfig, Flaw> {
    let [entry] = entries else { return Err(Flaw::new(number, "it should hold a config and nothing else")) };
    let envelope = RawEnvelope::parse(entry.clone()).map_err(|e| Flaw::new(number, e))?;
    ChannelConfig::from_envelope(&envelope).map_err(|e| Flaw::new(number, format_args!("its config is invalid: {e}")))
}

#[cfg(test)]
mod tests {
    use fabric_protos::common::{LastConfig, Metadata, MetadataSignature, OrdererBlockMetadata, SignatureHeader};
    use prost::Message;

    use super::*;
    use crate::scaffold::{Network, tests::sample};

    fn seal(network: &Network, header: &BlockHeader, signers: usize, last_config: u64) -> BlockMetadata {
        let value = OrdererBlockMetadata { last_config: Some(LastConfig { index: last_config }), ..Default::default() };
        let value = Bytes::from(value.encode_to_vec());
        let signatures = network.nodes().take(signers).map(|node| {
            let signer = node.member().signer().unwrap();
            let signature_header = SignatureHeader { creator: signer.serialized().clone(), nonce: Bytes::new() };
            let share =
                MetadataSignature { signature_header: signature_header.encode_to_vec().into(), ..Default::default() };
            MetadataSignature { signature: signer.sign(&block::signed_bytes(&value, &share, header)), ..share }
        });
        block::metadata(&Metadata { signatures: signatures.collect(), value }, last_config)
    }

    #[test]
    fn only_a_stock_raft_block_in_a_nodes_own_ledger_may_lack_its_signatures() {
        for shape in [Shape::Bft, Shape::Raft] {
            let (_dir, network, genesis) = sample(shape);
            let (first, entries) = (genesis.header.unwrap(), [RawEnvelope::new(b"one", b"signed").bytes().clone()]);
            let mut verifier = Verifier::after(&first, 0, &genesis.data.unwrap().data).unwrap();
            let [previous_hash, data_hash] =
                [block::header_hash(&first), block::data_hash(&entries)].map(|hash| hash.to_vec().into());
            let header = BlockHeader { number: 1, previous_hash, data_hash };
            let stored = Sealed { metadata: seal(&network, &header, 0, 0), header, ..Sealed::default() };
            assert!(verifier.check(&stored.header, &stored.metadata, Some(&entries)).is_err());
            assert_eq!(verifier.check_stored(&stored, Some(&entries)).is_ok(), shape == Shape::Raft);
        }
    }

    #[test]
    fn a_block_passes_only_with_its_place_its_body_and_a_quorum() {
        for shape in [Shape::Bft, Shape::Raft] {
            let (_dir, network, genesis) = sample(shape);
            let (first, mut verifier) = (genesis.header.unwrap(), Verifier::default());
            verifier.check(&first, &genesis.metadata.unwrap(), Some(&genesis.data.unwrap().data)).unwrap();

            let [body, other] = [b"one", b"two"].map(|payload| [RawEnvelope::new(payload, b"signed").bytes().clone()]);
            let good = BlockHeader {
                number: 1,
                previous_hash: block::header_hash(&first).to_vec().into(),
                data_hash: block::data_hash(&body).to_vec().into(),
            };
            let skipping = BlockHeader { number: 2, ..good.clone() };
            let forked = BlockHeader { previous_hash: vec![0; 32].into(), ..good.clone() };
            let mut check = |header, entries: &[Bytes], signers, last_config| {
                verifier.check(header, &seal(&network, header, signers, last_config), Some(entries))
            };
            for (outcome, problem) in [
                (check(&skipping, &body, 3, 0), "in its place"),
                (check(&forked, &body, 3, 0), "previous hash"),
                (check(&good, &other, 3, 0), "data hash"),
                (check(&good, &body, 2, 0), "BlockValidation"),
                (check(&good, &body, 3, 1), "last config"),
            ] {
                assert!(outcome.unwrap_err().problem.contains(problem), "{problem}");
            }
            assert_eq!(check(&good, &body, 3, 0).unwrap(), ["Org1MSP", "Org2MSP", "Org3MSP"]);
        }
    }
}
