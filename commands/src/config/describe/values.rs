//! The facts that each value of a config holds.
//!
//! Messages are taken apart field by field, so that the compiler points here when one gains a field.

use bytes::Bytes;
use channel_config::Shape;
use channel_config::author::Node;
use channel_config::names::*;
use fabric_protos::msp::{FabricCryptoConfig, FabricMspConfig, FabricNodeOus, FabricOuIdentifier, MspConfig};
use fabric_protos::orderer::consensus_type::State;
use fabric_protos::orderer::{BatchSize, BatchTimeout, ChannelRestrictions, ConsensusType};
use fabric_protos::{common, etcdraft, peer, smartbft};

use super::Facts;
use super::words::{self, certificates, name};

/// Makes each field of a message a fact, under its own name.
macro_rules! fields {
    ($facts:expr, $message:expr => $kind:path { $($field:ident),* }) => {{
        let $kind { $($field),* } = $message;
        $($facts.add(stringify!($field), name(&$field.to_string()));)*
    }};
}

/// The map in `Capabilities`, read so as to keep its length: Go writes out an empty value, and prost's maps do not.
#[derive(prost::Message)]
struct CapabilityEntries {
    #[prost(message, repeated, tag = 1)]
    entries: Vec<CapabilityEntry>,
}

#[derive(prost::Message)]
struct CapabilityEntry {
    #[prost(string, tag = 1)]
    key: String,
    #[prost(bytes = "vec", optional, tag = 2)]
    value: Option<Vec<u8>>,
}

pub(super) fn describe(key: &str, bytes: &[u8], facts: &mut Facts) {
    match key {
        BATCH_SIZE => {
            fields!(facts, facts.decode(bytes) => BatchSize { max_message_count, absolute_max_bytes, preferred_max_bytes })
        }
        BATCH_TIMEOUT => fields!(facts, facts.decode(bytes) => BatchTimeout { timeout }),
        CHANNEL_RESTRICTIONS => fields!(facts, facts.decode(bytes) => ChannelRestrictions { max_count }),
        HASHING_ALGORITHM => {
            let common::HashingAlgorithm { name: algorithm } = facts.decode(bytes);
            facts.add("name", name(&algorithm));
        }
        HASHING_STRUCTURE => fields!(facts, facts.decode(bytes) => common::BlockDataHashingStructure { width }),
        CAPABILITIES => {
            let CapabilityEntries { entries } = facts.decode(bytes);
            for CapabilityEntry { key, value } in entries {
                let content = value.filter(|it| !it.is_empty()).map(|it| format!(", with {}", words::opaque(&it)));
                facts.add("capability", name(&key) + &content.unwrap_or_default());
            }
        }
        ENDPOINTS | ORDERER_ADDRESSES => {
            let common::OrdererAddresses { addresses } = facts.decode(bytes);
            addresses.iter().for_each(|address| facts.add("endpoint", name(address)));
        }
        ANCHOR_PEERS => {
            let peer::AnchorPeers { anchor_peers } = facts.decode(bytes);
            for peer::AnchorPeer { host, port } in anchor_peers {
                facts.add("anchor peer", format_args!("{}:{port}", name(&host)));
            }
        }
        ACLS => {
            let peer::Acls { acls } = facts.decode(bytes);
            acls.iter()
                .for_each(|(resource, acl)| facts.add(format_args!("ACL {}", name(resource)), name(&acl.policy_ref)));
        }
        ORDERERS => {
            let common::Orderers { consenter_mapping } = facts.decode(bytes);
            for common::Consenter { id, host, port, msp_id, identity, client_tls_cert, server_tls_cert } in
                consenter_mapping
            {
                let who = format!("consenter {id}");
                facts.add(&who, format_args!("{} of {}", address(host, port), name(&msp_id)));
                facts.add(format_args!("{who}, identity"), certificates(&identity));
                tls(&who, &client_tls_cert, &server_tls_cert, facts);
            }
        }
        CONSENSUS_TYPE => consensus(facts.decode(bytes), facts),
        MSP => organization(facts.decode(bytes), facts),
        _ => facts.add("content", words::opaque(bytes)),
    }
}

fn address(host: String, port: u32) -> String {
    match port.try_into() {
        Ok(port) => name(&Node { host, port, ..Node::default() }.address()),
        Err(_) => format!("{}:{port}", name(&host)),
    }
}

fn tls(who: &str, client: &[u8], server: &[u8], facts: &mut Facts) {
    if client == server {
        return facts.add(format_args!("{who}, TLS"), certificates(server));
    }
    facts.add(format_args!("{who}, TLS client"), certificates(client));
    facts.add(format_args!("{who}, TLS server"), certificates(server));
}

fn consensus(ConsensusType { r#type, metadata, state }: ConsensusType, facts: &mut Facts) {
    facts.add("type", name(&r#type));
    match State::try_from(state) {
        Ok(State::Normal) => facts.add("state", "normal"),
        Ok(State::Maintenance) => facts.add("state", "maintenance"),
        Err(_) => facts.add("state", state),
    }
    if r#type == Shape::Bft.name() {
        fields!(facts, facts.decode(&metadata) => smartbft::Options {
            request_batch_max_count, request_batch_max_bytes, request_batch_max_interval, incoming_message_buffer_size,
            request_pool_size, request_forward_timeout, request_complain_timeout, request_auto_remove_timeout,
            request_max_bytes, view_change_resend_interval, view_change_timeout, leader_heartbeat_timeout,
            leader_heartbeat_count, collect_timeout, sync_on_start, speed_up_view_change, leader_rotation,
            decisions_per_leader
        });
    } else if r#type == Shape::Raft.name() {
        let etcdraft::ConfigMetadata { consenters, options } = facts.decode(&metadata);
        for etcdraft::Consenter { host, port, client_tls_cert, server_tls_cert } in consenters {
            tls(&format!("consenter {}", address(host, port)), &client_tls_cert, &server_tls_cert, facts);
        }
        fields!(facts, options.unwrap_or_default() => etcdraft::Options {
            tick_interval, election_tick, heartbeat_tick, max_inflight_blocks, snapshot_interval_size
        });
    } else {
        facts.add("metadata", words::opaque(&metadata));
    }
}

fn organization(MspConfig { r#type, config }: MspConfig, facts: &mut Facts) {
    const X509: i32 = 0;
    if r#type != X509 {
        let idemix: fabric_protos::msp::IdemixMspConfig = prost::Message::decode(config.clone()).unwrap_or_default();
        facts.add("MSP id", name(&idemix.name));
        return facts.add("Idemix definition", words::opaque(&config));
    }
    let FabricMspConfig {
        name: id,
        root_certs,
        intermediate_certs,
        admins,
        revocation_list,
        // A config that has one does not load.
        signing_identity: _,
        organizational_unit_identifiers,
        crypto_config,
        tls_root_certs,
        tls_intermediate_certs,
        fabric_node_ous,
    } = facts.decode(&config);
    facts.add("MSP id", name(&id));
    for (what, list) in [
        ("CA", &root_certs),
        ("intermediate CA", &intermediate_certs),
        ("TLS CA", &tls_root_certs),
        ("intermediate TLS CA", &tls_intermediate_certs),
        ("admin", &admins),
    ] {
        list.iter().for_each(|pem| facts.add(what, certificates(pem)));
    }
    revocation_list.iter().for_each(|list| facts.add("revocation list", words::revocation_list(list)));
    organizational_unit_identifiers.iter().for_each(|it| facts.add("required OU", unit(it, &root_certs)));

    let FabricNodeOus { enable, client_ou_identifier, peer_ou_identifier, admin_ou_identifier, orderer_ou_identifier } =
        fabric_node_ous.unwrap_or_default();
    facts.add("roles by OU", if enable { "on" } else { "off" });
    for (role, identifier) in [
        ("client", client_ou_identifier),
        ("peer", peer_ou_identifier),
        ("admin", admin_ou_identifier),
        ("orderer", orderer_ou_identifier),
    ] {
        identifier.inspect(|it| facts.add(format_args!("{role} OU"), unit(it, &root_certs)));
    }
    let FabricCryptoConfig { signature_hash_family, identity_identifier_hash_function } =
        crypto_config.unwrap_or_default();
    facts.add("hashes", format_args!("{}, {}", name(&signature_hash_family), name(&identity_identifier_hash_function)));
}

fn unit(
    FabricOuIdentifier { certificate, organizational_unit_identifier }: &FabricOuIdentifier,
    roots: &[Bytes],
) -> String {
    let issuer = match roots {
        _ if certificate.is_empty() => "any of its CAs".to_owned(),
        [only] if only == certificate => "its CA".to_owned(),
        _ => certificates(certificate),
    };
    format!("{}, from {issuer}", name(organizational_unit_identifier))
}
