//! Whether a channel can go on under a config.
//!
//! A config that stops the channel cannot be undone, since the update that mends it would have to be ordered. The
//! stock orderer commits most of what is refused here, and halts afterwards, or its peers do.

use fabric_protos::smartbft::options::Rotation;

use crate::author::policies;
use crate::consensus::{self, Shape, quorum};
use crate::error::{ConfigError, UpdateError, quoted};
use crate::names::{APPLICATION_PATH, BLOCK_VALIDATION, ORDERER};
use crate::{ChannelConfig, demand};

/// What a node needs before it runs a channel.
pub fn check_startable(config: &ChannelConfig) -> Result<(), ConfigError> {
    config.check_consenters()?;
    consensus::check_options(&config.sections.orderer)?;
    config.block_validation().ok_or(ConfigError::Missing("BlockValidation policy in its Orderer group"))?;
    for entry in config.sections.orderer.mapping.iter().flatten().filter(|_| config.shape() == Shape::Bft) {
        if entry.id == 0 {
            return Err(consensus::refusal(entry, "needs an id above 0".to_owned()));
        }
        if !config.msps().contains(&entry.msp_id) {
            let problem = format!("belongs to the MSP {}, which is not in the channel", quoted(&entry.msp_id));
            return Err(consensus::refusal(entry, problem));
        }
    }
    Ok(())
}

/// Checks the config that an update of `old` yields.
pub fn check_next(old: &ChannelConfig, new: &ChannelConfig) -> Result<(), UpdateError> {
    if new.shape() == Shape::Bft {
        // Only a channel that runs SmartBFT already gets that status from the stock orderer.
        check_bft_rules(new).map_err(if old.shape() == Shape::Bft {
            UpdateError::Bft
        } else {
            UpdateError::Transition
        })?;
    }
    check_startable(new)?;
    if let (Some(before), Some(after)) = (&old.sections.application, &new.sections.application) {
        after.check_known(APPLICATION_PATH, &before.unknown)?;
    }
    Ok(check_progress(new).map_err(ConfigError::Stall)?)
}

/// The stock orderer's own conditions for an update of a `BFT` channel.
fn check_bft_rules(config: &ChannelConfig) -> Result<(), String> {
    let orderer = &config.sections.orderer;
    let mapping = orderer.mapping.as_ref().ok_or("a BFT channel needs the value /Channel/Orderer/Orderers")?;
    let group = config.tree().channel_group.groups.get(ORDERER);
    let policy = group.and_then(|group| group.policies.get(BLOCK_VALIDATION)?.policy.as_ref());
    if policy != Some(&policies::quorum_of(mapping.iter().map(policies::identity).collect())) {
        let name = |entry| format!("consenter {} of MSP {}", consensus::describe(entry), quoted(&entry.msp_id));
        return Err(format!(
            "the BlockValidation policy must change with the consenters: it must be a SIGNATURE policy that needs {} out \
             of {} IDENTITY principals, with one signed_by rule each, in the order of Orderers: {}",
            quorum(mapping.len()),
            mapping.len(),
            mapping.iter().map(name).collect::<Vec<_>>().join(", "),
        ));
    }
    if consensus::bft_options(orderer).map_err(|cause| cause.to_string())?.leader_rotation() == Rotation::On {
        return Err("the option leader_rotation must be off or unspecified".to_owned());
    }
    Ok(())
}

/// Checks that something can still be submitted, agreed on, and sealed so that peers accept it.
fn check_progress(config: &ChannelConfig) -> Result<(), String> {
    let consenters = config.consenters();
    let (n, needed) = (consenters.len(), quorum(consenters.len()));
    let writers = config.writers().ok_or("it would have no Writers policy, so nobody could submit anything")?;

    let mut faults = Vec::new();
    let mut signers = Vec::new();
    for consenter in consenters {
        let identity = consenter.identity.as_ref().map(|identity| {
            let identity = config.msps().identity(identity).map_err(|cause| cause.to_string())?;
            identity.validity().map_err(|cause| cause.to_string())?;
            Ok::<_, String>(identity)
        });
        match identity.transpose() {
            Err(cause) => faults.push(format!("consenter {} has an invalid identity: {cause}", consenter.id)),
            Ok(_) if n > 1 && (consenter.host.is_empty() || consenter.port == 0) => {
                faults.push(format!("consenter {} has no usable host and port", consenter.id));
            }
            Ok(identity) => signers.extend(identity),
        }
    }
    if n - faults.len() < needed {
        return Err(format!("it needs {needed} of its {n} consenters, but {}", faults.join("; ")));
    }

    match config.shape() {
        // The way out of maintenance is a config transaction, which a consenter signs.
        Shape::Bft if config.in_maintenance() && !signers.chunks(1).any(|signer| writers.satisfied_by(signer)) => {
            Err("no consenter satisfies the Orderer group's Writers, so maintenance mode could never end".to_owned())
        }
        Shape::Bft => Ok(()),
        Shape::Raft => match config.block_validation().and_then(|policy| demand::fewest_signers(policy, config.msps()))
        {
            None => Err("no set of the channel's identities can satisfy its BlockValidation policy".to_owned()),
            Some(fewest) if fewest > needed => Err(format!(
                "its BlockValidation policy needs at least {fewest} signatures, but with {n} consenters a block carries \
                 {needed}; change the policy with the consenters"
            )),
            Some(_) => Ok(()),
        },
    }
}
