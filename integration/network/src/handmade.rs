//! Envelopes that the operator's commands would not write.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{SystemTime, UNIX_EPOCH};

use bytes::Bytes;
use fabric_protos::common::{ChannelHeader, HeaderType, SignatureHeader};
use fabric_protos::{RawEnvelope, Timestamp, sha256_of_parts};
use msp::Signer;
use prost::Message;

static NONCES: AtomicU64 = AtomicU64::new(0);

type Sign<'a> = dyn Fn(&[u8]) -> Bytes + 'a;

/// Writes for one creator on one channel.
pub struct Pen<'a> {
    channel: String,
    creator: Bytes,
    sign: Box<Sign<'a>>,
}

/// `content` within a protobuf field of each of these numbers, the first outermost.
pub fn within_fields(path: &[u32], content: impl AsRef<[u8]>) -> Vec<u8> {
    path.iter().rev().fold(content.as_ref().to_vec(), |inner, &number| {
        let mut outer = Vec::new();
        prost::encoding::bytes::encode(number, &inner, &mut outer);
        outer
    })
}

/// A message whose fields are these, numbered from 1.
fn message<const N: usize>(fields: [&[u8]; N]) -> Vec<u8> {
    (1..).zip(fields).flat_map(|(number, content)| within_fields(&[number], content)).collect()
}

impl<'a> Pen<'a> {
    pub fn new(channel: &str, creator: Bytes, sign: impl Fn(&[u8]) -> Bytes + 'a) -> Self {
        Self { channel: channel.to_owned(), creator, sign: Box::new(sign) }
    }

    pub fn of(channel: &str, signer: &'a Signer) -> Self {
        Self::new(channel, signer.serialized().clone(), |message| signer.sign(message))
    }

    pub fn envelope(&self, kind: HeaderType, data: impl Into<Bytes>) -> RawEnvelope {
        self.seal(&self.headers(kind), data.into())
    }

    /// A transaction that peers flag as invalid, without harm.
    pub fn unendorsed(&self) -> RawEnvelope {
        self.envelope(HeaderType::EndorserTransaction, within_fields(&[1, 2, 2], ""))
    }

    /// A transaction of the `_lifecycle` chaincode, which every channel has. `results` are the fields of its
    /// `NsReadWriteSet` that follow the namespace.
    pub fn endorsed(&self, endorser: &Signer, results: &[u8]) -> RawEnvelope {
        let (mut header, signer) = self.headers(HeaderType::EndorserTransaction);
        let (name, signer_bytes, proposal) = (b"_lifecycle", signer.encode_to_vec(), within_fields(&[1], "input"));
        let chaincode = message([b"", name, b"1"]);
        header.extension = within_fields(&[2], &chaincode).into();

        let results = within_fields(&[2], [&message([name]), results].concat());
        let proposal_hash = sha256_of_parts([&header.encode_to_vec()[..], &signer_bytes, &proposal]);
        let response = message([&proposal_hash, &[message([&results]), within_fields(&[4], chaincode)].concat()]);
        let signature = endorser.sign(&[&response[..], endorser.serialized()].concat());
        let endorsed = message([&response, &message([endorser.serialized(), &signature])]);
        let action = message([&signer_bytes, &message([&proposal, &endorsed])]);
        self.seal(&(header, signer), message([&action]).into())
    }

    pub(crate) fn genesis_request(&self) -> RawEnvelope {
        let oldest = within_fields(&[2], "");
        self.envelope(HeaderType::DeliverSeekInfo, message([&oldest, &oldest]))
    }

    fn headers(&self, kind: HeaderType) -> (ChannelHeader, SignatureHeader) {
        let nonce = Bytes::from(NONCES.fetch_add(1, Relaxed).to_be_bytes().to_vec());
        let seconds = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs().cast_signed();
        let header = ChannelHeader {
            r#type: kind.into(),
            timestamp: Some(Timestamp { seconds, nanos: 0 }),
            channel_id: self.channel.clone(),
            tx_id: sha256_of_parts([&nonce[..], &self.creator]).map(|byte| format!("{byte:02x}")).concat(),
            ..Default::default()
        };
        (header, SignatureHeader { creator: self.creator.clone(), nonce })
    }

    fn seal(&self, (header, signer): &(ChannelHeader, SignatureHeader), data: Bytes) -> RawEnvelope {
        let payload = fabric_protos::payload(header, signer, data);
        RawEnvelope::new(&payload, &(self.sign)(&payload))
    }
}
