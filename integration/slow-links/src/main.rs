//! Puts distance between ordering nodes that run on one machine, without root. `scripts/networks.sh` starts it.
//!
//! - `relay`: stands in for each node at the port that the channel's config names.
//! - `caller`: which process dialled a connection.
//! - `wire`: one direction of a connection, with its delay.
//! - `uplink`: the cap on all that one node sends.

mod caller;
mod relay;
mod uplink;
mod wire;

use std::num::NonZero;
use std::time::Duration;

use anyhow::{Context, bail};
use clap::Parser;

use self::relay::{Node, Relay};

/// Delay and cap the links between nodes on 127.0.0.1. Other callers pass at full speed. Prints "ready" once it listens
#[derive(Parser)]
struct Flags {
    /// Milliseconds from one node to another, one way
    #[arg(long, value_name = "MS", default_value_t = 0)]
    delay: u16,
    /// Megabits a second that a node may send to all others together [default: no cap]
    #[arg(long)]
    mbit: Option<NonZero<u32>>,
    /// For each node: the port that others dial, the port on which it really listens, and its process
    #[arg(required = true, value_name = "PORT:REAL_PORT:PID", value_parser = node)]
    nodes: Vec<Node>,
}

fn node(text: &str) -> anyhow::Result<Node> {
    let [port, real_port, pid] = text.split(':').collect::<Vec<_>>()[..] else { bail!("it needs three numbers") };
    Ok(Node { port: port.parse()?, real_port: real_port.parse()?, pid: pid.parse()? })
}

// One thread, since the nodes that are being measured need the cores.
#[tokio::main(flavor = "current_thread")]
async fn main() -> anyhow::Result<()> {
    let Flags { delay, mbit, nodes } = Flags::parse();
    caller::check_platform().context("slow links need Linux, whose /proc tells which node dialled a connection")?;
    let relay = Relay::new(nodes, Duration::from_millis(delay.into()), mbit);
    let listeners = relay.listen()?;
    println!("ready");
    relay.serve(listeners).await
}
