//! What an operator should know about a channel's config, although the node can run it.

use std::collections::BTreeSet;

use channel_config::{ChannelConfig, Shape, quorum};
use rustls::CertificateError::{ExpiredContext, NotValidYetContext};

use super::{Context, unix_time};
use crate::concerns::Dates;

/// A config may list thousands of authorities, with names of any length.
const MOST_AUTHORITIES: usize = 16;
const NAME_CHARS: usize = 200;

/// Warnings about the config's block policy and its number of nodes.
pub fn on_trust(config: &ChannelConfig) -> Vec<String> {
    let nodes = config.consenters().len();
    let (needed, mut warnings) = (quorum(nodes), Vec::new());
    if config.one_signature_validates_blocks() && nodes > 1 {
        warnings.push(format!(
            "One signature satisfies this channel's BlockValidation policy, so a single faulty orderer can deceive \
             its peers. Make the policy demand {needed} signatures"
        ));
    }
    if config.shape() == Shape::Raft && needed > nodes / 2 + 1 {
        warnings.push(format!(
            "This channel needs {needed} of its {nodes} nodes, where Raft needs {}, so it tolerates fewer crashes. \
             Four nodes tolerate one, and seven two",
            nodes / 2 + 1
        ));
    }
    warnings
}

/// Warnings about the config's authorities: their dates, and whether clients can trust this node by them.
pub fn on_authorities(config: &ChannelConfig, is_consenter: bool, context: &Context) -> Vec<String> {
    let mut warnings = on_dates(config, context);
    let doubt = is_consenter.then(|| context.tls.doubt_of_clients(config.orderer_tls_roots())).flatten();
    warnings.extend(doubt.map(|cause| match cause {
        rustls::Error::InvalidCertificate(ExpiredContext { .. } | NotValidYetContext { .. }) => {
            "Peers cannot connect, for the dates of General.TLS.Certificate or of its intermediate CA".to_owned()
        }
        cause => format!(
            "No TLS authority of this channel's orderer organizations vouches for General.TLS.Certificate ({cause}), \
             so peers cannot connect. Add its CA to the organization's TLS root certificates"
        ),
    }));
    warnings
}

pub fn on_keys(config: &ChannelConfig, context: &Context) -> Option<String> {
    let text = "This node votes by a key that is no longer in its files, so a restart would take it out of the channel. \
                Put its new certificates in the channel's config, or the old files back";
    context.keyring.votes_from_memory(config).then(|| text.into())
}

/// Consenters' certificates are left out: a node is known by its keys, so the config's copies may be outdated.
fn on_dates(config: &ChannelConfig, context: &Context) -> Vec<String> {
    const RENEWAL: &str = "put a renewed one in its place by a config update";
    let threshold = context.settings.general.cluster.cert_expiration_warning_threshold;
    let now = unix_time().as_secs().cast_signed();
    let authorities = config.certificates().into_iter().filter(|listed| listed.role.ends_with("CA"));
    let warnings = authorities.filter_map(|listed| {
        let (_, certificate) = x509_parser::parse_x509_certificate(&listed.der).ok()?;
        let (start, end) =
            (certificate.validity().not_before.timestamp(), certificate.validity().not_after.timestamp());
        let fate = Dates::judge(start..=end, threshold, now)?.explain(RENEWAL);
        let name: String = format!("{}, {}", listed.holder, certificate.subject()).chars().take(NAME_CHARS).collect();
        Some((end, format!("The channel's {} ({name}) {fate}", listed.role)))
    });
    // The set drops the repeats of an organization that is among both the orderers and the applications.
    let soonest_first: BTreeSet<_> = warnings.collect();
    soonest_first.into_iter().take(MOST_AUTHORITIES).map(|(_, warning)| warning).collect()
}
