//! What an operator should mend is named in the log, the health route and `status`, while the node goes on ordering.

use std::fs;
use std::io::Read;
use std::net::TcpStream;

use anyhow::ensure;
use channel_config::Shape;
use channel_config::author::{Organization, Section};
use fabric_protos::msp::FabricMspConfig;
use network_tests::{Key, Network, block_on, eventually};
use prost::Message;
use rcgen::{BasicConstraints, CertificateParams, DnType, IsCa, KeyPair};
use time::{Duration, OffsetDateTime};

/// Waits until the first node has these words in all three places, and is healthy for all that.
#[track_caller]
fn await_concern(network: &Network, words: &str) {
    let node = &network.nodes[0];
    eventually(&format!("a warning with {words:?}"), || {
        let status = network.cli(&["status", "--timeout", "1m"]);
        let places = [node.log(), node.await_health(200), status.stdout];
        ensure!(places.iter().all(|text| text.contains(words)), "{}{}", places[1..].join("\n"), status.stderr);
        Ok(())
    });
}

fn in_days(days: i64) -> OffsetDateTime {
    OffsetDateTime::now_utc() + Duration::days(days)
}

fn authority(name: &str, first_day: i64, last_day: i64) -> bytes::Bytes {
    let mut params = CertificateParams::default();
    params.distinguished_name.push(DnType::CommonName, name);
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    (params.not_before, params.not_after) = (in_days(first_day), in_days(last_day));
    params.self_signed(&KeyPair::generate().unwrap()).unwrap().pem().into()
}

fn edited(mut organization: Organization, edit: impl FnOnce(&mut FabricMspConfig)) -> Organization {
    let mut definition = FabricMspConfig::decode(organization.msp.config).unwrap();
    edit(&mut definition);
    organization.msp.config = definition.encode_to_vec().into();
    organization
}

#[test]
fn the_dates_of_a_channels_authorities_are_named_until_an_update_mends_them() {
    let (network, channel) = Network::running(Shape::Bft, 1);
    let node = &network.nodes[0];
    let doubtful = edited(node.organization(), |msp| {
        msp.root_certs.extend([authority("ending", -9, 2), authority("lasting", -9, 99)]);
        msp.tls_root_certs.extend([authority("early", 2, 99), authority("ended", -9, -2)]);
    });
    network.update(&channel, node, |draft| draft.replace_msp(Section::Orderer, &doubtful));
    await_concern(&network, "channel's CA (Org1MSP, CN=ending) will expire in less than 2 days");
    await_concern(&network, "channel's TLS CA (Org1MSP, CN=early) is not yet valid");
    await_concern(&network, "channel's TLS CA (Org1MSP, CN=ended) has expired");
    assert!(!node.log().contains("CN=lasting"));

    network.update(&channel, node, |draft| draft.replace_msp(Section::Orderer, &node.organization()));
    channel.await_status(node, "no warning", |status| status.warnings.is_empty());
    assert_eq!(node.log().matches("CN=ending").count(), 1);
}

#[test]
fn a_nodes_own_certificates_are_named_near_their_end_until_they_are_renewed() {
    let network = Network::write(Shape::Bft, 1, 0);
    let node = &network.nodes[0];
    node.renew(Key::Same, in_days(3));
    let channel = network.launch();
    await_concern(&network, "The enrollment certificate in General.LocalMSPDir will expire in less than 3 days");
    await_concern(&network, "The server_tls certificate in General.TLS.Certificate will expire");
    assert!(node.log().contains("tls/server.crt"));

    node.renew(Key::Same, in_days(99));
    channel.await_status(node, "no warning of TLS", |status| !status.warnings.iter().any(|it| it.contains("_tls")));
}

#[test]
fn a_certificate_that_is_not_yet_valid_is_named_before_any_channel_is_joined() {
    let network = Network::write(Shape::Bft, 1, 0);
    let node = &network.nodes[0];
    node.reissue(Key::Same, in_days(1)..in_days(99));
    node.start();
    eventually("the warnings", || {
        for text in [node.log(), node.await_health(200)] {
            ensure!(text.contains("General.LocalMSPDir is not yet valid"), "{text}");
            ensure!(text.contains("General.TLS.Certificate is not yet valid"), "{text}");
        }
        Ok(())
    });
}

#[test]
fn a_tls_certificate_from_no_listed_authority_is_named() {
    let (network, channel) = Network::running(Shape::Bft, 1);
    let node = &network.nodes[0];
    let mistaken = edited(node.organization(), |msp| msp.tls_root_certs = vec![authority("another", -9, 99)]);
    network.update(&channel, node, |draft| draft.replace_msp(Section::Orderer, &mistaken));
    await_concern(&network, "No TLS authority of this channel's orderer organizations vouches for General.TLS");
}

#[test]
fn a_limit_that_refuses_something_names_its_setting() {
    let network = Network::write(Shape::Bft, 1, 0);
    for limit in ["GENERAL_MAXRECVMSGSIZE", "CHANNELPARTICIPATION_MAXREQUESTBODYSIZE"] {
        network.set(&format!("ORDERER_{limit}"), "200000");
    }
    network.set("ORDERER_GENERAL_MAXSENDMSGSIZE", "100000");
    let (channel, node) = (network.launch(), &network.nodes[0]);
    let names = |error: String, setting: &str| {
        assert!(error.contains(setting), "{error}");
        await_concern(&network, &format!("raise {setting}"));
    };

    let large = channel.user.transaction(vec![0; 200_000].into()).envelope;
    names(channel.broadcast(node, &large).unwrap_err().to_string(), "General.MaxRecvMsgSize");

    let join = block_on(node.admin().join("large", &vec![0; 200_000]));
    names(format!("{:#}", join.unwrap_err()), "ChannelParticipation.MaxRequestBodySize");

    channel.submit(node, vec![0; 100_000]);
    node.await_standing(channel.name(), "consenter", 2);
    names(channel.read(node, 1, |_| ()).unwrap_err().to_string(), "General.MaxSendMsgSize");

    let mut silent = TcpStream::connect(node.address().to_string()).unwrap();
    _ = silent.read(&mut [0]);
    crate::await_log(node, "within General.ConnectionTimeout");

    node.kill();
    node.set("ORDERER_GENERAL_AUTHENTICATION_TIMEWINDOW", "1ns");
    node.start();
    assert_eq!(crate::refusal(channel.read(node, 0, |_| ())).0, 400);
    assert!(node.await_health(200).contains("raise General.Authentication.TimeWindow"));
}

#[test]
fn a_log_folder_on_another_disk_gets_a_notice_and_is_left_alone() {
    let network = Network::write(Shape::Raft, 1, 0);
    let (node, fast) = (&network.nodes[0], network.root().join("fast"));
    node.set("ORDERER_CONSENSUS_WALDIR", &fast);
    network.launch().order([node]);
    let log = node.log();
    assert!(log.contains("Consensus.WALDir has no effect") && !log.contains("SnapDir") && !fs::exists(fast).unwrap());
}
