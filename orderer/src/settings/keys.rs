//! Every key of `orderer.yaml`, with its default.

use std::path::Path;
use std::time::Duration;

use anyhow::Result;

use super::source::{Base, Source};
use super::{
    Address, AddressOverride, Authentication, Backfill, ChannelParticipation, Cluster, Endpoint, FileLedger, General,
    Keepalive, KeyPair, Metrics, Mir, PemFile, Retention, ServerTls, Settings, Throttling, bccsp, ignored,
};

const MAX_PORT: u64 = u16::MAX as u64;
const MAX_CONNECTIONS: u64 = 16;
const DEFAULT_MESSAGE_SIZE: usize = 100 << 20;
pub const BOOTSTRAP_FILES: [&str; 2] = ["General.BootstrapFile", "General.GenesisFile"];

pub fn read(file: &Path, source: &mut Source) -> Result<Settings> {
    ignored::accept(source);
    refuse_unsupported(source)?;
    let mut warnings = Vec::new();
    let location = source.path("FileLedger.Location", Base::File)?;
    let mut settings = Settings {
        file: file.to_owned(),
        general: general(source)?,
        file_ledger: FileLedger { location: location.unwrap_or("/var/hyperledger/production/orderer".into()) },
        admin: admin(source)?,
        operations: endpoint(source, "Operations", false)?,
        metrics: metrics(source, &mut warnings)?,
        channel_participation: ChannelParticipation {
            max_request_body_size: source.size("ChannelParticipation.MaxRequestBodySize", 1 << 20)?,
        },
        mir: mir(source)?,
        warnings,
    };
    settings.warnings.extend(ignored::notices(source, &settings));
    if settings.admin.tls.as_ref().is_some_and(|tls| tls.client_root_cas.is_empty()) {
        settings.warnings.push("Admin.TLS.ClientRootCAs is empty, so osnadmin cannot connect".into());
    }
    settings.warnings.extend(source.unknown());
    Ok(settings)
}

/// Settings that it would be unsafe or misleading to pass over.
fn refuse_unsupported(source: &mut Source) -> Result<()> {
    // Fabric 2.5's sample says `file` and names none, which asks for nothing.
    let from_file = bootstraps_from_file(source)? == Some(true);
    for key in BOOTSTRAP_FILES {
        if from_file && source.text(key)?.is_some() {
            let problem = "system channels are not supported; set General.BootstrapMethod to none, and use osnadmin";
            return Err(source.refuse(key, problem));
        }
    }
    Ok(())
}

/// `None` if no method is set.
pub fn bootstraps_from_file(source: &mut Source) -> Result<Option<bool>> {
    let methods = [("none", false), ("file", true)];
    let method = source.choice("General.BootstrapMethod", &methods)?;
    Ok(method.or(source.choice("General.GenesisMethod", &methods)?))
}

fn general(source: &mut Source) -> Result<General> {
    let five_seconds = Duration::from_secs(5);
    Ok(General {
        listen: Address {
            host: source.get("General.ListenAddress", host)?.unwrap_or("127.0.0.1".into()),
            port: source.number("General.ListenPort", MAX_PORT)?.unwrap_or(7050),
        },
        tls: server_tls(source, "General", Base::File, false)?,
        cluster: cluster(source)?,
        keepalive: Keepalive {
            server_interval: source.duration("General.Keepalive.ServerInterval", Duration::from_hours(2))?,
            server_timeout: source.duration("General.Keepalive.ServerTimeout", Duration::from_secs(20))?,
        },
        connection_timeout: source.duration("General.ConnectionTimeout", five_seconds)?,
        local_msp_id: source.text("General.LocalMSPID")?.unwrap_or("SampleOrg".into()),
        local_msp_dir: source.path("General.LocalMSPDir", Base::File)?.unwrap_or(source.resolve("msp", Base::File)),
        keystores: bccsp::keystores(source)?,
        token: bccsp::token(source)?,
        authentication: Authentication {
            time_window: source.duration("General.Authentication.TimeWindow", Duration::from_mins(15))?,
            no_expiration_checks: source.flag("General.Authentication.NoExpirationChecks", false)?,
        },
        max_recv_msg_size: source.size("General.MaxRecvMsgSize", DEFAULT_MESSAGE_SIZE)?,
        max_send_msg_size: source.size("General.MaxSendMsgSize", DEFAULT_MESSAGE_SIZE)?,
        throttling: Throttling {
            rate: source.number("General.Throttling.Rate", u32::MAX.into())?.unwrap_or(0),
            inactivity_timeout: source.duration("General.Throttling.InactivityTimeout", five_seconds)?,
        },
    })
}

fn cluster(source: &mut Source) -> Result<Cluster> {
    let root_cas = pem_files(source, "General.Cluster.RootCAs", Base::File)?;
    let time_shift = source.duration("General.Cluster.TLSHandshakeTimeShift", Duration::ZERO)?;
    let (host_key, port_key) = ("General.Cluster.ListenAddress", "General.Cluster.ListenPort");
    let pair = key_pair(source, "General.Cluster.Server", Base::WorkingDirectory)?;
    let listener = match (source.get(host_key, host)?, source.number(port_key, MAX_PORT)?, pair) {
        (None, None, None) => None,
        (Some(host), Some(port), Some(pair)) => {
            let tls = ServerTls { pair, client_auth_required: true, client_root_cas: root_cas.clone(), time_shift };
            Some((Address { host, port }, tls))
        }
        (host, port, _) => {
            let missing = match (host, port) {
                (None, _) => host_key,
                (_, None) => port_key,
                _ => "General.Cluster.ServerCertificate",
            };
            let problem =
                "not set; set all of ListenAddress, ListenPort, ServerCertificate and ServerPrivateKey, or none";
            return Err(source.refuse(missing, problem));
        }
    };
    let threshold = "General.Cluster.CertExpirationWarningThreshold";
    Ok(Cluster {
        listener,
        client: key_pair(source, "General.Cluster.Client", Base::File)?,
        root_cas,
        dial_timeout: source.duration("General.Cluster.DialTimeout", Duration::from_secs(5))?,
        cert_expiration_warning_threshold: source.duration(threshold, Duration::from_hours(7 * 24))?,
        address_overrides: address_overrides(source)?,
    })
}

fn address_overrides(source: &mut Source) -> Result<Vec<AddressOverride>> {
    let key = "Mir.AddressOverrides";
    let address = |text: &str| host_and_port(text.trim()).ok().filter(|it| !it.host.is_empty() && it.port != 0);
    let mut overrides = Vec::<AddressOverride>::new();
    for text in source.texts(key)?.iter().flat_map(|text| text.split(',')) {
        let (listed, dialed) = text.split_once('=').unwrap_or_default();
        let Some((listed, dialed)) = address(listed).zip(address(dialed)) else {
            return Err(source.refuse(key, &format!("{text:?} is not of the form HOST:PORT=HOST:PORT")));
        };
        if overrides.iter().any(|earlier| earlier.listed == listed) {
            return Err(source.refuse(key, &format!("{listed} is replaced twice; keep one")));
        }
        overrides.push(AddressOverride { listed, dialed });
    }
    Ok(overrides)
}

fn admin(source: &mut Source) -> Result<Endpoint> {
    let admin = endpoint(source, "Admin", true)?;
    if admin.tls.as_ref().is_some_and(|tls| !tls.client_auth_required) {
        let problem = "set it to true: with TLS on, the admin port must verify its clients";
        return Err(source.refuse("Admin.TLS.ClientAuthRequired", problem));
    }
    Ok(admin)
}

fn endpoint(source: &mut Source, section: &str, client_auth: bool) -> Result<Endpoint> {
    let listen = source.get(&format!("{section}.ListenAddress"), host_and_port)?;
    Ok(Endpoint {
        listen: listen.unwrap_or(Address { host: "127.0.0.1".into(), port: 0 }),
        tls: server_tls(source, section, Base::WorkingDirectory, client_auth)?,
    })
}

fn server_tls(source: &mut Source, section: &str, base: Base, client_auth: bool) -> Result<Option<ServerTls>> {
    let section = format!("{section}.TLS.");
    let key = |name: &str| format!("{section}{name}");
    source.accept(&section, &["RootCAs", "Certificate", "PrivateKey"]);
    let client_auth_required = source.flag(&key("ClientAuthRequired"), client_auth)?;
    let client_root_cas = pem_files(source, &key("ClientRootCAs"), base)?;
    let time_shift = source.duration(&key("TLSHandshakeTimeShift"), Duration::ZERO)?;
    if !source.flag(&key("Enabled"), false)? {
        return Ok(None);
    }
    let Some(pair) = key_pair(source, &section, base)? else {
        return Err(source.refuse(&key("Certificate"), "not set, though TLS is enabled; name a PEM file"));
    };
    Ok(Some(ServerTls { pair, client_auth_required, client_root_cas, time_shift }))
}

/// The keys `<prefix>Certificate` and `<prefix>PrivateKey`: both or neither.
fn key_pair(source: &mut Source, prefix: &str, base: Base) -> Result<Option<KeyPair>> {
    let (certificate, private_key) = (format!("{prefix}Certificate"), format!("{prefix}PrivateKey"));
    match (source.path(&certificate, base)?, source.path(&private_key, base)?) {
        (None, None) => Ok(None),
        (Some(certificate_path), Some(key_path)) => Ok(Some(KeyPair {
            certificate: PemFile { setting: certificate, path: certificate_path },
            private_key: PemFile { setting: private_key, path: key_path },
        })),
        (Some(_), None) => Err(source.refuse(&private_key, &format!("not set; name the key of {certificate}"))),
        (None, Some(_)) => Err(source.refuse(&certificate, &format!("not set; name the certificate of {private_key}"))),
    }
}

fn pem_files(source: &mut Source, key: &str, base: Base) -> Result<Vec<PemFile>> {
    Ok(source.paths(key, base)?.into_iter().map(|path| PemFile { setting: key.to_owned(), path }).collect())
}

fn metrics(source: &mut Source, warnings: &mut Vec<String>) -> Result<Metrics> {
    let provider = source.text("Metrics.Provider")?.unwrap_or("disabled".into()).to_ascii_lowercase();
    if provider != "prometheus" && provider != "disabled" {
        warnings.push(format!("Metrics.Provider {provider:?} has no effect: set it to prometheus to get metrics"));
    }
    Ok(Metrics { prometheus: provider == "prometheus" })
}

fn mir(source: &mut Source) -> Result<Mir> {
    let default = chain::Options::default();
    let backfills = [("always", Backfill::Always), ("on-demand", Backfill::OnDemand)];
    Ok(Mir {
        backfill: source.choice("Mir.Backfill", &backfills)?.unwrap_or(default.backfill),
        retention: Retention {
            bytes: source.large_size("Mir.RetainBytes")?,
            blocks: source.number("Mir.RetainBlocks", u64::MAX)?,
            age: Some(source.duration("Mir.RetainAge", Duration::ZERO)?).filter(|age| !age.is_zero()),
        },
        max_leaders: source.number("Mir.MaxLeaders", u32::MAX.into())?,
        narrow: source.flag("Mir.Narrow", default.narrow)?,
        format: source.number("Mir.Format", chain::NEWEST_FORMAT.into())?.unwrap_or(default.format),
        check_all: source.flag("Mir.CheckAll", default.check_all)?,
        key_tables: source.flag("Mir.KeyTables", true)?,
        connections: source.number("Mir.Connections", MAX_CONNECTIONS)?.unwrap_or(1),
        epoch_timeout: source.duration("Mir.EpochTimeout", default.epoch_timeout)?,
        stand_in_timeout: source.duration("Mir.StandInTimeout", default.stand_in_timeout)?,
        force_vote: source.flag("Mir.ForceVote", default.force_vote)?,
        force_takeover: source.flag("Mir.ForceTakeover", default.force_takeover)?,
        force_update: source.flag("Mir.ForceUpdate", false)?,
    })
}

fn host(text: &str) -> Result<String, String> {
    let host = text.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')).unwrap_or(text);
    // An IPv6 address has two colons at least.
    if host.matches(':').count() == 1 || host.contains(['/', ' ', '[', ']']) {
        return Err(format!("{text:?} is not a host name or an IP address; the port has its own key, ListenPort"));
    }
    Ok(host.to_owned())
}

pub fn host_and_port(text: &str) -> Result<Address, String> {
    let address = || {
        let (name, port) = text.rsplit_once(':')?;
        Some(Address { host: host(name).ok()?, port: port.parse().ok()? })
    };
    address().ok_or_else(|| format!("{text:?} is not a host and a port; write it like 127.0.0.1:9443"))
}
