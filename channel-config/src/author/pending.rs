//! An update on its way from one admin to the next.

use bytes::Bytes;
use fabric_protos::RawEnvelope;
use fabric_protos::common::{HeaderType, SignatureHeader};

use super::{Signatory, Stamp};
use crate::tree::{ConfigUpdate, ConfigUpdateEnvelope};
use crate::update::Update;
use crate::{UpdateError, check_channel_id, wire};

/// An update with the signatures that it has so far. The bytes that they cover are never encoded again.
#[derive(Clone)]
pub struct Pending {
    channel_id: String,
    signed: ConfigUpdateEnvelope,
}

impl Pending {
    pub fn new(update: &ConfigUpdate) -> Self {
        Self::unsigned(update.channel_id.clone(), &wire::encode(update))
    }

    /// Reads a CONFIG_UPDATE envelope. Its own signature is dropped: whoever submits the update makes another.
    pub fn open(envelope: &RawEnvelope) -> Result<Self, UpdateError> {
        let Update { addressed_to, signed, .. } = Update::open(envelope)?;
        Ok(Self { channel_id: addressed_to, signed })
    }

    /// Reads a `ConfigUpdate` that has no envelope yet, if that is what the bytes are.
    pub fn bare(bytes: &[u8]) -> Option<Self> {
        let update: ConfigUpdate = wire::decode(bytes).ok()?;
        let is_update = check_channel_id(&update.channel_id).is_ok() && update.write_set.is_some();
        is_update.then(|| Self::unsigned(update.channel_id, bytes))
    }

    fn unsigned(channel_id: String, update: &[u8]) -> Self {
        Self { channel_id, signed: ConfigUpdateEnvelope { config_update: update.to_vec(), ..Default::default() } }
    }

    /// The serialized `ConfigUpdate`, which is the same whoever has signed.
    pub fn update_bytes(&self) -> &[u8] {
        &self.signed.config_update
    }

    pub fn approve(&mut self, admin: &Signatory, stamp: Stamp) {
        let signature = admin.approve(self.update_bytes(), stamp);
        self.signed.signatures.push(signature);
    }

    /// The data of its envelope.
    pub fn data(&self) -> Bytes {
        wire::encode(&self.signed)
    }

    pub fn envelope(&self, submitter: &Signatory, stamp: Stamp) -> RawEnvelope {
        submitter.submit(&self.channel_id, &self.signed, stamp)
    }

    /// An envelope that can be signed further, but not broadcast.
    pub fn unsigned_envelope(&self) -> RawEnvelope {
        let header = Stamp::default().channel_header(HeaderType::ConfigUpdate, &self.channel_id);
        RawEnvelope::new(&fabric_protos::payload(&header, &SignatureHeader::default(), self.data()), &[])
    }
}
