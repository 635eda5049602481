//! An organization with NodeOUs: its two CAs, its definition and its MSP folders.

use std::fs::{self, OpenOptions};
use std::io::Write;
use std::path::Path;

use bytes::Bytes;
use fabric_protos::msp::{FabricMspConfig, FabricNodeOus, FabricOuIdentifier, MspConfig};

use super::{Authority, Credential, Source};
use crate::error::quoted;
use crate::x509::Certificate;
use crate::{Error, Role, Signer, folder};

#[derive(Clone, Debug)]
pub struct Organization {
    pub msp_id: String,
    pub domain: String,
    pub ca: Authority,
    pub tls_ca: Authority,
}

impl Organization {
    /// Its CAs are called `ca.<domain>` and `tlsca.<domain>`.
    pub fn new(msp_id: &str, domain: &str, source: Source) -> Result<Self, Error> {
        Ok(Self {
            msp_id: msp_id.to_owned(),
            domain: domain.to_owned(),
            ca: Authority::new(domain, &format!("ca.{domain}"), source)?,
            tls_ca: Authority::new(domain, &format!("tlsca.{domain}"), source)?,
        })
    }

    /// A new member, ready to sign.
    pub fn signer(&self, name: &str, role: Role) -> Result<Signer, Error> {
        self.ca.member(name, Some(role))?.signer(&self.msp_id)
    }

    /// What goes into a channel's config.
    pub fn config(&self) -> MspConfig {
        folder::wrap(self.definition())
    }

    /// The same, with these members revoked.
    pub fn config_revoking(&self, members: &[&Credential]) -> Result<MspConfig, Error> {
        Ok(folder::wrap(FabricMspConfig {
            revocation_list: vec![self.ca.revoke(members)?.into()],
            ..self.definition()
        }))
    }

    pub(crate) fn definition(&self) -> FabricMspConfig {
        let [ca, tls_ca] = [&self.ca, &self.tls_ca].map(|ca| Bytes::from(ca.credential().certificate_pem.clone()));
        let mut node_ous = FabricNodeOus { enable: true, ..Default::default() };
        for role in Role::ALL {
            *role.entry(&mut node_ous) = Some(FabricOuIdentifier {
                certificate: ca.clone(),
                organizational_unit_identifier: role.unit().into(),
            });
        }
        FabricMspConfig {
            name: self.msp_id.clone(),
            root_certs: vec![ca],
            tls_root_certs: vec![tls_ca],
            fabric_node_ous: Some(node_ous),
            ..Default::default()
        }
    }

    /// Writes an MSP folder in cryptogen's layout: the organization's own, or a member's with its certificate and key.
    /// Overwrites nothing.
    pub fn write_folder(&self, dir: &Path, member: Option<&Credential>) -> Result<(), Error> {
        let ca_file = write_certificate(dir, folder::CA_CERTS, self.ca.credential())?;
        write_certificate(dir, folder::TLS_CA_CERTS, self.tls_ca.credential())?;
        let entry = |role: Role| {
            let (key, unit) = (role.key(), role.unit());
            format!("  {key}:\n    Certificate: {ca_file}\n    OrganizationalUnitIdentifier: {unit}\n")
        };
        let config = format!("NodeOUs:\n  Enable: true\n{}", Role::ALL.map(entry).concat());
        write_new(&dir.join(folder::CONFIG_YAML), &config, PUBLIC)?;
        if let Some(member) = member {
            write_certificate(dir, folder::SIGN_CERTS, member)?;
            write_new(&dir.join(folder::KEYSTORE).join("priv_sk"), &member.key.to_pem(), SECRET)?;
        }
        Ok(())
    }
}

const PUBLIC: u32 = 0o644;
const SECRET: u32 = 0o600;

/// Names the file after the certificate, and returns its path within `dir`.
fn write_certificate(dir: &Path, subfolder: &str, credential: &Credential) -> Result<String, Error> {
    let name = Certificate::from_pem(credential.certificate_pem.as_bytes())?.common_name;
    if !name.chars().all(|c| c.is_alphanumeric() || "@._-".contains(c)) {
        return Err(Error::Issue(format!("{} cannot name a file; use letters, digits and @._-", quoted(&name))));
    }
    let file = format!("{subfolder}/{name}-cert.pem");
    write_new(&dir.join(&file), &credential.certificate_pem, PUBLIC)?;
    Ok(file)
}

fn write_new(file: &Path, content: &str, #[cfg_attr(not(unix), allow(unused))] mode: u32) -> Result<(), Error> {
    let mut options = OpenOptions::new();
    options.write(true).create_new(true);
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, mode);
    file.parent()
        .map_or(Ok(()), fs::create_dir_all)
        .and_then(|()| options.open(file)?.write_all(content.as_bytes()))
        .map_err(|cause| Error::io(file, "write the file", &cause))
}
