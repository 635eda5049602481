//! Watches this node's own certificates: their dates, and their renewal on disk.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, bail};
use time::OffsetDateTime;

use crate::tls::{OwnCertificate, Tls};

const REMINDER_INTERVAL: Duration = Duration::from_hours(6);
const RENEWAL_INTERVAL: Duration = Duration::from_secs(5);
/// Ordering goes on when these have expired.
const DISPENSABLE: [&str; 2] = ["admin_tls", "operations_tls"];

pub fn refuse_expired(certificates: &[OwnCertificate], now: i64) -> Result<()> {
    for OwnCertificate { role, file, not_after, time_shift } in certificates {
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

/// Reads the TLS files again and again, since a mounted secret is replaced in ways that no file watcher sees reliably.
pub async fn renew(tls: Arc<Tls>) {
    loop {
        tokio::time::sleep(RENEWAL_INTERVAL).await;
        let tls = tls.clone();
        _ = tokio::task::spawn_blocking(move || tls.renew(OffsetDateTime::now_utc().unix_timestamp())).await;
    }
}

/// Warns now, and then again and again.
pub async fn remind(certificates: impl Fn() -> Vec<OwnCertificate>, threshold: Duration) {
    loop {
        let now = OffsetDateTime::now_utc().unix_timestamp();
        for warning in certificates().iter().filter_map(|certificate| warning(certificate, threshold, now)) {
            tracing::warn!("{warning}");
        }
        tokio::time::sleep(REMINDER_INTERVAL).await;
    }
}

fn warning(certificate: &OwnCertificate, threshold: Duration, now: i64) -> Option<String> {
    let OwnCertificate { role, file, not_after, .. } = certificate;
    let fate = match u64::try_from(not_after.saturating_sub(now)) {
        Err(_) => "has expired".to_owned(),
        Ok(left) if left <= threshold.as_secs() => format!("will expire in {}d{}h", left / 86_400, left / 3600 % 24),
        Ok(_) => return None,
    };
    let restart = if *role == "enrollment" { " and restart the node" } else { "" };
    Some(format!("The {role} certificate in {file} {fate}, on {}: renew it{restart}", date(*not_after)))
}

fn date(unix_time: i64) -> String {
    let Ok(time) = OffsetDateTime::from_unix_timestamp(unix_time) else { return "an impossible date".into() };
    format!("{} at {:02}:{:02} UTC", time.date(), time.hour(), time.minute())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::settings::PemFile;

    const DAY: i64 = 86_400;

    fn certificate(role: &'static str, time_shift: Duration) -> OwnCertificate {
        let file = PemFile { setting: "General.TLS.Certificate".into(), path: "tls.crt".into() };
        OwnCertificate { role, file, not_after: 10 * DAY, time_shift }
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

    #[test]
    fn warnings_begin_at_the_threshold() {
        let at = |now| warning(&certificate("server_tls", Duration::ZERO), Duration::from_hours(7 * 24), now);
        assert_eq!(at(2 * DAY), None);
        assert!(at(4 * DAY - 3600).unwrap().contains("will expire in 6d1h"));
        assert!(at(11 * DAY).unwrap().contains("has expired"));
    }
}
