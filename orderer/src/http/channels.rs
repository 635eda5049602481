//! What the HTTP ports need of the node's channels, and the registry as the one that supplies it.

use std::sync::Arc;

use bytes::Bytes;
use channel_config::{ListedCertificate, Shape};
use fabric_protos::RawEnvelope;
use fabric_protos::common::Block;

use crate::channel::{BlockError, BlockId, BlockRow, Channel, ChannelStatus, Glance, Info, Relation};
use crate::metrics::{Latency, Snapshot};
use crate::registry::{JoinError, Registry, RemoveError};

/// The texts are Fabric's.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Failure {
    #[error("channel does not exist")]
    Missing,
    #[error("channel already exists")]
    Exists,
    #[error("channel is not ready, he is a follower")]
    Follower,
    #[error("invalid join block: {0}")]
    InvalidBlock(String),
    #[error("{0}")]
    Refused(String),
    #[error("{0}")]
    Internal(String),
}

/// What only the page shows of a channel.
#[derive(Default)]
pub struct Contents {
    pub blocks: Vec<BlockRow>,
    pub certificates: Vec<ListedCertificate>,
    pub latency: Latency,
}

pub trait Channels: Send + Sync + 'static {
    fn all(&self) -> Vec<Snapshot>;
    fn one(&self, name: &str) -> Option<Snapshot>;
    fn glance(&self, name: &str) -> impl Future<Output = Option<Glance>> + Send;
    /// With so many of the newest blocks. It blocks.
    fn contents(&self, name: &str, blocks: usize) -> Option<Contents>;
    fn join(&self, block: Block) -> impl Future<Output = Result<Snapshot, Failure>> + Send;
    /// Returns once the update is submitted, as Broadcast does.
    fn update(&self, name: &str, update: RawEnvelope) -> impl Future<Output = Result<Snapshot, Failure>> + Send;
    fn remove(&self, name: String) -> impl Future<Output = Result<(), Failure>> + Send;
    fn block(&self, name: &str, id: BlockId) -> impl Future<Output = Result<Bytes, Failure>> + Send;
}

impl Channels for Arc<Registry> {
    fn all(&self) -> Vec<Snapshot> {
        self.channels().iter().map(|channel| snapshot(channel)).collect()
    }

    fn one(&self, name: &str) -> Option<Snapshot> {
        self.get(name).map(|channel| snapshot(&channel))
    }

    async fn glance(&self, name: &str) -> Option<Glance> {
        self.get(name)?.glance().await
    }

    fn contents(&self, name: &str, blocks: usize) -> Option<Contents> {
        let channel = self.get(name)?;
        let certificates = channel.state().membership.map(|it| it.rules.config().certificates()).unwrap_or_default();
        Some(Contents { blocks: channel.recent_blocks(blocks), certificates, latency: channel.metrics.latency() })
    }

    async fn join(&self, block: Block) -> Result<Snapshot, Failure> {
        match Registry::join(self, block).await {
            Ok((name, info)) => Ok(described(name, info)),
            Err(JoinError::InvalidBlock(cause)) => Err(Failure::InvalidBlock(cause.to_string())),
            Err(JoinError::Exists) => Err(Failure::Exists),
            Err(cause @ (JoinError::RemovalFailed | JoinError::Failed(_))) => Err(Failure::Internal(cause.to_string())),
        }
    }

    async fn update(&self, name: &str, update: RawEnvelope) -> Result<Snapshot, Failure> {
        let channel = self.get(name).ok_or(Failure::Missing)?;
        let Info { relation, status, .. } = channel.info();
        if relation == Relation::Follower || status == ChannelStatus::Onboarding {
            return Err(Failure::Follower);
        }
        let refused = |info| Failure::Refused(format!("failed update config of channel {name}: {info}"));
        channel.submit(update).await.map_err(|refusal| refused(refusal.info))?;
        Ok(snapshot(&channel))
    }

    async fn remove(&self, name: String) -> Result<(), Failure> {
        Registry::remove(self, &name).await.map_err(|cause| match cause {
            RemoveError::NotFound => Failure::Missing,
            RemoveError::Failed(_) => Failure::Internal(cause.to_string()),
        })
    }

    async fn block(&self, name: &str, id: BlockId) -> Result<Bytes, Failure> {
        self.get(name).ok_or(Failure::Missing)?.block(id).await.map_err(|cause| match cause {
            BlockError::NotServed => Failure::Follower,
            _ => Failure::Refused(cause.to_string()),
        })
    }
}

fn snapshot(channel: &Channel) -> Snapshot {
    Snapshot {
        missing_bodies: channel.missing_bodies(),
        trouble: channel.health().err(),
        warning: channel.trouble(),
        concerns: channel.concerns.texts(),
        report: channel.report(),
        is_raft: channel.state().membership.is_some_and(|it| it.rules.config().shape() == Shape::Raft),
        ..described(channel.name().to_owned(), channel.info())
    }
}

fn described(name: String, info: Info) -> Snapshot {
    let relation = match info.relation {
        Relation::Consenter => "consenter",
        Relation::Follower => "follower",
        Relation::Other => "other",
    };
    let status = match info.status {
        ChannelStatus::Active => "active",
        ChannelStatus::Onboarding => "onboarding",
        ChannelStatus::Failed => "failed",
    };
    Snapshot { name, relation, status, height: info.height, ..Snapshot::default() }
}
