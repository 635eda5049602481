//! Signing requests.

use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use bytes::Bytes;
use fabric_protos::common::{ChannelHeader, HeaderType, SignatureHeader};
use fabric_protos::{RawEnvelope, Timestamp};
use msp::Signer;

use super::Transport;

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
        let payload = self.payload(HeaderType::EndorserTransaction, &nonce, now(), data);
        Transaction { id: self.transaction_id(&nonce), envelope: self.sign(&payload) }
    }

    pub fn envelope(&self, kind: HeaderType, data: Bytes) -> RawEnvelope {
        self.sign(&self.payload(kind, &random(), now(), data))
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

pub(crate) fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    aws_lc_rs::rand::fill(&mut bytes).expect("AWS-LC aborts rather than return without random bytes");
    bytes
}

pub(super) fn now() -> Timestamp {
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
    Timestamp { seconds: now.as_secs().cast_signed(), nanos: now.subsec_nanos().cast_signed() }
}
