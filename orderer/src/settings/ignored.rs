//! Fabric's keys that mean nothing to this node, and a notice for each whose value shows that someone relies on it.

use std::path::Path;
use std::time::Duration;

use super::source::{Base, Source};
use super::{Settings, keys};

/// By section.
const WITHOUT_EFFECT: [(&str, &[&str]); 11] = [
    ("", &["Kafka", "Consensus"]),
    ("General.", &["Backoff", "BCCSP"]),
    ("General.", &["BootstrapMethod", "BootstrapFile", "GenesisMethod", "GenesisFile", "GenesisProfile"]),
    ("General.Cluster.", &["RPCTimeout", "SendBufferSize", "ReplicationPolicy", "ReplicationBufferSize"]),
    ("General.Cluster.", &["ReplicationPullTimeout", "ReplicationRetryTimeout", "ReplicationMaxRetries"]),
    ("General.Cluster.", &["ReplicationBackgroundRefreshInterval"]),
    ("General.Keepalive.", &["ServerMinInterval"]),
    ("General.Profile.", &["Address"]),
    ("FileLedger.", &["Prefix"]),
    ("Metrics.", &["Statsd"]),
    ("ChannelParticipation.", &["Enabled"]),
];

/// Fabric's own value of `ServerMinInterval`. Whoever sets a longer one wants clients held to it.
const USUAL_PING_INTERVAL: Duration = Duration::from_mins(1);

pub fn accept(source: &mut Source) {
    for (section, names) in WITHOUT_EFFECT {
        source.accept(section, names);
    }
}

/// A value that does not parse is passed over, since nothing depends on it.
pub fn notices(source: &mut Source, settings: &Settings) -> Vec<String> {
    let mut notices = Vec::new();
    let mut note = |key, instead: &str, matters: &dyn Fn(&mut Source, &str) -> anyhow::Result<bool>| {
        if matters(source, key).unwrap_or(false) {
            notices.push(format!("{key} has no effect: {instead}"));
        }
    };
    let is_set = |source: &mut Source, key: &str| Ok(source.text(key)?.is_some());

    note("General.Profile.Enabled", "profile this node with perf", &|source, key| source.flag(key, false));
    for key in ["Debug.BroadcastTraceDir", "Debug.DeliverTraceDir"] {
        note(key, "requests are not written to files", &is_set);
    }
    let location = &settings.file_ledger.location;
    let one_folder = format!(
        "all that this node stores is in FileLedger.Location ({}), so put that on the fast and lasting disk",
        location.display()
    );
    for key in ["Consensus.WALDir", "Consensus.SnapDir"] {
        note(key, &one_folder, &|source, key| {
            Ok(source.path(key, Base::File)?.is_some_and(|it| !is_in(&it, location)))
        });
    }
    for key in ["Consensus.TickIntervalOverride", "General.Cluster.RPCTimeout"] {
        note(key, "on slow links, raise Mir.EpochTimeout and Mir.StandInTimeout", &is_set);
    }
    note(
        "Consensus.EvictionSuspicion",
        "a node that is removed becomes a follower as soon as it learns of it",
        &is_set,
    );
    note("General.Keepalive.ServerMinInterval", "clients may ping at any rate", &|source, key| {
        Ok(source.duration(key, Duration::ZERO)? > USUAL_PING_INTERVAL)
    });
    let open_port = "whoever the admin port admits can join and remove channels. See Admin.ListenAddress and Admin.TLS";
    note("ChannelParticipation.Enabled", open_port, &|source, key| Ok(!source.flag(key, true)?));
    // Without a method, Fabric 2.5 reads the file.
    for key in keys::BOOTSTRAP_FILES {
        note(key, "there is no system channel, so join channels with osnadmin", &|source, key| {
            Ok(keys::bootstraps_from_file(source)?.is_none() && is_set(source, key)?)
        });
    }
    let has_token = settings.general.token.is_some();
    let file_key = "the signing key is read from a file, since General.BCCSP.Default is not PKCS11";
    note("General.BCCSP.PKCS11.Library", file_key, &|source, key| Ok(!has_token && is_set(source, key)?));
    let hash = if has_token { "General.BCCSP.PKCS11.Hash" } else { "General.BCCSP.SW.Hash" };
    note(hash, "this node signs SHA-256 hashes", &|source, key| {
        Ok(source.text(key)?.is_some_and(|family| !family.eq_ignore_ascii_case("SHA2")))
    });
    notices
}

fn is_in(path: &Path, folder: &Path) -> bool {
    let real = |path: &Path| path.canonicalize().unwrap_or_else(|_| path.to_owned());
    path.starts_with(folder) || real(path).starts_with(real(folder))
}
