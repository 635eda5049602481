//! MSP folders, as cryptogen and Fabric CA lay them out.

mod config_yaml;

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fs, io};

use bytes::Bytes;
use fabric_protos::msp::{FabricCryptoConfig, FabricMspConfig, MspConfig};
use prost::Message;

use self::config_yaml::MissingCa;
use crate::x509::Certificate;
use crate::{Error, Msp, PrivateKey, PublicKey, Version, text};

pub const CA_CERTS: &str = "cacerts";
pub const TLS_CA_CERTS: &str = "tlscacerts";
pub const SIGN_CERTS: &str = "signcerts";
pub const KEYSTORE: &str = "keystore";
pub const CONFIG_YAML: &str = "config.yaml";

/// Room for a revocation list of some hundred thousand entries.
const MAX_FILE_BYTES: u64 = 32 << 20;
/// How many passed-over files a message accounts for.
const MAX_FILES_NAMED: usize = 5;

/// The definition of the organization whose MSP folder this is, as it goes into a channel's config.
pub fn config_of_folder(dir: &Path, msp_id: &str) -> Result<MspConfig, Error> {
    let mut folder = Folder::open(dir)?;
    let config = folder.config(msp_id, MissingCa::Refuse)?;
    folder.load(&config)?;
    Ok(config)
}

/// Wraps an X.509 definition, with the hashes that Fabric's tools always choose.
pub fn wrap(definition: FabricMspConfig) -> MspConfig {
    let crypto =
        FabricCryptoConfig { signature_hash_family: "SHA2".into(), identity_identifier_hash_function: "SHA256".into() };
    MspConfig {
        r#type: 0,
        config: FabricMspConfig { crypto_config: Some(crypto), ..definition }.encode_to_vec().into(),
    }
}

pub struct Folder<'a> {
    dir: &'a Path,
    /// The certificates read so far, each with its file, so that a complaint about one can name the other.
    certificates: Vec<(PathBuf, Certificate)>,
}

impl<'a> Folder<'a> {
    pub fn open(dir: &'a Path) -> Result<Self, Error> {
        fs::read_dir(dir).map_err(|cause| Error::io(dir, "open the MSP folder", &cause))?;
        Ok(Self { dir, certificates: Vec::new() })
    }

    /// The first certificate in `signcerts`, sanitized, and its file.
    pub fn signing_certificate(mut self, msp_id: &str) -> Result<(PathBuf, Certificate), Error> {
        self.required(SIGN_CERTS)?;
        let (file, certificate) = self.certificates.swap_remove(0);
        let config = self.config(msp_id, MissingCa::Ignore)?;
        let certificate = self.load(&config)?.sanitize(certificate).map_err(|error| error.in_file(&file))?;
        Ok((file, certificate))
    }

    fn config(&mut self, msp_id: &str, missing_ca: MissingCa) -> Result<MspConfig, Error> {
        let mut definition = FabricMspConfig {
            name: msp_id.to_owned(),
            root_certs: self.required(CA_CERTS)?,
            intermediate_certs: self.entries("intermediatecerts", text::CERTIFICATE)?,
            admins: self.entries("admincerts", text::CERTIFICATE)?,
            revocation_list: self.entries("crls", text::CRL)?,
            tls_root_certs: self.entries(TLS_CA_CERTS, text::CERTIFICATE)?,
            ..Default::default()
        };
        if !definition.tls_root_certs.is_empty() {
            definition.tls_intermediate_certs = self.entries("tlsintermediatecerts", text::CERTIFICATE)?;
        }
        let file = self.dir.join(CONFIG_YAML);
        if file.exists() {
            config_yaml::apply(&read(&file)?, self.dir, missing_ca, &mut definition)
                .map_err(|error| error.in_file(&file))?;
        }
        Ok(wrap(definition))
    }

    fn load(&self, config: &MspConfig) -> Result<Arc<Msp>, Error> {
        Msp::load(&config.encode_to_vec(), Version::V3_0).map_err(|error| {
            let mut culprit = self.dir;
            if let Error::Part { problem, .. } = &error
                && let Error::Certificate { name, .. } = &**problem
                && let Some((file, _)) = self.certificates.iter().rfind(|(_, certificate)| certificate.name() == *name)
            {
                culprit = file;
            }
            error.in_file(culprit)
        })
    }

    fn required(&mut self, subfolder: &str) -> Result<Vec<Bytes>, Error> {
        let entries = self.entries(subfolder, text::CERTIFICATE)?;
        if entries.is_empty() {
            let dir = self.dir.join(subfolder);
            let why = |file: &PathBuf| Some(read_pem(file, text::CERTIFICATE).err()?.to_string());
            let reasons = files(&dir)?.iter().filter_map(why).collect();
            return Err(nothing_found(&dir, "holds no PEM certificate, and this MSP folder needs one there", reasons));
        }
        Ok(entries)
    }

    /// Clean PEM for each PEM file in a subfolder. Other files are passed over.
    fn entries(&mut self, subfolder: &str, label: &str) -> Result<Vec<Bytes>, Error> {
        let mut entries = Vec::new();
        for file in files(&self.dir.join(subfolder))? {
            if text::file_blocks(&read(&file)?).is_ok_and(|blocks| blocks.is_empty()) {
                continue;
            }
            let pem = read_pem(&file, label)?;
            if label == text::CERTIFICATE {
                let certificate = Certificate::from_pem(&pem).map_err(|error| error.in_file(&file))?;
                self.certificates.push((file, certificate));
            }
            entries.push(pem);
        }
        Ok(entries)
    }
}

/// The private half of a certificate's key, under any file name.
pub fn find_key(keystore: &Path, wanted: &PublicKey, certificate_file: &Path) -> Result<PrivateKey, Error> {
    let mut reasons = Vec::new();
    for file in files(keystore)? {
        match read(&file).and_then(|pem| PrivateKey::from_pem(&pem).map_err(|error| error.in_file(&file))) {
            Ok(key) if key.public_key() == wanted => return Ok(key),
            Ok(_) => reasons.push(format!("{}: it is the key of another certificate", file.display())),
            Err(error) => reasons.push(error.to_string()),
        }
    }
    let problem = format!("holds no private key for {}; put that key there", certificate_file.display());
    Err(nothing_found(keystore, &problem, reasons))
}

fn nothing_found(dir: &Path, problem: &str, reasons: Vec<String>) -> Error {
    let reasons: String = reasons.iter().take(MAX_FILES_NAMED).map(|reason| format!(" ({reason})")).collect();
    Error::Definition(format!("{problem}{reasons}")).in_file(dir)
}

/// The regular files of a folder that may be absent, in order of name.
fn files(dir: &Path) -> Result<Vec<PathBuf>, Error> {
    let listing =
        fs::read_dir(dir).and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect::<io::Result<Vec<_>>>());
    let mut paths = match listing {
        Err(cause) if cause.kind() == ErrorKind::NotFound => Vec::new(),
        listing => listing.map_err(|cause| Error::io(dir, "list the folder", &cause))?,
    };
    paths.retain(|path| path.is_file());
    paths.sort();
    Ok(paths)
}

fn read(file: &Path) -> Result<Vec<u8>, Error> {
    let unreadable = |cause| Error::io(file, "read the file", &cause);
    let metadata = fs::metadata(file).map_err(unreadable)?;
    if !metadata.is_file() || metadata.len() > MAX_FILE_BYTES {
        return Err(Error::Io(format!("not a regular file of at most {} MiB", MAX_FILE_BYTES >> 20)).in_file(file));
    }
    fs::read(file).map_err(unreadable)
}

/// A file's blocks in the plain PEM that every peer reads.
fn read_pem(file: &Path, label: &str) -> Result<Bytes, Error> {
    let blocks = text::file_contents(&read(file)?, label).map_err(|error| error.in_file(file))?;
    Ok(blocks.iter().map(|der| text::to_pem(label, der)).collect::<String>().into())
}
