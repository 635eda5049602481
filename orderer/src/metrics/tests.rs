use std::collections::BTreeSet;
use std::time::Duration;

use fabric_protos::common::Status;

use super::*;
use crate::settings::PemFile;

const MILLISECOND: Duration = Duration::from_millis(1);

/// A page with every metric on it.
fn full_page(metrics: &Metrics) -> String {
    let snapshots = ["one", "two"].map(|name| {
        metrics.channel(name).broadcast(Some(3), Status::Success, MILLISECOND, Some(MILLISECOND));
        let mut report = chain::Report { leaders: vec![3, 4, 1], ..Default::default() };
        report.counters.ungracious_epoch_changes = 5;
        let (is_raft, reachable) = (name == "two", vec![(1, true), (3, true), (4, false)]);
        let (name, relation, status) = (name.into(), "follower", "active");
        Snapshot { name, relation, status, height: 2, report, is_raft, reachable, ..Default::default() }
    });
    for path in ["/orderer.AtomicBroadcast/Deliver", "/grpc.health.v1.Health/Check"] {
        metrics.method(path).ended(tonic::Code::Cancelled, MILLISECOND);
    }
    let file = PemFile { setting: String::new(), path: "tls.crt".into() };
    metrics
        .render(
            &snapshots,
            &[OwnCertificate { role: "server_tls", file, not_before: 0, not_after: 0, time_shift: Duration::ZERO }],
            43_200,
        )
        .unwrap()
}

#[test]
fn names_and_labels_are_spelled_as_fabric_spells_them() {
    let metrics = Metrics::new();
    metrics.channel("one").deliver_completed(false);
    let page = full_page(&metrics);
    for line in [
        r#"broadcast_processed_count{channel="one",status="SUCCESS",type="ENDORSER_TRANSACTION"} 1"#,
        r#"broadcast_enqueue_duration_count{channel="two",status="SUCCESS",type="ENDORSER_TRANSACTION"} 1"#,
        r#"deliver_requests_completed{channel="one",data_type="block",filtered="false",success="false"} 1"#,
        "deliver_streams_opened 0",
        r#"ledger_blockchain_height{channel="one"} 2"#,
        r#"consensus_BFT_leader_id{channel="one"} 3"#,
        r#"participation_consensus_relation{channel="two"} 2"#,
        r#"participation_status{channel="two"} 1"#,
        r#"mir_epoch_changes_total{channel="one",kind="ungracious"} 5"#,
        r#"mir_certificate_expiry_days{certificate="server_tls"} -0.5"#,
        r#"mir_consenter_reachable{channel="one",consenter="4"} 0"#,
        r#"consensus_etcdraft_active_nodes{channel="two"} 2"#,
        r#"consensus_etcdraft_leader_changes{channel="two"} 5"#,
        r#"blockcutter_block_fill_duration_count{channel="one"} 0"#,
        r#"grpc_server_stream_requests_completed{code="Canceled",method="Deliver",service="orderer_AtomicBroadcast"} 1"#,
        r#"grpc_server_unary_requests_received{method="Check",service="grpc_health_v1_Health"} 0"#,
    ] {
        assert!(page.lines().any(|found| found == line), "{line} is not in\n{page}");
    }
    assert!(!page.contains(r#"consensus_etcdraft_cluster_size{channel="one"}"#));
}

#[test]
fn each_metric_is_declared_once_and_is_in_the_manual() {
    let page = full_page(&Metrics::new());
    let mut declared = BTreeSet::new();
    for name in page.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next()) {
        assert!(declared.insert(name), "{name} is declared twice");
        assert!(include_str!("../../../docs/metrics.md").contains(&format!("`{name}`")), "{name} is undocumented");
    }
    assert!(declared.len() > 30);
}

#[test]
fn clients_cannot_make_new_series() {
    let metrics = Metrics::new();
    for header_type in 100..1000 {
        metrics.unknown_channel.broadcast(Some(header_type), Status::BadRequest, MILLISECOND, None);
    }
    let page = metrics.render(&[], &[], 0).unwrap();
    let series: Vec<_> = page.lines().filter(|line| line.starts_with("broadcast_processed_count")).collect();
    assert_eq!(series, [r#"broadcast_processed_count{channel="(unknown)",status="BAD_REQUEST",type="unknown"} 900"#]);
}

#[test]
fn a_removed_channel_leaves_no_series_even_if_a_stream_outlives_it() {
    let metrics = Metrics::new();
    let kept = metrics.channel("gone");
    metrics.forget_channel("gone");
    kept.broadcast(Some(3), Status::Success, MILLISECOND, None);
    assert!(!metrics.render(&[], &[], 0).unwrap().contains("gone"));
}
