//! Watches the dates of this node's own certificates.

use std::time::Duration;

use anyhow::{Result, bail};
use time::OffsetDateTime;

use super::identity::RENEWAL_INTERVAL;
use crate::concerns::{Concern, Dates, OWN_CERTIFICATES, date};
use crate::tls::OwnCertificate;

/// Ordering goes on when these have expired.
const DISPENSABLE: [&str; 2] = ["admin_tls", "operations_tls"];

pub fn refuse_expired(certificates: &[OwnCertificate], now: i64) -> Result<()> {
    for OwnCertificate { role, file, not_after, time_shift, .. } in certificates {
        if !DISPENSABLE.contains(role) && not_after.saturating_add_unsigned(time_shift.as_secs()) < now {
            bail!(
                "the certificate in {file} expired on {}; renew it (with the same key, no channel needs an update), or \
                 set General.Authentication.NoExpirationChecks to true to start with it",
                date(*not_after)
            );
        }
    }
    Ok(())
}

/// Keeps the concerns about their dates current.
pub async fn remind(certificates: impl Fn() -> Vec<OwnCertificate>, threshold: Duration) {
    loop {
        let now = OffsetDateTime::now_utc().unix_timestamp();
        OWN_CERTIFICATES.replace(certificates().iter().filter_map(|certificate| concern(certificate, threshold, now)));
        tokio::time::sleep(RENEWAL_INTERVAL).await;
    }
}

pub fn concern(certificate: &OwnCertificate, threshold: Duration, now: i64) -> Option<Concern> {
    let OwnCertificate { role, file, not_before, not_after, .. } = certificate;
    let fate = Dates::judge(*not_before..=*not_after, threshold, now)?.explain("renew it");
    Some(Concern { text: format!("The {role} certificate in {} {fate}", file.setting), file: Some(file.path.clone()) })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::settings::PemFile;

    const DAY: i64 = 86_400;

    fn certificate(role: &'static str, time_shift: Duration) -> OwnCertificate {
        let file = PemFile { setting: "General.TLS.Certificate".into(), path: "tls.crt".into() };
        OwnCertificate { role, file, not_before: 0, not_after: 10 * DAY, time_shift }
    }

    #[test]
    fn an_expired_certificate_stops_the_start_unless_the_node_can_do_with_it() {
        let check = |role, shift, now| refuse_expired(&[certificate(role, Duration::from_hours(shift))], now);
        let message = check("server_tls", 0, 11 * DAY).unwrap_err().to_string();
        assert!(["tls.crt", "1970-01-11", "NoExpirationChecks"].iter().all(|part| message.contains(part)), "{message}");
        assert!(check("server_tls", 0, 9 * DAY).is_ok());
        assert!(check("server_tls", 48, 11 * DAY).is_ok());
        assert!(check("admin_tls", 0, 11 * DAY).is_ok());
    }
}
