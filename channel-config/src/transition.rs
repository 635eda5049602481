//! What may differ between a config and the next: Fabric's rules for any update, and for maintenance mode.

use fabric_protos::common::Consenter;
use fabric_protos::orderer::consensus_type::State;

use crate::consensus::{self, Shape};
use crate::error::{UpdateError, quoted};
use crate::names::{CONSENSUS_TYPE, ORDERER};
use crate::sections::Sections;
use crate::tree::ConfigGroup;

pub fn check(old: &Sections, new: &Sections, write_set: &ConfigGroup) -> Result<(), UpdateError> {
    check_groups(old, new)?;
    let (from, to) = (&old.orderer.consensus, &new.orderer.consensus);
    let normal = State::Normal as i32;
    if !old.orderer.capabilities.at_least("V1_4_2") {
        return require(
            to.state == normal && to.r#type == from.r#type,
            "the consensus state and type cannot change without orderer capability V1_4_2 or V2_0",
        );
    }
    if from.state != to.state {
        const RULE: &str =
            "an update that enters or leaves maintenance mode may change nothing but ConsensusType.state";
        if let Some(excess) = beyond_consensus_type(write_set) {
            return Err(UpdateError::Transition(format!("{excess}: {RULE}")));
        }
        require(from.r#type == to.r#type && from.metadata == to.metadata, RULE)?;
    }
    if from.r#type != to.r#type {
        require(old.capabilities.at_least("V1_4_2"), "the consensus type is fixed below channel capability V1_4_2")?;
        require(from.state != normal, "the consensus type can change only in maintenance mode")?;
        require(to.r#type == Shape::Bft.name(), "the consensus type can change only to BFT")?;
        check_migration(old, new)?;
    }
    Ok(())
}

fn check_groups(old: &Sections, new: &Sections) -> Result<(), UpdateError> {
    require(old.application.is_none() || new.application.is_some(), "the Application group cannot be removed")?;
    require(old.has_consortiums == new.has_consortiums, "the Consortiums group cannot be added or removed")?;
    for (path, before) in &old.organizations {
        if let Some(after) = new.organizations.get(path).filter(|after| after.id() != before.id()) {
            let (before, after) = (quoted(before.id()), quoted(after.id()));
            return Err(UpdateError::Transition(format!("{path} cannot change its MSP id from {before} to {after}")));
        }
    }
    Ok(())
}

/// What else an update writes, in Fabric's words. Like Fabric, this overlooks policies.
fn beyond_consensus_type(root: &ConfigGroup) -> Option<&'static str> {
    match root.groups.get(ORDERER) {
        _ if !root.values.is_empty() => Some("config update contains changes to values in group Channel"),
        _ if root.groups.len() > 1 => Some("config update contains changes to more than one group"),
        None => Some("update does not contain the Orderer group"),
        Some(orderer) if !orderer.groups.is_empty() => {
            Some("config update contains changes to groups within the Orderer group")
        }
        Some(orderer) => (!orderer.values.keys().eq([CONSENSUS_TYPE]))
            .then_some("config update contain more then just the ConsensusType value in the Orderer group"),
    }
}

/// The change from `etcdraft` to `BFT` keeps the same nodes.
fn check_migration(old: &Sections, new: &Sections) -> Result<(), UpdateError> {
    consensus::check_bft_options(&consensus::bft_options(&new.orderer)?)?;
    new.orderer.check_endpoints()?;
    let before = consensus::as_mapping(consensus::raft_metadata(&old.orderer)?.consenters);
    let after = new.orderer.mapping.as_deref().unwrap_or_default();
    if before.len() != after.len() {
        let problem = format!("Orderers must list the {} etcdraft consenters, but lists {}", before.len(), after.len());
        return Err(UpdateError::Transition(problem));
    }
    let same_node = |a: &Consenter, b: &Consenter| {
        (&a.host, a.port, &a.client_tls_cert, &a.server_tls_cert)
            == (&b.host, b.port, &b.client_tls_cert, &b.server_tls_cert)
    };
    match before.iter().find(|old| !after.iter().any(|new| same_node(old, new))) {
        Some(lost) => {
            let problem = "has no entry in Orderers with the same host, port and TLS certificates";
            Err(consensus::refusal(lost, problem.to_owned()).into())
        }
        None => Ok(()),
    }
}

fn require(holds: bool, rule: &str) -> Result<(), UpdateError> {
    if holds { Ok(()) } else { Err(UpdateError::Transition(rule.to_owned())) }
}
