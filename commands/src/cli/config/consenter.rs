//! `consenter add`, `remove` and `replace`.

use std::path::PathBuf;

use anyhow::Context;
use channel_config::author::Node;
use clap::{ArgGroup, Args, value_parser};

use super::proposal::Proposal;
use crate::client::Address;
use crate::config::edit::{Edit, OldEndpoint, read_certificate};

const ADD: &str = "\
The update also lists the node's endpoint, and gives BlockValidation its place and the new quorum.

Example:
  mir-orderer consenter add --network net orderer.echo.example:7050 --org EchoMSP --org-dir echo/msp \\
    --identity echo/identity.pem --tls-cert echo/tls.pem";

const REMOVE: &str = "\
The node's organization stays in the channel, so that the node can hand over the transactions that it has acknowledged.

Examples:
  mir-orderer consenter remove --network net orderer.echo.example:7050
  mir-orderer consenter remove --network net 5";

const REPLACE: &str = "\
What is not given stays as it is. A certificate that is renewed with the same key needs no update.

Examples:
  mir-orderer consenter replace --network net 2 --identity new/cert.pem --tls-cert new/server.crt
  mir-orderer consenter replace --network net old.example.com:7050 --address new.example.com:7050 --tls-cert new.crt";

#[derive(clap::Subcommand)]
pub enum Command {
    /// Write an update that makes a node a consenter
    #[command(after_help = ADD)]
    Add(Add),
    /// Write an update that removes a consenter
    #[command(after_help = REMOVE)]
    Remove(Remove),
    /// Write an update that gives a consenter new keys or a new address, or puts another node in its place
    #[command(after_help = REPLACE)]
    Replace(Replace),
}

#[derive(Args)]
#[command(mut_arg("org", |it| it.required(true)), mut_arg("tls_cert", |it| it.required(true)))]
pub struct Add {
    /// Where the other nodes reach it
    #[arg(value_name = "HOST:PORT")]
    address: Address,
    /// Its id on a BFT channel [default: one above the highest]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..))]
    id: Option<u32>,
    #[command(flatten)]
    particulars: Particulars,
    #[command(flatten)]
    proposal: Proposal,
}

#[derive(Args)]
pub struct Remove {
    #[command(flatten)]
    leaver: Leaver,
    #[command(flatten)]
    proposal: Proposal,
}

#[derive(Args)]
#[command(group = ArgGroup::new("news").required(true).multiple(true)
    .args(["address", "org", "identity", "tls_cert", "cluster_client_cert", "endpoint"]))]
pub struct Replace {
    #[command(flatten)]
    leaver: Leaver,
    /// Where the other nodes reach it
    #[arg(long, value_name = "HOST:PORT")]
    address: Option<Address>,
    #[command(flatten)]
    particulars: Particulars,
    #[command(flatten)]
    proposal: Proposal,
}

#[derive(Args)]
struct Particulars {
    /// The MSP id of its organization
    #[arg(long, value_name = "MSP_ID")]
    org: Option<String>,
    /// That organization's MSP folder, to add it to the Orderer group in the same update
    #[arg(long, value_name = "DIR", requires = "org")]
    org_dir: Option<PathBuf>,
    /// Its signing certificate, from msp/signcerts. Most etcdraft channels do not record it
    #[arg(long, value_name = "FILE")]
    identity: Option<PathBuf>,
    /// Its TLS certificate
    #[arg(long, value_name = "FILE")]
    tls_cert: Option<PathBuf>,
    /// The TLS certificate that it dials the other nodes with, if it has a second one
    #[arg(long, value_name = "FILE")]
    cluster_client_cert: Option<PathBuf>,
    /// Where peers and clients reach it, if not at its address
    #[arg(long, value_name = "HOST:PORT")]
    endpoint: Option<Address>,
}

#[derive(Args)]
struct Leaver {
    /// The consenter's id or address, as `config show` has them
    node: String,
    /// The endpoint that leads to it now, if that cannot be told from its address
    #[arg(long, value_name = "HOST:PORT")]
    old_endpoint: Option<String>,
    /// Leave that endpoint listed, so that its organization need not sign
    #[arg(long, conflicts_with = "old_endpoint")]
    keep_endpoint: bool,
}

impl Command {
    pub async fn run(self) -> anyhow::Result<()> {
        match self {
            Self::Add(add) => add.proposal.write(|edit| add.edit(edit)).await,
            Self::Remove(remove) => remove.proposal.write(|edit| remove.edit(edit)).await,
            Self::Replace(replace) => replace.proposal.write(|edit| replace.edit(edit)).await,
        }
    }
}

impl Add {
    fn edit(&self, edit: &mut Edit) -> anyhow::Result<()> {
        let blank = Node { id: self.id.unwrap_or(0), ..Node::default() };
        let node = self.particulars.apply(blank, Some(&self.address), edit)?;
        edit.add_consenter(node)
    }
}

impl Remove {
    fn edit(&self, edit: &mut Edit) -> anyhow::Result<()> {
        edit.remove_consenter(&edit.consenter(&self.leaver.node)?, &self.leaver.endpoint())
    }
}

impl Replace {
    fn edit(&self, edit: &mut Edit) -> anyhow::Result<()> {
        let old = edit.consenter(&self.leaver.node)?;
        let new = self.particulars.apply(old.clone(), self.address.as_ref(), edit)?;
        edit.replace_consenter(&old, new, &self.leaver.endpoint())
    }
}

impl Particulars {
    /// `node`, with what the flags say of it. Its organization is added if they ask for that.
    fn apply(&self, mut node: Node, address: Option<&Address>, edit: &mut Edit) -> anyhow::Result<Node> {
        let read = |file: &Option<PathBuf>| file.as_deref().map(read_certificate).transpose();
        if let Some(address) = address {
            (node.host, node.port) = (address.host().to_owned(), address.port());
        }
        node.endpoint = self.endpoint.as_ref().map(Address::to_string);
        node.msp_id = self.org.clone().unwrap_or(node.msp_id);
        node.identity = read(&self.identity)?.unwrap_or(node.identity);
        let has_one_certificate = node.client_tls_cert == node.server_tls_cert;
        node.server_tls_cert = read(&self.tls_cert)?.unwrap_or(node.server_tls_cert);
        let usual = if has_one_certificate { node.server_tls_cert.clone() } else { node.client_tls_cert };
        node.client_tls_cert = read(&self.cluster_client_cert)?.unwrap_or(usual);
        if let Some(folder) = &self.org_dir {
            edit.add_organization(&node.msp_id, folder, vec![node.client_endpoint()])
                .context("cannot use --org-dir")?;
        }
        Ok(node)
    }
}

impl Leaver {
    fn endpoint(&self) -> OldEndpoint {
        match &self.old_endpoint {
            Some(endpoint) => OldEndpoint::Named(endpoint.clone()),
            None if self.keep_endpoint => OldEndpoint::Keep,
            None => OldEndpoint::Find,
        }
    }
}
