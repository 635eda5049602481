//! The certificate authorities that a listener or the dialer trusts, and chain validation as Go does it.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::RwLock;
use rustls::pki_types::{CertificateDer, TrustAnchor, UnixTime};
use rustls::{CertificateError, OtherError};
use webpki::Error::{CaUsedAsEndEntity, UnsupportedCertVersion, UnsupportedCriticalExtension};
use webpki::{EndEntityCert, ExtendedKeyUsageValidator, KeyPurposeId, KeyPurposeIdIter};

#[derive(Clone, Debug)]
pub struct Authority {
    certificate: CertificateDer<'static>,
    anchor: TrustAnchor<'static>,
    /// A trust anchor has no dates, but Go does not trust an expired authority.
    validity: RangeInclusive<i64>,
}

impl Authority {
    pub fn new(der: Vec<u8>) -> anyhow::Result<Self> {
        let dates = x509_parser::parse_x509_certificate(&der)?.1.validity().clone();
        let certificate = CertificateDer::from(der);
        let anchor = webpki::anchor_from_trusted_cert(&certificate)?.to_owned();
        Ok(Self { certificate, anchor, validity: dates.not_before.timestamp()..=dates.not_after.timestamp() })
    }
}

/// The authorities that channel configs name, by channel.
pub type ChannelAuthorities = Arc<RwLock<BTreeMap<String, Vec<Authority>>>>;

#[derive(Debug)]
pub struct Trust {
    pub own: Vec<Authority>,
    pub channels: ChannelAuthorities,
    pub time_shift: Duration,
}

impl Trust {
    pub fn verify(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        purpose: Purpose,
        now: UnixTime,
    ) -> Result<(), rustls::Error> {
        let now = Duration::from_secs(now.as_secs()).saturating_sub(self.time_shift);
        let channels = self.channels.read();
        let (mut anchors, mut roots) = (Vec::new(), Vec::new());
        for authority in self.own.iter().chain(channels.values().flatten()) {
            if !authority.validity.contains(&now.as_secs().cast_signed()) {
                continue;
            }
            // A self-signed certificate that is listed as its own authority.
            if authority.certificate == *leaf {
                return Ok(());
            }
            // Channels share authorities, and path building has a budget of signature checks.
            if !anchors.contains(&authority.anchor) {
                anchors.push(authority.anchor.clone());
                roots.push(authority.certificate.clone());
            }
        }
        drop(channels);

        let (algorithms, time) = (webpki::ALL_VERIFICATION_ALGS, UnixTime::since_unix_epoch(now));
        let by_the_web = EndEntityCert::try_from(leaf).and_then(|leaf| {
            leaf.verify_for_usage(algorithms, &anchors, intermediates, time, purpose, None, None).map(drop)
        });
        match (by_the_web, purpose) {
            // The web's rules forbid these, and Go's do not.
            (Err(UnsupportedCertVersion | CaUsedAsEndEntity | UnsupportedCriticalExtension), Purpose::Client)
                if msp::is_trusted_client(
                    leaf,
                    &bytes_of(intermediates),
                    &bytes_of(&roots),
                    now.as_secs().cast_signed(),
                ) =>
            {
                Ok(())
            }
            (verdict, _) => verdict.map_err(refusal),
        }
    }
}

fn bytes_of<'a>(certificates: &'a [CertificateDer<'_>]) -> Vec<&'a [u8]> {
    certificates.iter().map(|certificate| &certificate[..]).collect()
}

#[derive(Clone, Copy)]
pub enum Purpose {
    Server,
    Client,
}

/// Unlike the web's rule, Go's lets `anyExtendedKeyUsage` stand for every purpose.
impl ExtendedKeyUsageValidator for Purpose {
    fn validate(&self, listed: KeyPurposeIdIter<'_, '_>) -> Result<(), webpki::Error> {
        const ANY: KeyPurposeId = KeyPurposeId::new(&[0x55, 0x1d, 0x25, 0]);
        const SERVER: KeyPurposeId = KeyPurposeId::new(&[0x2b, 6, 1, 5, 5, 7, 3, 1]);
        const CLIENT: KeyPurposeId = KeyPurposeId::new(&[0x2b, 6, 1, 5, 5, 7, 3, 2]);
        let (wanted, required) = match self {
            Purpose::Server => (SERVER, webpki::KeyUsage::server_auth()),
            Purpose::Client => (CLIENT, webpki::KeyUsage::client_auth()),
        };
        let listed = listed.collect::<Result<Vec<_>, _>>()?;
        if listed.is_empty() || listed.contains(&ANY) || listed.contains(&wanted) {
            return Ok(());
        }
        let present = listed.iter().map(KeyPurposeId::to_decoded_oid).collect();
        Err(webpki::Error::RequiredEkuNotFoundContext(webpki::RequiredEkuNotFoundContext { required, present }))
    }
}

/// The variant decides which alert the other end sees.
pub fn refusal(error: webpki::Error) -> rustls::Error {
    match error {
        webpki::Error::UnknownIssuer => CertificateError::UnknownIssuer,
        webpki::Error::CertExpired { time, not_after } => CertificateError::ExpiredContext { time, not_after },
        webpki::Error::CertNotValidYet { time, not_before } => {
            CertificateError::NotValidYetContext { time, not_before }
        }
        webpki::Error::InvalidSignatureForPublicKey => CertificateError::BadSignature,
        webpki::Error::RequiredEkuNotFoundContext(_) => CertificateError::InvalidPurpose,
        other => CertificateError::Other(OtherError(Arc::new(other))),
    }
    .into()
}
