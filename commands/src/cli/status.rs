//! `status`: how each node of a channel stands.

use std::io::IsTerminal;
use std::time::Duration;

use anyhow::ensure;
use futures_util::future::join_all;

use super::output::{BAD, GOOD, HEADING, paint, printable, say};
use super::target::{Session, Target, duration};
use super::transactions::rfc3339;
use crate::client::{Address, Author, Error, Orderer, Transport};
use crate::scaffold::Network;

const EXAMPLES: &str = "\
Given one node, it asks all the endpoints that the channel's config names. Given several, it asks just those.
Unless it watches, it fails if any node does not answer. A stock orderer shows only its height.

Examples:
  mir-orderer status --network net
  mir-orderer status --network net --json
  mir-orderer status --network net --watch";

/// Show each node's height, lag and epoch, whether it votes and leads, and the format of its blocks
#[derive(clap::Args)]
#[command(after_help = EXAMPLES, mut_arg("timeout", |timeout| timeout.default_value("5s")))]
pub struct Status {
    /// Print a JSON object for each node
    #[arg(long)]
    json: bool,
    /// Ask again and again until Ctrl-C, with this pause between
    #[arg(short, long, value_name = "PAUSE", num_args = 0..=1, default_missing_value = "2s", value_parser = duration)]
    watch: Option<Duration>,
    #[command(flatten)]
    target: Target,
}

#[derive(Default, serde::Serialize)]
struct Row {
    /// When it was asked, under `--watch`.
    #[serde(skip_serializing_if = "Option::is_none")]
    time: Option<String>,
    node: String,
    height: Option<u64>,
    /// Blocks behind the highest node.
    lag: Option<u64>,
    epoch: Option<u64>,
    leads: Option<bool>,
    pending: Option<u64>,
    missing_bodies: Option<u64>,
    votes: Option<bool>,
    format: Option<u64>,
    /// The oldest block that it keeps, apart from config blocks.
    floor: Option<u64>,
    trouble: Option<String>,
    warnings: Vec<String>,
    error: Option<String>,
}

impl Status {
    pub async fn run(self) -> anyhow::Result<()> {
        // In maintenance mode only the orderer organizations may ask.
        let session = self.target.open_with(Network::admins)?;
        let mut nodes =
            Nodes { addresses: session.addresses.clone(), transport: session.transport.clone(), config: None };
        if self.target.orderer.len() <= 1 {
            nodes.discover(&session.connect().await?, &session).await?;
        }
        if let Some(pause) = self.watch {
            return self.watch(nodes, &session, pause).await;
        }
        let rows = nodes.ask(&session.author).await;
        self.print(&rows)?;
        let failed = rows.iter().filter(|row| row.error.is_some()).count();
        ensure!(failed == 0, "{failed} of {} nodes gave no status", rows.len());
        Ok(())
    }

    async fn watch(&self, mut nodes: Nodes, session: &Session, pause: Duration) -> anyhow::Result<()> {
        const CLEAR_SCREEN: &str = "\x1b[H\x1b[J";
        let start = if std::io::stdout().is_terminal() { CLEAR_SCREEN } else { "\n" };
        loop {
            let time = rfc3339(time::OffsetDateTime::now_utc().unix_timestamp()).unwrap_or_default();
            let mut rows = nodes.ask(&session.author).await;
            rows.iter_mut().for_each(|row| row.time = Some(time.clone()));
            if !self.json {
                say!("{start}{} at {time}", session.author.channel())?;
            }
            self.print(&rows)?;
            tokio::time::sleep(pause).await;

            // Nodes come and go while one watches. If the highest does not say which, the list stays as it is.
            if nodes.config.is_some()
                && let Some(highest) = rows.iter().position(|row| row.lag == Some(0))
                && let Ok(node) = Orderer::connect(&nodes.addresses[highest], &nodes.transport).await
            {
                let _ = nodes.discover(&node, session).await;
            }
        }
    }

    fn print(&self, rows: &[Row]) -> anyhow::Result<()> {
        if self.json { rows.iter().try_for_each(|row| say!("{}", serde_json::to_string(row)?)) } else { table(rows) }
    }
}

/// The nodes to ask.
struct Nodes {
    addresses: Vec<Address>,
    transport: Transport,
    /// The config block that lists them, unless the user did.
    config: Option<u64>,
}

impl Nodes {
    async fn discover(&mut self, node: &Orderer, session: &Session) -> anyhow::Result<()> {
        let number = Some(node.last_config(&session.author).await?);
        if number <= self.config {
            return Ok(());
        }
        let config = node.config(&session.author).await?;
        let mut addresses = Vec::new();
        for endpoint in config.endpoints() {
            let address =
                endpoint.parse().map_err(|e| anyhow::anyhow!("the channel's endpoint {endpoint:?} is bad: {e}"))?;
            if !addresses.contains(&address) {
                addresses.push(address);
            }
        }
        *self = Self {
            addresses,
            transport: session.transport.clone().trusting(config.orderer_tls_roots()),
            config: number,
        };
        Ok(())
    }

    /// A row for each address, in order.
    async fn ask(&self, author: &Author) -> Vec<Row> {
        let mut rows = join_all(self.addresses.iter().map(async |address| {
            let answer = ask(address, &self.transport, author).await;
            let row = answer.unwrap_or_else(|error| Row { error: Some(error.to_string()), ..Row::default() });
            Row { node: address.to_string(), ..row }
        }))
        .await;
        let highest = rows.iter().filter_map(|row| row.height).max().unwrap_or(0);
        for row in &mut rows {
            row.lag = row.height.map(|height| highest - height);
        }
        rows
    }
}

async fn ask(address: &Address, transport: &Transport, author: &Author) -> Result<Row, Error> {
    let node = Orderer::connect(address, transport).await?;
    Ok(match node.inspect(author).await? {
        Some(status) => Row {
            height: Some(status.height),
            epoch: Some(status.epoch),
            leads: Some(status.leads),
            pending: Some(status.pending),
            missing_bodies: Some(status.missing_bodies),
            votes: status.votes,
            floor: Some(status.floor),
            trouble: status.trouble,
            warnings: status.warnings,
            format: Some(status.format.unwrap_or(1).into()),
            ..Row::default()
        },
        None => Row { height: Some(node.height(author).await?), ..Row::default() },
    })
}

fn table(rows: &[Row]) -> anyhow::Result<()> {
    let width = rows.iter().map(|row| row.node.len()).max().unwrap_or(0);
    let columns = "  HEIGHT     LAG   EPOCH  LEADS  PENDING  MISSING BODIES  VOTES  FORMAT     FLOOR";
    say!("{}", paint(HEADING, format!("{:width$}  {columns}", "NODE")))?;
    for row in rows {
        let node = &row.node;
        if let Some(error) = &row.error {
            say!("{node:width$}  {}", paint(BAD, printable(error)))?;
            continue;
        }
        let [height, lag, epoch, pending, missing, format, floor] =
            [row.height, row.lag, row.epoch, row.pending, row.missing_bodies, row.format, row.floor]
                .map(|number| number.map_or_else(|| "-".to_owned(), |number| number.to_string()));
        let [leads, votes] = [row.leads, row.votes].map(|answer| match answer {
            Some(true) => paint(GOOD, "  yes"),
            Some(false) => "   no".to_owned(),
            None => "    -".to_owned(),
        });
        say!(
            "{node:width$}  {height:>8}  {lag:>6}  {epoch:>6}  {leads}  {pending:>7}  {missing:>14}  {votes}  {format:>6}  {floor:>8}"
        )?;
    }
    for (node, trouble) in rows.iter().filter_map(|row| Some((&row.node, row.trouble.as_ref()?))) {
        say!("{node}: {}", paint(BAD, printable(trouble)))?;
    }
    for Row { node, warnings, .. } in rows {
        warnings.iter().try_for_each(|warning| say!("{node}: warning: {}", printable(warning)))?;
    }
    Ok(())
}
