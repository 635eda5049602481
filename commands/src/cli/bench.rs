//! `bench`: measures any Fabric ordering service.

use anyhow::{bail, ensure};
use clap::value_parser;

use super::output::{progress, say};
use super::target::Target;
use crate::client::load::{self, Pace, Pattern, Workload};

/// The generator keeps about 200 bytes for each transaction of a run.
const MAX_COUNT: i64 = 100_000_000;
const MAX_SIZE: i64 = 1 << 30;
/// The most that the generator may have to hold for a service that has stopped reading.
const MAX_WINDOW_BYTES: u64 = 4 << 30;

const EXAMPLES: &str = "\
The transactions stay in the channel's ledger, so use a channel that you can throw away.
It fails if a transaction is refused, lost or repeated.

Examples:
  mir-orderer bench --network net
  mir-orderer bench --network net --pattern gateway --window 400 --json
  mir-orderer bench --network net --rate 50 --count 1000";

/// Measure the throughput and latency of any Fabric ordering service
#[derive(clap::Args)]
#[command(after_help = EXAMPLES, mut_arg("timeout", |timeout| timeout.default_value("1m")))]
pub struct Bench {
    /// Transactions to send
    #[arg(long, default_value_t = 30_000, value_parser = value_parser!(u32).range(1..=MAX_COUNT))]
    count: u32,
    /// Bytes in a signed transaction; its headers and signature need about 1,000
    #[arg(long, default_value_t = 3500, value_parser = value_parser!(u32).range(1..=MAX_SIZE))]
    size: u32,
    /// Which nodes get a transaction
    #[arg(long, value_enum, default_value_t = Pattern::Spread)]
    pattern: Pattern,
    /// The most transactions that are sent and not yet in a block
    #[arg(long, default_value_t = 4000, value_parser = value_parser!(u32).range(1..))]
    window: u32,
    /// Transactions a second [default: as fast as the window allows]
    #[arg(long, value_parser = value_parser!(u32).range(1..))]
    rate: Option<u32>,
    /// Print the figures as a JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    target: Target,
}

impl Bench {
    pub async fn run(self) -> anyhow::Result<()> {
        let in_flight = u64::from(self.window.min(self.count)) * u64::from(self.size);
        ensure!(in_flight <= MAX_WINDOW_BYTES, "--window times --size exceeds {MAX_WINDOW_BYTES} bytes; lower one");
        let session = self.target.open()?;
        // A wrong flag should show before the signing, which can take minutes.
        session.connect().await?.height(&session.author).await?;

        let authors = [vec![session.author], session.colleagues].concat();
        let bar = progress("signing", self.count.into());
        let workload = Workload::sign(authors, self.count as usize, self.size as usize, || bar.inc(1)).checked()?;
        drop(bar);

        let pace = Pace { pattern: self.pattern, window: self.window as usize, rate: self.rate };
        let bar = progress("ordering", self.count.into());
        let show = |ordered| bar.set_position(ordered as u64);
        let figures = load::run(&session.addresses, &session.transport, &workload, pace, show).await?;
        drop(bar);

        let load::Figures { sent, ordered, lost, repeated, blocks, seconds, tx_per_s, .. } = figures;
        let load::Figures { p50_ms, p90_ms, p99_ms, max_ms, .. } = figures;
        if self.json {
            say!("{}", serde_json::to_string(&figures)?)?;
        } else {
            say!("throughput    {tx_per_s} transactions a second")?;
            say!("latency       p50 {p50_ms:.1} ms, p90 {p90_ms:.1} ms, p99 {p99_ms:.1} ms, max {max_ms:.1} ms")?;
            say!("transactions  {sent} sent, {ordered} ordered, {lost} lost, {repeated} repeated")?;
            say!("blocks        {blocks} in {seconds:.2} s")?;
        }
        if let Some(failure) = figures.failure {
            bail!("the run was cut short: {failure}");
        }
        ensure!(lost + repeated == 0, "{lost} transactions were lost and {repeated} repeated");
        Ok(())
    }
}
