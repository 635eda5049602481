//! How an update is shown: the same to whoever writes, signs or submits it.

use anyhow::{Context, bail};
use channel_config::author::Pending;
use channel_config::{ChannelConfig, Preview};
use serde::Serialize;

use crate::cli::output::{BAD, GOOD, HEADING, paint, printable, say};
use crate::config::Snapshot;
use crate::config::describe::risks::{self, Tolerance};
use crate::config::describe::{Change, Detail, Kind, Outline, policies, words};

/// The most characters of a change that stay on one line.
const SHORT: usize = 60;

/// What the update's bytes would make of the config, or why it cannot be applied.
pub fn preview(current: &Snapshot, update: &Pending) -> anyhow::Result<Preview> {
    let (channel, number) = (current.config.channel_id(), current.number);
    if current.comes_from(update) {
        bail!("this update is in force already, since block {number} of {channel}");
    }
    current
        .config
        .preview(update)
        .with_context(|| format!("the update does not fit {channel} as of config block {number}"))
}

/// The difference between two configs.
#[derive(Serialize)]
pub struct Comparison {
    changes: Vec<Change>,
    tolerance_before: Tolerance,
    tolerance_after: Tolerance,
    warnings: Vec<String>,
}

impl Comparison {
    pub fn of(old: &ChannelConfig, new: &ChannelConfig) -> Self {
        Self {
            changes: Outline::of(old).changes_to(&Outline::of(new)),
            tolerance_before: Tolerance::of(old),
            tolerance_after: Tolerance::of(new),
            warnings: risks::of_change(old, new),
        }
    }

    pub fn print(&self) -> anyhow::Result<()> {
        heading("Changes")?;
        if self.changes.is_empty() {
            say!("  none")?;
        }
        self.changes.iter().try_for_each(print_change)?;
        heading("Fault tolerance")?;
        if self.tolerance_before == self.tolerance_after {
            say!("  stays at {}", self.tolerance_after)?;
        } else {
            say!("  before  {}\n  after   {}", self.tolerance_before, self.tolerance_after)?;
        }
        print_warnings(&self.warnings)
    }
}

fn print_change(Change { kind, element, details }: &Change) -> anyhow::Result<()> {
    match kind {
        Kind::Adds => say!("  Adds the {element}"),
        Kind::Changes => say!("  Changes the {element}"),
        Kind::Removes => say!("  Removes the {element}"),
        Kind::Rewrites => say!("  Writes the {element} again, the same but for order or encoding"),
    }?;
    for Detail { name, from, to } in details {
        let name = printable(name);
        match (from.as_ref().map(printable), to.as_ref().map(printable)) {
            (Some(from), Some(to)) if from.len() + to.len() <= SHORT => say!("      {name}: from {from} to {to}"),
            (Some(from), Some(to)) => say!("      {name}:\n        from {from}\n        to   {to}"),
            (Some(from), None) => say!("    {} {name}: {from}", paint(BAD, "-")),
            (None, to) => say!("    {} {name}: {}", paint(GOOD, "+"), to.unwrap_or_default()),
        }?;
    }
    Ok(())
}

/// Whose signatures an update needs, and has.
#[derive(Serialize)]
pub struct Approvals {
    pub approved: bool,
    needs: Vec<Need>,
    signatures: Vec<Signature>,
}

#[derive(Serialize)]
struct Need {
    policy: String,
    rule: String,
    missing: Option<String>,
}

#[derive(Serialize)]
struct Signature {
    signer: String,
    /// Why it does not count.
    problem: Option<String>,
}

impl Approvals {
    pub fn of(current: &ChannelConfig, preview: &Preview) -> Self {
        let needs = preview.requirements.iter().map(|requirement| Need {
            policy: requirement.path.clone(),
            rule: policies::demand(&requirement.policy),
            missing: (!requirement.is_met).then(|| policies::shortfall(&requirement.policy, &preview.signers)),
        });
        let signatures = preview.claimed_signers.iter().map(|claimed| {
            let problem = match current.msps().identity(claimed) {
                Ok(identity) if preview.signers.iter().all(|signer| signer.id() != identity.id()) => {
                    Some("it is no signature of this update".to_owned())
                }
                _ => cannot_approve(claimed, current, preview),
            };
            Signature { signer: words::identity(claimed), problem }
        });
        Self { approved: preview.is_approved(), needs: needs.collect(), signatures: signatures.collect() }
    }

    /// What is missing, as a phrase.
    pub fn missing(&self) -> String {
        let missing =
            self.needs.iter().filter_map(|need| Some(format!("{} for {}", need.missing.as_ref()?, need.policy)));
        missing.collect::<Vec<_>>().join(", and ")
    }

    pub fn print(&self) -> anyhow::Result<()> {
        heading("Signatures")?;
        for Need { policy, rule, missing } in &self.needs {
            say!("  needs {policy}: {}", printable(rule))?;
            match missing {
                Some(missing) if missing == rule => {}
                Some(missing) => say!("    still missing: {}", printable(missing))?,
                None => say!("    {}", paint(GOOD, "satisfied"))?,
            }
        }
        for Signature { signer, problem } in &self.signatures {
            say!("  has {}", printable(signer))?;
            if let Some(problem) = problem {
                say!("    {}: {}", paint(BAD, "does not count"), printable(problem))?;
            }
        }
        Ok(())
    }
}

/// Why a signature of this `SerializedIdentity` would count for nothing, if so.
pub fn cannot_approve(serialized: &[u8], current: &ChannelConfig, preview: &Preview) -> Option<String> {
    match current.msps().identity(serialized) {
        Ok(identity) if preview.requirements.iter().any(|it| it.policy.wants(&identity, &[])) => None,
        Ok(identity) => Some(match identity.validity() {
            Ok(()) => "no policy that the update must satisfy has a place for this identity".to_owned(),
            Err(cause) => cause.to_string(),
        }),
        Err(cause) => Some(cause.to_string()),
    }
}

/// The changes, without the signatures.
pub fn print_effect(current: &Snapshot, preview: &Preview) -> anyhow::Result<()> {
    say!("Update of the channel {}, as of config block {}", current.config.channel_id(), current.number)?;
    Comparison::of(&current.config, &preview.config).print()
}

pub fn print(current: &Snapshot, preview: &Preview) -> anyhow::Result<()> {
    print_effect(current, preview)?;
    Approvals::of(&current.config, preview).print()
}

pub fn print_warnings(warnings: &[String]) -> anyhow::Result<()> {
    if !warnings.is_empty() {
        heading("Warnings")?;
    }
    warnings.iter().try_for_each(|warning| say!("  {}", paint(BAD, printable(warning))))
}

pub fn heading(text: &str) -> anyhow::Result<()> {
    say!("\n{}", paint(HEADING, text))
}
