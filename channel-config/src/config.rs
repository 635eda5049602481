//! One config of a channel, loaded.

use std::collections::BTreeSet;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use fabric_protos::RawEnvelope;
use fabric_protos::common::HeaderType;
use fabric_protos::orderer::BatchSize;
use fabric_protos::orderer::consensus_type::State;
use msp::{Msp, MspSet};

use crate::consensus::{self, Consenter, Shape};
use crate::error::{ConfigError, WireError};
use crate::names::{self, BLOCK_VALIDATION, ORDERER_PATH, READERS, ROOT, WRITERS};
use crate::policy::{Policies, Policy};
use crate::sections::Sections;
use crate::tree::{Config, ConfigEnvelope};
use crate::{demand, wire};

/// A channel's config, from one config block to the next. Immutable.
pub struct ChannelConfig {
    channel_id: String,
    tree: Config,
    /// Why `tree` may differ from a peer's copy, in which case no next config can be computed from it.
    pub(crate) irregularity: Option<WireError>,
    pub(crate) sections: Sections,
    pub(crate) policies: Policies,
    msps: MspSet,
    shape: Shape,
    consenters: Result<Vec<Consenter>, ConfigError>,
    batch_timer: Duration,
    writers: Option<Policy>,
    readers: Option<Policy>,
    block_validation: Option<Policy>,
}

impl ChannelConfig {
    /// Loads a CONFIG envelope that is in a chain.
    ///
    /// It takes what a peer takes, so that old blocks can be verified. A config that Mir cannot run, such as one of
    /// the type `solo` or `kafka`, has no [`consenters`](Self::consenters).
    pub fn from_envelope(envelope: &RawEnvelope) -> Result<Self, ConfigError> {
        let opened = envelope.open()?;
        if opened.channel_header.r#type != HeaderType::Config as i32 {
            return Err(ConfigError::NotConfig);
        }
        let (contents, irregularity) = wire::decode_leniently::<ConfigEnvelope>(&opened.data)?;
        let tree = contents.config.into_option().unwrap_or_default();
        Ok(Self { irregularity, ..Self::load(opened.channel_header.channel_id, tree)? })
    }

    pub(crate) fn load(channel_id: String, tree: Config) -> Result<Self, ConfigError> {
        names::check_channel_id(&channel_id)?;
        let root = tree.channel_group.as_ref().ok_or(ConfigError::Missing("channel group"))?;
        names::check(root)?;
        let sections = Sections::read(root)?;
        let msps = MspSet::new(sections.organizations.values().cloned());
        let policies = Policies::compile(root, &msps)?;
        let orderer = &sections.orderer;
        let shape = Shape::of(orderer).unwrap_or(Shape::Raft);
        let access = if orderer.consensus.state == State::Maintenance as i32 { ORDERER_PATH } else { ROOT };
        Ok(Self {
            channel_id,
            tree,
            irregularity: None,
            msps,
            shape,
            consenters: consensus::consenters(orderer),
            batch_timer: consensus::batch_timer(shape, orderer),
            writers: policies.get(access, WRITERS).cloned(),
            readers: policies.get(access, READERS).cloned(),
            block_validation: policies.get(ORDERER_PATH, BLOCK_VALIDATION).cloned(),
            sections,
            policies,
        })
    }

    pub fn channel_id(&self) -> &str {
        &self.channel_id
    }

    /// The number of updates so far.
    pub fn sequence(&self) -> u64 {
        self.tree.sequence
    }

    /// The config as a message.
    pub fn tree(&self) -> &Config {
        &self.tree
    }

    pub fn msps(&self) -> &MspSet {
        &self.msps
    }

    /// `Raft` also stands for the types of the past, whose blocks are signed in the same form.
    pub fn shape(&self) -> Shape {
        self.shape
    }

    /// In config order, with distinct ids and keys. Empty only for a config from
    /// [`from_envelope`](Self::from_envelope) that fails [`check_consenters`](Self::check_consenters).
    pub fn consenters(&self) -> &[Consenter] {
        self.consenters.as_deref().unwrap_or_default()
    }

    /// Says why there are no consenters, if there are none.
    pub fn check_consenters(&self) -> Result<(), ConfigError> {
        self.consenters.as_ref().map(drop).map_err(Clone::clone)
    }

    pub fn batch_size(&self) -> BatchSize {
        self.sections.orderer.batch_size
    }

    /// `request_batch_max_interval` on `BFT`, `BatchTimeout` on `etcdraft`.
    pub fn batch_timer(&self) -> Duration {
        self.batch_timer
    }

    /// Whether everything but config updates is refused.
    pub fn in_maintenance(&self) -> bool {
        let orderer = &self.sections.orderer;
        orderer.consensus.state != State::Normal as i32 && orderer.capabilities.at_least("V1_4_2")
    }

    /// Whether Broadcast refuses a creator whose certificate has expired.
    pub fn checks_expiry(&self) -> bool {
        self.sections.orderer.capabilities.at_least("V1_1")
    }

    /// Whether a block's signers give their consenter id in place of their identity. That takes capability V3_0,
    /// and the mapping of a `BFT` channel.
    pub fn identifier_signatures(&self) -> bool {
        self.shape == Shape::Bft && self.sections.capabilities.at_least("V3_0")
    }

    /// Who may broadcast: the channel's Writers, or in maintenance the Orderer group's.
    pub fn writers(&self) -> Option<&Policy> {
        self.writers.as_ref()
    }

    /// Who may read blocks: the channel's Readers, or in maintenance the Orderer group's.
    pub fn readers(&self) -> Option<&Policy> {
        self.readers.as_ref()
    }

    pub fn block_validation(&self) -> Option<&Policy> {
        self.block_validation.as_ref()
    }

    /// The policy at a path such as `/Channel/Orderer/Admins` or `Orderer/Admins`.
    pub fn policy(&self, path: &str) -> Option<&Policy> {
        self.policies.get(ROOT, path)
    }

    /// Whether peers may accept a block on one signature, so that one faulty orderer could deceive them.
    pub fn one_signature_validates_blocks(&self) -> bool {
        let fewest = self.block_validation().and_then(|policy| demand::fewest_signers(policy, &self.msps));
        fewest.is_some_and(|fewest| fewest <= 1)
    }

    /// Whether a signature on a block that is never decided gives faulty consenters nothing: peers demand a quorum, or
    /// any one consenter could deceive them as it is. Under a policy in between, it could be the one that they lack.
    pub fn tolerates_early_signatures(&self) -> bool {
        let Some(policy) = self.block_validation() else { return false };
        let msp_ids: Vec<_> = self.sections.orderer.organizations.iter().map(|it| it.msp.id()).collect();
        let needs_quorum = demand::fewest_signers(policy, &self.msps) >= Some(crate::quorum(self.consenters().len()));
        (needs_quorum && demand::counts_nodes(policy, &msp_ids))
            || msp_ids.iter().all(|id| demand::is_met_by_any_orderer(policy, id))
    }

    pub fn is_system_channel(&self) -> bool {
        self.sections.has_consortiums
    }

    /// Where peers and clients reach the orderers, as `host:port`.
    pub fn endpoints(&self) -> Vec<String> {
        let organizations = &self.sections.orderer.organizations;
        let own = distinct(organizations.iter().flat_map(|organization| &organization.endpoints));
        if own.is_empty() { distinct(self.sections.addresses.iter()) } else { own }
    }

    /// The TLS CAs of all organizations, roots and intermediates, in DER.
    pub fn tls_roots(&self) -> Vec<Vec<u8>> {
        tls_authorities(self.sections.organizations.values())
    }

    /// The TLS CAs of the orderer organizations, roots and intermediates, in DER.
    pub fn orderer_tls_roots(&self) -> Vec<Vec<u8>> {
        tls_authorities(self.sections.orderer.organizations.iter().map(|organization| &organization.msp))
    }
}

fn tls_authorities<'a>(msps: impl Iterator<Item = &'a Arc<Msp>>) -> Vec<Vec<u8>> {
    distinct(msps.flat_map(|msp| msp.tls_roots().iter().chain(msp.tls_intermediates())))
}

fn distinct<'a, T: Clone + Ord + 'a>(items: impl Iterator<Item = &'a T>) -> Vec<T> {
    let mut seen = BTreeSet::new();
    items.filter(|&item| seen.insert(item)).cloned().collect()
}

impl fmt::Debug for ChannelConfig {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "config {} of channel {}", self.sequence(), self.channel_id)
    }
}
