//! The `config` commands that write an update.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Context;
use bytes::Bytes;
use clap::{ArgGroup, ValueEnum, value_parser};
use fabric_protos::msp::SerializedIdentity;
use fabric_protos::orderer::BatchSize;
use prost::Message;

use super::proposal::Proposal;
use crate::cli::target::duration;
use crate::client::Address;
use crate::config::edit::{Edit, read_certificate};
use crate::input;
use crate::scaffold::Network;

const SET: &str = "\
Sizes are bytes, or have KB, MB or GB, which count in 1,024s as in configtx.yaml.

Examples:
  mir-orderer config set --network net --max-message-count 1000 --preferred-max-bytes 4MB
  mir-orderer config set --network net --batch-timeout 100ms";

/// Write an update of the batch size or timer
#[derive(clap::Args)]
#[command(after_help = SET, group = ArgGroup::new("settings").required(true).multiple(true))]
pub struct Set {
    /// The most transactions in a block
    #[arg(long, value_name = "N", group = "settings", value_parser = value_parser!(u32).range(1..))]
    max_message_count: Option<u32>,
    /// The size at which a block is full
    #[arg(long, value_name = "SIZE", group = "settings", value_parser = size)]
    preferred_max_bytes: Option<u32>,
    /// The largest transaction, config updates included
    #[arg(long, value_name = "SIZE", group = "settings", value_parser = size)]
    absolute_max_bytes: Option<u32>,
    /// How long a block may wait to fill, such as 50ms
    #[arg(long, value_name = "DURATION", group = "settings", value_parser = duration)]
    batch_timeout: Option<Duration>,
    /// On etcdraft, make peers demand a quorum's signatures on each block. Not for stock orderers
    #[arg(long, group = "settings")]
    quorum_signatures: bool,
    #[command(flatten)]
    proposal: Proposal,
}

impl Set {
    pub async fn run(self) -> anyhow::Result<()> {
        let change = |edit: &mut Edit| {
            let old = edit.config.batch_size();
            edit.set_batch_size(BatchSize {
                max_message_count: self.max_message_count.unwrap_or(old.max_message_count),
                absolute_max_bytes: self.absolute_max_bytes.unwrap_or(old.absolute_max_bytes),
                preferred_max_bytes: self.preferred_max_bytes.unwrap_or(old.preferred_max_bytes),
            })?;
            if let Some(timer) = self.batch_timeout.filter(|timer| *timer != edit.config.batch_timer()) {
                edit.draft.set_batch_timer(timer);
            }
            if self.quorum_signatures { edit.require_quorum_on_blocks() } else { Ok(()) }
        };
        self.proposal.write(change).await
    }
}

fn size(text: &str) -> Result<u32, &'static str> {
    let (number, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
    let factor = match &*unit.trim_start().to_ascii_uppercase() {
        "" | "B" => Some(1),
        "KB" | "KIB" => Some(1 << 10),
        "MB" | "MIB" => Some(1 << 20),
        "GB" | "GIB" => Some(1 << 30),
        _ => None,
    };
    let bytes = number.parse().ok().zip(factor).and_then(|(number, factor)| u32::checked_mul(number, factor));
    bytes.filter(|bytes| *bytes > 0).ok_or("expected a whole number above 0 and below 4GB, such as 2097152 or 2MB")
}

const REVOKE: &str = "\
The list goes to the organization whose CA signed it, in each group that has that organization.

Example:
  mir-orderer config revoke --network net crl.pem";

/// Write an update that adds a certificate revocation list
#[derive(clap::Args)]
#[command(after_help = REVOKE)]
pub struct Revoke {
    /// The list, in PEM or DER
    crl: PathBuf,
    #[command(flatten)]
    proposal: Proposal,
}

impl Revoke {
    pub async fn run(self) -> anyhow::Result<()> {
        let list = input::read(&self.crl, channel_config::MAX_CONFIG_BYTES)?;
        self.proposal
            .write(|edit| edit.revoke(&list).with_context(|| format!("cannot use {}", self.crl.display())))
            .await
    }
}

/// Write an update that enters or leaves maintenance mode, in which only config updates are ordered
#[derive(clap::Args)]
#[command(after_help = "Example:\n  mir-orderer config maintenance --network net on")]
pub struct Maintenance {
    #[arg(value_enum)]
    state: Switch,
    #[command(flatten)]
    proposal: Proposal,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Switch {
    On,
    Off,
}

impl Maintenance {
    pub async fn run(self) -> anyhow::Result<()> {
        let change = |edit: &mut Edit| {
            edit.draft.set_maintenance(self.state == Switch::On);
            Ok(())
        };
        self.proposal.write(change).await
    }
}

const MIGRATE: &str = "\
It takes four updates: the capability V3_0, maintenance on, the type BFT, and maintenance off. Each run writes the one
that is due, so sign and submit that, and run the same command again. Every peer must run Fabric 3 first.

Examples:
  mir-orderer config migrate --network net
  mir-orderer config migrate --config demo_7.block --identity a.example.com:7050=a.pem --identity 2=b.pem";

/// Write the next of the updates that take a channel from etcdraft to BFT
#[derive(clap::Args)]
#[command(after_help = MIGRATE)]
pub struct Migrate {
    /// A consenter's id or address, and its signing certificate; once for each. --network supplies its own nodes'
    #[arg(long, value_name = "NODE=FILE", value_parser = node_and_file)]
    identity: Vec<(String, PathBuf)>,
    #[command(flatten)]
    proposal: Proposal,
}

fn node_and_file(text: &str) -> Result<(String, PathBuf), &'static str> {
    text.split_once('=').map(|(node, file)| (node.to_owned(), file.into())).ok_or("expected NODE=FILE")
}

impl Migrate {
    pub async fn run(self) -> anyhow::Result<()> {
        let network = self.proposal.source.target.connection.network()?;
        let change = |edit: &mut Edit| {
            let given =
                self.identity.iter().map(|(node, file)| Ok((edit.consenter(node)?.id, read_certificate(file)?)));
            let mut identities: Vec<(u32, Bytes)> = given.collect::<anyhow::Result<_>>()?;
            for node in network.iter().flat_map(Network::nodes) {
                if let Ok(consenter) = edit.consenter(&node.address().to_string())
                    && identities.iter().all(|(id, _)| *id != consenter.id)
                {
                    let own = SerializedIdentity::decode(node.member().signer()?.serialized().clone())?;
                    identities.push((consenter.id, own.id_bytes));
                }
            }
            edit.migrate(&identities)
        };
        self.proposal.write(change).await
    }
}

const ADD_ORG: &str = "\
Its nodes can then follow the channel, and its admins have a say in the group. `consenter add` makes a node vote.

Example:
  mir-orderer config add-org --network net EchoMSP --org-dir echo/msp --endpoint orderer.echo.example:7050";

/// Write an update that adds an organization to the Orderer group
#[derive(clap::Args)]
#[command(after_help = ADD_ORG)]
pub struct AddOrg {
    /// Its MSP id
    #[arg(value_name = "MSP_ID")]
    org: String,
    /// Its MSP folder, which needs no key
    #[arg(long, value_name = "DIR")]
    org_dir: PathBuf,
    /// Where peers will reach its nodes; repeat the flag or use commas for several
    #[arg(long, value_name = "HOST:PORT", value_delimiter = ',', required = true)]
    endpoint: Vec<Address>,
    #[command(flatten)]
    proposal: Proposal,
}

impl AddOrg {
    pub async fn run(self) -> anyhow::Result<()> {
        let endpoints = self.endpoint.iter().map(Address::to_string).collect();
        self.proposal.write(|edit| edit.add_organization(&self.org, &self.org_dir, endpoints)).await
    }
}

/// Write an update that removes an organization without consenters from the Orderer group
#[derive(clap::Args)]
#[command(after_help = "Example:\n  mir-orderer config remove-org --network net EchoMSP")]
pub struct RemoveOrg {
    /// Its MSP id
    #[arg(value_name = "MSP_ID")]
    org: String,
    #[command(flatten)]
    proposal: Proposal,
}

impl RemoveOrg {
    pub async fn run(self) -> anyhow::Result<()> {
        self.proposal.write(|edit| edit.remove_organization(&self.org)).await
    }
}

#[cfg(test)]
mod tests {
    use super::size;

    #[test]
    fn a_size_counts_as_in_configtx_yaml_and_never_wraps() {
        assert_eq!(["7", "512 KB", "2mb", "3GB"].map(size), [7, 512 << 10, 2 << 20, 3 << 30].map(Ok));
        for bad in ["", "0", "MB", "4GB", "4294967296", "-1", "1.5MB", "2 TB", "2é"] {
            assert!(size(bad).is_err(), "{bad:?}");
        }
    }
}
