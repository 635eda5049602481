//! `status`: how each node of a channel stands.

use anyhow::ensure;
use futures_util::future::join_all;

use super::output::{BAD, GOOD, HEADING, paint, printable, say};
use super::target::{Session, Target};
use crate::client::{Address, Author, Error, Orderer, Transport};

const EXAMPLES: &str = "\
Given one node, it asks all the endpoints that the channel's config names. Given several, it asks just those.
It fails if any node does not answer. A stock orderer shows only its height.

Examples:
  mir-orderer status --network net
  mir-orderer status --network net --json";

/// Show each node's height, lag and epoch, whether it votes and leads, and the format of its blocks
#[derive(clap::Args)]
#[command(after_help = EXAMPLES, mut_arg("timeout", |timeout| timeout.default_value("5s")))]
pub struct Status {
    /// Print a JSON object for each node
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    target: Target,
}

#[derive(Default, serde::Serialize)]
struct Row {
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
        let session = self.target.open()?;
        let (addresses, transport) = match self.target.orderer.len() {
            0 | 1 => discover(&session).await?,
            _ => (session.addresses, session.transport),
        };
        let mut rows = join_all(addresses.iter().map(async |address| {
            let answer = ask(address, &transport, &session.author).await;
            let row = answer.unwrap_or_else(|error| Row { error: Some(error.to_string()), ..Row::default() });
            Row { node: address.to_string(), ..row }
        }))
        .await;
        let highest = rows.iter().filter_map(|row| row.height).max().unwrap_or(0);
        for row in &mut rows {
            row.lag = row.height.map(|height| highest - height);
        }

        if self.json {
            rows.iter().try_for_each(|row| say!("{}", serde_json::to_string(row)?))?;
        } else {
            table(&rows)?;
        }
        let failed = rows.iter().filter(|row| row.error.is_some()).count();
        ensure!(failed == 0, "{failed} of {} nodes gave no status", rows.len());
        Ok(())
    }
}

async fn discover(session: &Session) -> anyhow::Result<(Vec<Address>, Transport)> {
    let config = session.connect().await?.config(&session.author).await?;
    let mut addresses = Vec::new();
    for endpoint in config.endpoints() {
        let address =
            endpoint.parse().map_err(|e| anyhow::anyhow!("the channel's endpoint {endpoint:?} is bad: {e}"))?;
        if !addresses.contains(&address) {
            addresses.push(address);
        }
    }
    Ok((addresses, session.transport.clone().trusting(config.orderer_tls_roots())))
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
