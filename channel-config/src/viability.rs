//! Whether a channel can go on under a config.
//!
//! A config that stops the channel cannot be undone, since the update that mends it would have to be ordered. The
//! stock orderer commits most of what is refused here, and halts afterwards, or its peers do.

use fabric_protos::smartbft::options::Rotation;
use x509_parser::prelude::{KeyIdentifier, ParsedExtension, X509Certificate, parse_x509_certificate};

use crate::author::policies;
use crate::consensus::{self, Shape, quorum};
use crate::error::{ConfigError, UpdateError, quoted};
use crate::names::{APPLICATION_PATH, BLOCK_VALIDATION, ORDERER};
use crate::{ChannelConfig, Policy, demand};

/// What a node needs before it runs a channel.
pub fn check_startable(config: &ChannelConfig) -> Result<(), ConfigError> {
    config.check_consenters()?;
    consensus::check_options(&config.sections.orderer)?;
    let policy =
        config.block_validation().ok_or(ConfigError::Missing("BlockValidation policy in its Orderer group"))?;
    match config.shape() {
        Shape::Bft => check_mapping(config),
        Shape::Raft => {
            check_tls_issuers(config)?;
            check_signature_count(config, policy).map_err(ConfigError::Stall)
        }
    }
}

fn check_mapping(config: &ChannelConfig) -> Result<(), ConfigError> {
    for entry in config.sections.orderer.mapping.iter().flatten() {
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

/// An `etcdraft` consenter belongs to an organization through its TLS certificates.
///
/// Nodes know each other by key, so no trust rests on this. It catches a wrong file or a forgotten CA, and for that the
/// issuer's name and key id are enough.
fn check_tls_issuers(config: &ChannelConfig) -> Result<(), ConfigError> {
    let roots = config.orderer_tls_roots();
    let authorities: Vec<_> = roots.iter().filter_map(|der| Some(parse_x509_certificate(der).ok()?.1)).collect();
    let has_known_issuer = |pem: &[u8]| {
        let chain = msp::certificates(pem).unwrap_or_default();
        let certificate = chain.first().and_then(|der| parse_x509_certificate(der).ok());
        certificate.is_some_and(|(_, certificate)| authorities.iter().any(|ca| names_as_issuer(&certificate, ca)))
    };
    for entry in consensus::as_mapping(consensus::raft_metadata(&config.sections.orderer)?.consenters) {
        if !has_known_issuer(&entry.client_tls_cert) || !has_known_issuer(&entry.server_tls_cert) {
            let problem = "has a TLS certificate whose issuer is not a TLS CA of any orderer organization";
            return Err(consensus::refusal(&entry, problem.to_owned()));
        }
    }
    Ok(())
}

pub fn names_as_issuer(certificate: &X509Certificate, ca: &X509Certificate) -> bool {
    let wanted = certificate.extensions().iter().find_map(|extension| match extension.parsed_extension() {
        ParsedExtension::AuthorityKeyIdentifier(authority) => authority.key_identifier.as_ref(),
        _ => None,
    });
    let has_key = |wanted: &KeyIdentifier| {
        let mut extensions = ca.extensions().iter().map(|extension| extension.parsed_extension());
        extensions.any(|extension| matches!(extension, ParsedExtension::SubjectKeyIdentifier(id) if id.0 == wanted.0))
    };
    certificate.issuer().as_raw() == ca.subject().as_raw() && wanted.is_none_or(has_key)
}

/// On `etcdraft` nothing else ties `BlockValidation` to the consenters.
fn check_signature_count(config: &ChannelConfig, policy: &Policy) -> Result<(), String> {
    let n = config.consenters().len();
    match demand::fewest_signers(policy, config.msps()) {
        None => Err("no set of the channel's identities can satisfy its BlockValidation policy".to_owned()),
        Some(fewest) if fewest > n => {
            Err(format!("its BlockValidation policy needs at least {fewest} signatures, but it has {n} consenters"))
        }
        Some(_) => Ok(()),
    }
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
        return Err("leader rotation must be turned off for this version or be unspecified".to_owned());
    }
    Ok(())
}

/// Checks that something can still be submitted and agreed on.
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

    // The way out of maintenance is a config transaction, which a consenter signs. Only `BFT` names their identities.
    let locked_in = config.in_maintenance() && !signers.chunks(1).any(|signer| writers.satisfied_by(signer));
    if config.shape() == Shape::Bft && locked_in {
        return Err("no consenter satisfies the Orderer group's Writers, so maintenance could never end".to_owned());
    }
    Ok(())
}
