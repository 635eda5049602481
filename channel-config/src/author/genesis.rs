//! The first block of a new channel.

use std::time::Duration;

use bytes::Bytes;
use fabric_protos::common::implicit_meta_policy::Rule;
use fabric_protos::common::{
    Block, BlockData, BlockDataHashingStructure, BlockHeader, ChannelHeader, HashingAlgorithm, HeaderType, LastConfig,
    Metadata, OrdererBlockMetadata, SignatureHeader,
};
use fabric_protos::orderer::{BatchSize, ChannelRestrictions};
use fabric_protos::{RawEnvelope, block, sha256};
use prost::Message;

use super::draft::{Draft, ENDORSEMENT};
use super::{Node, Organization, Section, Stamp, policies};
use crate::names::*;
use crate::tree::{Config, ConfigEnvelope};
use crate::{Shape, wire};

/// A new channel. [`Genesis::new`] gives defaults for all but its organizations and nodes.
///
/// Any member may read and write, and a majority of a group's admins may change it. Chaincode is defined and endorsed
/// by a majority of the application organizations.
#[derive(Clone, Debug)]
pub struct Genesis {
    pub channel_id: String,
    /// `Bft` comes with channel capability V3_0. `Raft` comes with V2_0, so that Fabric 2.5 peers can join.
    pub shape: Shape,
    pub orderer_organizations: Vec<Organization>,
    pub application_organizations: Vec<Organization>,
    pub nodes: Vec<Node>,
    pub batch_size: BatchSize,
    pub batch_timer: Duration,
    /// Whether peers of a `Raft` channel demand a quorum of signatures on a block, and not just one. On `Bft` they
    /// always do.
    pub quorum_block_validation: bool,
}

impl Genesis {
    pub fn new(channel_id: &str, shape: Shape) -> Self {
        Self {
            channel_id: channel_id.to_owned(),
            shape,
            orderer_organizations: Vec::new(),
            application_organizations: Vec::new(),
            nodes: Vec::new(),
            batch_size: BatchSize {
                max_message_count: 500,
                absolute_max_bytes: 10 << 20,
                preferred_max_bytes: 2 << 20,
            },
            batch_timer: Duration::from_millis(50),
            quorum_block_validation: true,
        }
    }

    pub fn block(&self, stamp: Stamp) -> Block {
        self.draft().genesis_block(stamp)
    }

    /// The config, for changes that this description has no field for.
    pub fn draft(&self) -> Draft {
        let mut draft = Draft::empty(&self.channel_id);
        let channel_capability = if self.shape == Shape::Bft { "V3_0" } else { "V2_0" };
        for (group, capability) in [(&[][..], channel_capability), (&[ORDERER], "V2_0"), (&[APPLICATION], "V2_5")] {
            draft
                .set_capabilities(group, &[capability])
                .set_policy(group, READERS, policies::implicit(Rule::Any, READERS))
                .set_policy(group, WRITERS, policies::implicit(Rule::Any, WRITERS))
                .set_policy(group, ADMINS, policies::implicit(Rule::Majority, ADMINS));
        }
        for name in [ENDORSEMENT, "LifecycleEndorsement"] {
            draft.set_policy(&[APPLICATION], name, policies::implicit(Rule::Majority, ENDORSEMENT));
        }
        for organization in &self.orderer_organizations {
            draft.add_organization(Section::Orderer, organization);
        }
        for organization in &self.application_organizations {
            draft.add_organization(Section::Application, organization);
        }
        draft
            .set_value(&[], HASHING_ALGORITHM, &HashingAlgorithm { name: "SHA256".to_owned() })
            .set_value(&[], HASHING_STRUCTURE, &BlockDataHashingStructure { width: u32::MAX })
            .set_value(&[ORDERER], CHANNEL_RESTRICTIONS, &ChannelRestrictions::default())
            .set_policy(&[ORDERER], BLOCK_VALIDATION, policies::implicit(Rule::Any, WRITERS))
            .set_batch_size(self.batch_size)
            .set_shape(self.shape, &self.nodes)
            .set_batch_timer(self.batch_timer);
        if self.quorum_block_validation {
            draft.require_quorum_on_blocks(&self.nodes);
        }
        draft
    }
}

impl Draft {
    /// The edited config as block 0.
    pub fn genesis_block(&self, stamp: Stamp) -> Block {
        let config = Config { channel_group: Some(self.root.clone()).into(), ..Default::default() };
        let contents = ConfigEnvelope { config: Some(config).into(), ..Default::default() };
        let channel_header = ChannelHeader {
            version: 1,
            tx_id: hex::encode(sha256(&stamp.nonce)),
            ..stamp.channel_header(HeaderType::Config, &self.channel_id)
        };
        let signature_header = SignatureHeader { creator: Bytes::new(), nonce: stamp.nonce.to_vec().into() };
        let payload = fabric_protos::payload(&channel_header, &signature_header, wire::encode(&contents));
        let data = vec![RawEnvelope::new(&payload, &[]).bytes().clone()];
        let value = OrdererBlockMetadata { last_config: Some(LastConfig { index: 0 }), ..Default::default() };
        Block {
            header: Some(BlockHeader { data_hash: block::data_hash(&data).to_vec().into(), ..Default::default() }),
            data: Some(BlockData { data }),
            metadata: Some(block::metadata(&Metadata { value: value.encode_to_vec().into(), signatures: vec![] }, 0)),
        }
    }
}
