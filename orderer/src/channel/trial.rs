//! Follows a channel whose consenters run the stock orderer, through their Deliver service, as a stock follower does.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context as _, bail};
use bytes::Bytes;
use chain::{Event, Host, Key, Membership, Trouble};
use fabric_protos::common::{Block, ChannelHeader, Envelope, HeaderType, SignatureHeader, Status};
use fabric_protos::orderer::deliver_response::Type;
use fabric_protos::orderer::{DeliverResponse, SeekInfo, SeekPosition, SeekSpecified, seek_position};
use fabric_protos::{Timestamp, block, sha256};
use futures_util::{FutureExt, stream};
use parking_lot::Mutex;
use prost::Message;
use tokio::task::{JoinSet, spawn_blocking};
use tokio::time::{sleep, timeout};
use tracing::{Instrument, debug, info};

use super::{Channel, Input};
use crate::cluster::call::Destination;
use crate::grpc::inbound::Inbound;
use crate::{cluster, settings};

const PATH: &str = "/orderer.AtomicBroadcast/Deliver";
const BLOCK_BYTES: usize = 256 << 20;
/// The blocks at hand go to the chain together, up to this size, and share a sync.
const RUN_BYTES: usize = 8 << 20;
/// A silent node may be withholding blocks, so the next one is asked.
const SILENCE: Duration = Duration::from_secs(60);
const WRITE_TIMEOUT: Duration = Duration::from_secs(8);
const RETRY: Duration = Duration::from_secs(1);
/// An endpoint that has not refused by then is serving.
const VERDICT: Duration = Duration::from_secs(10);

/// Follows until it is dropped.
pub struct Trial {
    /// Why no endpoint serves this node, while none does.
    complaint: Arc<Mutex<Option<String>>>,
    _task: JoinSet<()>,
}

impl Trial {
    pub fn start(channel: Arc<Channel>) -> Self {
        info!("The consenters run the stock orderer, so this node follows the channel through Deliver");
        let (complaint, mut task) = (Arc::<Mutex<_>>::default(), JoinSet::new());
        task.spawn(follow(channel, complaint.clone()).in_current_span());
        Self { complaint, _task: task }
    }

    pub fn trouble(&self) -> Option<Trouble> {
        let reason =
            format!("this node cannot follow the stock orderers at any endpoint: {}", self.complaint.lock().as_ref()?);
        Some(Trouble { reason, is_adrift: true })
    }
}

async fn follow(channel: Arc<Channel>, complaint: Arc<Mutex<Option<String>>>) {
    let mut failures = 0;
    for turn in 0.. {
        let Some(membership) = channel.state().membership else { return };
        let endpoints = membership.rules.config().endpoints();
        let mut pulling = pin!(async {
            let endpoint = endpoints.get(turn % endpoints.len().max(1)).context("the config names none")?;
            pull(&channel, &membership, endpoint).await.with_context(|| format!("at {endpoint:?}"))
        });
        let height = channel.state().height;
        let mut ended = timeout(VERDICT, &mut pulling).await;
        if ended.is_err() || channel.state().height > height {
            (failures, *complaint.lock()) = (0, None);
        }
        if ended.is_err() {
            ended = Ok(pulling.await);
        }
        if let Ok(Err(cause)) = ended {
            debug!("Goes on to the next endpoint: {cause:#}");
            failures += 1;
            if failures >= endpoints.len() {
                complaint.lock().get_or_insert_with(|| format!("{cause:#}"));
            }
        }
        sleep(RETRY).await;
    }
}

/// Returns once the endpoint has been silent for long.
async fn pull(channel: &Channel, membership: &Membership, endpoint: &str) -> anyhow::Result<()> {
    let (tls, host) = (&channel.context.tls, membership.rules.host().clone());
    let address = settings::host_and_port(endpoint).map_err(anyhow::Error::msg)?;
    let own = tls.cluster_client().of_key(host.public_key(Key::Tls)).context("the TLS key has changed")?;
    let certificate_hash = own.certified.cert.first().map(|der| sha256(der).to_vec()).unwrap_or_default();
    let destination = Destination { host: address.host, port: address.port, pinned: Vec::new(), ping_timeout: None };
    let (mut line, running) = destination.dial(tls, own).await?;
    let mut tasks = JoinSet::new();
    tasks.spawn(running);

    let (name, first) = (channel.name.clone(), channel.state().height);
    let request = spawn_blocking(move || seek(&*host, name, certificate_hash.into(), first)).await?;
    // A stock orderer sends no headers until it has a block to send.
    let Ok(response) = timeout(SILENCE, line.call(endpoint, PATH, &request, stream::pending())).await else {
        return Ok(());
    };
    let mut inbound = cluster::inbound(response?.into_body(), BLOCK_BYTES);
    while let Ok(first) = timeout(SILENCE, next_block(&mut inbound)).await {
        let run = gather(first?, &mut inbound);
        let last = run.last().and_then(|block| block.header.as_ref()).map_or(u64::MAX, |header| header.number);
        channel.send(Input::Event(Event::Pulled(run)));
        if timeout(WRITE_TIMEOUT, channel.watch().wait_for(|state| state.height > last)).await.is_err() {
            bail!("its block {last} was not taken");
        }
    }
    Ok(())
}

/// Adds the blocks that have arrived already. None follows a config block, which must be in force first.
fn gather(first: Block, inbound: &mut Inbound) -> Vec<Block> {
    let is_config = |block: &Block| block.data.as_ref().is_some_and(|data| block::is_config(&data.data));
    let (mut bytes, mut run) = (first.encoded_len(), vec![first]);
    while bytes < RUN_BYTES
        && !run.last().is_some_and(is_config)
        && let Some(Ok(next)) = next_block(inbound).now_or_never()
    {
        bytes += next.encoded_len() + size_of::<Block>();
        run.push(next);
    }
    run
}

async fn next_block(inbound: &mut Inbound) -> anyhow::Result<Block> {
    match DeliverResponse::decode(inbound.next().await?.context("it ended the stream")?)?.r#type {
        Some(Type::Block(block)) => Ok(block),
        Some(Type::Status(code)) => bail!("it answers {}", Status::try_from(code).unwrap_or_default().as_str_name()),
        None => bail!("it sent an empty answer"),
    }
}

/// Asks for every block from `first` on. It may wait for a token.
fn seek(host: &dyn Host, channel_id: String, tls_cert_hash: Bytes, first: u64) -> Envelope {
    let at = |number| Some(SeekPosition { r#type: Some(seek_position::Type::Specified(SeekSpecified { number })) });
    let seek = SeekInfo { start: at(first), stop: at(u64::MAX), ..SeekInfo::default() };
    let header = ChannelHeader {
        r#type: HeaderType::DeliverSeekInfo.into(),
        timestamp: Some(Timestamp { seconds: host.unix_time(), nanos: 0 }),
        channel_id,
        tls_cert_hash,
        ..ChannelHeader::default()
    };
    let mut nonce = vec![0; 24];
    _ = aws_lc_rs::rand::fill(&mut nonce);
    let signer = SignatureHeader { creator: host.identity(), nonce: nonce.into() };
    let payload = fabric_protos::payload(&header, &signer, seek.encode_to_vec().into());
    Envelope { signature: host.sign(Key::Msp, &payload), payload }
}
