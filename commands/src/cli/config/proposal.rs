//! What every command that writes an update does with its edit.

use std::path::PathBuf;

use anyhow::Context;

use super::review;
use super::source::Source;
use crate::cli::init::quoted;
use crate::cli::output::{printable, say};
use crate::cli::save;
use crate::config::edit::Edit;

#[derive(clap::Args)]
pub struct Proposal {
    /// A new file for the update [default: <channel>_update_<number>.tx]
    #[arg(long, value_name = "FILE")]
    output: Option<PathBuf>,
    #[command(flatten)]
    pub source: Source,
}

impl Proposal {
    /// Writes nothing unless the channel would take the update once it is signed.
    pub async fn write(&self, change: impl FnOnce(&mut Edit) -> anyhow::Result<()>) -> anyhow::Result<()> {
        let current = self.source.current().await?;
        let mut edit = Edit::of(&current.config);
        change(&mut edit)?;
        let update = edit.update()?;
        let preview = current.config.preview(&update).context("the channel would refuse this update")?;

        let default = || format!("{}_update_{}.tx", current.config.channel_id(), preview.config.sequence()).into();
        let file = self.output.clone().unwrap_or_else(default);
        save::create(&file, update.unsigned_envelope().bytes())?;

        review::print(&current, &preview)?;
        review::heading("Next")?;
        let file = quoted(&file);
        say!("  Wrote {file}. Each admin runs `config sign {file}`, and then one runs `config submit {file} --wait`.")?;
        edit.advice.iter().try_for_each(|advice| say!("  {}", printable(advice)))
    }
}
