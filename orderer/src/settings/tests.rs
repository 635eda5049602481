use super::*;

const FILE: &str = "/etc/node/orderer.yaml";
const TYPICAL: &str = "\
General:
  ListenPort: 7051
  TLS:
    Enabled: true
    Certificate: tls/server.crt
    PrivateKey: tls/server.key
    ClientRootCAs:
      - tls/ca.crt
  Cluster:
    ListenPort:
  LocalMSPID: 007
Mir:
  Backfill: on-demand
  EpochTimeout: 1m30s
";

fn parse(text: &str, variables: &[(&str, &str)]) -> Result<Settings> {
    let variables = variables.iter().map(|(name, value)| (name.to_string(), value.to_string()));
    Settings::parse(Path::new(FILE), text, variables.collect())
}

#[track_caller]
fn assert_refused(text: &str, variables: &[(&str, &str)], wanted: &[&str]) {
    let message = format!("{:#}", parse(text, variables).unwrap_err());
    assert!(wanted.iter().chain([&FILE]).all(|part| message.contains(part)), "{message}");
}

#[test]
fn an_empty_file_gives_safe_defaults() {
    let settings = parse("# nothing\n", &[]).unwrap();
    assert_eq!(settings.general.listen.to_string(), "127.0.0.1:7050");
    assert_eq!(settings.admin.listen.host, "127.0.0.1");
    assert_eq!(settings.general.local_msp_dir, Path::new("/etc/node/msp"));
    assert_eq!(settings.general.max_recv_msg_size, 104_857_600);
    assert!(!settings.general.authentication.no_expiration_checks && !settings.mir.force_vote);
    assert_eq!(settings.warnings, [""; 0]);
}

#[test]
fn key_tables_are_on_unless_switched_off() {
    assert_eq!(["", "Mir: {KeyTables: false}"].map(|text| parse(text, &[]).unwrap().mir.key_tables), [true, false]);
}

#[test]
fn everything_is_kept_unless_a_limit_is_set() {
    let retention = |text| parse(text, &[]).unwrap().mir.options().retention;
    assert!(!retention("").prunes() && !retention("Mir: {RetainBytes: 0, RetainBlocks: 0, RetainAge: 0s}").prunes());
    let limits = Retention { bytes: Some(2 << 40), blocks: Some(5), age: Some(Duration::from_hours(720)) };
    assert_eq!(retention("Mir: {RetainBytes: 2 TB, RetainBlocks: 5, RetainAge: 720h}"), limits);
}

#[test]
fn lone_leaders_and_the_newest_format_are_on_unless_switched_off() {
    let options = |text| parse(text, &[]).unwrap().mir.options();
    let [usual, held] = ["", "Mir: {Narrow: false, Format: 1}"].map(options).map(|it| (it.narrow, it.format));
    assert_eq!((usual, held), ((true, 3), (false, 1)));
}

#[test]
fn values_keep_their_spelling_and_paths_start_at_the_file() {
    let settings = parse(TYPICAL, &[]).unwrap();
    assert_eq!(settings.general.local_msp_id, "007");
    assert_eq!(settings.general.tls.unwrap().client_root_cas[0].path, Path::new("/etc/node/tls/ca.crt"));
    assert_eq!(settings.mir.options().backfill, Backfill::OnDemand);
    assert_eq!(settings.mir.options().epoch_timeout, Duration::from_secs(90));
}

#[test]
fn a_file_means_the_same_however_it_was_saved() {
    let utf16 = |text: String| text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<u8>>();
    let variants = [
        format!("\u{feff}{TYPICAL}").into_bytes(),
        TYPICAL.replace('\n', "\r\n").into_bytes(),
        utf16(format!("\u{feff}{}", TYPICAL.replace('\n', "\r\n"))),
        TYPICAL.to_lowercase().into_bytes(),
        TYPICAL.replace("7051", "\" 7051\"").replace("true", "'Yes'").replace("on-demand", "On-Demand").into_bytes(),
        format!("---\n{TYPICAL}---\n").into_bytes(),
    ];
    let folder = tempfile::tempdir().unwrap();
    for variant in variants {
        std::fs::write(folder.path().join("orderer.yml"), variant).unwrap();
        let file = find_file(&["/nowhere".into(), folder.path().into()]).unwrap();
        assert_eq!(parse(&read_text(&file).unwrap(), &[]).unwrap(), parse(TYPICAL, &[]).unwrap());
    }
}

#[test]
fn variables_override_the_file_and_need_no_section() {
    let variables = [
        ("ORDERER_GENERAL_LISTENPORT", "8050"),
        ("ORDERER_GENERAL_LOCALMSPID", ""),
        ("ORDERER_GENERAL_CLUSTER_ROOTCAS", "[a.crt, /b.crt]"),
        ("ORDERER_OPERATIONS_LISTENADDRESS", "[::1]:9443"),
        ("ORDERER_CHANNELPARTICIPATION_MAXREQUESTBODYSIZE", "2 mb"),
        ("ORDERER_GENERAL_BCCSP_SW_HASH", "SHA2"),
        ("ORDERER_ADMIN_TLS_SIGN_CERT", "a script's own variable"),
    ];
    let settings = parse(TYPICAL, &variables).unwrap();
    assert_eq!((settings.general.listen.port, settings.general.local_msp_id.as_str()), (8050, "007"));
    let roots: Vec<_> = settings.general.cluster.root_cas.iter().map(|file| file.path.to_str().unwrap()).collect();
    assert_eq!(roots, ["/etc/node/a.crt", "/b.crt"]);
    assert_eq!(settings.operations.listen, Address { host: "::1".into(), port: 9443 });
    assert_eq!(settings.channel_participation.max_request_body_size, 2 << 20);
    assert_eq!(settings.warnings, [""; 0]);
}

#[test]
fn a_value_can_come_from_a_file() {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, "OrdererMSP\n").unwrap();
    let text = format!("General: {{LocalMSPID: {{File: '{}'}}}}", file.path().display());
    assert_eq!(parse(&text, &[]).unwrap().general.local_msp_id, "OrdererMSP");
}

#[test]
fn unknown_keys_are_named_and_keys_of_fabric_are_not() {
    let text = "General:\n  ListenPrt: 1\n  BootstrapMethod: file\n  BCCSP: {SW: {Hash: SHA2}, PKCS11: {Pin: 1}}\n\
                Kafka: {Verbose: true}\nConsensus: {Anything: 1}\nMir.CheckAll: true\n";
    let expected = [
        format!("{FILE}, line 2: unknown key General.ListenPrt is ignored"),
        format!("{FILE}, line 7: unknown key Mir.CheckAll is ignored"),
        "the variable ORDERER_MIR_LEADERS names no setting, and is ignored".into(),
    ];
    assert_eq!(parse(text, &[("ORDERER_MIR_LEADERS", "1")]).unwrap().warnings, expected);
}

#[test]
fn missing_features_say_so_when_switched_on() {
    let text = "General: {Profile: {Enabled: true}}\nMetrics: {Provider: statsd}\nDebug: {DeliverTraceDir: /tmp}";
    let warnings = parse(text, &[]).unwrap().warnings;
    let keys: Vec<_> = warnings.iter().filter_map(|warning| warning.split(' ').next()).collect();
    assert_eq!(keys, ["Metrics.Provider", "General.Profile.Enabled", "Debug.DeliverTraceDir"]);
}

#[test]
fn an_ignored_key_gets_a_notice_only_if_its_value_matters() {
    for (key, matters, harmless) in [
        ("Consensus.WALDir", "/fast/wal", "/var/hyperledger/production/orderer/etcdraft/wal"),
        ("Consensus.SnapDir", "snapshots", "/var/hyperledger/production/orderer/etcdraft/snapshot"),
        ("Consensus.TickIntervalOverride", "1s", ""),
        ("Consensus.EvictionSuspicion", "1m", ""),
        ("General.Cluster.RPCTimeout", "30s", ""),
        ("General.Keepalive.ServerMinInterval", "5m", "60s"),
        ("General.BootstrapFile", "genesis.block", ""),
        ("General.BCCSP.PKCS11.Library", "/lib.so", ""),
        ("General.BCCSP.SW.Hash", "SHA3", "SHA2"),
        ("ChannelParticipation.Enabled", "false", "no such value"),
    ] {
        let variable = format!("ORDERER_{}", key.replace('.', "_").to_uppercase());
        let [loud, quiet] = [matters, harmless].map(|value| parse("", &[(&variable, value)]).unwrap().warnings);
        assert!(matches!(&loud[..], [notice] if notice.starts_with(&format!("{key} has no effect: "))), "{loud:?}");
        assert_eq!(quiet, [""; 0]);
    }
    assert_eq!(parse("General: {BootstrapMethod: none, BootstrapFile: old.block}", &[]).unwrap().warnings, [""; 0]);
}

#[test]
fn a_bad_setting_is_refused_with_its_place_and_the_mend() {
    assert_refused("General:\n  ListenPort: 70500", &[], &["line 2", "General.ListenPort", "65535"]);
    assert_refused("", &[("ORDERER_MIR_BACKFILL", "never")], &["ORDERER_MIR_BACKFILL", "always, on-demand"]);
    assert_refused("Mir: {Format: 4}", &[], &["Mir.Format", "to 3"]);
    assert_refused("Mir: {RetainBytes: lots}", &[], &["Mir.RetainBytes", "500 MB"]);
    assert_refused("Mir: {RetainAge: 30}", &[], &["Mir.RetainAge"]);
    assert_refused("Mir: {EpochTimeout: 5}", &[], &["Mir.EpochTimeout", "500ms"]);
    assert_refused("General: {TLS: true}", &[], &["line 1", "section"]);
    assert_refused("General: {TLS: {Enabled: maybe}}", &[], &["General.TLS.Enabled", "true"]);
    assert_refused("General: {TLS: {Enabled: true}}", &[], &["General.TLS.Certificate", "not set"]);
    assert_refused("General: {ListenAddress: '0.0.0.0:7050'}", &[], &["ListenPort"]);
    assert_refused("General: {Cluster: {ListenPort: 7055}}", &[], &["General.Cluster.ListenAddress", "or none"]);
    assert_refused("General: {BCCSP: {Default: PKCS11}}", &[], &["General.BCCSP.PKCS11.Library", "not set"]);
    assert_refused("General: {BCCSP: {Default: TPM}}", &[], &["General.BCCSP.Default", "SW, PKCS11"]);
    assert_refused("General: {BootstrapMethod: file, BootstrapFile: x}", &[], &["system channel", "osnadmin"]);
    assert_refused("Admin: {ListenAddress: 9443}", &[], &["Admin.ListenAddress", "127.0.0.1:9443"]);
    let open_admin = "Admin: {TLS: {Enabled: true, Certificate: c, PrivateKey: k, ClientAuthRequired: false}}";
    assert_refused(open_admin, &[], &["Admin.TLS.ClientAuthRequired"]);
}

#[test]
fn an_ambiguous_or_broken_file_is_refused_with_its_line() {
    assert_refused("Mir: {}\nmir: {}", &[], &["line 2", "repeats"]);
    assert_refused("Mir: {}\n---\nGeneral: {}", &[], &["line 3", "second document"]);
    assert_refused("General:\n  A: 1\n B: 2", &[], &["line 3", "indentation"]);
    assert_refused("Mir:\n\u{a0}\u{a0}CheckAll: true", &[], &["line 2", "no-break space"]);
    assert_refused("just words", &[], &["holds no settings"]);
}

#[test]
fn anchors_and_merge_keys_work() {
    let text = "General: {TLS: &tls {Enabled: true, Certificate: /c, PrivateKey: /k}}\n\
                Admin: {TLS: *tls}\nOperations: {TLS: {<<: *tls, privatekey: /other}}";
    let settings = parse(text, &[]).unwrap();
    assert_eq!(settings.admin.tls.unwrap().pair.private_key.path, Path::new("/k"));
    let pair = settings.operations.tls.unwrap().pair;
    assert_eq!((pair.certificate.path, pair.private_key.path), ("/c".into(), "/other".into()));
}

#[test]
fn aliases_and_nesting_are_bounded() {
    let doubling: String = (1..64).map(|n| format!("a{n}: &a{n} [*a{0}, *a{0}]\n", n - 1)).collect();
    assert_refused(&format!("a0: &a0 x\n{doubling}"), &[], &["aliases"]);
    assert_refused(&format!("a:\n{}x", "- ".repeat(10_000)), &[], &["nested"]);
    assert_refused("a: &a [*a]", &[], &["its own anchor"]);
}

#[test]
fn numbers_are_read_as_fabrics_decoder_reads_them() {
    let text = "General: {ListenPort: 7.051e+03, MaxRecvMsgSize: 1.048576e+08, ConnectionTimeout: 3000000000}";
    let general = parse(text, &[]).unwrap().general;
    assert_eq!((general.listen.port, general.max_recv_msg_size), (7051, 100 << 20));
    assert_eq!(general.connection_timeout, Duration::from_secs(3));
    assert_refused("General: {MaxRecvMsgSize: 1.5}", &[], &["not a size"]);
    assert_refused("Mir: {EpochTimeout: 2}", &[], &["EpochTimeout"]);
}

#[test]
fn a_variable_may_name_a_file_that_holds_an_unset_value() {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, "FromFile\n").unwrap();
    let variables = [("ORDERER_GENERAL_LOCALMSPID_FILE", file.path().to_str().unwrap())];
    let ids = ["", TYPICAL].map(|text| parse(text, &variables).unwrap().general.local_msp_id);
    assert_eq!(ids, ["FromFile", "007"]);
    assert_refused("", &[("ORDERER_GENERAL_LOCALMSPID_FILE", "/absent")], &["LOCALMSPID_FILE", "/absent"]);
}

#[test]
fn the_keystore_has_two_names() {
    let text = "General: {BCCSP: {SW: {FileKeyStore: {KeyStore: /sample, KeyStorePath: /decoder}}}}";
    assert_eq!(parse(text, &[]).unwrap().general.keystores, ["/decoder", "/sample"].map(Path::new));
}

#[test]
fn a_token_is_named_by_fabrics_keys_and_variables_and_its_pin_is_never_shown() {
    let text = "General: {BCCSP: {Default: PKCS11, PKCS11: {Library: /lib.so, Label: fabric, Pin: ' 0071', Hash: SHA2,
                Security: 256, SoftwareVerify: true, Immutable: false, KeyIds: [{SKI: AB, ID: first}]}}}";
    let settings = parse(text, &[]).unwrap();
    assert!(settings.warnings.is_empty() && !format!("{settings:?}").contains("0071"));
    let key_ids = [("ab".into(), "first".into())].into();
    let (library, label, pin) = ("/lib.so".into(), "fabric".into(), String::from(" 0071").into());
    assert_eq!(settings.general.token, Some(token::Config { library, label, pin, alt_id: None, key_ids }));

    let variables =
        [("ORDERER_GENERAL_BCCSP_PKCS11_ALTID", "other"), ("ORDERER_GENERAL_BCCSP_PKCS11_KEYIDS", "ab one, cd two")];
    let token = parse(text, &variables).unwrap().general.token.unwrap();
    assert_eq!((token.alt_id.unwrap().as_str(), token.key_ids["cd"].as_str()), ("other", "two"));
    assert_eq!(parse(text, &[("ORDERER_GENERAL_BCCSP_DEFAULT", "SW")]).unwrap().general.token, None);
    assert_refused(&text.replace("ID: first", "Name: first"), &[], &["KeyIds", "SKI and ID"]);
}

#[test]
fn address_overrides_come_from_a_list_or_a_variable() {
    let overrides = |text, variables| parse(text, variables).unwrap().general.cluster.address_overrides;
    let listed = overrides("Mir: {AddressOverrides: ['a:1=b:2', '[::1]:3 = c:4']}", &[]);
    assert_eq!(
        listed.iter().map(|it| format!("{}>{}", it.listed, it.dialed)).collect::<Vec<_>>(),
        ["a:1>b:2", "[::1]:3>c:4"]
    );
    assert_eq!(overrides("", &[("ORDERER_MIR_ADDRESSOVERRIDES", "[::1]:3=c:4")]), listed[1..]);
    assert_eq!(overrides("", &[("ORDERER_MIR_ADDRESSOVERRIDES", "a:1=b:2,[::1]:3=c:4")]), listed);
    assert_refused("Mir: {AddressOverrides: [a=b]}", &[], &["Mir.AddressOverrides", "HOST:PORT=HOST:PORT"]);
    assert_refused("Mir: {AddressOverrides: ['a:1=b:2', 'a:1=c:2']}", &[], &["twice"]);
}
