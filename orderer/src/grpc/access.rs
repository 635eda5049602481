//! The checks on a signed request to read a channel.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use chain::{Refusal, Rules};
use fabric_protos::common::{ChannelHeader, Status};
use fabric_protos::{Digest, RawEnvelope, sha256};
use msp::Signed;

use super::Services;
use crate::channel::{Channel, bad_request, check_failed, unix_time};
use crate::concerns;
use crate::tls::Caller;

/// A request holds a certificate and a few numbers, and is kept for as long as its stream.
pub const REQUEST_BYTES: usize = 256 << 10;

/// A well-formed and fresh request for a channel of this node.
pub struct Access {
    pub channel: Arc<Channel>,
    pub data: Bytes,
    envelope: RawEnvelope,
    creator: Bytes,
    granted: Option<Grant>,
}

#[derive(Clone, Copy)]
struct Grant {
    config_sequence: u64,
    not_after: i64,
    identity: Digest,
}

pub fn refuse(status: Status, info: impl ToString) -> Refusal {
    Refusal { status, info: info.to_string() }
}

impl Access {
    pub(super) fn request(services: &Services, caller: &Caller, envelope: RawEnvelope) -> Result<Self, Refusal> {
        let opened = envelope.open().map_err(bad_request)?;
        let creator = opened.signer().map_err(bad_request)?.creator;
        let (header, general) = (&opened.channel_header, &services.settings.general);
        check_timestamp(header, unix_time(), general.authentication.time_window)?;
        if general.mutual_tls() {
            check_binding(header, caller.certificate.as_deref())?;
        }
        let channel = services.registry.get(&header.channel_id).ok_or_else(not_found)?;
        Ok(Self { channel, data: opened.data, envelope, creator, granted: None })
    }

    /// The creator's account, once it is authorized.
    pub(super) fn identity(&self) -> Digest {
        self.granted.map(|grant| grant.identity).unwrap_or_default()
    }

    /// Checks the creator's expiry, and the Readers policy unless it has already agreed under this config.
    pub(super) async fn authorize(&mut self, services: &Services, rules: &Rules) -> Result<(), Refusal> {
        let (context, config) = (services.registry.context(), rules.config());
        let grant = match self.granted {
            Some(grant) if grant.config_sequence == config.sequence() => grant,
            _ => {
                let (config, envelope, creator) = (config.clone(), self.envelope.clone(), self.creator.clone());
                let is_slow = config.msps().names_idemix(&creator);
                let check = move || {
                    let signed =
                        Signed { identity: &creator, message: envelope.payload(), signature: envelope.signature() };
                    let signers = config.msps().signers(&[signed]);
                    let not_after = signers.first().map_or(i64::MAX, |signer| signer.not_after());
                    let identity = signers.first().map(|signer| signer.account()).unwrap_or_default();
                    let allowed = config.readers().is_some_and(|readers| readers.satisfied_by(&signers));
                    allowed.then(|| Grant { config_sequence: config.sequence(), not_after, identity })
                };
                let grant = if is_slow {
                    context.workers.for_slow_client(move || (check(), 0)).await
                } else {
                    context.workers.for_client(check).await
                };
                let denied = || refuse(Status::Forbidden, "the request does not satisfy the channel's Readers policy");
                *self.granted.insert(grant.ok_or_else(check_failed)?.ok_or_else(denied)?)
            }
        };
        if context.expiry_clock().is_some_and(|now| now >= grant.not_after) {
            return Err(refuse(Status::Forbidden, "deliver client identity expired"));
        }
        Ok(())
    }
}

pub fn not_found() -> Refusal {
    refuse(Status::NotFound, "channel does not exist")
}

fn check_timestamp(header: &ChannelHeader, now: Duration, window: Duration) -> Result<(), Refusal> {
    let timestamp = header.timestamp.as_ref().ok_or_else(|| bad_request("the request has no timestamp"))?;
    let nanos = i128::from(timestamp.seconds) * 1_000_000_000 + i128::from(timestamp.nanos);
    if nanos.abs_diff(now.as_nanos() as i128) > window.as_nanos() {
        concerns::note_refusal("General.Authentication.TimeWindow, or set the clocks right");
        return Err(bad_request(format!(
            "the request's timestamp is more than {window:?} from this node's clock. Set both clocks right, or raise \
             General.Authentication.TimeWindow"
        )));
    }
    Ok(())
}

fn check_binding(header: &ChannelHeader, certificate: Option<&[u8]>) -> Result<(), Refusal> {
    match certificate {
        Some(certificate) if header.tls_cert_hash[..] == sha256(certificate) => Ok(()),
        _ => Err(bad_request("the request's tls_cert_hash is not that of the client's TLS certificate")),
    }
}

#[cfg(test)]
mod tests {
    use fabric_protos::Timestamp;

    use super::*;

    #[test]
    fn a_timestamp_must_be_present_and_within_the_window() {
        let check = |timestamp| {
            let header = ChannelHeader { timestamp, ..Default::default() };
            check_timestamp(&header, Duration::from_secs(1000), Duration::from_secs(60)).is_ok()
        };
        let at = |seconds, nanos| Some(Timestamp { seconds, nanos });
        assert!(check(at(940, 0)) && check(at(1060, 0)));
        for timestamp in [None, at(939, 999_999_999), at(1060, 1), at(i64::MAX, i32::MAX), at(i64::MIN, i32::MIN)] {
            assert!(!check(timestamp), "{timestamp:?}");
        }
    }

    #[test]
    fn a_request_is_bound_to_the_certificate_of_its_connection() {
        let header = ChannelHeader { tls_cert_hash: sha256(b"mine").to_vec().into(), ..Default::default() };
        assert!(check_binding(&header, Some(b"mine")).is_ok());
        assert!(check_binding(&header, Some(b"theirs")).is_err());
        assert!(check_binding(&header, None).is_err());
        assert!(check_binding(&ChannelHeader::default(), Some(b"mine")).is_err());
    }
}
