//! What an operator should know about a channel's config, although the node can run it.

use std::time::Duration;

use channel_config::{ChannelConfig, Shape, quorum};

use super::{Context, unix_time};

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

/// Warnings about the config's TLS authorities, which clients trust this node by.
pub fn on_authorities(config: &ChannelConfig, is_consenter: bool, context: &Context) -> Vec<String> {
    let threshold = context.settings.general.cluster.cert_expiration_warning_threshold;
    let expiring = config.tls_roots().into_iter().filter_map(|der| expiry_warning(&der, threshold));
    let doubt = context.tls.doubt_of_clients(config.orderer_tls_roots()).filter(|_| is_consenter).map(|cause| {
        format!(
            "No TLS authority of this channel's orderer organizations vouches for General.TLS.Certificate ({cause}), \
             so peers cannot connect. Add its CA to the organization's TLS root certificates"
        )
    });
    expiring.chain(doubt).collect()
}

fn expiry_warning(authority: &[u8], threshold: Duration) -> Option<String> {
    let (_, certificate) = x509_parser::parse_x509_certificate(authority).ok()?;
    let (name, end) = (certificate.subject(), certificate.validity().not_after);
    (end.timestamp() <= (unix_time() + threshold).as_secs().cast_signed()).then(|| {
        format!("The channel's TLS authority {name} expires on {end}, and no connection that rests on it works after that. Add a renewed one by a config update")
    })
}
