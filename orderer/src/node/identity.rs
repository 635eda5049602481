//! This node's MSP identity, with its key from a file or a PKCS#11 token.

use anyhow::{Context, Result};
use msp::Signer;

use crate::settings::{General, Settings};

/// Reads the MSP folder as it is now, and does not judge the certificate's dates. It blocks. A token is asked only
/// about a key that no living `Signer` has, and its login is kept from call to call.
pub fn load_signer(settings: &Settings) -> Result<Signer> {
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
