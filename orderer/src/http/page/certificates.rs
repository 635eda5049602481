//! Which certificates expire soonest: of this node's own, and of those in a channel's config.

use channel_config::ListedCertificate;
use serde::Serialize;

use crate::tls::OwnCertificate;

/// As in the alert rules.
const NEAR_SECONDS: i64 = 30 * 86_400;
const MOST_ROWS: usize = 50;
const NAME_CHARS: usize = 200;

#[derive(Debug, Serialize, PartialEq, Eq, PartialOrd, Ord)]
pub struct Expiry {
    /// Negative once it has expired.
    seconds_left: i64,
    is_near: bool,
    holder: String,
    role: &'static str,
    /// The certificate's subject, or the setting that names its file.
    name: String,
}

/// Those that expire within 30 days, or else the one that expires next.
pub fn soonest(own: &[OwnCertificate], listed: &[ListedCertificate], now: i64) -> Vec<Expiry> {
    let expiry = |not_after: i64, holder: &str, role, name: String| {
        let (seconds_left, cut) = (not_after.saturating_sub(now), |text: &str| text.chars().take(NAME_CHARS).collect());
        Expiry { seconds_left, is_near: seconds_left < NEAR_SECONDS, holder: cut(holder), role, name: cut(&name) }
    };
    let own = own.iter().map(|it| expiry(it.not_after, "this node", it.role, it.file.setting.clone()));
    let listed = listed.iter().filter_map(|it| {
        let (_, certificate) = x509_parser::parse_x509_certificate(&it.der).ok()?;
        Some(expiry(
            certificate.validity().not_after.timestamp(),
            &it.holder,
            it.role,
            certificate.subject().to_string(),
        ))
    });
    let mut all: Vec<_> = own.chain(listed).collect();
    all.sort();
    // An organization may be among both the orderers and the applications.
    all.dedup();
    all.truncate(all.iter().filter(|expiry| expiry.is_near).count().clamp(1, MOST_ROWS));
    all
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::settings::PemFile;

    #[test]
    fn all_that_are_near_are_shown_or_else_the_next() {
        let file = || PemFile { setting: String::new(), path: "tls.crt".into() };
        let own = [50, 40, 90].map(|day| OwnCertificate {
            role: "server_tls",
            file: file(),
            not_before: 0,
            not_after: day * 86_400,
            time_shift: Default::default(),
        });
        let junk = [ListedCertificate { holder: "Org1MSP".into(), role: "CA", der: vec![1, 2, 3] }];
        let on = |day: i64| -> Vec<_> {
            soonest(&own, &junk, day * 86_400).iter().map(|it| (it.seconds_left / 86_400, it.is_near)).collect()
        };
        assert_eq!(on(0), [(40, false)]);
        assert_eq!(on(45), [(-5, true), (5, true)]);
    }
}
