//! `General.BCCSP`: where the signing key is.

use std::collections::BTreeMap;
use std::path::PathBuf;

use anyhow::Result;

use super::source::{Base, Source};

/// Fabric's sample file says `KeyStore`, but its decoder reads `KeyStorePath`, so the first may name a stale folder.
pub fn keystores(source: &mut Source) -> Result<Vec<PathBuf>> {
    let mut read = |name| source.path(&format!("General.BCCSP.SW.FileKeyStore.{name}"), Base::WorkingDirectory);
    Ok(read("KeyStorePath")?.into_iter().chain(read("KeyStore")?).collect())
}

/// `Security` and `Immutable` concern the making of keys, and `SoftwareVerify` is always so: they have no effect.
pub fn token(source: &mut Source) -> Result<Option<token::Config>> {
    if source.choice("General.BCCSP.Default", &[("SW", false), ("PKCS11", true)])? != Some(true) {
        return Ok(None);
    }
    let key = |name| format!("General.BCCSP.PKCS11.{name}");
    let Some(library) = source.path(&key("Library"), Base::WorkingDirectory)? else {
        return Err(source.refuse(&key("Library"), "not set; name the PKCS#11 library of the token's vendor"));
    };
    let Some(label) = source.text(&key("Label"))? else {
        return Err(source.refuse(&key("Label"), "not set; give the label of the token"));
    };
    let pin = source.secret(&key("Pin"))?.unwrap_or_default().into();
    let pairs = source.pairs(&key("KeyIds"), ["SKI", "ID"])?;
    let key_ids: BTreeMap<_, _> = pairs.into_iter().map(|[ski, id]| (ski.to_ascii_lowercase(), id)).collect();
    Ok(Some(token::Config { library, label, pin, alt_id: source.text(&key("AltID"))?, key_ids }))
}
