//! Signs an update.

use bytes::Bytes;
use fabric_protos::RawEnvelope;
use fabric_protos::common::{HeaderType, SignatureHeader};
use prost::Message;

use super::Stamp;
use crate::tree::{ConfigSignature, ConfigUpdate, ConfigUpdateEnvelope};
use crate::wire;

type Sign<'a> = dyn Fn(&[u8]) -> Bytes + 'a;

/// An identity, and a way to sign with its key.
pub struct Signatory<'a> {
    identity: Bytes,
    sign: Box<Sign<'a>>,
}

impl<'a> Signatory<'a> {
    /// `identity` is a `SerializedIdentity`.
    pub fn new(identity: Bytes, sign: impl Fn(&[u8]) -> Bytes + 'a) -> Self {
        Self { identity, sign: Box::new(sign) }
    }

    /// Approves a serialized `ConfigUpdate`.
    pub fn approve(&self, config_update: &[u8], stamp: Stamp) -> ConfigSignature {
        let signature_header = self.header(stamp).encode_to_vec();
        let signature = (self.sign)(&[&signature_header, config_update].concat()).into();
        ConfigSignature { signature_header, signature, ..Default::default() }
    }

    /// Puts an approved update in a CONFIG_UPDATE envelope.
    pub fn submit(&self, channel_id: &str, approved: &ConfigUpdateEnvelope, stamp: Stamp) -> RawEnvelope {
        let channel_header = stamp.channel_header(HeaderType::ConfigUpdate, channel_id);
        let payload = fabric_protos::payload(&channel_header, &self.header(stamp), wire::encode(approved));
        RawEnvelope::new(&payload, &(self.sign)(&payload))
    }

    fn header(&self, stamp: Stamp) -> SignatureHeader {
        SignatureHeader { creator: self.identity.clone(), nonce: stamp.nonce.to_vec().into() }
    }
}

impl<'a> From<&'a msp::Signer> for Signatory<'a> {
    fn from(signer: &'a msp::Signer) -> Self {
        Self::new(signer.serialized().clone(), |message| signer.sign(message))
    }
}

/// The envelope to broadcast: `update`, approved by `admins` and sent by `submitter`, who must satisfy Writers.
pub fn sign_update(update: &ConfigUpdate, admins: &[Signatory], submitter: &Signatory, stamp: Stamp) -> RawEnvelope {
    let config_update = Vec::from(wire::encode(update));
    let signatures = admins.iter().map(|admin| admin.approve(&config_update, stamp)).collect();
    submitter.submit(
        &update.channel_id,
        &ConfigUpdateEnvelope { config_update, signatures, ..Default::default() },
        stamp,
    )
}
