//! Fault tolerance, and what an operator should be warned of.

use std::fmt;

use channel_config::author::{Draft, Node, Section, Stamp, policies};
use channel_config::{ChannelConfig, Member, Shape, quorum};
use prost::Message;

use super::words::{Certificate, count, name};

#[derive(Clone, Copy, PartialEq, serde::Serialize)]
pub struct Tolerance {
    pub consenters: usize,
    pub quorum: usize,
    /// How many may be Byzantine.
    pub faulty: usize,
}

impl Tolerance {
    pub fn of(config: &ChannelConfig) -> Self {
        let consenters = config.consenters().len();
        Self { consenters, quorum: quorum(consenters), faulty: consenters.saturating_sub(1) / 3 }
    }
}

impl fmt::Display for Tolerance {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { consenters, quorum, faulty } = *self;
        write!(f, "{} with a quorum of {quorum}: {faulty} may be faulty", count(consenters, "consenter"))?;
        match consenters.saturating_sub(quorum) {
            down if down > faulty => write!(f, ", or {down} down"),
            _ => Ok(()),
        }
    }
}

/// What is amiss in a config.
pub fn of_config(config: &ChannelConfig) -> Vec<String> {
    let mut warnings = consenter_faults(config);
    warnings.extend(config.check_consenters().err().map(|cause| cause.to_string()));
    warnings.extend(lack_of_room(config));
    let Tolerance { consenters, faulty, .. } = Tolerance::of(config);
    if faulty > 0 && config.one_signature_validates_blocks() {
        warnings.push("peers accept a block on one signature, so one faulty node could deceive them".to_owned());
    }
    let (nodes, members) = (config.nodes(), config.members(Section::Orderer));
    // An organization whose nodes cannot be told might be any.
    for member in members.iter().filter(|_| nodes.iter().all(|node| !node.msp_id.is_empty())) {
        let own = nodes.iter().filter(|node| node.msp_id == member.msp.id()).count();
        let id = name(member.msp.id());
        if own == 0 {
            warnings.push(format!(
                "{id} runs no consenter, but has a say in the Orderer group, and peers dial its endpoints"
            ));
        } else if faulty > 0 && own > faulty {
            warnings.push(format!("{id} runs {own} of the {consenters} consenters, and only {faulty} may be faulty"));
        }
    }
    warnings
}

/// A config transaction holds the whole config, and its update may hold most of it again. One that exceeds the limit is
/// refused, even if it would raise the limit.
pub fn lack_of_room(config: &ChannelConfig) -> Option<String> {
    const SIGNATURES_BYTES: usize = 16 << 10;
    let needed = 2 * Draft::of(config).genesis_block(Stamp::default()).encoded_len() + SIGNATURES_BYTES;
    let limit = config.batch_size().absolute_max_bytes as usize;
    (limit < needed).then(|| {
        format!(
            "an absolute_max_bytes of {limit} could keep out every further update; this config needs about {needed}"
        )
    })
}

/// What the step from one config to the other brings on.
pub fn of_change(old: &ChannelConfig, new: &ChannelConfig) -> Vec<String> {
    let (before, after) = (Tolerance::of(old), Tolerance::of(new));
    let signs_more = old.one_signature_validates_blocks() && !new.one_signature_validates_blocks();
    let consequences = [
        (after.faulty < before.faulty, "the channel will tolerate fewer faulty nodes"),
        (
            new.in_maintenance() && !old.in_maintenance(),
            "in maintenance, transactions are refused, and only the orderer organizations can read blocks",
        ),
        (
            new.has_capability("V3_0") && !old.has_capability("V3_0"),
            "a peer or stock orderer older than Fabric 3 stops at this block",
        ),
        (
            signs_more && new.shape() == Shape::Raft,
            "stock Raft puts one signature on a block, so every peer stops unless the consenters run mir-orderer",
        ),
    ];
    let known = of_config(old);
    let consequences = consequences.into_iter().filter(|(applies, _)| *applies).map(|(_, text)| text.to_owned());
    consequences.chain(of_config(new).into_iter().filter(|warning| !known.contains(warning))).collect()
}

fn consenter_faults(config: &ChannelConfig) -> Vec<String> {
    let members = config.members(Section::Orderer);
    config.nodes().iter().flat_map(|node| faults_of(node, config, &members)).collect()
}

/// The certificates with which a consenter cannot do its job. `node` need not be in the config yet.
pub fn faults_of(node: &Node, config: &ChannelConfig, members: &[Member]) -> Vec<String> {
    let mut faults = Vec::new();
    let owners: Vec<_> = members.iter().filter(|it| node.msp_id.is_empty() || it.msp.id() == node.msp_id).collect();
    let mut certificates = vec![("TLS", &node.server_tls_cert), ("TLS client", &node.client_tls_cert)];
    certificates.dedup_by_key(|(_, pem)| *pem);
    for (what, pem) in &certificates {
        if !owners.iter().any(|owner| owner.is_tls_issuer_of(pem)) {
            faults.push(format!("its {what} certificate is not from a TLS CA of its organization"));
        }
    }
    if !node.identity.is_empty() {
        certificates.push(("identity", &node.identity));
        let identity = config.msps().identity(&policies::identity(&node.mapping_entry()).principal);
        let cause = identity.map_or_else(Some, |identity| identity.validity().err().cloned());
        faults.extend(cause.map(|cause| format!("its identity is invalid: {cause}")));
    }
    for (what, pem) in certificates {
        if let Some(certificate) = Certificate::of(pem).filter(|it| it.has_expired) {
            faults.push(format!("its {what} certificate expired on {}", certificate.expires));
        }
    }
    faults.into_iter().map(|fault| format!("consenter {}: {fault}", name(&node.address()))).collect()
}
