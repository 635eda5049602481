//! `config submit`.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use channel_config::author::Pending;
use channel_config::{ChannelConfig, Policy};
use fabric_protos::common::HeaderType;

use super::review::{self, Approvals};
use super::source;
use crate::cli::output::say;
use crate::cli::target::{self, Session, Target};
use crate::client::{Address, Author, Orderer, Position, Transport};
use crate::config::{Document, Snapshot};

const EXAMPLES: &str = "\
It adds no approval of its own, unlike `peer channel update`. It sends nothing unless the update fits the newest config
and has the signatures that it needs.

Example:
  mir-orderer config submit --network net update.tx --wait";

const POLL_INTERVAL: Duration = Duration::from_millis(200);

/// Send a signed update to be ordered
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Submit {
    /// The update, from these commands or from Fabric's tools
    file: PathBuf,
    /// Wait until it is in force, and print its block's number
    #[arg(long)]
    wait: bool,
    #[command(flatten)]
    target: Target,
}

impl Submit {
    pub async fn run(self) -> anyhow::Result<()> {
        let update = Document::read_update(&self.file)?;
        let session = source::open(&self.target)?;
        let (node, reader) = session.reader().await?;
        let current = source::in_force(&node, reader, Position::Newest).await?;
        let preview = review::preview(&current, &update)?;
        let (old, new) = (&current.config, &preview.config);
        review::print(&current, &preview)?;
        ensure!(preview.is_approved(), "the update lacks signatures: {}", Approvals::of(old, &preview).missing());

        let writer = session.authors().find(|author| satisfies(author, old, old.writers()));
        let writer =
            writer.with_context(|| format!("the identity is not among the Writers of {}", old.channel_id()))?;
        let witness =
            session.authors().find(|it| satisfies(it, old, old.readers()) && satisfies(it, new, new.readers()));
        ensure!(
            witness.is_some() || !self.wait,
            "after this update the identity cannot read the channel, so it cannot --wait; use another, or do not wait"
        );

        node.broadcast(&writer.checked(writer.envelope(HeaderType::ConfigUpdate, update.data()))?).await?;
        let Some(author) = witness.filter(|_| self.wait) else {
            return say!("\n{} has accepted the update.", node.address());
        };
        let (address, patience) = (node.address().clone(), session.transport.patience());
        let mut watch = Watch { update: &update, author, seen: current.number, last_failure: None };
        let Ok(outcome) = tokio::time::timeout(patience, watch.outcome(node, &routes(&session, new))).await else {
            let failure = watch.last_failure.map(|cause| format!(" ({cause:#})")).unwrap_or_default();
            bail!(
                "{address} accepted the update, but it is not seen in force after {patience:?}{failure}; it may yet be"
            );
        };
        say!("\nThe update is in force since block {}.", outcome?)
    }
}

fn satisfies(author: &Author, config: &ChannelConfig, policy: Option<&Policy>) -> bool {
    let identity = config.msps().identity(author.signer().serialized());
    identity.is_ok_and(|identity| policy.is_some_and(|policy| policy.satisfied_by(&[identity])))
}

/// The nodes to turn to. One that the update removes stops serving the channel, so the channel's own are among them.
fn routes(session: &Session, config: &ChannelConfig) -> Vec<(Address, Transport)> {
    let trusting = session.transport.clone().trusting(config.orderer_tls_roots());
    let endpoints = config.endpoints().into_iter().filter_map(|it| Some((it.parse().ok()?, trusting.clone())));
    session.addresses.iter().map(|address| (address.clone(), session.transport.clone())).chain(endpoints).collect()
}

/// Looks at each new config, until one comes from the update or rules it out.
struct Watch<'a> {
    update: &'a Pending,
    author: &'a Author,
    /// The newest config block that has been looked at.
    seen: u64,
    last_failure: Option<anyhow::Error>,
}

impl Watch<'_> {
    async fn outcome(&mut self, mut node: Orderer, routes: &[(Address, Transport)]) -> anyhow::Result<u64> {
        for (address, transport) in routes.iter().cycle() {
            loop {
                tokio::time::sleep(POLL_INTERVAL).await;
                let configs = match self.new_configs(&node).await {
                    Ok(configs) => configs,
                    Err(cause) => break self.last_failure = Some(cause),
                };
                if let Some(own) = configs.iter().find(|config| config.comes_from(self.update)) {
                    return Ok(own.number);
                }
                if let Some(newest) = configs.first() {
                    let preview = review::preview(newest, self.update).context("another update came first")?;
                    ensure!(
                        preview.is_approved(),
                        "another update came first, and this one's signatures now fall short"
                    );
                    self.seen = newest.number;
                }
            }
            node = target::dial(address, transport).await.unwrap_or(node);
        }
        bail!("there is no node to ask")
    }

    /// The newest first.
    async fn new_configs(&self, node: &Orderer) -> anyhow::Result<Vec<Snapshot>> {
        /// More than can be ordered between two looks. A node must not make up configs without end.
        const MOST: usize = 100;
        let (mut configs, mut at) = (Vec::new(), Position::Newest);
        while node.last_config_at(self.author, at).await? > self.seen {
            ensure!(configs.len() < MOST, "{} has over {MOST} new configs", node.address());
            let config = source::in_force(node, self.author, at).await?;
            at = Position::Number(config.number.saturating_sub(1));
            configs.push(config);
        }
        Ok(configs)
    }
}
