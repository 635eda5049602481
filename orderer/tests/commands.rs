//! The commands as a user runs them, on the network that `dev` starts.

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Child, Command, Output, Stdio};
use std::time::{Duration, Instant};

use commands::scaffold::Network;
use serde_json::Value;

fn program(network: &Path) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_mir-orderer"));
    command.env("MIR_NETWORK", network).current_dir(network);
    command
}

fn run(network: &Path, line: &str) -> Output {
    program(network).args(line.split(' ')).output().unwrap()
}

fn stdout(network: &Path, line: &str) -> String {
    let output = run(network, line);
    assert!(output.status.success(), "{line}: {output:?}");
    String::from_utf8(output.stdout).unwrap()
}

fn objects(network: &Path, line: &str) -> Vec<Value> {
    stdout(network, line).lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

/// Ends by SIGKILL, which leaves `dev` no chance to tidy up.
struct Dev(Child);

impl Dev {
    fn start(network: &Path) -> Self {
        let mut dev = Self(program(network).args(["dev", "--dir", "."]).stdout(Stdio::piped()).spawn().unwrap());
        let mut lines = BufReader::new(dev.0.stdout.as_mut().unwrap()).lines();
        assert!(lines.any(|line| line.unwrap().starts_with("Running.")), "dev stopped early");
        dev
    }
}

impl Drop for Dev {
    fn drop(&mut self) {
        self.0.kill().unwrap();
        self.0.wait().unwrap();
    }
}

#[test]
fn the_dev_network_serves_every_command_and_ends_with_its_parent() {
    let dir = tempfile::tempdir().unwrap();
    let network = dir.path();
    let dev = Dev::start(network);

    let id = stdout(network, "submit hello --wait").lines().next().unwrap().to_owned();
    assert_eq!(objects(network, "blocks newest --json")[0]["transactions"][0], id);
    assert_eq!(objects(network, "status --json").len(), 4);
    assert_eq!(stdout(network, "join").matches("had already joined").count(), 4);
    assert_eq!(run(network, "blocks 1000").status.code(), Some(1));
    assert_eq!(run(network, "blocks latest").status.code(), Some(2));
    for pattern in ["spread", "first", "gateway"] {
        assert_eq!(
            objects(network, &format!("bench --count 40 --window 20 --json --pattern {pattern}"))[0]["ordered"],
            40
        );
    }

    let nodes: Vec<_> = Network::open(network).unwrap().nodes().collect();
    let (certificate, key) = nodes[0].admin_tls().client.unwrap();
    let mut join = program(network);
    join.args(["join", "--admin", &nodes[1].admin().to_string()])
        .arg("--client-cert")
        .arg(certificate)
        .arg("--client-key");
    let refusal = String::from_utf8(join.arg(key).output().unwrap().stderr).unwrap();
    assert!(refusal.contains("TLS with"), "another organization's admin should be refused for good: {refusal}");

    // A running node keeps its ledger locked, so these pass only once the nodes have gone.
    drop(dev);
    let deadline = Instant::now() + Duration::from_secs(60);
    for node in &nodes {
        while !run(&node.home(), "ledger verify data").status.success() {
            assert!(Instant::now() < deadline, "{} still runs, or its ledger is unsound", node.address());
            std::thread::sleep(Duration::from_millis(50));
        }
    }
}
