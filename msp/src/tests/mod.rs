//! The crate's promises, tested through its public interface, and the fixtures that the tests share.

mod chains;
mod folders;
mod idemix;
mod keys;
mod members;
mod policies;

use std::fmt::{Debug, Display};
use std::sync::Arc;

use bytes::Bytes;
use fabric_protos::msp::{FabricMspConfig, MspConfig, SerializedIdentity};
use prost::Message;
use rcgen::CertificateParams;

use crate::issue::{Authority, Credential, Organization, Source};
use crate::keys::ecdsa::Curve;
use crate::x509::Certificate;
use crate::{Error, Identity, IdentityError, Msp, MspSet, Role, Version, text};

const ID: &str = "OrgMSP";

fn organization() -> Organization {
    Organization::new(ID, "org.example", Source::Seed(1)).unwrap()
}

fn member(ca: &Authority, name: &str, role: Role) -> Credential {
    ca.member(name, Some(role)).unwrap()
}

fn pem(credential: &Credential) -> Bytes {
    credential.certificate_pem.clone().into()
}

/// The same key with a changed certificate.
fn altered(old: &Credential, issuer: Option<&Authority>, change: impl FnOnce(&mut CertificateParams)) -> Credential {
    let mut params = old.params.clone();
    change(&mut params);
    Credential::new(params, old.key.clone(), issuer.map(Authority::credential)).unwrap()
}

fn with_high_s(credential: &Credential) -> Bytes {
    text::to_pem(text::CERTIFICATE, &Certificate::from_pem(&pem(credential)).unwrap().with_high_s(Curve::P256)).into()
}

/// A definition whose roles any of its CAs may grant.
fn definition(roots: &[&Authority], intermediates: &[&Authority]) -> FabricMspConfig {
    let pems = |cas: &[&Authority]| cas.iter().map(|ca| pem(ca.credential())).collect();
    let mut definition = organization().definition();
    for role in Role::ALL {
        role.entry(definition.fabric_node_ous.as_mut().unwrap()).as_mut().unwrap().certificate.clear();
    }
    FabricMspConfig { root_certs: pems(roots), intermediate_certs: pems(intermediates), ..definition }
}

fn load_as(version: Version, definition: &FabricMspConfig) -> Result<MspSet, Error> {
    let config = MspConfig { r#type: 0, config: definition.encode_to_vec().into() };
    Ok(MspSet::new([Msp::load(&config.encode_to_vec(), version)?]))
}

fn load(definition: &FabricMspConfig) -> Result<MspSet, Error> {
    load_as(Version::V3_0, definition)
}

fn serialized(certificate_pem: Bytes) -> Vec<u8> {
    SerializedIdentity { mspid: ID.into(), id_bytes: certificate_pem }.encode_to_vec()
}

/// The identity, if it both deserializes and is valid.
fn valid(msps: &MspSet, certificate_pem: Bytes) -> Result<Arc<Identity>, IdentityError> {
    let identity = msps.identity(&serialized(certificate_pem))?;
    identity.validity().map_err(Clone::clone)?;
    Ok(identity)
}

#[track_caller]
fn assert_refused(result: Result<impl Debug, impl Display>, cause: &str) {
    let message = result.unwrap_err().to_string();
    assert!(message.contains(cause), "expected {cause:?} in: {message}");
}
