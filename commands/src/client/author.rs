//! Signing requests.

use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use bytes::Bytes;
use fabric_protos::common::{ChannelHeader, HeaderType, SignatureHeader};
use fabric_protos::peer::{self, ChaincodeActionPayload, TransactionAction};
use fabric_protos::{RawEnvelope, Timestamp};
use msp::Signer;
use prost::Message;

use super::{Error, Transport};

pub(super) type Nonce = [u8; 24];

/// An identity that writes to and reads from one channel.
#[derive(Clone)]
pub struct Author {
    signer: Arc<Signer>,
    channel: String,
    tls_cert_hash: Bytes,
}

pub struct Transaction {
    pub id: String,
    pub envelope: RawEnvelope,
}

impl Author {
    pub fn new(signer: Signer, channel: &str, transport: &Transport) -> Self {
        Self { signer: Arc::new(signer), channel: channel.to_owned(), tls_cert_hash: transport.certificate_hash() }
    }

    pub fn channel(&self) -> &str {
        &self.channel
    }

    pub fn signer(&self) -> &Signer {
        &self.signer
    }

    /// Wraps any bytes as an endorser transaction, the one ordinary type that every orderer takes.
    pub fn transaction(&self, data: Bytes) -> Transaction {
        let nonce = random();
        let payload = self.payload(HeaderType::EndorserTransaction, &nonce, now(), unendorsed(data));
        Transaction { id: self.transaction_id(&nonce), envelope: self.sign(&payload) }
    }

    pub fn envelope(&self, kind: HeaderType, data: Bytes) -> RawEnvelope {
        self.sign(&self.payload(kind, &random(), now(), data))
    }

    /// A token that fails leaves an envelope without a signature, which a node would merely call forbidden.
    pub fn checked(&self, envelope: RawEnvelope) -> Result<RawEnvelope, Error> {
        if envelope.signature().is_empty() { Err(self.failure_to_sign()) } else { Ok(envelope) }
    }

    pub(super) fn failure_to_sign(&self) -> Error {
        Error::Unsigned(self.signer.fault().unwrap_or_else(|| "it failed for a moment".to_owned()))
    }

    pub(super) fn payload(&self, kind: HeaderType, nonce: &Nonce, time: Timestamp, data: Bytes) -> Bytes {
        let channel_header = ChannelHeader {
            r#type: kind.into(),
            timestamp: Some(time),
            channel_id: self.channel.clone(),
            tx_id: self.transaction_id(nonce),
            tls_cert_hash: self.tls_cert_hash.clone(),
            ..Default::default()
        };
        let creator = self.signer.serialized().clone();
        fabric_protos::payload(&channel_header, &SignatureHeader { creator, nonce: nonce.to_vec().into() }, data)
    }

    fn transaction_id(&self, nonce: &Nonce) -> String {
        hex::encode(fabric_protos::sha256_of_parts([nonce.as_slice(), self.signer.serialized()]))
    }

    fn sign(&self, payload: &[u8]) -> RawEnvelope {
        RawEnvelope::new(payload, &self.signer.sign(payload))
    }
}

/// A `Transaction` that carries `data` where its proposal belongs, and that peers flag as invalid without harm.
///
/// Raw bytes will not do. If they do not parse as a `Transaction`, they end a peer's streams of filtered blocks, on
/// which other clients wait. If they parse but lack either action, a peer panics at the block's next valid transaction.
pub(super) fn unendorsed(data: Bytes) -> Bytes {
    let payload = ChaincodeActionPayload { chaincode_proposal_payload: data, action: Some(Default::default()) };
    peer::Transaction { actions: vec![TransactionAction { payload: Some(payload) }] }.encode_to_vec().into()
}

pub(crate) fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    aws_lc_rs::rand::fill(&mut bytes).expect("AWS-LC aborts rather than return without random bytes");
    bytes
}

pub(super) fn now() -> Timestamp {
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
    Timestamp { seconds: now.as_secs().cast_signed(), nanos: now.subsec_nanos().cast_signed() }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_data_makes_a_transaction_with_both_actions() {
        assert_eq!(unendorsed(Bytes::new()), b"\x0a\x04\x12\x02\x12\x00"[..]);
        assert_eq!(unendorsed("hi".into()), b"\x0a\x08\x12\x06\x0a\x02hi\x12\x00"[..]);
    }
}
