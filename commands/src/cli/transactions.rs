//! What a transaction says of itself, for `tx` and `blocks`.

use bytes::Bytes;
use fabric_protos::common::HeaderType;
use fabric_protos::msp::SerializedIdentity;
use fabric_protos::{RawEnvelope, sha256_of_parts};
use prost::Message;
use time::OffsetDateTime;
use time::format_description::well_known::Rfc3339;

use crate::config::describe::words::{Certificate, name};

#[derive(Default, serde::Serialize)]
pub struct Details {
    pub id: String,
    /// Whether the id is the hash of the nonce and the creator, as peers demand. Any other can be made up by anyone.
    pub id_is_genuine: bool,
    #[serde(rename = "type")]
    pub kind: String,
    pub time: Option<String>,
    pub size: usize,
    pub msp_id: Option<String>,
    /// None for an Idemix client, which is anonymous.
    pub creator: Option<Certificate>,
    pub chaincode: Option<String>,
}

/// As much of an endorser transaction's header extension as names its chaincode.
#[derive(Message)]
struct Extension {
    #[prost(message, tag = 2)]
    chaincode: Option<ChaincodeId>,
}

#[derive(Message)]
struct ChaincodeId {
    #[prost(string, tag = 2)]
    name: String,
}

impl Details {
    /// What does not parse is left empty.
    pub fn of(entry: &Bytes) -> Self {
        let unreadable = Self { kind: "unreadable".to_owned(), size: entry.len(), ..Self::default() };
        let Ok(opened) = RawEnvelope::parse(entry.clone()).and_then(|envelope| envelope.open()) else {
            return unreadable;
        };
        let (signer, header) = (opened.signer().unwrap_or_default(), opened.channel_header);
        let creator = SerializedIdentity::decode(signer.creator.clone()).unwrap_or_default();
        let kind = HeaderType::try_from(header.r#type);
        let extension =
            Extension::decode(header.extension).ok().filter(|_| kind == Ok(HeaderType::EndorserTransaction));
        Self {
            id_is_genuine: header.tx_id == hex::encode(sha256_of_parts([&signer.nonce, &signer.creator])),
            id: header.tx_id,
            kind: kind.map_or_else(|_| header.r#type.to_string(), |kind| kind.as_str_name().to_owned()),
            time: header.timestamp.and_then(|time| rfc3339(time.seconds)),
            creator: Certificate::of(&creator.id_bytes),
            msp_id: Some(creator.mspid).filter(|id| !id.is_empty()),
            chaincode: extension.and_then(|it| it.chaincode).map(|it| it.name).filter(|name| !name.is_empty()),
            ..unreadable
        }
    }

    /// On one line.
    pub fn line(&self) -> String {
        let common_name = self.creator.as_ref().and_then(|certificate| certificate.common_name.as_deref());
        let [id, time, msp_id, who] =
            [Some(&*self.id), self.time.as_deref(), self.msp_id.as_deref(), common_name].map(or_dash);
        let what = self.chaincode.as_deref().map_or_else(|| self.kind.clone(), |it| format!("chaincode {}", name(it)));
        format!("{id}  {time}  {:>7} B  {msp_id} {who}  {what}", self.size)
    }
}

pub fn or_dash(text: Option<&str>) -> String {
    text.filter(|text| !text.is_empty()).map_or_else(|| "-".to_owned(), name)
}

pub fn rfc3339(unix_time: i64) -> Option<String> {
    OffsetDateTime::from_unix_timestamp(unix_time).ok()?.format(&Rfc3339).ok()
}

#[cfg(test)]
mod tests {
    use fabric_protos::common::{ChannelHeader, SignatureHeader};

    use super::*;

    #[test]
    fn a_clients_words_stay_words_and_a_borrowed_id_is_noticed() {
        let chaincode = Some(ChaincodeId { name: "asset\n\x1b[2J".to_owned() });
        let header = ChannelHeader {
            r#type: HeaderType::EndorserTransaction.into(),
            tx_id: "ab".repeat(32),
            timestamp: Some(fabric_protos::Timestamp { seconds: i64::MAX, nanos: 0 }),
            extension: Extension { chaincode }.encode_to_vec().into(),
            ..Default::default()
        };
        let payload = fabric_protos::payload(&header, &SignatureHeader::default(), Bytes::new());
        let details = Details::of(RawEnvelope::new(&payload, b"").bytes());
        assert!(!details.id_is_genuine && details.time.is_none());
        assert!(details.line().ends_with(r#"- -  chaincode "asset\n\u{1b}[2J""#), "{}", details.line());
        assert_eq!(Details::of(&Bytes::from_static(b"\xff")).kind, "unreadable");
    }
}
