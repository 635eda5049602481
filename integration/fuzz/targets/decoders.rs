//! What clients, admins and other nodes send must never panic a decoder.
#![no_main]

use std::sync::LazyLock;

use bytes::Bytes;
use chain::{Message, Packet};
use channel_config::ChannelConfig;
use fabric_protos::common::{Block, HeaderType};
use fabric_protos::{RawEnvelope, block};
use fuzz::{GENESIS, mutate};
use msp::idemix_samples::{self, Holder};
use msp::{Msp, MspSet, Version};
use prost::Message as _;

static CONFIG: LazyLock<ChannelConfig> = LazyLock::new(|| ChannelConfig::from_join_block(&GENESIS).unwrap());
static HOLDER: LazyLock<Holder> = LazyLock::new(|| Holder::named("member"));
static IDEMIX: LazyLock<MspSet> = LazyLock::new(|| {
    MspSet::new([Msp::load(&idemix_samples::organization(|_| ()).encode_to_vec(), Version::V1_4_3).unwrap()])
});

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((&which, rest)) = input.split_first() else { return };
    let raw = Bytes::copy_from_slice(rest);
    let changed = |valid: &[u8]| {
        let mut bytes = valid.to_vec();
        mutate(&mut bytes, rest);
        Bytes::from(bytes)
    };
    match which % 12 {
        0 => envelope(raw),
        1 => envelope(changed(GENESIS.data.as_ref().unwrap().data[0].as_ref())),
        2 => drop(Block::decode(raw).map(|block| check_block(&block))),
        3 => drop(CONFIG.propose(&fuzz::envelope(HeaderType::ConfigUpdate, raw))),
        4 => drop(CONFIG.verify(&raw)),
        5 => drop(CONFIG.msps().identity(&changed(&fuzz::identity())).map(|it| it.verify(b"", None, rest))),
        6 => drop(Msp::load(&changed(&fuzz::msp_config().encode_to_vec()), Version::V3_0)),
        7 => drop(msp::SignaturePolicy::compile(rest, CONFIG.msps()).map(|policy| policy.satisfied_by(&[]))),
        8 => {
            drop(msp::decode_text(rest).map(|text| fabric_protos::parse_duration(&text)));
            drop((msp::certificates(rest), msp::PrivateKey::from_pem(rest)));
        }
        9 => drop(IDEMIX.client(&changed(&HOLDER.serialized())).map(|it| it.verify(b"", None, rest))),
        10 => drop(Msp::load(&changed(&idemix_samples::organization(|_| ()).encode_to_vec()), Version::V1_4_3)),
        _ => {
            if let Ok(message) = Message::decode(Packet { head: raw, parts: Vec::new() }) {
                let again = Message::decode(message.encode()).unwrap();
                assert_eq!(again.encode().head, message.encode().head);
            }
        }
    }
});

fn envelope(bytes: Bytes) {
    let Ok(envelope) = RawEnvelope::parse(bytes) else { return };
    if !envelope.payload().is_empty() && !envelope.signature().is_empty() {
        block::check_data(&[envelope.bytes().clone()]).expect("what is parsed is canonical");
    }
    drop(envelope.open().map(|opened| opened.signer()));
    drop(ChannelConfig::from_envelope(&envelope));
}

fn check_block(block: &Block) {
    drop(ChannelConfig::from_join_block(block));
    drop(block.data.as_ref().map(|data| block::check_data(&data.data)));
    if let (Some(header), Some(metadata)) = (&block.header, &block.metadata) {
        drop((block::header_hash(header), block::last_config(metadata), CONFIG.verify_block(header, metadata)));
    }
}
