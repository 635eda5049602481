//! Reads this node's certificates and keys. The MSP key is in a file or a PKCS#11 token.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use msp::Signer;

use crate::keyring::Keyring;
use crate::settings::{General, PemFile, Settings};
use crate::tls::{OwnCertificate, Tls};

pub const RENEWAL_INTERVAL: Duration = Duration::from_secs(5);

pub fn load(settings: &Settings) -> Result<Arc<Keyring>> {
    Ok(Keyring::new(load_signer(settings)?, Tls::load(settings)?, settings.mir.key_tables))
}

/// Reads the files again and again, since a mounted secret is replaced in ways that no file watcher sees reliably.
pub async fn renew(settings: Arc<Settings>, keyring: Arc<Keyring>) {
    loop {
        tokio::time::sleep(RENEWAL_INTERVAL).await;
        let (settings, keyring) = (settings.clone(), keyring.clone());
        _ = tokio::task::spawn_blocking(move || keyring.renew(load_signer(&settings))).await;
    }
}

/// Those in use now.
pub fn certificates(settings: &Settings, keyring: &Keyring) -> Vec<OwnCertificate> {
    let path = settings.general.local_msp_dir.join("signcerts");
    let file = PemFile { setting: "General.LocalMSPDir".into(), path };
    let (not_before, not_after) = keyring.enrollment_dates().into_inner();
    let enrollment = OwnCertificate { role: "enrollment", file, not_before, not_after, time_shift: Duration::ZERO };
    [vec![enrollment], keyring.tls.certificates()].concat()
}

/// Reads the MSP folder as it is now, and does not judge the certificate's dates. It blocks. A token is asked only
/// about a key that no living `Signer` has, and its login is kept from call to call.
fn load_signer(settings: &Settings) -> Result<Signer> {
    let General { local_msp_dir, local_msp_id, keystores, token, .. } = &settings.general;
    let about_folder = || format!("General.LocalMSPDir ({}) should be this node's MSP folder", local_msp_dir.display());
    if let Some(token) = token {
        let enrollment = msp::Enrollment::load(local_msp_dir, local_msp_id).with_context(about_folder)?;
        let key = token::find(token, enrollment.public_key())
            .context("General.BCCSP.PKCS11 should name the token that holds this node's signing key")?;
        return enrollment.with_remote_key(key).with_context(about_folder);
    }
    let load = |keystore| Signer::load_even_if_expired(local_msp_dir, local_msp_id, keystore);
    let mut places = keystores.iter().map(|folder| Some(folder.as_path())).chain([None]);
    let signer = load(places.next().flatten()).or_else(|first| places.find_map(|it| load(it).ok()).ok_or(first));
    signer.with_context(about_folder)
}
