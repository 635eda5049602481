//! `dev`: a network of real node processes on loopback.

use std::fs::File;
use std::io;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use futures_util::future::try_join_all;
use tokio::signal::unix::{SignalKind, signal};

use super::blocks;
use super::init::{ChannelFlags, quoted};
use super::join::JoinBlock;
use super::output::{self, HEADING, paint, say};
use crate::client::{self, Author, Http, Orderer, Reader, Transport};
use crate::scaffold::{self, Network, Node};

const PATIENCE: Duration = Duration::from_secs(60);
const WATCH_INTERVAL: Duration = Duration::from_millis(200);
const LOG: &str = "orderer.log";

const EXAMPLES: &str = "\
Examples:
  mir-orderer dev
  mir-orderer dev --dir dev-network --consensus etcdraft";

/// Run a network on this machine until Ctrl-C, and order a few transactions on it
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Dev {
    /// Keep the network here, and resume it as it is if it exists [default: a temporary folder]
    #[arg(long)]
    dir: Option<PathBuf>,
    #[command(flatten)]
    channel: ChannelFlags,
    /// Be one of the nodes
    #[arg(long, hide = true)]
    child: bool,
}

impl Dev {
    pub fn run(self, start_node: fn() -> anyhow::Result<()>) -> anyhow::Result<()> {
        if self.child {
            // Standard input is a pipe from the parent, which closes however the parent ends, even by SIGKILL.
            std::thread::spawn(|| {
                let _ = io::copy(&mut io::stdin(), &mut io::sink());
                std::process::exit(0);
            });
            return start_node();
        }
        super::block_on(async {
            let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
            let mut hangup = signal(SignalKind::hangup())?;
            tokio::select! {
                outcome = self.serve() => outcome,
                _ = terminate.recv() => Ok(()),
                _ = interrupt.recv() => Ok(()),
                _ = hangup.recv() => Ok(()),
            }
        })
    }

    /// Dropping this future stops the nodes and then removes a temporary folder.
    async fn serve(&self) -> anyhow::Result<()> {
        let temporary;
        let dir = match &self.dir {
            Some(dir) => std::path::absolute(dir)?,
            None => {
                temporary =
                    tempfile::Builder::new().prefix("mir-dev-").tempdir().context("cannot make a temporary folder")?;
                temporary.path().to_owned()
            }
        };
        let network = if Network::exists(&dir) {
            Network::open(&dir)?
        } else {
            Network::create(&dir, &self.channel.plan(scaffold::free_loopback(self.channel.nodes.into())?))?
        };

        let mut processes = network.nodes().map(Process::start).collect::<anyhow::Result<Vec<_>>>()?;
        say!("{}\n", paint(HEADING, format_args!("Starting the nodes of the channel {}", network.channel())))?;
        for Process { node, child } in &processes {
            say!("  {}  pid {}  log {}", node.address(), child.id(), quoted(&node.home().join(LOG)))?;
        }
        tokio::select! {
            shown = demonstrate(&network) => shown?,
            ended = next_to_end(&mut processes) => bail!(ended?),
        }
        advise(&network, &dir)?;
        // Killing a node is a fair experiment, so the others carry on.
        while !processes.is_empty() {
            output::note(next_to_end(&mut processes).await?);
        }
        bail!("every node has stopped")
    }
}

/// Joins the channel, orders one transaction through each node, and shows the blocks.
async fn demonstrate(network: &Network) -> anyhow::Result<()> {
    let genesis = JoinBlock::read(&network.genesis())?;
    try_join_all(network.nodes().map(async |node| {
        genesis.join(&Http { address: node.admin(), transport: Transport::tls(&node.admin_tls(), PATIENCE)? }).await
    }))
    .await?;

    let transport = Transport::tls(&network.client_tls(), PATIENCE)?;
    let author = Author::new(network.user(1).signer()?, network.channel(), &transport);
    let connect = async |address| client::persist(PATIENCE, || Orderer::connect(address, &transport)).await;
    let nodes = try_join_all(network.addresses().iter().map(connect)).await?;
    let source = nodes.last().context("the network has no nodes")?;
    let mut reader = Reader::open(source, &author, source.height(&author).await? - 1, None).await?;

    say!("\n{}\n", paint(HEADING, "Sending a signed transaction to each node, and verifying what Deliver returns"))?;
    blocks::heading()?;
    for node in &nodes {
        let envelope = author.transaction(format!("Hello through {}", node.address()).into()).envelope;
        client::persist(PATIENCE, || node.broadcast(&envelope)).await?;
        loop {
            let block = tokio::time::timeout(PATIENCE, reader.next()).await.ok().transpose()?.flatten();
            let block = block.with_context(|| format!("the network made no block within {PATIENCE:?}"))?;
            blocks::row(&block)?;
            if block.entries().contains(envelope.bytes()) {
                break;
            }
        }
    }
    Ok(())
}

fn advise(network: &Network, dir: &Path) -> anyhow::Result<()> {
    let program = quoted(&std::env::current_exe()?);
    say!("\n{}\n", paint(HEADING, "Watch it in a browser, as any node sees it"))?;
    for node in network.nodes() {
        say!("  http://{}/", node.operations())?;
    }
    say!("\n{}\n", paint(HEADING, "Try it from another terminal"))?;
    say!("  export MIR_NETWORK={}", quoted(dir))?;
    for command in ["submit hello --wait", "status", "blocks --follow"] {
        say!("  {program} {command}")?;
    }
    say!("\n{}\n", paint(HEADING, "Connect a stock Fabric peer"))?;
    say!("  export FABRIC_CFG_PATH={}", quoted(&network.peer_home()))?;
    say!("  peer node start &")?;
    let (admin, genesis) = (quoted(&network.application_admin().msp_dir()), quoted(&network.genesis()));
    say!("  CORE_PEER_MSPCONFIGPATH={admin} peer channel join -b {genesis}")?;
    say!("\nRunning. Ctrl-C stops the network.")
}

/// A node, killed when dropped. Nodes are made to survive that.
struct Process {
    node: Node,
    child: Child,
}

impl Process {
    fn start(node: Node) -> anyhow::Result<Self> {
        let home = node.home();
        ensure!(node.address().is_loopback(), "{} is not on this machine's loopback", node.address());
        let log = File::options().create(true).append(true).open(home.join(LOG));
        let log = log.with_context(|| format!("cannot write a log in {}", home.display()))?;
        let mut command = Command::new(std::env::current_exe()?);
        command.args(["dev", "--child"]).current_dir(&home).env("FABRIC_CFG_PATH", &home);
        command.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(log);
        // Variables that were meant for some other orderer would give all these nodes one port or one ledger.
        let is_foreign = |name: &str| name.starts_with("ORDERER_") && !name.starts_with("ORDERER_MIR_");
        for (name, _) in std::env::vars_os().filter(|(name, _)| name.to_str().is_some_and(is_foreign)) {
            command.env_remove(name);
        }
        // Ctrl-C should reach only the parent, or it could mistake the nodes' stopping for a failure.
        command.process_group(0);
        Ok(Self { node, child: command.spawn().context("cannot start a node")? })
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// Waits for a node to end, takes it off the list, and says what became of it.
async fn next_to_end(processes: &mut Vec<Process>) -> io::Result<String> {
    loop {
        for (index, Process { node, child }) in processes.iter_mut().enumerate() {
            if let Some(status) = child.try_wait()? {
                let log = std::fs::read_to_string(node.home().join(LOG)).unwrap_or_default();
                let last_line = log.lines().last().unwrap_or("nothing");
                let news = format!("the node at {} stopped ({status}); it last logged: {last_line}", node.address());
                processes.remove(index);
                return Ok(news);
            }
        }
        tokio::time::sleep(WATCH_INTERVAL).await;
    }
}
