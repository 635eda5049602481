//! Reads a config tree's values and organizations. What this refuses, a peer would panic on.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use fabric_protos::orderer::{BatchSize, BatchTimeout, ChannelRestrictions, ConsensusType, KafkaBrokers};
use fabric_protos::{common, parse_duration, peer};
use msp::Msp;

use crate::capabilities::{self, Capabilities};
use crate::error::{ConfigError, quoted};
use crate::names::*;
use crate::tree::ConfigGroup;

/// Everything in a config but its policies.
pub struct Sections {
    pub capabilities: Capabilities,
    /// The channel-wide endpoints, which those of the organizations replaced.
    pub addresses: Vec<String>,
    pub orderer: Orderer,
    /// `None` without an Application group.
    pub application: Option<Capabilities>,
    pub has_consortiums: bool,
    /// The organizations of all groups, by path.
    pub organizations: BTreeMap<String, Arc<Msp>>,
}

/// The Orderer group.
pub struct Orderer {
    pub capabilities: Capabilities,
    pub consensus: ConsensusType,
    pub batch_size: BatchSize,
    pub batch_timeout: Duration,
    /// `None` without an `Orderers` value.
    pub mapping: Option<Vec<common::Consenter>>,
    pub organizations: Vec<OrdererOrganization>,
}

pub struct OrdererOrganization {
    pub path: String,
    pub msp: Arc<Msp>,
    pub endpoints: Vec<String>,
}

impl Sections {
    pub fn read(root: &ConfigGroup) -> Result<Self, ConfigError> {
        let mut values = Values::of(root, ROOT);
        let capabilities = Capabilities::new(capabilities::CHANNEL, values.take(CAPABILITIES)?);
        capabilities.check_known(ROOT, &[])?;
        let algorithm: common::HashingAlgorithm = values.take(HASHING_ALGORITHM)?;
        values.require(
            HASHING_ALGORITHM,
            matches!(&*algorithm.name, "SHA256" | "SHA3_256"),
            "must be SHA256 or SHA3_256",
        )?;
        let structure: common::BlockDataHashingStructure = values.take(HASHING_STRUCTURE)?;
        values.require(HASHING_STRUCTURE, structure.width == u32::MAX, "must have the width 4294967295")?;
        let common::OrdererAddresses { addresses } = values.take(ORDERER_ADDRESSES)?;
        if addresses.is_empty() {
            values.require(ORDERER_ADDRESSES, capabilities.at_least("V1_4_2"), "is needed below capability V1_4_2")?;
        } else {
            let problem = "is not allowed with capability V3_0: give each orderer organization Endpoints instead";
            values.require(ORDERER_ADDRESSES, !capabilities.at_least("V3_0"), problem)?;
        }
        values.take::<common::Consortium>("Consortium")?;
        values.take::<common::Orderers>(ORDERERS)?;
        values.finish()?;

        if let Some(name) =
            root.groups.keys().find(|name| ![APPLICATION, ORDERER, CONSORTIUMS].contains(&name.as_str()))
        {
            return Err(ConfigError::element(ROOT, name, "is not a group that Fabric knows"));
        }
        let orderer = root.groups.get(ORDERER).ok_or(ConfigError::Missing("Orderer group"))?;
        let application = root.groups.get(APPLICATION);
        let has_capabilities = |group: &ConfigGroup| group.values.contains_key(CAPABILITIES);
        if !has_capabilities(orderer) && (has_capabilities(root) || application.is_some_and(has_capabilities)) {
            return Err(ConfigError::element(ORDERER_PATH, CAPABILITIES, "is needed before other groups have any"));
        }

        let mut reader =
            Reader { channel: &capabilities, definitions: BTreeMap::new(), organizations: BTreeMap::new() };
        let orderer = reader.orderer(orderer)?;
        let application = application.map(|group| reader.application(group)).transpose()?;
        let has_consortiums =
            root.groups.get(CONSORTIUMS).map(|group| reader.consortiums(group)).transpose()?.is_some();
        let organizations = reader.organizations;
        Ok(Self { capabilities, addresses, orderer, application, has_consortiums, organizations })
    }
}

impl Orderer {
    pub fn check_endpoints(&self) -> Result<(), ConfigError> {
        match self.organizations.iter().find(|organization| organization.endpoints.is_empty()) {
            Some(bare) => Err(ConfigError::element(&bare.path, ENDPOINTS, "must list an address with V3_0 or BFT")),
            None => Ok(()),
        }
    }
}

/// Reads the top-level groups, and collects their organizations.
struct Reader<'a> {
    channel: &'a Capabilities,
    /// Each MSP id's serialized definition.
    definitions: BTreeMap<String, &'a [u8]>,
    organizations: BTreeMap<String, Arc<Msp>>,
}

impl<'a> Reader<'a> {
    fn orderer(&mut self, group: &'a ConfigGroup) -> Result<Orderer, ConfigError> {
        let mut values = Values::of(group, ORDERER_PATH);
        let capabilities = Capabilities::new(capabilities::ORDERER, values.take(CAPABILITIES)?);
        capabilities.check_known(ORDERER_PATH, &[])?;
        let consensus = values.take(CONSENSUS_TYPE)?;
        let batch_size: BatchSize = values.take(BATCH_SIZE)?;
        let BatchSize { max_message_count, absolute_max_bytes, preferred_max_bytes } = batch_size;
        let positive = max_message_count > 0 && absolute_max_bytes > 0 && preferred_max_bytes > 0;
        values.require(BATCH_SIZE, positive, "needs all three of its limits to be above 0")?;
        let ordered = preferred_max_bytes <= absolute_max_bytes;
        values.require(BATCH_SIZE, ordered, "has a preferred_max_bytes above its absolute_max_bytes")?;
        let BatchTimeout { timeout } = values.take(BATCH_TIMEOUT)?;
        let batch_timeout = positive_duration(&timeout)
            .map_err(|problem| ConfigError::element(ORDERER_PATH, BATCH_TIMEOUT, format!("is refused: {problem}")))?;
        let common::Orderers { consenter_mapping } = values.take(ORDERERS)?;
        let mapping = group.values.contains_key(ORDERERS).then_some(consenter_mapping);
        values.take::<ChannelRestrictions>(CHANNEL_RESTRICTIONS)?;
        values.take::<KafkaBrokers>("KafkaBrokers")?;
        values.finish()?;

        let mut organizations = Vec::new();
        for (name, group) in &group.groups {
            let path = format!("{ORDERER_PATH}/{name}");
            let mut values = Values::of(group, &path);
            let allowed = self.channel.at_least("V1_4_2") || !group.values.contains_key(ENDPOINTS);
            values.require(ENDPOINTS, allowed, "needs channel capability V1_4_2 or later")?;
            let common::OrdererAddresses { addresses: endpoints } = values.take(ENDPOINTS)?;
            let msp = self.organization(values)?;
            organizations.push(OrdererOrganization { path, msp, endpoints });
        }
        let orderer = Orderer { capabilities, consensus, batch_size, batch_timeout, mapping, organizations };
        if self.channel.at_least("V3_0") {
            orderer.check_endpoints()?;
        }
        Ok(orderer)
    }

    fn application(&mut self, group: &'a ConfigGroup) -> Result<Capabilities, ConfigError> {
        let mut values = Values::of(group, APPLICATION_PATH);
        let capabilities = Capabilities::new(capabilities::APPLICATION, values.take(CAPABILITIES)?);
        let allowed = capabilities.at_least("V1_2") || !group.values.contains_key(ACLS);
        values.require(ACLS, allowed, "needs application capability V1_2 or later")?;
        values.take::<peer::Acls>(ACLS)?;
        values.finish()?;
        for (name, group) in &group.groups {
            let mut values = Values::of(group, &format!("{APPLICATION_PATH}/{name}"));
            values.take::<peer::AnchorPeers>(ANCHOR_PEERS)?;
            self.organization(values)?;
        }
        Ok(capabilities)
    }

    fn consortiums(&mut self, group: &'a ConfigGroup) -> Result<(), ConfigError> {
        for (name, consortium) in &group.groups {
            let path = format!("{ROOT}/{CONSORTIUMS}/{name}");
            let mut values = Values::of(consortium, &path);
            values.take::<common::Policy>("ChannelCreationPolicy")?;
            values.finish()?;
            for (name, group) in &consortium.groups {
                self.organization(Values::of(group, &format!("{path}/{name}")))?;
            }
        }
        Ok(())
    }

    /// Loads an organization whose values, but for its MSP, have been taken.
    fn organization(&mut self, mut values: Values<'a>) -> Result<Arc<Msp>, ConfigError> {
        let definition = values.take_bytes(MSP);
        values.finish()?;
        let path = values.path;
        if let Some(name) = values.group.groups.keys().next() {
            return Err(ConfigError::element(&path, name, "is a group inside an organization, which can have none"));
        }
        let refusal = |problem: String| ConfigError::element(&path, MSP, problem);
        let msp = Msp::load(definition, self.channel.msp_version())
            .map_err(|cause| refusal(format!("does not load: {cause}")))?;
        if msp.id().is_empty() {
            return Err(refusal("has an empty MSP id".to_owned()));
        }
        if *self.definitions.entry(msp.id().to_owned()).or_insert(definition) != definition {
            return Err(refusal(format!("differs from another definition of the MSP {}", quoted(msp.id()))));
        }
        self.organizations.insert(path, msp.clone());
        Ok(msp)
    }
}

pub fn positive_duration(text: &str) -> Result<Duration, String> {
    match parse_duration(text) {
        Ok(Duration::ZERO) => Err("the duration must be above 0".to_owned()),
        other => other.map_err(|cause| cause.to_string()),
    }
}

/// A group's values. Each that Fabric knows is taken, and one that is left over is an error.
struct Values<'a> {
    group: &'a ConfigGroup,
    path: String,
    taken: Vec<&'static str>,
}

impl<'a> Values<'a> {
    fn of(group: &'a ConfigGroup, path: &str) -> Self {
        Self { group, path: path.to_owned(), taken: Vec::new() }
    }

    /// An absent value reads as an empty one.
    fn take_bytes(&mut self, name: &'static str) -> &'a [u8] {
        self.taken.push(name);
        self.group.values.get(name).map_or(&[], |value| &value.value)
    }

    fn take<M: prost::Message + Default>(&mut self, name: &'static str) -> Result<M, ConfigError> {
        M::decode(self.take_bytes(name))
            .map_err(|cause| ConfigError::element(&self.path, name, format!("does not parse: {cause}")))
    }

    fn require(&self, name: &str, holds: bool, problem: &str) -> Result<(), ConfigError> {
        if holds { Ok(()) } else { Err(ConfigError::element(&self.path, name, problem)) }
    }

    fn finish(&self) -> Result<(), ConfigError> {
        let known =
            |name: &String| self.require(name, self.taken.contains(&&**name), "is not a value that Fabric knows");
        self.group.values.keys().try_for_each(known)
    }
}
