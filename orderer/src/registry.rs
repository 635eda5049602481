//! The channels of this node: opening them at start, joining and removing.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use anyhow::{Context as _, anyhow};
use channel_config::{ChannelConfig, ConfigError};
use fabric_protos::common::Block;
use futures_util::future::join_all;
use location::{Layout, Origin};
use parking_lot::RwLock;
use prost::Message;
use tokio::sync::Mutex;
use tokio::task::spawn_blocking;
use tracing::{error, info};

use crate::channel::{Channel, ChannelStatus, Context, Info, Phase, Relation};
use crate::keyring::Keyring;
use crate::metrics::Metrics;
use crate::settings::Settings;

#[derive(Debug, thiserror::Error)]
pub enum JoinError {
    #[error("{0}")]
    InvalidBlock(#[from] ConfigError),
    #[error("channel already exists")]
    Exists,
    #[error("channel removal failure")]
    RemovalFailed,
    #[error("{0:#}")]
    Failed(#[from] anyhow::Error),
}

#[derive(Debug, thiserror::Error)]
pub enum RemoveError {
    #[error("channel does not exist")]
    NotFound,
    #[error("{0:#}")]
    Failed(#[from] anyhow::Error),
}

pub struct Registry {
    context: Arc<Context>,
    layout: Arc<Layout>,
    channels: RwLock<BTreeMap<String, Arc<Channel>>>,
    /// Held through each join and removal, so that none ever finds another half done. True once shut down.
    changing: Mutex<bool>,
}

impl Registry {
    /// Begins to open each channel.
    pub async fn open(
        settings: Arc<Settings>,
        keyring: Arc<Keyring>,
        metrics: Arc<Metrics>,
    ) -> anyhow::Result<Arc<Self>> {
        let location = settings.file_ledger.location.clone();
        let layout = Arc::new(blocking(move || Layout::open(&location)).await?);
        let context = Arc::new(Context::new(settings, keyring, metrics).context("cannot start the workers")?);
        let registry = Self { context, layout, channels: RwLock::default(), changing: Mutex::new(false) };
        for name in registry.on_disk(find_channels).await? {
            registry.channels.write().insert(name.clone(), registry.start(&name));
        }
        Ok(Arc::new(registry))
    }

    /// Waits until each channel runs, has failed, or has begun to import a stock orderer's blocks.
    pub async fn settled(&self) {
        for channel in self.channels() {
            channel.settled().await;
        }
    }

    /// In order of name.
    pub fn channels(&self) -> Vec<Arc<Channel>> {
        self.channels.read().values().cloned().collect()
    }

    pub fn get(&self, name: &str) -> Option<Arc<Channel>> {
        self.channels.read().get(name).cloned()
    }

    /// Joins the channel of a config block, and gives its name. Once begun, it goes on even if the caller stops waiting.
    pub async fn join(self: &Arc<Self>, block: Block) -> Result<(String, Info), JoinError> {
        let registry = self.clone();
        tokio::spawn(async move { registry.add(block).await }).await.context("the join was cut short")?
    }

    /// Stops a channel and frees its name. Its files are erased in the background.
    pub async fn remove(self: &Arc<Self>, name: &str) -> Result<(), RemoveError> {
        let (registry, name) = (self.clone(), name.to_owned());
        let removal = tokio::spawn(async move {
            let _changing = registry.changing.lock().await;
            let channel = registry.get(&name).ok_or(RemoveError::NotFound)?;
            registry.discard(&channel).await.inspect_err(|error| error!(channel = name, "{error:#}"))?;
            info!(channel = name, "Removed the channel");
            Ok(())
        });
        removal.await.context("the removal was cut short")?
    }

    /// Stops every channel, once its writes under way have ended.
    pub async fn shut_down(&self) {
        *self.changing.lock().await = true;
        join_all(self.channels().iter().map(|channel| channel.close())).await;
    }

    pub(crate) fn context(&self) -> &Context {
        &self.context
    }

    async fn add(&self, block: Block) -> Result<(String, Info), JoinError> {
        let is_genesis = block.header.as_ref().is_some_and(|header| header.number == 0);
        let origin = Origin { join_block: block.encode_to_vec().into(), ..Origin::default() };
        let load = move || {
            let config = ChannelConfig::from_join_block(&block)?;
            config.check_idemix_keys(None).map(|()| config)
        };
        let name = blocking(move || Ok(load())).await??.channel_id().to_owned();

        let shut_down = self.changing.lock().await;
        if *shut_down {
            return Err(anyhow!("the node is stopping").into());
        }
        if let Some(existing) = self.get(&name) {
            let closed = matches!(existing.state().phase, Phase::Closed);
            return Err(if closed { JoinError::RemovalFailed } else { JoinError::Exists });
        }
        let directory_name = name.clone();
        self.on_disk(move |layout| layout.create(&directory_name, &origin)).await?;
        let channel = self.start(&name);
        let state = channel.settled().await;
        self.channels.write().insert(name.clone(), channel.clone());
        if let Some(reason) = state.outage() {
            self.discard(&channel).await?;
            return Err(anyhow!("{reason}").into());
        }
        // Scripts wait for these very words.
        info!(channel = name, "Joined the channel. Created and started new channel {name}");

        // As Fabric answers, however far the chain has got by now.
        let relation = channel.info().relation;
        let info = match relation {
            Relation::Consenter if is_genesis => Info { relation, status: ChannelStatus::Active, height: 1 },
            _ => Info { relation, status: ChannelStatus::Onboarding, height: 0 },
        };
        Ok((name, info))
    }

    fn start(&self, name: &str) -> Arc<Channel> {
        Channel::start(name, self.layout.directory(name), self.context.clone())
    }

    /// After an error the channel stays listed, as failed.
    async fn discard(&self, channel: &Channel) -> anyhow::Result<()> {
        channel.close().await;
        let name = channel.name().to_owned();
        let garbage = self.on_disk(move |layout| layout.remove(&name)).await?;
        self.channels.write().remove(channel.name());
        self.context.keyring.forget_channel(channel.name());
        self.context.metrics.forget_channel(channel.name());
        spawn_blocking(|| garbage.erase());
        Ok(())
    }

    async fn on_disk<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Layout) -> anyhow::Result<T> + Send + 'static,
    ) -> anyhow::Result<T> {
        let layout = self.layout.clone();
        blocking(move || work(&layout)).await
    }
}

/// This node's channels, with those that it takes over from a stock orderer.
fn find_channels(layout: &Layout) -> anyhow::Result<BTreeSet<String>> {
    let mut failed = BTreeSet::new();
    for name in layout.stock_channels()? {
        if let Err(error) = layout.adopt(&name) {
            // Having no directory, it cannot open, and is listed as failed.
            error!(channel = name, "Cannot take over from the stock orderer. Mend this, and restart: {error:#}");
            failed.insert(name);
        }
    }
    Ok(&layout.channels()? | &failed)
}

async fn blocking<T: Send + 'static>(work: impl FnOnce() -> anyhow::Result<T> + Send + 'static) -> anyhow::Result<T> {
    spawn_blocking(work).await?
}
