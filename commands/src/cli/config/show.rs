//! `config show`.

use std::collections::BTreeMap;
use std::path::PathBuf;

use channel_config::author::{Draft, Section};
use channel_config::names::{APPLICATION, CAPABILITIES, CONSENSUS_TYPE, ORDERER, ORDERER_ADDRESSES, ROOT};
use channel_config::{ChannelConfig, Member};
use fabric_protos::common::{Capabilities, OrdererAddresses};
use fabric_protos::orderer::{BatchSize, ConsensusType};
use prost::Message;
use serde::Serialize;

use super::review::{heading, print_warnings};
use super::source;
use crate::cli::output::{printable, say};
use crate::cli::save;
use crate::cli::target::{self, Target};
use crate::config::Snapshot;
use crate::config::describe::risks::{self, Tolerance};
use crate::config::describe::words::{Certificate, name};
use crate::config::describe::{Outline, policies};

const EXAMPLES: &str = "\
Examples:
  mir-orderer config show --network net
  mir-orderer config show --network net --json --output config.block
  mir-orderer config show net/genesis.block --all";

/// The policies that an operator meets most.
const POLICIES: [&str; 6] =
    ["Admins", "Orderer/Admins", "Application/Admins", "Readers", "Writers", "Orderer/BlockValidation"];

/// Show a channel's config
#[derive(clap::Args)]
#[command(after_help = EXAMPLES, mut_args = target::optional)]
pub struct Show {
    /// A config block's file [default: the newest config, from a node]
    block: Option<PathBuf>,
    /// Also list every group, value and policy
    #[arg(long)]
    all: bool,
    /// Print a JSON object
    #[arg(long)]
    json: bool,
    /// Also save the config block, to join a node with or for --config
    #[arg(long, value_name = "FILE")]
    output: Option<PathBuf>,
    #[command(flatten)]
    target: Target,
}

#[derive(Serialize)]
struct Summary {
    channel: String,
    block: u64,
    sequence: u64,
    consensus: String,
    maintenance: bool,
    max_message_count: u32,
    preferred_max_bytes: u32,
    absolute_max_bytes: u32,
    batch_timeout: String,
    capabilities: BTreeMap<&'static str, Vec<String>>,
    tolerance: Tolerance,
    consenters: Vec<Consenter>,
    organizations: Vec<Organization>,
    /// Those for the whole channel, which the organizations' own replaced.
    channel_endpoints: Vec<String>,
    policies: BTreeMap<String, String>,
    warnings: Vec<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    elements: Vec<Element>,
}

#[derive(Serialize)]
struct Consenter {
    id: u32,
    address: String,
    msp_id: Option<String>,
    identity: Option<Certificate>,
    client_tls: Option<Certificate>,
    server_tls: Option<Certificate>,
}

#[derive(Serialize)]
struct Organization {
    group: &'static str,
    name: String,
    msp_id: String,
    endpoints: Vec<String>,
}

#[derive(Serialize)]
struct Element {
    element: String,
    facts: Vec<(String, String)>,
}

impl Show {
    pub async fn run(self) -> anyhow::Result<()> {
        let snapshot = match &self.block {
            Some(file) => source::read(file, &self.target)?,
            None => source::newest(&source::open(&self.target)?).await?,
        };
        if let Some(file) = &self.output {
            save::create(file, &snapshot.block.encode_to_vec())?;
        }
        let mut summary = Summary::of(&snapshot);
        if self.all {
            let outline = Outline::of(&snapshot.config);
            summary.elements = outline.elements().map(|(element, facts)| Element { element, facts }).collect();
        }
        if self.json { say!("{}", serde_json::to_string(&summary)?) } else { summary.print() }
    }
}

impl Summary {
    fn of(Snapshot { number, config, .. }: &Snapshot) -> Self {
        let values = Draft::of(config);
        let capabilities = |group| values.value::<Capabilities>(group, CAPABILITIES).capabilities.into_keys().collect();
        let groups: [(_, &[&str]); 3] = [("channel", &[]), ("orderer", &[ORDERER]), ("application", &[APPLICATION])];
        let policy = |path: &&str| Some((format!("{ROOT}/{path}"), policies::demand(config.policy(path)?)));
        let members = [Section::Orderer, Section::Application].map(|section| config.members(section)).concat();
        let BatchSize { max_message_count, preferred_max_bytes, absolute_max_bytes } = config.batch_size();
        Self {
            channel: config.channel_id().to_owned(),
            block: *number,
            sequence: config.sequence(),
            consensus: values.value::<ConsensusType>(&[ORDERER], CONSENSUS_TYPE).r#type,
            maintenance: config.in_maintenance(),
            max_message_count,
            preferred_max_bytes,
            absolute_max_bytes,
            batch_timeout: format!("{:?}", config.batch_timer()),
            capabilities: groups.into_iter().map(|(name, group)| (name, capabilities(group))).collect(),
            tolerance: Tolerance::of(config),
            consenters: consenters(config),
            organizations: members.iter().map(organization).collect(),
            channel_endpoints: values.value::<OrdererAddresses>(&[], ORDERER_ADDRESSES).addresses,
            policies: POLICIES.iter().filter_map(policy).collect(),
            warnings: risks::of_config(config),
            elements: Vec::new(),
        }
    }

    fn print(&self) -> anyhow::Result<()> {
        let Self { channel, block, sequence, max_message_count, preferred_max_bytes, absolute_max_bytes, .. } = self;
        let list = |names: &[String]| names.iter().map(|it| name(it)).collect::<Vec<_>>().join(" ");
        let capabilities: Vec<_> =
            self.capabilities.iter().map(|(group, it)| format!("{group} {}", list(it))).collect();
        say!("Channel        {channel}, config {sequence}, in block {block}")?;
        say!("Consensus      {}{}", name(&self.consensus), if self.maintenance { ", in maintenance" } else { "" })?;
        say!("Tolerance      {}", self.tolerance)?;
        say!("Blocks         {max_message_count} transactions, {preferred_max_bytes} bytes or {}", self.batch_timeout)?;
        say!("Transactions   up to {absolute_max_bytes} bytes")?;
        say!("Capabilities   {}", capabilities.join(", "))?;
        if !self.channel_endpoints.is_empty() {
            say!("Endpoints      {}", list(&self.channel_endpoints))?;
        }

        heading("Consenters")?;
        self.consenters.iter().try_for_each(Consenter::print)?;
        heading("Organizations")?;
        let width = self.organizations.iter().map(|it| name(&it.msp_id).len()).max().unwrap_or(0);
        for Organization { group, msp_id, endpoints, .. } in &self.organizations {
            say!("  {}", format!("{group:11}  {:width$}  {}", name(msp_id), list(endpoints)).trim_end())?;
        }
        heading("Policies")?;
        self.policies.iter().try_for_each(|(path, rule)| say!("  {path}: {}", printable(rule)))?;
        if !self.elements.is_empty() {
            heading("Everything")?;
        }
        for Element { element, facts } in &self.elements {
            say!("  {element}")?;
            facts.iter().try_for_each(|(name, text)| say!("      {}", printable(format_args!("{name}: {text}"))))?;
        }
        print_warnings(&self.warnings)
    }
}

impl Consenter {
    fn print(&self) -> anyhow::Result<()> {
        let owner = self.msp_id.as_deref().map_or_else(|| "an unknown organization".to_owned(), name);
        say!("  {}  {} of {owner}", self.id, name(&self.address))?;
        let server_hash = self.server_tls.as_ref().map(|it| &it.sha256);
        let client = self.client_tls.as_ref().filter(|it| Some(&it.sha256) != server_hash);
        for (what, certificate) in
            [("identity", self.identity.as_ref()), ("TLS", self.server_tls.as_ref()), ("TLS client", client)]
        {
            certificate.map_or(Ok(()), |certificate| say!("      {what:10}  {certificate}"))?;
        }
        Ok(())
    }
}

fn consenters(config: &ChannelConfig) -> Vec<Consenter> {
    let consenters = config.nodes().into_iter().map(|node| Consenter {
        id: node.id,
        address: node.address(),
        identity: Certificate::of(&node.identity),
        client_tls: Certificate::of(&node.client_tls_cert),
        server_tls: Certificate::of(&node.server_tls_cert),
        msp_id: Some(node.msp_id).filter(|id| !id.is_empty()),
    });
    consenters.collect()
}

fn organization(member: &Member) -> Organization {
    Organization {
        group: member.section.name(),
        name: member.name.to_owned(),
        msp_id: member.msp.id().to_owned(),
        endpoints: member.endpoints.to_vec(),
    }
}
