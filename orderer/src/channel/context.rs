//! What all of a node's channels share.

use std::io;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use chain::{Host, Key};
use fabric_protos::Digest;
use msp::{Identity, PublicKey, Signer};
use tokio::time::Instant;

use crate::cluster::Dialer;
use crate::grpc::budget::Budget;
use crate::metrics::Metrics;
use crate::settings::Settings;
use crate::tls::Tls;
use crate::workers::Workers;

/// Blocks that are read for clients and not yet sent. Past this, they are read piece by piece.
const UNREAD_BLOCK_BYTES: usize = 64 << 20;

pub struct Context {
    pub settings: Arc<Settings>,
    pub tls: Arc<Tls>,
    pub metrics: Arc<Metrics>,
    pub workers: Workers,
    pub dialer: Dialer,
    pub unread_blocks: Arc<Budget>,
    pub host: Arc<dyn Host>,
    /// The zero of the chains' clock.
    pub started: Instant,
}

impl Context {
    pub fn new(settings: Arc<Settings>, signer: Arc<Signer>, tls: Arc<Tls>, metrics: Arc<Metrics>) -> io::Result<Self> {
        Ok(Self {
            workers: Workers::start()?,
            dialer: Dialer::new(&signer, tls.clone(), metrics.clone(), settings.mir.connections),
            unread_blocks: Budget::of(UNREAD_BLOCK_BYTES),
            host: Arc::new(Keys { signer, tls: tls.clone() }),
            started: Instant::now(),
            settings,
            tls,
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

struct Keys {
    signer: Arc<Signer>,
    tls: Arc<Tls>,
}

impl Host for Keys {
    fn identity(&self) -> Bytes {
        self.signer.serialized().clone()
    }

    fn public_key(&self, key: Key) -> &PublicKey {
        match key {
            Key::Msp => self.signer.public_key(),
            Key::Tls | Key::Delegate => self.tls.cluster_key().public_key(),
            Key::TlsServer => self.tls.cluster_server_key().public_key(),
        }
    }

    fn sign(&self, key: Key, message: &[u8]) -> Bytes {
        match key {
            Key::Msp => self.signer.sign(message),
            Key::Tls | Key::Delegate => self.tls.cluster_key().sign(message),
            Key::TlsServer => self.tls.cluster_server_key().sign(message),
        }
    }

    fn unix_time(&self) -> i64 {
        unix_time().as_secs() as i64
    }

    fn verify_transaction(&self, creator: &Identity, payload: &[u8], sha256: &Digest, signature: &[u8]) -> bool {
        creator.verify_transaction(payload, sha256, signature)
    }
}
