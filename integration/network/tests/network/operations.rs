//! The operations port, and starting and stopping.

use std::fs;

use anyhow::{Context, ensure};
use channel_config::Shape;
use network_tests::{Key, Load, Network, command, eventually, node_program, run};
use time::{Duration, OffsetDateTime};

use crate::await_log;

#[test]
fn the_operations_port_shows_the_channel_and_why_it_is_stuck() {
    let (network, channel) = Network::running(Shape::Bft, 4);
    let (node, others) = network.nodes.split_first().unwrap();
    let height = channel.order(&network.nodes);
    assert!(node.await_health(200).contains(r#""status":"OK""#));
    for (path, text) in [("/version", env!("CARGO_PKG_VERSION")), ("/logspec", "spec")] {
        let (status, page) = node.operations(path);
        assert!(status == 200 && page.contains(text), "{path}: {status} {page}");
    }
    assert_eq!(node.metric("ledger_blockchain_height"), Some(height as f64));
    assert_eq!(node.metric("consensus_BFT_cluster_size"), Some(4.));
    for name in ["broadcast_processed_count", "deliver_blocks_sent", "mir_cluster_sent_bytes_total"] {
        assert!(node.metric(name) > Some(0.), "{name}");
    }

    others[1..].iter().for_each(|node| node.kill());
    channel.submit(node, "without a quorum");
    assert!(node.await_health(503).contains(channel.name()));
    assert_eq!(node.operations("/healthz").0, 200);
    assert_eq!(node.metric("mir_pending_requests"), Some(1.));
    network.cli(&["health", &node.layout.operations().to_string()]).expect_code(1);

    others[1..].iter().for_each(|node| node.start());
    channel.verify(&network.nodes);
    node.await_health(200);
}

#[test]
fn a_certificate_that_transactions_repeat_is_not_sent_again_and_again() {
    let (network, channel) = Network::running(Shape::Bft, 4);
    channel.order(&network.nodes);
    let received =
        || -> f64 { network.nodes.iter().flat_map(|it| it.metric("mir_cluster_received_bytes_total")).sum() };
    let certificate = format!("-----BEGIN CERTIFICATE-----{}-----END CERTIFICATE-----", "A".repeat(1900));
    let (data, before) = (certificate.repeat(15), received());
    (0..20).for_each(|_| _ = channel.submit(&network.nodes[0], data.clone()));
    channel.verify(&network.nodes);
    let copies = (received() - before) / (20 * data.len()) as f64;
    assert!(copies < 2., "the three other nodes got each transaction for {copies} times its size");
}

#[test]
fn the_operations_port_answers_while_a_ledger_is_being_opened() {
    let (network, channel) = Network::running(Shape::Bft, 1);
    let node = &network.nodes[0];
    node.kill();
    // A pipe in place of the channel's first file holds the opening up until it is written.
    let file = node.data().join("mir").join(channel.name()).join("origin");
    let content = fs::read(&file).unwrap();
    fs::remove_file(&file).unwrap();
    run(command("mkfifo").arg(&file)).expect_code(0);
    fs::write(node.home().join("output.log"), "").unwrap();
    node.spawn();
    await_log(node, "Operations.ListenAddress");
    assert_eq!(node.operations("/healthz").0, 200);
    assert!(node.await_health(503).contains("the channel is being opened"));
    assert!(!node.log().contains("Beginning to serve requests"));

    fs::write(&file, content).unwrap();
    channel.order([node]);
}

#[test]
fn the_stock_metrics_count_what_happened() {
    let (network, channel) = Network::running(Shape::Raft, 4);
    let (node, other) = (&network.nodes[0], &network.nodes[1]);
    channel.order(&network.nodes);
    let sum = |name| network.nodes.iter().filter_map(|node| node.metric(name)).sum::<f64>();
    let await_value = |name: &str, label: &str, wanted: f64| {
        eventually(&format!("{name} to be {wanted}"), || {
            let found = node.metric_with(name, label);
            ensure!(found == Some(wanted), "it is {found:?}");
            Ok(())
        })
    };
    await_value("mir_ordered_transactions_total", "", 4.);
    assert!(sum("blockcutter_block_fill_duration_count") >= 1.);
    eventually("one primary", || (sum("consensus_etcdraft_is_leader") == 1.).then_some(()).context("not one"));

    let broadcast = r#"method="Broadcast",service="orderer_AtomicBroadcast""#;
    let answered = node.metric("broadcast_processed_count").unwrap();
    for name in ["requests_received", "requests_completed", "messages_received", "messages_sent"] {
        await_value(&format!("grpc_server_stream_{name}"), broadcast, answered);
    }
    channel.status(node).unwrap();
    await_value("grpc_server_unary_requests_completed", r#"code="OK",method="Status""#, 1.);
    if cfg!(target_os = "linux") {
        for name in ["process_cpu_seconds_total", "process_resident_memory_bytes", "process_open_fds"] {
            assert!(node.metric(name) > Some(0.), "{name}");
        }
    }

    await_value("consensus_etcdraft_active_nodes", "", 4.);
    other.kill();
    await_value("consensus_etcdraft_active_nodes", "", 3.);
    await_value("mir_consenter_reachable", r#"consenter="2""#, 0.);
}

#[test]
fn sigterm_under_load_is_a_clean_stop_that_loses_nothing() {
    let (network, channel) = Network::running(Shape::Bft, 4);
    let load = Load::start(&channel, &network.nodes, 200, 100);
    load.advance(100);
    for node in &network.nodes {
        assert!(node.stop("TERM").success());
        assert!(!node.log().contains("ERRO"));
    }
    drop(load);
    network.nodes.iter().for_each(|node| node.start());
    channel.order(&network.nodes);
}

#[test]
fn a_node_that_cannot_start_says_why_and_disturbs_no_other() {
    let (network, channel) = Network::running(Shape::Bft, 1);
    let node = &network.nodes[0];
    for (variable, value, cause) in [
        ("ORDERER_GENERAL_LISTENPORT", "many", "ORDERER_GENERAL_LISTENPORT"),
        ("ORDERER_GENERAL_TLS_PRIVATEKEY", "absent.key", "absent.key"),
        ("ORDERER_GENERAL_BCCSP_DEFAULT", "PKCS11", "PKCS"),
        ("ORDERER_FILELEDGER_LOCATION", "elsewhere", &node.address().port().to_string()),
    ] {
        let ran = run(command(node_program()).current_dir(node.home()).env(variable, value)).expect_code(1);
        assert!(ran.stderr.contains(cause), "{variable}: {}", ran.stderr);
    }
    channel.order([node]);
}

#[test]
fn a_node_starts_with_expired_certificates_only_if_told_to() {
    let (network, _channel) = Network::running(Shape::Bft, 1);
    let node = &network.nodes[0];
    node.kill();
    node.renew(Key::Same, OffsetDateTime::now_utc() - Duration::SECOND);

    let ran = run(command(node_program()).current_dir(node.home())).expect_code(1);
    assert!(ran.stderr.contains("expired") && ran.stderr.contains("NoExpirationChecks"), "{}", ran.stderr);
    network.set("ORDERER_GENERAL_AUTHENTICATION_NOEXPIRATIONCHECKS", "true");
    node.start();
    assert_eq!(node.metric("ledger_blockchain_height"), Some(1.));
    assert!(node.log().contains("has expired"));
}
