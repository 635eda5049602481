//! `config sign`.

use std::io::{self, IsTerminal, Write};
use std::path::PathBuf;

use anyhow::{Context, bail, ensure};
use channel_config::author::Pending;
use channel_config::{ChannelConfig, Preview};
use msp::Signer;

use super::review::{self, Approvals};
use super::source::{self, Source};
use crate::cli::init::quoted;
use crate::cli::output::{printable, say};
use crate::cli::save;
use crate::config::describe::words;
use crate::config::{Document, Snapshot, stamp};
use crate::scaffold::Network;

const EXAMPLES: &str = "\
What is shown comes from applying the file's bytes to the newest config. So ask a node that you trust, such as your own.
On a terminal it asks before it signs. With --network and no identity, it signs as each admin there that is needed.

Examples:
  mir-orderer config sign --network net update.tx
  mir-orderer config sign update.tx --config config.block --msp-dir admin/msp --msp-id AlphaMSP
  mir-orderer config sign update.tx --config config.block --msp-dir admin/msp --msp-id AlphaMSP \\
    --pkcs11-library /usr/lib/softhsm/libsofthsm2.so --pkcs11-label admin";

/// Show what an update changes, and add an admin's signature to its file
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Sign {
    /// The update, from these commands or from Fabric's tools
    file: PathBuf,
    /// Sign without asking
    #[arg(short, long)]
    yes: bool,
    /// Write a new file, and leave the update's own as it is
    #[arg(long, value_name = "FILE")]
    output: Option<PathBuf>,
    #[command(flatten)]
    source: Source,
}

impl Sign {
    pub async fn run(self) -> anyhow::Result<()> {
        let mut update = Document::read_update(&self.file)?;
        let (current, signers) = self.open().await?;
        let mut preview = review::preview(&current, &update)?;
        let config = &current.config;
        review::print_effect(&current, &preview)?;

        // A lone identity signs if it counts at all. Of a network's admins, only those sign that are still needed.
        let is_lone = signers.len() == 1;
        if is_lone && let Some(cause) = review::cannot_approve(signers[0].serialized(), config, &preview) {
            Approvals::of(config, &preview).print()?;
            bail!("a signature of {} would not count: {cause}", words::identity(signers[0].serialized()));
        }
        let mut signed = Vec::new();
        for signer in &signers {
            let Ok(identity) = config.msps().identity(signer.serialized()) else { continue };
            let has_signed = preview.signers.iter().any(|known| known.id() == identity.id());
            let is_needed = preview.requirements.iter().any(|it| it.policy.wants(&identity, &preview.signers));
            if has_signed || !(is_lone || is_needed) {
                continue;
            }
            if signed.is_empty() && !self.yes {
                confirm(if is_lone { signer.msp_id() } else { "this network's admins" })?;
            }
            preview = approve(&mut update, signer, config, &preview)?;
            signed.push(signer);
        }
        self.save(&update, signed.last().copied())?;

        Approvals::of(config, &preview).print()?;
        let file = quoted(self.output.as_ref().unwrap_or(&self.file));
        let done = match signed.len() {
            0 => format!("No signature was left to add to {file}."),
            added => format!("Added {} to {file}.", words::count(added, "signature")),
        };
        say!("\n{done} {}", if preview.is_approved() { "It is ready for `config submit`." } else { "It needs more." })
    }

    async fn open(&self) -> anyhow::Result<(Snapshot, Vec<Signer>)> {
        let target = &self.source.target;
        if let Some(file) = &self.source.config {
            return Ok((source::read(file, target)?, target.signers(Network::admins)?));
        }
        let session = source::open(target)?;
        Ok((source::newest(&session).await?, session.authors().map(|author| author.signer().clone()).collect()))
    }

    /// The last signer signs the envelope too, as with `peer channel signconfigtx`: `osnadmin` sends it as it is.
    fn save(&self, update: &Pending, last_signer: Option<&Signer>) -> anyhow::Result<()> {
        let envelope = match last_signer {
            Some(signer) => update.envelope(&signer.into(), stamp()),
            None if self.output.is_some() => update.unsigned_envelope(),
            None => return Ok(()),
        };
        match &self.output {
            Some(file) => save::create(file, envelope.bytes()),
            None => save::replace(&self.file, envelope.bytes()),
        }
    }
}

/// Adds a signature, and makes sure that it verifies: a token can fail at any time.
fn approve(update: &mut Pending, signer: &Signer, config: &ChannelConfig, before: &Preview) -> anyhow::Result<Preview> {
    update.approve(&signer.into(), stamp());
    let after = config.preview(update)?;
    if after.signers.len() <= before.signers.len() {
        let cause = signer.fault().unwrap_or_else(|| "the channel does not accept its signature".to_owned());
        bail!("{} could not sign: {cause}", words::name(signer.msp_id()));
    }
    Ok(after)
}

fn confirm(who: &str) -> anyhow::Result<()> {
    if !(io::stdin().is_terminal() && io::stderr().is_terminal()) {
        return Ok(());
    }
    let mut answer = String::new();
    write!(io::stderr(), "\nSign this update for {}? [y/N] ", printable(who))?;
    io::stdin().read_line(&mut answer).context("cannot read the answer")?;
    ensure!(matches!(&*answer.trim().to_lowercase(), "y" | "yes"), "nothing was signed");
    Ok(())
}
