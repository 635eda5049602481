//! The flags that say who signs, with a key from a file or in a PKCS#11 token.

use std::io::IsTerminal;
use std::path::PathBuf;

use anyhow::{Context, bail, ensure};
use clap::Args;
use msp::{Enrollment, Signer};

use super::output::printable;
use crate::input;

/// Not a flag's variable, because clap would print its value in the help.
const PIN_VARIABLE: &str = "MIR_PKCS11_PIN";

#[derive(Args)]
#[command(next_help_heading = "Identity")]
pub struct Identity {
    /// The MSP folder of the identity that signs
    #[arg(long, value_name = "DIR", requires = "msp_id", required_unless_present = "network")]
    msp_dir: Option<PathBuf>,
    /// The MSP id of its organization
    #[arg(long, value_name = "ID", requires = "msp_dir")]
    msp_id: Option<String>,
    /// The vendor's library, if the identity's key is in a token
    #[arg(long, value_name = "FILE", requires_all = ["msp_dir", "pkcs11_label"])]
    pkcs11_library: Option<PathBuf>,
    /// The token's label
    #[arg(long, value_name = "LABEL", requires = "pkcs11_library")]
    pkcs11_label: Option<String>,
    /// A file with the token's PIN [default: $MIR_PKCS11_PIN, or else ask on the terminal]
    #[arg(long, value_name = "FILE", requires = "pkcs11_library")]
    pkcs11_pin_file: Option<PathBuf>,
    /// The key's CKA_ID, as Fabric's AltID [default: the hash of the public key]
    #[arg(long, value_name = "ID", requires = "pkcs11_library")]
    pkcs11_key_id: Option<String>,
}

impl Identity {
    /// The identity that the flags name, if they name one.
    pub fn open(&self) -> anyhow::Result<Option<Signer>> {
        let Some((dir, id)) = self.msp_dir.as_ref().zip(self.msp_id.as_ref()) else { return Ok(None) };
        let Some((library, label)) = self.pkcs11_library.clone().zip(self.pkcs11_label.clone()) else {
            return Ok(Some(Signer::load(dir, id, None)?));
        };
        let enrollment = Enrollment::load(dir, id)?.unexpired()?;
        let (pin, alt_id) = (self.pin(&label)?.into(), self.pkcs11_key_id.clone());
        let config = token::Config { library, label, pin, alt_id, ..Default::default() };
        let key = token::find(&config, enrollment.public_key())
            .with_context(|| format!("cannot sign for {} with the token", dir.display()))?;
        Ok(Some(enrollment.with_remote_key(key)?))
    }

    fn pin(&self, label: &str) -> anyhow::Result<String> {
        let pin = match (&self.pkcs11_pin_file, std::env::var_os(PIN_VARIABLE)) {
            // Neither the name nor the cause is repeated: what was given for the file may be the PIN itself.
            (Some(file), _) => match input::read_text(file) {
                Ok(text) => text.lines().next().unwrap_or_default().to_owned(),
                Err(_) => bail!("cannot read the file that --pkcs11-pin-file names, as text"),
            },
            (None, Some(value)) => value.into_string().ok().with_context(|| format!("{PIN_VARIABLE} is not UTF-8"))?,
            (None, None) if std::io::stdin().is_terminal() && std::io::stderr().is_terminal() => {
                let terminal = console::Term::stderr();
                terminal.write_str(&format!("PIN of the token {}: ", printable(label)))?;
                terminal.read_secure_line()?
            }
            (None, None) => bail!("the token needs its PIN: give --pkcs11-pin-file, or set {PIN_VARIABLE}"),
        };
        ensure!(!pin.is_empty(), "the token's PIN is empty, and is not tried lest the token lock");
        Ok(pin)
    }
}
