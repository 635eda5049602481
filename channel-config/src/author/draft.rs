//! Edits a config.

use std::time::Duration;

use fabric_protos::common::msp_role::MspRoleType;
use fabric_protos::common::policy::PolicyType;
use fabric_protos::common::{Capabilities, Capability, OrdererAddresses, Orderers};
use fabric_protos::msp::{FabricNodeOus, MspConfig};
use fabric_protos::orderer::consensus_type::State;
use fabric_protos::orderer::{BatchSize, BatchTimeout, ConsensusType};
use fabric_protos::{etcdraft, smartbft};
use prost::Message;

use super::{Node, Organization, Section, compute_update, id_and_roles, policies};
use crate::names::*;
use crate::tree::{ConfigGroup, ConfigPolicy, ConfigUpdate, ConfigValue, Policy};
use crate::{ChannelConfig, Shape};

pub(super) const ENDORSEMENT: &str = "Endorsement";

/// A config being edited. Edit it, then take its [`update`](Self::update).
///
/// A `group` is a path below the root, such as `&["Orderer", "Org1"]`. What an edit needs and does not find is created,
/// with the `mod_policy` `Admins`.
#[derive(Clone, Debug)]
pub struct Draft {
    pub(super) channel_id: String,
    original: ConfigGroup,
    pub(super) root: ConfigGroup,
}

impl Draft {
    pub fn of(config: &ChannelConfig) -> Self {
        let root = config.tree().channel_group.get_or_default();
        Self { channel_id: config.channel_id().to_owned(), original: root.clone(), root: root.clone() }
    }

    pub(super) fn empty(channel_id: &str) -> Self {
        Self { channel_id: channel_id.to_owned(), original: new_group(), root: new_group() }
    }

    /// The update that makes the edits so far.
    pub fn update(&self) -> ConfigUpdate {
        compute_update(&self.channel_id, &self.original, &self.root)
    }

    pub fn group(&mut self, group: &[&str]) -> &mut ConfigGroup {
        group
            .iter()
            .fold(&mut self.root, |parent, &name| parent.groups.entry(name.to_owned()).or_insert_with(new_group))
    }

    /// A value, or the default if it is absent or not an `M`.
    pub fn value<M: Message + Default>(&self, group: &[&str], name: &str) -> M {
        let group = group.iter().try_fold(&self.root, |parent, &name| parent.groups.get(name));
        group.and_then(|group| M::decode(&*group.values.get(name)?.value).ok()).unwrap_or_default()
    }

    pub fn set_value(&mut self, group: &[&str], name: &str, value: &impl Message) -> &mut Self {
        let new = || ConfigValue { mod_policy: ADMINS.to_owned(), ..Default::default() };
        self.group(group).values.entry(name.to_owned()).or_insert_with(new).value = value.encode_to_vec();
        self
    }

    pub fn edit_value<M: Message + Default>(
        &mut self,
        group: &[&str],
        name: &str,
        edit: impl FnOnce(&mut M),
    ) -> &mut Self {
        let mut value = self.value(group, name);
        edit(&mut value);
        self.set_value(group, name, &value)
    }

    pub fn set_policy(&mut self, group: &[&str], name: &str, policy: Policy) -> &mut Self {
        let new = || ConfigPolicy { mod_policy: ADMINS.to_owned(), ..Default::default() };
        self.group(group).policies.entry(name.to_owned()).or_insert_with(new).policy = Some(policy).into();
        self
    }

    pub fn set_capabilities(&mut self, group: &[&str], names: &[&str]) -> &mut Self {
        let capabilities = names.iter().map(|&name| (name.to_owned(), Capability {})).collect();
        self.set_value(group, CAPABILITIES, &Capabilities { capabilities })
    }

    pub fn set_batch_size(&mut self, size: BatchSize) -> &mut Self {
        self.set_value(&[ORDERER], BATCH_SIZE, &size)
    }

    /// Sets `BatchTimeout`, and on `BFT` the option that takes its place.
    pub fn set_batch_timer(&mut self, timer: Duration) -> &mut Self {
        let nanos = timer.as_nanos();
        let timeout =
            if nanos.is_multiple_of(1_000_000) { format!("{}ms", timer.as_millis()) } else { format!("{nanos}ns") };
        if self.is_bft() {
            self.edit_metadata(|options: &mut smartbft::Options| options.request_batch_max_interval = timeout.clone());
        }
        self.set_value(&[ORDERER], BATCH_TIMEOUT, &BatchTimeout { timeout })
    }

    /// Edits the consensus metadata: `smartbft::Options` or `etcdraft::ConfigMetadata`.
    pub fn edit_metadata<M: Message + Default>(&mut self, edit: impl FnOnce(&mut M)) -> &mut Self {
        self.edit_value(&[ORDERER], CONSENSUS_TYPE, |consensus: &mut ConsensusType| {
            let mut metadata = M::decode(consensus.metadata.clone()).unwrap_or_default();
            edit(&mut metadata);
            consensus.metadata = metadata.encode_to_vec().into();
        })
    }

    /// Enters or leaves maintenance mode. Such an update may change nothing else.
    pub fn set_maintenance(&mut self, on: bool) -> &mut Self {
        let state = if on { State::Maintenance } else { State::Normal };
        self.edit_value(&[ORDERER], CONSENSUS_TYPE, |consensus: &mut ConsensusType| consensus.set_state(state))
    }

    /// Sets the consensus type, with default options and these consenters. A running channel can change only from
    /// `Raft` to `Bft`, in maintenance mode. Its peers need channel capability V3_0 as well, which this does not set.
    pub fn set_shape(&mut self, shape: Shape, nodes: &[Node]) -> &mut Self {
        self.set_consensus_type(shape).set_consenters(nodes)
    }

    /// The type and its default options alone.
    pub fn set_consensus_type(&mut self, shape: Shape) -> &mut Self {
        let BatchTimeout { timeout } = self.value(&[ORDERER], BATCH_TIMEOUT);
        let metadata = match shape {
            Shape::Bft => default_bft_options(timeout).encode_to_vec(),
            Shape::Raft => {
                etcdraft::ConfigMetadata { consenters: vec![], options: Some(default_raft_options()) }.encode_to_vec()
            }
        };
        self.edit_value(&[ORDERER], CONSENSUS_TYPE, |consensus: &mut ConsensusType| {
            consensus.r#type = shape.name().to_owned();
            consensus.metadata = metadata.into();
        })
    }

    /// Sets the consenters, their organizations' endpoints, and `BlockValidation` unless that is an implicit policy
    /// on `etcdraft`. Add a new node's organization first. An organization's admins must sign for its endpoints.
    pub fn set_consenters(&mut self, nodes: &[Node]) -> &mut Self {
        self.list_consenters(nodes);
        let policy = self.group(&[ORDERER]).policies.get(BLOCK_VALIDATION);
        if policy.is_some_and(|element| element.policy.type_ == PolicyType::Signature as i32) || self.is_bft() {
            self.require_quorum_on_blocks(nodes);
        }
        self.set_endpoints(nodes)
    }

    /// The consenters' entries alone.
    pub fn list_consenters(&mut self, nodes: &[Node]) -> &mut Self {
        let mapping = nodes.iter().map(Node::mapping_entry);
        if self.is_bft() {
            return self.set_value(&[ORDERER], ORDERERS, &Orderers { consenter_mapping: mapping.collect() });
        }
        let consenters = mapping.map(|entry| etcdraft::Consenter {
            host: entry.host,
            port: entry.port,
            client_tls_cert: entry.client_tls_cert,
            server_tls_cert: entry.server_tls_cert,
        });
        self.edit_metadata(|metadata: &mut etcdraft::ConfigMetadata| metadata.consenters = consenters.collect())
    }

    /// Makes peers demand the signatures of a quorum of `nodes` on each block.
    ///
    /// On `etcdraft` the policy names each node's organization and the orderer role, so that certificates can be
    /// renewed without an update. A node whose organization has no such role is named by its identity.
    pub fn require_quorum_on_blocks(&mut self, nodes: &[Node]) -> &mut Self {
        let by_role = if self.is_bft() { Vec::new() } else { self.msps_with_orderer_role() };
        let principal = |node: &Node| {
            if by_role.contains(&node.msp_id) {
                policies::role(&node.msp_id, MspRoleType::Orderer)
            } else {
                policies::identity(&node.mapping_entry())
            }
        };
        self.set_policy(&[ORDERER], BLOCK_VALIDATION, policies::quorum_of(nodes.iter().map(principal).collect()))
    }

    /// The MSP ids of the orderer organizations whose certificates tell an orderer from other members.
    pub fn msps_with_orderer_role(&self) -> Vec<String> {
        let organizations = self.orderer_organizations().into_iter();
        organizations.filter(|(_, _, roles)| roles.orderer_ou_identifier.is_some()).map(|(_, id, _)| id).collect()
    }

    fn set_endpoints(&mut self, nodes: &[Node]) -> &mut Self {
        for (name, id, _) in self.orderer_organizations() {
            let own: Vec<_> = nodes.iter().filter(|node| node.msp_id == id).map(Node::client_endpoint).collect();
            self.edit_value(&[ORDERER, &name], ENDPOINTS, |endpoints: &mut OrdererAddresses| {
                // V3_0 wants an endpoint of every organization. One without a node keeps its last, or borrows one.
                if !own.is_empty() {
                    endpoints.addresses = own;
                } else if endpoints.addresses.is_empty() {
                    endpoints.addresses.extend(nodes.first().map(Node::client_endpoint));
                }
            });
        }
        self
    }

    /// Adds an organization whose members read and write, whose admins govern it, and whose peers endorse.
    pub fn add_organization(&mut self, section: Section, organization: &Organization) -> &mut Self {
        let group = [section.name(), &organization.name];
        let (id, roles) = id_and_roles(&organization.msp);
        let signed_by = |role| policies::out_of(1, vec![policies::role(&id, role)]);
        self.set_policy(&group, READERS, signed_by(MspRoleType::Member))
            .set_policy(&group, WRITERS, signed_by(MspRoleType::Member))
            .set_policy(&group, ADMINS, signed_by(MspRoleType::Admin));
        if section == Section::Application {
            let endorser = if roles.peer_ou_identifier.is_some() { MspRoleType::Peer } else { MspRoleType::Member };
            self.set_policy(&group, ENDORSEMENT, signed_by(endorser));
        }
        self.replace_msp(section, organization)
    }

    /// Gives an organization new CAs, admins or revocation lists. Its MSP id must stay.
    pub fn replace_msp(&mut self, section: Section, organization: &Organization) -> &mut Self {
        self.set_value(&[section.name(), &organization.name], MSP, &organization.msp)
    }

    pub fn remove_organization(&mut self, section: Section, name: &str) -> &mut Self {
        self.group(&[section.name()]).groups.remove(name);
        self
    }

    fn is_bft(&self) -> bool {
        self.value::<ConsensusType>(&[ORDERER], CONSENSUS_TYPE).r#type == Shape::Bft.name()
    }

    /// Each one's name, MSP id and roles.
    fn orderer_organizations(&self) -> Vec<(String, String, FabricNodeOus)> {
        let names = self.root.groups.get(ORDERER).into_iter().flat_map(|group| group.groups.keys());
        let describe = |name: &String| {
            let (id, roles) = id_and_roles(&self.value::<MspConfig>(&[ORDERER, name], MSP));
            (name.clone(), id, roles)
        };
        names.map(describe).collect()
    }
}

impl Section {
    /// The name of its group.
    pub fn name(self) -> &'static str {
        match self {
            Self::Orderer => ORDERER,
            Self::Application => APPLICATION,
        }
    }
}

fn new_group() -> ConfigGroup {
    ConfigGroup { mod_policy: ADMINS.to_owned(), ..Default::default() }
}

/// Options under which the stock orderer runs the channel too.
fn default_bft_options(request_batch_max_interval: String) -> smartbft::Options {
    smartbft::Options {
        request_batch_max_count: 100,
        request_batch_max_bytes: 10 << 20,
        request_batch_max_interval,
        incoming_message_buffer_size: 200,
        request_pool_size: 100_000,
        request_forward_timeout: "2s".to_owned(),
        request_complain_timeout: "20s".to_owned(),
        request_auto_remove_timeout: "3m".to_owned(),
        view_change_resend_interval: "5s".to_owned(),
        view_change_timeout: "20s".to_owned(),
        leader_heartbeat_timeout: "1m".to_owned(),
        leader_heartbeat_count: 10,
        collect_timeout: "1s".to_owned(),
        ..Default::default()
    }
}

fn default_raft_options() -> etcdraft::Options {
    etcdraft::Options {
        tick_interval: "500ms".to_owned(),
        election_tick: 10,
        heartbeat_tick: 1,
        max_inflight_blocks: 5,
        snapshot_interval_size: 16 << 20,
    }
}
