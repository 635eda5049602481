use std::fs;
use std::path::Path;

use tempfile::TempDir;

use super::*;
use crate::{Signer, config_of_folder, decode_text};

const CERTIFICATE: &str = "signcerts/node-cert.pem";
const CA: &str = "cacerts/ca.org.example-cert.pem";
const KEY: &str = "keystore/priv_sk";
const CONFIG: &str = "config.yaml";

fn node() -> Credential {
    member(&organization().ca, "node", Role::Orderer)
}

fn folder() -> TempDir {
    let dir = TempDir::new().unwrap();
    organization().write_folder(dir.path(), Some(&node())).unwrap();
    dir
}

fn rewrite<T: AsRef<[u8]>>(dir: &TempDir, file: &str, change: impl FnOnce(String) -> T) {
    let file = dir.path().join(file);
    fs::create_dir_all(file.parent().unwrap()).unwrap();
    fs::write(&file, change(fs::read_to_string(&file).unwrap_or_default())).unwrap();
}

#[track_caller]
fn assert_as_clean(dir: &Path) {
    assert_eq!(config_of_folder(dir, ID).unwrap(), organization().config());
    assert_eq!(Signer::load(dir, ID, None).unwrap().serialized(), node().signer(ID).unwrap().serialized());
}

#[test]
fn files_read_the_same_however_an_editor_saved_them() {
    let editors: [fn(String) -> Vec<u8>; 7] = [
        |text| text.into(),
        |text| format!("\u{feff}{text}").into(),
        |text| text.replace('\n', "\r\n").into(),
        |text| text.replace('\n', "  \r\r\n").into(),
        |text| format!("\u{feff}{text}").replace('\n', "\r\n").encode_utf16().flat_map(u16::to_le_bytes).collect(),
        |text| text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        |text| format!("# für den Knoten\n{}\n# end", text.trim_end()).replace('\n', "\n  ").into(),
    ];
    for editor in editors {
        let dir = folder();
        [CERTIFICATE, CA, KEY, CONFIG].into_iter().for_each(|file| rewrite(&dir, file, editor));
        assert_as_clean(dir.path());
    }
    assert_refused(decode_text(b"fine\nf\xfcr"), "line 2 is not UTF-8");
    assert_refused(decode_text(b"\xff\xfea"), "damaged UTF-16");
}

#[test]
fn config_yaml_may_be_spelled_loosely() {
    let spellings: [fn(String) -> String; 5] = [
        |text| text.to_lowercase(),
        |text| text.replace("true", "\"True\""),
        |text| text.replace("true", "yes"),
        |text| text.replace('/', "\\"),
        |text| format!("Shared: &on {{Enable: true}}\n{}", text.replace("Enable: true", "<<: *on")),
    ];
    for spelling in spellings {
        let dir = folder();
        rewrite(&dir, CONFIG, spelling);
        assert_as_clean(dir.path());
    }
}

#[test]
fn stray_files_are_passed_over_and_the_certificate_is_sanitized() {
    let dir = folder();
    rewrite(&dir, "signcerts/.DS_Store", |_| [0, 0, 0, 1, 0xff]);
    rewrite(&dir, "cacerts/README", |_| "CA certificates go here");
    rewrite(&dir, "keystore/an_old_key", |_| organization().ca.own.key.to_pem());
    rewrite(&dir, CERTIFICATE, |_| with_high_s(&node()));
    assert_as_clean(dir.path());
    fs::rename(dir.path().join("keystore"), dir.path().join("elsewhere")).unwrap();
    Signer::load(dir.path(), ID, Some(&dir.path().join("elsewhere"))).unwrap();
}

#[test]
fn a_bad_folder_is_refused_with_the_file_and_the_cause() {
    let organization = organization();
    let expired = organization.ca.renew_until(&node(), 1_600_000_000).unwrap();
    let stranger = member(&organization.tls_ca, "node", Role::Orderer);
    let cases: [(&str, Bytes, &str); 12] = [
        (CERTIFICATE, pem(&expired), "expired at 2020-09-13T12:26:40Z; renew it"),
        (CERTIFICATE, pem(&stranger), "issued by \"tlsca.org.example\", which is not among"),
        (CERTIFICATE, pem(&node()).slice(..200), "no END line"),
        (CERTIFICATE, text::first_block(&pem(&node())).unwrap().into(), "looks like DER"),
        (CERTIFICATE, node().key.to_pem().into(), "found \"PRIVATE KEY\" instead"),
        (CA, Bytes::new(), "it is empty"),
        ("intermediatecerts/extra.pem", pem(&member(&organization.ca, "b", Role::Peer)), "CA:TRUE"),
        (KEY, stranger.key.to_pem().into(), "the key of another certificate"),
        (CONFIG, "NodeOUs:\n  Enable: maybe".into(), "NodeOUs.Enable must be true or false"),
        (CONFIG, "NodeOUs: [1".into(), "not valid YAML"),
        (CONFIG, "NodeOUs: {}\nnodeous: {}".into(), "NodeOUs is there twice"),
        (CONFIG, "OrganizationalUnitIdentifiers:\n- Certificate: gone.pem".into(), "[0].Certificate must name"),
    ];
    for (file, content, cause) in cases {
        let dir = folder();
        rewrite(&dir, file, |_| content);
        assert_refused(Signer::load(dir.path(), ID, None), cause);
        assert_refused(Signer::load(dir.path(), ID, None), file);
    }
    assert_refused(Signer::load(&folder().path().join("absent"), ID, None), "absent: cannot open the MSP folder");
}

#[test]
fn a_roles_missing_ca_stops_a_channel_definition_but_not_a_node() {
    let dir = folder();
    rewrite(&dir, CONFIG, |text| text.replace(CA, "cacerts/renamed.pem"));
    Signer::load(dir.path(), ID, None).unwrap();
    assert_refused(config_of_folder(dir.path(), ID), "NodeOUs.ClientOUIdentifier.Certificate must name");
}

#[test]
fn a_written_key_is_private_and_never_overwritten() {
    let dir = folder();
    #[cfg(unix)]
    assert_eq!(std::os::unix::fs::MetadataExt::mode(&fs::metadata(dir.path().join(KEY)).unwrap()) & 0o077, 0);
    let other = member(&organization().ca, "other", Role::Orderer);
    assert_refused(organization().write_folder(dir.path(), Some(&other)), "cannot write the file");
    assert_as_clean(dir.path());
}
