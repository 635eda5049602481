//! Blocks as a config sees them: the one that a channel is joined with, and the signatures on those that follow.

use std::sync::Arc;

use bytes::Bytes;
use fabric_protos::common::{
    Block, BlockHeader, BlockMetadata, IdentifierHeader, Metadata, MetadataSignature, SignatureHeader,
};
use fabric_protos::{Malformed, RawEnvelope, block};
use msp::{Identity, Signed};

use crate::error::{BlockError, ConfigError};
use crate::{ChannelConfig, MAX_SIGNATURES, consensus, viability, wire};

impl ChannelConfig {
    /// Loads the config block that an operator joins a channel with. Its signatures are not checked.
    pub fn from_join_block(block: &Block) -> Result<Self, ConfigError> {
        let entries = block.data.as_ref().map_or(&[][..], |data| &data.data);
        let ([entry], true) = (entries, block::is_config(entries)) else { return Err(ConfigError::NotConfig) };
        if block.metadata.as_ref().is_none_or(|metadata| metadata.metadata.is_empty()) {
            return Err(ConfigError::NoMetadata);
        }
        let header = block.header.as_ref().ok_or(Malformed::Missing("block's header"))?;
        if header.data_hash != block::data_hash(entries)[..] {
            return Err(ConfigError::DataHash);
        }
        let config = Self::from_envelope(&RawEnvelope::parse(entry.clone())?)?;
        if config.sections.has_consortiums {
            return Err(ConfigError::SystemChannel);
        }
        if config.sections.application.is_none() {
            return Err(ConfigError::NoApplication);
        }
        wire::check_limits(config.tree())?;
        viability::check_startable(&config)?;
        Ok(config)
    }

    /// The distinct identities that signed a block, as a peer finds them. Signatures that do not verify are left out.
    pub fn block_signers(&self, header: &BlockHeader, metadata: &Metadata) -> Result<Vec<Arc<Identity>>, BlockError> {
        if metadata.signatures.len() > MAX_SIGNATURES {
            return Err(BlockError::TooManySignatures(metadata.signatures.len()));
        }
        let mut signers = Vec::new();
        for signature in &metadata.signatures {
            // Only nodes sign blocks, and an Idemix check would let a faulty one stall the caller.
            let claimed = self.claimed_signer(signature)?.filter(|identity| !self.msps().names_idemix(identity));
            let Some(identity) = claimed else { continue };
            let message = block::signed_bytes(&metadata.value, signature, header);
            self.add_signer(
                &mut signers,
                Signed { identity: &identity, message: &message, signature: &signature.signature },
            );
        }
        Ok(signers)
    }

    /// Checks the signatures of a block that follows this config, as a peer does.
    pub fn verify_block(&self, header: &BlockHeader, metadata: &BlockMetadata) -> Result<(), BlockError> {
        let policy = self.block_validation().ok_or(BlockError::NoPolicy)?;
        let signers = self.block_signers(header, &block::signatures(metadata)?)?;
        if policy.satisfied_by(&signers) { Ok(()) } else { Err(BlockError::Unsatisfied { signers: signers.len() }) }
    }

    /// Whether the signatures that `verify` accepts, given signer, message and signature, satisfy BlockValidation.
    pub fn is_sealed(
        &self,
        header: &BlockHeader,
        metadata: &BlockMetadata,
        verify: impl Fn(&Identity, &[u8], &[u8]) -> bool,
    ) -> bool {
        let Metadata { value, signatures } = block::signatures(metadata).unwrap_or_default();
        let mut signers = Vec::<Arc<Identity>>::new();
        for (index, signature) in signatures.iter().enumerate() {
            // A peer refuses the whole block for either.
            let (Ok(claimed), ..MAX_SIGNATURES) = (self.claimed_signer(signature), index) else { return false };
            let signer = claimed.and_then(|identity| self.msps().identity(&identity).ok());
            let is_new = |signer: &Arc<Identity>| signers.iter().all(|known| known.id() != signer.id());
            let message = block::signed_bytes(&value, signature, header);
            signers.extend(signer.filter(|signer| is_new(signer) && verify(signer, &message, &signature.signature)));
        }
        self.block_validation().is_some_and(|policy| policy.satisfied_by(&signers))
    }

    fn claimed_signer(&self, signature: &MetadataSignature) -> Result<Option<Bytes>, Malformed> {
        let by_id = signature.signature_header.is_empty() && !signature.identifier_header.is_empty();
        if by_id && self.sections.capabilities.at_least("V3_0") {
            let header: IdentifierHeader = wire::parse("identifier header", &signature.identifier_header)?;
            let mut mapping = self.sections.orderer.mapping.iter().flatten();
            Ok(mapping.find(|entry| entry.id == header.identifier).map(consensus::identity))
        } else {
            Ok(Some(wire::parse::<SignatureHeader>("signature header", &signature.signature_header)?.creator))
        }
    }

    /// Takes one signature of a set at a time, since each has a message of its own and those can be large.
    pub(crate) fn add_signer(&self, signers: &mut Vec<Arc<Identity>>, signed: Signed<'_>) {
        for signer in self.msps().signers(&[signed]) {
            if !signers.iter().any(|known| known.id() == signer.id()) {
                signers.push(signer);
            }
        }
    }
}
