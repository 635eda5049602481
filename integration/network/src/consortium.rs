//! Admins who change a channel with the commands alone, each with no other key than its own.

use std::cell::Cell;
use std::path::Path;
use std::process::Command;

use anyhow::ensure;
use commands::scaffold::Member;
use serde_json::Value;
use time::{Duration, OffsetDateTime};

use crate::{Key, Network, Node, Ran, command, eventually, node_program, run};

pub struct Consortium<'a> {
    network: &'a Network,
    /// The node that everyone asks. Its admin writes and submits the updates.
    pub host: Cell<&'a Node>,
    /// Whether a node takes up new keys only as it starts, as a stock orderer does.
    pub restarts_for_keys: bool,
    files: Cell<u32>,
}

impl<'a> Consortium<'a> {
    pub fn of(network: &'a Network) -> Self {
        Self { network, host: Cell::new(&network.nodes[0]), restarts_for_keys: false, files: Cell::new(0) }
    }

    /// The program in the network's folder, with these words and the flags that reach the host as `member`.
    pub fn command(&self, member: &Member, words: &str) -> Command {
        let (mut program, host) = (command(node_program()), self.host.get());
        program.current_dir(self.network.root()).args(words.split_whitespace());
        program.args(["-o", &host.address().to_string(), "-c", self.network.layout.channel(), "--timeout", "2m"]);
        program.arg("--ca-file").arg(host.home().join("tls/ca.crt"));
        program.arg("--msp-dir").arg(member.msp_dir()).args(["--msp-id", &member.msp_id()]);
        program
    }

    /// Runs a command as the host's admin.
    pub fn run(&self, words: &str) -> Ran {
        run(&mut self.command(&self.host.get().layout.administrator(), words))
    }

    /// Runs a command with `--json`.
    #[track_caller]
    pub fn json(&self, words: &str) -> Value {
        serde_json::from_str(&self.run(&format!("{words} --json")).expect_code(0).stdout).unwrap()
    }

    /// Runs a command that writes an update, and gives the file's name.
    #[track_caller]
    pub fn write(&self, words: &str) -> String {
        let file = self.new_file("tx");
        self.run(&format!("{words} --output {file}")).expect_code(0);
        file
    }

    /// Has the admins of these nodes sign.
    #[track_caller]
    pub fn sign(&self, file: &str, nodes: &[Node]) {
        for node in nodes {
            run(&mut self.command(&node.layout.administrator(), &format!("config sign {file}"))).expect_code(0);
        }
    }

    /// Returns once the update is in force. Tries again while the nodes are not ready to judge it.
    #[track_caller]
    pub fn submit(&self, file: &str) {
        const NOT_READY: [&str; 2] = ["answered 503", "nodes are alive"];
        let ran = eventually("a verdict on the update", || {
            let ran = self.run(&format!("config submit {file} --wait"));
            ensure!(!NOT_READY.iter().any(|text| ran.stderr.contains(text)), "{}", ran.stderr);
            Ok(ran)
        });
        assert!(ran.expect_code(0).stdout.contains("is in force since block"));
    }

    #[track_caller]
    pub fn enact(&self, words: &str, signers: &[Node]) {
        let file = self.write(words);
        self.sign(&file, signers);
        self.submit(&file);
    }

    /// The next step from `etcdraft` to `BFT`. The first concerns the application organization too.
    #[track_caller]
    pub fn migrate(&self, nodes: &[Node]) {
        let identity = |node: &Node| format!(" --identity {}={}", node.address(), self.local(&node.certificate_file()));
        let file = self.write(&format!("config migrate{}", nodes.iter().map(identity).collect::<String>()));
        self.sign(&file, &nodes[..=nodes.len() / 2]);
        if self.json(&format!("config diff {file}"))["approved"] == false {
            run(&mut self.command(&self.network.layout.application_admin(), &format!("config sign {file}")))
                .expect_code(0);
        }
        self.submit(&file);
    }

    /// Takes four founders and a spare node to five consenters, renews the keys of one, and removes a founder with its
    /// organization. `check` is called after each change, with the consenters.
    #[track_caller]
    pub fn grow_renew_and_shrink(&self, check: impl Fn(&[Node])) {
        let nodes = &self.network.nodes[..];
        let [leaver, stayer, renewed, _, newcomer] = nodes else { panic!("it takes five nodes") };
        let member = newcomer.layout.member();
        let folder = self.local(&newcomer.home().join("../../msp"));
        let joining = format!("{} --org {} --org-dir {folder}", newcomer.address(), member.msp_id());
        self.enact(&format!("consenter add {joining} {}", self.certificates(newcomer)), &nodes[..3]);
        let block = self.new_file("block");
        assert_eq!(self.json(&format!("config show --output {block}"))["tolerance"]["quorum"], 4);
        newcomer.start();
        self.network.cli(&["join", "--block", &block, "--admin", &newcomer.layout.admin().to_string()]).expect_code(0);
        check(nodes);

        renewed.renew(Key::New, OffsetDateTime::now_utc() + Duration::days(365));
        if !self.restarts_for_keys {
            renewed.await_log("Holds a new enrollment key");
            renewed.await_log("Holds the new cluster_client_tls key");
        }
        self.enact(&format!("consenter replace {} {}", renewed.address(), self.certificates(renewed)), &nodes[2..]);
        if self.restarts_for_keys {
            renewed.stop("TERM");
            renewed.start();
        }
        check(nodes);

        // The node that leaves is the one that is asked, so `--wait` must turn to another.
        self.enact(&format!("consenter remove {}", leaver.address()), &nodes[2..]);
        self.host.set(stayer);
        check(&nodes[1..]);
        self.enact(&format!("config remove-org {}", leaver.layout.member().msp_id()), &nodes[2..]);
        check(&nodes[1..]);

        let config = self.json("config show");
        let listed: Vec<_> = config["consenters"].as_array().unwrap().iter().map(|it| it["address"].clone()).collect();
        assert_eq!(listed, nodes[1..].iter().map(|node| node.address().to_string()).collect::<Vec<_>>());
    }

    fn certificates(&self, node: &Node) -> String {
        let [identity, tls] = [node.certificate_file(), node.home().join("tls/server.crt")].map(|it| self.local(&it));
        format!("--identity {identity} --tls-cert {tls}")
    }

    /// A path within the network's folder, which has no space in it.
    fn local(&self, path: &Path) -> String {
        path.strip_prefix(self.network.root()).unwrap().display().to_string()
    }

    fn new_file(&self, extension: &str) -> String {
        self.files.update(|count| count + 1);
        format!("file{}.{extension}", self.files.get())
    }
}
