//! Revocation lists. Their dates are ignored, as in Fabric: a list counts for as long as the config holds it.

use std::collections::HashSet;

use bytes::Bytes;
use x509_parser::extensions::ParsedExtension;
use x509_parser::num_bigint::BigUint;
use x509_parser::prelude::{CertificateRevocationList, FromDer};

use super::signed::{Scheme, Signed};
use super::{Authorities, Certificate};
use crate::keys::ecdsa;
use crate::{Error, PublicKey, text};

/// All the lists of one organization.
pub struct Revocations(Vec<List>);

struct List {
    /// The key id of the CA that it claims to come from.
    authority: Option<Vec<u8>>,
    /// The key among the organization's CAs that did sign it.
    signer: Option<PublicKey>,
    serials: HashSet<BigUint>,
}

impl Revocations {
    /// Each list is PEM or DER.
    pub fn load(lists: &[Bytes], authorities: [&Authorities; 2]) -> Result<Self, Error> {
        lists.iter().map(|list| List::load(list, authorities)).collect::<Result<_, _>>().map(Self)
    }

    /// Whether a list names one of these CAs as its own, and has that CA's signature.
    pub fn is_from(list: &[u8], authorities: &Authorities) -> bool {
        List::load(list, [authorities; 2]).is_ok_and(|list| list.signer.is_some())
    }

    /// Checks the first certificate of a chain. A root cannot be revoked.
    pub fn check(&self, chain: &[&Certificate]) -> Result<(), Error> {
        let [certificate, issuer, ..] = chain else { return Ok(()) };
        for list in &self.0 {
            if list.authority.is_none() {
                return Err(certificate.refusal(
                    "cannot be checked, because a revocation list has no authority key identifier; make that list again",
                ));
            }
            if list.authority == issuer.extensions.key_id
                && list.signer.as_ref() == Some(&issuer.key)
                && list.serials.contains(&certificate.serial)
            {
                return Err(certificate.refusal("has been revoked"));
            }
        }
        Ok(())
    }
}

impl List {
    fn load(bytes: &[u8], authorities: [&Authorities; 2]) -> Result<Self, Error> {
        let der = if bytes.starts_with(b"-----BEGIN X509 CRL") { text::first_block(bytes)? } else { bytes.to_vec() };
        let malformed = || Error::Format("not a revocation list: it must be DER, or PEM with no text before it".into());
        let Ok(([], list)) = CertificateRevocationList::from_der(&der) else { return Err(malformed()) };
        let mut signed =
            Signed::read(&der, &list.signature_algorithm, &list.signature_value.data).ok_or_else(malformed)?;
        if matches!(signed.scheme, Scheme::Ecdsa(_)) {
            signed.signature = ecdsa::Signature::parse(&signed.signature).ok_or_else(malformed)?.to_der();
        }
        let authority = list.extensions().iter().find_map(|extension| match extension.parsed_extension() {
            ParsedExtension::AuthorityKeyIdentifier(id) => {
                Some(id.key_identifier.as_ref().map_or_else(Vec::new, |id| id.0.to_vec()))
            }
            _ => None,
        });
        let mut cas = authorities.into_iter().flat_map(Authorities::all);
        let signer = cas.find(|ca| ca.extensions.key_id == authority && signed.is_by(&ca.key)).map(|ca| ca.key.clone());
        let serials = list.iter_revoked_certificates().map(|revoked| revoked.serial().clone()).collect();
        Ok(Self { authority, signer, serials })
    }
}
