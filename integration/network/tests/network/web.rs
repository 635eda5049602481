//! Other people's web servers, which the tests start on loopback and talk to with `curl`.

use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use commands::client::Address;
use commands::scaffold;
use network_tests::{PATIENCE, command, run};
use serde_json::Value;

pub fn free_address() -> Address {
    scaffold::free_loopback(1).unwrap().remove(0)
}

/// A file of this repository.
pub fn source(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../..").join(path)
}

/// The JSON of a successful answer. `options` are curl's.
pub fn ask(url: &str, options: &[&str]) -> anyhow::Result<Value> {
    let patience = PATIENCE.as_secs().to_string();
    let ran = run(command("curl").args(["-sS", "--fail-with-body", "--max-time", &patience, url]).args(options));
    ensure!(ran.code == Some(0), "{url}: {}{}", ran.stderr, ran.stdout);
    serde_json::from_str(&ran.stdout).with_context(|| format!("{url}: {}", ran.stdout))
}
