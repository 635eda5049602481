//! What all of a node's channels share.

use std::io;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use tokio::time::Instant;

use crate::cluster::Dialer;
use crate::grpc::budget::Budget;
use crate::keyring::Keyring;
use crate::metrics::Metrics;
use crate::settings::Settings;
use crate::spot::Spot;
use crate::tls::Tls;
use crate::workers::Workers;

/// Blocks that are read for clients and not yet sent. Past this, they are read piece by piece.
const UNREAD_BLOCK_BYTES: usize = 64 << 20;
/// Blocks that stay in memory for a moment, for readers that keep up.
const FRESH_BLOCK_BYTES: usize = 32 << 20;

pub struct Context {
    pub settings: Arc<Settings>,
    pub tls: Arc<Tls>,
    pub metrics: Arc<Metrics>,
    pub workers: Workers,
    pub spot: Spot,
    pub dialer: Dialer,
    pub unread_blocks: Arc<Budget>,
    pub fresh_blocks: Arc<Budget>,
    pub keyring: Arc<Keyring>,
    /// The zero of the chains' clock.
    pub started: Instant,
}

impl Context {
    pub fn new(settings: Arc<Settings>, keyring: Arc<Keyring>, metrics: Arc<Metrics>) -> io::Result<Self> {
        Ok(Self {
            workers: Workers::start()?,
            spot: Spot::default(),
            dialer: Dialer::new(keyring.clone(), metrics.clone(), settings.mir.connections),
            unread_blocks: Budget::of(UNREAD_BLOCK_BYTES),
            fresh_blocks: Budget::of(FRESH_BLOCK_BYTES),
            tls: keyring.tls.clone(),
            started: Instant::now(),
            settings,
            keyring,
            metrics,
        })
    }

    pub fn now(&self) -> Duration {
        self.started.elapsed()
    }

    /// The date against which certificates expire, unless `NoExpirationChecks` is set.
    pub fn expiry_clock(&self) -> Option<i64> {
        (!self.settings.general.authentication.no_expiration_checks).then(|| unix_time().as_secs() as i64)
    }
}

pub fn unix_time() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}
