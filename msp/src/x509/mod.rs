//! X.509 as Go's verifier applies it.
//!
//! - `certificate`, `extensions`: what is kept of one certificate.
//! - `chain`: the path from a certificate to a root; `names` and `policies`: constraints along it.
//! - `crl`: revocation lists.
//! - `signed`: the signed wrapping that certificates and revocation lists share; `der`: its elements.

mod certificate;
mod chain;
mod crl;
pub mod der;
mod extensions;
mod names;
mod policies;
mod signed;

pub use certificate::Certificate;
pub use chain::Authorities;
pub use crl::Revocations;
pub use signed::{Scheme, Sha};
use x509_parser::prelude::{FromDer, X509Certificate};

use crate::{Error, text};

/// Real certificates are under 2 KiB; one with a thousand host names is about 30 KiB.
pub const MAX_CERTIFICATE_BYTES: usize = 64 << 10;

/// The DER of every certificate in a PEM file. There is at least one, and each parses.
pub fn certificates(pem_file: &[u8]) -> Result<Vec<Vec<u8>>, Error> {
    let certificates = text::file_contents(pem_file, text::CERTIFICATE)?;
    certificates.iter().try_for_each(|der| decode(der).map(drop))?;
    Ok(certificates)
}

/// When a certificate expires, in Unix time.
pub fn not_after(der: &[u8]) -> Result<i64, Error> {
    Ok(decode(der)?.validity().not_after.timestamp())
}

/// When a DER certificate becomes valid, in Unix time.
pub fn not_before(der: &[u8]) -> Result<i64, Error> {
    Ok(decode(der)?.validity().not_before.timestamp())
}

/// Whether Go's TLS would take a client's certificate at this Unix time. All certificates are in DER.
pub fn is_trusted_client(leaf: &[u8], intermediates: &[&[u8]], roots: &[&[u8]], moment: i64) -> bool {
    let parse = |list: &[&[u8]]| list.iter().filter_map(|der| Certificate::from_der(der).ok()).collect();
    let authorities = Authorities::new(parse(roots), parse(intermediates));
    Certificate::from_der(leaf).is_ok_and(|leaf| authorities.vouch_for_client(&leaf, moment))
}

pub fn decode(der: &[u8]) -> Result<X509Certificate<'_>, Error> {
    if der.len() > MAX_CERTIFICATE_BYTES {
        let size = der.len();
        return Err(Error::Format(format!("a certificate has {size} bytes; the limit is {MAX_CERTIFICATE_BYTES}")));
    }
    match X509Certificate::from_der(der) {
        Ok(([], certificate)) => Ok(certificate),
        Ok(_) => Err(Error::Format("not an X.509 certificate: other bytes follow it".into())),
        Err(error) => Err(Error::Format(format!("not an X.509 certificate: {error}"))),
    }
}
