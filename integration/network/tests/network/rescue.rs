//! Backups, and block files that come from a peer or go to a stock orderer: the manual's procedures for disasters.

use std::fs;
use std::path::Path;

use channel_config::Shape;
use network_tests::{Channel, Load, Network, Node, Ran, command, node_program, run};

#[track_caller]
fn assert_refused(ran: Ran, words: &str) {
    let ran = ran.expect_code(1);
    assert!(ran.stderr.contains(words), "{ran:?}");
}

fn restore(node: &Node, copy: &Path) {
    node.wipe();
    run(command("cp").arg("-a").arg(copy).arg(node.data())).expect_code(0);
}

#[test]
fn a_backup_under_load_restores_a_node_as_it_is() {
    let (network, channel) = Network::running(Shape::Bft, 4);
    let (nodes, copy) = (&network.nodes[..], network.root().join("copy"));
    let load = Load::light(&channel, &nodes[1..]);
    for _ in 0..3 {
        load.advance(20);
        nodes[0].ledger("backup", &[("--to", &copy)]).expect_code(0);
        network.cli(&["ledger", "verify", "copy"]).expect_code(0);
    }
    load.advance(20);
    restore(&nodes[0], &copy);
    nodes[0].start();
    channel.await_voting(&nodes[1], &nodes[0]);
    drop(load);
    channel.verify(nodes);
    nodes[1].kill();
    channel.order([&nodes[0]]);
}

#[test]
fn a_backup_harms_no_folder_that_is_not_its_own() {
    let (network, channel) = Network::running(Shape::Bft, 2);
    let ([node, other], copy) = ([&network.nodes[0], &network.nodes[1]], network.root().join("copy"));
    channel.order([node, other]);
    node.ledger("backup", &[("--to", &copy)]).expect_code(0);
    assert!(node.ledger("backup", &[("--to", &copy)]).expect_code(0).stdout.contains("copied 0 B"));
    other.kill();
    assert_refused(other.ledger("backup", &[("--to", &copy)]), "another ledger");
    assert_refused(node.ledger("backup", &[("--to", &other.data())]), "a node has run on");
    assert_refused(node.ledger("backup", &[("--to", &node.data().join("mir/inner"))]), "inside the ledger");
    assert_refused(node.ledger("backup", &[("--to", node.home())]), "neither empty nor");
    assert_refused(network.cli(&["ledger", "backup", ".", "--to", "unused"]), "holds no ledger");
    assert!(!network.root().join("unused").exists());
    network.cli(&["ledger", "verify", "copy"]).expect_code(0);
    other.ledger("verify", &[]).expect_code(0);
}

#[test]
fn a_quorums_disks_are_lost_and_a_backup_of_the_survivor_replaces_them() {
    let (network, channel) = Network::running(Shape::Raft, 4);
    let (nodes, copy) = (&network.nodes[..], network.root().join("copy"));
    channel.order(nodes);
    nodes.iter().for_each(|node| node.kill());
    nodes[0].ledger("backup", &[("--to", &copy)]).expect_code(0);
    nodes.iter().for_each(|node| restore(node, &copy));
    nodes.iter().for_each(|node| node.start());
    channel.order(nodes);
}

fn every_orderer_is_behind_a_peer(shape: Shape) {
    let (network, channel) = Network::running(shape, 4);
    let (nodes, copy, peer) = (&network.nodes[..], network.root().join("copy"), network.root().join("peer"));
    channel.order(nodes);
    nodes[0].ledger("backup", &[("--to", &copy)]).expect_code(0);
    network.update(&channel, &nodes[0], |draft| draft.set_batch_timer(std::time::Duration::from_millis(20)));
    let height = channel.order(nodes);
    channel.save_block_files(&nodes[0], &peer.join("ledgersData/chains/chains"));
    assert_refused(nodes[0].ledger("import", &[("--from", &peer)]), "stop the node first");

    // Two have the old backup, one has nothing, and one joins later.
    nodes[..2].iter().for_each(|node| restore(node, &copy));
    nodes[2..].iter().for_each(Node::wipe);
    for node in &nodes[..3] {
        let imported = node.ledger("import", &[("--from", &peer)]).expect_code(0);
        assert!(imported.stdout.contains(&format!("height {height},")), "{imported:?}");
    }
    nodes.iter().for_each(|node| node.start());
    nodes[3].join(&channel.genesis);
    assert!(channel.order(nodes) > height);
}

#[test]
fn a_bft_service_that_is_behind_its_peers_imports_their_blocks_and_serves_a_new_node() {
    every_orderer_is_behind_a_peer(Shape::Bft);
}

#[test]
fn an_etcdraft_service_that_is_behind_its_peers_imports_their_blocks_and_serves_a_new_node() {
    every_orderer_is_behind_a_peer(Shape::Raft);
}

/// A stopped node, a backup of its first two blocks, and the block files of two chains that part there.
fn two_histories() -> (Network, Channel) {
    let (network, channel) = Network::running(Shape::Bft, 1);
    let (node, copy) = (&network.nodes[0], network.root().join("copy"));
    channel.order([node]);
    node.ledger("backup", &[("--to", &copy)]).expect_code(0);
    for history in ["theirs", "ours"] {
        restore(node, &copy);
        node.start();
        (0..2).for_each(|_| _ = channel.commit(node, history));
        channel.save_block_files(node, &network.root().join(history));
    }
    node.kill();
    (network, channel)
}

#[test]
fn an_import_refuses_another_chain_a_forged_block_and_a_wrong_folder() {
    let (network, _) = two_histories();
    let (node, root) = (&network.nodes[0], network.root());
    let import = |from: &str| node.ledger("import", &[("--from", &root.join(from))]);
    assert_refused(import("theirs"), "two chains");
    assert_refused(import("copy"), "no block files");
    assert_refused(import("absent"), "cannot read");
    assert!(import("ours/demo").expect_code(0).stdout.contains("0 new blocks"));

    restore(node, &root.join("copy"));
    let file = root.join("theirs/demo/blockfile_000000");
    let mut bytes = fs::read(&file).unwrap();
    let place = bytes.windows(6).position(|window| window == b"theirs").unwrap();
    bytes[place] ^= 1;
    fs::write(file, bytes).unwrap();
    assert_refused(import("theirs"), "block 2 is invalid");
    assert!(node.ledger("verify", &[]).expect_code(0).stdout.contains("height 2,"));

    fs::rename(root.join("ours/demo"), root.join("ours/other")).unwrap();
    assert_refused(import("ours"), "is of the channel \"demo\"");
    assert!(!node.data().join("mir/other").exists());
}

#[test]
fn stock_files_that_go_on_from_the_ledger_are_imported_and_those_of_another_chain_stop_it() {
    let (network, channel) = two_histories();
    let (node, chains) = (&network.nodes[0], network.nodes[0].data().join("chains"));
    fs::rename(network.root().join("theirs"), &chains).unwrap();
    node.start();
    assert!(node.await_health(503).contains("two chains"));

    node.kill();
    fs::rename(&chains, network.root().join("theirs")).unwrap();
    restore(node, &network.root().join("copy"));
    fs::rename(network.root().join("ours"), &chains).unwrap();
    node.start();
    assert_eq!(channel.commit(node, "after the import").1, 4);
    let imports = || node.log().matches("Importing the stock").count();
    let before = imports();
    node.kill();
    node.start();
    assert_eq!((channel.commit(node, "after a restart").1, imports()), (5, before));
}

#[test]
fn an_export_needs_maintenance_mode_and_leaves_no_acknowledged_transaction_behind() {
    let (network, channel) = Network::running(Shape::Bft, 4);
    let (nodes, to) = (&network.nodes[..], network.root().join("stock"));
    let export = |node: &Node| node.ledger("export", &[("--to", &to)]);
    channel.order(nodes);
    assert_refused(export(&nodes[3]), "stop the node first");

    // Cut off from a quorum, the last node acknowledges a transaction. The others never hear of it.
    nodes[..3].iter().for_each(|node| node.kill());
    let unordered = channel.submit(&nodes[3], "acknowledged");
    nodes[3].kill();
    assert_refused(export(&nodes[3]), "maintenance mode");
    nodes[..3].iter().for_each(|node| node.start());
    network.update(&channel, &nodes[0], |draft| draft.set_maintenance(true));
    nodes[3].start();
    nodes.iter().for_each(|node| _ = channel.await_config(node, 1));
    nodes.iter().for_each(|node| _ = channel.await_status(node, "every body", |status| status.missing_bodies == 0));
    network.cli(&["status"]).expect_code(0);
    nodes.iter().for_each(|node| node.kill());
    assert_refused(export(&nodes[3]), "would be left behind");
    assert!(!to.join("chains").exists());
    let data = nodes[3].data();
    network.cli(&["ledger", "export", data.to_str().unwrap(), "--to", "saved", "--save-unordered"]).expect_code(0);
    let saved = fs::read_dir(network.root().join("saved/unordered/demo")).unwrap().next().unwrap().unwrap();
    assert_eq!(fs::read(saved.path()).unwrap(), unordered.bytes()[..]);

    export(&nodes[0]).expect_code(0);
    assert_refused(export(&nodes[0]), "exists already");
    network.cli(&["ledger", "verify", "stock"]).expect_code(0);
}

#[test]
fn an_export_refuses_a_block_policy_that_stock_raft_could_not_meet() {
    let (network, channel) = Network::running(Shape::Raft, 2);
    let node = &network.nodes[0];
    channel.order(&network.nodes);
    network.update(&channel, node, |draft| draft.set_maintenance(true));
    node.kill();
    assert_refused(node.ledger("export", &[("--to", &network.root().join("stock"))]), "ANY Writers");
}

#[test]
fn preflight_lists_what_would_block_or_change_and_touches_nothing() {
    let (network, channel) = Network::running(Shape::Raft, 5);
    let node = &network.nodes[0];
    channel.order([node]);
    channel.save_block_files(node, &network.root().join("stock/chains"));
    let preflight = |variables: &[(&str, &str)]| {
        let mut preflight = command(node_program());
        preflight.arg("preflight").env("FABRIC_CFG_PATH", node.home()).current_dir(node.home());
        run(preflight.env("ORDERER_FILELEDGER_LOCATION", network.root().join("stock")).envs(variables.iter().copied()))
    };
    let report = preflight(&[]).expect_code(0).stdout;
    for words in
        ["demo: its 2 blocks verify", "this node is consenter 1", "changes  demo: This channel needs 4 of its 5"]
    {
        assert!(report.contains(words), "{report}");
    }
    assert_eq!(fs::read_dir(network.root().join("stock")).unwrap().count(), 1);

    let blocked = |variables: &[(&str, &str)], words: &str| {
        let report = preflight(variables).expect_code(1).stdout;
        assert!(report.lines().any(|line| line.starts_with("blocks") && line.contains(words)), "{report}");
    };
    blocked(&[("ORDERER_GENERAL_TLS_ENABLED", "false")], "over TLS");
    blocked(&[("ORDERER_GENERAL_LOCALMSPID", "Stranger")], "identity");
    blocked(&[("ORDERER_FILELEDGER_LOCATION", "nowhere")], "no stock orderer's channel");
    let file = network.root().join("stock/chains/demo/blockfile_000000");
    let mut bytes = fs::read(&file).unwrap();
    let place = bytes.windows(5).rposition(|window| window == b"hello").unwrap();
    bytes[place] ^= 1;
    fs::write(file, bytes).unwrap();
    blocked(&[], "block 1");
}
