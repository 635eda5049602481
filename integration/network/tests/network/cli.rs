//! The command line.

use std::fs;

use channel_config::Shape;
use network_tests::{Network, Ran, Service, command, node_program, run};
use serde_json::Value;

fn json_lines(ran: Ran) -> Vec<Value> {
    ran.stdout.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

#[test]
fn dev_shows_sealed_blocks_and_leaves_nothing_behind() {
    let home = tempfile::tempdir().unwrap();
    let dev = Service::new(home.path(), &node_program(), &["dev"], "Ctrl-C stops the network");
    dev.set("TMPDIR", home.path());
    dev.start();
    let shown = dev.log();
    let sealed = shown.lines().filter(|line| line.matches("MSP").count() >= 3);
    assert_eq!(sealed.count(), 4, "a block for each node, with a quorum of signers");
    let pids: Vec<_> = shown.lines().filter_map(|line| line.split_once(" pid ")?.1.split(' ').next()).collect();
    let lives = |pid: &&&str| run(command("sh").args(["-c", &format!("kill -s 0 {pid}")])).code == Some(0);
    assert_eq!(pids.iter().filter(lives).count(), 4);
    assert_eq!(shown.matches("  http://127.0.0.1:").count(), 4, "each node's page");

    assert!(dev.stop("INT").success());
    assert_eq!(pids.iter().filter(lives).count(), 0);
    assert_eq!(fs::read_dir(home.path()).unwrap().count(), 1, "only this test's log is left");
}

#[test]
fn the_commands_show_what_the_network_did_and_exit_with_0() {
    let network = Network::write(Shape::Bft, 4, 0);
    network.nodes.iter().for_each(|node| node.start());
    network.cli(&["join"]).expect_code(0);
    assert!(network.cli(&["join"]).expect_code(0).stdout.contains("already"));

    let submitted = network.cli(&["submit", "hello", "--wait"]).expect_code(0).stdout;
    let blocks = json_lines(network.cli(&["blocks", "--json", "--output", "saved"]).expect_code(0));
    assert_eq!(blocks.len(), 2);
    assert_eq!(blocks[1]["transactions"][0], submitted.lines().next().unwrap());
    assert_eq!(
        fs::read(network.root().join("saved/demo_0.block")).unwrap(),
        fs::read(network.layout.genesis()).unwrap()
    );

    let figures = &json_lines(network.cli(&["bench", "--count", "100", "--json"]).expect_code(0))[0];
    assert!(figures["ordered"] == 100 && figures["lost"] == 0 && figures["repeated"] == 0, "{figures}");
    let rows = json_lines(network.cli(&["status", "--json", "--timeout", "2m"]).expect_code(0));
    assert!(rows.len() == 4 && rows.iter().all(|row| row["height"].as_u64() >= Some(2)), "{rows:?}");
    assert!(rows.iter().all(|row| row["votes"] == true && row["format"] == 3), "{rows:?}");

    let node = &network.nodes[0];
    network.cli(&["health", &node.layout.operations().to_string()]).expect_code(0);
    let newest = &json_lines(network.cli(&["blocks", "newest", "--json"]).expect_code(0))[0];
    node.kill();
    let verdict = network.cli(&["ledger", "verify", node.data().to_str().unwrap()]).expect_code(0).stdout;
    assert!(verdict.contains(newest["hash"].as_str().unwrap()), "{verdict}");
    assert!(network.cli(&["version"]).expect_code(0).stdout.starts_with("orderer:\n Version: "));
}

#[test]
fn the_commands_exit_with_1_on_failure_and_2_on_wrong_usage() {
    let (network, _) = Network::running(Shape::Bft, 2);
    let (running, dead) = (&network.nodes[0], &network.nodes[1]);
    dead.kill();
    let (ledger, address) = (running.data(), dead.address().to_string());
    for (arguments, code, cause) in [
        (&["status"][..], 1, "1 of 2 nodes"),
        (&["submit", "hello", "--orderer", &address], 1, &address),
        (&["submit", "hello", "--channel", "elsewhere"], 1, "channel does not exist"),
        (&["submit", "hello", "--wait", "--timeout", "3s"], 1, "within 3s"),
        (&["blocks", "99"], 1, "newest block"),
        (&["health", &dead.layout.operations().to_string()], 1, "cannot reach"),
        (&["join", "--block", "network.json"], 1, "network.json"),
        (&["ledger", "verify", ledger.to_str().unwrap()], 1, "stop the node"),
        (&["init", "."], 1, "not empty"),
        (&["blocks", "ninety"], 2, "ninety"),
        (&["submit"], 2, "required"),
        (&["frobnicate"], 2, "frobnicate"),
    ] {
        let ran = network.cli(arguments);
        let names_cause = ran.stderr.contains(cause) || ran.stdout.contains(cause);
        assert!(ran.code == Some(code) && names_cause && !ran.stderr.contains('\x1b'), "{arguments:?}: {ran:?}");
    }
}
