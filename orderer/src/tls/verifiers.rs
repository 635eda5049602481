//! What a handshake demands of the other end.

use std::borrow::Cow;
use std::sync::{Arc, LazyLock};

use msp::PublicKey;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{CryptoProvider, aws_lc_rs, verify_tls13_signature_with_raw_key};
use rustls::pki_types::{CertificateDer, ServerName, SubjectPublicKeyInfoDer, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::{CertificateError, DigitallySignedStruct, DistinguishedName, Error, SignatureScheme};

use super::authorities::{Purpose, Trust, refusal};
use super::odd_names;

/// Fabric's orderer offers AES-GCM alone, and so does this one.
pub static PROVIDER: LazyLock<Arc<CryptoProvider>> = LazyLock::new(|| {
    use aws_lc_rs::cipher_suite::*;
    let cipher_suites = vec![
        TLS13_AES_128_GCM_SHA256,
        TLS13_AES_256_GCM_SHA384,
        TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256,
        TLS_ECDHE_ECDSA_WITH_AES_256_GCM_SHA384,
        TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256,
        TLS_ECDHE_RSA_WITH_AES_256_GCM_SHA384,
    ];
    Arc::new(CryptoProvider { cipher_suites, ..aws_lc_rs::default_provider() })
});

/// Every client is asked for a certificate, and one that shows it must hold its key.
#[derive(Debug)]
pub struct ClientCheck {
    pub required: bool,
    /// Without it any certificate will do.
    pub trust: Option<Trust>,
}

/// The server holds a key that the channel config gives it, or a certificate for its name from a trusted authority.
#[derive(Debug)]
pub struct ServerCheck {
    pub host: String,
    pub pinned: Vec<PublicKey>,
    pub trust: Arc<Trust>,
}

/// The proof that the other end holds its certificate's key, which the two traits ask for in the same words.
/// `$restore` gives the bytes that it signed in TLS 1.2, where a client signs the whole transcript.
macro_rules! proof_of_possession {
    ($restore:path) => {
        fn verify_tls12_signature(
            &self,
            message: &[u8],
            certificate: &CertificateDer<'_>,
            signed: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            verify_tls12(&$restore(message), &key_of(certificate)?, signed)
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            certificate: &CertificateDer<'_>,
            signed: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            let algorithms = &PROVIDER.signature_verification_algorithms;
            verify_tls13_signature_with_raw_key(message, &key_of(certificate)?, signed, algorithms)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            PROVIDER.signature_verification_algorithms.supported_schemes()
        }
    };
}

impl ClientCertVerifier for ClientCheck {
    fn client_auth_mandatory(&self) -> bool {
        self.required
    }

    /// No hints: the authorities change with the channels, and a client that gets none shows whatever it has.
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        if let Some(trust) = &self.trust {
            trust.verify(leaf, intermediates, Purpose::Client, now)?;
        }
        Ok(ClientCertVerified::assertion())
    }

    proof_of_possession!(odd_names::toggle);
}

impl ServerCertVerifier for ServerCheck {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        _sent_name: &ServerName<'_>,
        _ocsp_response: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if !PublicKey::of_certificate_der(leaf).is_ok_and(|key| self.pinned.contains(&key)) {
            self.trust.verify(leaf, intermediates, Purpose::Server, now)?;
            match ServerName::try_from(self.host.as_str()) {
                Ok(name) => rustls::client::verify_server_name(&ParsedCertificate::try_from(leaf)?, &name)?,
                Err(_) if odd_names::is_certified(&self.host, leaf) => {}
                Err(_) => return Err(CertificateError::NotValidForName.into()),
            }
        }
        Ok(ServerCertVerified::assertion())
    }

    proof_of_possession!(Cow::Borrowed);
}

/// Takes the key from any certificate, even one that the web's rules would not parse (version 1, say).
fn key_of<'a>(certificate: &'a CertificateDer<'_>) -> Result<SubjectPublicKeyInfoDer<'a>, Error> {
    let (_, parsed) = x509_parser::parse_x509_certificate(certificate).or(Err(CertificateError::BadEncoding))?;
    Ok(parsed.tbs_certificate.subject_pki.raw.into())
}

/// A TLS 1.2 scheme names no curve, so it stands for several algorithms.
fn verify_tls12(
    message: &[u8],
    key: &SubjectPublicKeyInfoDer<'_>,
    signed: &DigitallySignedStruct,
) -> Result<HandshakeSignatureValid, Error> {
    let key = webpki::RawPublicKeyEntity::try_from(key).map_err(refusal)?;
    let schemes = PROVIDER.signature_verification_algorithms.mapping.iter();
    let mut algorithms = schemes.filter(|(scheme, _)| *scheme == signed.scheme).flat_map(|(_, algorithms)| *algorithms);
    if algorithms.any(|algorithm| key.verify_signature(*algorithm, message, signed.signature()).is_ok()) {
        Ok(HandshakeSignatureValid::assertion())
    } else {
        Err(CertificateError::BadSignature.into())
    }
}
